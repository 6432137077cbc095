"""The command as a process: what it imports, and the streams that it is given."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from station.cli import COMMANDS, main

COMMAND = [sys.executable, "-m", "station"]


def imported(code):
    report = "\nimport sys; print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", code + report], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {name.split(".")[0] for name in done.stderr.split()}


@pytest.mark.parametrize(
    "code", ["import station, station.testing", "import station.cli; station.cli.main(['--help'])"]
)
def test_starting_imports_nothing_heavy(code):
    assert not imported(code) & {"pybamm", "casadi", "numpy", "sqlalchemy", "matplotlib", "fastapi"}


@pytest.mark.parametrize("encoding", ["ascii", "cp437", "cp1252"])
def test_a_terminal_without_unicode(encoding, tmp_path):
    protocol = tmp_path / "p.yaml"
    protocol.write_text("name: 電池\nsteps: [{c_rate: 1, duration_s: 9}]", encoding="utf-8")
    environment = {**os.environ, "PYTHONIOENCODING": encoding}
    shown = subprocess.check_output([*COMMAND, "protocol", "show", protocol], env=environment)
    assert rb"\u96fb\u6c60" in shown and rb"\u25" not in shown


def test_help_lists_every_command_in_ascii():
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    shown = subprocess.check_output([*COMMAND, "--help"], env=environment).decode("ascii")
    assert all(f" {name} " in shown for commands in COMMANDS.values() for name in commands)


def test_a_closed_pipe_changes_nothing():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "protocol", "show"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_results_that_cannot_be_written_are_a_fault():
    full = os.open("/dev/full", os.O_WRONLY)
    done = subprocess.run([*COMMAND, "protocol", "list"], stdout=full, stderr=subprocess.PIPE)
    os.close(full)
    assert done.returncode == 4 and done.stderr.startswith(b"Error: Cannot write")


@pytest.mark.parametrize("name", [name for commands in COMMANDS.values() for name in commands])
def test_help_shows_no_python_type_and_cuts_nothing_short(name, capsys):
    assert main([name, "--help"]) == 0
    shown = capsys.readouterr().out
    assert shown.startswith(f"Usage: station {name} ")
    assert not re.search(r"<\w+|\{[A-Z]|\N{HORIZONTAL ELLIPSIS}", shown)


def test_the_docs_list_every_command_and_no_other():
    page = (Path(__file__).parents[3] / "docs" / "commands.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `([a-z-]+)", page.partition("\n## ")[0], re.MULTILINE)
    assert sorted(listed) == sorted(name for commands in COMMANDS.values() for name in commands)


@pytest.mark.parametrize(
    "url", ["postgresql://u:s3c@ret@h/db", "postgresql://h/db?password=s3cret"]
)
def test_a_misplaced_url_is_quoted_without_its_password(url, capsys):
    assert main(["archive", "verify", url]) == 2
    said = capsys.readouterr().err
    assert "***" in said and "s3c" not in said and "ret" not in said
