"""A stored fit with terms."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mbym_jax as mb
from mbym_jax.runs.problem import assemble

from samples import ROOT

STORED = ROOT / "tests" / "fixtures" / "fit_v2"


@pytest.mark.portability
def test_a_fit_stored_in_format_2_opens_whole(tmp_path):
    """The folder was written once and must never be regenerated."""
    fit = mb.load(STORED)
    assert fit.run == json.loads((STORED / "run.json").read_text(encoding="utf-8"))
    assert fit.run["format_version"] == 2
    assert assemble(fit._result.settings, fit._result.dataset).fingerprint() == fit.run["fingerprint"]

    table, posterior = fit.table, fit.idata["posterior"]
    oral = (table["cause"] == "oral").to_numpy()

    def by_row(name):
        dims = posterior[name].dims[2:]
        return posterior[name].sel({dim: xr.DataArray(table[dim].astype(str).tolist()) for dim in dims}).values

    loading = np.where(oral, posterior["shared_loading"].values[..., None], 1)
    eta = posterior["beta"].values[..., oral * 1] + loading * by_row("shared") + by_row("both") + by_row("ages")
    mean = table["pop"].to_numpy(float) * np.exp(eta + table["x"].to_numpy(float) * by_row("slope"))
    np.testing.assert_allclose(fit.fitted()["mean"], mean.mean(axis=(0, 1)), rtol=1e-5)
    np.testing.assert_allclose(pd.read_csv(STORED / "fitted.csv")["mean"], mean.mean(axis=(0, 1)), rtol=1e-5)

    y, size = table["y"].to_numpy(float), posterior["size"].sel(outcome="oral").values[..., None]
    each = np.where(oral, stats.nbinom.logpmf(y, size, size / (size + mean)), stats.poisson.logpmf(y, mean))
    del fit._result.groups["log_likelihood"]
    np.testing.assert_allclose(fit.log_likelihood(), (table["w"].to_numpy(float) * each)[..., ~np.isnan(y)], rtol=1e-4)

    fit.save(tmp_path / "again")
    assert (tmp_path / "again" / "areas.csv").read_text() == (STORED / "areas.csv").read_text()
