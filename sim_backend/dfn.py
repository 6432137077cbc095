"""PyBaMM's DFN, built once for a parameter set. All that varies between cells is an input."""

from __future__ import annotations

import re
from bisect import bisect_right
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim_backend.cell_file import CellFile
from sim_backend.chemistry import KEPT_MODELS, PYBAMM_LOCK, import_pybamm, load_chemistry
from sim_backend.terminals import OPEN_CIRCUIT, CellError, CellState, Drive

Array = NDArray[np.float64]

ZERO_C = 273.15
POINTS = {"x_n": 18, "x_s": 4, "x_p": 12, "r_n": 24, "r_p": 24}
PARTICLES = ("negative particle", "positive particle")
SURFACE_STRETCH = 4.0
TOLERANCE = 1e-5
# How far past its cut-offs a cell is followed before it counts as destroyed.
UNDER_V, OVER_V = 1.0, 0.6
HANDOVER = "Handover between current and voltage"
HYSTERESIS_A = 2e-4
HOLDING = {"limited": 0.0, "limit_a": 0.0, "side": 0.0}
THERMAL = re.compile(r"density \[kg|heat|thermal|cooling|Cell volume|current collector")
FILM_OHM_M = 2e5  # the resistivity of a film, as in PyBaMM's parameter sets
# Silicon has most of an electrode's hysteresis, and works when the cell is low. Graphite keeps
# this share of the gap. The state moves by 1 - 1/e while this share of the electrode is cycled.
GRAPHITE_GAP, HYSTERESIS_SPAN = 0.15, 0.04
OUTPUTS = ("Current variable [A]", "Voltage [V]", "Volume-averaged cell temperature [K]")


@dataclass(frozen=True)
class Makeup:
    """One cell, as ratios to the parameter set's values, and what it has beyond them."""

    lithium: float = 1.0
    active_n: float = 1.0
    active_p: float = 1.0
    kinetics_n: float = 1.0
    kinetics_p: float = 1.0
    diffusivity_n: float = 1.0
    diffusivity_p: float = 1.0
    porosity_n: float = 1.0
    resistance_ohm: float = 0.0
    film_m: float = 0.0
    hysteresis_v: float = 0.0


class Trajectory:
    """The solver's own steps under one drive, and cubic interpolation between them.

    `goes_on` is false if it ends where the cell leaves its model.
    """

    def __init__(
        self, times_s: Array, states: Array, slopes: Array, dfn: Dfn, goes_on: bool
    ) -> None:
        self.goes_on = goes_on
        self._times_s: list[float] = times_s.tolist()
        self._states, self._slopes = states.T, slopes.T
        self._outputs = self._states[:, dfn.rows] * dfn.scales + dfn.offsets
        self._output_slopes = self._slopes[:, dfn.rows] * dfn.scales
        self.duration_s = self._times_s[-1]

    def state(self, time_s: float) -> Array:
        return self._interpolate(self._states, self._slopes, time_s)

    def terminals(self, time_s: float) -> CellState:
        outputs = self._interpolate(self._outputs, self._output_slopes, time_s)
        discharge_a, voltage_v, kelvin = outputs.tolist()
        return CellState(-discharge_a, voltage_v, kelvin - ZERO_C)

    def _interpolate(self, values: Array, slopes: Array, time_s: float) -> Array:
        i = min(bisect_right(self._times_s, time_s), len(self._times_s) - 1) - 1
        step_s = self._times_s[i + 1] - self._times_s[i]
        u = (time_s - self._times_s[i]) / step_s
        rise = values[i + 1] - values[i]
        bend = step_s * u * (1 - u) * ((1 - u) * slopes[i] - u * slopes[i + 1])
        result: Array = values[i] + u * u * (3 - 2 * u) * rise + bend
        return result


def load_dfn(parameter_set: str | CellFile, makeup: Makeup) -> Dfn:
    """The model that this process's cells share, with only the physics that this one needs."""
    with PYBAMM_LOCK:
        return _load(parameter_set, makeup.film_m > 0, makeup.hysteresis_v > 0)


@lru_cache(KEPT_MODELS)
def _load(parameter_set: str | CellFile, film: bool, hysteresis: bool) -> Dfn:
    try:
        return Dfn(parameter_set, film, hysteresis)
    except KeyError as error:
        raise ValueError(
            f"{parameter_set} lacks parameters that the simulated cell needs; try Chen2020"
        ) from error


class Dfn:
    """Solves from any state under any drive. It keeps nothing of any cell."""

    def __init__(self, parameter_set: str | CellFile, film: bool, hysteresis: bool) -> None:
        pybamm = import_pybamm()
        values = _with_inputs(load_chemistry(parameter_set).values)
        self._cooling_w_k = (
            values["Total heat transfer coefficient [W.m-2.K-1]"]
            * values["Cell cooling surface area [m2]"]
        )
        self._conductance_s = 4 * values["Nominal cell capacity [A.h]"]  # of a typical cell
        model = pybamm.lithium_ion.DFN(
            {
                "operating mode": lambda variables: _source(variables, self._conductance_s)[0],
                "thermal": "lumped",
                "heat of mixing": "false",
                "contact resistance": "true",
                "voltage as a state": "true",
                **(_add_film(values) if film else {}),
                **(add_hysteresis(values) if hysteresis else {}),
            }
        )
        model.events.append(
            pybamm.Event(HANDOVER, _source(model.variables, self._conductance_s)[1])
        )
        simulation = pybamm.Simulation(model, parameter_values=values, **mesh_options(model))
        simulation.build()
        self._model = simulation.built_model
        # A solver reuses its pivots, and those of one regulation are zero in the other.
        self._solvers = {limited: _new_solver() for limited in (0.0, 1.0)}
        found = {variable.name: (variable, at[0]) for variable, at in self._model.y_slices.items()}
        self.rows = [found[name][1].start for name in OUTPUTS]
        self.scales = np.array([found[name][0].scale.evaluate() for name in OUTPUTS])
        self.offsets = np.array([found[name][0].reference.evaluate() for name in OUTPUTS])
        # A solver sets itself up on first use. That must not delay a command in mid-run.
        half_full = self.at_rest(Makeup(), 0.5, 0.5, 25.0)
        rest_v = self.solve(Makeup(), half_full, OPEN_CIRCUIT, 1.0, 25.0).terminals(0).voltage_v
        self.solve(Makeup(), half_full, Drive(rest_v + 0.01, -1e3, 1e3), 1.0, 25.0)

    def at_rest(
        self, makeup: Makeup, negative: float, positive: float, ambient_c: float, branch: float = 0
    ) -> Array:
        """The state of a relaxed cell with these stoichiometries.

        `branch` is its hysteresis, from -1 after a long charge to 1 after a long discharge.
        """
        inputs = self._inputs(makeup, OPEN_CIRCUIT, ambient_c)
        inputs |= {"start_n": negative, "start_p": positive, "branch": branch}
        with PYBAMM_LOCK:
            state = self._model.concatenated_initial_conditions.evaluate(0, inputs=inputs)
        state = np.array(state, dtype=float).ravel()
        state[self.rows[0]] = 0.0
        return np.asarray(state)

    def negative_stoichiometry(self, makeup: Makeup, state: Array) -> float:
        """The mean over the negative electrode's particles."""
        inputs = self._inputs(makeup, OPEN_CIRCUIT, 25.0)
        with PYBAMM_LOCK:
            mean = self._model.get_processed_variable("Average negative particle stoichiometry")
            return float(mean.evaluate(0, state[:, None], inputs=inputs).item())

    def solve(
        self, makeup: Makeup, state: Array, drive: Drive, duration_s: float, ambient_c: float
    ) -> Trajectory:
        """Solve for this long, until the source enters or leaves its current limit, or for as
        long as the cell lasts. Raises `CellError` if it cannot begin.
        """
        pybamm = import_pybamm()
        for regulation in self._regulations(state, drive):
            inputs = self._inputs(makeup, drive, ambient_c) | regulation
            with PYBAMM_LOCK:
                start = pybamm.Solution(np.zeros(1), state[:, None], self._model, inputs)
                try:
                    solution = self._solvers[regulation["limited"]].step(
                        start, self._model, duration_s, inputs=inputs, save=False
                    )
                except pybamm.SolverError:
                    continue
            times_s, first = np.unique(solution.all_ts[0], return_index=True)
            if times_s.size > 1:
                states, slopes = solution.all_ys[0][:, first], solution.all_yps[0][:, first]
                goes_on = solution.termination in ("final time", f"event: {HANDOVER}")
                return Trajectory(times_s, states, slopes, self, goes_on)
        raise CellError("the simulated cell cannot carry that current")

    def _regulations(self, state: Array, drive: Drive) -> list[dict[str, float]]:
        """The ways that the source may be regulating, the likeliest first.

        The solver refuses to start with a wrong one, because its handover is already past.
        """
        low_a, high_a = drive.min_current_a, drive.max_current_a
        if low_a == high_a:
            return [{"limited": 1.0, "limit_a": low_a, "side": 0.0}]
        discharge_a, voltage_v, _ = state[self.rows] * self.scales + self.offsets
        error_v = drive.voltage_v - voltage_v + discharge_a * drive.series_ohm
        guess_a = error_v * self._conductance_s - discharge_a
        high = {"limited": 1.0, "limit_a": high_a, "side": 1.0}
        low = {"limited": 1.0, "limit_a": low_a, "side": -1.0}
        if low_a < guess_a < high_a:
            return [HOLDING, high, low] if error_v > 0 else [HOLDING, low, high]
        return [high, HOLDING, low] if guess_a >= high_a else [low, HOLDING, high]

    def _inputs(self, makeup: Makeup, drive: Drive, ambient_c: float) -> dict[str, float]:
        # In a lumped thermal model, heat from outside is the same as warmer air.
        ambient_k = ambient_c + ZERO_C + drive.heat_w / self._cooling_w_k
        start = {"start_n": 0.5, "start_p": 0.5, "branch": 0.0}  # read only by `at_rest`
        return vars(makeup) | vars(drive) | HOLDING | start | {"ambient_k": ambient_k}


def mesh_options(model: Any) -> dict[str, Any]:
    """`pybamm.Simulation` arguments for particles that are finest at their surface."""
    pybamm = import_pybamm()
    graded = pybamm.MeshGenerator(
        pybamm.Exponential1DSubMesh, {"side": "right", "stretch": SURFACE_STRETCH}
    )
    volumes = dict.fromkeys(PARTICLES, pybamm.FiniteVolume())
    return {
        "submesh_types": model.default_submesh_types | dict.fromkeys(PARTICLES, graded),
        "spatial_methods": model.default_spatial_methods | volumes,
        "var_pts": model.default_var_pts | POINTS,
    }


def _new_solver() -> Any:
    return import_pybamm().IDAKLUSolver(
        rtol=TOLERANCE,
        atol=TOLERANCE / 10,
        on_failure="ignore",
        on_extrapolation="ignore",
        options={
            "silence_sundials_errors": True,
            "num_steps_no_progress": 200,
            "t_no_progress": 1e-2,
        },
    )


def _source(variables: dict[str, Any], conductance_s: float) -> tuple[Any, Any]:
    """The source's equation, and a margin that reaches zero where it must regulate otherwise.

    One equation with a corner would do for both, but the solver cannot step across the corner.
    """
    pybamm = import_pybamm()
    given = pybamm.InputParameter
    limited, charge_a = given("limited"), -variables["Current [A]"]
    sensed_v = variables["Voltage [V]"] + charge_a * given("series_ohm")
    excess_a = conductance_s * (sensed_v - given("voltage_v"))
    room_a = pybamm.minimum(given("max_current_a") - charge_a, charge_a - given("min_current_a"))
    return (
        limited * (charge_a - given("limit_a")) + (1 - limited) * excess_a,
        HYSTERESIS_A - limited * given("side") * excess_a + (1 - limited) * room_a,
    )


def _with_inputs(nominal: Any) -> Any:
    given = import_pybamm().InputParameter
    values = nominal.copy()
    # Some sets say nothing of heat. They warm and cool as the LG M50's materials and can do.
    lg_m50 = load_chemistry("Chen2020").values
    values.update(
        {key: lg_m50[key] for key in lg_m50 if THERMAL.search(key) and key not in nominal}
    )

    def scale(key: str, name: str) -> None:
        value, ratio = nominal[key], given(name)
        values[key] = (lambda *args: value(*args) * ratio) if callable(value) else value * ratio

    for side, end in (("Negative", "n"), ("Positive", "p")):
        scale(f"{side} electrode active material volume fraction", f"active_{end}")
        scale(f"{side} electrode exchange-current density [A.m-2]", f"kinetics_{end}")
        scale(f"{side} particle diffusivity [m2.s-1]", f"diffusivity_{end}")
        where = f"concentration in {side.lower()} electrode [mol.m-3]"
        values[f"Initial {where}"] = nominal[f"Maximum {where}"] * given(f"start_{end}")
    scale("Negative electrode porosity", "porosity_n")
    values["Contact resistance [Ohm]"] = nominal.get("Contact resistance [Ohm]", 0) + given(
        "resistance_ohm"
    )
    values["Ambient temperature [K]"] = values["Initial temperature [K]"] = given("ambient_k")
    values["Lower voltage cut-off [V]"] -= UNDER_V
    values["Upper voltage cut-off [V]"] += OVER_V
    return values


def _add_film(values: Any) -> dict[str, Any]:
    """Give the negative particles a film of fixed thickness. Returns the model's options."""
    lg_m50 = load_chemistry("Chen2020").values
    values.update({key: lg_m50[key] for key in lg_m50 if "SEI" in key and key not in values})
    values["SEI resistivity [Ohm.m]"] = FILM_OHM_M
    values["Initial SEI thickness [m]"] = import_pybamm().InputParameter("film_m")
    return {"SEI": "constant", "SEI film resistance": "distributed"}


def add_hysteresis(values: Any) -> dict[str, Any]:
    """Give the negative electrode a potential for each direction. Returns the model's options."""
    pybamm = import_pybamm()

    def branch(side: int) -> Any:
        def potential(x: Any) -> Any:
            share = GRAPHITE_GAP + (1 - GRAPHITE_GAP) * (1 - x) ** 4
            middle = pybamm.FunctionParameter("Negative electrode OCP [V]", {"x": x})
            return middle + side * pybamm.InputParameter("hysteresis_v") * share / 2

        return potential

    for name, side in (("lithiation", -1), ("delithiation", 1)):
        values.update(
            {
                f"Negative electrode {name} OCP [V]": branch(side),
                f"Negative particle {name} hysteresis decay rate": 2 / HYSTERESIS_SPAN,
            }
        )
    values.update(
        {"Initial hysteresis state in negative electrode": pybamm.InputParameter("branch")}
    )
    return {"open-circuit potential": ("one-state hysteresis", "single")}
