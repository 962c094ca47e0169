"""Frames for a model with any terms: ``x = m + T (T' g(m) + z)``, where a ``Root`` gives ``T``.

``m`` is the regression's mean of the latent vector, and ``g`` the gradient of its approximate log density, so that
``T T' g(m)`` is one Newton step. The fixed effects are part of ``x``. A chain holds ``z`` itself, auxiliary variables
included, so the map needs no inverse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions.field import Field
from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.sparse_product import SymmetricMatrix, product
from mbym_jax.models.observations import Observations
from mbym_jax.models.priors.parameters import Values
from mbym_jax.sampling.standard.interface import Curvature, Latent, Linearised, MeanRegression, Root, Standard
from mbym_jax.sampling.target.basins import Basins
from mbym_jax.sampling.target.density import Position, Sizes
from mbym_jax.sampling.target.quadratic_form import half_form
from mbym_jax.sampling.target.terms_density import (
    Expansion,
    FixedQuadratic,
    Given,
    RowQuadratic,
    TermsTarget,
    in_row_order,
)


class TermsApproximation(NamedTuple):
    """The data, their quadratics at the expansion, and what the root keeps of the model and of their weights.

    With ``basins``, all but the ``observations`` and the ``arrays`` have a first axis ``mode``, as the regression has.
    """

    observations: Observations
    expansion: Expansion
    quadratics: tuple[RowQuadratic, ...]
    fixed: FixedQuadratic
    arrays: Any
    curvature: Curvature
    basins: Basins | None = None

    @classmethod
    def of_modes(cls, parts: Sequence["TermsApproximation"], basins: Basins) -> "TermsApproximation":
        """Each of ``parts`` serves the frames in its own basin."""
        varying = [part._replace(observations=(), arrays=None) for part in parts]
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *varying)
        return jax.device_put(
            stacked._replace(observations=parts[0].observations, arrays=parts[0].arrays, basins=basins)
        )


class TermsFrame(NamedTuple):
    """A ``Frame``. ``factor`` makes ``T``, and ``step`` is ``T' g(m)``."""

    log_constant: Array
    features: Array
    mean: Array
    given: Given
    factor: Any
    step: Array


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class TermsFactorisation:
    """A ``Factorisation``, and the ``Posterior`` that goes with its standard coordinates."""

    target: TermsTarget
    root: Root
    levels = None

    @property
    def coordinates(self) -> Any:
        return self.target.coordinates

    @property
    def sizes(self) -> Sizes:
        return Sizes(
            fixed=0, field=(self.root.size,), residual=None, auxiliary=(0,), levels=0, effect=self.target.model.shape
        )

    @property
    def operations(self) -> float:
        return self.root.operations

    def hyper_features(self, theta: Array) -> Array:
        return self.target.hyper_features(theta)

    def unit_scale(self, target: Any) -> None:
        return None

    def approximate(
        self, observations: Observations, expansion: Expansion, curvature: Curvature | None = None
    ) -> TermsApproximation:
        """``curvature`` is that of an earlier call with the same arguments."""
        quadratics, fixed = self.target.linearised(observations, expansion)
        if curvature is None:
            weight = in_row_order(observations, [own.weight for own in quadratics])
            if not (np.isfinite(weight).all() and weight.any()):
                raise FloatingPointError("the likelihood has no curvature where the search ended")
            columns = self.target.model.design @ np.asarray(fixed.slopes)
            curvature = self.root.curvature(Linearised(weight, columns, np.asarray(fixed.weight)))
        return jax.device_put(
            TermsApproximation(observations, expansion, quadratics, fixed, self.root.arrays, curvature)
        )

    def standardiser(
        self, target: Any, approximation: TermsApproximation, regression: MeanRegression, scale: None
    ) -> "TermsStandardiser":
        return TermsStandardiser(self.target, self.root, approximation, regression)


def _compiled_product(field: Field, x: Array) -> Array:
    return product(SymmetricMatrix.of(field.structure), x.reshape(-1, field.n)).reshape(x.shape)


def _log_prior(
    target: TermsTarget, given: Given, x: Array, near: FixedQuadratic | None = None
) -> tuple[Array, Values, Array]:
    """``log p(beta) - sum U'QU / 2`` with a gradient by ``x``, the likelihood's values, and the model's effect."""
    beta, total = (target.coordinates.decode_fixed if near is None else near.decode)(x[: target.coordinates.fixed])
    parts = [x[own.span] for own in target.components]
    for own, coefficients, part in zip(target.components, given.coefficients, parts, strict=True):
        total -= half_form(part, own.precision_times(coefficients, jax.lax.stop_gradient(part), _compiled_product))
    return total, {"beta": beta, **given.extra}, target.effect(given, parts).reshape(target.model.shape)


class TermsStandardiser(NamedTuple):
    """A ``Standardiser``."""

    target: TermsTarget
    root: Root
    approximation: TermsApproximation
    regression: MeanRegression

    def frame_at(self, theta: Array) -> TermsFrame:
        """``log_constant = log p(hyperparameters) + the components' normalisers + log |dx / dz|``."""
        target, approximation = self.target, self.approximation
        if approximation.basins is not None:
            return self._within(approximation.basins.of(theta[target.coordinates.fixed :])).frame_at(theta)
        given, log_constant = target.given(theta)
        quadratics, outcome_scale = self._quadratics(given)
        multipliers = target.multipliers(given, outcome_scale)
        factor, log_jacobian = self.root.factorise(approximation.arrays, approximation.curvature, given, multipliers)
        features = target.features(given)
        mean = self.regression.intercept + features @ self.regression.slopes
        frame = TermsFrame(log_constant + log_jacobian, features, mean, given, factor, jnp.zeros(self.root.size))
        return self._with_step(frame, quadratics)

    def _within(self, mode: AnyArray) -> "TermsStandardiser":
        whole = self.approximation
        varying = whole._replace(observations=(), arrays=None, basins=None), self.regression
        part, regression = jax.tree.map(lambda array: array[mode], varying)
        part = part._replace(observations=whole.observations, arrays=whole.arrays)
        return self._replace(approximation=part, regression=regression)

    def evaluate(self, frame: TermsFrame, point: Standard) -> tuple[Array, Latent]:
        """``log_constant + log p(x | hyperparameters) - u'u / 2 + log p(y | x)``, for the auxiliary ``u``."""
        target = self.target
        offset, auxiliary = self._colour(frame, frame.step + point.field)
        x = frame.mean + offset
        log_prior, values, effect = _log_prior(target, frame.given, x)
        log_likelihood = target.model.log_likelihood(values, effect, self.approximation.observations)
        total = frame.log_constant + log_prior - half_form(auxiliary, auxiliary) + log_likelihood
        return total, Latent(x[: target.coordinates.fixed], jnp.asarray(point.field), effect)

    def for_trajectory(self, frame: TermsFrame) -> TermsFrame:
        return frame

    def solve(self, frame: TermsFrame, vector: Array) -> Array:
        """``T T' x``."""
        return self._colour(frame, self._transposed(frame, vector))[0]

    def to_standard(self, frame: TermsFrame, position: Position, auxiliary: Array) -> Standard:
        return Standard(jnp.zeros(0), position.field, None)  # type: ignore[arg-type]

    def _colour(self, frame: TermsFrame, z: Array) -> tuple[Array, Array]:
        return self.root.colour(self.approximation.arrays, frame.factor, z)

    def _transposed(self, frame: TermsFrame, x: Array) -> Array:
        """``T' x``."""
        (z,) = jax.vjp(lambda z: self._colour(frame, z)[0], frame.step)[1](x)
        return z

    def _quadratics(self, given: Given) -> tuple[tuple[RowQuadratic, ...], Array]:
        """At the family's parameters, with the typical factor ``(outcome,)`` by which those change the weights."""
        model, (observations, expansion, usual, *_) = self.target.model, self.approximation
        if not model.extra:
            return usual, jnp.ones(int(model.row_outcome.max()) + 1)
        quadratics = self.target.quadratics(observations, expansion, given.extra)
        return quadratics, self.target.weight_ratios(observations, quadratics, usual)

    def _approximate_log_density(self, given: Given, quadratics: tuple[RowQuadratic, ...], x: Array) -> Array:
        total, values, effect = _log_prior(self.target, given, x, self.approximation.fixed)
        predictors = self.target.model.predictors(values, effect, self.approximation.observations)
        total += sum(self.target.model.log_corrections(values, effect))
        for (centre, score, weight), eta in zip(quadratics, predictors, strict=True):
            total += ((score - weight * (eta - centre) / 2) * (eta - centre)).sum()
        return total

    def _with_step(self, frame: TermsFrame, quadratics: tuple[RowQuadratic, ...]) -> TermsFrame:
        """``T' g(m)``, after the regression's ``refinements`` of ``m`` by conjugate gradients in ``z``.

        The first pass has no direction yet, so that the program holds only one copy of the gradient.
        """
        gradient = jax.grad(lambda x: self._approximate_log_density(frame.given, quadratics, x))

        def colour(z: Array) -> Array:
            return self._colour(frame, z)[0]

        def improve(index: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            mean, step, direction = carried

            def first(_: Array, trial: Array) -> tuple[Array, ...]:
                return mean, trial, trial

            def later(move: Array, trial: Array) -> tuple[Array, ...]:
                energy, bent = step @ step, step - trial
                length = jnp.where((energy > 1e-12) & (direction @ bent > 0), energy / (direction @ bent), 0.0)
                left = step - length * bent
                return mean + length * move, left, left + left @ left / jnp.maximum(energy, 1e-12) * direction

            move = jax.lax.cond(index > 0, colour, lambda _: jnp.zeros_like(mean), direction)
            trial = self._transposed(frame, gradient(mean + move))
            return jax.lax.cond(index > 0, later, first, move, trial)

        start = frame.mean, frame.step, frame.step
        mean, step, _ = jax.lax.fori_loop(0, self.regression.refinements + 1, improve, start)
        return frame._replace(mean=mean, step=step)
