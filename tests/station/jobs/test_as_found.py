"""Tests of cells as they arrive, on a 5 Ah circuit cell with a canned estimator."""

import pytest

from protocols import load_protocol
from station import InputError
from station.jobs.learn import checked_runs
from station.jobs.preview import preview
from tests.station.stand_ins import QUICK, QUICK_ADAPTIVE, FakeBench, FakeStation, result

LIMITS = {"soh_percent": {"min": 80}}


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    with FakeStation(FakeBench(), tmp_path_factory.mktemp("archive")) as made:
        made.reference("A", protocol=QUICK_ADAPTIVE)
        yield made


def test_any_reference_of_a_whole_cycle_serves(station):
    station.answers["A"] = result(90, 5)
    run = station.test("A", protocol="as-found", limits=LIMITS, sim_soc=0.6)
    assert (run.protocol, run.grade.verdict) == ("as-found", "pass")
    assert run.duration_s == pytest.approx(620, abs=3)
    assert station.dispatcher.request("test", "A").protocol == QUICK_ADAPTIVE


def test_a_short_reference_does_not(station):
    station.reference("B", protocol=QUICK)
    with pytest.raises(InputError, match="replay the protocol 'quick'"):
        station.test("B", protocol="as-found")
    with pytest.raises(InputError, match="time limit"):
        station.test("B", max_time="20 min")


def test_a_bench_that_chooses_it_does_so_for_older_references(station, monkeypatch):
    monkeypatch.setattr(station.bench, "protocol", "as-found")
    for kind, options in (("test", {}), ("capacity", {"check": True})):
        request = station.dispatcher.request(kind, "A", **options)
        assert request.protocol == load_protocol("as-found")


@pytest.mark.parametrize(("max_time", "ends_s"), [(60, 620), ("17 min", 1020)])
def test_a_time_limit_gives_the_best_answer_so_far_marked_as_open(station, max_time, ends_s):
    station.answers["A"] = result(82, 5)
    options = {"protocol": "as-found", "limits": LIMITS, "max_time": max_time}
    assert preview(station.dispatcher.request("test", "A", **options)).longest_s == ends_s
    run = station.test("A", sim_soc=0.8, **options)
    assert run.duration_s == pytest.approx(ends_s, abs=3)
    assert (run.grade.verdict, run.result.soh_percent.value) == ("marginal", 82)
    assert [each.code for each in station.history("A")[-1].findings] == ["time_capped"]


def test_a_test_that_settles_at_its_time_limit_is_not_marked(station):
    station.answers["A"] = [result(82, 5), result(82, 1)]
    run = station.test("A", protocol="as-found", limits=LIMITS, max_time=700, sim_soc=0.8)
    assert (run.grade.verdict, run.findings, round(run.duration_s, -1)) == ("pass", (), 700)


@pytest.mark.parametrize("max_time", ["20", "0 min", -5, float("nan"), True, [20]])
def test_a_bad_time_limit_is_refused(station, max_time):
    with pytest.raises(InputError, match="time limit"):
        station.test("A", protocol="as-found", max_time=max_time)


def test_a_test_that_goes_on_to_a_full_measurement_is_a_check(station, tmp_path):
    station.answers["A"] = result(82, 5)
    run = station.test("A", protocol="as-found", limits=LIMITS, sim_soc=0.7, sim_age="lli=0.25")
    assert (run.grade.verdict, run.measured_soh_percent) == ("fail", pytest.approx(75, abs=1))
    assert [test.id for test, _ in checked_runs(station.archive, station.cell, True)] == [
        run.run_id
    ]
    station.report(path := tmp_path / "A.html", serial="A")
    assert "The charge that measured the capacity" in path.read_text(encoding="utf-8")
