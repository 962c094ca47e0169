"""Exactness of the jump and of the Hamiltonian move, on a graph with islands and several components.

With a Gaussian likelihood the posterior is known by quadrature, so chains can start from exact draws. An exact
move leaves those exact. The Gaussian approximation is made wrong on purpose: the moves must not rely on it.
"""

from collections import namedtuple

import jax
import numpy as np
import pytest
from frame_cases import frames_of
from scipy import stats

from mbym_jax.linalg import constrained_cholesky
from mbym_jax.sampling.moves.iteration import ChainState
from mbym_jax.sampling.moves.program import Program
from mbym_jax.sampling.moves.proposal import GAMMA_SHAPE, Proposal
from mbym_jax.sampling.moves.steering import Steering

import dense
from samples import ADJACENCY, counts, jit, problem

pytestmark = pytest.mark.usefixtures("x64")

NOISE, CHAINS = 0.3, 400
Posterior = namedtuple("Posterior", "given hypers fields")
SETTINGS = {"formula": "x ~ 0", "family": "gaussian", "expected": None, "sd": "sd", "sigma": ["halfnormal(1)", 0.5]}


@pytest.fixture(scope="module")
def posterior():
    """Two correlated ICARs. One sd and the correlation are free, and a grid over them gives exact draws."""
    given = problem(counts().assign(sd=NOISE), latent="imcar", **SETTINGS)
    rng, y = np.random.default_rng(0), given.dataset.lower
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
    fields, basis = [], dense.Gaussian(*dense.icar(ADJACENCY)).basis
    for theta in thetas:
        prior = np.kron(cholesky(theta) @ cholesky(theta).T, spatial)
        gain = prior @ np.linalg.inv(prior + NOISE**2 * np.eye(26))
        effect = rng.multivariate_normal(gain @ y, prior - gain @ prior, method="eigh", check_valid="ignore")
        field = np.linalg.solve(cholesky(theta), effect.reshape(2, -1))
        fields.append((field @ basis @ basis.T).ravel())
    return Posterior(given, thetas, fields)


class Chains:
    """A program with a wrong approximation, and the exact draws in its standard coordinates."""

    def __init__(self, posterior, root="areas", thinning_shift=None):
        tilt, table, rng = np.cos(np.arange(26)), counts(), np.random.default_rng(2)
        wrong = table.assign(x=table["x"] + tilt / 10, sd=NOISE / np.sqrt(1.1 + tilt / 5))
        frames = frames_of(problem(wrong, latent="imcar", **SETTINGS), root, thinning_shift)
        observations = posterior.given.model.observations(posterior.given.dataset)
        self.frames = frames._replace(approximation=frames.approximation._replace(observations=observations))
        self.program = Program(frames.target, frames.root, most_steps=100)

        @jit
        def linear_map(hyper):
            """``(x, auxiliary)`` at ``z = 0``, and the matrix that ``z`` adds to it."""
            frame = frames.frame_at(hyper)
            steps = jax.numpy.vstack([frame.step, np.eye(frames.root.size)])
            x, auxiliary = jax.lax.map(
                lambda z: frames.root.colour(frames.approximation.arrays, frame.factor, z), steps
            )
            return jax.numpy.append(frame.mean + x[0], auxiliary[0]), jax.numpy.hstack([x, auxiliary])[1:].T

        self.states = []
        for hyper, field in zip(posterior.hypers, posterior.fields, strict=True):
            origin, matrix = linear_map(hyper)
            z, *_ = np.linalg.lstsq(matrix, np.append(field, rng.normal(size=len(origin) - 26)) - origin)
            self.states.append(ChainState(hyper, z, np.array(1.0), np.array(1.0)))


def drift(chains, jumps, **more):
    """The largest change in a mean, in standard errors, and the mean of the last draw's acceptance rates."""
    program, approximation, rng = chains.program, chains.frames.approximation, np.random.default_rng(1)
    hypers = np.array([state.hyper for state in chains.states])
    proposal = Proposal.fit(1.2 * hypers + 0.05)
    parameters = program.untuned(chains.frames.regression._replace(refinements=np.array(0)))._replace(
        proposal=proposal, defensive_proposal=proposal.defensive(hypers - 0.2), jumps=np.array(jumps), **more
    )

    def statistics(state):
        hyper = np.asarray(state.hyper)
        effect = np.reshape(program.evaluate(approximation, parameters, hyper, state.z).mapped.effect, (2, -1))
        np.testing.assert_allclose(effect @ dense.icar(ADJACENCY)[1].T, 0, atol=1e-9)
        return np.array([*hyper, *hyper**2, *np.square(effect).sum(axis=1), *effect[:, 1], *effect[:, 0]])

    ends = [
        program.run(approximation, parameters, state, None, program.inputs(rng), range(3)) for state in chains.states
    ]
    changes = np.array(
        [statistics(end) - statistics(start) for (end, *_), start in zip(ends, chains.states, strict=True)]
    )
    changes = changes[:, changes.any(axis=0)]
    acceptance = np.mean(
        [draws.statistics["jump_acceptance_rate" if jumps else "acceptance_rate"][-1] for *_, draws in ends]
    )
    return abs(changes.mean(axis=0) / stats.sem(changes)).max(), acceptance


@pytest.fixture(scope="module")
def by_areas(posterior):
    with jax.enable_x64(True):
        return Chains(posterior)


@pytest.mark.parametrize(
    ("jumps", "root"),
    [
        pytest.param(2, {}, id="jumps"),
        pytest.param(0, {}, id="rotations"),
        pytest.param(2, {"root": "joint"}, id="joint", marks=pytest.mark.slow),
        pytest.param(2, {"thinning_shift": np.full(13, 8.0)}, id="thinned", marks=pytest.mark.slow),
    ],
)
def test_moves_keep_exact_draws_exact(posterior, by_areas, jumps, root):
    error, acceptance = drift(Chains(posterior, **root) if root else by_areas, jumps)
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
    chains = Chains(posterior)
    blank = chains.program.blank_surrogate
    inputs = np.asarray(chains.program.surrogate_inputs(Proposal.unit(2), posterior.hypers + 0.5)[0])
    surrogate = blank._replace(
        active=np.array(True),
        centre=inputs.mean(axis=0),
        scale=0.3 / inputs.std(axis=0),
        weights=6 * np.eye(len(blank.weights))[0],
    )
    error, acceptance = drift(chains, 2, surrogate=surrogate)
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
    assert drift(Chains(posterior), 2)[0] > 6


@pytest.mark.slow
def test_chains_leave_the_pc_priors_tail_sooner_with_the_defensive_proposal():
    frames, rng = frames_of(problem(counts(1), latent="bym2", phi="pc(0.5, 0.5)"), "areas"), np.random.default_rng(0)
    program = Program(frames.target, frames.root, most_steps=100)
    phi = stats.truncnorm.rvs(-3, 2, 0.6, 0.2, size=500, random_state=rng)
    hyper = np.column_stack([rng.normal(-1, 0.3, 500), stats.logistic.ppf(phi)])
    proposal = Proposal.fit(hyper)
    assert proposal.logistic[1]
    parameters = program.untuned(frames.regression._replace(refinements=np.array(0)))

    def share_that_leaves(defensive):
        moving, ends = parameters._replace(proposal=proposal, defensive_proposal=defensive, jumps=np.array(2)), []
        for _ in range(100):
            state = ChainState(np.array([-1, 13.0]), rng.normal(size=frames.root.size), np.array(0.5), np.array(1.0))
            *_, draws = program.run(frames.approximation, moving, state, None, program.inputs(rng), range(15))
            ends.append(draws.theta[:, 3].min())
        return np.mean(np.array(ends) < 7)

    assert share_that_leaves(proposal.defensive(hyper)) > 3 * share_that_leaves(proposal)


def test_the_proposal_keeps_a_known_law():
    """Gamma and beta margins take the power and logistic scales."""
    rng = np.random.default_rng(0)

    def exact(count):
        return np.column_stack([np.log(rng.gamma(3, size=count)), stats.logistic.ppf(rng.beta(6, 1.5, count))])

    def log_density(x):
        return 3 * x[0] - np.exp(x[0]) + 6 * x[1] - 7.5 * np.logaddexp(0, x[1])

    training, starts = exact(300), exact(4000)
    proposal, ends = Proposal.fit(training), starts.copy()
    assert (proposal.power != 0).any()

    def propose(x, step_size, normal, gamma):
        standard, log_proposal = proposal.locate(x)
        new = proposal.propose(standard, step_size, normal, gamma)
        return new, log_proposal - proposal.locate(new).log_density

    for step_size in (1.0, 0.5):
        noise = rng.normal(size=(4000, 2)), rng.gamma(GAMMA_SHAPE, size=(4000, 2))
        new, log_ratio = jit(jax.vmap(propose, (0, None, 0, 0)))(ends, step_size, *noise)
        with np.errstate(invalid="ignore"):
            taken = np.log(rng.random(4000)) < log_ratio + log_density(new.T) - log_density(ends.T)
        ends[taken] = new[taken]
    changes = np.column_stack([ends - starts, ends**2 - starts**2])
    assert (changes != 0).mean() > 0.7
    assert abs(changes.mean(axis=0) / stats.sem(changes)).max() < 4
