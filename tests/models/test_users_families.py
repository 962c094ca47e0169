"""A user's family up to the start of sampling: its densities, its results, its identity and its mistakes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import integrate as quadrature
from scipy import stats
from users_families import CAUCHIT, NEGATIVE_BINOMIAL, POISSON, STUDENT_T

import mbym_jax as mb
from mbym_jax.models.families.catalogue import handed_back, law_of
from mbym_jax.results.integration.quadrature import Integrands, Responses, integrate
from mbym_jax.runs.continuing.identity import run_identity

from samples import GRAPH, counts, jit, problem

pytestmark = pytest.mark.usefixtures("x64")

ETA = np.linspace(-1, 1, 26)
EXTRA = {"df": np.array([9.0, 9.0]), "scale": np.array([2.0, 2.0]), "size": np.array([3.0, 3.0])}
CHANCE = 0.5 + np.arctan(ETA) / np.pi
SCALE = {"scale": dist.HalfNormal(1)}


def log_likelihood(made):
    (rows,) = made.model.observations(made.dataset)
    return jit(lambda eta: rows.log_likelihood(made.model.family, eta, EXTRA))(ETA)


@pytest.mark.parametrize(
    ("family", "expected", "law"),
    [
        (STUDENT_T, None, lambda table: stats.t(9, ETA, 2)),
        (STUDENT_T, "E", lambda table: stats.t(9, ETA + np.log(table["E"]), 2)),
        (NEGATIVE_BINOMIAL, "E", lambda table: stats.nbinom(3, 3 / (3 + table["E"] * np.exp(ETA)))),
        (CAUCHIT, None, lambda table: stats.binom(table["n"], CHANCE)),
    ],
    ids=["t", "t with expected", "negative binomial", "cauchit"],
)
def test_densities_moments_draws_and_cdfs_equal_scipy(family, expected, law):
    table = counts()
    made, law = problem(table, family=family, expected=expected, latent="iid"), law(table)
    ours, dataset, many = made.model.family, made.dataset, np.tile(ETA, (600, 1))
    exact = law.logpmf(table["y"]) if hasattr(law, "pmf") else law.logpdf(table["y"])
    # NumPyro's log of the beta function is an approximation.
    np.testing.assert_allclose(log_likelihood(made), exact, atol=1e-5)
    np.testing.assert_allclose(ours.mean(ETA, EXTRA, dataset), law.mean(), atol=1e-12)
    np.testing.assert_allclose(ours.variance(ETA, EXTRA, dataset), law.var())
    draws = ours.draw(np.random.default_rng(0), many, EXTRA, dataset)
    assert abs((draws.mean(axis=0) - law.mean()) / law.std() * np.sqrt(600)).max() < 4.5
    cdf = law.cdf(table["y"])
    error = np.sqrt((cdf * (1 - cdf) + 1e-3) / 4800) if family is CAUCHIT else 1e-8
    assert (abs(ours.at_most(many, EXTRA, dataset).mean(axis=0) - cdf) < 4.5 * error).all()


def test_one_outcome_among_several_may_have_it_and_leave_the_others_columns_empty():
    table = counts()
    first = (table["cause"] == "a").to_numpy()
    emptied = table.assign(E=table["E"].where(first), n=table["n"].where(~first))
    made = problem(emptied, family={"a": "poisson", "b": CAUCHIT}, latent="iid")
    of_counts = stats.poisson.logpmf(table["y"], table["E"] * np.exp(ETA))
    np.testing.assert_allclose(
        log_likelihood(made), np.where(first, of_counts, stats.binom.logpmf(table["y"], table["n"], CHANCE))
    )
    made = problem(emptied, family={"a": "poisson", "b": STUDENT_T}, latent="iid")
    np.testing.assert_allclose(log_likelihood(made), np.where(first, of_counts, stats.t.logpdf(table["y"], 9, ETA, 2)))


def test_a_suppressed_range_may_reach_beyond_the_support():
    made = problem(counts().assign(y="2-30", n=8), family=CAUCHIT, expected=None, latent="iid")
    np.testing.assert_allclose(log_likelihood(made), stats.binom.logsf(1, 8, CHANCE), atol=1e-10)


def test_an_outcome_without_cases_makes_a_flat_intercept_improper():
    with pytest.raises(mb.InputError, match=r"improper.*no cases"):
        problem(counts(1).assign(y=0), formula="y ~ 1", family=POISSON, intercept="flat")


class OnlyADensity(dist.Distribution):
    support = dist.constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__()

    def log_prob(self, value):
        return -jnp.log(jnp.pi * jnp.cosh(value - self.loc))


def test_what_a_distribution_lacks_is_said(caplog):
    _, dataset, model = problem(family=mb.Family("secant", lambda eta: OnlyADensity(eta), {}), expected=None)
    assert np.isnan(model.family.mean(ETA, {}, dataset)).all()
    assert np.isnan(model.family.at_most(ETA, {}, dataset)).all()
    assert "has no mean" in caplog.text
    assert "PIT is left empty" in caplog.text
    with pytest.raises(mb.InputError, match=r"cannot draw them. Give it a method sample"):
        model.family.draw(np.random.default_rng(0), ETA, {}, dataset)


def laplace(scale=1.0, rate=1.0, **others):
    return mb.Family("laplace", lambda eta, b: dist.Laplace(eta, scale * b), {"b": dist.Exponential(rate)}, **others)


def test_other_code_priors_or_columns_make_another_fit():
    def identity(family, table=None):
        return run_identity(problem(table, family=family, expected=None, latent="iid"))

    usual = identity(laplace())
    assert identity(laplace()) == identity(pickle.loads(pickle.dumps(laplace()))) == usual
    for other in (laplace(scale=1.0001), laplace(rate=2.0), laplace(inverse_link=jnp.tanh)):
        assert identity(other) != usual
    assert identity(CAUCHIT) != identity(CAUCHIT, counts().assign(n=999))


def test_only_the_same_family_can_be_handed_back(caplog):
    record = law_of(laplace()).record()
    assert handed_back(laplace(), {"a": "poisson", "b": record}, True)["b"].record() == record
    with pytest.raises(mb.InputError, match="has other code, priors or columns"):
        handed_back(laplace(scale=2.0), record, True)
    with pytest.raises(mb.InputError, match=r'Pass the mb.Family "laplace"'):
        handed_back("gaussian", record, True)
    assert handed_back(laplace(scale=2.0), record, same_libraries=False).record() == record
    assert "cannot be checked" in caplog.text


def test_a_variable_that_changes_later_does_not_change_the_model():
    made = [
        problem(family=mb.Family("wide", lambda eta: dist.Normal(eta, sd), {}), expected=None)  # noqa: B023
        for sd in (10.0, 20.0)
    ]
    np.testing.assert_allclose(log_likelihood(made[0]), stats.norm.logpdf(counts()["y"], ETA, 10))


def test_priors_of_any_family_can_be_set_without_a_key_of_their_own():
    made = problem(family=STUDENT_T, expected=None, priors={"family": {"df": 4, "scale": "pc(1, 0.01)"}})
    df, scale = made.model.extra
    assert df.priors == [4, 4]
    assert scale.priors[0].rate == pytest.approx(-np.log(0.01))
    assert problem(family="negative_binomial", priors={"family": {"size": 3}}).model.extra[0].priors == [3, 3]
    with pytest.raises(mb.InputError, match=r'priors.family names "dff" .nearest: "df"'):
        problem(family=STUDENT_T, expected=None, priors={"family": {"dff": 4}})


def test_simulated_data_have_the_stated_parameters():
    table = counts(1).loc[np.arange(13).repeat(100)].drop(columns="y")
    stated = {"intercept": 2, "priors": {"family": {"df": 3, "scale": 0.5}}, "latent": "none", "totals": "keep"}
    (data,) = mb.simulate("y ~ 1", table, GRAPH, area="area", family=STUDENT_T, **stated)
    assert stats.kstest(data.table["y"], stats.t(3, 2, 0.5).cdf).pvalue > 1e-4
    assert data.parameters["df"] == 3


@pytest.mark.parametrize(
    ("distribution", "priors", "others", "message"),
    [
        (lambda eta: dist.Normal(eta, jnp.ones(26)), {}, {}, r"has the shape \(26,\).*through columns"),
        (lambda eta: dist.Normal(eta[:, None]), {}, {}, "raised IndexError.*one row at a time"),
        (lambda eta: jnp.exp(eta), {}, {}, "returned an array, which is not a NumPyro distribution"),
        (lambda eta: dist.Poisson(np.exp(eta)), {}, {}, "Write it with jax.numpy"),
        (lambda eta: 1 / 0, {}, {}, "its distribution raised ZeroDivisionError"),
        (lambda eta: dist.Poisson(eta), {}, {}, "row 1.*no finite log density.*at eta = 0"),
        (lambda eta: dist.Normal(jnp.log(eta + 1)), {}, {}, "no finite log density.*at eta = -"),
        (lambda eta: dist.Normal(jnp.where(eta > 0, jnp.sqrt(eta), eta)), {}, {}, "derivative is NaN"),
        (lambda eta: dist.Normal(0, 1), {}, {}, "does not depend on eta"),
        (lambda eta: dist.Beta(jnp.exp(eta), 1), {}, {}, 'row 1, column "y".*is outside the support'),
        (lambda eta, x: dist.Binomial(2, logits=eta + x), {}, {"columns": ["x"]}, "is outside the support"),
        (lambda eta, m: dist.Normal(eta, m), {}, {"columns": ["m"]}, 'reads the column "m".*no column'),
        (lambda eta, gap: dist.Normal(eta, gap), {}, {"columns": "gap"}, "row 4.*is missing, but the row has a resp"),
        (lambda eta, n: dist.Normal(eta, n), {}, {}, "must be in priors or in columns"),
        (lambda eta: dist.Normal(eta), SCALE, {}, "unexpected keyword argument 'scale'"),
        (dist.Normal(0, 1), {}, {}, "must be a function that returns"),
        (lambda eta, df: dist.StudentT(df, eta), {"df": dist.Poisson(3)}, {}, "Poisson, is discrete"),
        (lambda eta, df: dist.StudentT(df, eta), {"df": dist.Gamma(np.ones(2))}, {}, "a parameter is one number"),
        (lambda eta, df: dist.StudentT(df, eta), {"df": dist.Gamma}, {}, "must be a NumPyro distribution"),
        (lambda eta, s: dist.Normal(eta, s), {"s": dist.Normal(1, 1)}, {}, "NaN.*at s = -.*which its prior allows"),
        (lambda eta, beta: dist.Normal(eta, beta), {"beta": 1}, {}, '"beta" has another use'),
        (lambda eta, phi: dist.Normal(eta, phi), {"phi": 1}, {}, '"phi", and the latent effect uses that name'),
        (lambda eta: dist.Normal(eta), {}, {"inverse_link": jnp.log}, "the inverse of the link, and not the link"),
        (lambda eta: dist.Normal(eta), {}, {"inverse_link": jnp.sum}, "changes the shape"),
    ],
)
def test_a_mistake_is_named_before_sampling(distribution, priors, others, message):
    table = counts().assign(gap=np.where(np.arange(26) == 3, np.nan, 1.0))
    with pytest.raises(mb.InputError, match=message):
        problem(table, family=mb.Family("mine", distribution, priors, **others), expected=None)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": {"a": "negative_binomial", "b": NEGATIVE_BINOMIAL}}, 'both have a parameter "size"'),
        ({"family": NEGATIVE_BINOMIAL, "link": "log"}, "link does not"),
        ({"family": STUDENT_T, "formula": "y ~ iid(area, name='df')"}, 'the term "df" uses that name'),
        ({"family": POISSON, "expected": None, "trials": "n"}, "through its columns"),
    ],
)
def test_settings_that_do_not_go_with_the_family_are_refused(settings, message):
    with pytest.raises(mb.InputError, match=message):
        problem(**settings)


@pytest.mark.parametrize("neighbour", [False, True])
def test_integrals_along_lines_are_right_for_heavy_tails(neighbour):
    """Each line has the prior N(0, 1) and one row, from central to far out. It may have another row at 0.5."""
    y, scale, df = np.array([0.0, 0.3, -2, 3, 4, -5, 6, 9, 40, 2, 1, -3, 0.1]), np.array([0.02, 0.2, 2.0]), 2.0
    table = counts().assign(y=[*y, *[0.5] * 13], cause="a")
    _, dataset, model = problem(table, family=STUDENT_T, expected=None, totals="keep")
    near = np.arange(13 * neighbour)
    alone, others = (Responses.of(dataset, model.family, rows) for rows in (np.arange(13), 13 + near))
    shifts, shape = 20, (60, 13)
    extra = {"df": np.full((60, 1), df), "scale": scale.repeat(shifts)[:, None]}
    uniform = np.broadcast_to(np.tile((np.arange(shifts) + 0.5) / shifts, 3)[:, None, None], (*shape, 2))
    pairs = np.ones((60, 13 + len(near)))
    given = Integrands(np.broadcast_to([0, -0.5], (*shape, 2)), np.ones(shape), 0 * pairs, pairs, extra, uniform)
    found = jax.device_get(integrate(model.family.of_outcome, alone, others, near, np.ones(13), given)[0])

    def integral(responses, width):
        def density(t):
            return np.exp(-(t**2) / 2) * np.prod((2 + ((responses - t) / width) ** 2) ** -1.5 / width)

        return quadrature.quad(density, -12, 12, points=responses[abs(responses) < 12], limit=200, epsabs=0)[0]

    rest = np.array([0.5] * neighbour)
    exact = [[np.log(integral(np.append(rest, at), width) / integral(rest, width)) for at in y] for width in scale]
    np.testing.assert_allclose(found, np.repeat(exact, shifts, axis=0), atol=0.01)
