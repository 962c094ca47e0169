"""The sparse sampler's frames: ``x = m + T (T' g(m) + z)``, where a ``Root`` gives ``T``.

``m`` is the regression's mean of the latent vector, and ``g`` the gradient of its approximate log density, so that
``T T' g(m)`` is one Newton step. The fixed effects are part of ``x``. A chain holds ``z`` itself, auxiliary variables
included, so the map needs no inverse.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions.fields.field import Field
from mbym_jax.distributions.weighted.determinants import with_compiled_loops
from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.blocks import combination, half_form, inner, times
from mbym_jax.linalg.sparse_product import SymmetricMatrix, product
from mbym_jax.models.observations import Observations
from mbym_jax.models.priors.parameters import Values
from mbym_jax.sampling.kernel import stacked
from mbym_jax.sampling.standard.root import Curvature, Linearised, Root, RootArrays
from mbym_jax.sampling.target.basins import Basins
from mbym_jax.sampling.target.components import Algebra
from mbym_jax.sampling.target.density import Expansion, FixedQuadratic, Given, RowQuadratic, Target, in_row_order


class MeanRegression(NamedTuple):
    """``E[x | theta] ~ intercept + slopes' f(theta)``, for the target's features ``f``. A frame improves on it.

    Attributes
    ----------
    intercept, slopes : (latent,), (feature, latent)
    refinements
        The steps of conjugate gradients that a frame takes from it.
    """

    intercept: AnyArray
    slopes: AnyArray
    refinements: AnyArray


class Approximation(NamedTuple):
    """The data, their quadratics at the expansion, and what the root keeps of the model and of their weights.

    With ``basins``, all but the ``observations`` and the ``arrays`` have a first axis ``mode``, as the regression has.
    """

    observations: Observations
    expansion: Expansion
    quadratics: tuple[RowQuadratic, ...]
    fixed: FixedQuadratic
    arrays: RootArrays | None
    curvature: Curvature
    basins: Basins | None = None

    @classmethod
    def at(
        cls,
        target: Target,
        root: Root,
        observations: Observations,
        expansion: Expansion,
        curvature: Curvature | None = None,
    ) -> "Approximation":
        """Expand the likelihood. ``curvature`` is that of an earlier call with the same arguments."""
        quadratics, fixed = target.linearised(observations, expansion)
        if curvature is None:
            weight = in_row_order(observations, [quadratic.weight for quadratic in quadratics])
            if not (np.isfinite(weight).all() and weight.any()):
                raise FloatingPointError("the likelihood has no curvature where the search ended")
            columns = target.model.design @ np.asarray(fixed.slopes)
            curvature = root.curvature(Linearised(weight, columns, np.asarray(fixed.weight)))
        return jax.device_put(cls(observations, expansion, quadratics, fixed, root.arrays, curvature))

    @classmethod
    def of_modes(cls, parts: Sequence["Approximation"], basins: Basins) -> "Approximation":
        """Join ``parts``, each of which serves the frames in its own basin."""
        whole = stacked([part._replace(observations=(), arrays=None) for part in parts])
        return jax.device_put(whole._replace(observations=parts[0].observations, arrays=parts[0].arrays, basins=basins))


class Frame(NamedTuple):
    """All that depends on the hyperparameters alone.

    Attributes
    ----------
    log_constant
        The part of the log density that is free of ``z``. It is not finite if there is no frame here.
    features, mean
        ``f(theta)`` and ``m``.
    factor, step
        What makes ``T``, and ``T' g(m)``.
    """

    log_constant: Array
    features: Array
    mean: Array
    given: Given
    factor: Any
    step: Array


class Mapped(NamedTuple):
    """What ``z`` maps to: the fixed effects as ``theta`` holds them, and the model's effect."""

    fixed: Array
    effect: Array


def _compiled_product(field: Field, x: Array) -> Array:
    return product(SymmetricMatrix.of(field.structure), x.reshape(-1, field.n)).reshape(x.shape)


_LOOPS = Algebra(_compiled_product, lambda loading, columns: times(loading, columns, True))


def _log_prior(
    target: Target, given: Given, x: Array, near: FixedQuadratic | None = None
) -> tuple[Array, Values, Array]:
    """``log p(beta) - sum U'QU / 2`` with a gradient by ``x``, the likelihood's values, and the model's effect."""
    decode = target.coordinates.decode_fixed if near is None else near.decode
    fixed, *parts = jnp.split(x, [component.span.start for component in target.components])
    beta, total = decode(fixed)
    for component, coefficients, part in zip(target.components, given.coefficients, parts, strict=True):
        total -= half_form(part, component.precision_times(coefficients, jax.lax.stop_gradient(part), _LOOPS))
    return total, {"beta": beta, **given.extra}, target.effect(given, parts, _LOOPS)


class Frames(NamedTuple):
    """Builds frames and works in them. It lives inside one traced function."""

    target: Target
    root: Root
    approximation: Approximation
    regression: MeanRegression

    def frame_at(self, hyper: Array) -> Frame:
        """``log_constant = log p(hyperparameters) + the components' normalisers + log |dx / dz|``."""
        target, approximation = self.target, self.approximation
        if approximation.basins is not None:
            return self._within(approximation.basins.of(hyper)).frame_at(hyper)
        with with_compiled_loops():
            given, log_constant = target.given(hyper)
        quadratics, outcome_scale = self._quadratics(given)
        multipliers = target.multipliers(given, outcome_scale)
        factor, log_jacobian = self.root.factorise(self._arrays, approximation.curvature, given, multipliers)
        features = target.features(given)
        mean = self.regression.intercept + combination(features, self.regression.slopes)
        frame = Frame(log_constant + log_jacobian, features, mean, given, factor, jnp.zeros(self.root.size))
        return self._with_step(frame, quadratics)

    def _within(self, mode: AnyArray) -> "Frames":
        whole = self.approximation
        varying = whole._replace(observations=(), arrays=None, basins=None), self.regression
        part, regression = jax.tree.map(lambda array: array[mode], varying)
        part = part._replace(observations=whole.observations, arrays=whole.arrays)
        return self._replace(approximation=part, regression=regression)

    def evaluate(self, frame: Frame, z: Array) -> tuple[Array, Mapped]:
        """``log_constant + log p(x | hyperparameters) - u'u / 2 + log p(y | x)``, for the auxiliary ``u``."""
        target = self.target
        offset, auxiliary = self.root.colour(self._arrays, frame.factor, frame.step + z)
        x = frame.mean + offset
        log_prior, values, effect = _log_prior(target, frame.given, x)
        log_likelihood = target.model.log_likelihood(values, effect, self.approximation.observations)
        total = frame.log_constant + log_prior - half_form(auxiliary, auxiliary) + log_likelihood
        return total, Mapped(x[: target.coordinates.fixed], effect)

    @property
    def _arrays(self) -> RootArrays:
        assert self.approximation.arrays is not None
        return self.approximation.arrays

    def _quadratics(self, given: Given) -> tuple[tuple[RowQuadratic, ...], Array]:
        """At the family's parameters, with the typical factor ``(outcome,)`` by which those change the weights."""
        model, (observations, expansion, usual, *_) = self.target.model, self.approximation
        if not model.has_extra:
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

    def _with_step(self, frame: Frame, quadratics: tuple[RowQuadratic, ...]) -> Frame:
        """``T' g(m)``, after the regression's ``refinements`` of ``m`` by conjugate gradients in ``z``.

        The first pass has no direction yet, so that the program holds only one copy of the gradient.
        """
        gradient = jax.grad(lambda x: self._approximate_log_density(frame.given, quadratics, x))

        def colour(z: Array) -> Array:
            return self.root.colour(self._arrays, frame.factor, z)[0]

        def improve(index: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            mean, step, direction = carried

            def first(_: Array, trial: Array) -> tuple[Array, ...]:
                return mean, trial, trial

            def later(move: Array, trial: Array) -> tuple[Array, ...]:
                bent = step - trial
                energy, cost = inner(step, step), inner(direction, bent)
                length = jnp.where((energy > 1e-12) & (cost > 0), energy / cost, 0.0)
                left = step - length * bent
                return mean + length * move, left, left + inner(left, left) / jnp.maximum(energy, 1e-12) * direction

            move = jax.lax.cond(index > 0, colour, lambda _: jnp.zeros_like(mean), direction)
            (trial,) = jax.vjp(colour, frame.step)[1](gradient(mean + move))
            return jax.lax.cond(index > 0, later, first, move, trial)

        start = frame.mean, frame.step, frame.step
        mean, step, _ = jax.lax.fori_loop(0, self.regression.refinements + 1, improve, start)
        return frame._replace(mean=mean, step=step)
