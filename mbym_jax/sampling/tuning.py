"""Fit the moves to a set of draws of ``theta``."""

from typing import NamedTuple

import jax
import numpy as np

from mbym_jax.sampling.frame import FixedScale, Guess
from mbym_jax.sampling.proposal import Proposal, regular_root
from mbym_jax.sampling.sweep import MOST_JUMPS, Probe, Sweeper
from mbym_jax.sampling.target import Pilot, Position, Target

# Steps of conjugate gradients for the field's mean: without a regression to start from, and with one.
COLD_STEPS, WARM_STEPS = 4, 1


def constant_guess(target: Target, field: np.ndarray) -> Guess:
    """A guess that knows no slope but that of the levels, which is 1."""
    outcomes = len(field)
    shift = np.zeros((target.feature_count, *field.shape))
    if target.levels:
        shift[-outcomes:] = np.eye(outcomes)[..., None]
        field = field - field.mean(axis=1, keepdims=True)
    return Guess(field, shift, np.array(COLD_STEPS))


def draw_standard(target: Target, theta: np.ndarray, rng: np.random.Generator) -> Position:
    """Standard coordinates from which ``Sweeper.probe`` draws the latent variables under the pilot."""
    shape = target.model.shape
    return Position(theta, rng.standard_normal(shape), rng.standard_normal(shape) if target.has_noise else None)


def fit_guess(
    sweeper: Sweeper, target: Target, thetas: np.ndarray, pilot: Pilot, guess: Guess, rng: np.random.Generator
) -> tuple[Guess, list[Position]]:
    """Regress the field's conditional mean on the features. Also returns a draw at each ``theta`` that was used."""
    chart = sweeper.plain_chart(guess._replace(steps=np.array(COLD_STEPS)))
    rows = []
    for theta in thetas[rng.permutation(len(thetas))[: 10 + 2 * thetas.shape[1]]]:
        probe: Probe = sweeper.probe(pilot, chart, draw_standard(target, theta, rng))
        if np.isfinite(probe.log_density):
            rows.append(jax.device_get((probe.frame.features, probe.frame.mean.ravel(), probe.position)))
    if not rows:
        raise FloatingPointError("the posterior cannot be evaluated near its mode")
    features, means = (np.array([row[at] for row in rows]) for at in (0, 1))

    # The levels' slope is known. Estimated, it would be too rough for their heavy tails.
    shift = constant_guess(target, guess.centre).shift.reshape(features.shape[1], means.shape[1])
    others = len(shift) - target.model.shape[0] * bool(target.levels)
    shift[:others] = _regress(features[:, :others], means - features @ shift)
    centre = means.mean(axis=0) - features.mean(axis=0) @ shift
    shape = target.model.shape
    centre, shift = (_constrained(target, part) for part in (centre.reshape(shape), shift.reshape(len(shift), *shape)))
    return Guess(centre, shift, np.array(WARM_STEPS)), [row[2] for row in rows]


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


def fit_proposal(target: Target, thetas: np.ndarray) -> tuple[Proposal, FixedScale]:
    """The jump's proposal, and the scale of what it leaves of the fixed effects."""
    proposal, left = Proposal.fit(*np.split(thetas, [target.coordinates.fixed], axis=1))
    directions = target.other_directions
    to_axes = regular_root(left @ directions)[1] @ directions.T
    axes = np.linalg.lstsq(left @ to_axes.T, left)[0].T
    # The split between intercepts and levels has heavy tails, so its own regression would be mostly noise.
    return proposal._replace(drag=axes @ to_axes @ proposal.drag), FixedScale(axes, to_axes)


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
    gradient_cost, jump_cost = 15 + 0.1 * cells, 30 + 0.22 * cells + 0.001 * operations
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
