"""A stored fit with a spline, an ``A`` and a structure of the user's own."""

import json

import numpy as np
import pytest
from numpyro import distributions as dist

import mbym_jax as mb
from mbym_jax.runs.problem import assemble

from samples import GRAPH, ROOT

STORED = ROOT / "tests" / "fixtures" / "fit_v3"


def structure(sd=1.0):
    matrices = [GRAPH.laplacian, np.eye(GRAPH.n)]
    return mb.Structure(matrices, lambda tau: [tau, 0.5 * tau], {"tau": dist.LogNormal(2, sd)})


@pytest.mark.portability
def test_a_fit_stored_in_format_3_opens_with_its_draws_and_tables(tmp_path):
    """The folder was written once and must never be regenerated. Its ``A`` is ``cos(row * column)``."""
    fit = mb.load(STORED)
    assert fit.run == json.loads((STORED / "run.json").read_text(encoding="utf-8"))
    assert fit.run["format_version"] == 3
    posterior, x = fit._result.posterior, fit.table["x"].to_numpy(float)
    distance = abs((x[:, None] - x.min()) / np.ptp(x) * 2 - np.arange(-1, 4))
    splines = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    eta = posterior["beta"].values + posterior["f"].values @ splines.T + posterior["u"].values
    eta += posterior["g"].values @ np.cos(np.outer(np.arange(1, 4), np.arange(13)))
    np.testing.assert_allclose(fit.fitted()["mean"], np.exp(eta).mean(axis=(0, 1)), rtol=1e-5)
    assert "u_tau" in fit.summary().index
    assert len(fit.effects("f")) == 101
    with pytest.raises(mb.InputError, match=r"mb.load\(folder, objects="):
        fit.criteria()


def test_it_takes_back_its_own_structure_and_no_other():
    fit = mb.load(STORED, objects={"s": structure()})
    assert assemble(fit._result.settings, fit._result.dataset).fingerprint() == fit.run["fingerprint"]
    with pytest.raises(mb.InputError, match="not the structure that this fit was made with"):
        mb.load(STORED, objects={"s": structure(1.1)})
