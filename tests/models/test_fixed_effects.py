"""The default prior of the fixed effects, and what a fit says when a prior decides one."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import distributions as dist
from scipy import stats

import mbym_jax as mb
from mbym_jax.results.convergence import check_convergence
from mbym_jax.results.sensitivity import decided_by_priors, power_scaling
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.problem import prepare
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.settings import SamplerSettings

from samples import GRAPH, ROOT, counts, jit, mbym, problem

pytestmark = pytest.mark.usefixtures("x64")

BROUGHT = ROOT / "tests" / "fixtures" / "brought"
TABLE = counts(3).assign(w=np.random.default_rng(1).normal(size=39))
# The formulas of a row span one space.
SAME_SPACE = [
    ("y ~ x * w", "y ~ center(x) * scale(w)"),
    ("y ~ 0 + cause + cause:x", "y ~ cause * x"),
    ("y ~ x + I(x**2)", "y ~ poly(x, 2)"),
    ("y ~ cause * (x + I(x**2)) + w", "y ~ 0 + cause + cause:poly(x, 2) + w"),
]


def prior_of_predictor(model):
    """The prior covariance of ``X beta``, and a basis of its flat directions."""
    columns, (_, precision) = model.beta.columns(model.design), model.beta.gaussian_prior()
    proper = columns[:, precision > 0]
    return proper / precision[precision > 0] @ proper.T, columns[:, precision == 0]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    formulas=st.sampled_from(SAME_SPACE),
    shifts=st.tuples(*[st.floats(-2500, 2500)] * 2),
    log_scales=st.tuples(*[st.floats(-6, 6)] * 2),
    intercept=st.sampled_from([None, "flat"]),
)
def test_the_prior_of_the_risks_ignores_shifts_scales_and_the_basis(formulas, shifts, log_scales, intercept):
    """The likelihood sees ``X beta`` alone, so equal priors of it give equal posteriors of the risks."""
    moved = {name: (TABLE[name] + a) * 10**b for name, a, b in zip("xw", shifts, log_scales, strict=True)}
    intercept = None if "0 +" in "".join(formulas) else intercept
    plain = problem(TABLE, formula=formulas[1], latent="iid").model.design
    expected = 10**2 * len(plain) * plain @ np.linalg.pinv(plain)
    model = problem(TABLE.assign(**moved), formula=formulas[0], latent="iid", intercept=intercept).model
    covariance, flat = prior_of_predictor(model)
    np.testing.assert_allclose(abs(flat), np.ones((39, int(intercept == "flat"))))
    np.testing.assert_allclose(covariance + 10**2 * (intercept == "flat"), expected, atol=1e-4)


@pytest.mark.parametrize("priors", [{}, {"intercept": "normal(1, 2)"}, {"fixed": {"w": 0.5, "x": "normal(0, 3)"}}])
def test_the_sampled_density_is_the_margin_of_the_g_prior(priors):
    model = problem(TABLE.eval("x = x + 7"), formula="y ~ x * w", latent="iid", sigma=1, **priors).model
    coordinates = Coordinates(model)
    theta = np.random.default_rng(0).normal(size=(6, coordinates.size)) * 5
    beta, log_prior = jit(jax.vmap(coordinates.decode_fixed))(theta)

    stated = {"intercept": [0], "fixed": [1, 2]}
    wide = np.setdiff1d(range(4), [at for key in priors for at in stated[key]])
    covariance = 10**2 * 39 * np.linalg.inv(model.design.T @ model.design)
    expected = stats.multivariate_normal(cov=covariance[np.ix_(wide, wide)]).logpdf(beta[:, wide])
    expected += stats.norm(1, 2).logpdf(beta[:, 0]) if "intercept" in priors else 0
    expected += stats.norm(0, 3).logpdf(beta[:, 1]) if "fixed" in priors else 0
    assert np.ptp(log_prior - expected) < 1e-8
    np.testing.assert_allclose(model.beta.linear_coordinates(beta), theta, atol=1e-9)


def test_flat_priors_on_powers_of_a_year_are_not_called_improper():
    table = TABLE.eval("x = x + 2020")
    model = problem(table, formula="y ~ x + I(x**2)", intercept="flat", fixed="flat").model
    assert np.linalg.cond(model.beta.columns(model.design)) < 1.001


@pytest.mark.slow
def test_slopes_on_a_calendar_year_are_those_of_the_centred_year(tmp_path, capsys):
    folder = BROUGHT / "uncentred_prior_a"
    assert mbym("fit", folder / "fit.toml", "--out", tmp_path / "fit", "--quiet") == 0
    assert "decides" not in capsys.readouterr().out
    slopes = mb.load(tmp_path / "fit").summary().loc[["beta[sex[F]:year]", "beta[sex[M]:year]"]]
    # The maximum likelihood values, with the areas' effects left out.
    np.testing.assert_allclose(slopes["mean"], [-0.123, 0.111], atol=0.003)
    np.testing.assert_allclose(slopes["sd"], 0.018, atol=0.002)

    columns = {"area": "id", "outcome": "sex", "expected": "E", "chains": 2, "progress": False}
    fit = mb.fit("y ~ 0 + sex + sex:year", folder / "counts.csv", folder / "map.gal", **columns, preset="inla")
    fit.report(tmp_path / "report.html")
    for text in (repr(fit), fit.run["cautions"][0], (tmp_path / "report.html").read_text(), fit._repr_html_()):
        assert "decides the coefficient of" in text
        assert "sex[F]:year" in text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_shifted_and_scaled_covariates_give_the_same_posterior_of_the_risks(seed):
    rng = np.random.default_rng(seed)
    table = TABLE.assign(y=rng.poisson(TABLE["E"] * np.exp(0.3 * TABLE["x"] * TABLE["w"] - 0.2 * TABLE["x"] ** 2)))
    moved = {name: (table[name] + rng.uniform(500, 2500)) * 10 ** rng.uniform(-4, 4) for name in "xw"}
    columns = {"area": "area", "outcome": "cause", "expected": "E", "latent": "iid", "chains": 2, "progress": False}
    formula = ["y ~ x * w + I(x**2)", "y ~ 0 + cause + cause:x + x:w + w", "y ~ cause * x + I(x**2) + I(w**2) + w"][
        seed
    ]
    one, other = (mb.fit(formula, own, GRAPH, **columns).areas(True) for own in (table, table.assign(**moved)))
    assert (abs(one["mean"] - other["mean"]) / np.hypot(one["mcse_mean"], other["mcse_mean"])).max() < 4.5
    np.testing.assert_allclose(one["sd"], other["sd"], rtol=0.2)


def gaussian_posterior(model, truth, noise, prior_sd):
    """Draws of a linear regression's coefficients under N(0, prior_sd^2), with their exact mean and covariance."""
    data = model.design.T @ model.design / noise**2
    covariance = np.linalg.inv(data + np.diag(np.asarray(prior_sd, dtype=float) ** -2))
    mean = covariance @ data @ truth
    return np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000), mean, covariance


@pytest.mark.parametrize("prior", ["normal(0, 0.2)", dist.StudentT(1e7, 0, 0.2)], ids=["normal", "any"])
def test_power_scaling_equals_its_derivatives_in_closed_form(prior):
    model = problem(TABLE.eval("x = x + 3"), intercept="flat", fixed=prior).model
    draws, mean, covariance = gaussian_posterior(model, [1, 2], 1, [np.inf, 0.2])
    _, later_mean, later = gaussian_posterior(model, [1, 2], 1, [np.inf, 0.2 / np.sqrt(1 + 1e-6)])
    share, shift = power_scaling(model.beta, draws)
    np.testing.assert_allclose(share, -np.log(later.diagonal() / covariance.diagonal()) / 1e-6, rtol=0.05)
    np.testing.assert_allclose(shift, (later_mean - mean) / 1e-6 / np.sqrt(covariance.diagonal()), rtol=0.05)


@pytest.mark.parametrize(
    ("slope", "noise", "named"),
    [(1, 1, False), (1, 300, True), (900, 30, True)],
    ids=["data", "weak data", "conflict"],
)
def test_a_presets_prior_is_named_when_it_holds_or_moves_a_coefficient(slope, noise, named):
    model = problem(TABLE, preset="bigdm").model
    draws = gaussian_posterior(model, [0, slope], noise, [np.inf, 31.62])[0]
    said = decided_by_priors(model.beta, ("Intercept", "x"), draws)
    assert ['For "x"' in line for line in said] == [True] * named


@pytest.mark.parametrize(
    ("centre", "sd", "message"), [(0, 1, "its bound of 8"), (8.5, 9, "fills the range"), (8.5, 0.05, "")]
)
def test_a_priors_bounds_are_named_when_they_hold_a_coefficient(centre, sd, message):
    model = problem(TABLE, intercept=0, fixed=dist.Uniform(8, 9)).model
    slope = stats.truncnorm((8 - centre) / sd, (9 - centre) / sd, centre, sd).rvs(2000, random_state=0)
    said = " ".join(decided_by_priors(model.beta, ("Intercept", "x"), np.column_stack([0 * slope, slope])))
    assert message in said
    assert bool(said) == bool(message)


def test_a_level_without_cases_is_named_before_sampling(caplog):
    prepare(read_config(BROUGHT / "no_cases_level_a" / "fit.toml"))
    assert 'The level "farm" of "setting" has no cases' in caplog.text
    assert "Merge it" in caplog.text
    assert "fixed" in caplog.text


GROUPED = TABLE.assign(band=np.arange(39) % 3 + 1, kind=np.where(np.arange(39) % 2, "odd", "even"))
BINOMIAL = {"family": "binomial", "expected": None, "trials": "n"}


@pytest.mark.parametrize(
    ("formula", "rows", "count", "settings", "message"),
    [
        ("y ~ C(band)", "band == 1", "0", {}, 'The level "1" of "band" has no cases'),
        ("y ~ x", "cause == 'b'", "0", {}, 'The outcome "b" has no cases'),
        (
            "y ~ cause * kind",
            "cause == 'c' and kind == 'odd'",
            "0",
            {},
            'level "c" of "cause" with "odd" of "kind" has',
        ),
        ("y ~ kind", "kind == 'odd'", "n", BINOMIAL, 'The level "odd" of "kind" has nothing but cases'),
        ("y ~ I(x > 1)", "x > 1", "0", {}, "that has no cases"),
        ("y ~ cause + kind", "cause == 'c' and kind == 'odd'", "0", {}, ""),
    ],
)
def test_every_kind_of_group_without_cases_is_named(formula, rows, count, settings, message, caplog):
    table = GROUPED.assign(y=(GROUPED["y"] + 1).mask(GROUPED.eval(rows), GROUPED.eval(count)), n=GROUPED["n"] + 1)
    table["n"] = table["n"].mask(table.eval(rows) & (count == "n"), table["y"]) + ~table.eval(rows)
    problem(table, formula=formula, **settings)
    assert message in caplog.text
    assert ("cases" in caplog.text) == bool(message)


def test_under_a_flat_prior_the_error_names_the_level():
    with pytest.raises(mb.InputError, match=r'improper.*"odd" of "kind" has no cases'):
        problem(GROUPED.eval("y = (y + 1) * (kind == 'even')"), formula="y ~ kind", intercept="flat", fixed="flat")


def test_divergences_are_not_blamed_on_a_hyperparameter_when_a_level_has_no_cases():
    good = pd.DataFrame({"sd": [1.0], "r_hat": [1.0], "ess_bulk": [900], "ess_tail": [900]})
    sampler = SamplerSettings(warmup=100, target_accept=0.99)
    assert "hyperparameter" in check_convergence(good, good, 50, sampler, 1000).problems[-1]
    problems = check_convergence(good, good, 50, sampler, 1000, lambda: ["farm has no cases."]).problems
    assert problems[0] == "farm has no cases."
    assert "hyperparameter" not in " ".join(problems)
    assert check_convergence(good, good, 0, sampler, 1000, lambda: ["farm has no cases."]).converged


@pytest.mark.slow
def test_the_command_names_the_level_without_cases(tmp_path, capsys):
    mbym("fit", BROUGHT / "no_cases_level_a" / "fit.toml", "--out", tmp_path / "fit", "--quiet")
    printed = capsys.readouterr().out
    assert printed.count('The level "farm" of "setting" has no cases') == 1
    assert "about a hyperparameter" not in printed
