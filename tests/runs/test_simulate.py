"""Simulated data sets have the stated law, and line up with a fit's tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mbym_jax as mb
from mbym_jax.runs.problem import prepare
from mbym_jax.settings import Settings

import calibration
import dense
from samples import ADJACENCY, GRAPH, counts
from selection import slow_but

COLUMNS = {"area": "area", "outcome": "cause", "expected": "E"}
TRUTH = {"intercept": 0.2, "fixed": -0.3, "sigma": [0.4, 0.6], "correlation": 0.5, "phi": [0.9, 0.3]}


def simulate(table=None, **settings):
    table = counts().drop(columns="y") if table is None else table
    return mb.simulate("y ~ 1 + x", table, GRAPH, **COLUMNS | TRUTH | settings)


@pytest.mark.slow
def test_effects_and_counts_have_the_stated_law():
    drawn = simulate(simulations=600)
    sigma, phi = np.array(TRUTH["sigma"]), np.array(TRUTH["phi"])
    between = np.array([[1, 0.5], [0.5, 1]]) * np.outer(sigma, sigma)
    spatial = dense.Gaussian(*dense.icar(ADJACENCY)).covariance
    covariance = np.kron(between * np.sqrt(np.outer(phi, phi)), spatial)
    covariance += np.kron(between * np.sqrt(np.outer(1 - phi, 1 - phi)), np.eye(13))
    effects = np.array([own.areas["effect"] for own in drawn])
    white = np.linalg.solve(np.linalg.cholesky(covariance), effects.T)
    assert abs(white @ white.T / 600 - np.eye(26)).max() < 5 * np.sqrt(2 / 600)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4

    table = drawn[0].table
    risks = np.exp(0.2 - 0.3 * table["x"].to_numpy() + effects)
    np.testing.assert_allclose([own.areas["risk"] for own in drawn], risks)
    means = risks * table["E"].to_numpy()
    pearson = (np.array([own.table["y"] for own in drawn], float) - means) / np.sqrt(means)
    for moment in (pearson.ravel(), pearson.ravel() ** 2 - 1):
        assert abs(moment.mean()) < 4 * stats.sem(moment)
    assert drawn[0].parameters["correlation[b, a]"] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_seed_fixes_the_data_and_more_simulations_keep_the_first():
    (one,), (first, second), (other,) = (
        simulate(simulations=count, seed=seed) for count, seed in [(1, 1), (2, 1), (1, 2)]
    )
    pd.testing.assert_frame_equal(one.table, first.table)
    assert not any(own.table["y"].equals(one.table["y"]) for own in (second, other))


@pytest.mark.parametrize("case", slow_but(["icar"], calibration.CASES))
def test_every_model_and_family_simulates_data_that_it_can_fit(case):
    given = calibration.arguments(case)
    priors = prepare(Settings.from_keywords({"file": given.pop("graph"), **given})).model.priors
    (drawn,) = mb.simulate(graph=calibration.GRAPH, **given | {"sigma": None} | priors)
    prepare(Settings.from_keywords(given | {"file": calibration.GRAPH, "table": drawn.table}))
    assert np.isfinite([*drawn.parameters, *drawn.areas["risk"]]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
def test_the_truth_lines_up_with_a_fit():
    table = counts().sample(frac=1, random_state=3)
    (drawn,) = simulate(table, expected=None, population="E")
    assert drawn.table["standardised_expected"].sum() == pytest.approx(table["y"].sum())
    fit = mb.fit("y ~ 1 + x", drawn.table, GRAPH, **COLUMNS | {"expected": "standardised_expected"}, progress=False)
    assert set(drawn.parameters.index) == set(fit.summary().index)
    areas = fit.areas()
    pd.testing.assert_frame_equal(drawn.areas[["area", "outcome"]], areas[["area", "outcome"]])
    assert drawn.areas["risk"].between(areas["q025"], areas["q975"]).sum() >= 20


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"phi": None}, 'needs a value, or a prior to draw one from, for "phi"'),
        ({"correlation": None}, "sigma and correlation will do"),
        ({"intercept": "flat"}, "flat or has no exact draws"),
        ({"intercept": 80.0}, "absurdly large"),
        ({"simulations": 0}, "at least 1"),
        ({"expected": None, "population": "E"}, 'no column "y"'),
    ],
)
def test_what_cannot_be_simulated_is_refused(settings, message):
    with pytest.raises(mb.InputError, match=message):
        simulate(**settings)


def test_simulated_failures_keep_the_trials():
    table = counts(1).eval("spared = n - y")
    truth = {"intercept": 0, "latent": "iid", "sigma": 0.1}
    (drawn,) = mb.simulate("cbind(y, spared) ~ 1", table, GRAPH, area="area", family="binomial", **truth)
    assert (drawn.table["y"] != table["y"]).any()
    assert (drawn.table["y"] + drawn.table["spared"]).tolist() == table["n"].tolist()
