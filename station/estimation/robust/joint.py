"""The robust estimator's model: reference and test together, with every error we can describe."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from station.estimation.robust import priors
from station.estimation.robust.discrepancy import shapes
from station.estimation.robust.observation import AMOUNTS, Observation, P
from station.estimation.robust.ocp_error import OcpError
from station.estimation.robust.solver import Linearised, Source
from station.model.spme import Algebra
from station.traces.trace import Array

N = len(P)
NEW, CHANGE = slice(0, N), slice(N, 2 * N)
DIFFERENCE = 1e-6
NOISE_WEIGHT = 4.0


class JointModel:
    """Its parameters are the new cell's state, the change, and the bumps on both potentials.

    `estimate` holds their present values. `fitted` lists the observations that count: the
    reference alone, or both.
    """

    def __init__(
        self, reference: Observation, test: Observation, circumstances: priors.Circumstances
    ) -> None:
        self.cell, self.circumstances = reference.cell, circumstances
        self.pair = self.fitted = [reference, test]
        starts = [one.first_guess() for one in self.pair]
        x, y = np.hstack([one.surfaces(at) for one, at in zip(self.pair, starts, strict=True)])
        self.errors = (
            OcpError(self.cell.negative, 0.3 * x.min(), 1.4 * x.max()),
            OcpError(self.cell.positive, y.min() - 0.25, y.max() + 0.12),
        )
        middle = 2 * N + len(self.errors[0])
        self._bumps = slice(2 * N, middle), slice(middle, middle + len(self.errors[1]))
        self.prior_mean = np.zeros(self._bumps[1].stop)
        self.prior_mean[: 2 * N] = np.concatenate([starts[0], starts[1] - starts[0]])
        self.estimate = self.prior_mean.copy()
        self.warmer_k = float(test.bins.kelvin[0] - reference.bins.kelvin[0])
        self.priors = self._prior_sources(circumstances)
        self.ageing = [self.priors[name] for name in priors.ageing_covariances()]
        typical = priors.SHARED_ERRORS | priors.SMOOTH_ERRORS | priors.BRIEF_ERRORS
        self.noises = {name: Source(size) for name, size in typical.items()}
        self.noises["rough"] = Source(priors.ROUGH_V)
        self.noises["thermometer"] = Source(priors.WANDER_K)
        self.noises["noise"] = Source(weight=NOISE_WEIGHT)

    def states(self, point: Array | None = None) -> list[Array]:
        """The state in each fitted observation."""
        point = self.estimate if point is None else point
        return [point[NEW], point[NEW] + point[CHANGE]][: len(self.fitted)]

    def algebra(self, point: Array) -> Algebra:
        """This cell's own potentials."""
        (negative, positive), (bumps_n, bumps_p) = self.errors, self._bumps
        return Algebra(negative.potential(point[bumps_n]), positive.potential(point[bumps_p]))

    def residual(self, point: Array) -> Array:
        """Measured minus predicted, for every fitted bin."""
        algebra, tests = self.algebra(point), zip(self.fitted, self.states(point), strict=True)
        return np.concatenate([one.voltage_v - one.predict(at, algebra) for one, at in tests])

    def refine(self, rough: bool = False) -> None:
        """Bring the fast model into line with the full one at the estimate."""
        for one, state in zip(self.fitted, self.states(), strict=True):
            one.refine(state, self.algebra(self.estimate), rough)

    def reshape_errors(self) -> None:
        """Model errors follow the stoichiometries, so they move with the estimate."""
        for name, shape in shapes(self.fitted, self.states(), self.errors).items():
            self.noises[name].shape = shape

    def linearise(self) -> Linearised:
        """The problem around the estimate."""
        algebra, blocks = self.algebra(self.estimate), []
        for is_test, (one, state) in enumerate(zip(self.fitted, self.states(), strict=True)):
            volts = one.predict(np.vstack([state, state + DIFFERENCE * np.eye(N)]), algebra)
            slopes = (volts[1:] - volts[0]).T / DIFFERENCE
            x, y = one.surfaces(state)
            bumps = [-self.errors[0].bumps(x), self.errors[1].bumps(y)]
            blocks.append(np.hstack([slopes, slopes * is_test, *bumps]))
        return Linearised(np.vstack(blocks), self.priors.values(), self.noises.values())

    def amounts(self) -> Array:
        """The matrix that takes the parameters to the six log ratios of `health`."""
        select = np.eye(2 * N, len(self.estimate))
        return np.vstack([select[NEW][AMOUNTS], (select[NEW] + select[CHANGE])[AMOUNTS]])

    def _prior_sources(self, circumstances: priors.Circumstances) -> dict[str, Source]:
        count = len(self.prior_mean)
        no_bumps = np.zeros((count - 2 * N,) * 2)
        new = np.diag(priors.vector(priors.NEW_CELL) ** 2)
        sensor_k = priors.THERMOMETER_K if self.pair[0].has_thermometer else priors.NO_THERMOMETER_K
        kelvin_error = float(np.hypot(sensor_k, priors.MISREAD_SHARE * self.warmer_k))
        retest = priors.retest_covariance(kelvin_error, circumstances)
        sources = {"fixed": Source(1.0, block_diag(new, retest, no_bumps))}
        for name, ageing in priors.ageing_covariances().items():
            shape = block_diag(0 * new, ageing, no_bumps)
            sources[name] = Source(1.0, shape, priors.AGEING_WEIGHT, priors.MAX_AGEING)
        for side, error, where in zip("np", self.errors, self._bumps, strict=True):
            for name, chosen in (("fine", ~error.is_broad), ("broad", error.is_broad)):
                shape = np.zeros(count)
                shape[where] = chosen
                sources[f"{name} {side}"] = Source(priors.OCP_BUMPS_V[f"{name} {side}"], shape)
        steep = np.zeros((count, count))
        steep[self._bumps[0], self._bumps[0]] = self.errors[0].steep_bumps()
        return sources | {"steep n": Source(priors.OCP_BUMPS_V["steep n"], steep)}
