from contextlib import closing
from dataclasses import replace

import pytest

from drivers import InstrumentError, LinkError, OutputNotOffError
from sim_backend.emulators import Fault
from tests.drivers.rigs import PAIRS, connect, prepared, virtual_rig, wait

every_pair = pytest.mark.parametrize("model", PAIRS)


@every_pair
def test_the_two_are_never_both_on_even_if_one_will_not_go_off(model):
    with virtual_rig(model) as (rig, _), prepared(rig) as cycler:
        for current_a in (5, -5, 0, -1, 1):
            cycler.set_current(current_a)
            assert rig.state()["current_a"] == current_a
        rig.inject(Fault("stuck_output", target="supply"))
        with pytest.raises(OutputNotOffError):
            cycler.set_current(-1)
        assert not rig.state()["both_on"]


@every_pair
@pytest.mark.parametrize(("dead", "current_a"), [("supply", -1), ("load", 1)])
def test_one_is_switched_off_though_the_other_cannot_be_reached(
    model, dead, current_a, monkeypatch
):
    monkeypatch.setattr("drivers.output.OFF_PATIENCE_S", 0)
    with virtual_rig(model) as (rig, _), prepared(rig) as cycler:
        rig.inject(Fault("output_left_on", value=current_a))
        assert rig.state()["current_a"] == current_a
        rig.inject(Fault("empty_reply", target=dead, count=None))
        for unit in (cycler._supply, cycler._load):
            unit._link._connection = replace(unit._link._connection, timeout_s=0.3)
        with pytest.raises(OutputNotOffError):
            cycler.output_off()
        assert rig.state()["current_a"] == 0


@every_pair
@pytest.mark.parametrize(("current_a", "other_a"), [(1, -1), (-1, 1), (0, 1)])
def test_a_unit_that_comes_on_by_itself_is_a_fault(model, current_a, other_a):
    with virtual_rig(model) as (rig, _), prepared(rig) as cycler:
        cycler.set_current(current_a)
        rig.inject(Fault("output_left_on", value=other_a))
        with pytest.raises(InstrumentError, match="came on by itself"):
            cycler.measure()


@pytest.mark.parametrize("variants", [(), ("no_floor",)])
@pytest.mark.parametrize(("soc", "age"), [(0.03, ""), (0.002, ""), (0.05, "resistance_ohm=0.08")])
def test_the_load_holds_the_lower_limit_by_tapering_with_or_without_a_floor(variants, soc, age):
    with (
        virtual_rig("supply-load", variants=variants, soc=soc, age=age) as (rig, clock),
        prepared(rig) as cycler,
    ):
        cycler.hold_voltage(2.5, 5)
        for _ in range(2000):
            due_s = clock.now() + 1
            reading = cycler.measure()
            assert reading.current_a < -4.9 or 2.5 <= reading.voltage_v <= 2.53
            if reading.current_a > -0.1:
                break
            clock.sleep_until(due_s)
        assert reading.current_a > -0.1
        assert rig.state()["min_voltage_v"] > 2.49


def test_a_hold_passes_to_the_load_when_the_cell_relaxes_above_it():
    with virtual_rig("supply-load") as (rig, clock), prepared(rig) as cycler:
        cycler.set_current(-5)
        wait(clock, 120)
        cycler.hold_voltage(3.66, 1)
        for _ in range(100):
            wait(clock, 1)
            reading = cycler.measure()
        assert reading.current_a < -0.5
        assert reading.voltage_v == pytest.approx(3.66, abs=0.03)
        assert not rig.state()["both_on"]


def test_a_lost_reply_in_the_taper_leaves_it_on_course():
    with virtual_rig("supply-load", soc=0.004) as (rig, clock), prepared(rig) as cycler:
        cycler.hold_voltage(2.5, 2.5)
        rig.inject(Fault("spike", target="load", value=-0.5))
        rig.inject(Fault("empty_reply", target="load", match="SOUR:CURR?"))
        with pytest.raises(LinkError):
            cycler.measure()
        wait(clock, 1)
        reading = cycler.measure()
        assert reading.current_a < -2.45 or reading.voltage_v < 2.53


def test_each_unit_is_named_and_gives_its_own_rating():
    with virtual_rig("supply-load-rigol") as (rig, _), closing(connect(rig)) as cycler:
        assert [unit.model for unit in cycler.units.values()] == ["DP811A", "DL3021"]
        assert cycler.identity.simulated
        assert (cycler.capabilities.max_charge_a, cycler.capabilities.max_discharge_a) == (10.5, 40)


@every_pair
@pytest.mark.parametrize("current_a", [-2, 2])
def test_a_step_is_dated_from_when_a_late_unit_began(model, current_a):
    with (
        virtual_rig(model, variants=["starts_late", "averages"]) as (rig, _),
        prepared(rig) as cycler,
    ):
        cycler.set_current(current_a)
        assert cycler.measure().current_a == pytest.approx(current_a, abs=0.01)
        assert cycler.changed_at_s == pytest.approx(rig.state()["changed_at_s"], abs=0.25)


@pytest.mark.parametrize("soc", [0.0, 0.5])
@pytest.mark.parametrize("variant", ["no_floor", "averages", "starts_late"])
def test_a_floor_that_does_not_work_is_told_of_before_a_run(variant, soc):
    with (
        virtual_rig("supply-load-rigol", variants=[variant], soc=soc) as (rig, _),
        prepared(rig) as cycler,
    ):
        cycler.try_safeguards()
        told = any("latch of that voltage off" in text for text in cycler.fallbacks)
        assert told == (variant == "no_floor")
        assert not rig.state()["output"] and rig.state()["min_current_a"] >= -0.1


@pytest.mark.parametrize(
    ("target", "advice"), [("load", "switch the load off and on"), ("supply", "timer off")]
)
def test_a_rigol_that_runs_its_own_program_is_refused_with_advice(target, advice):
    with virtual_rig("supply-load-rigol") as (rig, _):
        rig.inject(Fault("own_program", target=target))
        with pytest.raises(InstrumentError, match=advice), prepared(rig):
            pass
        assert not {"*RST", ":DELAY OFF"} & {*rig.received("load"), *rig.received("supply")}


def test_a_siglent_supplys_timer_is_switched_off():
    with virtual_rig("supply-load") as (rig, _):
        rig.inject(Fault("own_program", target="supply"))
        with prepared(rig) as cycler:
            cycler.set_current(0.5)
            assert rig.state()["max_current_a"] == 0.5


@pytest.mark.parametrize(("variants", "range_a"), [((), 40), (["dl3031"], 6)])
def test_5_a_is_drawn_on_the_smallest_range_that_the_load_has_for_it(variants, range_a):
    with virtual_rig("supply-load-rigol", variants=variants) as (rig, _), prepared(rig):
        assert float(rig.send("load", ":SOUR:CURR:RANG?")) == range_a


def test_a_siglent_load_is_given_a_pause_after_each_message():
    with virtual_rig("supply-load") as (rig, _):
        rig.inject(Fault("needs_pacing", target="load", value=0.004))
        with closing(connect(rig, "load", clock_rate=1)) as load:
            load.set_current(1)
        assert float(rig.send("load", ":SOUR:CURR?")) == 1
