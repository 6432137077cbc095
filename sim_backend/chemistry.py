"""A PyBaMM parameter set, and the equilibrium of a cell made from it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from sim_backend.cell_file import FARADAY, CellFile, parameter_values

KEPT_MODELS = 16
EDGE = 1e-3  # the closest that an electrode's stoichiometry comes to 0 or 1

# PyBaMM's models and solvers keep state between calls, so threads take turns.
PYBAMM_LOCK = threading.RLock()


def import_pybamm() -> Any:
    """PyBaMM, which takes seconds to import, with its telemetry prompt disabled."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    return pybamm


@dataclass(frozen=True)
class Electrode:
    """A nominal electrode. `capacity_ah` lies between stoichiometry 0 and 1."""

    capacity_ah: float
    active_fraction: float
    lithium_ah: float
    ocp_v: Callable[[float], float]


@dataclass(frozen=True)
class Chemistry:
    """A parameter set's nominal new cell. `values` is the `pybamm.ParameterValues`."""

    values: Any
    negative: Electrode
    positive: Electrode
    min_voltage_v: float
    max_voltage_v: float


def load_chemistry(parameter_set: str | CellFile) -> Chemistry:
    """Raises `ValueError` unless the set describes a cell of two single-material electrodes."""
    with PYBAMM_LOCK:
        return _load(parameter_set)


@lru_cache(KEPT_MODELS)
def _load(parameter_set: str | CellFile) -> Chemistry:
    pybamm = import_pybamm()
    if isinstance(parameter_set, CellFile):
        values = parameter_values(pybamm, parameter_set)
    elif parameter_set in pybamm.parameter_sets:
        values = pybamm.ParameterValues(parameter_set)
    else:
        raise ValueError(f"PyBaMM has no parameter set {parameter_set!r}; try Chen2020")
    try:
        return Chemistry(
            values,
            _electrode(values, "Negative"),
            _electrode(values, "Positive"),
            values["Lower voltage cut-off [V]"],
            values["Upper voltage cut-off [V]"],
        )
    except (KeyError, TypeError):
        raise ValueError(
            f"{parameter_set} is not a lithium-ion cell with two single-material electrodes, so "
            "it cannot be simulated; try Chen2020"
        ) from None


def _electrode(values: Any, side: str) -> Electrode:
    pybamm = import_pybamm()
    active = values[f"{side} electrode active material volume fraction"]
    ah_per_concentration = (
        values["Electrode height [m]"]
        * values["Electrode width [m]"]
        * values["Number of electrodes connected in parallel to make a cell"]
        * values[f"{side} electrode thickness [m]"]
        * active
        * FARADAY
        / 3600
    )
    ocp = values.process_symbol(
        pybamm.FunctionParameter(f"{side} electrode OCP [V]", {"x": pybamm.InputParameter("x")})
    )
    where = f"concentration in {side.lower()} electrode [mol.m-3]"
    return Electrode(
        capacity_ah=ah_per_concentration * values[f"Maximum {where}"],
        active_fraction=active,
        lithium_ah=ah_per_concentration * values[f"Initial {where}"],
        ocp_v=lambda x: _scalar(ocp.evaluate(inputs={"x": x})),
    )


def _scalar(value: Any) -> float:
    return float(value.item() if hasattr(value, "item") else value)


class Balance:
    """Where two electrodes sit at equilibrium, given their capacities and the lithium in them."""

    def __init__(
        self, chemistry: Chemistry, negative_ah: float, positive_ah: float, lithium_ah: float
    ) -> None:
        from scipy.optimize import brentq

        self.negative_ah, self.positive_ah, self.lithium_ah = negative_ah, positive_ah, lithium_ah

        def above(x: float, voltage_v: float) -> float:
            positive_v = chemistry.positive.ocp_v(self.positive_stoichiometry(x))
            return positive_v - chemistry.negative.ocp_v(x) - voltage_v

        low = max(EDGE / 100, (lithium_ah - (1 - EDGE) * positive_ah) / negative_ah)
        high = min(1 - EDGE, (lithium_ah - EDGE * positive_ah) / negative_ah)
        empty_v, full_v = chemistry.min_voltage_v, chemistry.max_voltage_v
        if low >= high or above(low, empty_v) > 0:
            cause, remedy = (
                ("negative electrode would run out of", "lower lli or raise lam_p")
                if low == EDGE / 100 < high
                else ("positive electrode would be full of", "lower lam_p or raise lli")
            )
            raise ValueError(
                f"no cell can age like that: its {cause} lithium "
                f"before it was down to {empty_v:g} V; {remedy}"
            )
        if above(high, empty_v) < 0:
            raise ValueError(f"a cell aged like that never reaches {empty_v:g} V; lower lli")
        self.empty = float(brentq(above, low, high, args=(empty_v,)))
        # A negative electrode that fills before the upper voltage ends the capacity there.
        fills = above(high, full_v) < 0
        self.full = high if fills else float(brentq(above, low, high, args=(full_v,)))

    @property
    def capacity_ah(self) -> float:
        return (self.full - self.empty) * self.negative_ah

    def positive_stoichiometry(self, negative_stoichiometry: float) -> float:
        return (self.lithium_ah - negative_stoichiometry * self.negative_ah) / self.positive_ah
