"""Reports of capacities, bins, amendments and whole trays."""

import csv
import re
from dataclasses import replace

import pytest

from station import Session
from station.cli import main
from station.cli.display import show_runs
from station.reports.data import COLUMNS
from station.results.capacity import PLATING
from station.results.labels import Labels
from station.traces.samples import Capacity, Phase, Sample
from tests.station.archive import lab
from tests.station.reports.conftest import tones, words
from tests.station.stand_ins import QUICK, result

WHY = {"reason": "It was used", "operator": "Day shift"}
# What `station export results` and the reports' CSV had in the first release.
QUANTITIES = "soh_percent capacity_ah lli_percent lam_n_percent lam_p_percent resistance_growth_ohm"
RELEASED_COLUMNS = [
    *"""serial kind outcome reason run_id started_at channel session protocol type_reference
    simulated is_reference output_confirmed_off grade grade_verdict grade_reasons grade_advice
    reliable warnings undetermined method residual_rms_v status verdict baseline notes limits
    ended_at reference_ids cell protocol_hash instruments bench operator software_version source
    """.split(),  # noqa: SIM905
    *(
        name + end
        for name in f"{QUANTITIES} eps_s_n eps_s_p beta_n_0 beta_p_0".split()
        for end in ("", "_low", "_high")
    ),
    *(f"grade_limits_{name}_{end}" for name in QUANTITIES.split() for end in ("min", "max")),
]


def binned(station, soh, serial="A-1", answer=None, **labels):
    if not station.has_reference(serial):
        station.reference(serial, protocol=QUICK)
    station.answers[serial] = answer or result(soh)
    return station.test(serial, limits=lab.BINS, **labels)


def measure(station, capacity_ah, serial="A-1", **labels):
    writer = lab.start(station.archive, serial, "capacity", simulated=True, labels=Labels(**labels))
    for k in range(12):
        phase = Phase.MEASURING_DISCHARGE if 3 <= k < 10 else Phase.LEAVE
        writer.add(Sample(900.0 * k, -2.5, 4.2 - k / 10, 25.0, phase))
    capacity = Capacity(capacity_ah, 14.25, capacity_ah - 0.1, 2.5, 0.1, 25.0)
    end = replace(lab.COMPLETED, capacity=capacity, left_at_soc=0.3, duration_s=9900.0)
    return station.archive.settle(writer.finish(end).id)


def test_a_capacity_stands_beside_its_estimate_with_its_rates_and_its_plot(station, report):
    test = binned(station, 76)
    run = measure(station, 4.0)
    page = report(run_id=run.id)
    expected = [
        "Capacity measurement report: A-1",
        "Bin B",
        "4.000 Ah measured 80.0 % state of health relative to the nominal 5 Ah",
        "Energy 14.25 Wh",
        "Discharge current 2.500 A (0.5C)",
        "Charge left 30 %",
        "Time taken 2 h 45 min",
        "Bin A: State of health at least 90 %",
    ]
    assert [each for each in expected if each not in words(page)] == []
    plot = page.partition("The discharge that measured")[2]
    assert len(re.search('line measured" points="(.*?)"', plot)[1].split()) == 7
    for each in (page, report(run_id=test.run_id), report(serial="A-1")):
        assert re.search(r"3\.800 \(3\.700 to 3\.900\) 4\.000 \S+ \S+ -5\.0 %", words(each))


def test_a_capacity_from_elsewhere_claims_no_protocol(station, report):
    binned(station, 76)
    run = station.archive.record_capacity("A-1", Capacity(3.5), operator="Night shift")
    text = words(report(run_id=run.id))
    assert "Fail" in text and "made elsewhere" in text
    assert "SHA-256" not in text
    assert report(".csv", run_id=run.id)[0]["protocol_hash"] == ""


def test_what_was_withdrawn_passes_nowhere(station, report):
    test, run = binned(station, 95), measure(station, 4.8)
    station.archive.withdraw(station.history("A-1")[0].run_id, **WHY)
    station.archive.withdraw(run.id, **WHY)
    page = report(serial="A-1")
    assert tones(page) == {"void"}
    assert "Its reference is out of use. Withdrawn by Day shift" in words(page)
    assert "since withdrawn" in words(page) and "State of health over time" not in page
    assert "Amended Withdrawn by Day shift" in words(report(run_id=run.id))
    rows = report(".csv", serial="A-1")
    assert [row["status"] for row in rows] == ["Withdrawn", "Not reliable", "Withdrawn"]
    figures = ("soh_percent", "capacity_ah", "measured_capacity_ah", "measured_soh_percent", "bin")
    assert {row[name] for row in rows for name in figures} == {""}
    assert rows[1]["run_id"] == test.run_id


@pytest.mark.parametrize(("serves", "word"), [(True, "kept"), (False, "held back")])
def test_a_reference_shows_its_doubts_once(station, report, serves, word):
    writer = lab.fill(lab.start(station.archive))
    run = writer.finish(lab.COMPLETED, doubts=["It looks worn. Try `<b>`."], serves=serves)
    page = report(run_id=run.id)
    assert f"Reference {word}" in page
    assert page.count("It looks worn. Try <code>&lt;b&gt;</code>.") == 1
    assert "`" not in page + report(".csv", run_id=run.id)[0]["notes"]


def test_a_result_with_no_reference_has_no_losses(station, report):
    run = lab.record(station.archive, kind="test", unreferenced=True)
    absent = dict.fromkeys(result().quantities().keys() - {"soh_percent", "capacity_ah"})
    station.archive.add_result(run.id, result(learned="March", **absent))
    text = words(report(serial="A-1"))
    assert "relative to the nominal 5 Ah" in text and "learned file March" in text
    assert "How it has aged" not in text
    assert report(".csv", serial="A-1")[0]["lli_percent"] == ""


def test_an_estimate_s_warnings_stay_with_it_once_the_capacity_is_measured(station, report, capsys):
    wider = "The interval is wider for that."
    station.reference("A-1", protocol=QUICK)
    reference = station.archive.reference("A-1", simulated=True)
    same = {"protocol": reference.protocol, "reference_ids": [reference.id], "simulated": True}
    writer = lab.start(station.archive, "A-1", "test", labels=Labels("March"), **same)
    lab.fill(writer)
    run = writer.finish(replace(lab.COMPLETED, capacity=Capacity(4.0)))
    station.archive.add_result(run.id, result(80, warnings=(wider, PLATING)))
    show_runs("A-1", station.history("A-1"))
    for shown in (words(report(lot="March")), " ".join(capsys.readouterr().out.split())):
        assert "(measured)" in shown and PLATING in shown and wider not in shown
    page = words(report(run_id=run.id))
    assert f"Of these estimates only: {wider}" in page and page.count(wider) == 1


def test_a_single_run_has_no_trend(station, report):
    measure(station, 4.0, cycles=100)
    assert "<figure" not in report(serial="A-1", trend="cycles", summary=True)
    measure(station, 3.9, cycles=100)
    assert "State of health over time" in report(serial="A-1", trend="cycles", summary=True)


def test_a_trend_can_be_drawn_against_cycles(station, report):
    binned(station, 95)
    assert "State of health over time" in report(serial="A-1", trend="cycles")
    for cycles, soh in ((100, 92), (400, 88)):
        binned(station, soh, cycles=cycles)
    measure(station, 4.0, cycles=1000)
    page = report(serial="A-1", trend="cycles", summary=True)
    trend = page.partition("State of health against cycles")[2].partition("</figure>")[0]
    new, first, second, last = map(float, re.findall(r'class="whisker \w+" d="M([\d.]+),', trend))
    assert (last - second) / (second - first) == pytest.approx(2, rel=0.01)
    assert (second - first) / (first - new) == pytest.approx(3, rel=0.01)
    assert "want of a count: 1" in trend and "Bin B, 75 %" in trend
    assert "Traceability" not in page


def test_a_tray_s_summary_has_a_row_for_each_cell_and_each_remark_once(station, report):
    for k in range(4):
        station.reference(f"T-{k}", protocol=QUICK)
    with Session(station, "Tray", limits=lab.BINS) as session:
        for k, soh in enumerate((80, 95, 76, 60)):
            station.answers[f"T-{k}"] = result(soh, warnings=(f"It was {30 + k} degC.",))
            session.test(f"T-{k}", lot="March")
    measure(station, 3.9, "T-2")
    then, now = words(report(session=session.id, summary=True)), words(report(lot="March"))
    assert re.search("Bin A: 1 . Bin B: 1 . Marginal: 1 . Fail: 1", then)
    assert re.search("Bin A: 1 . Bin B: 2 . Fail: 1", now)
    assert "Bin B 78.0 (measured) 3.900 30" in now
    assert "off by 2.6 % on average" in now
    for text in (then, now):
        assert text.count("degC") == 1 and "Traceability" not in text
    rows = report(".csv", lot="March")
    assert [(row["bin"], float(row["capacity_ah"]), row["lot"]) for row in rows] == [
        (name, capacity_ah, "March")
        for name, capacity_ah in (("B", 4), ("A", 4.75), ("B", 3.9), ("", 3))
    ]


def test_every_csv_has_the_same_columns_and_no_unreliable_value(station, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    binned(station, 95, lot="7")
    binned(station, 94, "A-2", result(94, reliable=False), lot="7")
    assert set(RELEASED_COLUMNS) <= set(COLUMNS)
    for command in (["export", "results"], ["cells"], ["report", "--lot", "7"]):
        assert main([*command, "--out", "out.csv", "--archive", "archive"]) == 0
        table = csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
        rows = {row["serial"]: (row["soh_percent"], row["grade_verdict"]) for row in table}
        assert table.fieldnames == list(COLUMNS)
        assert rows["A-2"] == ("", "ungraded")
        assert (float(rows["A-1"][0]), rows["A-1"][1]) == (95, "pass")
