"""From the archive's capacity checks to tests that use what was learned."""

import json
import runpy
from pathlib import Path

import pytest

from station import InputError
from station.bench import simulated_truth
from station.cli import main
from station.files import write_bdf
from station.jobs.learn import checked_runs, gather_checks
from tests.station.stand_ins import QUICK


def test_checks_are_gathered_from_one_run_or_two_and_never_from_a_withdrawn_one(station):
    with pytest.raises(InputError, match="no simulated capacity check"):
        station.learn()
    for serial in "ABC":
        station.reference(serial, protocol=QUICK)
    station.test("A")
    station.capacity("A", sim_age="lli=0.1", leave_at=0)
    for serial, loss in (("B", 0.2), ("C", 0.3)):
        last = station.capacity(serial, check=True, sim_age=f"lli={loss}")
    where = station.archive, station.cell, True
    checks = gather_checks(*where)
    assert [check.capacity_ah for check in checks] == pytest.approx([4.5, 4, 3.5], rel=0.01)
    assert [check.reference.source for check in checks] == [f"the reference of {s}" for s in "ABC"]
    assert checks[2].test.current_a[-1] < 0  # it ends with the discharge, not the recharge
    assert not any(check.reference for check in gather_checks(*where, references=False))
    station.archive.withdraw(last.run_id, reason="wrong cell", operator="op")
    assert [test.serial for test, _ in checked_runs(*where)] == ["A", "B"]
