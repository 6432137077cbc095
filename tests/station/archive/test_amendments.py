"""Withdrawing runs, accepting references and correcting serials."""

import json

import pytest

from station.archive import Archive, upkeep
from station.archive.selection import Selection
from station.cli import main
from station.errors import InputError
from station.serials import looks_like
from tests.station.archive import lab

WHY = {"reason": "A slip", "operator": "Day shift"}


def only_added(before, archive):
    after = lab.contents(archive)
    return all(before[name] <= after[name] for name in before)


def test_a_withdrawn_reference_voids_its_tests_and_frees_the_cell(archive):
    reference, other = lab.record(archive), lab.record(archive, "A-2")
    test, unrelated = lab.graded(archive), lab.graded(archive, "A-2")
    before = lab.contents(archive)
    withdrawn, marked = archive.withdraw(reference.id, **WHY)
    assert (withdrawn.id, marked.id) == (reference.id, test.id)
    assert not (withdrawn.is_reference or withdrawn.superseded or withdrawn.held_back)
    assert (marked.result.reliable, marked.grade["verdict"]) == (False, "ungraded")
    assert marked.grade["bin"] is None
    assert "Withdrawn by Day shift" in marked.result.warnings[0]
    assert archive.results(test.id)[0].result == test.result
    assert archive.history("A-2") == [other, unrelated]
    assert [(c.serial, c.bin) for c in archive.cells(sort="serial").cells] == [
        ("A-1", None),
        ("A-2", "A"),
    ]
    with archive.reading() as connection:
        assert Selection().run_ids_in(connection) == [unrelated.id]
    for options in ({}, {"reference_ids": [reference.id]}):
        with pytest.raises(InputError, match=r"(?i)withdrawn"):
            lab.start(archive, kind="test", **options)
    assert lab.record(archive).is_reference
    assert only_added(before, archive)
    assert upkeep.verify(archive).problems == ()


def test_withdrawing_brings_back_what_was_in_force_before(archive):
    first = lab.record(archive)
    test = lab.graded(archive, soh=80)
    archive.withdraw(lab.graded(archive, soh=95).id, **WHY)
    archive.withdraw(lab.record(archive, supersede=True).id, **WHY)
    assert archive.reference("A-1", simulated=False) == first
    (cell,) = archive.cells().cells
    assert (cell.run_id, cell.bin, cell.run_count) == (test.id, "B", 4)


def test_a_type_reference_loses_its_withdrawn_members(archive):
    members = [lab.record(archive, f"N{k}") for k in range(3)]
    archive.add_type_reference("lot", ["N0", "N1", "N2"], simulated=False)
    lab.graded(archive, "used", type_reference="lot")
    assert archive.withdraw(members[0].id, **WHY)[1].serial == "used"
    assert archive.cells("used").cells[0].soh_percent is None
    assert len(lab.graded(archive, "used", type_reference="lot").reference_ids) == 2
    archive.withdraw(members[1].id, **WHY)
    assert archive.type_references() == []
    with pytest.raises(InputError, match="too few references"):
        lab.start(archive, "used", "test", type_reference="lot")


def test_what_cannot_be_withdrawn_changes_nothing(archive):
    gone, kept = lab.record(archive), lab.record(archive, "A-2")
    archive.withdraw(gone.id, **WHY)
    with lab.start(archive) as live:
        before = lab.contents(archive)
        for run_id, options, cause in [
            (gone.id, {}, "already out of use"),
            (live.id, {}, "still running"),
            ("x\0", {}, "no run"),
            (kept.id, {"reason": " "}, "reason and a name"),
            (kept.id, {"operator": ""}, "reason and a name"),
            (kept.id, {"reason": "x" * 3000}, "over the limit"),
        ]:
            with pytest.raises(InputError, match=cause):
                archive.withdraw(run_id, **WHY | options)
        assert lab.contents(archive) == before


def test_a_held_back_reference_serves_only_once_accepted(archive):
    held = lab.fill(lab.start(archive)).finish(lab.COMPLETED, doubts=["Worn."], serves=False)
    assert (held.held_back, held.is_reference, held.doubts) == (True, False, ("Worn.",))
    assert upkeep.verify(archive).problems == ()
    for options in ({}, {"reference_ids": [held.id]}):
        with pytest.raises(InputError, match="held back"):
            lab.start(archive, kind="test", **options)
    good = lab.record(archive)
    with pytest.raises(InputError, match="already has a reference"):
        archive.accept_reference(held.id, operator="Day shift")
    accepted = archive.accept_reference(held.id, operator="Day shift", supersede=True)
    assert (accepted.is_reference, accepted.doubts) == (True, ("Worn.",))
    assert "Accepted by Day shift" in str(accepted.amendments[0])
    assert archive.run(good.id).superseded
    lab.sql(archive, "DELETE FROM cell_references WHERE run_id = :id", id=held.id)
    assert f"made run {held.id} a reference" in upkeep.verify(archive).problems[0]


def test_a_corrected_cell_keeps_its_runs_and_frees_the_mistyped_serial(archive):
    reference, test = lab.record(archive, "A-0O1"), lab.graded(archive, "A-0O1")
    before = lab.contents(archive)
    moved = archive.correct_serial("a-0o1", "A-001", **WHY)
    assert archive.history("A-001") == moved
    assert [(run.id, run.serial) for run in moved] == [(reference.id, "A-001"), (test.id, "A-001")]
    assert "Serial corrected from A-0O1 by Day shift" in str(moved[0].amendments[0])
    assert [(c.serial, c.bin, c.has_reference) for c in archive.cells().cells] == [
        ("A-001", "A", True)
    ]
    assert [cell.serial for cell in archive.search("A")] == ["A-001"]
    with pytest.raises(InputError, match="corrected to 'A-001'"):
        archive.history("A-0O1")
    assert lab.record(archive, "A-001", "test").reference_ids == (reference.id,)
    newer = lab.record(archive, "A-001", supersede=True)
    assert archive.reference("A-001", simulated=False) == newer
    assert lab.record(archive, "A-0O1").is_reference
    assert only_added(before, archive)
    assert upkeep.verify(archive).problems == ()


def test_one_run_can_be_moved_and_moved_back(archive):
    stays, goes = (lab.graded(archive, soh=soh, unreferenced=True) for soh in (95, 80))
    archive.correct_serial("A-1", "A-2", run_id=goes.id, **WHY)
    assert [(c.serial, c.bin) for c in archive.cells().cells] == [("A-2", "B"), ("A-1", "A")]
    archive.correct_serial("A-2", "A-1", **WHY)
    assert [run.id for run in archive.history("A-1")] == [stays.id, goes.id]
    assert not archive.knows("A-2")
    assert upkeep.verify(archive).problems == ()


def test_a_correction_that_would_mix_two_cells_is_refused(archive):
    reference, test = lab.record(archive), lab.graded(archive)
    other = lab.record(archive, "A-2")
    before = lab.contents(archive)
    for new, run_id, cause in [
        ("A-2", None, "already has a reference"),
        ("A-3", test.id, "none of its own"),
        ("A-3", reference.id, "wrong for two"),
        ("A-3", other.id, "has no run"),
        ("a -1", None, "one serial"),
        (" ", None, "blank"),
    ]:
        with pytest.raises(InputError, match=cause):
            archive.correct_serial("A-1", new, run_id=run_id, **WHY)
    assert lab.contents(archive) == before
    archive.withdraw(other.id, **WHY)
    archive.correct_serial("A-1", "A-2", **WHY)
    assert archive.reference("A-2", simulated=False).id == reference.id


def test_amendments_reach_an_earlier_backup(archive, tmp_path):
    members = [lab.record(archive, f"N{k}") for k in range(2)]
    archive.add_type_reference("lot", ["N0", "N1"], simulated=False)
    lab.graded(archive, "used", type_reference="lot")
    with Archive(tmp_path / "backup") as backup:
        for there, here in ((archive, backup), (backup, archive)):
            upkeep.copy(there, here)
            if there is archive:
                backup.withdraw(members[0].id, **WHY)
                backup.correct_serial("N1", "N7", **WHY)
        assert archive.cells() == backup.cells()
    assert {(c.serial, c.bin) for c in archive.cells().cells} == {
        (serial, None) for serial in ("N0", "N7", "used")
    }


def test_the_commands_say_what_they_did(archive, location, capsys):
    reference, test = lab.record(archive), lab.graded(archive)
    options = ["--reason", "It was used", "--archive", location]
    assert main(["correct-serial", "A-1", "B-1", *options]) == 0
    assert "from A-1 to B-1: 2" in capsys.readouterr().out
    assert main(["withdraw", reference.id, *options, "--operator", "Day shift"]) == 0
    said = capsys.readouterr().out
    assert test.id in said
    assert "can take a new reference" in said
    assert main(["withdraw", reference.id, *options]) == 2
    assert "station learn" not in capsys.readouterr().err
    archive.add_learned(lab.learned(), simulated=False, checks=[archive.run(test.id)])
    assert main(["withdraw", test.id, *options, "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["run_id"] == test.id
    assert "`station learn` again" in err
    assert archive.run(reference.id).withdrawn.operator == "Day shift"


def test_serials_that_look_alike_are_offered_first(archive):
    assert all(looks_like("A-001", each) for each in ("A-0O1", "a001", "A-01", "A_00l"))
    assert not any(looks_like("A-001", each) for each in ("A-002", "A-010", "A-100", "B-001"))
    for serial in ("A-001", "A-071", "A-081", "A-091"):
        lab.record(archive, serial)
    assert archive.near_serials("A-0O1")[0] == "A-001"
    assert "A-001" not in archive.near_serials("A-001")
