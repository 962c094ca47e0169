"""Fits with a user's family or another link, against built-in families and against models written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from users_families import CAUCHIT, NEGATIVE_BINOMIAL, STUDENT_T

import mbym_jax as mb

from samples import lattice, standard_errors_from

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")]

GRAPH = lattice(4, 5)
AREA = np.tile(np.arange(20), 4)
SHARED = {"area": "area", "chains": 2, "progress": False, "totals": "keep"}
PRIORS = {"intercept": "normal(0, 1)", "fixed": "normal(0, 1)", "sigma": "halfnormal(0.5)"}
FORMULA = "y ~ x + icar(area, scale=FALSE, name='field')"


def made_up(kind):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": np.array(GRAPH.ids)[AREA], "x": rng.normal(size=80), "n": 30, "E": 12.0})
    eta = 0.4 * table["x"].to_numpy() + 0.4 * np.sin(AREA // 5) + 0.3 * np.cos(AREA % 5) - 0.5
    responses = {
        "outliers": eta + 0.3 * rng.standard_t(4, 80) + np.isin(np.arange(80), [3, 50]) * 4,
        "shares": rng.binomial(30, -np.expm1(-np.exp(eta))),
        "counts": rng.poisson(12 * np.exp(eta) * rng.gamma(8, 1 / 8, 80)),
    }
    return table.assign(y=responses[kind])


def by_hand(table, likelihood):
    """The means and Monte Carlo errors of NumPyro's NUTS, with the field in the eigenvectors of the Laplacian."""
    values, vectors = np.linalg.eigh(GRAPH.laplacian.toarray())

    def model():
        intercept, slope = (numpyro.sample(f"beta[{name}]", dist.Normal()) for name in ("Intercept", "x"))
        sigma = numpyro.sample("field_sigma", dist.HalfNormal(0.5))
        field = sigma * (vectors[:, 1:] / np.sqrt(values[1:]) @ numpyro.sample("z", dist.Normal(jnp.zeros(19))))
        eta = intercept + slope * table["x"].to_numpy() + field[AREA]
        numpyro.sample("y", likelihood(eta), obs=table["y"].to_numpy())

    with jax.enable_x64(True):
        chain = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=6000, progress_bar=False)
        chain.run(jax.random.key(0))
        draws = {name: np.asarray(found) for name, found in chain.get_samples().items() if name != "z"}
    return {name: (x.mean(), x.std() / np.sqrt(effective_sample_size(x[None]))) for name, x in draws.items()}


@pytest.fixture(scope="module")
def stored_t(tmp_path_factory):
    folder = tmp_path_factory.mktemp("t") / "fit"
    return mb.fit(FORMULA, made_up("outliers"), GRAPH, family=STUDENT_T, out=folder, **SHARED, **PRIORS), folder


def test_students_t_matches_a_model_written_by_hand_in_both_samplers(stored_t):
    def likelihood(eta):
        return dist.StudentT(numpyro.sample("df", dist.Gamma(2, 0.1)), eta, numpyro.sample("scale", dist.HalfNormal()))

    table = made_up("outliers")
    exact = by_hand(table, likelihood)
    sparse = mb.fit(FORMULA, table, GRAPH, family=STUDENT_T, method="sparse", **SHARED, **PRIORS)
    for fit in (stored_t[0], sparse):
        assert standard_errors_from(fit, exact).abs().max() < 4
        assert fit.summary()["ess_bulk"].min() > 300


def test_a_stored_fit_opens_without_its_code_and_gives_the_rest_with_it(stored_t, tmp_path):
    fit, folder = stored_t
    bare, whole = mb.load(folder), mb.load(folder, family=STUDENT_T)
    for table in ("summary", "areas", "fitted", "effects"):
        pd.testing.assert_frame_equal(getattr(bare, table)(), getattr(fit, table)())
    np.testing.assert_array_equal(bare.idata.posterior["df"], fit.idata.posterior["df"])
    for needs_code in (bare.criteria, lambda: mb.extend(bare, 5000), lambda: bare.report(tmp_path / "bare.html")):
        with pytest.raises(mb.InputError, match=r"mb\.load\(folder, family=\.\.\.\)"):
            needs_code()

    pd.testing.assert_frame_equal(whole.criteria().pointwise, fit.criteria().pointwise)
    assert fit.criteria().pointwise["pit"][[3, 50]].min() > 0.98
    draws = len(fit.idata.posterior["draw"])
    assert len(mb.extend(whole, draws + 50, progress=False).idata.posterior["draw"]) == draws + 50
    whole.report(tmp_path / "report.html")
    assert "follows a student t distribution" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert np.isfinite(whole.morans_i().to_numpy()).all()


def test_a_changed_family_does_not_pass_for_the_fit_in_a_folder(stored_t):
    _, folder = stored_t
    shared = {key: value for key, value in SHARED.items() if key != "progress"}
    given = {"formula": FORMULA, "table": made_up("outliers"), "graph": GRAPH, **shared, **PRIORS}
    changed = mb.Family("student_t", lambda eta, df, scale: dist.StudentT(df + 1, eta, scale), STUDENT_T.priors)
    again = mb.fit_many({"fit": given | {"family": STUDENT_T}}, out=folder.parent, progress=False)
    assert again.summary()["skipped"].all()
    assert np.isfinite(again["fit"].posterior_predictive(draws=5)).all()
    assert "fit" in mb.fit_many({"fit": given | {"family": changed}}, out=folder.parent, progress=False).failed
    with pytest.raises(mb.InputError, match="other code"):
        mb.load(folder, family=changed)


def test_a_family_that_repeats_a_built_in_one_has_its_posterior_and_its_results():
    fits = [
        mb.fit(FORMULA, made_up("counts"), GRAPH, family=family, expected="E", **SHARED, **PRIORS)
        for family in ("negative_binomial", NEGATIVE_BINOMIAL)
    ]
    built_in, mine = fits
    exact = {name: (row["mean"], row["mcse_mean"]) for name, row in built_in.summary().iterrows()}
    assert standard_errors_from(mine, exact).abs().max() < 4
    ours, theirs = (fit.criteria().pointwise[["elpd_loo", "pit"]] for fit in fits)
    np.testing.assert_allclose(ours, theirs, atol=0.1)
    np.testing.assert_allclose(mine.areas()["exceedance"], built_in.areas()["exceedance"], atol=0.08)
    assert mine.rate_ratios()["kind"].tolist() == ["rate ratio"]


def test_cloglog_matches_a_model_written_by_hand_and_names_its_ratios(tmp_path):
    table = made_up("shares")
    fit = mb.fit(FORMULA, table, GRAPH, family="binomial", trials="n", link="cloglog", **SHARED, **PRIORS)
    exact = by_hand(table, lambda eta: dist.Binomial(30, -jnp.expm1(-jnp.exp(eta))))
    assert standard_errors_from(fit, exact).abs().max() < 4
    assert fit.rate_ratios()["kind"].tolist() == ["hazard ratio"]
    fit.save(tmp_path / "fit")
    stored = mb.load(tmp_path / "fit")
    assert stored.fitted()["mean"].mean() == pytest.approx(table["y"].mean() / 30, abs=0.01)
    assert stored.criteria().totals()["elpd_loo"] == pytest.approx(fit.criteria().totals()["elpd_loo"])


def test_the_log_link_of_a_binomial_finds_its_support_and_agrees_with_the_poisson_on_rare_cases():
    table = made_up("counts").assign(n=10**7)
    priors = PRIORS | {"intercept": "normal(-14, 3)"}
    binomial = mb.fit(FORMULA, table, GRAPH, family="binomial", trials="n", link="log", **SHARED, **priors)
    poisson = mb.fit(FORMULA, table, GRAPH, expected="n", **SHARED, **priors)
    exact = {name: (row["mean"], row["mcse_mean"]) for name, row in poisson.summary().iterrows()}
    assert standard_errors_from(binomial, exact).abs().max() < 4
    assert binomial.summary()["ess_bulk"].min() > 300
    assert binomial.rate_ratios()["kind"].tolist() == ["risk ratio"]


def test_a_family_with_columns_travels_to_a_cluster_and_predicts(tmp_path):
    distributed = pytest.importorskip("distributed")
    table = made_up("shares")
    given = {"formula": FORMULA, "table": table, "graph": GRAPH, "area": "area", "totals": "keep", "family": CAUCHIT}
    given |= PRIORS | {"chains": 2, "draws": 200, "warmup": 100}
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        fit = mb.fit_many({"cauchit": given}, out=tmp_path, client=client, progress=False)["cauchit"]
        held_out = mb.cross_validate(fit, folds=2, client=client, progress=False)
    assert held_out.totals()["coverage"] > 0.8
    assert 0.2 < fit.areas()["exceedance"].mean() < 0.8

    new = table.iloc[[7, 2, 5]].assign(n=[1000, 10, np.nan])
    predicted = fit.predict(new)
    risk, means = (predicted.summary(measure)["mean"].to_numpy() for measure in ("risk", "mean_count"))
    np.testing.assert_allclose(risk, fit.fitted()["mean"][[7, 2, 5]], rtol=1e-6)
    np.testing.assert_allclose(means, risk * new["n"])
    totals = fit.aggregate("area").summary("count")
    assert totals["mean"].sum() == pytest.approx(table["y"].sum(), rel=0.03)
    with pytest.raises(mb.InputError, match="not ratios"):
        fit.rate_ratios()
    fit.report(tmp_path / "report.html")


def test_students_t_passes_calibration():
    given = {"area": "area", "totals": "keep", "warmup": 60, "draws": 100, "simulations": 40, "progress": False}
    assert mb.calibrate(FORMULA, made_up("shares")[:40], GRAPH, family=STUDENT_T, **given, **PRIORS).passed
