"""A long table takes its own path to the rows' quadratics."""

import numpy as np
import pytest
from scipy import special, stats

from mbym_jax.sampling import thresholds
from mbym_jax.sampling.target.density import Expansion, Target

from samples import jit, problem


@pytest.mark.parametrize("many_rows", [1, 1000])
def test_scores_and_weights_are_means_over_two_points(many_rows, monkeypatch, x64):
    monkeypatch.setattr(thresholds, "MANY_ROWS", many_rows)
    _, dataset, model = problem(family="beta_binomial", expected=None, trials="n", latent="iid")
    centre, extra, step = np.linspace(-1, 1, 26), {"overdispersion": np.full(2, 0.1)}, 1e-3

    target, observations = Target(model), model.observations(dataset)

    def quadratics(centre):
        expansion = Expansion(np.zeros(0), centre, 0 * centre + 0.4)
        return target.quadratics(observations, expansion, extra)

    def log_likelihood(eta):
        return stats.betabinom.logpmf(dataset.lower, dataset.exposure, 9 * special.expit(eta), 9 * special.expit(-eta))

    (found,), points = jit(quadratics)(centre), centre + np.array([[-0.4], [0.4]])
    low, middle, high = (log_likelihood(points + shift) for shift in (-step, 0, step))
    np.testing.assert_allclose(found.score, (high - low).mean(axis=0) / 2 / step, atol=1e-5)
    np.testing.assert_allclose(found.weight, np.maximum(2 * middle - low - high, 0).mean(axis=0) / step**2, atol=1e-5)
