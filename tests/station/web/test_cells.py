"""The list of cells, and mending mistakes, in Chromium."""

import re

import pytest

from station.results.labels import Labels
from station.traces.samples import Capacity
from tests.station.stand_ins import result, until

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect

BINS = {"bins": {"A": {"soh_percent": {"min": 90}}, "B": {"soh_percent": {"min": 80}}}}


def test_cells_are_sorted_filtered_and_paged(serve, browse):
    served = serve()
    for n in range(60):
        served.station.archive.record_capacity(
            f"C-{n:02}",
            Capacity(3.61 + 0.02 * (7 * n % 60)),
            operator="lab",
            cell=served.station.cell,
            limits=BINS,
            labels=Labels(lot="Odd" if n % 2 else "Even"),
        )
    browser = browse(served)
    browser.page.get_by_role("link", name="Archive").click()
    rows = browser("#found tbody tr")
    expect(rows).to_have_count(50)
    browser.page.get_by_role("button", name="Capacity").press("Enter")
    expect(rows.first).to_contain_text("4.790 measured")
    expect(rows.first).to_contain_text("Bin A")
    browser.page.get_by_role("button", name="Next").click()
    expect(browser(".pager")).to_contain_text("51 to 60 of 60 cells")
    expect(rows.last).to_contain_text("3.610")
    browser("#filter-bin").fill("A")
    expect(rows).to_have_count(15)
    browser("#filter-lot").fill("Odd")
    expect(rows).to_have_count(8)
    expect(browser("#lots option")).to_have_count(2)
    browser.page.reload()
    expect(rows).to_have_count(8)
    browser.page.get_by_role("link", name="Summary of this lot").click()
    expect(browser("#found .summary tbody tr")).to_have_count(30)
    browser("#search").fill("C-00")  # of another lot and bin, by filters that are out of sight
    expect(rows).to_have_count(1)

    browser("#search").fill("")
    browser.page.get_by_role("button", name="Next").click()
    browser("#found th a").first.click()
    browser.page.get_by_text("Change the lot").click()
    browser.page.get_by_label("New lot").fill("Typed for another cell")
    for n in range(10):
        served.post("correct-serial", serial=f"C-5{n}", correct="C-00", reason="One cell")
    browser.page.get_by_role("link", name="Archive").click()
    expect(rows).to_have_count(50)
    browser("#found").get_by_role("link", name="C-01").click()
    browser.page.get_by_text("Change the lot").click()
    expect(browser.page.get_by_label("New lot")).to_be_empty()
    browser.page.get_by_label("New lot").fill("Spare")
    browser.press("Enter")
    until(lambda: served.station.archive.standing("C-01").lot == "Spare")


def test_a_mend_is_foretold_and_reaches_the_tiles(serve):
    served = serve()
    reference, _ = served.references("W-1", "W-2")
    served.station.answers |= {"W-1": result(70), "W-2": result(85)}
    move = {"run_id": served.start("W-1", 1), "correct": "W-2", "reason": "Mistyped"}
    withdrawal = {"run_id": reference.run_id, "reason": "It was not new"}
    foretold = served.post("withdraw", dry_run=True, **withdrawal).json()["changes"]
    assert foretold[0] == "W-1: from fail (70.0 %) to ungraded."
    assert "W-2 already has runs" in served.post("correct-serial", dry_run=True, **move).text
    typo = served.post(
        "correct-serial", dry_run=True, serial="W-1", correct="W-Z", reason="Mistyped"
    )
    assert "new to the archive. Did you mean" in typo.text and "W-2" in typo.text
    assert served.tiles()[0] == ("W-1", "Fail")
    served.post("correct-serial", **move)
    assert served.tiles()[0] == ("W-2", "Pass")


def test_a_serial_is_corrected_a_capacity_recorded_and_a_reference_withdrawn(serve, browse):
    served = serve()
    (reference,) = served.references("A-0O1")
    served.station.answers["A-0O1"] = result(81)
    browser = browse(served)
    page, found = browser.page, browser("#found")
    browser.scan("A-001")
    browser("#offer-near").get_by_role("button", name="A-0O1").click()
    expect(browser("#offer-action")).to_have_text("Start test")
    browser.wait()
    browser.press("Enter")
    expect(browser.tile(1)).to_contain_text("Marginal")

    page.get_by_role("link", name="History").click()
    page.get_by_text("Correct the serial", exact=True).click()
    page.get_by_label("Right serial").last.fill("A-001")
    page.get_by_role("button", name="Correct").click()
    expect(browser(".refusal")).to_contain_text("A-001 is new to the archive")
    assert not served.station.archive.knows("A-001")
    page.get_by_role("button", name="Yes, correct it").click()
    expect(found.locator("h1")).to_contain_text("A-001")

    page.get_by_text("Record a capacity measured elsewhere").click()
    page.get_by_label("Capacity, Ah", exact=True).fill("4200")
    page.get_by_role("button", name="Record").click()
    expect(browser(".refusal")).to_contain_text("mAh")
    page.get_by_label("Capacity, Ah", exact=True).clear()
    browser("#amendments [name=cycles]").fill("120")
    page.get_by_label("Capacity, Ah", exact=True).press_sequentially("4,2")
    page.get_by_role("button", name="Record").click()
    expect(found).to_contain_text("4.200")
    cell = served.station.archive.standing("A-001")
    assert (cell.grade["verdict"], cell.cycles) == ("pass", 120)

    page.goto(f"{served.url}#run_id={reference.run_id}")
    page.get_by_text("Withdraw this run").click()
    page.get_by_role("textbox", name="Reason").fill("It was <b>not</b> new")
    page.get_by_role("button", name="Withdraw").click()
    page.get_by_role("button", name="Yes, withdraw it").click()
    expect(found).to_contain_text("It was <b>not</b> new")
    page.get_by_role("link", name="Channels").click()
    expect(browser.tile(1)).to_contain_text("A-001")
    expect(browser.tile(1)).to_contain_text("Not reliable")
    assert served.scanned("A-001")["chosen"] is None


def test_a_doubted_reference_is_held_back_until_it_is_accepted(serve, browse):
    served = serve(protocol=None)
    served.bench.protocol = "adaptive"
    served.station.doubts = ["It looks worn."]
    browser = browse(served)
    browser.start("W-1", "ArrowLeft")
    expect(browser.tile(1)).to_contain_text("Reference held back")
    expect(browser.tile(1)).to_contain_text("It looks worn.")
    browser.page.get_by_role("button", name="It is new: accept it").click()
    expect(browser.tile(1)).to_contain_text("Reference kept")
    browser.scan("W-1")
    expect(browser("#offer-text")).to_contain_text("That reference is in doubt.")


def test_a_tile_offers_the_remedy_for_a_run_that_settled_nothing(serve, browse):
    served = serve()
    served.references("A-1")
    served.station.answers["A-1"] = [MemoryError("No memory."), result(81)]
    browser = browse(served)
    browser.start("A-1")
    expect(browser.tile(1)).to_contain_text("“Estimate again” tries again")
    browser.page.get_by_role("button", name="Estimate again").click()
    browser.page.get_by_role("button", name="Measure its capacity").click()
    expect(browser("#offer-action")).to_have_text("Measure capacity")
    browser.wait()
    browser.press("Enter")
    expect(browser.tile(1)).to_contain_text(re.compile(r"measured: \d\.\d{3} Ah"))
    assert [run.kind for run in served.station.history("A-1")][1:] == ["test", "capacity"]
