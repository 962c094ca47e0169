import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

import mbym_jax as mb
from mbym_jax.models.families import FAMILIES
from mbym_jax.models.families.links import LINKS
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.warmup.regression import Regression

from samples import counts, jit, problem
from selection import slow_but

pytestmark = pytest.mark.usefixtures("x64")

ETA = np.linspace(-1, 1, 26)
BINOMIAL = {"family": "binomial", "expected": None, "trials": "n", "latent": "iid"}


def log_likelihood(made, extra=None):
    (rows,) = made.model.observations(made.dataset)
    return jit(lambda eta: rows.log_likelihood(made.model.family, eta, extra or {}))(ETA)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_a_link_has_its_inverse_and_its_slope(link):
    fitted, step = np.linspace(0.05, 0.95, 7), 1e-6
    np.testing.assert_allclose(link.inverse(link.forward(fitted)), fitted)
    slope = (link.forward(fitted + step) - link.forward(fitted - step)) / (2 * step)
    np.testing.assert_allclose(link.slope(fitted), slope, rtol=1e-7)


def test_each_outcome_may_have_its_link():
    table = counts()
    made = problem(table, link={"b": "probit"}, **BINOMIAL)
    chance = np.where(table["cause"] == "a", special.expit(ETA), stats.norm.cdf(ETA))
    np.testing.assert_allclose(log_likelihood(made), stats.binom.logpmf(table["y"], table["n"], chance))
    np.testing.assert_allclose(made.model.family.mean(ETA, {}, made.dataset), table["n"] * chance)
    assert made.settings.record()["model"]["link"] == {"b": "probit"}


@pytest.mark.parametrize("known", [False, True])
def test_a_gaussian_with_the_log_link_has_its_noise_on_the_scale_of_the_response(known):
    table = counts().assign(se=3.0)
    made = problem(table, family="gaussian", link="log", expected=None, latent="iid", sd="se" if known else None)
    found = log_likelihood(made, {"noise": np.full(2, 3.0)})
    np.testing.assert_allclose(found, stats.norm.logpdf(table["y"], np.exp(ETA), 3))
    assert made.model.spread == (1, 1)
    assert known or made.model.priors["noise"] == f"pc({3 * table['y'].std(ddof=0):.4g}, 0.01)"


def test_a_binomial_with_the_log_link_has_no_density_where_a_probability_would_pass_1():
    table = counts()
    made, inside = problem(table, link="log", **BINOMIAL), ETA < 0
    found, family = log_likelihood(made), made.model.family
    np.testing.assert_allclose(found[inside], stats.binom.logpmf(table["y"], table["n"], np.exp(ETA))[inside])
    assert np.isneginf(found[~inside]).all()
    np.testing.assert_allclose(family.mean(ETA, {}, made.dataset), table["n"] * np.minimum(np.exp(ETA), 1))
    assert family.of_outcome[0].ratio == "risk ratio"


def test_under_the_log_link_chains_start_where_the_probabilities_are_below_1():
    _, dataset, model = problem(formula="y ~ 1", link="log", intercept="flat", **BINOMIAL)
    coordinates = Coordinates(model)
    theta, _ = Regression(model, coordinates).fit(model.observations(dataset))
    (intercept,) = jit(coordinates.decode)(theta)[0]["beta"]
    assert np.exp(intercept) == pytest.approx(dataset.lower.sum() / dataset.exposure.sum(), rel=1e-4)


def exact_log_density(name, link, y, eta):
    """The textbook formulas, with 20 trials, an overdispersion of 0.1 and a concentration of 9."""
    p, q = mpmath.ncdf(eta), mpmath.ncdf(-eta)
    if link == "cloglog":
        p, q = -mpmath.expm1(-mpmath.exp(eta)), mpmath.exp(-mpmath.exp(eta))
    if link == "loglog":
        p, q = mpmath.exp(-mpmath.exp(-eta)), -mpmath.expm1(-mpmath.exp(-eta))
    if link == "cauchit":
        p, q = 0.5 + mpmath.atan(eta) / mpmath.pi, 0.5 - mpmath.atan(eta) / mpmath.pi
    log, lgamma, a, b = mpmath.log, mpmath.loggamma, 9 * p, 9 * q
    log_beta = lgamma(a) + lgamma(b) - lgamma(9)
    if name == "beta":
        return (a - 1) * log(y) + (b - 1) * log(1 - y) - log_beta
    if name == "binomial":
        return log(mpmath.binomial(20, y)) + y * log(p) + (20 - y) * log(q)
    return log(mpmath.binomial(20, y)) + lgamma(a + y) + lgamma(b + (20 - y)) - lgamma(29) - log_beta


@pytest.mark.parametrize("link", slow_but(["probit", "cloglog"], ["probit", "cloglog", "loglog", "cauchit"]))
@pytest.mark.parametrize("name", ["binomial", "beta_binomial", "beta"])
def test_densities_and_their_derivatives_are_right_far_in_the_tails(name, link):
    family, responses = FAMILIES[name].with_link(link), [1e-9, 0.5] if name == "beta" else [0.0, 1.0, 20.0]
    y, eta = (grid.ravel() for grid in np.meshgrid(responses, [-40, -10.5, -9.5, -0.5, 0.0, 2, 7, 40]))
    known, extra = np.full(len(y), 20.0), {"overdispersion": 0.1, "concentration": np.array(9.0)}

    def by_eta(function):
        return lambda eta: jax.jvp(function, (eta,), (np.ones(len(y)),))[1]

    def kernel(eta):
        return family.log_kernel(y, eta, known, extra)

    slope = jax.grad(lambda eta: kernel(eta).sum())
    ours = np.array(jit(lambda eta: (kernel(eta), slope(eta), by_eta(slope)(eta)))(eta))
    ours[0] += family.log_constant(y, known)
    with mpmath.workdps(100):
        step, exact = mpmath.mpf("1e-20"), []
        for count, at in (map(mpmath.mpf, row) for row in zip(y, eta, strict=True)):
            low, middle, high = (exact_log_density(name, link, count, at + shift) for shift in (-step, 0, step))
            exact.append([middle, (high - low) / 2 / step, (high - 2 * middle + low) / step**2])
    exact = np.array(exact, dtype=float).T
    np.testing.assert_allclose(ours[:2], exact[:2], rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(ours[2], exact[2], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"link": "probit"}, 'does not go with the Poisson family, which takes "log"'),
        (BINOMIAL | {"family": "hurdle_binomial", "link": "log"}, "does not go with the hurdle binomial family"),
        (BINOMIAL | {"link": "prbit"}, 'nearest: "probit"'),
        (BINOMIAL | {"link": ["probit"]}, "is not known"),
        (BINOMIAL | {"link": {"B": "probit"}}, 'link names "B" .nearest: "b"'),
        ({"family": {"a": "poisson", "b": "binomial"}, "trials": "n", "link": "probit"}, "Give link as a table"),
        ({"family": "gaussian", "expected": None, "link": "log", "transform": "log"}, "Set only one of them"),
    ],
)
def test_a_link_that_cannot_be_had_is_refused(settings, message):
    with pytest.raises(mb.InputError, match=message):
        problem(counts().assign(y=lambda table: table["y"] + 1, n=999), **settings)
