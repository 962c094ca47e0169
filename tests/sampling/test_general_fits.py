"""Fits with a spline, a dense ``A`` and a user's structure, against other samplers and by calibration."""

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import linalg

import mbym_jax as mb
from mbym_jax.sampling.standard import spectral_layout

from samples import GRAPH

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"area": np.tile(GRAPH.ids, 4), "x": RNG.uniform(size=52), "E": RNG.uniform(5, 30, 52)})
DENSE = RNG.normal(size=(52, 8)) / 3
TABLE["y"] = RNG.poisson(TABLE["E"] * np.exp(0.5 * np.sin(5 * TABLE["x"]) + DENSE @ RNG.normal(0, 0.4, 8)))
GIVEN = {"area": "area", "expected": "E", "intercept": "normal(0, 1)", "fixed": "normal(0, 1)", "progress": False}
FORMULA = (
    "y ~ x + pspline(x, k=7, scale=False, free_trend=False, name='f') + iid(basis, A=D, name='g') "
    "+ custom(area, structure=s, name='u')"
)
MATRICES = [GRAPH.laplacian.toarray(), np.eye(GRAPH.n)]
PRIORS = {"tau": dist.LogNormal(3, 0.7), "alpha": dist.Uniform()}


def objects():
    return {"D": DENSE, "s": mb.Structure(MATRICES, lambda tau, alpha: [tau * alpha, tau * (1 - alpha)], PRIORS)}


def by_hand():
    distance = abs((TABLE[["x"]].to_numpy() - TABLE["x"].min()) / np.ptp(TABLE["x"]) * 4 - np.arange(-1, 6))
    splines = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    eigenvalues, vectors = linalg.eigh(MATRICES[0])

    def normals(name, count):
        return numpyro.sample(name, dist.Normal().expand([count]).to_event(1))

    beta, tau, alpha = normals("beta", 2), *(numpyro.sample(f"u_{name}", PRIORS[name]) for name in ("tau", "alpha"))
    f = numpyro.sample("f_sigma", dist.HalfNormal(0.5)) * linalg.pinv(np.diff(np.eye(7), 2, 0)) @ normals("f_z", 5)
    g = numpyro.sample("g_sigma", dist.HalfNormal(0.5)) * normals("g_z", 8)
    u = vectors @ (normals("u_z", GRAPH.n) * (tau * (alpha * eigenvalues + 1 - alpha)) ** -0.5)
    for name, value in {"f": f, "g": g, "u": u}.items():
        numpyro.deterministic(name, value)
    eta = beta[0] + beta[1] * TABLE["x"].to_numpy() + splines @ f + DENSE @ g + u[np.arange(52) % GRAPH.n]
    numpyro.sample("y", dist.Poisson(TABLE["E"].to_numpy() * jax.numpy.exp(eta)), obs=TABLE["y"].to_numpy())


@pytest.fixture(scope="module")
def reference():
    with jax.enable_x64(True):
        mcmc = MCMC(NUTS(by_hand, target_accept_prob=0.9), num_warmup=500, num_samples=4000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        return {name: np.asarray(draws) for name, draws in mcmc.get_samples(group_by_chain=True).items()}


@pytest.mark.parametrize("method", ["sparse", "spectral"])
def test_the_posterior_is_that_of_a_numpyro_model_written_by_hand(method, reference, monkeypatch):
    monkeypatch.setattr(spectral_layout, "MOST_BORDER", 7)
    fit = mb.fit(FORMULA, TABLE, GRAPH, objects=objects(), sigma="halfnormal(0.5)", method=method, chains=2, **GIVEN)
    errors = []
    for name in ("beta", "f_sigma", "g_sigma", "u_tau", "u_alpha", "f", "g", "u"):
        both = fit.idata.posterior[name].values.astype(float), reference[name]
        variance = sum(draws.var(axis=(0, 1)) / effective_sample_size(draws) for draws in both)
        errors.extend(np.ravel((both[0].mean(axis=(0, 1)) - both[1].mean(axis=(0, 1))) / np.sqrt(variance)))
    assert np.abs(errors).max() < 4
    assert fit.converged
    assert np.isfinite(fit.criteria().pointwise["elpd_loo"]).all()


def test_they_are_calibrated():
    settings = {"sigma": "halfnormal(0.3)", "jumps": 4, "warmup": 60, "draws": 100, "simulations": 30}
    result = mb.calibrate(FORMULA, TABLE, GRAPH, objects=objects(), **GIVEN, **settings)
    assert result.p_value > 0.001, result
    assert not result.errors
