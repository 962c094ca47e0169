"""The integrated likelihood, against dense Gaussians, sums over a fine grid, and closed forms."""

import itertools
from dataclasses import replace
from functools import reduce

import jax
import numpy as np
import pandas as pd
import pytest
from made_up_fits import made_up
from scipy import linalg, stats
from scipy.special import logsumexp

import mbym_jax as mb
from mbym_jax.models.families.catalogue import FAMILIES
from mbym_jax.results.draws import variables_of
from mbym_jax.results.integration import integrated, priors
from mbym_jax.results.integration.lines import LevelMoves
from mbym_jax.results.integration.quadrature import Responses, log_likelihoods
from mbym_jax.results.stored import lazy

import dense
from samples import ROOT, lattice
from selection import slow_but

# Components of 12 and of 2 areas, and an island.
W = linalg.block_diag(lattice(3, 4).adjacency.toarray(), 1 - np.eye(2), [[0]])
GRAPH, N = mb.Graph.from_adjacency(W), len(W)
ICAR, SUM = dense.Gaussian(*dense.icar(W)).covariance, np.ones((1, N))


@pytest.fixture(autouse=True)
def quick_compiler():
    """Optimising code for arrays this small would take most of the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def table_of(causes=1, years=1, repeats=1):
    rng = np.random.default_rng(1)
    rows = itertools.product("abcdefghij"[:causes], GRAPH.ids, range(2000, 2000 + years), range(repeats))
    table = pd.DataFrame(rows, columns=["cause", "area", "year", "age"])
    table["x"], table["E"] = rng.normal(size=len(table)), np.exp(rng.uniform(-1, 4, len(table)))
    return table.assign(y=rng.poisson(table["E"] * np.exp(0.4 * rng.normal(size=len(table)))))


def walk(levels, order):
    steps = np.diff(np.eye(levels), order, axis=0)
    return np.linalg.pinv(steps.T @ steps, hermitian=True)


def onto(covariance):
    """The projection onto what a covariance allows."""
    return covariance @ np.linalg.pinv(covariance, 1e-10, hermitian=True)


def by_column(covariances):
    """The columns vary fastest, as they do in the draws."""
    return sum(np.kron(own, np.diag(at)) for own, at in zip(covariances, np.eye(len(covariances)), strict=True))


def bym2(sigma, phi):
    return sigma**2 * (phi * ICAR + (1 - phi) * np.eye(N))


def mbym(at):
    root = np.linalg.cholesky(at["covariance"]).T
    spatial, noise = root * np.sqrt(at["phi"]), root * np.sqrt(1 - at["phi"])
    return np.kron(ICAR, spatial.T @ spatial) + np.kron(np.eye(N), noise.T @ noise)


def mmodel(at):
    fields = [dense.Gaussian(dense.leroux(W, alpha), SUM).covariance for alpha in at["alpha"]]
    rows = dense.eigen_loadings(at["covariance"])
    return sum(np.kron(field, np.outer(row, row)) for field, row in zip(fields, rows, strict=True))


def bym2_ar1(at):
    lags = abs(np.subtract.outer(range(3), range(3)))
    along = [dense.Gaussian(np.linalg.inv(rho**lags), np.ones((1, 3))).covariance for rho in at["a_rho"]]
    return by_column([np.kron(*own) for own in zip(map(bym2, at["a_sigma"], at["a_phi"]), along, strict=True)])


def joint_generic2(at):
    precision = dense.augmented(at["tau_v"] * STRUCTURE, SUM, np.eye(1), np.eye(1) / np.sqrt(at["tau_u"])).precision
    return dense.Gaussian(precision, np.ones((1, 2 * N))).covariance[:N, :N]


def with_diagonal(at):
    precision, constraints = dense.icar(W)
    return dense.Gaussian(precision / at["a_sigma"] ** 2 + 0.5 * np.eye(N), constraints).covariance


STRUCTURE, CENTRED = dense.leroux(W, 0.7), np.eye(N) - 1 / N
NO_TIME, LEROUX = {"time": None}, {"latent": "mmodel", "structure": "leroux", "sum_to_zero": True, "time": None}
# The right side, the table, the settings, and each term's covariance at a draw, with the factors of its projection.
CASES = {
    "strata": (
        "x",
        table_of(2, repeats=2),
        {"latent": "bym2", **NO_TIME},
        {"effect": (lambda at: by_column(list(map(bym2, at["sigma"], at["phi"]))), [ICAR, np.eye(2)])},
    ),
    "mbym": ("x", table_of(3), {"latent": "mbym", **NO_TIME}, {"effect": (mbym, [ICAR, np.eye(3)])}),
    "mmodel": ("x", table_of(2), LEROUX, {"effect": (mmodel, [CENTRED, np.eye(2)])}),
    "type IV": (
        'icar(area, name="a"):rw1(year, scale=False) + iid(area, year, name="b") + iid(year)',
        table_of(years=10),
        {},
        {
            "a": (lambda at: at["a_sigma"] ** 2 * np.kron(ICAR, walk(10, 1)), [ICAR, walk(10, 1)]),
            "b": (lambda at: at["b_sigma"] ** 2 * np.eye(10 * N), [np.eye(10 * N)]),
        },
    ),
    "loadings and slopes": (
        'icar(area, loading=cause, diagonal=0.5, name="a") + x:iid(area, cause, name="b")',
        table_of(2),
        NO_TIME,
        {"a": (with_diagonal, [ICAR]), "b": (lambda at: at["b_sigma"] ** 2 * np.eye(2 * N), [np.eye(2 * N)])},
    ),
    "two parts in a product": (
        'bym2(area, by=cause, name="a"):ar1(year, sum_to_zero=True)',
        table_of(2, 3),
        {},
        {"a": (bym2_ar1, [ICAR, walk(3, 1), np.eye(2)])},
    ),
    "no trend": (
        'rw2(year, scale=False, free_trend=False, name="a"):iid(area)',
        table_of(years=12),
        {},
        {"a": (lambda at: at["a_sigma"] ** 2 * np.kron(walk(12, 2), np.eye(N)), [walk(12, 2), np.eye(N)])},
    ),
    "joint constraint": (
        "x",
        table_of(),
        {"latent": "generic2", "C": STRUCTURE, "sum_to_zero": True, "constraint": "joint", **NO_TIME},
        {"effect": (joint_generic2, [CENTRED])},
    ),
}


def put(result, name, values):
    result.posterior[name] = result.posterior[name].dims, values.reshape(result.posterior[name].shape)


def integrated_with_lines(result, monkeypatch, hidden=None):
    """And for each term, the weights ``(draw, line, column)`` of the directions that make up the lines."""
    weights, steered = {}, integrated._Integrator._steered

    def record(self, *given):
        found, reaches = steered(self, *given), list(self._lines.uses)
        parts = np.split(found, np.cumsum([own.width for own in reaches])[:-1], axis=-1)
        weights.update({own.term.name: part for own, part in zip(reaches, parts, strict=True)})
        return found

    monkeypatch.setattr(integrated._Integrator, "_steered", record)
    return integrated.Integrated(result, np.flatnonzero(result.dataset.informative), hidden), weights


@pytest.mark.parametrize("name", slow_but(["mbym"], CASES))
def test_the_integral_is_the_sum_along_a_line_of_the_dense_posterior(name, monkeypatch):
    right, table, settings, terms = CASES[name]
    result, rng = made_up(f"y ~ {right}", table, GRAPH, (1, 2), **settings)._result, np.random.default_rng(0)
    draws = [{key: own.values[0, at] for key, own in result.posterior.items()} for at in range(2)]
    covariances = {key: [own(at) for at in draws] for key, (own, _) in terms.items()}
    for key, both in covariances.items():
        put(result, key, np.array([rng.multivariate_normal(np.zeros(len(own)), own, method="eigh") for own in both]))
    # With responses that come from it, the draw is one from their posterior.
    eta = result.row_predictor(np.arange(len(table)))[:, 0, 1]
    table = table.assign(y=rng.poisson(table["E"] * np.exp(eta)) * 1.0)
    result.dataset = replace(result.dataset, lower=table["y"].to_numpy(), upper=table["y"].to_numpy())
    hidden = np.arange(len(table)) % 7 == 0
    found, weights = integrated_with_lines(result, monkeypatch, hidden)
    assert set(weights) == set(terms)
    assert len(found.rows) == len(table)

    variables, rows = variables_of(result.posterior), found.rows
    values = found.log_likelihood(rows)[:, 1]
    precisions = {key: np.linalg.pinv(own[1], 1e-10, hermitian=True) for key, own in covariances.items()}
    projections = {key: reduce(np.kron, map(onto, factors)) for key, (_, factors) in terms.items()}
    places = {term.name: term.stored_position for term in result.model.terms}
    y, expected = table["y"].to_numpy()[:, None], table["E"].to_numpy()[:, None]
    errors = []
    for row in [*rng.permutation(rows)[:12], *rows[table["area"].isin(GRAPH.ids[-2:])][-6:]]:
        score, curvature, direction = 0, 0, {key: variables[key] for key in variables if key.endswith("loading")}
        for key, own in weights.items():
            first = places[key][row] - places[key][row] % own.shape[-1]
            step = projections[key][:, first : first + own.shape[-1]] @ own[1, row]
            np.testing.assert_allclose(covariances[key][1] @ precisions[key] @ step, step, atol=1e-7)
            pull = precisions[key] @ step
            score, curvature = score - pull @ variables[key][1][0, 1].ravel(), curvature + pull @ step
            direction[key] = variables[key][0], np.resize(step, variables[key][1].shape)
        t = np.linspace(-12, 12, 4001) / np.sqrt(curvature)
        log_prior = score * t - curvature * t**2 / 2
        slope = result.points.effect(direction, rows)[:, 0, 1]
        rate = expected * np.exp(eta[:, None] + slope[:, None] * t)
        others = log_prior + (y * np.log(rate) - rate)[~hidden & (rows != row)].sum(axis=0)
        exact = logsumexp(others + stats.poisson.logpmf(y[row], rate[row])) - logsumexp(others)
        errors.append(values[row] - exact)
    np.testing.assert_allclose(errors, 0, atol=5e-4)


def gaussian_fit(right, table, covariance, draws, /, **settings):
    """Exact draws of ``y ~ Normal(intercept + effect, 0.3^2)``, and each row's law given the others."""
    rng, size = np.random.default_rng(0), len(table)
    total = 1 + covariance + 0.3**2 * np.eye(size)
    y = rng.multivariate_normal(np.zeros(size), total)
    table = table.sort_values(["area", "year", "cause"], key=lambda own: own.factorize()[0]).assign(y=y)
    fixed = {"family": "gaussian", "expected": None, "intercept": "normal(0, 1)", "noise": 0.3}
    fit = made_up(f"y ~ {right}", table, GRAPH, (2, draws // 2), **fixed | settings)
    prior, design = linalg.block_diag(1, covariance), np.column_stack([np.ones(size), np.eye(size)])
    gain = prior @ design.T @ np.linalg.inv(total)
    drawn = rng.multivariate_normal(gain @ y, prior - gain @ design @ prior, draws, method="eigh")
    put(fit._result, "beta", drawn[:, 0])
    put(fit._result, fit._result.term_names[0], drawn[:, 1:])
    precision = np.linalg.inv(total)
    return fit, y, stats.norm(y - precision @ y / precision.diagonal(), precision.diagonal() ** -0.5)


SIGMA = np.array([[1.0, 0.8], [0.8, 1.0]])
CLOSED_FORMS = {
    # No effect can move one row alone: the outcomes share their intercept, and each component sums to zero.
    "imcar": ("1", table_of(2), np.kron(ICAR, SIGMA), {"latent": "imcar", "covariance": SIGMA.tolist(), **NO_TIME}),
    "type IV": (
        'icar(area, name="a"):rw1(year, scale=False)',
        table_of(years=10),
        0.25 * np.kron(ICAR, walk(10, 1)),
        {"priors": {"a": {"sigma": 0.5}}},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_leave_one_out_equals_the_closed_form_of_a_gaussian_model(name):
    right, table, covariance, settings = CLOSED_FORMS[name]
    fit, y, law = gaussian_fit(right, table, covariance, 4000, **settings)
    pointwise, rows = fit.criteria().pointwise, np.arange(len(y))
    ratios = np.exp(law.logpdf(y)[:, None] - fit._result.integrated.log_likelihood(rows))
    errors = ratios.std(axis=1) / np.sqrt(4000)
    assert fit.criteria().unreliable_rows == 0
    assert (abs(pointwise["elpd_loo"] - law.logpdf(y)) < 5 * errors + 1e-3).all()
    np.testing.assert_allclose(pointwise["cpo"], np.exp(pointwise["elpd_loo"]))
    ess = 4000 / np.square(ratios).mean(axis=1)
    assert (abs(pointwise["pit"] - law.cdf(y)) < 4.5 * 0.5 / np.sqrt(ess)).all()
    # Without the integrals, the same draws are not enough.
    plain = -logsumexp(-fit.log_likelihood().values.reshape(4000, -1), axis=0, b=1 / 4000)
    assert abs(plain - law.logpdf(y)).max() > 5 * errors.max()


def term_prior(result):
    reach, stored = LevelMoves(result.model.terms[0]), result.parameters
    values = {name: own.values[0] for name, own in stored.items()}
    return priors.TermPrior(result.model, reach.term, reach.along, reach.across, values)


def test_large_maps_get_the_same_prior_without_an_eigendecomposition(monkeypatch, x64):
    result = made_up("y ~ 1", table_of(3), GRAPH, (1, 5), latent="mbym", time=None)._result
    put(result, "phi", np.geomspace(1e-4, 1, 15)[::-1].reshape(3, 5).T)
    given = np.random.default_rng(0).normal(size=(5, 3, 1, N)), np.arange(5), (np.zeros(N, int), np.arange(N))
    exact = term_prior(result).at(*given)
    monkeypatch.setattr(priors, "MOST_DENSE_LEVELS", 0)
    for found, expected in zip(term_prior(result).at(*given), exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.slow
def test_the_rotation_that_is_not_stored_is_drawn_from_its_conditional(x64):
    """Under the prior, the mean of the squared score is that of the curvature. A wrong rotation breaks that."""
    count, alphas, rng = 4000, np.array([0.99, 0.6, 0.0]), np.random.default_rng(0)
    given = {"latent": "mmodel", "loadings": "free", "structure": "leroux", "time": None}
    result = made_up("y ~ 1", table_of(3), GRAPH, (1, count), **given)._result
    put(result, "alpha", np.tile(alphas, (count, 1)))
    fields = [rng.multivariate_normal(np.zeros(N), np.linalg.inv(dense.leroux(W, own)), count) for own in alphas]
    roots = np.linalg.cholesky(result.posterior["covariance"].values[0])
    effect = roots @ stats.ortho_group(3, seed=0).rvs(count) @ np.stack(fields, axis=1)
    score, curvature = term_prior(result).at(effect[:, :, None], np.arange(count), (np.zeros(N, int), np.arange(N)))
    whitened = np.einsum("sab,slac,scd->slbd", roots, score[..., None] * score[..., None, :] - curvature, roots)
    gaps = np.trace(whitened, axis1=2, axis2=3).sum(axis=1)
    assert abs(gaps.mean()) < 4.5 * gaps.std() / np.sqrt(count)


@pytest.mark.slow
def test_other_families_and_ranges_are_integrated_under_a_wide_prior(x64):
    names = ["zero_inflated_poisson", "hurdle_poisson", "binomial", "gamma", "beta"]
    table = table_of(len(names)).assign(n=lambda own: 2 * own["y"] + 3)
    table["cause"] = table["cause"].map(dict(zip("abcde", names, strict=True)))
    table["y"] = table["y"].where(table["cause"] != "gamma", (table["y"] + 1) / table["E"])
    table["y"] = table["y"].where(table["cause"] != "beta", (table["y"] + 1) / (table["y"] + table["E"] + 1))
    table["y"] = table["y"].astype(object).where(table.index != 2, "1-9")
    given = {"family": {name: name for name in names}, "trials": "n", "latent": "iid", "sigma": 1.5, "time": None}
    result = made_up("y ~ 0 + cause", table, GRAPH, (1, 2), **given)._result
    rows, t = np.arange(len(table)), np.linspace(-9, 9, 1801)
    found = integrated.Integrated(result, rows)
    centre = result.posterior["beta"].values[0, 0] @ result.dataset.design.T
    extra = {name: np.tile(own[0], (len(t), 1)) for name, own in result.extra().items()}
    responses = Responses.of(result.dataset, result.family, rows)
    values = log_likelihoods(result.family.of_outcome, responses, centre + t[:, None], extra)
    exact = logsumexp(values + stats.norm.logpdf(t, 0, 1.5)[:, None], axis=0, b=0.01)
    assert len(found.rows) == len(rows)
    np.testing.assert_allclose(found.log_likelihood(rows)[:, 0], exact, atol=2e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_distribution_function_counts_the_familys_own_draws(name):
    family, count = FAMILIES[name], 20_000
    extra = {own.name: np.full(count, 0.2 if own.start < 1 else 3.0) for own in family.parameters()}
    given = np.full(count, 0.3), np.full(count, 1.0 if family.exposure == "none" else 8.0), extra
    drawn = family.draw(np.random.default_rng(1), *given)
    for y in np.quantile(drawn, [0.05, 0.5, 0.9, 1], method="inverted_cdf"):
        assert family.at_most(np.full(count, y), *given).mean() == pytest.approx(
            (drawn <= y).mean(), abs=3 / count**0.5
        )


@pytest.mark.slow
def test_a_row_that_alone_holds_a_flat_effect_is_unreliable(caplog):
    table = table_of().assign(y=lambda own: own["y"] + 1)
    fit = made_up("y ~ 1", table, GRAPH, (1, 200), latent="icar", scale=False, time=None)
    assert np.isinf(fit.criteria().pointwise["pareto_k"]).tolist() == [False] * (N - 1) + [True]
    assert "LOO is unreliable" in str(fit.criteria())
    fit.criteria().pointwise.loc[: N - 2, "pareto_k"] = 0.0  # so that no other row is refitted
    assert not fit.criteria(refit=True, progress=False).pointwise["refitted"].any()
    assert "Row 14, counting from 0, has no leave-one-out prediction" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("version", ["fit_v1", "fit_v2"])
def test_stored_fits_give_the_same_criteria_from_memory_and_from_disk(version, monkeypatch):
    folder = ROOT / "tests" / "fixtures" / version
    fit = mb.load(folder)
    expected = fit.criteria().pointwise
    assert len(fit._result.integrated.rows)
    assert np.isfinite(expected["elpd_loo"]).all()
    monkeypatch.setattr(lazy, "LARGE_VALUES", 0)
    monkeypatch.setattr(integrated, "READ", 1)
    assert not jax.config.jax_enable_x64
    pd.testing.assert_frame_equal(mb.load(folder).criteria().pointwise, expected)
