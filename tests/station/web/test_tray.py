"""A tray of used cells, from its data sheet to its printed summary."""

import re
from functools import partial
from types import SimpleNamespace

import pytest

from station import Station
from station.bench import simulated_bench
from station.web.settings import simulated_age
from tests.station.stand_ins import QUICK_ADAPTIVE, until

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect

SHEET = {
    "name": "Acme 18650",
    "nominal_capacity_ah": 3.4,
    "min_voltage_v": 2.65,
    "max_voltage_v": 4.2,
    "max_charge_a": 2,
    "max_discharge_a": 8,
}
LABELS = [
    "Make and model",
    "Nominal capacity, Ah",
    "Discharge cut-off, V",
    "Charge voltage, V",
    "Largest charge current, A",
    "Largest discharge current, A",
]
CHECKED = ["T-01", "T-03", "T-05", "T-08", "T-10"]  # of 74 to 99 %
GRADED = ["T-11"]  # far enough from a limit for five checks to settle it


def open_tray(served, sheet=None, **changes):
    form = {"name": "Box 1", "bins": {"A": 90}, "like": "nmc-silicon"} | changes
    return served.post("tray", datasheet=SHEET | (sheet or {}), **form)


def test_used_cells_go_from_a_data_sheet_to_a_printed_summary_with_bins(serve, browse, tmp_path):
    """Nothing is canned: the cells are simulated, and the station measures and learns."""

    def start_station():
        served = serve(station=Station(simulated_bench(2), tmp_path / "archive"))
        return served, browse(served)

    def run(serials, action):
        for serial in serials:
            browser.scan(serial)
            expect(browser("#offer-serial")).to_contain_text(f"Put {serial} on")
            expect(browser("#offer-action")).to_have_text(action)
            expect(browser("#offer-about")).to_contain_text(re.compile("Acme 18650.*2.65 to 4.2 V"))
            expect(browser("#offer")).not_to_contain_text("Reference")
            browser.wait()
            browser.press("Enter")
            expect(browser("#tiles")).to_contain_text(serial)
        for job in served.station.jobs.values():
            job.wait()

    served, browser = start_station()
    page = browser.page
    page.get_by_role("link", name="a graded tray of used cells").click()
    page.get_by_label("Name of the tray").fill("Box 1")
    for label, value in zip(LABELS, SHEET.values(), strict=True):
        page.get_by_label(label).fill(str(value))
    page.get_by_label("NMC with silicon").check()
    page.get_by_role("button", name="Open the tray").click()
    expect(browser("[aria-current=step]")).to_contain_text("Check the capacity")
    run(CHECKED, "Start check")
    expect(browser("#tray-line")).to_contain_text("5 of 12 capacity checks")
    expect(browser.tile(1)).to_contain_text(re.compile(r"Resistance \d+\.\d mΩ"))

    page.close()
    served.close()
    served, browser = start_station()
    page = browser.page
    page.get_by_role("link", name="Box 1").click()
    page.get_by_role("button", name="Learn", exact=True).click()
    expect(browser("[aria-current=step]")).to_contain_text("Grade the other cells")
    expect(browser("#tray img")).not_to_have_js_property("naturalWidth", 0)
    run(GRADED, "Start test")

    page.get_by_role("link", name="Summary").click()
    rows = browser("#found .summary tbody tr")
    expect(rows).to_have_count(len(CHECKED + GRADED))
    printed = dict(row.split("\t")[:2] for row in rows.all_inner_texts())
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf())) == 1
    page.emulate_media(media="print")
    expect(browser("#top")).to_be_hidden()

    page.emulate_media(media="screen")
    graded = {serial: served.station.history(serial)[-1] for serial in GRADED}

    served.post("withdraw", run_id=served.station.history(CHECKED[0])[0].run_id, reason="Loose")
    page.get_by_role("link", name="Channels").click()
    expect(browser("#tray-line")).to_contain_text("rests on a check that has been withdrawn")
    expect(browser(".tile").filter(has_text=GRADED[0])).to_contain_text("Not reliable")
    page.get_by_role("button", name="Learn again").click()
    expect(browser("[aria-current=step]")).to_contain_text("Grade the other cells")

    for serial, tested in graded.items():
        assert tested.left_at_soc == pytest.approx(0.3, abs=0.05)
        assert tested.measured_capacity_ah is None
        truth = served.station.capacity(serial, sim_age=simulated_age(serial))
        soh = tested.result.soh_percent
        assert soh.low < truth.measured_soh_percent < soh.high
        bins = {"A": 90, "B": 80, "C": 70}
        right = next(name for name, least in bins.items() if truth.measured_soh_percent >= least)
        assert f"Bin {right}" in printed[serial]


def test_learning_that_is_not_enough_gets_no_tick(serve, browse):
    served = serve()
    open_tray(served)
    fields = {"enough": False, "verdict": "It still errs by 4.3 points."}
    learned = SimpleNamespace(name="8 checks", model_dump=lambda include: fields)
    served.station.dispatcher.learned = lambda: learned
    steps = browse(served, path="#tray", ready=".guide")("#tray-steps")
    expect(steps).to_contain_text("errs by 4.3 points. Check more cells")
    expect(steps.locator(".done")).to_have_count(1)


def test_a_wrong_data_sheet_is_refused_with_its_cause(serve):
    served = serve(limits=None)
    served.references("N-1")
    refusals = {
        "not mAh": open_tray(served, {"nominal_capacity_ah": 3400}),
        "not mA.": open_tray(served, {"max_charge_a": 2000}),
        "Check the voltages": open_tray(served, {"max_voltage_v": 3.6}),
        "not a number": open_tray(served, {"max_voltage_v": "nan"}),
        "below": open_tray(served, {"min_voltage_v": 4.3}),
        "make and model": open_tray(served, {"name": " "}),
        "another cell type": open_tray(served, {"name": "LG M50"}),
        "chemistry": open_tray(served, like="cell.yaml"),
        "tray's name": open_tray(served, name=" "),
        "best bin first": open_tray(served, bins={"A": 70, "B": 80}),
        "write 80": open_tray(served, bins={"A": 0.9}),
        "at least one bin": open_tray(served, bins={}),
        "in percent, such as 30": open_tray(served, leave_at="0,3"),
        "No tray is open": served.post("learn"),
    }
    for cause, response in refusals.items():
        assert (response.status_code, cause in response.json()["error"]) == (400, True), cause
    assert served.state()["tray"] is None


def test_typed_commas_are_decimal_and_a_slip_is_marked_and_kept(serve, browse):
    served = serve()
    page = browse(served, path="#tray", ready="#tray-form").page
    typed = ["Acme 18650", "3,4", "2,65", "4,2", "8,5", "1,7"]
    for label, text in {
        "Name of the tray": "Box 1",
        **dict(zip(LABELS, typed, strict=True)),
    }.items():
        page.get_by_label(label).press_sequentially(text)
    page.get_by_label("Bin A").fill("925")
    page.get_by_label("NMC with silicon").check()
    page.reload()

    def refused(label, words):
        page.get_by_role("button", name="Open the tray").click()
        expect(page.locator(".refusal")).to_contain_text(words)
        expect(page.get_by_label(label)).to_have_attribute("aria-invalid", "true")

    refused("Bin A", "925 %")
    page.get_by_label("Bin A").clear()
    page.get_by_label("Bin A").press_sequentially("92,5")
    refused("Largest charge current", "swapped")
    assert served.state()["tray"] is None
    page.get_by_role("button", name="It is right as typed").click()
    for words in ("3.4 Ah, 2.65 to 4.2 V", "8.5 A in charge and 1.7 A in discharge", "92.5 %"):
        expect(page.locator("#tray-steps")).to_contain_text(words)

    served.start("T-1", 1, "capacity", paused=True)
    page.get_by_role("button", name="Correct these").click()
    expect(page.get_by_label("Bin A")).to_have_value("92.5")
    page.get_by_label("Largest charge current").fill("1,7")
    page.get_by_label("Largest discharge current").fill("8,5")
    page.get_by_role("button", name="Save the correction").click()
    expect(page.locator(".refusal")).to_contain_text("Channel 1 is busy")
    served.post("stop")
    served.settle()
    page.get_by_role("button", name="Save the correction").click()
    expect(page.locator("#tray-steps")).to_contain_text("1.7 A in charge and 8.5 A in discharge")
    assert served.station.cell.limits.max_charge_a == 1.7

    page.get_by_role("button", name="Close the tray").click()
    page.get_by_role("button", name="Yes, close it").click()
    expect(page.get_by_label("From a data sheet")).not_to_be_checked()
    page.get_by_role("button", name="Reopen Box 1").click()
    expect(page.locator("#tray-steps")).to_contain_text("Stopped: 1")


def test_a_tray_keeps_its_name_its_cells_and_its_figures_after_it_is_closed(serve):
    served = serve(limits=None)
    open_tray(served, {"max_charge_a": 3}, bins={"A": 10})
    served.start("T-1", 1, "capacity", paused=True)
    served = served.killed()
    served.post("correct-tray", name="Box 1", bins={"Z": 10}, datasheet=SHEET, leave_at="40")
    served.post("close-tray")
    assert "Reopen it, or choose another name" in open_tray(served, name="box 1").text
    assert open_tray(served, {"name": "acme 18650"}, name="Box 2").status_code == 200
    assert (served.station.cell.name, served.actions.settings.leave_at) == ("Acme 18650", 0.3)

    served.bench.paused.add("T-1")
    served.post("resume")
    request = served.station.jobs["1"].request
    assert (request.labels.lot, list(request.limits.bins)) == ("Box 1", ["Z"])
    assert (request.cell.limits.max_charge_a, request.leave_at) == (2, 0.4)
    served.post("stop")
    served.settle()
    offer = served.scanned("T-1")
    assert "belongs to Box 1" in offer["text"] and offer["chosen"] is None


def test_a_tray_holds_the_bench_until_it_is_closed_and_its_cell_type_is_kept(serve):
    served = serve()
    served.script("steps: [reference: A-1]")
    assert open_tray(served).status_code == 200
    assert "Close it first" in open_tray(served).text
    assert "Close it to run a script" in served.post("script", name="tray.yaml").text
    assert (
        "References are off" in served.post("start", serial="A", kind="reference", channel="1").text
    )
    served.post("learn")
    until(lambda: "no simulated capacity check" in served.state()["tray"]["failure"])
    until(lambda: served.post("close-tray").status_code == 200)
    assert served.station.cell.name == "LG M50"

    again = serve()
    assert again.state()["tray"] is None
    key, words = again.http.get("api/tray").json()["cell_types"][-1]
    assert words == "Acme 18650, 3.4 Ah, 2.65 to 4.2 V, at most 2 A in charge and 8 A in discharge"
    again.post("tray", name="Box 2", bins={}, cell_type=key)
    assert again.station.cell.limits.max_charge_a == 2


def test_a_tray_checks_cells_as_found_and_may_cap_their_tests(serve):
    served = serve(limits=None)
    served.station.reference("N-1", protocol=QUICK_ADAPTIVE)
    assert "in minutes" in open_tray(served, max_minutes="0").text
    open_tray(served, max_minutes="22,5")
    request = partial(served.actions.settings.request, served.station)
    assert request("capacity", "T-1").protocol.name == "as-found"
    assert request("capacity", "N-1").protocol == QUICK_ADAPTIVE
    assert request("test", "N-1").max_s == 1350
