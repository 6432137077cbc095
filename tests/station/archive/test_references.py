from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from protocols import load_protocol
from station.archive import Archive, ReferenceTaken, estimate_run
from station.errors import InputError
from station.traces.samples import Outcome, RunEnd
from tests.station.archive import lab


def test_a_second_reference_is_refused_unless_it_supersedes(archive):
    first = lab.record(archive)
    test = lab.record(archive, kind="test")
    before = lab.contents(archive)
    with pytest.raises(InputError, match=r"already has a reference.*--supersede"):
        lab.start(archive, "a-1")
    assert lab.contents(archive) == before
    second = lab.record(archive, supersede=True, level=3.5)
    assert archive.reference("A-1", simulated=False) == second
    assert archive.run(first.id) == replace(first, is_reference=False, superseded=True)
    assert archive.samples(first.id) == lab.samples()
    assert archive.run(test.id).reference_ids == (first.id,)
    assert lab.record(archive, kind="test").reference_ids == (second.id,)


@pytest.mark.parametrize("outcome", [Outcome.STOPPED, Outcome.FAULT])
def test_an_incomplete_run_never_becomes_a_reference(archive, outcome):
    partial = lab.record(archive, end=RunEnd(outcome))
    assert lab.start(archive).finish(lab.COMPLETED).outcome == Outcome.FAULT  # it has no samples
    with pytest.raises(InputError, match="no measured reference"):
        lab.start(archive, kind="test")
    with pytest.raises(InputError, match="not a completed reference"):
        lab.start(archive, kind="test", reference_ids=[partial.id])
    good = lab.record(archive)
    lab.record(archive, end=RunEnd(outcome), supersede=True)
    assert archive.reference("A-1", simulated=False) == good


def test_simulated_and_measured_runs_never_pair(archive):
    emulated = lab.record(archive, instruments={"cycler": replace(lab.CYCLER, simulated=True)})
    assert emulated.simulated
    for options in ({}, {"reference_ids": [emulated.id]}):
        with pytest.raises(InputError, match="never compared"):
            lab.start(archive, kind="test", **options)
    measured = lab.record(archive)
    assert lab.record(archive, kind="test").reference_ids == (measured.id,)
    assert lab.record(archive, kind="test", simulated=True).reference_ids == (emulated.id,)


def test_a_test_needs_its_reference_s_currents(archive):
    lab.record(archive)
    smaller = lab.setup()["cell"].model_copy(update={"nominal_capacity_ah": 3.0})
    for options in ({"protocol": load_protocol("default")}, {"cell": smaller}):
        with pytest.raises(InputError, match="another excitation"):
            lab.start(archive, kind="test", **options)


def test_a_test_needs_its_reference_s_start(archive):
    lab.record(archive)
    protocol = lab.setup()["protocol"]

    def conditioned(**changes):
        changed = protocol.conditioning.model_copy(update=changes)
        return protocol.model_copy(update={"conditioning": changed})

    with pytest.raises(InputError, match="another conditioning"):
        lab.start(archive, kind="test", protocol=conditioned(max_hold_s=0))
    assert lab.record(archive, kind="test", protocol=conditioned(rest_s=900)).reference_ids


def test_a_serial_is_live_only_once_on_a_bench(archive, location):
    lab.record(archive)
    with lab.start(archive, kind="test", channel="3"), Archive(location) as other:
        with pytest.raises(InputError, match="already running on channel 3"):
            lab.start(other, "a-1", "test", channel="4")
        assert len(archive.history("A-1")) == 2
    assert lab.record(archive, kind="test").outcome == Outcome.COMPLETED


@pytest.mark.parametrize("supersede", [False, True])
def test_one_bench_wins_a_race_and_the_others_are_told(archive, supersede):
    def finish(writer):
        try:
            return writer.finish(lab.COMPLETED), False
        except ReferenceTaken as taken:
            return taken.run, True

    if supersede:
        lab.record(archive)
    writers = [lab.start(archive, bench=str(k), supersede=supersede) for k in range(4)]
    with ThreadPoolExecutor(4) as threads:
        ends = list(threads.map(finish, (lab.fill(w, level=k) for k, w in enumerate(writers))))
    assert [run for run, lost in ends if not lost] == [archive.reference("A-1", simulated=False)]
    for k, (run, lost) in enumerate(ends):
        assert archive.samples(run.id) == lab.samples(level=k)
        assert ("Another run" in run.reason) == lost


def test_a_type_reference_stands_in_for_a_cell_s_own(archive):
    members = [lab.record(archive, f"N{k}", level=k) for k in range(3)]
    archive.add_type_reference("Lot 7", ["N0", "N1"], simulated=False)
    test = lab.record(archive, "used", "test", type_reference="lot 7")
    with pytest.raises(InputError, match="already a type reference"):
        archive.add_type_reference("LOT7", ["N1", "N2"], simulated=False)
    newer = archive.add_type_reference("Lot 7", ["N1", "N2"], simulated=False, supersede=True)
    assert archive.type_references() == [newer]
    assert newer.runs == tuple(members[1:])
    given = []
    estimate_run(archive, test.id, estimator=lambda r, *_, **__: given.extend(r) or lab.result())
    assert [trace.voltage_v[0] for trace in given] == [0, 1]
    with pytest.raises(InputError, match="Did you mean 'Lot 7'"):
        archive.type_reference("lot 8", simulated=False)
    with pytest.raises(InputError, match="never compared"):
        archive.type_reference("Lot 7", simulated=True)


def test_a_type_reference_needs_several_like_cells(archive):
    lab.record(archive, "N0")
    lab.record(archive, "stepped", protocol=load_protocol("default"))
    lab.record(archive, "other", cell=lab.setup()["cell"].model_copy(update={"name": "Other"}))
    causes = {"n0": "two different", "stepped": "excitation", "other": "one type", "x": "no cell"}
    for serial, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            archive.add_type_reference("lot", ["N0", serial], simulated=False)
    assert archive.type_references() == []
