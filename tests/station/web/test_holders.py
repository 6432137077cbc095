"""Which cell is in which holder, on the days when something goes wrong."""

import threading

import pytest

from tests.station.stand_ins import result, until

SCANNED = "steps:\n  - for_each: scan\n    steps: [test]\n"


def with_cells(served, count):
    """B-1 has its reference from channel 1, and so on."""
    for n in range(1, count + 1):
        served.start(f"B-{n}", n, "reference")
    return served


def in_script(served, text, *scans):
    """Start a script, and scan cells whose tests then stay in mid-excitation."""
    served.script(text)
    served.bench.paused.update(scans)
    served.post("script", name="tray.yaml").raise_for_status()
    channels = {}
    for serial in scans:
        channels[serial] = served.question()["channel"]
        served.answer(serial)
        until(lambda serial=serial: serial in served.bench.waiting)
    return channels


def test_a_scanned_script_asks_for_each_interrupted_cell_on_its_own_channel(serve):
    before = with_cells(serve(channels=3, real=True), 2)
    channels = in_script(before, SCANNED, "B-2", "B-1")
    served = before.killed()
    served.post("resume")
    for _ in channels:
        asked = served.question()
        assert (asked["kind"], asked["channel"]) == ("mount", channels[asked["serial"]])
        served.answer(asked["serial"])
    served.answer("done")
    script = served.script_end()
    assert (script["finished"], script["tally"]) == (True, {"Tested": 2})
    assert sorted(served.bench.driven) == sorted((c, s) for s, c in channels.items())
    assert served.killed().state()["unfinished"] is None


def test_resume_leaves_out_a_cell_that_was_redone_elsewhere(serve):
    before = with_cells(serve(channels=3), 2)
    before.start("B-1", 1, paused=True)
    before.start("B-2", 2, paused=True, sim_age="lli=0.1")
    served = before.killed()
    served.start("B-1", 3)
    served = served.killed()
    assert served.state()["interrupted"] == [{"serial": "B-2", "channel": "2"}]
    served.post("resume")
    served.settle()
    assert served.tiles() == [(None, "free"), ("B-2", "Pass"), ("B-1", "Pass")]
    assert served.bench.ages == {"B-2": "lli=0.1"}


def test_resume_follows_a_corrected_serial_and_a_withdrawal(serve):
    before = with_cells(serve(), 1)
    test = before.start("B-1", 1, paused=True)
    before.start("C-1O", 2, "reference", paused=True)
    served = before.killed()
    served.post("correct-serial", serial="C-1O", correct="C-10", reason="Mistyped")
    served.station.archive.withdraw(test, reason="By a command", operator="lab")
    served.post("resume")
    served.settle()
    assert served.bench.driven == [("2", "C-10")]
    assert served.tiles() == [("B-1", "Withdrawn"), ("C-10", "Reference kept")]


def test_a_script_that_was_resumed_and_killed_is_offered_whatever_ran_between(serve):
    before = with_cells(serve(channels=3), 2)
    before.bench.paused.add("B-1")
    in_script(before, "steps: [test: B-1]")
    until(lambda: before.bench.waiting)
    before.post("stop")
    before.script_end()
    before.script("steps: [test: B-2]", "other.yaml")
    before.post("script", name="other.yaml")
    before.script_end()
    before.bench.waiting.clear()
    before.post("script", name="tray.yaml", resume=True)
    until(lambda: before.bench.waiting)
    served = before.killed()
    served.start("B-2", 3)
    for each in (served, served.killed()):
        assert each.state()["unfinished"]["script"] == "tray.yaml"


def test_a_waiting_cell_has_its_own_tile_and_can_be_stopped(serve):
    (served := serve(channels=1)).references("B-2", "B-1")
    served.bench.clock_rate = 1
    in_script(served, "steps:\n  - for_each: scan\n    steps: [wait: 30 min, test]\n")
    served.answer("B-2")
    until(lambda: served.tiles() == [("B-2", "waiting")])
    assert served.killed().tiles() == [("B-2", "held")]
    served.http.post("api/stop?channel=1")
    assert served.question()["kind"] == "scan"


def test_the_operator_and_used_cells_and_a_dismissal_outlast_a_restart(serve):
    before = with_cells(serve(), 1)
    before.post("operator", name="Day shift")
    before.post("used-cells", on=True)
    before.start("B-1", 1, paused=True)
    served = before.killed()
    served.post("dismiss")
    state = served.killed().state()
    assert (state["operator"], state["settings"]["used_cells"]) == ("Day shift", True)
    assert state["interrupted"] == []


def test_a_misread_serial_and_a_second_try_leave_a_script_finished(serve):
    served = with_cells(serve(channels=1), 1)
    in_script(served, SCANNED)
    served.bench.paused.add("B-1")
    served.answer("B-I", "B-1")
    until(lambda: served.bench.waiting)
    served.http.post("api/stop?channel=1")
    served.question()
    served.bench.paused.clear()
    served.answer("B-1", "done")
    script = served.script_end()
    assert (script["finished"], script["tally"]) == (True, {"Not started": 1, "Tested": 1})
    assert "--against" not in str(script["steps"])
    assert served.killed().state()["unfinished"] is None


def test_scan_steps_ask_again_after_a_typo_and_resume_where_they_were(serve):
    before = with_cells(serve(), 2)
    in_script(before, "steps: [scan: First, test, scan: Second, test]")
    before.answer("B-I")
    assert before.question()["text"] == "First"
    before.answer("B-1")
    assert before.question()["text"] == "Second"
    served = before.killed()
    served.post("resume")
    assert served.question()["text"] == "Second"
    served.answer("B-2")
    assert served.script_end()["finished"]
    assert [serial for _, serial in served.bench.driven] == ["B-2"]


def test_a_run_that_a_shutdown_cut_short_is_offered_but_not_one_that_was_stopped(serve):
    before = with_cells(serve(), 2)
    before.start("B-1", 1, paused=True)
    before.start("B-2", 2, paused=True)
    before.http.post("api/stop?channel=1")
    before.actions.close()
    assert before.killed().state()["interrupted"] == [{"serial": "B-2", "channel": "2"}]


def test_a_test_that_lacks_only_its_estimate_gets_one_result_and_no_current(serve):
    before = with_cells(serve(), 1)
    before.station.answers["B-1"] = MemoryError("No memory.")
    run_id = before.start("B-1", 1)
    served = before.killed()
    served.station.answers["B-1"] = result(85)
    second = threading.Thread(target=served.post, args=("estimate",), kwargs={"run_id": run_id})
    second.start()
    served.post("resume")
    second.join()
    assert (served.tiles()[0], served.bench.driven) == (("B-1", "Pass"), [])
    assert len(served.station.archive.results(run_id)) == 1


def test_a_cell_that_never_drew_current_keeps_its_tile_after_a_restart(serve, monkeypatch):
    served = with_cells(serve(), 1)
    monkeypatch.setattr(served.bench, "open_channel", lambda *_, **__: 1 / 0)
    served.start("B-2", 1, "reference")
    assert served.killed().tiles()[0] == ("B-2", "held")


@pytest.mark.parametrize("made_safe", [False, True])
def test_a_live_output_withholds_its_channel_across_a_restart(serve, made_safe):
    before = serve(real=True)
    before.bench.stuck.add("1")
    before.start("E-1", 1, "reference")
    before.post("made-safe", channels=["1"] * made_safe)
    served = before.killed()
    assert served.state()["tiles"][0]["unsafe"] != made_safe
    assert served.post("start", serial="G-1", kind="reference", channel="1").is_success == made_safe
