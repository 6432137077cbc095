import os
import sys

import pytest

from station.runner.host import kept_awake

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows needs no inhibitor")


@pytest.mark.parametrize(
    ("platform", "program", "asks"),
    [("linux", "systemd-inhibit", "--what=idle:sleep cat"), ("darwin", "caffeinate", "-i -s cat")],
)
def test_sleep_is_held_off_for_as_long_as_the_run(tmp_path, monkeypatch, platform, program, asks):
    inhibitor, log = tmp_path / program, tmp_path / "log"
    inhibitor.write_text(f'#!/bin/sh\necho "$$ $*" > "{log}"\nexec /bin/cat\n')
    inhibitor.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("station.runner.host.INHIBITOR_WAIT_S", 60)
    monkeypatch.setattr("sys.platform", platform)
    with kept_awake() as is_held_off:
        process, arguments = log.read_text().strip().split(" ", 1)
        assert is_held_off and arguments.endswith(asks)
        os.kill(int(process), 0)
    with pytest.raises(ProcessLookupError):
        os.kill(int(process), 0)


@pytest.mark.parametrize("script", [None, "#!/bin/sh\nexit 1\n"])
def test_an_inhibitor_that_is_absent_or_refuses_stops_no_run(tmp_path, monkeypatch, script):
    for program in ("systemd-inhibit", "caffeinate") if script else ():
        (tmp_path / program).write_text(script)
        (tmp_path / program).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with kept_awake() as is_held_off:
        assert not is_held_off
