"""No reference by accident: what a scanned cell is offered, and what Enter would start."""

from tests.station.stand_ins import QUICK, until

REFERENCE = "Reference of a new cell"


def run_of(served, serial, kind, **more):
    response = served.post("start", serial=serial, kind=kind, channel="1", **more)
    assert response.status_code == 200, response.text
    return served.station.jobs["1"].wait()


def with_type(served):
    served.references("N-1", "N-2")
    served.station.add_type_reference("Lot 7", ["N-1", "N-2"])
    return served


def test_a_reference_is_offered_but_never_chosen(serve):
    served = serve()
    assert served.scanned("U-1")["labels"] == ["Measure capacity", "Voltage", REFERENCE]
    assert served.scanned("U-1")["chosen"] is None
    assert with_type(served).scanned("U-1")["chosen"] is None
    assert served.scanned("n-1")["labels"] == ["Test", "Measure capacity", "Voltage"]
    assert served.scanned("n-1")["chosen"] == "Test"
    run_of(served, "U-1", "test", against="Lot 7")
    assert served.scanned("U-1")["chosen"] == "Test against Lot 7"


def test_a_look_alike_serial_stops_enter_and_a_neighbour_does_not(serve):
    served = with_type(serve(against="lot 7"))
    served.references(*(f"A-0{n}1" for n in range(6)))
    assert (served.scanned("A-0O1")["near"], served.scanned("A-0O1")["chosen"]) == (["A-001"], None)
    assert served.scanned("A-002")["chosen"] == "Test against Lot 7"


def test_with_used_cells_neither_a_hand_nor_a_script_takes_a_reference(serve):
    served = with_type(serve())
    served.script("steps:\n  - for_each: [U-1]\n    steps: [reference]\n")
    served.post("used-cells", on=True)
    offer = served.scanned("U-1")
    assert REFERENCE not in offer["labels"] and offer["chosen"] == "Test against Lot 7"
    by_hand = served.post("start", serial="U-1", kind="reference", channel="1")
    for response in (by_hand, served.post("script", name="tray.yaml")):
        assert (response.status_code, "References are off" in response.text) == (400, True)
    assert not served.station.archive.knows("U-1")
    served.post("used-cells", on=False)
    assert REFERENCE in served.scanned("U-1")["labels"]
    assert serve(used_cells=True).post("used-cells", on=False).status_code == 400


def test_the_bench_s_pattern_refuses_a_serial_at_its_scan(serve):
    served = serve()
    served.bench.serial_pattern = r"A-\d{3}"
    assert served.http.get("api/scan?serial=A-0O1").status_code == 400
    assert served.scanned("A-001")["serial"] == "A-001"


def test_a_run_takes_its_labels_and_says_what_charge_it_left(serve):
    served = serve(lot="Returns")
    run = run_of(served, "A-1", "reference", cycles="120", note="Dented")
    assert (run.lot, run.cycles, run.note) == ("Returns", 120, "Dented")
    facts = served.state()["tiles"][0]["outcome"]["facts"]
    assert facts == [f"Left {run.left_at_soc * 100:.0f} % charged."]


def test_a_stop_shows_at_once_though_the_run_is_slow_to_end(serve):
    served = serve()
    gate = served.bench.hold("A-1")
    served.station.start_reference("A-1", protocol=QUICK)
    until(lambda: served.bench.waiting)
    served.post("stop")
    phase = served.state()["tiles"][0]["phase"]
    gate.set()
    assert phase == "Stopping"
