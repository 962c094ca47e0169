"""The PC priors for a correlation, against R-INLA's formulas and their own statements."""

import pickle

import jax
import numpy as np
import pytest
from numpyro.distributions.transforms import biject_to
from scipy import optimize, stats

import mbym_jax as mb
from mbym_jax.distributions import PCCorrelation

from samples import jit

pytestmark = pytest.mark.usefixtures("x64")

RHO = np.array([-0.999, -0.6, -1e-3, 0.2, 0.7, 0.99999])
PRIORS = [(0.5, 0.1, 0, False), (0.6, 0.2, 0, True), (-0.2, 0.9, 1, False), (0.7, 0.7, 1, True)]


def test_base_zero_is_inla_pc_dcor0():
    rate, distance = -np.log(0.3) / np.sqrt(-np.log(1 - 0.6**2)), np.sqrt(-np.log(1 - RHO**2))
    expected = stats.expon(scale=1 / rate).logpdf(distance) + np.log(abs(RHO) / distance / (1 - RHO**2) / 2)
    values, slopes = jit(jax.vmap(jax.value_and_grad(PCCorrelation(0.6, 0.3).log_prob)))(np.append(RHO, 0))
    np.testing.assert_allclose(values, np.append(expected, np.log(rate / 2)), atol=1e-8)
    assert np.isfinite(slopes).all()


def test_base_one_is_inla_pc_dcor1():
    rate = optimize.brentq(lambda rate: (1 - np.exp(-rate)) / (1 - np.exp(-rate * 2**0.5)) - 0.9, 0.01, 100)
    distance = np.sqrt(1 - RHO)
    expected = np.log(rate) - rate * distance - np.log(1 - np.exp(-(2**0.5) * rate)) - np.log(2 * distance)
    np.testing.assert_allclose(jit(PCCorrelation(0, 0.9, base=1).log_prob)(RHO), expected, atol=1e-8)


@pytest.mark.parametrize(("u", "a", "base", "positive"), PRIORS)
def test_it_integrates_to_one_and_to_its_statement(u, a, base, positive):
    prior = pickle.loads(pickle.dumps(PCCorrelation(u, a, base, positive=positive)))
    # Gauss-Legendre rules in atanh(rho), whose last pieces reach within 1e-14 of the ends.
    ends = np.unique([0, np.arctanh(u), -np.arctanh(u), *np.arange(-17, 18)])
    ends = ends[ends >= 0] if positive else ends
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(ends)[:, None] / 2
    x = ends[:-1, None] + half * (1 + nodes)
    densities, cdf = jit(lambda rho, at: (prior.log_prob(rho), prior.cdf(at)))(np.tanh(x), np.tanh(ends))
    masses = (np.exp(densities) / np.cosh(x) ** 2 * half) @ weights
    assert masses.sum() == pytest.approx(1, abs=1e-5)
    assert masses[(x if base else abs(x))[:, 0] > np.arctanh(u)].sum() == pytest.approx(a, abs=1e-5)
    np.testing.assert_allclose(np.diff(cdf), masses, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("u", "a", "base", "positive"), PRIORS)
def test_draws_quantiles_and_support(u, a, base, positive):
    prior, q = PCCorrelation(u, a, base, positive=positive), np.linspace(0.01, 0.99, 9)

    def use(key):
        ends = biject_to(prior.support)(np.array([-30.0, 30.0]))
        return prior.cdf(prior.sample(key, (4000,))), prior.cdf(prior.icdf(q)), ends

    uniform, back, ends = jit(use)(jax.random.key(0))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    np.testing.assert_allclose(back, q, atol=1e-9)
    np.testing.assert_allclose(ends, [0 if positive else -1, 1], atol=1e-9)


@pytest.mark.slow
def test_draws_stay_inside_the_range_in_single_precision():
    with jax.enable_x64(False):
        prior = PCCorrelation(0.9, 0.9)
        assert np.isfinite(jit(lambda key: prior.log_prob(prior.sample(key, (1000,))))(jax.random.key(0))).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-0.5, 0.5), "between 0 and 1"),
        ((0.5, 1.0), "a between 0 and 1"),
        ((0.5, 0.5, 2), "pc.cor0"),
        ((0.0, 0.7, 1), "a above 0.7071"),
    ],
)
def test_an_impossible_statement_is_refused(arguments, message):
    with pytest.raises(mb.InputError, match=message):
        PCCorrelation(*arguments)
