"""A rack at a glance, in Chromium."""

import threading

import pytest

from protocols import load_protocol
from station.jobs.evaluate import estimate_traces
from station.results.findings import note
from tests.station.stand_ins import result

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect

OVERFLOWS = "() => document.documentElement.scrollWidth > innerWidth"
COUNT_NOTES = (
    "notes = 0; OscillatorNode.prototype.start = OscillatorNode.prototype.stop = () => notes += 0.5"
)


def test_32_channels_fit_a_laptop_and_their_common_warning_is_shown_once(serve, browse):
    served = serve(channels=32)
    served.references("N-1", "N-2")
    served.station.add_type_reference("Lot 7", ["N-1", "N-2"])
    for channel in range(1, 31):
        serial = f"INR21700-2024-{channel:05}"
        off = note(
            "model_misses",
            ("The fit is {} mV off.", "It is {} mV off.")[channel % 2].format(channel),
        )
        usual = note("no_thermometer", "No temperature was read.", routine=True)
        own = (note("dent", "A `dent`."),) if channel == 3 else ()
        served.station.answers[serial] = result(warnings=(off, usual, *own))
        served.post("start", serial=serial, kind="test", channel=str(channel), against="Lot 7")
    for job in served.station.jobs.values():
        job.wait()
    browser = browse(served)
    browser.page.set_viewport_size({"width": 1366, "height": 680})  # less the browser's own bars
    for channel in (1, 30, 32):
        expect(browser.tile(channel)).to_be_in_viewport(ratio=1)
    expect(browser.tile(30)).to_contain_text("4.500 Ah", use_inner_text=True)
    expect(browser.page.get_by_text("mV off")).to_have_count(1)
    expect(browser("#shared-warnings")).not_to_contain_text("temperature")
    expect(browser(".flag")).to_have_count(1)
    browser.page.get_by_role("button", name="Channel 3", exact=True).press("Enter")
    expect(browser.tile(3)).to_contain_text("Warning. A dent.", use_inner_text=True)

    browser.page.set_viewport_size({"width": 360, "height": 640})
    browser.scan("U-1")
    expect(browser("#offer-start")).to_be_in_viewport(ratio=1)
    for view in ("Channels", "Tray", "Archive"):
        browser.page.get_by_role("link", name=view, exact=True).click()
        expect(browser(f"#{view.lower()}")).to_be_visible()
        assert not browser.page.evaluate(OVERFLOWS), view


def test_a_finished_cell_sounds_once_and_only_if_asked(serve, browse):
    served = serve()
    browser = browse(served)
    browser.page.evaluate(f"() => {{ {COUNT_NOTES} }}")
    served.references("A-1")
    expect(browser.tile(1)).to_contain_text("Reference kept")
    assert browser.page.evaluate("notes") == 0
    browser.page.get_by_role("button", name="Sound").click()
    sample = browser.page.evaluate("notes")
    served.station.test("A-1")
    expect(browser.tile(1)).to_contain_text("Tested")
    browser.wait()
    assert browser.page.evaluate("notes") == 2 * sample > 0


def test_an_adaptive_test_shows_its_interval_narrowing(serve, browse):
    served = serve()
    station, seen = served.station, threading.Event()
    station.reference("A-1", protocol=load_protocol("adaptive"), accept=True)
    station.answers["A-1"] = [result(82, 5), result(82.5, 3), result(83, 1)]

    def slow_third(function, *args, **kwargs):
        if function is estimate_traces and len(station.estimated) == 2:
            seen.wait(60)
        return station.compute(function, *args, **kwargs)

    station.dispatcher.compute = slow_third
    browser = browse(served)
    browser.start("A-1")
    expect(browser.tile(1)).to_contain_text("82.5 % so far (79.5 to 85.5 %)")
    first, second = (each.bounding_box()["height"] for each in browser(".interim .whisker").all())
    assert first > second
    expect(browser(".interim .limit")).to_have_count(1)
    seen.set()
    expect(browser.tile(1).locator(".headline")).to_contain_text("Pass")
