"""After a crash: each channel's last cell, and the one button that resumes."""

import pytest

from tests.station.stand_ins import QUICK, until

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect


def killed_in_a_test(served):
    served.start("A-1", 1, paused=True, lot="Returns", cycles=40)
    return served.killed()


def test_a_killed_station_shows_its_cells_and_resumes_those_started_by_hand(serve, browse):
    before = serve(channels=3)
    before.references("A-1", "A-2")
    before.station.test("A-2", channel="2")
    served = killed_in_a_test(before)
    assert any("A-1 on channel 1 was interrupted" in line for line in served.actions.greeting())
    browser = browse(served)
    expect(browser.tile(1)).to_contain_text("A-1")
    expect(browser.tile(1)).to_contain_text("Interrupted")
    expect(browser.tile(2)).to_contain_text("90.0 %")
    expect(browser.tile(3)).to_contain_text("Ready for a cell")
    expect(browser("#unfinished")).to_contain_text("Interrupted: A-1 on channel 1.")
    browser.page.get_by_role("button", name="Resume").dblclick()
    expect(browser.tile(1)).to_contain_text("Pass")
    expect(browser("#unfinished")).to_be_hidden()
    expect(browser("#notice")).to_be_hidden()
    run = served.station.history("A-1")[-1]
    assert (run.kind, run.channel, run.lot, run.cycles) == ("test", "1", "Returns", 40)
    assert served.outcomes("A-1") == ["completed", "interrupted", "completed"]
    assert "nothing to resume" in served.post("resume").text


def test_a_cell_whose_channel_was_used_since_is_not_resumed(serve):
    (before := serve()).references("A-1")
    served = killed_in_a_test(before)
    served.station.reference("B-1", channel="1", protocol=QUICK)
    assert served.state()["interrupted"] == []
    assert served.post("resume").status_code == 400


def test_one_button_resumes_the_script_that_was_cut_off(serve, browse):
    before = serve()
    before.script("steps: [test: X]", "another.yaml")
    before.script("name: Returns\nsteps:\n  - for_each: [A-1, A-2]\n    steps: [reference]\n")
    before.bench.paused.add("A-2")
    before.post("script", name="tray.yaml")
    until(lambda: before.bench.waiting and before.state()["script"]["step_count"])
    assert before.state()["script"]["step_total"] == 2
    before.actions.close()
    browser = browse(serve())
    expect(browser("#unfinished")).to_contain_text("Returns")
    expect(browser("#tiles")).to_contain_text("A-2")
    browser.page.get_by_role("button", name="Resume").click()
    expect(browser("#session-line")).to_contain_text("has finished: 2 steps")
    expect(browser("#unfinished")).to_be_hidden()
    browser.page.get_by_role("link", name="Summary").click()
    expect(browser("#found .summary tbody tr")).to_have_count(2)


def test_stop_all_reaches_a_run_that_is_being_resumed(serve):
    (before := serve()).references("A-1")
    served = killed_in_a_test(before)
    served.bench.paused.add("A-1")
    submit = served.station.dispatcher.submit
    served.station.dispatcher.submit = lambda *given: served.post("stop") and submit(*given)
    served.post("resume")
    assert served.station.jobs["1"].wait(60).outcome == "stopped"
