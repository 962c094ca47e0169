"""Summaries, diagnostics, criteria and predictions, against ArviZ and SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats
from scipy.special import logsumexp

import mbym_jax as mb
from mbym_jax.results.convergence import FoundModes, check_convergence
from mbym_jax.results.derived.residuals import morans_i
from mbym_jax.results.diagnostics import summarise
from mbym_jax.results.draws import for_arviz, import_arviz
from mbym_jax.results.modes import mode_traffic
from mbym_jax.runs.problem import assemble
from mbym_jax.settings import SamplerSettings

import dense
from samples import ADJACENCY, GRAPH, ROOT, counts, lattice, mbym

arviz = import_arviz()
STORED = ROOT / "tests" / "fixtures" / "fit_v1"


def predictor(fit):
    """Draws ``(chain, draw, row)``, by labels alone."""
    table, posterior = fit.table, fit.idata["posterior"]
    effect = posterior["effect"].sel(
        area=xr.DataArray(table["FIPS"].tolist()), outcome=xr.DataArray(table["PERIOD"].tolist())
    )
    return effect.values + posterior["beta"].values @ np.stack([np.ones(200), table["NWPROP"].astype(float)])


@pytest.mark.portability
@pytest.mark.parametrize(
    ("correlation", "shift", "length"), [(0.0, 0, 500), (0.9, 0, 501), (-0.5, 0, 200), (0.3, 1, 300)]
)
def test_diagnostics_equal_those_of_arviz(correlation, shift, length):
    noise = np.random.default_rng(0).standard_t(5, size=(3, 4, length))
    draws = signal.lfilter([1], [1, -correlation], noise) + shift * np.arange(4)[:, None]
    data = for_arviz({"posterior": xr.Dataset({"x": (("chain", "draw", "which"), np.moveaxis(draws, 0, -1))})})
    ours = summarise(draws)
    np.testing.assert_allclose(ours["r_hat"], arviz.rhat(data)["x"], rtol=1e-8)
    np.testing.assert_allclose(ours["ess_bulk"], arviz.ess(data, method="bulk")["x"], rtol=1e-8)
    np.testing.assert_allclose(ours["ess_tail"], arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"], rtol=1e-8)
    np.testing.assert_allclose(ours["mcse_mean"], arviz.mcse(data)["x"], rtol=1e-8)


@pytest.mark.parametrize(
    ("parameter", "area", "divergences", "message"),
    [
        ({}, {}, 0, None),
        ({"r_hat": 1.02}, {}, 0, "worst: phi, 1.020"),
        ({"ess_tail": 100}, {}, 0, "Extend the fit to draws = 6000"),
        ({}, {"ess_bulk": 150}, 0, "worst: area 7"),
        ({}, {"r_hat": np.nan, "sd": 0}, 0, "worst: area 7"),
        ({}, {}, 5, "Set target_accept = 0.95"),
    ],
)
def test_each_failed_check_says_what_to_do(parameter, area, divergences, message):
    good = {"sd": 1, "r_hat": 1.001, "ess_bulk": 900, "ess_tail": 900}
    parameters = pd.DataFrame([good | parameter, {"sd": 0}], ["phi", "fixed"])
    sampler = SamplerSettings(method="auto", chains=4, warmup=300, target_accept=0.8)
    verdict = check_convergence(parameters, pd.DataFrame([good | area], ["area 7"]), divergences, sampler, 1000)
    assert verdict.converged if message is None else message in " ".join(verdict.problems)


@pytest.mark.parametrize(
    ("r_hat", "divergences", "settings", "remedy"),
    [
        (1.06, 0, {}, "Extend the fit to draws = 12000."),
        (1.3, 0, {}, "Fit again with warmup = 600 and draws = 12000."),
        (1.3, 0, {"method": "nuts"}, 'Use method = "auto"'),
        (1.06, 9, {"target_accept": 0.95}, "Set target_accept = 0.99."),
        (1.06, 9, {"target_accept": 0.99}, "Give it a tighter prior."),
    ],
)
def test_many_failed_checks_get_one_remedy(r_hat, divergences, settings, remedy):
    bad = pd.DataFrame([{"sd": 1, "r_hat": r_hat, "ess_bulk": 50, "ess_tail": 90}], ["phi"])
    *faults, last = check_convergence(bad, bad, divergences, SamplerSettings(warmup=300, **settings), 1000).problems
    assert remedy in last
    assert len(faults) >= 4
    assert not any("=" in fault for fault in faults)


@pytest.mark.parametrize(
    ("second", "weights", "complete", "message"),
    [
        (np.random.default_rng(0).random((4, 1000)) < 0.3, [0.7, 0.3], True, None),
        (np.zeros((4, 1000)), [0.9999, 0.0001], True, None),
        (np.zeros((4, 1000)), [0.6, 0.4], True, "hardly move between the modes"),
        (np.repeat(np.arange(1024)[:, None] % 2, 10, axis=1), [0.5, 0.5], True, "hardly move between the modes"),
        (np.tile(np.arange(1000) // 100 % 2, (4, 1)), [0.5, 0.5], True, "The modes' shares have an ESS"),
        (np.random.default_rng(0).random((4, 1000)) < 0.3, [0.7, 0.3], False, "more modes than the search"),
    ],
)
def test_chains_must_move_between_the_modes_that_matter(second, weights, complete, message):
    good = pd.DataFrame([{"sd": 1, "r_hat": 1.001, "ess_bulk": 900, "ess_tail": 900}], ["phi"])
    modes = FoundModes(mode_traffic(1 + second.astype(int), weights), complete)
    verdict = check_convergence(good, good, 0, SamplerSettings(warmup=300), 1000, modes=modes)
    assert verdict.converged if message is None else message in verdict.problems[0]
    assert verdict.mode_shares[1] == pytest.approx(second.mean())


@pytest.mark.portability
def test_arviz_reads_the_fit_and_its_file(sids_fit, shipped):
    posterior = sids_fit.idata["posterior"]
    assert posterior["effect"].dims == ("chain", "draw", "area", "outcome")
    assert posterior["covariance"].dims[2:] == ("outcome", "outcome2")
    assert posterior["area"].values[0] == "37009"
    assert len(arviz.summary(sids_fit.idata, var_names=["beta", "phi"])) == 4
    assert arviz.plot_trace(sids_fit.idata, var_names=["phi"]) is not None
    from_file = arviz.from_netcdf(str(shipped("sids_mbym") / "posterior.nc"))
    np.testing.assert_array_equal(from_file["posterior"]["phi"], posterior["phi"])


def test_risks_and_log_likelihoods_follow_from_the_draws(sids_fit):
    risk, areas = np.exp(predictor(sids_fit)), sids_fit.areas()
    assert areas.geometry.notna().all()
    np.testing.assert_allclose(areas["mean"], risk.mean(axis=(0, 1)))
    np.testing.assert_allclose(areas["q975"], np.quantile(risk, 0.975, axis=(0, 1)))
    np.testing.assert_allclose(areas["exceedance"], (risk > 1).mean(axis=(0, 1)))
    expected = stats.poisson(areas["expected"].to_numpy() * risk).logpmf(areas["observed"].to_numpy())
    np.testing.assert_allclose(sids_fit.log_likelihood(), expected, atol=1e-10)


@pytest.mark.portability
@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_criteria_equal_arviz_and_their_definitions(sids_fit):
    totals, loo = sids_fit.criteria().totals(), arviz.loo(sids_fit.idata, reff=1.0, pointwise=True)
    assert totals["elpd_loo"] == pytest.approx(loo["elpd_loo"] if arviz.__version__ < "1" else loo.elpd)
    assert totals["high_k"] == (np.asarray(loo.pareto_k) > 0.7).sum()
    assert ("LOO is unreliable" in str(sids_fit.criteria())) == (totals["high_k"] > 0)

    values, areas = sids_fit.log_likelihood().values.reshape(4000, -1), sids_fit.areas()
    assert totals["waic"] == pytest.approx(
        -2 * (logsumexp(values, axis=0, b=1 / 4000) - values.var(axis=0, ddof=1)).sum()
    )
    at_mean = stats.poisson(areas["expected"] * np.exp(predictor(sids_fit).mean(axis=(0, 1)))).logpmf(areas["observed"])
    assert totals["dic"] == pytest.approx(-4 * values.mean(axis=0).sum() + 2 * at_mean.sum())
    # R-INLA 24.12.11 gives 892.3 and 897.7 for this model.
    assert (totals["waic"], totals["dic"]) == pytest.approx((892.3, 897.7), abs=3)


def test_posterior_predictive_draws_have_the_models_mean(sids_fit):
    mean = sids_fit.areas()["expected"].to_numpy() * np.exp(predictor(sids_fit))
    residuals = (sids_fit.posterior_predictive().values - mean) / np.sqrt(mean)
    assert abs(residuals.mean(axis=(0, 1))).max() < 4.5 / np.sqrt(4000)
    assert residuals.var() == pytest.approx(1, abs=0.01)
    assert sids_fit.posterior_predictive(draws=10).shape == (4, 10, 200)


@pytest.mark.slow
def test_prior_predictive_draws_have_the_closed_form_variance():
    priors = {"intercept": "normal(1, 0.5)", "sigma": 0.8, "phi": 0.75, "noise": 0.3}
    drawn = mb.prior_predictive("x ~ 1", counts(1), GRAPH, area="area", family="gaussian", draws=4000, **priors)
    responses = drawn["prior_predictive"]["response"].values[0]
    variance = 0.5**2 + 0.3**2 + 0.8**2 * (0.75 * np.diag(dense.Gaussian(*dense.icar(ADJACENCY)).covariance) + 0.25)
    assert abs((responses.mean(axis=0) - 1) / np.sqrt(variance / 4000)).max() < 4.5
    np.testing.assert_allclose(responses.var(axis=0) / variance, 1, atol=4.5 * np.sqrt(2 / 4000))
    assert drawn["prior"]["effect"].shape == (1, 4000, 13, 1)


@pytest.mark.slow
def test_compare_ranks_fits_and_refuses_other_responses(sids_fit, shipped, capsys, caplog):
    worse = mb.load(shipped("sids_mbym"))
    worse._result.posterior["beta"].values[...] += 1
    worse._result.groups.pop("log_likelihood")
    table = mb.compare({"shifted": worse, "mbym": sids_fit})
    gap = worse.criteria().pointwise["elpd_loo"] - sids_fit.criteria().pointwise["elpd_loo"]
    assert list(table.index) == ["mbym", "shifted"]
    assert table.loc["shifted", ["elpd_diff", "se_diff"]].tolist() == pytest.approx(
        [gap.sum(), gap.std(ddof=0) * 200**0.5]
    )
    assert ("LOO is unreliable" in caplog.text) == (table["high_k"].sum() > 0)
    assert mbym("compare", shipped("sids_mbym")) == 0
    assert "elpd_loo" in capsys.readouterr().out
    assert mbym("compare", shipped("sids_mbym"), shipped("sids_bym2")) == 2
    assert "different responses" in capsys.readouterr().err


def test_the_spatial_part_equals_the_dense_conditional_mean(sids_fit):
    spatial = dense.Gaussian(*dense.icar(sids_fit.graph.adjacency.toarray())).covariance
    posterior, means = sids_fit.idata["posterior"], []
    thinned = (
        posterior[name].values.reshape(4000, *posterior[name].shape[2:])[::20]
        for name in ("covariance", "phi", "effect")
    )
    for covariance, phi, effect in zip(*thinned, strict=True):
        shared = np.kron(covariance * np.sqrt(np.outer(phi, phi)), spatial)
        own = np.kron(covariance * np.sqrt(np.outer(1 - phi, 1 - phi)), np.eye(100))
        means.append(shared @ np.linalg.solve(shared + own, effect.T.ravel()))
    np.testing.assert_allclose(sids_fit.parts()["spatial"], np.mean(means, axis=0), atol=1e-4)


def test_morans_i(sids_fit):
    chessboard = np.indices((6, 6)).sum(axis=0).reshape(1, -1) % 2
    assert morans_i(chessboard, lattice(6, 6).adjacency) == pytest.approx(-1)
    table = sids_fit.morans_i()
    assert ((table["low"] < table["morans_i"]) & (table["morans_i"] < table["high"])).all()
    # Replicated residuals are independent, so their I has about the textbook variance, 2 / (sum of weights).
    np.testing.assert_allclose(table["high"] - table["low"], 2 * 1.96 * np.sqrt(2 / 490), rtol=0.2)


def possible_r_hats(draws):
    """Folding ties the two middle draws, and the processor's rounding of ``exp`` may put either first."""
    lower, upper = np.sort(draws, axis=None)[draws.size // 2 - 1 :][:2]
    folded = np.maximum(draws - upper, lower - draws)
    bulk, *tails = (
        float(arviz.rhat(own, method="z_scale"))
        for own in (draws, *(folded + tilt * draws for tilt in (-1e-12, 0, 1e-12)))
    )
    return np.maximum(bulk, tails)


@pytest.mark.portability
def test_a_fit_stored_in_format_1_opens_whole(tmp_path):
    """The folder was written once and must never be regenerated."""
    fit = mb.load(STORED)
    assert fit.run == json.loads((STORED / "run.json").read_text(encoding="utf-8"))
    assert fit.graph.ids[:3] == ("</script>", "=1+1", "007")
    assert (fit.graph.n_edges, fit.graph.geometry.crs.to_epsg(), fit.graph.geometry.area.sum()) == (16, 3857, 8)
    assert fit.table["y"].tolist()[:2] == ["<5", "12"]
    assert fit.idata["posterior"]["effect"].shape == (2, 20, 8, 2)
    pd.testing.assert_frame_equal(fit.summary(), pd.read_csv(STORED / "summary.csv", index_col=0))
    stored_areas, stored_likelihood = fit._result.areas, fit._result.groups.pop("log_likelihood")["response"]
    fit._result._areas = None
    tables = fit._result.areas, stored_areas
    pd.testing.assert_frame_equal(*(table.drop(columns="r_hat") for table in tables), check_dtype=False)
    possible = np.array([possible_r_hats(draws) for draws in fit._result.risk(np.arange(16))])
    for table in tables:
        np.testing.assert_allclose(abs(possible - table[["r_hat"]].to_numpy()).min(axis=1), 0, atol=1e-10)
    np.testing.assert_allclose(fit.log_likelihood(), stored_likelihood)
    assert np.isfinite(stored_areas["mean"]).all()
    assert stored_areas["observed"].isna().sum() == 3
    assert assemble(fit._result.settings, fit._result.dataset).fingerprint() == fit.run["fingerprint"]
    fit.save(tmp_path / "again")
    assert (tmp_path / "again" / "areas.csv").read_text() == (STORED / "areas.csv").read_text()
