import errno
import json
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from station.archive import Archive, intake, packing, rows, upkeep
from station.archive.database import DatabaseFault
from station.archive.spool import Journal
from station.errors import InputError, StationFault
from station.traces.samples import Capacity, Outcome, Phase, RunEnd
from tests.station.archive import lab


def test_a_run_is_interrupted_only_once_its_process_is_dead(archive, location):
    with lab.spawn("hang", location) as process:
        run_id = process.stdout.readline().strip()
        lab.wait_for(lambda: archive.samples(run_id) == lab.samples())
        assert archive.run(run_id).outcome == Outcome.RUNNING
        with pytest.raises(InputError, match="already running"):
            lab.start(archive)
        process.kill()
    lab.wait_for(lambda: archive.run(run_id).outcome == Outcome.INTERRUPTED)
    run = archive.run(run_id)
    assert (run.is_reference, run.output_confirmed_off, run.excitation_start_s) == (False, False, 2)
    assert archive.samples(run_id) == lab.samples()
    assert run.left_at_soc == pytest.approx(7 / 3600) and "left empty" in run.warnings[0]
    assert lab.record(archive).is_reference
    assert [path.name for path in archive.database.spool_folder.glob("*.*")] == []


def test_another_computer_leaves_a_live_run_alone(postgres, tmp_path, monkeypatch):
    with Archive(postgres) as here, lab.fill(lab.start(here)) as writer:
        monkeypatch.setattr("station.archive.database.data_folder", lambda: tmp_path / "elsewhere")
        with Archive(postgres) as there:
            assert there.run(writer.id).outcome == Outcome.RUNNING
            assert len(there.trace(writer.id)) == 0
            lab.record(there, end=RunEnd(Outcome.STOPPED))  # a bench of the same name
        assert writer.finish(lab.COMPLETED).is_reference


def test_five_processes_some_killed_at_random_lose_nothing(archive, location):
    def follow(process, lines_to_live):
        said = []
        for line in process.stdout:
            said.append(line.split())
            if len(said) == lines_to_live:
                threading.Timer(delays.uniform(0, 0.02), process.kill).start()
        return said

    delays = random.Random(1)
    lives = [*random.Random(6).sample(range(1, 12), 3), None, None]
    with ExitStack() as stack:
        processes = [stack.enter_context(lab.spawn("work", location, k)) for k in range(5)]
        for process in processes:
            stack.callback(process.kill)
            assert process.stdout.readline() == "ready\n"
        for process in processes:
            process.stdin.close()
        with ThreadPoolExecutor(5) as threads:
            said = [line for lines in threads.map(follow, processes, lives) for line in lines]
        statuses = [process.wait() for process in processes]
    assert statuses[3:] == [0, 0]
    assert any(statuses[:3])
    for event, run_id in said:
        run, kept = archive.run(run_id), archive.samples(run_id)
        assert kept == lab.samples(len(kept) if event == "started" else 10)
        assert run.outcome == Outcome.COMPLETED or event in ("started", "spooled")
        assert run.result or event != "estimated"
        assert run.is_reference == (event == "won") or event not in ("won", "lost")
    assert sum(run.is_reference for run in archive.history("shared")) == 1
    check = upkeep.verify(archive)
    assert (check.problems, check.running) == ((), 0)


def test_adding_does_not_wait_for_the_disk(archive, monkeypatch):
    writer, stuck, free = lab.start(archive), threading.Event(), threading.Event()
    append = Journal.append
    monkeypatch.setattr(Journal, "append", lambda *a: (stuck.set(), free.wait(120), append(*a)))
    writer.add(lab.sample(0))
    assert stuck.wait(120)
    for each in lab.samples(20_000)[1:]:
        writer.add(each)
    assert archive.samples(writer.id) == []
    free.set()
    assert archive.samples(writer.finish(lab.COMPLETED).id) == lab.samples(20_000)


@pytest.fixture
def fill_disk(monkeypatch):
    """From the call on, the journal takes 50 bytes more."""
    append, room = Journal.append, [50]

    def cramped(journal, data):
        fitting = room.pop() if room else 0
        append(journal, data[:fitting])
        del data[:fitting]
        raise OSError(errno.ENOSPC, "No space left on device")

    return lambda: monkeypatch.setattr(Journal, "append", cramped)


def test_a_full_disk_stops_the_run_and_the_samples_in_memory_are_kept(archive, fill_disk):
    writer = lab.start(archive)
    fill_disk()
    added = []

    def add():
        added.append(lab.sample(len(added)))
        writer.add(added[-1])

    with pytest.raises(StationFault, match="No space left"):
        lab.wait_for(add)
    assert archive.samples(writer.finish(RunEnd(Outcome.FAULT, "Disk.")).id) == added


def test_a_run_cut_short_by_the_disk_is_not_delivered_as_complete(tmp_path, fill_disk, monkeypatch):
    def full(*_):
        raise DatabaseFault("lab", "database or disk is full")

    with Archive(tmp_path / "lab") as archive:
        writer = lab.start(archive)
        fill_disk()
        with monkeypatch.context() as patch, pytest.raises(StationFault, match="ended early"):
            patch.setattr(intake, "store", full)
            lab.fill(writer, 2).finish(lab.COMPLETED)
        run = archive.run(writer.id)
        assert (run.outcome, run.is_reference, run.sample_count) == (Outcome.FAULT, False, 1)


@pytest.fixture
def deliver_late(archive, monkeypatch):
    """End a run while the database is away, and give it as the spool then delivers it."""

    def away(*_):
        raise DatabaseFault("lab", "away")

    def late(writer, end, **judgement):
        with (
            monkeypatch.context() as patch,
            pytest.raises(StationFault, match="not in the archive"),
        ):
            patch.setattr(intake, "store", away)
            patch.setattr("station.archive.writer.RETRY_DELAYS_S", ())
            writer.finish(end, **judgement)
        return archive.run(writer.id)

    return late


def test_the_spool_keeps_every_phase_and_all_of_a_run_s_end(archive, deliver_late):
    samples = [replace(lab.sample(k), phase=phase) for k, phase in enumerate(Phase)]
    capacity = Capacity(4.5, 16.0, 4.4, 2.5, 0.1, 25.0)
    end = RunEnd(Outcome.COMPLETED, "", True, 2.0, 8.0, 9.0, 3.0, 0.3, capacity, ("Retried.",))
    writer = lab.start(archive)
    for each in samples:
        writer.add(each)
    run = deliver_late(writer, end, doubts=["Worn."], serves=False)
    assert {name: getattr(run, name) for name in vars(end)} == vars(end)
    assert (run.doubts, run.held_back, archive.samples(run.id)) == (("Worn.",), True, samples)
    assert upkeep.verify(archive).problems == ()


@pytest.mark.parametrize("texts", [["\1" * 9000] * 3, [""] * 20_000, ["\1"] * 20_000])
def test_no_end_is_so_long_that_it_overwrites_samples(archive, deliver_late, texts):
    end = RunEnd(Outcome.FAULT, "\1" * 9000, warnings=tuple(texts))
    run = deliver_late(lab.fill(lab.start(archive)), end, doubts=texts)
    assert (run.outcome, archive.samples(run.id)) == (Outcome.FAULT, lab.samples())
    assert run.warnings[-1] == f"And {len(texts) - len(run.warnings) + 1} more."


def test_a_journal_of_a_later_format_is_left_whole(archive):
    with lab.fill(lab.start(archive)) as writer:
        line, rest = (
            (archive.database.spool_folder / f"{writer.id}.run").read_bytes().split(b"\n", 1)
        )
    later = archive.database.spool_folder / "later.run"
    later.write_bytes(
        json.dumps(rows.sealed(json.loads(line) | {"format": "99"})).encode() + b"\n" + rest
    )
    assert len(archive.history("A-1")) == 1
    assert later.exists()


def test_a_run_delivered_twice_is_stored_once(archive, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "remove", Journal.release)  # as if killed just after the commit
        run = lab.record(archive)
    assert archive.history("A-1") == [run]
    assert list(archive.database.spool_folder.glob("*.run")) == []


def test_a_damaged_journal_is_set_aside_and_blocks_nothing(archive):
    run = lab.record(archive)
    stray = archive.database.spool_folder / "stray.run"
    stray.write_bytes(b"{\n" + bytes(10_000))
    assert archive.history("A-1") == [run]
    assert [path.name for path in archive.database.spool.damaged()] == [stray.name]


@given(st.integers(0, 10 * packing.RECORD_SIZE), st.integers(0, 100))
def test_a_torn_journal_gives_its_whole_samples(length, zeros):
    data = b"".join(map(packing.pack_sample, lab.samples()))[:length] + bytes(zeros)
    kept = packing.unpack_samples(packing.whole_records(data))
    assert length // packing.RECORD_SIZE <= len(kept) <= (length + 1) // packing.RECORD_SIZE
    assert [each.voltage_v for each in kept] == [each.voltage_v for each in lab.samples(len(kept))]
