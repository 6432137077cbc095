"""A simulated box with a dead cell and a leaking one, from its labels to the map of a pack."""

import re

import pytest

from station import Station
from station.bench import simulated_bench

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect

AGES = ["Lightly used", "Leaking", "Lightly used", "Dead by tomorrow"]


def test_a_box_goes_from_labels_to_a_pack_without_its_bad_cells(serve, browse, tmp_path):
    served = serve(station=Station(simulated_bench(4), tmp_path / "archive"))
    browser = browse(served, path="#tray", ready="#tray-form")
    page = browser.page

    def click(name):
        page.get_by_role("button", name=name, exact=True).click()

    def unfold(summary):
        browser(f"summary:visible:has-text('{summary}')").click()

    def start(serial, *choices):
        expect(browser("#offer-serial")).to_contain_text(serial)
        for choice in choices:
            browser("#offer").get_by_label(choice, exact=True).check()
        browser.wait()
        with page.expect_response("**/api/start*"):
            browser("#offer-start").click()

    def pass_days(days):
        served.settle()
        page.get_by_role("link", name="Tray", exact=True).click()
        page.get_by_label("Simulated days").fill(str(days))
        click("Let them pass")
        expect(browser("#pass-days")).to_contain_text(f"passed: {days}")

    unfold("nothing to scan")
    page.get_by_label("First serial").fill("B-1")
    page.get_by_label("How many").fill("5")
    with page.expect_download() as download:
        browser("#new-labels button").click()
    *serials, swollen = re.findall(r">(B-\d)</b>", download.value.path().read_text("utf-8"))
    page.get_by_label("Name of the tray").fill("Box")
    page.get_by_label("LG M50").check()
    unfold("More limits")
    browser("#tray-form").get_by_label("Most self-discharge, mV a day, in every bin").fill("2")
    click("Open the tray")
    unfold("Reject a cell")
    browser("#reject [name=serial]").fill(swollen)
    page.get_by_label("What is wrong").fill("Swollen")
    click("Reject")
    expect(browser("#reject")).to_contain_text("B-5 is rejected")

    for serial, age in zip(serials, AGES, strict=True):
        browser("#scan").focus()
        browser.scan(serial)
        start(serial, "Voltage" if "Dead" in age else "Capacity check", age)
    pass_days(1)
    browser("#scan").focus()
    browser.scan("B-4")
    start("B-4", "Voltage")
    expect(browser("#tiles")).to_contain_text("Rejected")
    for days in (0.1, 7):
        pass_days(days)
        expect(browser("#pending")).to_contain_text("Due now:B-1B-2B-3")
        for serial in serials[:3]:
            page.get_by_role("link", name="Tray", exact=True).click()
            browser("#pending").get_by_role("button", name=serial).click()
            start(serial)
    served.settle()

    page.goto(served.url + "#lot=Box")
    expect(browser("#found .tally")).to_contain_text(re.compile("Bin A: 2.*Fail: 1", re.S))
    expect(browser("#found .tally")).to_contain_text("Rejected: 2")
    unfold("Grade again")
    page.get_by_label("A from").fill("99")
    click("Try these bins")
    expect(browser("#histogram")).to_contain_text("Bin B")
    click("Yes, grade them so")
    expect(browser("#found .tally")).to_contain_text("Bin B: 2")
    unfold("Build a pack")
    page.get_by_label("Groups in series").fill("3")
    page.get_by_label("Cells in parallel").fill("1")
    click("Make the map")
    expect(browser("#pack .refusal")).to_contain_text("Too few cells")
    page.get_by_label("Groups in series").fill("2")
    page.get_by_label("Name, to keep it").fill("<i>Torch</i>")
    click("Make the map")
    expect(browser("#found h1")).to_have_text("Pack <i>Torch</i>")
    assert sorted(browser(".pack-group li b").all_inner_texts()) == ["B-1", "B-3"]
    click("Take it apart")
    click("Yes, take it apart")
    expect(browser("#changes")).to_contain_text("frees 2 cells")
