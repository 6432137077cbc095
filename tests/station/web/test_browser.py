"""The page in Chromium, used as an operator would."""

import json
import threading

import pytest

from tests.station.stand_ins import QUICK, result, until

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect


def test_a_cell_from_reference_to_grade_by_keyboard_and_through_a_closed_tab(serve, browse):
    served = serve()
    browser = browse(served)
    browser.scan("0012")
    expect(browser("#offer")).to_contain_text("Choose a run")
    browser.wait()
    browser.press("Enter")  # it may be a used cell, so no run is chosen
    expect(browser("#notice")).to_contain_text("0012 was not started")
    browser.press("ArrowLeft")
    for words in ("Take reference", "only if the cell is new", "LG M50", "2.5 to 4.2 V"):
        expect(browser("#offer")).to_contain_text(words)
    browser.press("ArrowDown")
    expect(browser("#offer")).to_contain_text("Put 0012 on channel 2")
    browser.wait()
    browser.press("Enter")
    expect(browser.tile(2)).to_contain_text("Reference kept")

    served.station.answers["0012"] = result(86.5, warnings=("The cell was warm.",))
    served.bench.paused.add("0012")
    browser.start("0012")
    expect(browser.tile(2)).to_contain_text("Measuring")
    assert "lli=0.1," in served.bench.ages["0012"]
    browser.page.close()

    tile = browse(served).tile(2)
    expect(tile).to_contain_text("15 s left")
    expect(tile.locator("polyline.measured")).to_be_visible()
    expect(tile.locator("polyline.reference")).to_be_visible()
    served.bench.paused.clear()
    expect(tile.locator(".large")).to_have_text("86.5 %")
    for words in ("✓ Pass", "84.5 to 88.5", "Lithium lost", "The cell was warm.", "Simulated"):
        expect(tile).to_contain_text(words)


def test_a_scan_is_caught_wherever_the_focus_is_and_presses_nothing(serve, browse):
    served = serve()
    served.running("BUSY")
    browser = browse(served, frozen=True)
    operator = served.station.operator
    scans = [
        ("#stop-all", [], ["Enter"]),
        (".tile .stop >> nth=0", ["Enter"], ["Enter", "Enter"]),
        ("#stop-all", ["Space"], ["Tab", "Enter"]),
        ("#offer-start", ["Enter"], ["Enter", "Tab", "Enter"]),
        ("#offer-channel input", [], ["Control+j"]),
        ("#operator", [], ["Enter"]),
        ("nav a >> nth=1", [], ["Tab"]),
        ("#scan", ["Enter"], ["Enter"]),
    ]
    for number, (focus, before, after) in enumerate(scans):
        browser(focus).focus()
        browser.press(*before)
        browser.scan(f"Lot 4/{number}", *after)
        expect(browser("#offer-serial")).to_have_text(f"Put Lot 4/{number} on channel 2")
        expect(browser("#scan")).to_be_focused()
        if number:
            expect(browser("#notice")).to_have_text(f"Lot 4/{number - 1} was not started.")
        browser.wait()
    assert [(job.serial, job.done) for job in served.station.jobs.values()] == [("BUSY", False)]
    assert served.station.operator == operator

    browser.page.keyboard.type("x")  # a slip of the hand, long before the next scan
    browser.page.clock.fast_forward(11_000)
    browser.scan("A-1")
    expect(browser("#offer-serial")).to_have_text("Put A-1 on channel 2")


def test_stop_works_for_one_channel_and_from_any_view_for_all(serve, browse):
    served = serve(channels=12)
    served.running("A-1", "A-2")
    browser = browse(served)
    browser.page.get_by_role("button", name="Stop channel 1", exact=True).press("Enter")
    expect(browser.tile(1)).to_contain_text("Stopped")
    assert not served.station.jobs["2"].done
    browser.page.set_viewport_size({"width": 420, "height": 600})
    browser.tile(12).scroll_into_view_if_needed()
    expect(browser("#stop-all")).to_be_in_viewport(ratio=1)
    browser.page.get_by_role("link", name="Archive").click()
    browser("#search").press("Alt+s")
    assert served.station.jobs["2"].wait(60).outcome == "stopped"
    assert served.bench.all_off


def test_a_lost_station_shows_no_live_figure_and_loses_no_scan(serve, browse):
    served = serve()
    served.running("A-1")
    browser = browse(served)
    expect(browser.tile(1)).to_contain_text(" V")
    browser.page.route("**/api/**", lambda route: route.abort())
    expect(browser("#lost")).to_contain_text("No contact with the station since")
    expect(browser.tile(1)).to_contain_text("its state is unknown")
    expect(browser.tile(1)).not_to_contain_text(" V")
    browser.scan("A-2")
    expect(browser("#notice")).to_contain_text("A-2 was not used")
    expect(browser("#scan")).to_have_value("A-2")
    browser("#stop-all").click()
    expect(browser("#notice")).to_contain_text("STOP WAS NOT CONFIRMED")
    browser.page.unroute("**/api/**")
    expect(browser.tile(1)).to_contain_text("Stopped")
    expect(browser("#lost")).to_be_hidden()


def test_stop_gets_through_while_the_archive_hangs(serve, browse, monkeypatch):
    served, thaw, asked = serve(), threading.Event(), []
    served.running("A-1")
    browser = browse(served)
    monkeypatch.setattr(
        served.station.archive, "reference", lambda *a, **k: asked.append(thaw.wait(60))
    )
    for number in range(8):  # more than a browser has connections
        browser.scan(f"B-{number}")
    browser("#stop-all").click()
    until(served.station.jobs["1"].stopping.is_set, 20)
    assert not asked
    thaw.set()


def test_a_station_that_hangs_counts_as_lost(serve, browse):
    browser = browse(serve())
    browser.page.route("**/api/state*", lambda route: None)
    expect(browser("#lost")).to_be_visible()


def test_a_fault_is_no_grade_and_a_live_output_is_unmissable(serve, browse):
    served = serve(channels=3, real=True)
    served.bench.faults["1"] = 1
    served.bench.stuck.add("2")
    for channel in "12":
        served.station.start_reference(f"A-{channel}", channel=channel, protocol=QUICK).wait()
    browser = browse(served)
    expect(browser.tile(1).locator(".headline.void .verdict")).to_have_text("! Station fault")
    expect(browser("#danger")).to_contain_text("channel 2: the output may still be on")
    expect(browser("#origin")).to_be_hidden()
    browser.scan("A-3")
    expect(browser("#offer-serial")).to_have_text("Put A-3 on channel 3")
    expect(browser("#offer-channel label")).to_have_text(["1", "3"])
    assert (
        "may still be on" in served.post("start", serial="A-3", kind="reference", channel="2").text
    )
    browser.page.get_by_role("button", name="I have made it safe").click()
    expect(browser("#danger")).to_be_hidden()
    served.bench.stuck.add("1")
    served.station.start_reference("A-1", channel="1", protocol=QUICK).wait()
    expect(browser("#danger")).to_contain_text("DANGER, channel 1: the output")
    expect(browser.tile(2)).to_contain_text("Output not confirmed off")


def test_search_trend_and_download_keep_users_text_as_text(serve, browse):
    served = serve()
    serial = '<img src=x id="odd">&#?/%20'
    browser = browse(served)
    browser("#operator").fill("<i id='odd'>Night shift")
    browser("#operator").blur()
    until(lambda: "Night shift" in served.station.operator)
    served.references(serial, "OTHER")
    browser.start(serial)
    expect(browser("#tiles")).to_contain_text("Pass")
    browser.page.get_by_role("link", name="Archive").click()
    expect(browser("#found")).to_contain_text("OTHER")
    browser("#search").fill("IMG")
    expect(browser("#found")).not_to_contain_text("OTHER")
    browser("#found").get_by_role("link", name=serial).click()
    expect(browser.page.get_by_role("img", name="State of health over time")).to_be_visible()
    expect(browser("#found")).to_contain_text("<i id='odd'>Night shift")
    expect(browser("#odd")).to_have_count(0)
    with browser.page.expect_download() as download:
        browser.page.get_by_role("button", name="JSON").click()
    runs = json.loads(download.value.path().read_text("utf-8"))["runs"]
    assert [(run["serial"], run["status"]) for run in runs][-1] == (serial, "Pass")


def test_a_script_asks_its_questions_and_is_resumed(serve, browse):
    served = serve(channels=1, real=True)
    served.script(
        "on_fault: ask\nsteps:\n  - prompt: Close the <b>door</b>.\n"
        "  - for_each: [A-1, A-2]\n    steps: [reference]\n"
    )
    served.bench.faults["A-1"] = 1
    browser = browse(served)
    asked, page = browser("#question"), browser.page
    page.get_by_role("link", name="Scripts").click()
    expect(browser("#script-plans")).to_contain_text("for each of A-1, A-2")
    page.get_by_role("button", name="Start", exact=True).click()
    expect(asked).to_contain_text("Close the <b>door</b>.")
    browser.scan("A-1")
    expect(browser("#notice")).to_contain_text("A-1 was not used")
    browser.press("Escape")
    browser.wait()
    browser.press("Enter")
    expect(asked).to_contain_text("Put cell A-1 on channel 1")
    browser.wait()
    browser.press("Enter")  # says nothing of where the cell is
    browser.wait()
    browser.scan("A-2")
    expect(asked).to_contain_text("That is A-2, not A-1")
    assert served.bench.driven == []
    page.reload()
    expect(asked).to_contain_text("Put cell A-1")
    browser.scan("a-1")
    expect(asked).to_contain_text("The link dropped.")
    browser.choose("Try again")
    expect(asked).to_contain_text("Put cell A-2")
    browser("#stop-all").click()
    expect(browser("#session-line")).to_contain_text("has ended")
    expect(browser("#session-line")).to_contain_text("Stopped by the operator")

    page.get_by_role("link", name="Scripts").click()
    page.get_by_role("button", name="Resume").click()
    browser.choose("It is in place")
    expect(browser("#session-line")).to_contain_text("has finished: 2 steps (Reference kept: 2)")
    assert served.outcomes("A-1") == ["fault", "completed"]
    assert served.outcomes("A-2") == ["completed"]
    page.get_by_role("link", name="Session report").click()
    expect(browser("#found")).to_contain_text("Reference kept: 2")


def test_a_fresh_question_is_dimmed_and_takes_no_click_until_it_could_be_read(serve, browse):
    served = serve(channels=1, real=True)
    served.script("steps:\n  - reference: A-1\n")
    served.post("script", name="tray.yaml")
    until(lambda: served.state()["script"]["question"])
    browser = browse(served, frozen=True)
    skip = browser.page.get_by_role("button", name="Skip this cell")
    expect(skip).to_be_disabled()
    expect(browser("#question-choices")).to_have_css("opacity", "0.5")
    skip.click(force=True)
    browser.wait()
    browser.choose("It is in place")
    until(lambda: served.bench.driven == [("1", "A-1")])


def test_a_token_opens_the_page_and_leaves_the_address_bar(serve, browse):
    served = serve(token="a-token-of-enough-letters")
    browser = browse(served, path="?token=a-token-of-enough-letters")
    assert browser.page.url == served.url
    browser.start("A-1", "ArrowLeft")
    expect(browser.tile(1)).to_contain_text("Reference kept")
