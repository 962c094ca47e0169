"""Draws of translated models against quadrature. With Gaussian rows, the effects can be integrated out exactly."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from made_up_inla import AREAS, Hyper, X, Y
from made_up_summed import SUMMED
from numpyro.diagnostics import effective_sample_size
from scipy import linalg, special

import mbym_jax as mb

from inla_cases import against

pytestmark = pytest.mark.slow
RESPONSE, GRID = Y / 3, np.linspace(-7, 7, 57)


def gaussian_version(name):
    made_up = SUMMED[name][0]
    family = {"gaussian": ("identity", (Hyper(fixed_at=0.0),))}
    return replace(made_up, data=made_up.data | {"y": RESPONSE}, families=family)


def integrated(made_up, theta):
    """The log posterior of theta, and each row's log density given all the other rows."""
    (term,), projection = made_up.terms, np.eye(len(X)) if made_up.projection is None else made_up.projection
    precision, constant = term.law(*theta)
    basis = np.eye(len(precision)) if term.sums is None else linalg.null_space(term.sums)
    start = np.zeros(len(precision)) if term.totals is None else np.linalg.pinv(term.sums) @ term.totals
    reads = projection @ np.array([term.read(term.expand(unit, *theta)) for unit in np.eye(len(precision))]).T
    design, rest = np.column_stack([projection.sum(axis=1), projection @ X, reads @ basis]), RESPONSE - reads @ start
    curvature = design.T @ design + linalg.block_diag(0, 0.001, basis.T @ precision @ basis)
    pull = design.T @ rest - np.append([0, 0], basis.T @ precision @ start)
    solved = np.linalg.solve(curvature, np.column_stack([pull, design.T]))
    squares = pull @ solved[:, 0] - rest @ rest - start @ precision @ start - np.linalg.slogdet(curvature)[1]
    prior = sum(hyper.log_density(value) for hyper, value in zip(term.hyper, theta, strict=True))
    spare = 1 - np.einsum("ij,ji->i", design, solved[:, 1:])
    held_out = (np.log(spare / (2 * np.pi)) - (rest - design @ solved[:, 0]) ** 2 / spare) / 2
    return prior + constant + squares / 2, held_out


@pytest.mark.parametrize("name", ["spde_with_A", "besag2", "besagproper_with_e", "bym2_group_rw1"])
def test_the_hyperparameters_and_leave_one_out_are_those_of_quadrature(name):
    made_up = gaussian_version(name)
    translation, points = made_up.translated(), np.array(list(product(GRID, GRID)))
    if name == "besag2":  # whose scaling parameter has a narrow prior
        points[:, 1] /= 4
    if name == "bym2_group_rw1":
        points[:, 0] += 1
    log_density, held_out = map(np.array, zip(*(integrated(made_up, theta) for theta in points), strict=True))
    weights = special.softmax(log_density)
    fit = mb.fit(**translation.keywords, chains=2, draws=2000, progress=False)
    for hyperparameter, exact in zip(translation.hyperparameters, points.T, strict=True):
        draws = hyperparameter.scale.theta(fit.idata.posterior[hyperparameter.variable].values.astype(float))
        error = draws.std() / np.sqrt(effective_sample_size(draws))
        assert error < draws.std() / 15
        assert abs(draws.mean() - weights @ exact) < 4 * error
    found = fit.criteria().pointwise["elpd_loo"]
    np.testing.assert_allclose(found, -np.log(weights @ np.exp(-held_out)), atol=0.15)


def test_a_bym_whose_rows_read_both_halves_is_compared_in_both():
    translation = SUMMED["rows_on_the_second_half"][0].translated()
    result = against(mb.fit(**translation.keywords, chains=2, progress=False), translation)
    assert (result.table["kind"] == "level").sum() == 2 * AREAS
