"""Fit the field's mean, the jump's proposal and the scale of the fixed effects to a set of draws of ``theta``."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mbym_jax.sampling.moves.program import Program, StandardPosition
from mbym_jax.sampling.moves.proposal import Proposal, covariance_cholesky
from mbym_jax.sampling.standard.fixed_effects import FixedScale
from mbym_jax.sampling.standard.interface import MeanRegression
from mbym_jax.sampling.target.density import Position, Target, is_large
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation


def _refinements(target: Target) -> np.ndarray:
    """For a mean that has no fitted regression to start from. With one outcome the first is exact."""
    return np.array(1 if target.model.shape[0] == 1 else 3)


def constant_mean(target: Target, field: np.ndarray) -> MeanRegression:
    """``E[F | theta] ~ field`` ``(outcome, area)``, but for any levels, which follow their features with slope 1."""
    slopes = np.zeros((target.feature_count, *field.shape))
    if target.levels:
        slopes[target.level_features] = np.eye(len(field))[..., None]
        field = field - field.mean(axis=1, keepdims=True)
    return MeanRegression(field, slopes, _refinements(target))


def pooled(drawn: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """New draws ``(draw, theta)``, then earlier ones. The oldest, Laplace's, give way as the new grow in number.

    Laplace's method has a bias that does not shrink with the map, so on a large one its intercepts are many standard
    deviations out. The earlier draws are moved up to within the error of the new ones' mean, and keep their shape.
    """
    count, size = drawn.shape
    gap, (_, whiten) = drawn.mean(axis=0) - earlier.mean(axis=0), covariance_cholesky(earlier)
    distance, allowed = np.linalg.norm(whiten @ gap), np.sqrt(max(20 * size / count, 1))
    kept = earlier[: max(len(earlier) - count // 4, 4 + size)]
    return np.concatenate([drawn, kept + gap * (1 - allowed / max(distance, allowed))])


class FrameSample(NamedTuple):
    """Parts of the frames at some draws of ``theta``, each with a draw from the Gaussian approximation.

    Attributes
    ----------
    features, means, to_axes : (draw, feature), (draw, outcome, area), (draw, axis, fixed effect)
    """

    positions: list[Position]
    features: np.ndarray
    means: np.ndarray
    to_axes: np.ndarray


def sample_frames(
    program: Program,
    thetas: np.ndarray,
    approximation: GaussianApproximation,
    regression: MeanRegression,
    rng: np.random.Generator,
) -> FrameSample:
    """At enough of ``thetas`` ``(draw, theta)`` for a regression."""
    target = program.target
    untuned = program.untuned(regression._replace(refinements=_refinements(target)))

    def visit(at: StandardPosition) -> Any:
        own = program.evaluate(approximation, untuned, at)
        row = own.position, own.frame.features, own.frame.mean, own.frame.fixed_scale.to_axes
        return np.isfinite(own.log_density) and jax.tree.map(np.asarray, row)

    chosen = thetas[rng.permutation(len(thetas))[: 12 + 2 * thetas.shape[1]]]
    rows = program.each(visit, [StandardPosition.of(target, theta, rng.standard_normal) for theta in chosen])
    if not any(rows):
        raise FloatingPointError("the posterior cannot be evaluated near its mode")
    positions, *arrays = zip(*filter(None, rows), strict=True)
    return FrameSample(list(positions), *map(np.array, arrays))


def fit_mean(target: Target, sample: FrameSample) -> MeanRegression:
    """``E[F | theta] ~ intercept + slopes' f(theta)``, by least squares."""
    features, means, shape = sample.features, sample.means.reshape(len(sample.means), -1), target.model.shape
    # The levels' slope is known. Estimated, it would be too rough for their heavy tails.
    slopes = constant_mean(target, sample.means[0]).slopes.reshape(features.shape[1], means.shape[1])
    free = slice(target.level_features.start)
    slopes[free] = ridge_regression(features[:, free], means - features @ slopes)
    intercept = means.mean(axis=0) - features.mean(axis=0) @ slopes
    return MeanRegression(
        _centred(target, intercept.reshape(shape)), _centred(target, slopes.reshape(len(slopes), *shape)), np.array(0)
    )


def _centred(target: Target, fields: np.ndarray) -> np.ndarray:
    """``F - C (C'C)^-1 C'F`` for ``fields`` ``(..., area)``. A regression magnifies rounding in their sums."""
    groups, flat = target.model.field.groups, fields.reshape(-1, fields.shape[-1])
    return (flat - (flat @ groups.indicator.T / groups.sizes) @ groups.indicator).reshape(fields.shape)


def ridge_regression(features: np.ndarray, means: np.ndarray) -> np.ndarray:
    """``(X'X + 1e-6 n I)^-1 X'y`` on standardised features, as ``(feature, cell)``. Features may move together."""
    sd = features.std(axis=0)
    scale = np.where(sd > 1e-10 * abs(features).max(axis=0, initial=0), sd, np.inf)
    standard = (features - features.mean(axis=0)) / scale
    gram = standard.T @ standard + 1e-6 * len(features) * np.eye(len(scale))
    return np.linalg.solve(gram, standard.T @ (means - means.mean(axis=0))) / scale[:, None]


def fit_proposal(target: Target, thetas: np.ndarray, sample: FrameSample) -> tuple[Proposal, FixedScale]:
    """The jump's proposal, and the scale with ``Cov[to_axes e] = I`` for the residuals ``e`` of its fixed effects."""
    count, others = target.coordinates.fixed, target.intercepts.others
    proposal, residuals = Proposal.fit(thetas[:, :count], thetas[:, count:])
    _, whiten = covariance_cholesky(residuals @ others)
    to_axes = whiten @ others.T
    loadings, *_ = np.linalg.lstsq(residuals @ to_axes.T, residuals)
    axes = loadings.T
    if target.levels:  # the intercepts have heavy tails, so their own regression would be mostly noise
        proposal = proposal._replace(fixed_slopes=axes @ to_axes @ proposal.fixed_slopes)

    def left(theta: np.ndarray) -> np.ndarray:
        return (theta[:, :count] - proposal.fixed_given(theta[:, count:])) @ (np.eye(count) - axes @ to_axes).T

    of_frames, sampled = sample.to_axes[:, others.shape[1] :], np.array([own.theta for own in sample.positions])
    intercepts = np.einsum("dij,dj->di", of_frames, left(sampled))
    inflation = np.sqrt(np.square(intercepts).sum() / max(intercepts.size, 1))
    if is_large(target.model.shape):
        # Without levels its frames differ so little that their mean serves every draw.
        each = intercepts if target.levels else left(thetas) @ of_frames.mean(axis=0).T
        inflation = np.sqrt(np.square(each).mean(axis=0))
    return proposal, FixedScale(axes, to_axes, np.clip(inflation, 1, 10))
