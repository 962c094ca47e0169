"""Exactness of the jump, on a graph with islands and several components.

With a Gaussian likelihood the posterior is known by quadrature, so chains can start from exact draws. An exact
move leaves those exact. The pilot is made wrong on purpose: the jump must not rely on it.
"""

import jax
import numpy as np
import pytest
from scipy import stats

from mbym_jax.models.observations import observations_of
from mbym_jax.sampling.conditional import Conditional, Decoupled
from mbym_jax.sampling.jump import Jumper
from mbym_jax.sampling.proposal import Proposal
from mbym_jax.sampling.target import FieldGaussian, Position, Target

import dense
from samples import ADJACENCY, counts, problem

pytestmark = pytest.mark.usefixtures("x64")

NOISE, CHAINS = 0.3, 400


class WithoutDeterminant(Conditional):
    def factorise(self, dependence, blocks):
        super().factorise(dependence, blocks)
        self.log_jacobian += self._factor.log_det / 2


class WithoutConstraintTerm(Conditional):
    def factorise(self, dependence, blocks):
        super().factorise(dependence, blocks)
        self.log_jacobian = -self._factor.log_det / 2


@pytest.fixture(scope="module")
def posterior():
    """Two correlated ICARs. One sd and the correlation are free, and a grid over them gives exact draws."""
    settings = {"family": "gaussian", "expected": None, "noise": NOISE, "sigma": ["halfnormal(1)", 0.5]}
    with jax.enable_x64(True):
        _, dataset, model = problem(counts(), formula="x ~ 0", latent="imcar", **settings)
        target = Target(model)
        observations = observations_of(dataset, model.family)
        pilot = target.expand(observations, np.zeros(0), np.zeros(model.shape))
    wrong = observations[0]._replace(response=observations[0].response + 0.1 * np.cos(np.arange(26)))

    rng, y = np.random.default_rng(0), dataset.lower
    spatial = dense.Gaussian(*dense.icar(ADJACENCY)).covariance
    grid = np.stack(np.meshgrid(np.linspace(-2, 1.5, 90), np.linspace(-2.5, 2.5, 90)), axis=-1).reshape(-1, 2)

    def root(theta):
        sigma, rho = np.exp(theta[0]), np.tanh(theta[1])
        return np.array([[sigma, 0], [0.5 * rho, 0.5 * np.sqrt(1 - rho**2)]])

    def log_marginal(theta):
        covariance = np.kron(root(theta) @ root(theta).T, spatial) + NOISE**2 * np.eye(26)
        prior = theta[0] - np.exp(2 * theta[0]) / 2 + np.log1p(-(np.tanh(theta[1]) ** 2))
        return prior - np.linalg.slogdet(covariance)[1] / 2 - y @ np.linalg.solve(covariance, y) / 2

    weights = np.exp([log_marginal(theta) for theta in grid])
    thetas = grid[rng.choice(len(grid), CHAINS, p=weights / weights.sum())]
    starts = []
    for theta in thetas:
        prior = np.kron(root(theta) @ root(theta).T, spatial)
        gain = prior @ np.linalg.inv(prior + NOISE**2 * np.eye(26))
        effect = rng.multivariate_normal(gain @ y, prior - gain @ prior, method="eigh", check_valid="ignore")
        field = np.linalg.solve(root(theta), effect.reshape(2, -1))
        basis = dense.Gaussian(*dense.icar(ADJACENCY)).basis
        starts.append(Position(theta, field @ basis @ basis.T, None))
    return target, pilot, pilot._replace(observations=(wrong,)), starts


def drift(posterior, kind):
    """The largest change in a mean, in standard errors, and the acceptance rate."""
    target, pilot, wrong, starts = posterior

    class Misled:
        model, evaluate = target.model, staticmethod(target.evaluate)

        @staticmethod
        def field_gaussian(theta, _):
            exact = FieldGaussian(*map(np.asarray, target.field_gaussian(theta, wrong)))
            return exact._replace(blocks=exact.blocks * 1.1, linear=exact.linear * 1.1)

    thetas = np.array([start.theta for start in starts])
    proposal = Proposal.fit(thetas[:, :0], 1.2 * thetas + 0.05)
    conditional = kind(target.model.field, jax.device_get(target.field_gaussian(np.ones(2), pilot)))
    jumper, rng = Jumper(Misled, pilot, proposal, conditional), np.random.default_rng(1)

    def statistics(position):
        return [*position.theta, *position.theta**2, np.square(position.field).sum(), *position.field[:, 1]]

    ends = [jumper.jump(jumper.jump(start, 3, 1.0, rng)[0], 3, 1.0, rng) for start in starts]
    changes = np.array([statistics(end) for end, _ in ends]) - [statistics(start) for start in starts]
    for end, _ in ends:
        np.testing.assert_allclose(end.field @ dense.icar(ADJACENCY)[1].T, 0, atol=1e-9)
    return abs(changes.mean(axis=0) / stats.sem(changes)).max(), np.mean([rate for _, rate in ends])


@pytest.mark.parametrize("kind", [Conditional, Decoupled])
def test_jumps_keep_exact_draws_exact(posterior, kind):
    error, acceptance = drift(posterior, kind)
    assert acceptance > 0.2
    assert error < 4


@pytest.mark.parametrize("kind", [WithoutDeterminant, WithoutConstraintTerm])
def test_that_check_fails_when_a_jacobian_term_is_dropped(posterior, kind):
    assert drift(posterior, kind)[0] > 6


@pytest.mark.parametrize("kind", [Conditional, Decoupled])
@pytest.mark.parametrize("settings", [{"latent": "mbym"}, {"latent": "mmodel", "sum_to_zero": True}], ids=str)
def test_the_log_jacobian_is_that_of_the_map(kind, settings):
    _, dataset, model = problem(counts(3), **settings)
    target, rng = Target(model), np.random.default_rng(0)
    pilot = target.expand(observations_of(dataset, model.family), np.zeros(2), np.zeros(model.shape))
    basis = dense.Gaussian(np.eye(13), model.field.groups.indicator.toarray()).basis
    gaps = []
    for theta in target.coordinates.start + rng.normal(size=(3, target.coordinates.size)) / 2:
        gaussian = jax.device_get(target.field_gaussian(theta, pilot))
        conditional = kind(model.field, gaussian)
        conditional.update(gaussian)
        images = [conditional.colour(axis) for axis in np.eye(39)]
        matrix = [np.concatenate([(offset @ basis).ravel(), filler.ravel()]) for offset, filler in images]
        gaps.append(conditional.log_jacobian - np.linalg.slogdet(matrix)[1])
        np.testing.assert_allclose([conditional.whiten(*image) for image in images], np.eye(39), atol=1e-8)
    assert np.ptp(gaps) < 1e-8


def test_the_proposal_keeps_a_known_law():
    """Gamma and beta margins take the power and logistic scales, and a dependent fixed effect takes the drag."""
    rng = np.random.default_rng(0)

    def exact(count):
        hyper = np.column_stack([np.log(rng.gamma(3, size=count)), stats.logistic.ppf(rng.beta(6, 1.5, count))])
        return np.column_stack([rng.normal(hyper[:, 0], 0.5), hyper])

    def log_density(x):
        return -2 * (x[0] - x[1]) ** 2 + 3 * x[1] - np.exp(x[1]) + 6 * x[2] - 7.5 * np.logaddexp(0, x[2])

    training, starts = exact(300), exact(4000)
    proposal, ends = Proposal.fit(training[:, :1], training[:, 1:]), starts.copy()
    assert (proposal.power != 0).any()
    for stride in (1.0, 0.5):
        for at, x in enumerate(ends):
            new, log_ratio = proposal.move(x, stride, rng)
            if np.isfinite(log_ratio) and np.log(rng.random()) < log_ratio + log_density(new) - log_density(x):
                ends[at] = new
    changes = np.column_stack([ends - starts, ends**2 - starts**2])
    assert (changes != 0).mean() > 0.7
    assert abs(changes.mean(axis=0) / stats.sem(changes)).max() < 4
