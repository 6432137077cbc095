"""The Bayesian solver on linear problems, whose answers are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from station.estimation.robust.kernels import matern
from station.estimation.robust.solver import Linearised, Source, inverse


@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 30))
def test_one_step_reaches_the_gaussian_posterior(seed, parameters, rows):
    rng = np.random.default_rng(seed)
    jacobian, measured = rng.normal(size=(rows, parameters)), rng.normal(size=rows)
    variances, correlated = rng.uniform(0.1, 2, parameters), matern(rng.normal(size=rows))
    noises = [Source(0.5, correlated), Source(0.1, np.ones(rows))]
    problem = Linearised(jacobian, [Source(1.0, variances)], noises)
    found, fall = problem.step(np.zeros(parameters), lambda at: measured - jacobian @ at, [])

    prior = np.diag(variances)
    marginal = jacobian @ prior @ jacobian.T + 0.25 * correlated + 0.01 * np.eye(rows)
    gain = np.linalg.solve(marginal, jacobian @ prior).T
    assert found == pytest.approx(gain @ measured, abs=1e-7)
    assert problem.posterior == pytest.approx(prior - gain @ jacobian @ prior, abs=1e-7)
    assert fall > 0


def test_the_sizes_of_white_and_of_correlated_error_are_learned_apart():
    rng, at = np.random.default_rng(0), np.linspace(0, 60, 300)
    correlation, line = matern(at), np.column_stack([np.ones(300), at])
    measured = line @ [1, 0.1] + rng.normal(0, 0.02, 300)
    measured += 0.3 * np.linalg.cholesky(correlation) @ rng.normal(size=300)
    noises, found = [Source(0.05, np.ones(300)), Source(0.05, correlation)], np.zeros(2)
    for _ in range(25):
        problem = Linearised(line, [Source(10.0, np.ones(2))], noises)
        found, _ = problem.step(found, lambda point: measured - line @ point, noises)
    assert [source.size for source in noises] == pytest.approx([0.02, 0.3], rel=0.3)


def test_a_step_into_nonsense_is_not_taken():
    problem = Linearised(np.eye(2), [Source(1.0, np.ones(2))], [Source(1.0, np.ones(2))])
    found, fall = problem.step(np.zeros(2), lambda at: np.where(at == 0, 1.0, np.nan), [])
    assert (found.tolist(), fall) == ([0, 0], 0)


def test_a_singular_matrix_gives_its_pseudo_inverse():
    assert inverse(np.ones((2, 2))) == pytest.approx(np.full((2, 2), 0.25))
