"""Diagnostics of draws with ties, as refused moves make them, and of many short chains."""

import numpy as np
import pytest
import xarray as xr
from scipy import special

from mbym_jax.results import diagnostics
from mbym_jax.results.draws import for_arviz, import_arviz


@pytest.mark.parametrize("shape", [(4, 201), (64, 12)])
def test_tied_draws_in_several_batches_have_the_diagnostics_of_arviz(shape, monkeypatch):
    monkeypatch.setattr(diagnostics, "BATCH_VALUES", 2000)
    rng, arviz = np.random.default_rng(0), import_arviz()
    draws = (rng.normal(size=(7, *shape)) * np.linspace(1, 2, shape[0])[:, None]).round(1)
    data = for_arviz({"posterior": xr.Dataset({"x": (("chain", "draw", "which"), np.moveaxis(draws, 0, -1))})})
    ours = diagnostics.summarise(np.concatenate([draws, np.full((1, *shape), np.nan), np.ones((1, *shape))]))
    np.testing.assert_allclose(ours["r_hat"][:7], arviz.rhat(data)["x"], rtol=1e-8)
    np.testing.assert_allclose(ours["ess_bulk"][:7], arviz.ess(data, method="bulk")["x"], rtol=1e-8)
    assert ours[["r_hat", "ess_bulk", "ess_tail", "mcse_mean"]][7:].isna().all(axis=None)


@pytest.mark.parametrize("logit", [34.0, 40.0, -40.0])
def test_a_probability_that_rounds_to_its_limit_keeps_its_diagnostics(logit):
    """Independent draws pass, and a chain that lies apart still fails."""
    logits = np.random.default_rng(0).normal(logit, 5, (2, 4, 1000))
    logits[1, 0] -= 8 * np.sign(logit)
    probabilities = special.expit(logits) if logit > 0 else 1 - special.expit(-logits)
    assert np.isin(probabilities[0], [0, 1]).mean() > 0.2
    table = diagnostics.summarise(probabilities)
    assert table.loc[0, ["ess_bulk", "ess_tail"]].min(skipna=False) > 2000
    assert table["r_hat"][0] < 1.01 < 1.05 < table["r_hat"][1]
