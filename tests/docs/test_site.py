"""The manual builds as a site that needs no internet."""

import json
import re
from html.parser import HTMLParser
from urllib.parse import urlsplit

import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config

from tests.docs.pages import ROOT


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    build(load_config(str(ROOT / "mkdocs.yml"), site_dir=str(folder)))
    return folder


def loaded(text):
    """The addresses that a page or a style sheet loads without a click."""
    found = re.findall(r"(?:url\(|@import\s*(?=['\"]))['\"]?([^'\")]+)", text)

    class Tags(HTMLParser):
        def handle_starttag(self, tag, attrs):
            found.extend(value for name, value in attrs if name in ("src", "href") and tag != "a")

    Tags().feed(text)
    return found


def test_nothing_is_loaded_from_another_host(site):
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    addresses = {each for path in files for each in loaded(path.read_text(encoding="utf-8"))}
    assert {"manual.css", "search/main.js", "images/page.png"} <= addresses
    assert [each for each in addresses if urlsplit(each).netloc] == []


def test_the_search_covers_every_page(site):
    entries = json.loads((site / "search/search_index.json").read_text(encoding="utf-8"))["docs"]
    pages = {path.stem for path in ROOT.glob("docs/*.md")} - {"README"} | {"index"}
    assert {entry["location"].partition(".html")[0] for entry in entries} == pages
