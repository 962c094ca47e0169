"""Fit the moves to a set of draws of ``theta``."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mbym_jax.sampling.frame import FixedScale, Guess
from mbym_jax.sampling.proposal import Proposal, regular_root
from mbym_jax.sampling.sweep import MOST_JUMPS, Sweeper
from mbym_jax.sampling.target import Pilot, Position, Target


def _steps(target: Target) -> np.ndarray:
    """Of conjugate gradients, for a mean that has no regression to start from. With one outcome the first is exact."""
    return np.array(1 if target.model.shape[0] == 1 else 3)


def constant_guess(target: Target, field: np.ndarray) -> Guess:
    """A guess that knows no slope but that of the levels, which is 1."""
    outcomes = len(field)
    shift = np.zeros((target.feature_count, *field.shape))
    if target.levels:
        shift[-outcomes:] = np.eye(outcomes)[..., None]
        field = field - field.mean(axis=1, keepdims=True)
    return Guess(field, shift, _steps(target))


def draw_standard(target: Target, theta: np.ndarray, rng: np.random.Generator) -> Position:
    """Standard coordinates from which ``Sweeper.probe`` draws the latent variables under the pilot."""
    shape = target.model.shape
    return Position(theta, rng.standard_normal(shape), rng.standard_normal(shape) if target.has_noise else None)


def pooled(drawn: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """New draws of ``theta``, then earlier ones. The oldest, which are the pilot's, give way as the new grow in number.

    Laplace's method has a bias that does not shrink with the map, so on a large one its intercepts are many standard
    deviations out. The earlier draws are moved up to within the error of the new ones' mean, and keep their shape.
    """
    count, size = drawn.shape
    gap = drawn.mean(axis=0) - earlier.mean(axis=0)
    distance, allowed = np.linalg.norm(regular_root(earlier)[1] @ gap), np.sqrt(max(20 * size / count, 1))
    kept = earlier[: max(len(earlier) - count // 4, 4 + size)]
    return np.concatenate([drawn, kept + gap * (1 - allowed / max(distance, allowed))])


class Survey(NamedTuple):
    """Frames at some draws of ``theta``, each with a draw of the latent variables under the pilot."""

    positions: list[Position]
    features: np.ndarray
    means: np.ndarray
    to_axes: np.ndarray


def survey(sweeper: Sweeper, thetas: np.ndarray, pilot: Pilot, guess: Guess, rng: np.random.Generator) -> Survey:
    """Visit enough of ``thetas`` for a regression."""
    chart = sweeper.plain_chart(guess._replace(steps=_steps(sweeper.target)))

    def visit(standard: Position) -> Any:
        position, frame, _, log_density = sweeper.probe(pilot, chart, standard)
        row = position, frame.features, frame.mean, frame.scale.to_axes
        return np.isfinite(log_density) and jax.tree.map(np.asarray, row)

    chosen = thetas[rng.permutation(len(thetas))[: 12 + 2 * thetas.shape[1]]]
    rows = list(filter(None, sweeper.each(visit, [draw_standard(sweeper.target, theta, rng) for theta in chosen])))
    if not rows:
        raise FloatingPointError("the posterior cannot be evaluated near its mode")
    positions, *arrays = zip(*rows, strict=True)
    return Survey(list(positions), *map(np.array, arrays))


def fit_guess(target: Target, visited: Survey) -> Guess:
    """Regress the field's conditional mean on the features."""
    features, means = visited.features, visited.means.reshape(len(visited.means), -1)
    # The levels' slope is known. Estimated, it would be too rough for their heavy tails.
    shift = constant_guess(target, visited.means[0]).shift.reshape(features.shape[1], means.shape[1])
    others = len(shift) - target.model.shape[0] * bool(target.levels)
    shift[:others] = _regress(features[:, :others], means - features @ shift)
    centre = means.mean(axis=0) - features.mean(axis=0) @ shift
    shape = target.model.shape
    centre, shift = (_constrained(target, part) for part in (centre.reshape(shape), shift.reshape(len(shift), *shape)))
    return Guess(centre, shift, np.array(0))


def _constrained(target: Target, fields: np.ndarray) -> np.ndarray:
    """``fields`` without the rounding error in their sums, which a regression magnifies."""
    groups, flat = target.model.field.groups, fields.reshape(-1, fields.shape[-1])
    return (flat - (flat @ groups.indicator.T / groups.sizes) @ groups.indicator).reshape(fields.shape)


def _regress(features: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Slopes ``(feature, cell)`` of the field's mean, with a slight ridge for features that move together."""
    sd = features.std(axis=0)
    scale = np.where(sd > 1e-10 * abs(features).max(axis=0), sd, np.inf)
    standard = (features - features.mean(axis=0)) / scale
    gram = standard.T @ standard + 1e-6 * len(features) * np.eye(len(scale))
    return np.linalg.solve(gram, standard.T @ (means - means.mean(axis=0))) / scale[:, None]


def fit_proposal(target: Target, thetas: np.ndarray, visited: Survey) -> tuple[Proposal, FixedScale]:
    """The jump's proposal, and the scale of what it leaves of the fixed effects."""
    count, others = target.coordinates.fixed, target.intercepts.others
    proposal, left = Proposal.fit(thetas[:, :count], thetas[:, count:])
    to_axes = regular_root(left @ others)[1] @ others.T
    axes = np.linalg.lstsq(left @ to_axes.T, left)[0].T
    if target.levels:  # the intercepts have heavy tails, so their own regression would be mostly noise
        proposal = proposal._replace(drag=axes @ to_axes @ proposal.drag)

    theta = np.array([position.theta for position in visited.positions])
    left = (theta[:, :count] - proposal.anchors(theta[:, count:])) @ (np.eye(count) - axes @ to_axes).T
    standard = np.einsum("dij,dj->di", visited.to_axes[:, others.shape[1] :], left)
    stretch = np.sqrt(np.square(standard).sum() / max(standard.size, 1))
    return proposal, FixedScale(axes, to_axes, np.clip(stretch, 1, 10))


class Progress(NamedTuple):
    """How far warm-up's moves took each hyperparameter: mean squared moves, over twice its variance."""

    by_nuts: np.ndarray
    by_jumps: np.ndarray
    jumps: int
    gradients: float


def choose_jumps(progress: Progress, cells: int, operations: float, nuts: bool) -> int:
    """The number of jumps that gives most effective draws for the work, by a model of cost and never the clock.

    The costs are in microseconds of one core, though only their ratio matters.
    """
    gradient_cost, jump_cost = 15 + 0.08 * cells, 30 + 0.13 * cells + 0.001 * operations
    other_cost = 1000 + 2 * progress.gradients * gradient_cost if nuts else (progress.gradients + 2) * gradient_cost
    # Never none: NUTS alone can take long steps in a hyperparameter that the field still holds back.
    counts = np.arange(1, MOST_JUMPS + 1)
    left_by_jump = np.clip(1 - progress.by_jumps, 0.05, 1) ** (1 / progress.jumps)
    correlation = (np.clip(1 - progress.by_nuts, 0, 1) * left_by_jump ** counts[:, None]).max(axis=1)
    # Slow components make the lag-one correlation flatter the sampler, and other quantities cap the gain.
    efficiency = np.minimum((1 - correlation) / (1 + correlation), 0.5)
    rate = efficiency / (other_cost + jump_cost * (counts + 0.5))
    # A default run should pass its checks, so a cheap draw does not make up for a poor one.
    good_enough = efficiency >= min(0.3, 0.85 * efficiency.max())
    return int(counts[np.argmax(np.where(good_enough, rate, -1))])
