"""The paper's design: the most Fisher information on its four parameters, by the OCP model."""

from __future__ import annotations

import numpy as np

from station.design.constraints import Constraints
from station.design.swarm import OnProgress, swarm
from station.model import CellType
from station.model.balance import Balance
from station.model.ocp import ocp_curve
from station.traces.trace import Array

MAX_SAMPLES = 600  # a longer design is sampled less often than each second, to the same effect


class OcpInformation:
    """What equal steps from empty tell of eps_s_n, eps_s_p, beta_n_0 and beta_p_0 of a new cell."""

    def __init__(self, cell: CellType, duration_s: float, steps: int) -> None:
        self._cell, step_s = cell, duration_s / steps
        self._start = Balance.new(cell).stoichiometries(cell.limits.min_voltage_v)
        self._ocps = ocp_curve(cell.negative.ocp_v), ocp_curve(cell.positive.ocp_v)
        samples = min(round(duration_s), MAX_SAMPLES)
        self.time_s = np.arange(1, samples + 1) * duration_s / samples
        passed_s = np.clip(self.time_s - step_s * np.arange(steps)[:, None], 0, step_s)
        self._charge_ah = passed_s * cell.nominal_capacity_ah / 3600

    def sensitivities(self, c_rates: Array) -> Array:
        """The voltage's derivatives, with time and then the parameter as the last two axes."""
        cell, charge_ah = self._cell, c_rates @ self._charge_ah
        moved_n, moved_p = (charge_ah / capacity for capacity in cell.electrode_capacities_ah)
        by_beta_n = -self._ocps[0](self._start[0] + moved_n, 1)
        by_beta_p = self._ocps[1](self._start[1] - moved_p, 1)
        by_eps_n = -by_beta_n * moved_n / cell.negative.active_fraction
        by_eps_p = by_beta_p * moved_p / cell.positive.active_fraction
        return np.stack([by_eps_n, by_eps_p, by_beta_n, by_beta_p], axis=-1)

    def cost(self, criterion: str, c_rates: Array) -> Array:
        """Log of the inverse information's determinant (d), top eigenvalue (e) or trace (a)."""
        slopes = self.sensitivities(c_rates)
        eigenvalues = np.linalg.eigvalsh(slopes.swapaxes(-1, -2) @ slopes)
        variances = 1 / np.maximum(eigenvalues, 1e-14 * eigenvalues[..., -1:] + 1e-30)
        combine: np.ufunc = {"d": np.multiply, "e": np.maximum, "a": np.add}[criterion]
        return np.asarray(np.log(combine.reduce(variances, axis=-1)))


def design_for_information(
    criterion: str,
    cell: CellType,
    *,
    duration_s: float,
    steps: int,
    c_rate: float,
    seed: int,
    on_progress: OnProgress | None,
) -> tuple[float, ...]:
    """The C-rates of the D-, E- or A-optimal steps."""
    constraints = Constraints(cell, duration_s, steps, c_rate)
    information = OcpInformation(cell, duration_s, steps)
    return swarm(
        lambda c_rates: information.cost(criterion, c_rates),
        constraints,
        seed=seed,
        on_progress=on_progress,
    )
