"""One simulated cell: its own make-up, its age and its present state."""

from __future__ import annotations

import math
import random
from dataclasses import dataclass, replace

import numpy as np

from sim_backend.ageing import Ageing
from sim_backend.cell_file import CellFile
from sim_backend.chemistry import Balance, Chemistry, load_chemistry
from sim_backend.dfn import Array, Makeup, Trajectory, load_dfn
from sim_backend.terminals import CellError, CellState, Drive, check_soc

# Relative standard deviations between new cells of one make.
SPREAD = {
    "lithium": 0.004,
    "active_n": 0.005,
    "active_p": 0.005,
    "kinetics_n": 0.05,
    "kinetics_p": 0.05,
    "diffusivity_n": 0.04,
    "diffusivity_p": 0.04,
    "porosity_n": 0.01,
    "resistance_ohm": 0.3,
}
WELD_RESISTANCE_OHM, WELDED_AH = 1e-3, 5.0
SELF_DISCHARGE_C_RATE = 0.01 / 720  # of a sound cell: 1 % a month
DRAINED_V = 0.1  # a leak takes a cell this far below its lower limit, where the model ends
LEAST_POROSITY = 0.09  # of the new cell's
# A drive is solved ahead by the first of these, and by more the longer it lasts.
MIN_AHEAD_S, MAX_AHEAD_S = 64.0, 2048.0


@dataclass(frozen=True)
class Truth:
    """What an estimate should find. Losses are relative to the same serial when new."""

    soh_percent: float
    capacity_ah: float
    lli_percent: float
    lam_n_percent: float
    lam_p_percent: float
    eps_s_n: float
    eps_s_p: float
    beta_n_0: float
    beta_p_0: float
    resistance_growth_ohm: float


class SimulatedCell:
    """A DFN cell with self-heating, relaxed at `soc`. Raises `ValueError` if it cannot exist.

    A serial always gives the same cell. With `spread=False` it is the parameter set's own.
    `window_v` gives the voltages of empty and full, where they are not the set's.
    Different cells may be used from different threads.
    """

    def __init__(
        self,
        serial: str,
        ageing: Ageing | None = None,
        *,
        soc: float = 0.1,
        ambient_c: float = 25.0,
        parameter_set: str | CellFile = "Chen2020",
        spread: bool = True,
        window_v: tuple[float, float] | None = None,
    ) -> None:
        check_soc(soc)
        if not -20 <= ambient_c <= 80:
            raise ValueError(f"the ambient must be from -20 to 80 degC, not {ambient_c:g}")
        self.serial = serial
        self.ageing = ageing = ageing or Ageing()
        self._ambient_c = ambient_c
        chemistry = load_chemistry(parameter_set)
        if window_v is not None:
            chemistry = replace(chemistry, min_voltage_v=window_v[0], max_voltage_v=window_v[1])
        self._drained_v = chemistry.min_voltage_v - DRAINED_V
        new = _as_made(serial) if spread else Makeup()
        if isinstance(parameter_set, CellFile):
            size = chemistry.values["Nominal cell capacity [A.h]"] / WELDED_AH
            new = replace(new, resistance_ohm=new.resistance_ohm / size)
        self._makeup = _aged(new, ageing, chemistry)
        self._balance = balance = _balance(chemistry, self._makeup)
        self.truth = Truth(
            soh_percent=100 * balance.capacity_ah / _balance(chemistry, new).capacity_ah,
            capacity_ah=balance.capacity_ah,
            lli_percent=100 * ageing.lli,
            lam_n_percent=100 * ageing.lam_n,
            lam_p_percent=100 * ageing.lam_p,
            eps_s_n=chemistry.negative.active_fraction * self._makeup.active_n,
            eps_s_p=chemistry.positive.active_fraction * self._makeup.active_p,
            beta_n_0=balance.empty,
            beta_p_0=balance.positive_stoichiometry(balance.empty),
            resistance_growth_ohm=ageing.resistance_ohm,
        )
        self._dfn = load_dfn(parameter_set, self._makeup)
        start = balance.empty + soc * (balance.full - balance.empty)
        self._start = self._dfn.at_rest(
            self._makeup,
            start,
            balance.positive_stoichiometry(start),
            ambient_c,
            _branch(serial, soc),
        )
        self._ahead: Trajectory | None = None
        self._along_s = 0.0
        self._applied: Drive | None = None
        self._ahead_s = MIN_AHEAD_S

    @property
    def charge_ah(self) -> float:
        """The charge above 0 % SOC, counted from the lithium in the negative particles."""
        mean = self._dfn.negative_stoichiometry(self._makeup, self._state())
        return (mean - self._balance.empty) * self._balance.negative_ah

    @property
    def state(self) -> list[float]:
        """All that the cell has been through, for `resume`."""
        return list(self._state().tolist())

    def resume(self, state: list[float], rested_s: float) -> None:
        """Take a state that this cell once had, and let it rest and leak for this long since."""
        leak_a = self.ageing.leak_ma / 1000 + SELF_DISCHARGE_C_RATE * self.truth.capacity_ah
        leak = Drive(self._drained_v, -leak_a, 0.0)
        now = np.array(state)
        while rested_s > 1e-3:
            rest = self._dfn.solve(self._makeup, now, leak, rested_s, self._ambient_c)
            now, rested_s = rest.state(rest.duration_s), (rested_s - rest.duration_s) * rest.goes_on
        self._start, self._ahead, self._along_s, self._applied = now, None, 0.0, None

    def step(self, drive: Drive, duration_s: float, *, last: bool = False) -> CellState:
        """Apply the drive for this long. Raises `CellError`.

        The model is solved ahead and read off while the drive stays the same. A new drive starts
        from the state at this instant, and the rest of the old solution is dropped.
        """
        if drive != self._applied:
            self._drop_solution()
            self._applied = drive
            self._ahead_s = min(duration_s + 1e-6, MIN_AHEAD_S) if last else MIN_AHEAD_S
        while self._ahead is None or self._along_s + duration_s > self._ahead.duration_s:
            if self._ahead is not None:
                duration_s -= self._ahead.duration_s - self._along_s
                self._along_s = self._ahead.duration_s
                if not self._ahead.goes_on:
                    voltage_v = self._ahead.terminals(self._along_s).voltage_v
                    raise CellError(
                        f"the simulated cell was driven beyond its model, at {voltage_v:.2f} V"
                    )
                self._drop_solution()
                self._ahead_s = min(max(4 * self._ahead_s, MIN_AHEAD_S), MAX_AHEAD_S)
            self._ahead = self._dfn.solve(
                self._makeup, self._start, drive, self._ahead_s, self._ambient_c
            )
        self._along_s += duration_s
        now = self._ahead.terminals(self._along_s)
        return CellState(drive.clip(now.current_a), now.voltage_v, now.temperature_c)

    def _state(self) -> Array:
        return self._start if self._ahead is None else self._ahead.state(self._along_s)

    def _drop_solution(self) -> None:
        self._start, self._ahead, self._along_s = self._state(), None, 0.0


def fold_serial(serial: str) -> str:
    """Case and spaces do not make another cell."""
    return "".join(serial.split()).casefold()


def arrival_soc(serial: str, ageing: Ageing | None) -> float:
    """The charge that this cell happens to arrive with at this age: any, from 0 to 1."""
    losses = {name: value for name, value in vars(ageing or Ageing()).items() if value}
    return random.Random(f"{fold_serial(serial)} {losses}".encode(errors="replace")).random()


def _as_made(serial: str) -> Makeup:
    draws = random.Random(fold_serial(serial).encode(errors="replace"))
    # The sum of three uniform draws is bell-shaped, and leaves no outlier beyond three deviations.
    ratios = {
        name: math.exp(deviation * sum(2 * draws.random() - 1 for _ in range(3)))
        for name, deviation in SPREAD.items()
    }
    ratios["resistance_ohm"] *= WELD_RESISTANCE_OHM
    return Makeup(**ratios)


def _branch(serial: str, soc: float) -> float:
    """Whether the cell came to this charge from above (1) or below (-1).

    It fades towards both ends, so that an empty or a full cell rests within its voltages.
    """
    side = random.Random(f"{fold_serial(serial)} {soc:.3f}".encode(errors="replace")).choice(
        (-1, 1)
    )
    return side * min(1.0, 10 * soc, 10 * (1 - soc))


def _aged(new: Makeup, ageing: Ageing, chemistry: Chemistry) -> Makeup:
    film_m, filled = ageing.film_nm * 1e-9, 0.0
    if film_m:
        values = chemistry.values
        active = chemistry.negative.active_fraction * new.active_n
        surface_per_m = 3 * active / values["Negative particle radius [m]"]
        filled = surface_per_m * film_m / values["Negative electrode porosity"]
    if (porosity := new.porosity_n * (1 - ageing.porosity) - filled) < LEAST_POROSITY:
        raise ValueError("a film that thick would close the negative's pores; lower film_nm")
    return replace(
        new,
        lithium=new.lithium * (1 - ageing.lli),
        active_n=new.active_n * (1 - ageing.lam_n),
        active_p=new.active_p * (1 - ageing.lam_p),
        kinetics_n=new.kinetics_n * (1 - ageing.kinetics),
        kinetics_p=new.kinetics_p * (1 - ageing.kinetics),
        diffusivity_n=new.diffusivity_n * (1 - ageing.diffusivity),
        diffusivity_p=new.diffusivity_p * (1 - ageing.diffusivity),
        porosity_n=porosity,
        resistance_ohm=new.resistance_ohm + ageing.resistance_ohm,
        film_m=film_m,
        hysteresis_v=ageing.hysteresis_v,
    )


def _balance(chemistry: Chemistry, makeup: Makeup) -> Balance:
    negative, positive = chemistry.negative, chemistry.positive
    return Balance(
        chemistry,
        negative.capacity_ah * makeup.active_n,
        positive.capacity_ah * makeup.active_p,
        (negative.lithium_ah + positive.lithium_ah) * makeup.lithium,
    )
