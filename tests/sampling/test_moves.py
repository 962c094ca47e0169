"""Exactness of the jump and of the Hamiltonian move, on a graph with islands and several components.

With a Gaussian likelihood the posterior is known by quadrature, so chains can start from exact draws. An exact
move leaves those exact. The Gaussian approximation is made wrong on purpose: the moves must not rely on it.
"""

from collections import namedtuple

import jax
import numpy as np
import pytest
from scipy import stats

from mbym_jax.linalg import constrained_cholesky
from mbym_jax.models.observations import observations_of
from mbym_jax.sampling.moves.iteration import ChainState
from mbym_jax.sampling.moves.program import Program, StandardPosition
from mbym_jax.sampling.moves.proposal import GAMMA_SHAPE, Proposal
from mbym_jax.sampling.moves.steering import Steering
from mbym_jax.sampling.standard.cholesky_frame import SparseFactorisation
from mbym_jax.sampling.target.density import Position, Target
from mbym_jax.sampling.warmup.adaptation import constant_mean

import dense
from samples import ADJACENCY, counts, jit, problem

pytestmark = pytest.mark.usefixtures("x64")

NOISE, CHAINS = 0.3, 400
Posterior = namedtuple("Posterior", "target approximation starts")


@pytest.fixture(scope="module")
def posterior():
    """Two correlated ICARs. One sd and the correlation are free, and a grid over them gives exact draws."""
    settings = {"family": "gaussian", "expected": None, "noise": NOISE, "sigma": ["halfnormal(1)", 0.5]}
    with jax.enable_x64(True):
        _, dataset, model = problem(counts(), formula="x ~ 0", latent="imcar", **settings)
        target = Target(model)
        observations = observations_of(dataset, model.family)
        approximation = target.approximate(observations, np.zeros(0), np.zeros(model.shape))
        quadratic = jax.device_get(approximation.given(model, {"noise": np.full(2, NOISE)}))
    tilt = np.cos(np.arange(26)).reshape(2, -1)
    wrong = quadratic._replace(
        weight=quadratic.weight * (1.1 + tilt / 5), weighted_response=1.1 * quadratic.weighted_response + tilt
    )
    approximation = approximation._replace(quadratic=wrong)

    rng, y = np.random.default_rng(0), dataset.lower
    spatial = dense.Gaussian(*dense.icar(ADJACENCY)).covariance
    grid = np.stack(np.meshgrid(np.linspace(-2, 1.5, 90), np.linspace(-2.5, 2.5, 90)), axis=-1).reshape(-1, 2)

    def cholesky(theta):
        sigma, rho = np.exp(theta[0]), np.tanh(theta[1])
        return np.array([[sigma, 0], [0.5 * rho, 0.5 * np.sqrt(1 - rho**2)]])

    def log_marginal(theta):
        covariance = np.kron(cholesky(theta) @ cholesky(theta).T, spatial) + NOISE**2 * np.eye(26)
        prior = theta[0] - np.exp(2 * theta[0]) / 2 + np.log1p(-(np.tanh(theta[1]) ** 2))
        return prior - np.linalg.slogdet(covariance)[1] / 2 - y @ np.linalg.solve(covariance, y) / 2

    weights = np.exp([log_marginal(theta) for theta in grid])
    thetas = grid[rng.choice(len(grid), CHAINS, p=weights / weights.sum())]
    starts, basis = [], dense.Gaussian(*dense.icar(ADJACENCY)).basis
    for theta in thetas:
        prior = np.kron(cholesky(theta) @ cholesky(theta).T, spatial)
        gain = prior @ np.linalg.inv(prior + NOISE**2 * np.eye(26))
        effect = rng.multivariate_normal(gain @ y, prior - gain @ prior, method="eigh", check_valid="ignore")
        field = np.linalg.solve(cholesky(theta), effect.reshape(2, -1))
        starts.append(Position(theta, field @ basis @ basis.T, None))
    return Posterior(target, approximation, starts)


def program_of(target, **factorisation):
    with jax.enable_x64(True):
        return Program(target, SparseFactorisation.of(target.model, **factorisation), most_steps=100)


@pytest.fixture(scope="module")
def decoupled(posterior):
    return program_of(posterior.target)


def drift(posterior, program, jumps, hamiltonian, **more):
    """The largest change in a mean, in standard errors, and the mean of the last draw's acceptance rates."""
    (target, approximation, starts), rng = posterior, np.random.default_rng(1)
    thetas = np.array([start.theta for start in starts])
    proposal = Proposal.fit(thetas[:, :0], 1.2 * thetas + 0.05)[0]
    parameters = program.untuned(constant_mean(target, np.zeros((2, 13)))._replace(refinements=np.array(0)))._replace(
        proposal=proposal,
        defensive_proposal=proposal.defensive(thetas - 0.2),
        jumps=np.array(jumps),
        hamiltonian=np.array(hamiltonian),
        **more,
    )

    def statistics(position):
        theta, field = np.asarray(position.theta), np.asarray(position.field)
        return [*theta, *theta**2, *np.square(field).sum(axis=1), *field[:, 1], *field[:, 0]]

    states = [ChainState(start, np.array(1.0), np.array(1.0)) for start in starts]
    ends = [program.run(approximation, parameters, state, None, program.inputs(rng), range(3)) for state in states]
    changes = np.array([statistics(end.position) for end, *_ in ends]) - [statistics(start) for start in starts]
    changes = changes[:, changes.any(axis=0)]
    fields = np.array([end.position.field for end, *_ in ends])
    np.testing.assert_allclose(fields @ dense.icar(ADJACENCY)[1].T, 0, atol=1e-9)
    acceptance = np.mean(
        [draws.statistics["jump_acceptance_rate" if jumps else "acceptance_rate"][-1] for *_, draws in ends]
    )
    return abs(changes.mean(axis=0) / stats.sem(changes)).max(), acceptance


@pytest.mark.parametrize(
    ("jumps", "hamiltonian", "factorisation"),
    [
        pytest.param(2, False, {}, id="jumps"),
        pytest.param(0, True, {}, id="rotations"),
        pytest.param(2, True, {"coupled": True}, id="coupled", marks=pytest.mark.slow),
        pytest.param(2, True, {"thinning_shift": np.full(13, 8.0)}, id="thinned", marks=pytest.mark.slow),
    ],
)
def test_moves_keep_exact_draws_exact(posterior, decoupled, jumps, hamiltonian, factorisation):
    program = program_of(posterior.target, **factorisation) if factorisation else decoupled
    error, acceptance = drift(posterior, program, jumps, hamiltonian)
    assert 0.2 < acceptance < 0.99
    assert error < 4


@pytest.mark.slow
@pytest.mark.parametrize("corrected", [True, False])
def test_steered_jumps_keep_exact_draws_exact_under_a_wrong_surrogate(posterior, corrected, as_if_large, monkeypatch):
    """They do not, if the surrogate is left out of the ratio."""
    as_if_large()
    if not corrected:
        choose = Steering.choose
        monkeypatch.setattr(Steering, "choose", lambda *given: (choose(*given)[0], 0.0))
    program, thetas = program_of(posterior.target, relinked=True), np.array([own.theta for own in posterior.starts])
    blank = program.blank_surrogate
    inputs = np.asarray(program.surrogate_inputs(Proposal.unit(0, 2), thetas + 0.5)[0])
    surrogate = blank._replace(
        active=np.array(True),
        centre=inputs.mean(axis=0),
        scale=0.3 / inputs.std(axis=0),
        weights=6 * np.eye(len(blank.weights))[0],
    )
    error, acceptance = drift(posterior, program, 2, True, surrogate=surrogate)
    assert 0.2 < acceptance < 0.9
    assert error < 4 if corrected else error > 6


@pytest.mark.slow
@pytest.mark.parametrize("dropped", ["determinant", "constraints"])
def test_that_check_fails_when_a_jacobian_term_is_dropped(posterior, dropped, monkeypatch):
    factorise = constrained_cholesky.factorise

    def broken(*given):
        factor, log_jacobian = factorise(*given)
        determinant = jax.numpy.log(factor.scale).sum()
        return factor, log_jacobian - determinant if dropped == "determinant" else determinant

    monkeypatch.setattr(constrained_cholesky, "factorise", broken)
    assert drift(posterior, program_of(posterior.target), 2, False)[0] > 6


@pytest.mark.slow
def test_chains_leave_the_pc_priors_tail_sooner_with_the_defensive_proposal():
    _, dataset, model = problem(counts(1), latent="bym2", phi="pc(0.5, 0.5)")
    target, rng = Target(model), np.random.default_rng(0)
    program, zeros = program_of(target), np.zeros(model.shape)
    approximation = target.approximate(observations_of(dataset, model.family), np.zeros(2), zeros)
    phi = stats.truncnorm.rvs(-3, 2, 0.6, 0.2, size=500, random_state=rng)
    hyper = np.column_stack([rng.normal(-1, 0.3, 500), stats.logistic.ppf(phi)])
    proposal = Proposal.fit(rng.normal(0, 0.1, (500, 2)), hyper)[0]
    assert proposal.logistic[1]
    parameters = program.untuned(constant_mean(target, zeros))._replace(proposal=proposal)

    def share_that_leaves(defensive):
        moving, ends = (
            parameters._replace(defensive_proposal=defensive, jumps=np.array(2), hamiltonian=np.array(True)),
            [],
        )
        for _ in range(100):
            standard = StandardPosition.of(target, np.array([0, 0, -1, 13.0]), rng.standard_normal)
            state = ChainState(
                program.evaluate(approximation, parameters, standard).position, np.array(0.5), np.array(1.0)
            )
            *_, draws = program.run(approximation, moving, state, None, program.inputs(rng), range(15))
            ends.append(draws.theta[:, 3].min())
        return np.mean(np.array(ends) < 7)

    assert share_that_leaves(proposal.defensive(hyper)) > 3 * share_that_leaves(None)


def test_the_proposal_keeps_a_known_law():
    """Gamma and beta margins take the power and logistic scales, and a dependent fixed effect follows them."""
    rng = np.random.default_rng(0)

    def exact(count):
        hyper = np.column_stack([np.log(rng.gamma(3, size=count)), stats.logistic.ppf(rng.beta(6, 1.5, count))])
        return np.column_stack([rng.normal(hyper[:, 0], 0.5), hyper])

    def log_density(x):
        return -2 * (x[0] - x[1]) ** 2 + 3 * x[1] - np.exp(x[1]) + 6 * x[2] - 7.5 * np.logaddexp(0, x[2])

    training, starts = exact(300), exact(4000)
    proposal, ends = Proposal.fit(training[:, :1], training[:, 1:])[0], starts.copy()
    assert (proposal.power != 0).any()

    def propose(x, step_size, normal, gamma):
        standard, log_proposal, fixed = proposal.locate(x[1:])
        hyper = proposal.propose(standard, step_size, normal, gamma)
        _, new_log_proposal, new_fixed = proposal.locate(hyper)
        return jax.numpy.concatenate([x[:1] + new_fixed - fixed, hyper]), log_proposal - new_log_proposal

    for step_size in (1.0, 0.5):
        noise = rng.normal(size=(4000, 2)), rng.gamma(GAMMA_SHAPE, size=(4000, 2))
        new, log_ratio = jit(jax.vmap(propose, (0, None, 0, 0)))(ends, step_size, *noise)
        with np.errstate(invalid="ignore"):
            taken = np.log(rng.random(4000)) < log_ratio + log_density(new.T) - log_density(ends.T)
        ends[taken] = new[taken]
    changes = np.column_stack([ends - starts, ends**2 - starts**2])
    assert (changes != 0).mean() > 0.7
    assert abs(changes.mean(axis=0) / stats.sem(changes)).max() < 4
