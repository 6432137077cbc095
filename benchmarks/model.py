"""Our model against PyBaMM's, for each parameter set that can be a cell type.

    python -m benchmarks.model

Each cell is simulated at 25 degC, charged at 1C for 600 s from empty.
"""

from importlib.metadata import entry_points

from station import InputError
from station.model import load_cell_type
from station.model.from_pybamm import import_pybamm
from tests.station.model.helpers import empty, our_voltage
from tests.station.model.oracle import pybamm_voltage, rms_mv


def main():
    pybamm = import_pybamm()
    print(f"{'mV RMS':<12}{'SPMe - SPMe':>13}{'SPMe - DFN':>13}{'corrected - DFN':>17}")
    for name in sorted(entry_points(group="pybamm_parameter_sets").names):
        try:
            cell = load_cell_type(name)
        except InputError:
            continue
        values = pybamm.ParameterValues(name)
        values.update({"Ambient temperature [K]": 298.15, "Initial temperature [K]": 298.15})
        test = [(cell.nominal_capacity_ah, 600)], empty(cell)
        spme_v = pybamm_voltage(pybamm.lithium_ion.SPMe(), values, *test)
        dfn_v = pybamm_voltage(pybamm.lithium_ion.DFN(), values, *test)
        plain_v, corrected_v = (our_voltage(cell, *test, porous) for porous in (False, True))
        print(
            f"{name:<12}{rms_mv(plain_v - spme_v):13.2f}{rms_mv(plain_v - dfn_v):13.2f}"
            f"{rms_mv(corrected_v - dfn_v):17.2f}"
        )


if __name__ == "__main__":
    main()
