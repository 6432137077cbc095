import os
import subprocess
import sys
from contextlib import closing

import pytest

from station import StationFault
from station.jobs.subprocess_worker import Worker


def test_calls_share_one_other_process_and_its_prints_spoil_nothing():
    with closing(Worker()) as worker:
        pid = worker.call(os.getpid)
        assert worker.call(print, "solver chatter", flush=True) is None
        with pytest.raises(ValueError, match="invalid literal"):
            worker.call(int, "x")
        assert worker.call(os.getpid) == pid != os.getpid()


def test_a_worker_that_dies_costs_one_call():
    with closing(Worker()) as worker:
        with pytest.raises(StationFault, match="ended"):
            worker.call(os._exit, 1)
        assert worker.call(abs, -2) == 2


def test_a_script_without_a_main_guard_runs_once(tmp_path):
    script = tmp_path / "plain.py"
    script.write_text(
        "from station.jobs.subprocess_worker import Worker\nprint('ran', flush=True)\n"
        "print(Worker().call(abs, -2))\n",
        encoding="utf-8",
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (done.stdout.split(), done.stderr) == (["ran", "2"], "")


@pytest.mark.skipif(not hasattr(os, "getsid"), reason="Windows has priority classes instead")
def test_it_escapes_ctrl_c_but_stays_in_the_session_where_its_low_priority_counts():
    with closing(Worker()) as worker:
        assert worker.call(os.getpgrp) != os.getpgrp()
        assert worker.call(os.getsid, 0) == os.getsid(0)
        assert worker.call(os.nice, 0) == min(os.nice(0) + 10, 19)
