"""Grading a lot again, and building packs from it."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

from benchmarks.pack import made_up, to_and_fro
from station.archive import Archive
from station.archive.upkeep import verify
from station.errors import InputError
from station.jobs import packs
from station.results.grouping import balance, spread
from station.results.labels import Labels
from station.traces.samples import Capacity
from tests.station.archive import lab
from tests.station.model.helpers import command

SERIALS = ["<b>=1+1</b>", *(f"C-{n}" for n in range(1, 8))]  # of 98 % down to 70 %


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    about = {"operator": "me", "cell": lab.setup()["cell"], "labels": Labels("Box")}
    with Archive("lab") as archive:
        for n, serial in enumerate(SERIALS):
            archive.record_capacity(serial, Capacity(4.9 - 0.2 * n), limits=lab.BINS, **about)
        lab.record(archive, "Estimated")
        lab.graded(archive, "Estimated", 60, labels=Labels("Box"))
    for name, limits in {
        "low": "soh_percent: {min: 60}",
        "mah": "capacity_ah: {min: 2800}",
    }.items():
        (tmp_path / name).write_text(f"bins: {{X: {{{limits}}}}}", encoding="utf-8")
    return lambda *args: command(capsys, *args, "--archive", "lab")


def test_a_lot_is_graded_again_and_keeps_its_old_grades(run):
    before = run("cells", "--json").out
    assert "Bin X: 8" in run("grade", "--lot", "Box", "--limits", "low", "--dry-run").out
    assert run("cells", "--json").out == before
    said = run("grade", "--lot", "Box", "--limits", "low").out
    assert "measure their capacity: Estimated." in said and "98 to 100 % #" in said
    assert len(run("cells", "--bin", "X", "--json").out.splitlines()) == 8
    assert "had been Bin A" in run("history", "C-1").out


def test_a_named_pack_holds_its_cells_until_it_is_taken_apart(run, tmp_path):
    shape = "pack", "--lot", "Box", "--series", 3, "--parallel", 2, "--json"
    proposed = run(*shape).out
    groups = [json.loads(line) for line in run(*shape, "--name", "P").out.splitlines()]
    assert {s for group in groups for s in group["serials"]} == set(SERIALS[:6])
    for group in groups:
        assert group["capacity_low_ah"] < group["capacity_ah"] == pytest.approx(8.8)
    assert run(*shape).refused("6 in another pack")
    assert run(*shape, "--name", "p").refused("already a pack")
    with Archive("lab") as archive:
        archive.withdraw(archive.history("C-2")[0].id, reason="A slip", operator="me")
        assert verify(archive).problems == ()
    assert run("pack", "--name", "P", "--out", "map.html").status == 0
    page = (tmp_path / "map.html").read_text("utf-8")
    assert "&lt;b&gt;=1+1" in page and "no longer pass: C-2" in page
    assert run("unpack", "P").status == 0
    assert run(*shape).refused("has 5 that may be used") and "C-2" in proposed


def test_two_benches_at_once_share_no_cell(run):
    def build(name):
        with Archive("lab") as archive, suppress(InputError):
            return packs.build(archive, "Box", 2, 1, name=name, operator="me")

    with ThreadPoolExecutor(4) as benches:
        built = [pack for pack in benches.map(build, "PQRS") if pack]
    used = [cell.serial for pack in built for group in pack.groups for cell in group.cells]
    assert sorted(used) == sorted(SERIALS[:6])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("grade --lot Bax --limits low", "Did you mean"),
        ("grade --lot Box --limits mah", "not mAh"),
        ("pack --lot Bax --series 2 --parallel 2 --name P", "Did you mean"),
        ("pack --lot Box --series 13 --parallel 4 --name P", "needs 52, and lot 'Box' has 6"),
        ("pack --lot Box --series 2 --parallel 2 --bin A --name P", "3 in another bin"),
        ("pack --lot Box --series 0 --parallel 2 --name P", "1 to 300"),
        ("pack --lot Box --series 2 --parallel 2 --name P --out no/map.html", "Cannot write"),
        ("pack --lot Box --series 2", "--parallel"),
        ("unpack P", "no pack 'P'"),
    ],
)
def test_refusals_change_nothing(run, line, cause):
    before = run("cells", "--json").out
    assert run(*line.split()).refused(cause)
    assert run("cells", "--json").out == before


def test_the_groups_of_a_13s4p_agree_and_beat_dealing_in_resistance():
    shares = []
    for seed in range(5):
        ah, ohm = made_up(60, seed)
        rows = balance(ah, np.r_[np.nan, ohm[1:]], 13, 4)
        assert len(set(rows.flat)) == 52 and spread(ah[rows].sum(axis=1)) < 0.003
        ours, dealt = ((1 / ohm[each]).sum(axis=1) for each in (rows, to_and_fro(ah, ohm, 13, 4)))
        shares.append(spread(ours) / spread(dealt))
    assert np.median(shares) < 0.5
