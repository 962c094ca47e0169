"""The built-in families: their densities, moments and draws against SciPy and mpmath, and the rows that they take."""

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import mbym_jax as mb
from mbym_jax.distributions.hyperpriors.degrees_prior import PCDegrees
from mbym_jax.distributions.hyperpriors.shape_prior import PCShape
from mbym_jax.models.families import FAMILIES
from mbym_jax.results.draws import labelled, scalars

from samples import counts, jit, problem

pytestmark = pytest.mark.usefixtures("x64")

VALUES = {"size": 3, "noise": 0.3, "zero_probability": 0.2, "overdispersion": 0.1, "shape": 4, "concentration": 40}
VALUES |= {"zero_power": 1.5, "df": 12}
EXTRA = {name: np.full(2, float(value)) for name, value in VALUES.items()}
ETA = np.linspace(-1, 1, 26)


class WithZeros:
    """A SciPy law of counts, with extra zeros or a hurdle. Its moments are sums over its probabilities."""

    def __init__(self, law, hurdle=False, zero=0.2):
        self.law, self.hurdle, self.zero = law, hurdle, zero

    def pmf(self, y):
        rest = (y > 0) * self.law.pmf(y) / self.law.sf(0) if self.hurdle else self.law.pmf(y)
        return self.zero * (y == 0) + (1 - self.zero) * rest

    def mean(self):
        return (np.arange(3000)[:, None] * self.pmf(np.arange(3000)[:, None])).sum(axis=0)

    def var(self):
        return (np.arange(3000)[:, None] ** 2 * self.pmf(np.arange(3000)[:, None])).sum(axis=0) - self.mean() ** 2


def poisson(eta, exposure):
    return stats.poisson(exposure * np.exp(eta))


def negative_binomial(eta, exposure):
    return stats.nbinom(3, 3 / (3 + exposure * np.exp(eta)))


def binomial(eta, n):
    return stats.binom(n.astype(int), special.expit(eta))


def beta_binomial(eta, n):
    return stats.betabinom(n.astype(int), 9 * special.expit(eta), 9 * special.expit(-eta))


def fading(mean):
    return 1 - (mean / (1 + mean)) ** 1.5


LAWS = {
    "poisson": poisson,
    "negative_binomial": negative_binomial,
    "binomial": binomial,
    "beta_binomial": beta_binomial,
    "hurdle_poisson": lambda eta, exposure: WithZeros(poisson(eta, exposure), hurdle=True),
    "hurdle_negative_binomial": lambda eta, exposure: WithZeros(negative_binomial(eta, exposure), hurdle=True),
    "hurdle_binomial": lambda eta, n: WithZeros(binomial(eta, n), hurdle=True),
    "zero_inflated_poisson": lambda eta, exposure: WithZeros(poisson(eta, exposure)),
    "zero_inflated_negative_binomial": lambda eta, exposure: WithZeros(negative_binomial(eta, exposure)),
    "zero_inflated_binomial": lambda eta, n: WithZeros(binomial(eta, n)),
    "zero_inflated_beta_binomial": lambda eta, n: WithZeros(beta_binomial(eta, n)),
    "zero_inflated_poisson_2": lambda eta, e: WithZeros(poisson(eta, e), zero=fading(e * np.exp(eta))),
    "zero_inflated_negative_binomial_2": lambda eta, e: WithZeros(
        negative_binomial(eta, e), zero=fading(e * np.exp(eta))
    ),
    "zero_inflated_binomial_2": lambda eta, n: WithZeros(binomial(eta, n), zero=fading(np.exp(eta))),
    "lognormal": lambda eta, _: stats.lognorm(0.3, scale=np.exp(eta)),
    "student_t": lambda eta, _: stats.t(12, eta, 0.3 * (10 / 12) ** 0.5),
    "gaussian": lambda eta, _: stats.norm(eta, 0.3),
    "gamma": lambda eta, _: stats.gamma(4, scale=np.exp(eta) / 4),
    "beta": lambda eta, _: stats.beta(40 * special.expit(eta), 40 * special.expit(-eta)),
}
COUNTS = [name for name, family in FAMILIES.items() if family.exposure != "none"]
KEYS = {"expected": {}, "trials": {"expected": None, "trials": "n"}, "none": {"expected": None}}


def table_for(name):
    table = counts()
    table.loc[::5, "y"] = 0
    return table if name in COUNTS else table.assign(y=(table["y"] + 1) / (table["n"] + 2))


def of_family(name, table=None, **settings):
    table = table_for(name) if table is None else table
    return problem(table, **{"family": name, "latent": "iid"} | KEYS[FAMILIES[name].exposure] | settings)


def log_likelihood(made, eta=ETA, extra=EXTRA):
    """Of each informative row, for tables whose rows are in the order of their cells."""
    (rows,) = made.model.observations(made.dataset)
    return jit(lambda eta: rows.log_likelihood(made.model.family, eta, extra))(eta)


def log_density(law, y):
    return np.log(law.pmf(y)) if hasattr(law, "pmf") else law.logpdf(y)


def assert_moments(made, mean, variance):
    family, dataset = made.model.family, made.dataset
    np.testing.assert_allclose(family.mean(ETA, EXTRA, dataset), mean)
    np.testing.assert_allclose(family.variance(ETA, EXTRA, dataset), variance)
    draws = family.draw(np.random.default_rng(0), np.tile(ETA, (4000, 1)), EXTRA, dataset)
    squares = (draws - mean) ** 2
    assert abs((draws.mean(axis=0) - mean) / stats.sem(draws)).max() < 4.5
    assert abs((squares.mean(axis=0) - variance) / stats.sem(squares)).max() < 4.5


@pytest.mark.parametrize("name", FAMILIES)
def test_densities_draws_and_moments_equal_scipy(name):
    made = of_family(name)
    dataset, family = made.dataset, made.model.family
    law = LAWS[name](ETA, dataset.exposure)
    np.testing.assert_allclose(log_likelihood(made), log_density(law, dataset.lower), atol=1e-10)
    np.testing.assert_allclose(family.link(family.inverse_link(ETA, dataset.outcome), dataset.outcome), ETA)
    assert_moments(made, law.mean(), law.var())


@pytest.mark.parametrize("name", COUNTS)
def test_a_suppressed_count_has_the_probability_of_its_range_and_all_counts_have_1(name):
    ranges = np.resize([[0, 4], [1, 9], [2, 3], [0, 300]], (26, 2))
    table = counts().assign(y=np.resize(["<5", "1-9", "*", "0-300"], 26), n=8, E=4.0)
    made = of_family(name, table, suppressed={"*": [2, 3]})
    y, ours = np.arange(301)[:, None], log_likelihood(made)
    inside = (ranges[:, 0] <= y) & (y <= ranges[:, 1])
    expected = (LAWS[name](ETA, made.dataset.exposure).pmf(y) * inside).sum(axis=0)
    np.testing.assert_allclose(ours, np.log(expected), atol=1e-9)
    np.testing.assert_allclose(ours[3::4], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "low", "high", "mean"), [("<10", 0, 9, 1000), ("<5", 0, 4, 1e6), ("3-9", 3, 9, 1e-80)]
)
def test_a_suppressed_count_is_right_far_in_the_tail(text, low, high, mean):
    _, dataset, model = problem(pd.DataFrame({"area": ["1"], "cause": "a", "y": text, "E": mean}), formula="y ~ 1")
    (rows,) = model.observations(dataset)
    value, slope = jit(jax.value_and_grad(lambda eta: rows.log_likelihood(model.family, eta, {})[0]))(np.zeros(1))
    terms = [mpmath.mpf(mean) ** k / mpmath.factorial(k) for k in range(low, high + 1)]
    assert value == pytest.approx(float(mpmath.log(sum(terms)) - mean), rel=1e-12)
    assert slope[0] == pytest.approx(float(sum(k * term for k, term in enumerate(terms, low)) / sum(terms) - mean))


def exact_log_density(name, y, eta, own):
    """The textbook formulas, with an exposure of 20. ``own`` is the family's first parameter."""
    log, lgamma, rate, p, q = mpmath.log, mpmath.loggamma, 20 * mpmath.exp(eta), *map(mpmath.sigmoid, (eta, -eta))

    def log_beta(a, b):
        return lgamma(a) + lgamma(b) - lgamma(a + b)

    if name == "gamma":
        return own * (log(own) - eta) - lgamma(own) + (own - 1) * log(y) - own * y / mpmath.exp(eta)
    if name == "beta":
        return (own * p - 1) * log(y) + (own * q - 1) * log(1 - y) - log_beta(own * p, own * q)
    if name == "student_t":
        square = (y - eta) ** 2 / (10 * own**2)
        return lgamma(6.5) - lgamma(6) - log(10 * mpmath.pi) / 2 - log(own) - 6.5 * log(1 + square)

    def counted(y):
        if "beta" in name:
            a, b = p * (1 / own - 1), q * (1 / own - 1)
            return log(mpmath.binomial(20, y)) + log_beta(a + y, b + 20 - y) - log_beta(a, b)
        if "negative" in name:
            ways = lgamma(y + own) - lgamma(own) - lgamma(y + 1)
            return ways + y * log(rate / (rate + own)) + own * log(own / (rate + own))
        if "binomial" in name:
            return log(mpmath.binomial(20, y)) + y * log(p) + (20 - y) * log(q)
        return y * log(rate) - rate - lgamma(y + 1)

    # Where ``own`` is a size or an overdispersion, the parameter of the zeros is 0.2.
    of_zeros = mpmath.mpf(0.2) if "beta" in name or "negative" in name else own
    if "hurdle" in name:
        return log(1 - of_zeros) + counted(y) - log(-mpmath.expm1(counted(0))) if y else log(of_zeros)
    if "zero" not in name:
        return counted(y)
    rest = 1 - of_zeros
    if name.endswith("_2"):
        rest = (p if name == "zero_inflated_binomial_2" else rate / (1 + rate)) ** of_zeros
    return log((1 - rest) * (y == 0) + rest * mpmath.exp(counted(y)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in FAMILIES if name not in ("poisson", "binomial", "gaussian", "lognormal")]
)
def test_densities_and_their_derivatives_are_right_far_in_the_tails(name):
    family = FAMILIES[name]
    first = family.parameters()[0]
    owns = [1e-12, 0.03, 1 - 1e-6] if first.kind.high == 1 else [1e-4, 29, 31, 1e10]
    responses = [0, 1, 20] if name in COUNTS else [1e-9, 0.5]
    y, eta, own = (grid.ravel() for grid in np.meshgrid(np.array(responses, float), [-40, 0.0, 40], owns))
    known = np.full(len(y), 20.0)

    def derivatives(eta, log_own):
        def at(eta, log_own):
            others = {"zero_probability": 0.2, "zero_power": 0.2, "df": np.array(12.0)}
            return family.log_kernel(y, eta, known, others | {first.name: own * jax.numpy.exp(log_own)})

        def by_eta(function):
            return lambda eta: jax.jvp(function, (eta,), (np.ones(len(y)),))[1]

        slope = by_eta(lambda eta: at(eta, log_own))
        return at(eta, log_own), slope(eta), by_eta(slope)(eta), jax.grad(lambda s: at(eta, s).sum())(log_own)

    ours = np.array(jit(derivatives)(eta, np.zeros(len(y))))
    ours[0] += family.log_constant(y, known)
    with mpmath.workdps(80):
        step, exact = mpmath.mpf("1e-20"), []
        for count, at, parameter in (map(mpmath.mpf, row) for row in zip(y, eta, own, strict=True)):
            low, middle, high = (exact_log_density(name, count, at + shift, parameter) for shift in (-step, 0, step))
            moved = exact_log_density(name, count, at, parameter * (1 + step)) - middle
            exact.append([middle, (high - low) / 2 / step, (high - 2 * middle + low) / step**2, moved / step])
    exact = np.array(exact, dtype=float).T
    np.testing.assert_allclose(ours[[0, 3]], exact[[0, 3]], rtol=1e-8, atol=1e-8)
    # Derivatives by eta are differences of numbers as large as the parameter.
    assert (abs(ours - exact)[1:3] <= 1e-8 * (1 + abs(exact[1:3])) + 1e-14 * own).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_far_in_the_tails_have_a_density(name):
    _, dataset, model = of_family(name)
    eta, rng = np.resize([-40.0, 40.0], (50, 26)), np.random.default_rng(0)
    for small, large in ((1e-12, 1e10), (0.999, 1e-3)):
        extra = {key: np.full(2, small if value < 1 else large) for key, value in VALUES.items()}
        extra |= {"df": np.full(2, 2.0 + large), "noise": np.full(2, large)}
        draws, (low, high) = model.family.draw(rng, eta, extra, dataset), FAMILIES[name].bounds
        assert ((low < draws) & (draws < high)).all()
        assert name not in COUNTS or ((draws >= 0) & (draws % 1 == 0)).all()


def test_the_pc_prior_of_a_shape_has_an_exponential_distance():
    def distance(shape):
        return mpmath.sqrt(2 * (mpmath.log(shape) - mpmath.digamma(shape)))

    prior, shapes = PCShape(7.0), np.array([1e-3, 0.5, 29.9, 30.1, 1e4, 1e12])
    log_prob, cdf, again, draws = jit(
        lambda s: (prior.log_prob(s), prior.cdf(s), prior.icdf(prior.cdf(s)), prior.sample(jax.random.key(0), (4000,)))
    )(shapes)
    with mpmath.workdps(60):
        exact = [mpmath.log(-7 * mpmath.diff(distance, s)) - 7 * distance(s) for s in map(mpmath.mpf, shapes)]
    np.testing.assert_allclose(log_prob, np.array(exact, dtype=float), rtol=1e-11)
    np.testing.assert_allclose(again, shapes, rtol=1e-9)
    assert cdf[1] == pytest.approx(np.exp(-7 * float(distance(0.5))))
    assert stats.kstest(np.sqrt(2 * (np.log(draws) - special.digamma(draws))), stats.expon(0, 1 / 7).cdf).pvalue > 1e-4


def test_the_pc_prior_of_the_degrees_of_freedom_has_an_exponential_distance():
    def distance(df):
        """R-INLA's table of the divergence ends its integral at 60 sqrt(df / (df - 2))."""
        t, end = stats.t(df, scale=(1 - 2 / df) ** 0.5), 60 * (df / (df - 2)) ** 0.5
        u = np.linspace(0, np.arcsinh(100 * end), 20_001)
        x = np.sinh(u) / 100
        return (4 * integrate.simpson(t.pdf(x) * (t.logpdf(x) - stats.norm.logpdf(x)) * np.cosh(u) / 100, x=u)) ** 0.5

    prior, degrees = PCDegrees(15, 0.4), np.array([2.01, 2.5, 4, 15, 99, 101])
    log_prob, cdf, again, draws = jit(
        lambda s: (prior.log_prob(s), prior.cdf(s), prior.icdf(prior.cdf(s)), prior.sample(jax.random.key(0), (4000,)))
    )(degrees)
    steps = 1e-3 * (degrees - 2)
    low, middle, high = (0.4 ** (np.vectorize(distance)(degrees + at * steps) / distance(15)) for at in (-1, 0, 1))
    np.testing.assert_allclose(cdf, middle, rtol=1e-6)
    np.testing.assert_allclose(log_prob, np.log((high - low) / 2 / steps), atol=1e-4)
    np.testing.assert_allclose(again, degrees, rtol=1e-8)
    assert (draws < 15).mean() == pytest.approx(0.4, abs=4.5 * (0.24 / 4000) ** 0.5)


@pytest.mark.parametrize("name", [name for name in FAMILIES if "hurdle" in name])
def test_a_hurdle_draws_rare_counts_and_none_without_an_exposure(name):
    family, rng, eta = FAMILIES[name], np.random.default_rng(0), np.full(40_000, -3.0)
    extra = {"zero_probability": np.array(0.2), "size": np.array(3.0)}
    chances = LAWS[name](eta[0], np.array(8.0)).pmf(np.arange(3))
    drawn = np.minimum(family.draw(rng, eta, np.array(8.0), extra), 3).astype(int)
    assert stats.chisquare(np.bincount(drawn), len(eta) * np.append(chances, 1 - chances.sum())).pvalue > 1e-4
    assert not family.draw(rng, eta, np.array(0.0), extra).any()
    assert not family.mean(eta, np.array(0.0), extra).any()


@pytest.mark.parametrize(
    ("name", "priors"),
    [
        ("negative_binomial", {"size": "pc_mgamma(7)"}),
        ("hurdle_poisson", {"zero_probability": f"logit_normal(-1, {0.2**-0.5:.8f})"}),
        ("beta_binomial", {"overdispersion": f"logit_normal(0, {0.4**-0.5:.8f})"}),
        (
            "zero_inflated_negative_binomial_2",
            {"size": "pc_mgamma(7)", "priors": {"family": {"zero_power": "log_normal(2, 1)"}}},
        ),
        ("student_t", {"noise": "gamma_precision(1, 5e-5)", "priors": {"family": {"df": "pc_dof(15, 0.5)"}}}),
        ("gamma", {"shape": "gamma(1, 0.01)"}),
        ("beta", {"concentration": "gamma(1, 0.1)"}),
    ],
)
def test_the_preset_has_the_priors_of_r_inla(name, priors):
    assert priors.items() <= of_family(name, preset="inla").model.priors.items()


def test_weights_multiply_the_log_likelihood_and_allow_fractions():
    table = counts().assign(y=lambda own: own["y"] + 0.25, w=np.linspace(0, 2, 26))
    made = of_family("poisson", table, weights="w")
    y, rate = table["y"], table["E"] * np.exp(ETA)
    expected = table["w"] * (y * np.log(rate) - rate - special.gammaln(y + 1))
    assert made.model.rows.tolist() == list(range(1, 26))
    np.testing.assert_allclose(log_likelihood(made, ETA[1:]), expected[1:])
    assert made.fingerprint() != of_family("poisson", table.assign(w=2 * table["w"]), weights="w").fingerprint()


def test_a_weight_counts_as_so_many_rows_in_the_overall_rate():
    table, keys = counts().assign(w=np.resize([1, 2, 0], 26)), {"expected": None, "population": "n"}
    weighted = of_family("poisson", table, weights="w", **keys).dataset
    repeated = of_family("poisson", table.loc[table.index.repeat(table["w"])], totals="keep", **keys).dataset
    np.testing.assert_allclose(np.repeat(weighted.exposure, table["w"]), repeated.exposure)


@pytest.mark.parametrize(
    "keys", [{"trials": "n"}, {"formula": "cbind(y, rest) ~ 1"}, {"formula": "cbind(y, n - y) ~ 1"}]
)
def test_trials_may_be_fractional(keys):
    table = counts().assign(y=lambda own: own["y"] + 0.1, n=lambda own: own["n"] + 0.7)
    table["rest"] = table["n"] - table["y"]
    made = of_family("binomial", table, fractional=True, **{"trials": None} | keys)
    y, n, p = table["y"], table["n"], special.expit(ETA)
    np.testing.assert_allclose(log_likelihood(made), stats.beta.logpdf(p, y + 1, n - y + 1) - np.log(n + 1))
    draws = made.model.family.draw(np.random.default_rng(0), np.tile(ETA, (4000, 1)), {}, made.dataset)
    assert abs((draws.mean(axis=0) - n * p) / stats.sem(draws)).max() < 4.5


def test_known_standard_errors_replace_the_noise():
    table = counts().assign(se=np.linspace(0.1, 2, 26))
    made = of_family("gaussian", table, sd="se")
    np.testing.assert_allclose(log_likelihood(made), stats.norm.logpdf(table["y"], ETA, table["se"]))
    assert_moments(made, ETA, table["se"].to_numpy() ** 2)
    assert "noise" not in made.model.priors


def test_under_a_t_the_noise_multiplies_known_standard_errors_and_is_1_unless_it_has_a_prior():
    table = counts().assign(se=np.linspace(0.1, 2, 26))
    made, sd = of_family("student_t", table, sd="se", noise="pc(1, 0.01)"), 0.3 * table["se"].to_numpy()
    np.testing.assert_allclose(log_likelihood(made), stats.t.logpdf(table["y"], 12, ETA, sd * (10 / 12) ** 0.5))
    assert_moments(made, ETA, sd**2)
    assert made.model.extra[0].sampled == [0, 1]
    assert of_family("student_t", table, sd="se").model.extra[0].priors == [1.0, 1.0]


def test_outcomes_whose_defaults_for_a_parameter_differ_must_state_it():
    table = counts().assign(se=np.repeat([0.5, np.nan], 13))
    with pytest.raises(mb.InputError, match="different default priors for noise"):
        of_family("student_t", table, sd="se")
    made = of_family("student_t", table, sd="se", priors={"family": {"noise": {"a": 1, "b": "pc(9, 0.01)"}}})
    assert made.model.extra[0].sampled == [1]


def test_an_outcome_without_standard_errors_has_noise(caplog):
    table = counts().assign(se=np.repeat([0.5, np.nan], 13))
    made = of_family("gaussian", table, sd="se")
    np.testing.assert_allclose(log_likelihood(made), stats.norm.logpdf(table["y"], ETA, table["se"].fillna(0.3)))
    assert '"se" is empty for the outcome "b", so its noise is estimated' in caplog.text


@pytest.mark.parametrize(
    "names",
    [
        ("hurdle_poisson", "gaussian"),
        *(
            pytest.param(pair, marks=pytest.mark.slow)
            for pair in [("beta", "beta_binomial"), ("negative_binomial", "binomial"), ("student_t", "hurdle_binomial")]
        ),
    ],
)
def test_each_outcome_may_have_its_own_family_and_exposure(names):
    table = pd.concat([table_for(names[0])[:13], table_for(names[1])[13:]])
    table.loc[13:, "E"], table.loc[:12, "n"] = np.nan, np.nan
    kinds = [FAMILIES[name].exposure for name in names]
    keys = {"expected": "E" if "expected" in kinds else None, "trials": "n" if "trials" in kinds else None}
    made = problem(table, family=dict(zip("ab", names, strict=True)), latent="iid", **keys)
    exposure, y = table["E"].fillna(table["n"]).to_numpy(), table["y"].to_numpy()
    halves = [slice(13), slice(13, None)]
    laws = [LAWS[name](ETA[half], exposure[half]) for name, half in zip(names, halves, strict=True)]
    expected = np.concatenate([log_density(law, y[half]) for law, half in zip(laws, halves, strict=True)])

    _, dataset, model = made
    reported = jit(lambda: {group.name: group.report(EXTRA)[group.name][1] for group in model.extra})()
    (rows,) = model.observations(dataset)
    total = jit(jax.value_and_grad(lambda *given: rows.log_likelihood(model.family, *given).sum(), (0, 1)))
    value, slopes = total(ETA, reported)
    assert value == pytest.approx(expected.sum(), rel=1e-12)
    assert all(np.isfinite(own).all() for own in jax.tree.leaves(slopes))
    assert_moments(made, np.concatenate([law.mean() for law in laws]), np.concatenate([law.var() for law in laws]))
    posterior = labelled(dataset, {name: (("outcome",), own[None, None]) for name, own in reported.items()})
    own = {f"{one.name}[{at}]" for at, name in zip("ab", names, strict=True) for one in FAMILIES[name].parameters()}
    assert {name for name, _ in scalars(posterior, dataset)} == own


def test_a_wide_table_needs_only_the_exposure_of_each_family():
    table = counts(1).drop(columns="cause").rename(columns={"y": "deaths", "E": "base"})
    wide = {"deaths": {"y": "deaths", "E": "base"}, "score": {"y": "x"}}
    dataset = problem(table, formula="y ~ 1", wide=wide, family={"deaths": "poisson", "score": "gaussian"}).dataset
    np.testing.assert_array_equal(dataset.exposure, [*table["base"], *[1] * 13])
    np.testing.assert_array_equal(dataset.lower, [*table["deaths"], *table["x"]])


@pytest.mark.parametrize(
    ("name", "cells", "settings", "message"),
    [
        ("gamma", {"y": 0}, {}, 'row 4, column "y": "0" is not above 0'),
        ("beta", {"y": 1}, {}, 'row 4, column "y": "1" is not strictly between 0 and 1'),
        ("beta", {"y": 35}, {}, "Divide percentages by 100"),
        ("beta_binomial", {"y": 900}, {}, "row 4.*is above the number of trials"),
        ("beta_binomial", {}, {"trials": None}, "The beta_binomial family needs trials"),
        ("zero_inflated_poisson", {"y": 1.5}, {}, "row 4.*not a whole number.*fractional = true"),
        ("poisson", {"y": 1.5}, {"weights": "w", "fractional": False}, "not a whole number"),
        ("hurdle_poisson", {"y": 0.5}, {"fractional": True}, "row 4.*is between 0 and 1"),
        ("poisson", {"w": -1}, {"weights": "w"}, "row 4.*is negative"),
        ("poisson", {"w": np.nan}, {"weights": "w"}, "row 4.*is missing, but the row has a response"),
        ("gaussian", {"w": 0}, {"sd": "w"}, "row 4.*would make the response exact"),
        ("gaussian", {"w": np.nan}, {"sd": "w"}, "row 4.*is missing"),
        ("gaussian", {}, {"sd": "w", "noise": 1}, "no use for a prior on noise"),
        ("student_t", {}, {"transform": "log"}, "transform does not go with the t family"),
        ("student_t", {}, {"priors": {"family": {"df": 2}}}, "df = 2 is out of range"),
        ("student_t", {}, {"priors": {"family": {"df": "pc_dof(2, 0.5)"}}}, "u must be above 2"),
        ("lognormal", {"y": 0}, {}, 'row 4, column "y": "0" is not above 0, as lognormal needs'),
        ("gamma", {}, {"sd": "w"}, 'needs family = "gaussian"'),
        ("gamma", {}, {"fractional": True}, "fractional is for counts"),
        ("poisson", {}, {"family": {"a": "poisson"}}, 'no entry for the outcome "b"'),
        ("poisson", {}, {"family": {"a": "poisson", "B": "poisson"}}, 'family names "B" .nearest: "b"'),
        ("poisson", {}, {"family": {"a": "poisson", "b": "gama"}}, 'nearest: "gamma"'),
        ("poisson", {}, {"family": ["poisson", "gamma"]}, "or a table by outcome"),
        ("poisson", {}, {"family": {"a": "poisson", "b": "binomial"}}, "The binomial family needs trials"),
        (
            "poisson",
            {},
            {"family": {"a": "poisson", "b": "negative_binomial"}, "size": {"a": 1, "b": 2}},
            'size has a prior for "a", whose family has no size',
        ),
    ],
)
def test_what_a_family_cannot_take_is_refused(name, cells, settings, message):
    table = table_for(name).assign(w=1.0).astype({"y": float})
    for column, value in cells.items():
        table.loc[3, column] = value
    with pytest.raises(mb.InputError, match=message):
        of_family(name, table, **settings)
