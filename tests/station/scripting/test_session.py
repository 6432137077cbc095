import threading
from functools import partial

import pytest

from station import InputError, Session, SessionEnded
from tests.station.stand_ins import QUICK, FakeBench, FakeStation, Operator, until

TRAY = [f"C{n}" for n in range(1, 7)]


@pytest.fixture
def make(tmp_path):
    stations = []

    def make(channels=1, *answers, real=False, **options):
        station, operator = (
            FakeStation(FakeBench(channels, real=real), tmp_path),
            Operator(*answers),
        )
        stations.append(station)
        session = Session(station, prompter=operator, **options)
        session.take = partial(session.reference, protocol=QUICK)
        return session, station.bench, operator

    yield make
    for station in stations:
        station.close()


def outcomes(session):
    return [(run.serial, run.outcome) for run in session.runs]


def in_background(work):
    def guarded():
        try:
            work()
        except SessionEnded as ended:
            thread.ended = str(ended)

    thread = threading.Thread(target=guarded)
    thread.start()
    return thread


def test_a_loop_uses_every_channel_at_once_and_keeps_a_cell_on_one(make):
    session, bench, _ = make(3)
    gates = [bench.hold(serial) for serial in TRAY[:3]]
    thread = in_background(
        lambda: session.for_each(TRAY, lambda serial: (session.take(serial), session.test(serial)))
    )
    until(lambda: len(bench.waiting) == 3)
    for gate in gates:
        gate.set()
    thread.join()
    assert outcomes(session) == [(serial, "completed") for serial in TRAY for _ in range(2)]
    assert len(set(bench.driven)) == len(TRAY)


def test_by_default_a_fault_starts_no_more_cells_but_lets_running_ones_finish(make):
    session, bench, _ = make(2)
    bench.faults["C1"] = 1
    first, second = bench.hold("C1"), bench.hold("C2")
    thread = in_background(lambda: session.for_each(TRAY, session.take))
    until(lambda: len(bench.waiting) == 2)
    first.set()
    until(lambda: session.ended)
    second.set()
    thread.join()
    assert outcomes(session) == [("C1", "fault"), ("C2", "completed")]
    assert thread.ended == "Channel 1 had a fault with C1."


def test_continue_sets_the_cell_aside(make):
    session, bench, _ = make(on_fault="continue")
    bench.faults["C1"] = 1
    session.for_each(TRAY[:2], lambda serial: (session.take(serial), session.test(serial)))
    assert [outcome for _, outcome in outcomes(session)] == ["fault", "skipped", *["completed"] * 2]


@pytest.mark.parametrize(("faults", "outcome"), [(1, "completed"), (5, "fault")])
def test_retry_tries_once_more(make, faults, outcome):
    session, bench, _ = make(on_fault="retry")
    bench.faults["A"] = faults
    assert session.take("A").outcome == outcome
    assert len(bench.driven) == 2


def test_ask_leaves_it_to_the_operator_and_assume_yes_does_not_answer_for_them(make):
    session, bench, operator = make(1, "", "RETRY", "continue", on_fault="ask")
    bench.faults["A"] = 2
    assert session.take("A").outcome == "fault"
    assert (len(operator.asked), len(bench.driven), session.ended) == (3, 2, "")
    session, bench, operator = make(on_fault="ask", assume_yes=True)
    bench.faults["A"] = 1
    with pytest.raises(SessionEnded):
        session.take("A")
    assert operator.asked == []


def test_a_broken_channel_is_retired_before_it_spoils_the_tray(make):
    session, bench, operator = make(2, on_fault="continue")
    bench.faults["1"] = 99
    gate = bench.hold("C2")
    thread = in_background(lambda: session.for_each(TRAY, session.take))
    until(lambda: any("retired" in message for message in operator.told))
    gate.set()
    thread.join()
    assert [serial for serial, outcome in outcomes(session) if outcome == "fault"] == ["C1", "C3"]
    assert len(session.runs) == 6


def test_an_output_that_may_be_on_is_never_driven_again(make):
    session, bench, _ = make(on_fault="retry")
    bench.stuck.add("1")
    with pytest.raises(SessionEnded, match="No channel is left"):
        session.for_each(TRAY, session.take)
    assert bench.driven == [("1", "C1")]


def test_a_real_swap_needs_the_right_serial_and_never_a_bare_enter(make):
    session, bench, operator = make(1, "", "C3", "c2", "skip", real=True, assume_yes=True)
    session.for_each(TRAY[:3], session.take)
    assert [question.serial for question in operator.asked] == ["C2", "C2", "C2", "C3"]
    assert "That is C3, not C2. Check the cell." in operator.told
    assert bench.driven == [("1", "C1"), ("1", "C2")]
    assert outcomes(session)[-1] == ("C3", "skipped")


@pytest.mark.parametrize(("channels", "options"), [(1, {}), (2, {"assume_yes": True})])
def test_no_real_cell_is_run_without_an_answer(make, channels, options):
    session, bench, _ = make(channels, real=True, **options)
    with pytest.raises(SessionEnded, match="Nobody answered"):
        session.for_each(TRAY, session.take)
    assert bench.driven == []


def test_cells_left_in_their_holders_are_not_asked_for_again(make):
    session, bench, operator = make(2, "yes", "yes", real=True)
    session.for_each(["A", "B"], session.take)
    session.for_each(["B", "A"], session.test)
    assert len(operator.asked) == 2 and set(bench.driven) == {("1", "A"), ("2", "B")}


def test_scanning_again_retries_a_fault_and_repeats_nothing(make):
    session, bench, operator = make(
        1, "A", "", "B", "b", "A", "done", real=True, on_fault="continue"
    )
    bench.faults["B"] = 1
    session.for_each(None, session.take)
    assert [serial for _, serial in bench.driven] == ["A", "B", "b"]
    assert [outcome for _, outcome in outcomes(session)] == ["completed", "completed"]
    assert "The reference of A is already done." in operator.told


def test_a_misread_serial_is_refused_and_the_tray_goes_on(make):
    session, _, _ = make(1, "A-OO1", "A-001", "done")
    session.take("A-001")
    session.for_each(None, session.test)
    assert [outcome for _, outcome in outcomes(session)] == ["completed", "completed", "refused"]


def test_stop_ends_every_channel_with_its_output_off(make):
    session, bench, _ = make(2)
    gates = [bench.hold(serial) for serial in TRAY[:2]]
    thread = in_background(lambda: session.for_each(TRAY, session.take))
    until(lambda: len(bench.waiting) == 2)
    session.stop()
    until(lambda: all(job.stopping.is_set() for job in session._station.jobs.values()))
    for gate in gates:
        gate.set()
    thread.join()
    assert outcomes(session) == [("C1", "stopped"), ("C2", "stopped")] and bench.all_off


def test_a_wait_follows_the_benchs_clock_and_can_be_stopped(make):
    session, bench, _ = make()
    session.wait(86_400)
    bench.clock_rate = 1
    thread = in_background(lambda: session.wait(86_400))
    session.stop()
    thread.join()
    assert thread.ended == "Stopped by the operator."


def test_an_error_in_a_loop_body_comes_out_of_the_loop(make):
    session, _, _ = make(2)
    with pytest.raises(ZeroDivisionError):
        session.for_each(TRAY, lambda serial: 1 / 0)


def test_resuming_repeats_nothing_and_asks_for_the_cell_again(make):
    def study(session):
        return [session.take("A"), session.test("A"), session.test("A")]

    first, bench, _ = make(real=True, assume_yes=True)
    first.take("A")
    first._station.answers["A"] = RuntimeError("killed while estimating")
    with pytest.raises(SessionEnded):
        first.test("A")
    second, bench, operator = make(1, "yes", real=True, assume_yes=True, resume=True)
    runs = study(second)
    assert second.id == first.id and all(run.succeeded for run in runs)
    assert len(bench.driven) == len(operator.asked) == 1


def test_there_must_be_something_to_resume(make):
    with pytest.raises(InputError, match="nothing to resume"):
        make(resume=True)


def test_a_retry_waits_for_the_instrument_to_recover(make, monkeypatch):
    monkeypatch.setattr("station.scripting.step_runner.RECOVERY_S", 3600)
    session, bench, operator = make(on_fault="retry")
    bench.clock_rate, bench.faults["A"] = 1, 1
    thread = in_background(lambda: session.take("A"))
    until(lambda: "A: trying again." in operator.told)
    session.stop()
    thread.join()
    assert len(bench.cyclers) == 1 and outcomes(session) == [("A", "fault")]


def test_resuming_asks_for_each_cell_on_the_channel_where_it_was_left(make):
    first, bench, _ = make(3, *["yes"] * 3, real=True, on_fault="continue")
    for serial, channel in zip("ABC", "321", strict=True):
        bench.faults[serial] = 1
        first.take(serial, channel=channel)
    second, bench, operator = make(3, *["yes"] * 3, real=True, resume=True)
    second.for_each(["A", "B", "C"], second.take)
    assert sorted(bench.driven) == [("1", "C"), ("2", "B"), ("3", "A")]
    assert len(operator.asked) == 3


@pytest.mark.parametrize("seconds", [-1, float("nan"), float("inf")])
def test_a_wait_must_be_a_length_of_time(make, seconds):
    with pytest.raises(InputError, match="Cannot wait"):
        make()[0].wait(seconds)


def test_text_is_not_taken_for_a_list_nor_a_mapping_for_text(make):
    session, bench, _ = make(12)
    session.for_each(["A", "B"], session.take, channels="12")
    assert bench.driven == [("12", "A"), ("12", "B")]
    with pytest.raises(InputError, match="list of serials"):
        session._station.add_type_reference("type", "AB")
    with pytest.raises(InputError, match="as text"):
        session.take("C", sim_age={"lli": 0.1})
    session._station.add_type_reference("type", ["A", "B"])
    assert "can use: type" in session.test("C", against="other").reason


def test_after_a_refused_scan_the_same_channel_asks_again(make):
    """The misread cell is in that holder. Its next scan must not start another channel."""
    session, bench, operator = make(4, "MISREAD", "0LD", "A", "done", real=True)
    session._station.reference("A", protocol=QUICK, channel="1")
    bench.driven.clear()
    session.for_each(None, session.test)
    (channel,) = {question.channel for question in operator.asked[:3]}
    assert bench.driven == [(channel, "A")]


def test_other_channels_ask_while_a_scanned_cell_runs_or_waits(make):
    session, bench, operator = make(3, "RUNS", "WAITS", "done", real=True)
    bench.clock_rate, gate = 1, bench.hold("RUNS")

    def body(serial):
        return session.take(serial) if serial == "RUNS" else session.wait(3600)

    thread = in_background(lambda: session.for_each(None, body))
    until(lambda: len({question.channel for question in operator.asked}) == 3)
    gate.set()
    session.stop()
    thread.join()
