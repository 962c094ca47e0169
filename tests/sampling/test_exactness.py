"""Whole fits against Stan, R-INLA and a closed form."""

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import mbym_jax as mb
from mbym_jax.results.diagnostics import ess_of_mean

import dense
import references
from samples import ADJACENCY, GRAPH, STAN_SIDS, counts, lattice, standard_errors_from


@pytest.mark.portability
def test_the_spectral_sampler_matches_stan_on_sids(sids_fit):
    assert sids_fit.run["tuning"]["factor"] == "spectral"
    assert sids_fit.converged
    assert abs(standard_errors_from(sids_fit, STAN_SIDS)).max() < 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "draws"), [pytest.param("sparse", 1000, marks=pytest.mark.portability), ("nuts", 2500)]
)
def test_the_other_samplers_match_stan_on_sids(method, draws):
    columns = {"area": "FIPS", "outcome": "PERIOD", "expected": "EXP"}
    fit = mb.fit(
        "SID ~ 1 + NWPROP", *mb.load_sids(), **columns, preset="bigdm", method=method, draws=draws, progress=False
    )
    assert fit.summary()["ess_bulk"].min() > 400
    assert abs(standard_errors_from(fit, STAN_SIDS)).max() < 4


@pytest.mark.slow
def test_the_sparse_sampler_matches_stan_on_valencia(reference_fit):
    fit, stan = reference_fit("valencia_mbym_sparse"), references.stan_on_valencia().T.to_dict("list")
    assert fit.run["tuning"]["jumps"]
    assert fit.converged
    assert len(stan) == 12
    assert abs(standard_errors_from(fit, stan)).max() < 4


def gaps_to_inla(fit, folder):
    """INLA's risks less the fit's in posterior sds, and INLA's total of fitted counts over the observed total.

    Under a flat intercept, the posterior mean of that total is exactly the observed one. The fit is held to that.
    """
    areas, inla = fit.areas(), pd.read_csv(folder / "summary_fitted_values.csv")["mean"]
    totals = np.tensordot(areas["expected"].to_numpy(), fit._result.risk(np.arange(len(areas))), 1)[None]
    assert fit.converged
    assert abs(totals.mean() - areas["observed"].sum()) < 4 * totals.std() / np.sqrt(ess_of_mean(totals)[0])
    return (inla - areas["mean"]) / areas["sd"], areas["expected"] @ inla / areas["observed"].sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sids74_bym2", "scotland_bym2", "germany_bym2"])
def test_bym2_risks_are_near_those_of_r_inla(name, reference_fit, reference_data, shipped):
    fit = mb.load(shipped("sids_bym2")) if name == "sids74_bym2" else reference_fit(name)
    gaps, _ = gaps_to_inla(fit, reference_data / "reference" / "inla" / name)
    assert abs(gaps).max() < 0.25


@pytest.mark.slow
def test_on_nyc_the_fit_has_the_exact_total_and_r_inla_is_too_high(reference_fit, reference_data):
    """R-INLA's error is known without MCMC, and it puts a few of the 2,095 tracts more than 0.25 sd off."""
    gaps, excess = gaps_to_inla(reference_fit("nyc_bym2"), reference_data / "reference" / "inla" / "nyc_bym2")
    assert excess == pytest.approx(1.044, abs=0.001)
    assert gaps.min() > 0
    assert gaps.mean() < 0.25


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
@pytest.mark.parametrize("method", ["spectral", "sparse", "whitened_nuts"])
def test_a_linear_gaussian_model_matches_its_closed_form(method):
    """All hyperparameters are fixed. Alpha is near 1, so the intercept and the field's level are confounded."""
    table = counts().assign(z=np.cos(np.arange(26.0)))
    table.loc[3, "x"] = np.nan
    covariance, alpha = np.array([[0.5, 0.2], [0.2, 0.3]]), [0.99, 0.4]
    priors = {
        "covariance": covariance,
        "alpha": alpha,
        "noise": 0.4,
        "intercept": "normal(1, 2)",
        "fixed": "normal(0, 1)",
    }
    model = {"family": "gaussian", "latent": "mmodel", "area": "area", "outcome": "cause", "method": method}
    fit = mb.fit("x ~ 1 + z", table, GRAPH, **model, **priors, chains=2, warmup=100, draws=1500, progress=False)

    effect = dense.mixed(
        [dense.car(ADJACENCY, own) for own in alpha], np.ones((0, 13)), dense.eigen_loadings(covariance)
    )
    seen = table["x"].notna().to_numpy()
    design = np.column_stack([np.ones(26), table["z"], np.eye(26)])[seen]
    precision = design.T @ design / 0.4**2
    precision[2:, 2:] += effect.precision
    precision[:2, :2] += np.diag([0.25, 1])
    posterior = np.linalg.inv(precision)
    mean = posterior @ (design.T @ table["x"][seen] / 0.4**2 + np.eye(28)[0] / 4)

    drawn = fit.idata["posterior"]
    draws = np.concatenate([drawn["beta"].values, drawn["effect"].values.mT.reshape(2, -1, 26)], axis=-1)
    white = np.moveaxis((draws - mean) @ np.linalg.cholesky(precision), -1, 0)
    for moment in (white, white**2 - 1):
        assert abs(moment.mean(axis=(1, 2)) / moment.std(axis=(1, 2)) * np.sqrt(ess_of_mean(moment))).max() < 4.5
    assert fit.summary().loc["beta[Intercept]", "ess_bulk"] > 1000
    assert fit.summary().loc["noise[a]", ["mean", "sd"]].tolist() == [pytest.approx(0.4), 0]


@pytest.mark.slow
@pytest.mark.parametrize("latent", ["icar", "imcar", "mbym"])
def test_fixed_effects_mix_on_a_small_map_with_large_counts(latent):
    """The data pin every risk, so the field has to undo any change in a slope, at whatever scale it has.

    And under the BYM, the intercepts' spread vanishes as phi nears 1.
    """
    graph, rng = lattice(4, 4), np.random.default_rng(0)
    table = counts(1 if latent == "icar" else 2, graph)
    table["E"] *= 100
    table["y"] = rng.poisson(table["E"] * np.exp(0.3 * rng.normal(size=len(table))))
    columns = {"area": "area", "outcome": "cause", "expected": "E"}
    fit = mb.fit("y ~ 0 + cause + x", table, graph, **columns, latent=latent, method="sparse", progress=False)
    assert fit.converged
    assert fit.idata["sample_stats"]["n_steps"].mean() < 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "settings", [{"phi": [0.0, 1.0]}, {"latent": "car", "fixed": dist.HalfNormal(1.0)}], ids=["phi", "slope"]
)
def test_models_at_the_edge_agree_with_numpyros_nuts(settings):
    """A loading that is singular, and a constrained slope with no intercept to take the field's level."""
    given = {"area": "area", "outcome": "cause", "expected": "E", "chains": 2, "progress": False} | settings
    second = mb.fit("y ~ 0 + x", counts(), GRAPH, **given, method="nuts", target_accept=0.95).summary().query("sd > 0")
    for method in ("spectral", "sparse"):
        tuned = mb.fit("y ~ 0 + x", counts(), GRAPH, **given, method=method)
        assert abs(standard_errors_from(tuned, second[["mean", "mcse_mean"]].T.to_dict("list"))).max() < 4
