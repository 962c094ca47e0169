"""Fit the change of variables and the jump to a set of draws of ``theta``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from mbym_jax.sampling.conditional import Approximation, draw_field
from mbym_jax.sampling.preconditioner import build_preconditioner
from mbym_jax.sampling.proposal import Proposal
from mbym_jax.sampling.target import FieldGaussian, Pilot, Position, Target
from mbym_jax.sampling.transition import Geometry

MAX_JUMPS = 6


class Tuner:
    """Builds a ``Geometry`` by simulating the field from its Gaussian approximation at each ``theta``."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._probe = jax.jit(self._features_and_slopes)

    def _features_and_slopes(self, position: Position, pilot: Pilot) -> tuple[Array, Array, Position]:
        """The features, their derivative by ``theta``, and the gradient of the log density."""
        target = self._target

        def features(theta: Array) -> Array:
            values, _ = target.coordinates.decode(theta)
            return target.features(values, target.model.form(values), pilot)

        slope = jax.grad(lambda position: target.log_density(position, pilot)[0])(position)
        return features(position.theta), jax.jacfwd(features)(position.theta), slope

    def geometry(
        self, thetas: np.ndarray, pilot: Pilot, conditional: Approximation, rng: np.random.Generator
    ) -> Geometry:
        """The geometry for a posterior of which ``thetas`` ``(draw, theta)`` are a sample."""
        target, size = self._target, thetas.shape[1]
        wanted = 20 + 3 * size if size else 1
        probes, total = [], None
        for theta in thetas[rng.permutation(len(thetas))[:wanted]]:
            gaussian = FieldGaussian(*map(np.asarray, target.field_gaussian(theta, pilot)))
            try:
                conditional.update(gaussian)
            except np.linalg.LinAlgError:
                continue
            residual = jnp.asarray(rng.standard_normal(target.model.shape)) if target.has_noise else None
            features, derivative, slope = self._probe(Position(theta, draw_field(conditional, rng), residual), pilot)
            probe = (features, derivative, slope.theta, np.ravel(slope.field), conditional.mean.ravel())
            if all(np.isfinite(part).all() for part in probe):
                probes.append(probe)
                total = gaussian if total is None else FieldGaussian(*map(np.add, total, gaussian))
        if total is None:
            raise FloatingPointError("the posterior cannot be evaluated near its mode")
        features, derivatives, theta_slopes, field_slopes, means = map(np.array, zip(*probes, strict=True))

        # The levels' slope is known to be 1. Estimated, it would be too rough for their heavy tails.
        outcomes, areas = target.model.shape
        known = np.kron(np.eye(outcomes), np.ones(areas))[: outcomes if target.levels else 0]
        others = features.shape[1] - len(known)
        shift = np.concatenate([_regress(features[:, :others], means - features[:, others:] @ known), known])
        slopes = theta_slopes + np.einsum("df,dft->dt", field_slopes @ shift.T, derivatives)
        typical = FieldGaussian(*(part / len(probes) for part in total))
        conditional.update(typical)
        preconditioner = build_preconditioner(target.model.field, typical, conditional)
        return Geometry(_theta_root(thetas, slopes, means.shape[1]), shift, preconditioner)


def _regress(features: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Slopes ``(feature, cell)`` of the field's mean, with a slight ridge for features that move together."""
    sd = features.std(axis=0)
    scale = np.where(sd > 1e-10 * abs(features).max(axis=0), sd, np.inf)
    standard = (features - features.mean(axis=0)) / scale
    gram = standard.T @ standard + 1e-6 * len(features) * np.eye(len(scale))
    return np.linalg.solve(gram, standard.T @ (means - means.mean(axis=0))) / scale[:, None]


def _theta_root(thetas: np.ndarray, slopes: np.ndarray, cells: int) -> np.ndarray:
    """The scale of ``theta`` for NUTS: its marginal spread, unless that would force the step size down.

    Given the latent variables ``theta`` is much narrower than it is marginally, and the covariance of the
    gradient measures by how much. Steps are already small on a large map, so it tolerates more of that.
    """
    if not thetas.shape[1]:
        return np.zeros((0, 0))
    covariance = np.atleast_2d(np.cov(thetas.T))
    marginal = linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)), lower=True)
    stiffness, axes = np.linalg.eigh(np.atleast_2d(np.cov((slopes @ marginal).T)))
    tolerated = cells**0.25 / 4
    return marginal @ (axes * np.minimum(1, max(tolerated, 1.0) / np.sqrt(np.maximum(stiffness, 1e-12))))


def fit_proposal(target: Target, thetas: np.ndarray) -> Proposal | None:
    """The jump's proposal, or None if there is no hyperparameter to move."""
    hyper = target.coordinates.hyper
    return Proposal.fit(thetas[:, : hyper[0]], thetas[:, hyper]) if len(hyper) else None


class Progress(NamedTuple):
    """How far warm-up's moves took each hyperparameter: mean squared moves, over twice its variance."""

    by_nuts: np.ndarray
    by_jumps: np.ndarray
    jumps: int
    gradients: float


def choose_jumps(progress: Progress, cells: int, degree: int, factor_cost: float) -> int:
    """The number of jumps that gives most effective draws for the work, by a model of cost and never the clock.

    The costs are in microseconds of one core, though only their ratio matters.
    """
    nuts_cost = 200 + progress.gradients * (15 + cells * (0.16 + 0.015 * degree))
    jump_cost = 600 + 0.3 * cells + 0.0005 * factor_cost
    # Never none: NUTS alone can take long steps in a hyperparameter that the field still holds back.
    counts = np.arange(1, MAX_JUMPS + 1)
    left_by_jump = np.clip(1 - progress.by_jumps, 0.05, 1) ** (1 / progress.jumps)
    correlation = (np.clip(1 - progress.by_nuts, 0, 1) * left_by_jump ** counts[:, None]).max(axis=1)
    # Slow components make the lag-one correlation flatter the sampler, and other quantities cap the gain.
    efficiency = np.minimum((1 - correlation) / (1 + correlation), 0.6)
    rate = efficiency / (nuts_cost + jump_cost * (counts + 1))
    # A default run should pass its checks, so a cheap draw does not make up for a poor one.
    good_enough = efficiency >= min(0.4, 0.85 * efficiency.max())
    return int(counts[np.argmax(np.where(good_enough, rate, -1))])
