"""`fit.marginal_likelihood()` against closed forms and quadrature that share no code with it."""

import copy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import integrate, linalg, special, stats

import mbym_jax as mb
from mbym_jax.results.evidence import annealing
from mbym_jax.results.evidence.estimate import from_weights

import dense
from inla_cases import relabelled, stand_in
from samples import ADJACENCY, GRAPH, counts, lattice, problem

GIVEN = {"area": "area", "progress": False}


def errors_from(truth, estimate):
    assert estimate.reliable
    return (estimate.log - truth) / estimate.mcse


def as_if_converged(fit):
    result = copy.copy(fit._result)
    result.convergence = SimpleNamespace(converged=True)
    return mb.Fit(result)


@pytest.mark.slow
def test_it_is_the_closed_form_of_a_gaussian_model_whichever_sampler_made_the_fit(tmp_path):
    """The intercept is all but known, so a gamma prior on the noise's precision gives a multivariate t."""
    table = counts(1).assign(z=lambda table: table["x"] + 0.3)
    given = {"family": "gaussian", "latent": "none", "intercept": "normal(0.3, 1e-4)", "noise": "gamma_precision(3, 2)"}
    mb.fit("z ~ 1", table, GRAPH, method="nuts", out=tmp_path / "fit", **given, **GIVEN)
    truth = stats.multivariate_t(np.full(len(table), 0.3), 2 / 3, df=6).logpdf(table["z"])
    estimate = mb.load(tmp_path / "fit").marginal_likelihood()
    assert abs(errors_from(truth, estimate)) < 3
    assert estimate.mcse < 0.015
    assert f"{estimate.log:.3f}" in str(estimate)


def test_with_known_scales_it_is_a_dense_gaussians_density():
    """The frame is then exact, so the draws do not matter. The map has islands and several components."""
    table = counts(1).assign(
        z=lambda table: np.log((table["y"] + 0.5) / table["E"]), sd=lambda table: table["E"] ** -0.5
    )
    priors = {"intercept": "normal(1, 2)", "fixed": "normal(0, 0.5)", "sigma": 0.7, "phi": 0.4}
    fit = stand_in("z ~ 1 + x", table, GRAPH, area="area", family="gaussian", sd="sd", latent="bym2", **priors)
    spatial = np.linalg.pinv(dense.icar(ADJACENCY)[0], rcond=1e-12)
    covariance = 0.49 * (0.4 * spatial + 0.6 * np.eye(GRAPH.n)) + 4 + 0.25 * np.outer(table["x"], table["x"])
    truth = stats.multivariate_normal(np.ones(GRAPH.n), covariance + np.diag(table["sd"] ** 2)).logpdf(table["z"])
    assert abs(errors_from(truth, as_if_converged(fit).marginal_likelihood(draws=100))) < 3

    unsure = copy.copy(fit._result)
    unsure.convergence = SimpleNamespace(converged=False)
    with pytest.warns(mb.ConvergenceWarning, match="unreliable: the chains have not converged"):
        assert not mb.Fit(unsure).marginal_likelihood(draws=100).reliable


def poisson_by_quadrature(y, expected):
    """Three areas in a row: an intercept N(0, 1), an unscaled ICAR, and an sd with the prior pc(1, 0.05)."""
    values, vectors = linalg.eigh(dense.laplacian(np.eye(3, k=1) + np.eye(3, k=-1)))
    axis = np.linspace(-6, 6, 81)
    standard = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    weights = stats.norm.pdf(standard).prod(axis=1) * (axis[1] - axis[0]) ** 3
    field = standard[:, 1:] @ (vectors[:, 1:] / np.sqrt(values[1:])).T

    def given(sigma):
        eta = standard[:, :1] + sigma * field + np.log(expected)
        return weights @ np.exp((y * eta - np.exp(eta) - special.gammaln(y + 1)).sum(axis=1))

    sigma = np.linspace(0, 4, 41)
    return np.log(integrate.simpson(stats.expon.pdf(sigma, scale=-1 / np.log(0.05)) * [*map(given, sigma)], x=sigma))


@pytest.mark.slow
def test_it_is_the_quadrature_of_a_small_poisson_model_and_its_error_is_honest():
    graph = lattice(1, 3)
    table = pd.DataFrame({"area": graph.ids, "y": [0, 2, 7], "E": [1.5, 2.0, 2.5]})
    given = {"latent": "icar", "scale": False, "intercept": "normal(0, 1)", "sigma": "pc(1, 0.05)"}
    fit = mb.fit("y ~ 1", table, graph, expected="E", **given, **GIVEN)
    truth = poisson_by_quadrature(table["y"].to_numpy(), table["E"].to_numpy())
    estimate = fit.marginal_likelihood()
    assert abs(errors_from(truth, estimate)) < 3
    assert estimate.mcse < 0.02
    gaps = [errors_from(truth, fit.marginal_likelihood(draws=400, seed=seed)) for seed in range(2, 10)]
    assert stats.chi2.ppf(0.001, 8) < np.square(gaps).sum() < stats.chi2.ppf(0.999, 8)

    # The same draws under another prior give that prior's result, which this check tells apart.
    other = as_if_converged(relabelled(fit, sigma="pc(1, 0.2)")).marginal_likelihood()
    assert abs(errors_from(truth, other)) > 6


@pytest.mark.slow
def test_annealing_mends_a_gaussian_approximation_that_is_far_off(monkeypatch):
    """The areas are independent, so the result is a product of single integrals. Most of their counts are 0."""
    graph, rng = lattice(15, 20), np.random.default_rng(0)
    table = pd.DataFrame({"area": graph.ids, "y": rng.poisson(0.3 * np.exp(1.5 * rng.normal(size=graph.n))), "E": 0.3})
    fit = mb.fit("y ~ 1", table, graph, expected="E", latent="iid", intercept=0.0, sigma=1.5, **GIVEN)
    eta = np.linspace(-12, 12, 2001)
    each = stats.poisson.pmf(table["y"].to_numpy()[:, None], 0.3 * np.exp(eta)) * stats.norm.pdf(eta, scale=1.5)
    truth = np.log(integrate.trapezoid(each, eta)).sum()
    estimate = as_if_converged(fit).marginal_likelihood(draws=500)
    assert abs(errors_from(truth, estimate)) < 3
    assert estimate.mcse < 0.06

    monkeypatch.setattr(annealing, "VARIANCE", np.inf)
    with pytest.warns(mb.ConvergenceWarning, match="unreliable, and probably too low"):
        assert not as_if_converged(fit).marginal_likelihood(draws=200).reliable


def test_the_weights_give_their_mean_and_its_error_unless_a_few_outweigh_the_rest():
    places = (np.arange(2000) + 0.5) / 2000
    estimate = from_weights(stats.norm.ppf(places, 800, 0.5), converged=True)
    assert estimate.reliable
    assert estimate.log == pytest.approx(800.125, abs=0.001)
    assert estimate.mcse == pytest.approx(np.sqrt(np.expm1(0.25) / 2000), rel=0.02)
    assert not from_weights(stats.norm.ppf(places, 0, 4), converged=True).reliable
    # These have many effective draws, and a tail without a mean.
    heavy = from_weights(np.log(1 + 0.01 * stats.pareto.ppf(places, 1)), converged=True)
    assert heavy.ess > 500
    assert not heavy.reliable


IMPROPER = {
    "intercept": ("y ~ 1 + x", {"preset": "inla"}, 'intercept is flat: set one such as intercept = "normal'),
    "coefficient": ("y ~ 1 + x", {"fixed": "flat"}, 'prior of "x" is flat: set one such as fixed ='),
    "sd": ("y ~ 1 + iid(area, name='a')", {"sigma": "flat"}, "prior of a_sigma is flat"),
    "noise": ("x ~ 1", {"family": "gaussian", "expected": None, "noise": "flat"}, "prior of noise is flat"),
    "islands": (
        "y ~ 1 + icar(area, scale=False)",
        {},
        r"icar\(area, scale=False\).* has 3 flat directions: use scale=",
    ),
    "trend": ("y ~ 1 + rw2(n)", {}, r"rw2\(n\).* has 1 flat direction: use .*free_trend"),
    "rankdef": ("y ~ 1 + icar(area, rankdef=6)", {}, "With rankdef or determinant, the density of icar"),
    "diagonal": ("y ~ 1 + icar(area, diagonal=0.1)", {}, "With diagonal, the density of icar"),
    "wishart": ("y ~ 1", {"latent": "imcar", "covariance": "inlamsm_wishart(4)"}, "INLAMSM's prior of covariance"),
    "rotation": ("y ~ 1", {"latent": "mmodel", "loadings": "free"}, 'free loadings .* loadings = "eigen"'),
}


def without_draws(formula, **settings):
    settings, dataset, model = problem(formula=formula, **settings)
    return mb.Fit(SimpleNamespace(settings=settings, dataset=dataset, model=model))


@pytest.mark.parametrize("name", IMPROPER)
def test_a_prior_that_does_not_integrate_to_one_is_named_with_its_remedy(name):
    formula, settings, message = IMPROPER[name]
    with pytest.raises(mb.InputError, match=message):
        without_draws(formula, **settings).marginal_likelihood()


def test_a_prior_that_a_stored_fit_lost_is_not_replaced_by_the_default():
    fit = without_draws("y ~ 1", sigma=dist.HalfCauchy(1.0))
    fit._result.settings = type(fit._result.settings).from_record(fit._result.settings.record())
    with pytest.raises(mb.InputError, match="does not hold one that was a Python object"):
        fit.marginal_likelihood()


@pytest.mark.parametrize("given", [{"draws": 10}, {"draws": 2.5e3}, {"seed": -1}])
def test_bad_arguments_are_refused(given):
    with pytest.raises(mb.InputError, match=f"{next(iter(given))} must be a whole number"):
        without_draws("y ~ 1").marginal_likelihood(**given)


def with_one_term(term, priors, **objects):
    table = counts(1).assign(z=lambda table: table["x"], sd=0.5)
    given = {"family": "gaussian", "sd": "sd", "intercept": "normal(0, 2)", "priors": {"u": priors}, "objects": objects}
    return table, as_if_converged(stand_in(f"z ~ 1 + {term}", table, GRAPH, area="area", **given))


@pytest.mark.slow
def test_a_structure_of_several_matrices_has_its_whole_constant():
    lag, centre = ADJACENCY / 5, np.cos(np.arange(GRAPH.n))
    table, fit = with_one_term("slm(area, W=W, centre=c, name='u')", {"sigma": 0.7, "rho": 0.6}, W=lag, c=centre)
    spread = 0.7 * np.linalg.inv(np.eye(GRAPH.n) - 0.6 * lag)
    truth = stats.multivariate_normal(centre, spread @ spread.T + 4 + 0.25 * np.eye(GRAPH.n)).logpdf(table["z"])
    assert abs(errors_from(truth, fit.marginal_likelihood(draws=100))) < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("icar(area, centre=c, name='u')", "centre beside its constraints"),
        ("leroux(area, constraints=c, determinant='unconstrained', name='u')", "determinant"),
    ],
)
def test_a_density_with_another_constant_is_refused(term, words):
    with pytest.raises(mb.InputError, match=words):
        with_one_term(term, {"sigma": 0.7}, c=np.cos(np.arange(GRAPH.n))[None])[1].marginal_likelihood()
