"""Forecasts of real fits."""

import interval_coverage
import numpy as np
import pandas as pd
import pytest

import mbym_jax as mb
from mbym_jax.results.diagnostics import summarise

from samples import lattice

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")]


def test_a_forecast_is_that_of_a_fit_with_those_rows_missing():
    """Unscaled, and beside a flat intercept, the walk's law does not depend on how many periods it has."""
    graph, rng = lattice(2, 3), np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(7), graph.ids], names=["year", "area"]).to_frame(False)
    table["y"] = rng.poisson(30 * np.exp(0.15 * table["year"] + 0.3 * np.sin(table["area"].astype(int))))
    table, future = table.assign(E=30, y=table["y"].where(table["year"] < 5)), table["year"] >= 5
    formula = "y ~ 1 + rw1(year, scale=False) + icar(area):ar1(year)"
    given = {"area": "area", "expected": "E", "intercept": "flat", "chains": 2, "draws": 1000, "progress": False}
    predicted = np.log(mb.fit(formula, table[~future], graph, **given).predict(table[future]).draws().values)
    whole = mb.fit(formula, table, graph, **given)._result
    held = whole.row_predictor(np.flatnonzero(future))

    def moments(draws):
        """Each row's mean, how often it is far from the other fit's, and the same for the areas' contrasts."""
        gaps = draws - held.mean(axis=(1, 2), keepdims=True)
        contrasts, scale = (np.diff(own.reshape(2, 6, 2, -1), axis=1).reshape(10, 2, -1) for own in (gaps, held))
        far = [abs(own) > other.std(axis=(1, 2), keepdims=True) for own, other in ((gaps, held), (contrasts, scale))]
        return summarise(np.concatenate([gaps, contrasts, *far]))

    one, other = moments(np.moveaxis(predicted, -1, 0)), moments(held)
    assert (abs(one["mean"] - other["mean"]) / np.hypot(one["mcse_mean"], other["mcse_mean"])).max() < 4.5


def test_intervals_cover_at_their_level():
    found = interval_coverage.study(12, draws=200)
    assert found["p_value"].min() > 1e-4
    # All rows together are sharper. Their shares are skewed, so the error is taken to be at least its usual size.
    assert (abs(found["all"] - 0.9) < 4.5 * np.maximum(found["error"], 0.04)).all()
