"""Whole fits of models with terms, against a long independent run, R-INLA, and NumPyro's NUTS."""

import numpy as np
import pandas as pd
import pytest
import term_references
from frame_cases import space_time, term_problem
from term_references import IMPROPER, TERM_FITS, term_arguments, term_folder

import mbym_jax as mb
from mbym_jax.results.diagnostics import summarise
from mbym_jax.sampling.target.density import Target
from mbym_jax.sampling.warmup.jump_count import Distances
from mbym_jax.sampling.warmup.root_choice import Roots, warn_if_stuck

from samples import GRAPH, lattice, standard_errors_from

COLUMNS = {"area": "area", "time": "year", "expected": "E", "progress": False}
# These reach both roots, a product with ar1, a loading, a slope and a flat trend. The benchmark runs all twenty.
IN_CI = ("germany_covariate_rw2", "glasgow_besag_ar1", "ohio_bernardinelli", "sids_shared_copy")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "settings"),
    [("lanes", {"method": "sparse"}), ("spectral", {"chain_method": "vectorized", "precision": "float32"})],
)
def test_type_4_on_ohio_matches_the_long_run(factor, settings, reference_data, as_if_large, monkeypatch):
    """Warm-up drops a poor surrogate. Here it is kept, since the draws must be exact under any."""
    as_if_large()
    monkeypatch.setattr("mbym_jax.sampling.warmup.surrogate_fit.MOST_ERROR", np.inf)
    fit = mb.fit(**term_references.ohio_arguments(), **settings, progress=False)
    assert fit.converged
    assert fit.run["tuning"]["factor"] == factor
    assert fit.run["tuning"].get("steered", False) == (factor == "lanes")
    reference = pd.read_csv(term_references.ohio_folder() / "parameters.csv", index_col="variable")
    hyper = {name: (row["mean"], row["mcse_mean"]) for name, row in reference[1:].iterrows()}
    assert abs(standard_errors_from(fit, hyper)).max() < 4

    posterior = fit.idata["posterior"]
    level = posterior["beta"].values[..., 0] + posterior["space"].values.mean(axis=-1)
    (ours,), theirs = summarise(level[None]).itertuples(), reference.loc["mean_log_risk"]
    assert abs(ours.mean - theirs["mean"]) < 4 * np.hypot(ours.mcse_mean, theirs["mcse_mean"])

    # The reference has 20,000 draws, so its errors are nearly those of ours times the root of 4,000 / 20,000. Among
    # 1,848 risks, one passes 4 errors in one run of nine, and 5 errors in one of a thousand.
    risks = pd.read_csv(term_references.ohio_folder() / "risks.csv", dtype={"area": str, "year": str})
    both = fit.areas(diagnostics=True).merge(risks, left_on=["area", "time"], right_on=["area", "year"])
    errors = (both["mean_x"] - both["mean_y"]) / (both["mcse_mean"] * np.sqrt(1.2))
    assert len(both) == 88 * 21
    assert abs(errors).max() < 5
    assert errors.std() < 1.3
    assert abs(both["sd_x"] / both["sd_y"] - 1).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_CI)
def test_fitted_values_are_near_those_of_r_inla(name, reference_data):
    fit = mb.fit(**term_arguments(name), progress=False)
    ours, inla = fit.fitted(), pd.read_csv(term_folder(name) / "summary_fitted_values.csv")
    assert fit.converged
    assert (abs(inla["mean"] - ours["mean"]) / ours["sd"]).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", IMPROPER)
def test_the_improper_reference_fits_are_refused(name, reference_data):
    assert set(IMPROPER) < set(TERM_FITS)
    with pytest.raises(mb.InputError, match=r"improper.*Intercept"):
        mb.fit(**term_arguments(name), progress=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
def test_the_samplers_agree_where_counts_are_small_and_some_are_hidden():
    table = space_time().assign(E=lambda own: own["E"] / 5, y=lambda own: (own["y"] // 5).astype(object))
    table.loc[::7, "y"] = None
    table.loc[table["y"] == 1, "y"] = "1-2"
    formula = "y ~ 1 + x + leroux(area) + ar1(year) + icar(area):rw1(year)"
    priors = {"sigma": "gamma_precision(3, 0.2)", "rho": "beta(3, 3)", "alpha": "beta(2, 2)"}
    textbook, *tuned = (
        mb.fit(formula, table, GRAPH, **COLUMNS, **priors, chains=2, draws=1200, **own)
        for own in ({"method": "nuts", "target_accept": 0.95}, {"method": "sparse"}, {"method": "spectral"})
    )
    expected = {name: (row["mean"], row["mcse_mean"]) for name, row in textbook.summary().iterrows()}
    assert min(fit.summary()["ess_bulk"].min() for fit in (*tuned, textbook)) > 200
    for fit in tuned:
        assert abs(standard_errors_from(fit, expected)).max() < 4
        one, other = fit.areas(diagnostics=True), textbook.areas(diagnostics=True)
        assert (abs(one["mean"] - other["mean"]) / np.hypot(one["mcse_mean"], other["mcse_mean"])).max() < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sparse", "spectral"])
def test_a_plain_regression_has_the_gamma_posterior(method):
    table = space_time()
    fit = mb.fit("y ~ 1", table, GRAPH, **COLUMNS, latent="none", intercept="flat", method=method)
    (rate,) = summarise(np.exp(fit.idata["posterior"]["beta"].values[None, ..., 0])).itertuples()
    assert abs(rate.mean - table["y"].sum() / table["E"].sum()) < 4 * rate.mcse_mean
    assert rate.sd == pytest.approx(np.sqrt(table["y"].sum()) / table["E"].sum(), rel=0.1)


@pytest.mark.slow
def test_warm_up_can_turn_from_lanes_to_the_joint_factor(monkeypatch):
    monkeypatch.setattr(Roots, "joint_would_repay", lambda *_: True)
    fit = mb.fit("y ~ 1 + iid(area):rw1(year)", space_time(), GRAPH, **COLUMNS, method="sparse")
    assert fit.run["tuning"]["factor"] == "joint"
    assert fit.converged


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("side", "renewed", "fail"), [(15, 0.2, False), (15, 0.01, True), (70, 0.01, False)])
def test_stuck_lanes_give_way_to_a_joint_factor_unless_that_is_too_large(side, renewed, fail, caplog):
    graph = lattice(side, side)
    table = space_time(graph=graph, years=range(2001, 2026))
    model = term_problem("y ~ 1 + icar(area):rw1(year)", table=table, graph=graph).model
    distances = Distances(np.array([renewed]), jumps=1, gradients=10.0)
    roots = Roots(Target(model))
    assert roots.joint_would_repay(roots.root(roots.first), distances, refinements=4) == fail
    warn_if_stuck(distances)
    assert ("Fit regions apart" in caplog.text) == (renewed < 0.1)
