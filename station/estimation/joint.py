"""The robust fit: reference and test together, with every error that we know how to describe."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from station.estimation import priors
from station.estimation.discrepancy import shapes
from station.estimation.excitation import Excitation
from station.estimation.observation import START_SHIFT, Observation, P
from station.estimation.ocp_error import OcpError
from station.estimation.solver import Linearised, Source, covariance, improve
from station.model import CellType
from station.model.balance import Balance
from station.model.spme import Algebra
from station.trace import Array

N = len(P)
NEW, CHANGE = slice(0, N), slice(N, 2 * N)
DIFFERENCE = 1e-6
FLOORS = (3e-3, 5e-4, 0, 0, 0)
STEPS = 8

# Typical size and the weight of that belief.
NOISES = {
    "noise": (1.0, 4.0),
    "shared diffusion n": (0.05, 1.0),
    "shared diffusion p": (0.05, 1.0),
    "shared transfer": (5e-4, 1.0),
    "shared circuit": (5e-4, 1.0),
    "shared fast": (0.3, 1.0),
    "fast": (0.02, 1.0),
    "dynamics": (1e-4, 1.0),
    "shared relaxation": (1e-3, 0.5),
    "relaxation": (3e-4, 0.5),
    "negative": (1e-4, 1.0),
    "positive": (1e-4, 1.0),
}
BUMPS = {
    "n fine": (5e-4, 1.0),
    "n broad": (2e-3, 1.0),
    "p fine": (2e-4, 1.0),
    "p broad": (2e-3, 1.0),
}
AGEING_WEIGHT = 4.0
FIRST = 3e-3


class JointFit:
    """The parameters are the new cell's state, its change, and the bumps on both potentials."""

    def __init__(
        self,
        cell: CellType,
        reference: Excitation,
        test: Excitation,
        other_instruments: bool = False,
    ) -> None:
        self.cell = cell
        measured = all(one.trace.temperature_c is not None for one in (reference, test))
        self.pair = [Observation(cell, one, measured) for one in (reference, test)]
        self.warmer_k = float(self.pair[1].bins.kelvin[0] - self.pair[0].bins.kelvin[0])
        starts = [_first_guess(one) for one in self.pair]
        x, y = np.hstack(
            [one.surfaces(start) for one, start in zip(self.pair, starts, strict=True)]
        )
        self.errors = (
            OcpError(cell.negative, 0.3 * x.min(), 1.4 * x.max()),
            OcpError(cell.positive, y.min() - 0.25, y.max() + 0.12),
        )
        self._bumps_n = slice(2 * N, 2 * N + len(self.errors[0]))
        self._bumps_p = slice(self._bumps_n.stop, self._bumps_n.stop + len(self.errors[1]))
        self.prior_mean = np.zeros(self._bumps_p.stop)
        self.prior_mean[: 2 * N] = np.concatenate([starts[0], starts[1] - starts[0]])
        self.estimate = self.prior_mean.copy()
        kelvin_error = priors.THERMOMETER_K if measured else priors.NO_THERMOMETER_K
        self.priors = self._priors(np.hypot(kelvin_error, 0.7 * self.warmer_k), other_instruments)
        self.noises = {
            name: Source(shape, *NOISES[name], size=NOISES[name][0])
            for name, shape in shapes(self.pair, starts, self.errors).items()
        }
        self.voltage_v = np.concatenate([one.voltage_v for one in self.pair])
        self.steps = 0

    def states(self, estimate: Array | None = None) -> tuple[Array, Array]:
        """The reference's state and the test's."""
        point = self.estimate if estimate is None else estimate
        return point[NEW], point[NEW] + point[CHANGE]

    def algebra(self, point: Array) -> Algebra:
        negative, positive = self.errors
        return Algebra(
            negative.potential(point[self._bumps_n]), positive.potential(point[self._bumps_p])
        )

    def residual(self, point: Array) -> Array:
        algebra = self.algebra(point)
        pairs = zip(self.pair, self.states(point), strict=True)
        return self.voltage_v - np.concatenate(
            [one.predict(state, algebra) for one, state in pairs]
        )

    def jacobian(self) -> Array:
        algebra, blocks = self.algebra(self.estimate), []
        for is_test, (one, state) in enumerate(zip(self.pair, self.states(), strict=True)):
            volts = one.predict(np.vstack([state, state + DIFFERENCE * np.eye(N)]), algebra)
            slopes = (volts[1:] - volts[0]).T / DIFFERENCE
            x, y = one.surfaces(state)
            bumps = [-self.errors[0].bumps(x), self.errors[1].bumps(y)]
            blocks.append(np.hstack([slopes, slopes * is_test, *bumps]))
        return np.vstack(blocks)

    def solve(self) -> Linearised:
        for floor in FLOORS:
            for one, state in zip(self.pair, self.states(), strict=True):
                one.refine(state, self.algebra(self.estimate))
            for name, shape in shapes(self.pair, self.states(), self.errors).items():
                self.noises[name].shape = shape
            for _ in range(STEPS):
                for name in ("dynamics", "negative", "positive"):
                    self.noises[name].size = max(self.noises[name].size, floor)
                self.estimate, linear, fall = improve(
                    self.estimate,
                    self.prior_mean,
                    self.residual,
                    self.jacobian(),
                    list(self.priors.values()),
                    list(self.noises.values()),
                )
                self.steps += 1
                if fall < 0.05:
                    break
        return linear

    def _priors(self, kelvin_error: float, other_instruments: bool) -> dict[str, Source]:
        count = len(self.prior_mean)

        def padded(new: Array, change: Array) -> Array:
            return np.asarray(block_diag(new, change, np.zeros((count - 2 * N,) * 2)))

        retest = priors.retest_covariance(kelvin_error, other_instruments)
        sources = {
            "fixed": Source(padded(np.diag(priors.vector(priors.NEW_CELL) ** 2), retest)),
            "ageing": Source(
                padded(np.zeros((N, N)), priors.ageing_covariance()), 1.0, AGEING_WEIGHT
            ),
        }
        for side, error, where in zip(
            "np", self.errors, (self._bumps_n, self._bumps_p), strict=True
        ):
            for name, chosen in (("fine", ~error.is_broad), ("broad", error.is_broad)):
                shape = np.zeros(count)
                shape[where] = chosen
                typical, weight = BUMPS[f"{side} {name}"]
                sources[f"{side} {name}"] = Source(shape, typical, weight, size=typical)
        return sources


def _first_guess(one: Observation) -> Array:
    """The cell type's state, at the voltage where the excitation starts."""
    start_v = one.excitation.trace.voltage_v[one.excitation.start]
    start, _ = Balance.new(one.cell).stoichiometries(start_v)
    return priors.vector({P.START: float(np.log(max(start, 0) + START_SHIFT))})
