"""The options that repeat R-INLA's and bigDM's own constraints and normalising constants."""

import jax
import numpy as np
import pytest
from scipy import linalg, sparse, special, stats

import mbym_jax as mb
from mbym_jax.linalg.resolvent import Resolvent
from mbym_jax.models.priors.named import dependence, parse_prior
from mbym_jax.results.diagnostics import ess_of_mean
from mbym_jax.sampling.coordinates import Coordinates

import dense
from cases import DEFINITE, SECOND_DIFFERENCES, SINGULAR
from samples import ADJACENCY, GRAPH, counts, jit, lattice, problem

pytestmark = pytest.mark.usefixtures("x64")
N = 13


def test_logit_normal_has_its_closed_form():
    x = np.array([0.01, 0.4, 0.99])
    expected = stats.norm(0.5, 2).logpdf(special.logit(x)) - np.log(x * (1 - x))
    np.testing.assert_allclose(jit(parse_prior("alpha", "logit_normal(0.5, 2)", dependence(0)).log_prob)(x), expected)


def test_bigdms_leroux_has_the_density_that_r_inla_gives_generic1(caplog):
    """R-INLA takes the whole determinant, less one power of the precision. bigDM is flat on the sd and on alpha."""
    settings, _, model = problem(counts(1), formula="y ~ 0", latent="leroux", preset="bigdm")
    assert (settings.model.sum_to_zero, settings.model.determinant) == (True, "unconstrained")
    assert "bigDM links each island" in caplog.text
    coordinates, rng = Coordinates(model), np.random.default_rng(0)
    effect = rng.normal(size=N)
    effect -= effect.mean()

    def at(theta):
        values, log_prior = coordinates.decode(theta)
        return (
            values["sigma"][0],
            values["alpha"][0],
            log_prior + model.terms[0].distribution(values).log_prob(effect)[0],
        )

    gaps = []
    for sigma, alpha, ours in zip(*jit(jax.vmap(at))(rng.normal(size=(5, 2))), strict=True):
        structure = dense.leroux(ADJACENCY, alpha)
        theirs = (
            np.linalg.slogdet(structure)[1] / 2 - (N - 1) * np.log(sigma) - effect @ structure @ effect / sigma**2 / 2
        )
        gaps.append(ours - theirs - np.log(sigma * alpha * (1 - alpha)))
    assert np.ptp(gaps) < 1e-8


def test_a_users_own_prior_on_alpha_is_not_reweighted_silently(caplog):
    settings = problem(latent="leroux", preset="bigdm", alpha="beta(1, 1.5)", sum_to_zero=True).settings
    assert settings.model.determinant is None
    assert 'determinant = "unconstrained"' in caplog.text


@pytest.mark.slow
def test_bigdms_leroux_gives_r_inlas_alpha_on_sids():
    table, graph = mb.load_sids()
    columns = {"area": "FIPS", "population": "BIR", "latent": "leroux", "preset": "bigdm", "progress": False}
    fit = mb.fit("SID ~ 1 + NWPROP", table[table["PERIOD"].astype(str) == "74"], graph, **columns)
    mean, error = fit.summary().loc["alpha", ["mean", "mcse_mean"]]
    # R-INLA 24.12.11 gives 0.39 to 0.40.
    assert 0.39 - 4 * error < mean < 0.40 + 4 * error


@pytest.mark.parametrize("ridge", [0, 1e-6, 0.5])
def test_the_resolvent_equals_a_dense_solve(ridge):
    rng = np.random.default_rng(0)
    matrix = dense.laplacian(lattice(20, 20).adjacency.toarray()) + np.diag(ridge * rng.exponential(size=400) ** 3)
    shifts, x = np.logspace(-5.1, 4.3, 9), rng.normal(size=400)
    exact = np.array([np.linalg.solve(matrix + shift * np.eye(400), np.ones(400)) for shift in shifts])
    along, total = Resolvent(sparse.csr_array(matrix)).products(np.ones(9), shifts, x)
    np.testing.assert_allclose(total, exact.sum(axis=1), rtol=1e-8)
    assert (abs(along - exact @ x) < 1e-8 * np.linalg.norm(exact, axis=1) * np.linalg.norm(x)).all()


def inla_generic2(matrix, tau_v, tau_u):
    """R-INLA's precision of ``(z, v)``."""
    return np.block([[tau_u * np.eye(N), -tau_u * np.eye(N)], [-tau_u * np.eye(N), tau_u * np.eye(N) + tau_v * matrix]])


def log_margin(precision, effect, total):
    """The log of ``exp(-x'Qx / 2)`` at this ``z``, integrated over the ``v`` with this sum."""
    steps = np.vstack([np.zeros((N, N - 1)), linalg.null_space(np.ones((1, N)))])
    x = np.concatenate([effect, np.full(N, total / N)])
    inner, slope = steps.T @ precision @ steps, steps.T @ precision @ x
    return (slope @ np.linalg.solve(inner, slope) - x @ precision @ x - np.linalg.slogdet(inner)[1]) / 2


@pytest.mark.parametrize(
    ("matrix", "rankdef"),
    [(DEFINITE, 1), (SINGULAR, 0), (SECOND_DIFFERENCES, 1), (dense.laplacian(ADJACENCY), 3)],
    ids=["definite", "singular", "rw2", "components"],
)
def test_the_joint_constraint_and_rankdef_give_r_inlas_density_of_the_effect(matrix, rankdef):
    settings = {"latent": "generic2", "C": matrix, "sum_to_zero": True, "tau_v": "gamma(1, 1)", "tau_u": "gamma(1, 1)"}
    _, dataset, ours = problem(counts(1), formula="y ~ 0", **settings)
    theirs = problem(counts(1), formula="y ~ 0", **settings, constraint="joint", rankdef=rankdef).model
    observations, rng = ours.observations(dataset), np.random.default_rng(0)
    theta, effects = rng.normal(size=(5, 2)), rng.normal(size=(5, N))

    def log_posterior(model):
        coordinates = Coordinates(model)

        def at(theta, effect):
            values, log_prior = coordinates.decode(theta)
            return log_prior + model.log_likelihood(values, effect, observations)

        return jit(jax.vmap(at))(theta, effects)

    true = max(N - np.linalg.matrix_rank(matrix), 1)
    expected = []
    for (tau_v, tau_u), effect in zip(np.exp(theta), effects, strict=True):
        precision = inla_generic2(matrix, tau_v, tau_u)
        moved = log_margin(precision, effect, -effect.sum()) - log_margin(precision, effect, 0)
        expected.append(moved + (true - rankdef) / 2 * np.log(tau_v))
    np.testing.assert_allclose(log_posterior(theirs) - log_posterior(ours), expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_a_fit_with_the_joint_constraint_matches_its_closed_form(method):
    table = counts(1).eval("x = x + 1")
    model = {"family": "gaussian", "latent": "generic2", "C": DEFINITE, "sum_to_zero": True, "constraint": "joint"}
    run = {"area": "area", "method": method, "chains": 2, "warmup": 300, "draws": 2000, "progress": False}
    fit = mb.fit("x ~ 0", table, GRAPH, **model, tau_v=2, tau_u=3, noise=0.7, **run)

    data = np.diag(np.repeat([0.7**-2, 0], N))
    covariance = dense.Gaussian(inla_generic2(DEFINITE, 2, 3) + data, np.ones((1, 2 * N))).covariance
    mean = covariance[:, :N] @ table["x"] / 0.7**2
    centred = fit.idata["posterior"]["effect"].values[..., 0] - mean[:N]
    rows = np.vstack([np.eye(N), np.ones(N)])
    white = np.moveaxis(centred @ rows.T / np.sqrt((rows @ covariance[:N, :N] @ rows.T).diagonal()), -1, 0)
    for moment in (white, white**2 - 1):
        assert abs(moment.mean(axis=(1, 2)) / moment.std(axis=(1, 2)) * np.sqrt(ess_of_mean(moment))).max() < 4.5
    error = np.sqrt(covariance.diagonal()[N:] / 200)
    assert abs((fit.parts()["spatial"] - mean[N:]) / error).max() < 4.5


def test_the_preset_says_where_generic2_is_not_r_inlas(caplog):
    problem(latent="generic2", C=SECOND_DIFFERENCES, sum_to_zero=True, preset="inla")
    assert 'constraint = "joint"' in caplog.text
    assert "rankdef = 1" in caplog.text
