"""The manual's pages, as code blocks, links and headings.

A comment on the line above a block says what the tests do with it:

    <!-- not run: REASON -->   It is only parsed.
    <!-- file: NAME -->        It is saved under that name, for the page's later commands.
"""

import re
import shlex
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    path.relative_to(ROOT).as_posix()
    for folder in (".", "docs", "benchmarks", "drivers", "sim_backend/emulators")
    for path in (ROOT / folder).glob("*.md")
)


@dataclass(frozen=True)
class Block:
    """A code block. `follows` is the language of the block just above it, with no prose between."""

    where: str
    language: str
    text: str
    not_run: str | None = None
    file: str | None = None
    follows: str | None = None

    @property
    def runs(self):
        return self.language in ("sh", "python") and not self.not_run

    def commands(self):
        """The words of each shell command."""
        lines = re.split(r"\n|&&", self.text.replace("\\\n", " "))
        return [words for line in lines if (words := shlex.split(line, comments=True))]


def tokens(page):
    return MarkdownIt().enable("table").parse((ROOT / page).read_text(encoding="utf-8"))


def blocks(page):
    """The page's code blocks, in order. An indented one has no language."""
    found, parsed = [], tokens(page)
    for above, token in pairwise(parsed):
        if token.type in ("fence", "code_block"):
            marker = re.fullmatch(r"<!-- (not run|file): (.+) -->\n", above.content)
            marked = {marker[1].replace(" ", "_"): marker[2]} if marker else {}
            follows = above.info if above.type == "fence" else None
            where = f"{page}, line {token.map[0] + 1}"
            found.append(Block(where, token.info, token.content, follows=follows, **marked))
    return found


def links(page):
    """The target of every link and picture."""
    parts = (part for token in tokens(page) for part in token.children or ())
    return [target for part in parts if (target := part.attrGet("href") or part.attrGet("src"))]


def anchors(page):
    """The anchors that GitHub gives the page's headings."""
    parsed = tokens(page)
    titles = (parsed[n + 1].content for n, each in enumerate(parsed) if each.type == "heading_open")
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}
