"""What the page can ask of the station."""

import json

import pytest

from station import InputError, Quantity
from station.results.findings import bound
from tests.station.stand_ins import result, until


def start(served, serial, kind="test", channel="1", **more):
    return served.post("start", serial=serial, kind=kind, channel=channel, **more)


def test_a_reference_or_a_test_is_offered_as_fits(serve):
    served = serve()
    served.references("N-1", "N-2")
    served.station.add_type_reference("Lot 7", ["N-1", "N-2"])
    known = served.http.get("api/offer?serial=+n-1").json()
    assert (known["serial"], bool(known["referenced"]), known["types"]) == ("N-1", True, [])
    unknown = served.http.get("api/offer?serial=0012").json()
    assert unknown == {"serial": "0012", "referenced": None, "types": ["Lot 7"], "channel": None}
    start(served, "0012", against="Lot 7")
    served.station.jobs["1"].wait()
    assert served.state()["tiles"][0]["outcome"]["baseline"] == "the type Lot 7"


def test_bad_requests_get_a_cause_and_start_nothing(serve):
    served = serve()
    served.references("A-1")
    surrogate = json.dumps({"serial": "\ud800", "kind": "reference", "channel": "1"})
    as_json = {"Content-Type": "application/json"}
    refusals = {
        "blank": served.http.get("api/offer?serial=+"),
        "Did you mean 'A-1'": start(served, "A-2"),
        "already has a reference": start(served, "A-1", "reference"),
        "no channel '9'": start(served, "A-1", channel="9"),
        "simulated age": start(served, "A-1", sim_age="lli=7"),
        "kind": start(served, "A-1", "charge"),
        "unprintable": served.http.post("api/start", content=surrogate, headers=as_json),
        "JSON": served.http.post("api/start", content="{", headers=as_json),
        "no channel 'x'": served.http.post("api/stop?channel=x"),
        "operator's name": served.post("operator", name=" "),
        "No script": served.post("answer", question="1", text="yes"),
        "no run": served.http.get("api/curve?run_id=1"),
        "one thing": served.http.get("api/report"),
        "suffix": served.http.get("api/download?serial=A-1&suffix=.py"),
    }
    for cause, response in refusals.items():
        assert (response.status_code, cause in response.json()["error"]) == (400, True), cause
    assert served.outcomes("A-1") == ["completed"]


def test_the_live_curve_is_sent_once_and_lines_up_with_its_reference(serve):
    served = serve()
    served.references("A-1")
    served.bench.paused.add("A-1")
    start(served, "A-1")
    until(lambda: "A-1" in served.bench.waiting)
    until(lambda: len(served.state()["tiles"][0]["curve"]["points"]) == 3)
    tile = served.state()["tiles"][0]
    curve = tile["curve"]
    assert (tile["phase"], tile["left"]) == ("Measuring", "15 s left")
    assert curve["span_s"] == pytest.approx(30, abs=0.1)
    reference = served.http.get("api/curve", params={"run_id": curve["reference_id"]}).json()
    for (time_s, voltage_v), point in zip(curve["points"], reference[1:], strict=False):
        assert [time_s - curve["start_s"], voltage_v] == pytest.approx(point, abs=0.05)
    later = served.state(run=tile["run_id"], seen_s=curve["points"][-2][0])
    assert later["tiles"][0]["curve"]["points"] == curve["points"][-1:]
    assert "already running on channel 1" in served.http.get("api/offer?serial=a-1").text


def test_a_tile_gives_no_figure_that_should_not_be_acted_on(serve):
    served = serve()
    served.references("A-1")

    def outcome(answer):
        served.station.answers["A-1"] = answer
        start(served, "A-1")
        served.station.jobs["1"].wait()
        return served.state()["tiles"][0]["outcome"]

    for answer in (result(reliable=False), result(undetermined=("soh_percent",)), InputError("No")):
        shown = outcome(answer)
        assert shown["tone"] not in ("pass", "fail")
        assert "soh" not in shown and "modes" not in shown
    modes = outcome(result(lam_n_percent=Quantity(1, -2, 4), undetermined=("lam_p_percent",)))
    findings = [mode["finding"] for mode in modes["modes"]]
    assert findings == ["8.0 %", "not detected", "not determined", "5.0 mΩ"]
    assert [mode["range"] for mode in modes["modes"]][1:3] == ["at most 4.0 %", "2.0 to 4.0 %"]
    lopsided = outcome(
        result(
            soh_percent=Quantity(90, 84, 91),
            lli_percent=Quantity(1, 0.02, 6),
            warnings=(bound("may_be_lower", "Lost lithium barely shows."),),
        )
    )
    assert lopsided["figure"]["captions"][1] == "95 % interval 84.0 to 91.0 %, or lower"
    assert lopsided["modes"][0]["range"] == "at most 6.0 %"


def test_an_answer_goes_only_to_the_question_that_was_seen(serve):
    served = serve(channels=1, real=True)
    served.script("steps:\n  - reference: A-1\n  - reference: A-2\n")
    served.post("script", name="tray.yaml")
    first = served.question()
    assert served.post("answer", question=first["id"], text="yes").status_code == 200
    assert served.question()["serial"] == "A-2"
    assert "no longer open" in served.post("answer", question=first["id"], text="yes").text
    assert "A script has the bench" in start(served, "B-1", "reference").text
    assert "A script has the bench" in served.post("script", name="tray.yaml").text
    assert served.bench.driven == [("1", "A-1")]


def test_a_stop_closes_the_question_before_the_script_has_noticed(serve, monkeypatch):
    served = serve(channels=1, real=True)
    served.script("steps:\n  - reference: A-1\n")
    monkeypatch.setattr("station.web.scripts.POLL_S", 2)
    served.post("script", name="tray.yaml")
    asked = served.question()
    served.post("stop")
    assert served.state()["script"]["question"] is None
    assert "no longer open" in served.post("answer", question=asked["id"], text="yes").text


def test_a_script_is_checked_first_and_waits_for_a_free_bench(serve):
    served = serve()
    served.script("steps:\n  - tset: A-1\n", "bad.yaml")
    plans = served.http.get("api/script?name=bad.yaml").json()
    assert plans["start"] is None and plans["problem"].startswith("bad.yaml, line 3")
    assert served.post("script", name="bad.yaml").status_code == 400
    served.script("steps:\n  - reference: A-1\n")
    served.bench.paused.add("B-1")
    start(served, "B-1", "reference", "2")
    assert "Channel 2 is busy" in served.post("script", name="tray.yaml").text


def test_word_of_a_retry_stays_up_only_until_its_step_ends(serve):
    served = serve(channels=1)
    served.script("on_fault: retry\nsteps:\n  - reference: A-1\n  - prompt: Shelve it\n")
    served.bench.faults["A-1"] = 1
    served.bench.paused.add("A-1")
    served.post("script", name="tray.yaml")
    until(lambda: served.bench.waiting)
    assert served.state()["script"]["said"][-1] == "A-1: trying again."
    served.bench.paused.clear()
    served.question()
    assert not any(line.startswith("A-1") for line in served.state()["script"]["said"])


def test_closing_stops_a_script_and_its_runs_and_keeps_them(serve):
    served = serve()
    served.script("steps:\n  - for_each: [A-1, A-2, A-3]\n    steps: [reference]\n")
    served.bench.paused.update(["A-1", "A-2"])
    served.post("script", name="tray.yaml")
    until(lambda: len(served.bench.waiting) == 2)
    served.actions.close()
    assert served.bench.all_off and len(served.bench.driven) == 2
    assert served.outcomes("A-1") == served.outcomes("A-2") == ["stopped"]
    assert "shutting down" in start(served, "B-1", "reference").text


def test_only_scripts_are_listed_broken_ones_too(serve):
    served = serve()
    files = {
        "bench.yaml": "cycler: {driver: simulated}",
        "limits.yaml": "soh_percent: {min: 80}",
        "protocol.yaml": "steps: [{c_rate: 1, duration_s: 9}]",
        "good.yaml": "steps: [test: A]",
        "misspelt.yaml": "stpes: [test: A]",
        "unclosed.yaml": "steps: [",
    }
    for name, text in files.items():
        (served.scripts / name).write_text(text, encoding="utf-8")
    assert served.http.get("api/scripts").json() == ["good.yaml", "misspelt.yaml", "unclosed.yaml"]


def test_a_test_as_found_is_not_drawn_over_a_reference_that_began_empty(serve):
    served = serve()
    served.station.reference("A-1", protocol="adaptive", accept=True)
    served.bench.paused.add("A-1")
    served.station.start_test("A-1", protocol="as-found", sim_soc=0.5)
    until(lambda: served.bench.waiting)
    assert served.state()["tiles"][0]["curve"]["reference_id"] is None
