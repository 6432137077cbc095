"""Each page's examples run on the simulator, from top to bottom, in a folder of their own."""

import inspect
import re
import shutil
from pathlib import Path

import pytest

from station.cli import main
from tests.docs.pages import PAGES, ROOT, Block, blocks

# These set up or contact instruments, or go on until they are stopped.
NEVER_RUN = ("init", "doctor", "emulate", "serve")


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """A reader's computer, whatever bench and archive this one has."""
    (tmp_path / "simulator.yaml").write_text("cycler: {driver: simulated}")
    monkeypatch.setenv("STATION_BENCH", str(tmp_path / "simulator.yaml"))
    monkeypatch.setenv("STATION_ARCHIVE", str(tmp_path / "archive"))
    monkeypatch.setenv("COLUMNS", "200")
    shutil.copytree(ROOT / "examples", tmp_path / "work" / "examples")
    monkeypatch.chdir(tmp_path / "work")


def run_shell(block, monkeypatch):
    """No shell is involved, so a page cannot install or delete anything."""
    for words in block.commands():
        match words:
            case ["station", command, *rest] if command not in NEVER_RUN:
                assert main([command, *rest]) == 0, f"{block.where}: {' '.join(words)}"
            case ["export", setting]:
                monkeypatch.setenv(*setting.split("=", 1))
            case ["echo", text, ">", name]:
                Path(name).write_text(f"{text}\n", encoding="utf-8")
            case _:
                pytest.fail(f"{block.where}: put <!-- not run: REASON --> above this block")


def run_python(block, request):
    """A test that the block defines is run too, with the fixtures that it names."""
    names = {"__name__": "__main__"}
    exec(compile(block.text, block.where, "exec"), names)
    for name, test in names.items():
        if name.startswith("test_"):
            test(*map(request.getfixturevalue, inspect.signature(test).parameters))


def wording(text):
    """Its lines without their figures and spacing, which change from run to run."""
    plain = re.sub(
        r"\S*\d[^\s,]*|\N{BOX DRAWINGS LIGHT HORIZONTAL}+|^\.\.\.$", " ", text, flags=re.M
    )
    return {" ".join(words) for line in plain.splitlines() if (words := line.split())}


@pytest.mark.parametrize("page", [page for page in PAGES if any(b.runs for b in blocks(page))])
def test_the_examples_run_and_print_what_the_page_shows(page, reader, monkeypatch, capsys, request):
    printed = None
    for block in blocks(page):
        if block.file:
            Path(block.file).write_text(block.text, encoding="utf-8")
        elif block.language == "text" and block.follows and printed is not None:
            assert wording(block.text) - wording(printed) == set(), f"{block.where}:\n{printed}"
        printed = None
        if block.runs:
            if block.language == "sh":
                run_shell(block, monkeypatch)
            else:
                run_python(block, request)
            printed = "\n".join(capsys.readouterr())


@pytest.mark.parametrize("line", ["pip install .", "station doctor", "station serve"])
def test_an_unmarked_block_cannot_install_or_reach_instruments(line, monkeypatch):
    with pytest.raises(pytest.fail.Exception, match="not run"):
        run_shell(Block("a page", "sh", line), monkeypatch)


def test_other_figures_are_the_same_wording_but_another_grade_is_not():
    assert wording("PASS, bin A.  SOH 91.4 %\n...") == wording("PASS, bin A. SOH 100.2 %")
    assert wording("PASS, bin A. SOH 91.4 %") != wording("PASS, bin B. SOH 91.4 %")
