from functools import partial

import pytest

from protocols import load_protocol
from sim_backend import SimulatedCycler
from station import Station
from station.bench import load_bench, simulated_bench
from tests.drivers.rigs import virtual_rig, write_bench


def soh_percent(bench, archive):
    default = load_protocol()
    brief = default.conditioning.model_copy(update={"rest_s": 300})
    with Station(bench, archive) as station:
        station.reference("A-001", protocol=default.model_copy(update={"conditioning": brief}))
        run = station.test("A-001", sim_age="lli=0.1,lam_n=0.08,resistance_ohm=0.005")
    return run.result.soh_percent


@pytest.mark.parametrize("thermometer", ["dmm6500", None])
def test_an_emulated_cycler_and_meters_agree_with_the_simulated_bench(
    thermometer, tmp_path, monkeypatch
):
    monkeypatch.setattr("sim_backend.SimulatedCycler", partial(SimulatedCycler, seed=0))
    meters = {"voltage_meter": "keysight-34461a", "temperature_meter": thermometer}
    with virtual_rig(cell="dfn", soc=0.1, **meters) as (rig, clock):
        bench = load_bench(write_bench(tmp_path, rig))
        bench.new_clock = lambda: clock
        emulated = soh_percent(bench, tmp_path / "emulated")
    direct = soh_percent(simulated_bench(), tmp_path / "direct")
    assert emulated.value < 92
    assert emulated.low < direct.value < emulated.high
    assert emulated.value == pytest.approx(direct.value, abs=1 if thermometer else 2.5)
