import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mbym_jax.models.families import FAMILIES, Likelihood
from mbym_jax.models.observations import observations_of

from samples import counts, jit, problem

pytestmark = pytest.mark.usefixtures("x64")

LAWS = {
    "poisson": lambda eta, exposure: stats.poisson(exposure * np.exp(eta)),
    "negative_binomial": lambda eta, exposure: stats.nbinom(3, 3 / (3 + exposure * np.exp(eta))),
    "binomial": lambda eta, exposure: stats.binom(exposure.astype(int), stats.logistic.cdf(eta)),
    "gaussian": lambda eta, exposure: stats.norm(eta, 3),
}
SETTINGS = {"binomial": {"expected": None, "trials": "n"}, "gaussian": {"expected": None}}
EXTRA = {"size": np.full(2, 3.0), "noise": np.full(2, 3.0)}


@pytest.mark.parametrize("name", FAMILIES)
def test_densities_draws_and_variances_equal_scipy(name):
    dataset, family = problem(family=name, **SETTINGS.get(name, {})).dataset, Likelihood([FAMILIES[name]] * 2)
    (rows,), eta = observations_of(dataset, family), np.linspace(-1, 1, 26)
    law = LAWS[name](eta, dataset.exposure)
    expected = law.logpdf(dataset.lower) if name == "gaussian" else law.logpmf(dataset.lower)
    np.testing.assert_allclose(jit(lambda eta: rows.log_likelihood(family, eta, EXTRA))(eta), expected, atol=1e-10)

    mean = family.inverse_link(eta, dataset.outcome)
    np.testing.assert_allclose(family.link(mean, dataset.outcome), eta, atol=1e-12)
    np.testing.assert_allclose(family.variance(eta, EXTRA, dataset), law.var())
    draws = family.draw(np.random.default_rng(0), np.tile(eta, (2000, 1)), EXTRA, dataset)
    squares = (draws - law.mean()) ** 2
    assert abs((draws.mean(axis=0) - law.mean()) / stats.sem(draws)).max() < 4.5
    assert abs((squares.mean(axis=0) - law.var()) / stats.sem(squares)).max() < 4.5


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "binomial"])
def test_a_suppressed_count_has_the_probability_of_its_range(name):
    table = counts().assign(y=np.resize(["<5", "1-9", "*"], 26), n=8)
    dataset = problem(table, family=name, suppressed={"*": [2, 3]}, **SETTINGS.get(name, {})).dataset
    (rows,), eta = observations_of(dataset, Likelihood([FAMILIES[name]] * 2)), np.linspace(-1, 0, 26)
    law, (low, high) = LAWS[name](eta, dataset.exposure), np.resize([[0, 4], [1, 9], [2, 3]], (26, 2)).T
    ours = jit(lambda eta: rows.log_likelihood(Likelihood([FAMILIES[name]] * 2), eta, EXTRA))(eta)
    np.testing.assert_allclose(ours, np.log(law.cdf(high) - law.cdf(low - 1)), atol=1e-9)


@pytest.mark.parametrize(
    ("text", "low", "high", "mean"), [("<10", 0, 9, 1000), ("<5", 0, 4, 1e6), ("3-9", 3, 9, 1e-80)]
)
def test_a_suppressed_count_is_right_far_in_the_tail(text, low, high, mean):
    table = pd.DataFrame({"area": ["1"], "cause": "a", "y": text, "E": mean})
    (rows,) = observations_of(problem(table, formula="y ~ 1").dataset, Likelihood([FAMILIES["poisson"]]))
    value, slope = jit(
        jax.value_and_grad(lambda eta: rows.log_likelihood(Likelihood([FAMILIES["poisson"]]), eta, {})[0])
    )(np.zeros(1))
    terms = [mpmath.mpf(mean) ** k / mpmath.factorial(k) for k in range(low, high + 1)]
    assert value == pytest.approx(float(mpmath.log(sum(terms)) - mean), rel=1e-12)
    assert slope[0] == pytest.approx(float(sum(k * term for k, term in enumerate(terms, low)) / sum(terms) - mean))
