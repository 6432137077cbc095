"""Every page's links lead somewhere, and its code blocks are well formed, run or not."""

import ast
import tomllib
from importlib import import_module
from importlib.util import find_spec
from urllib.parse import urlsplit

import pytest
import yaml

from protocols import Protocol, load_protocol
from protocols.userfiles.userfile import load_yaml
from station.bench.file import BenchFile
from station.results.grading import Limits, load_limits
from station.scripting.script import ScriptFile
from tests.docs.pages import PAGES, ROOT, Block, anchors, blocks, links
from tests.released.surface import commands

COMMANDS = commands()


def broken(page, target):
    """Whether a link within the repository leads nowhere."""
    url = urlsplit(target)
    if url.scheme:
        return False
    path = ((ROOT / page).parent / url.path).resolve() if url.path else ROOT / page
    return not path.exists() or bool(url.fragment and url.fragment not in anchors(path))


def unknown_words(words):
    """The command or the flags of a `station` command line that do not exist."""
    path, rest = words[0], words[1:]
    while rest and f"{path} {rest[0]}" in COMMANDS:
        path, rest = f"{path} {rest[0]}", rest[1:]
    if any(name.startswith(f"{path} ") for name in COMMANDS):
        return [word for word in rest[:1] if word not in ("--help", "--version")]
    flags = {"--help", *(each.strip("*=") for each in COMMANDS[path])}
    return [word for word in rest if word.startswith("--") and word.split("=")[0] not in flags]


def check_shell(block, folder):
    for words in block.commands():
        if words[0] == "station":
            assert unknown_words(words) == [], block.where


def check_python(block, folder):
    for node in ast.walk(ast.parse(block.text, block.where)):
        if isinstance(node, ast.ImportFrom) and find_spec(node.module.partition(".")[0]):
            module = import_module(node.module)
            assert all(hasattr(module, each.name) for each in node.names), block.where


def check_yaml(block, folder):
    """A bench, script, protocol or limits file is known by its keys, and must be a valid one."""
    content, path = yaml.safe_load(block.text), folder / "block.yaml"
    path.write_text(block.text, encoding="utf-8")
    keys = set(content)
    if keys & {"cycler", "supply", "channels"}:
        load_yaml(path, BenchFile)
    elif "steps" in keys and keys <= set(Protocol.model_fields) and "_rate" in block.text:
        load_protocol(path)
    elif "steps" in keys:
        load_yaml(path, ScriptFile)
    elif keys & set(Limits.model_fields):
        load_limits(path)


CHECKS = {
    "sh": check_shell,
    "python": check_python,
    "yaml": check_yaml,
    "toml": lambda block, folder: tomllib.loads(block.text),
}


@pytest.mark.parametrize("page", PAGES)
def test_every_link_and_anchor_leads_somewhere(page):
    assert [target for target in links(page) if broken(page, target)] == []


@pytest.mark.parametrize("page", PAGES)
def test_every_code_block_is_well_formed(page, tmp_path):
    for block in blocks(page):
        if block.language not in ("text", "csv"):
            assert block.language in CHECKS, f"{block.where}: fence it, and give its language"
            CHECKS[block.language](block, tmp_path)


def test_the_index_lists_every_page():
    listed = {f"docs/{urlsplit(target).path}" for target in links("docs/README.md")}
    assert {page for page in PAGES if page.startswith("docs/")} - listed == {"docs/README.md"}


@pytest.mark.parametrize("target", ["absent.md", "#absent", "safety.md#absent", "images/none.png"])
def test_a_broken_link_is_noticed(target):
    assert broken("docs/tutorial.md", target)


@pytest.mark.parametrize(
    ("language", "text"),
    [
        ("sh", "station tset A-001"),
        ("sh", "cd lab && station test A-001 \\\n --limit limits.yaml"),
        ("sh", "station export everything"),
        ("python", "from station import Staton"),
        ("yaml", "cycler: {driver: simulated}\nleave: 0.3"),
        ("yaml", "steps: [{test: A-001, supersede: true}]"),
        ("yaml", "soh_percent: {least: 80}"),
    ],
)
def test_a_wrong_block_is_noticed(language, text, tmp_path):
    with pytest.raises((AssertionError, ValueError)):
        CHECKS[language](Block("a page", language, text), tmp_path)
