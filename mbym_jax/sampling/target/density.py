"""The posterior density of ``theta``, the field ``F`` and the noise's residual ``r``."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions.form import Form, field_log_prob, mix, noise_log_prob
from mbym_jax.linalg import AnyArray
from mbym_jax.models.model import Model
from mbym_jax.models.priors.parameters import Values
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation, Quadratic
from mbym_jax.sampling.target.intercepts import Intercepts
from mbym_jax.sampling.target.levels import Levels
from mbym_jax.sampling.target.noise import colour_noise

# From this many values of the effect, a frame takes a millisecond or more, and work that saves frames is repaid.
LARGE = 5000


def is_large(effect: tuple[int, ...]) -> bool:
    """Whether frames are costly, for an effect of this shape."""
    return math.prod(effect) >= LARGE


class Position(NamedTuple):
    """A point of the chain. ``field`` and ``residual`` are ``(outcome, area)``. Without a ``B``, no residual."""

    theta: AnyArray
    field: AnyArray
    residual: AnyArray | None


class Sizes(NamedTuple):
    """The shapes of the standard coordinates, of the Gibbs step's normal draws, and of the effect."""

    fixed: int
    field: tuple[int, ...]
    residual: tuple[int, ...] | None
    auxiliary: tuple[int, ...]
    levels: int
    effect: tuple[int, ...]


class Target:
    """Functions of one model. The data are arguments, so other responses reuse the compilation.

    Attributes
    ----------
    levels
        None if the field sums to zero.
    beta_features, level_features
        Where those lie among the ``features``.
    approximate
        ``GaussianApproximation.at`` for this model, compiled.
    """

    def __init__(self, model: Model, coordinates: Coordinates | None = None) -> None:
        self.model = model
        self.coordinates = coordinates or Coordinates(model)

        def outline(theta: Array) -> tuple[Form, Array, Array]:
            values, _ = self.coordinates.decode(theta)
            form = model.form(values)
            return form, values["beta"], self._parameter_features(values, form)

        form, beta, features = jax.eval_shape(outline, self.coordinates.start)
        self.has_noise = form.noise_loading is not None
        self.intercepts = Intercepts.of(model)
        self.levels = None if model.field.groups.count else Levels(model.field)
        residual, auxiliary = model.shape if self.has_noise else None, (model.shape[0], model.field.groups.count)
        levels = self.intercepts.directions.shape[1]
        self.sizes = Sizes(self.coordinates.fixed, model.shape, residual, auxiliary, levels, model.shape)
        self.feature_count = len(features) + model.shape[0] * bool(self.levels)
        self.beta_features = slice(len(beta))
        self.level_features = slice(len(features), self.feature_count)
        self.approximate = jax.jit(partial(GaussianApproximation.at, model))
        self._decode_fixed = jax.jit(self.coordinates.decode_fixed)

    def beta_of(self, theta: np.ndarray) -> np.ndarray:
        """The fixed effects' values ``(term,)``, on the host."""
        beta, _ = self._decode_fixed(theta)
        return np.asarray(beta)

    def log_density(self, position: Position, approximation: GaussianApproximation) -> tuple[Array, Array]:
        """``log p(theta) + log p(F, r, y | theta)``, and the effect ``Z`` ``(outcome, area)``."""
        values, log_prior = self.coordinates.decode(position.theta)
        log_density, effect = self.latent_log_density(values, self.model.form(values), position, approximation)
        return log_prior + log_density, effect

    def latent_log_density(
        self, values: Values, form: Form, position: Position, approximation: GaussianApproximation
    ) -> tuple[Array, Array]:
        """``log p(F | theta) + log N(V; 0, I) + log |dV / dr| + log p(y | theta, Z)``, and ``Z = F A + V B``."""
        total = field_log_prob(self.model.field, form, position.field)
        effect = mix(form.field_loading, position.field)
        if form.noise_loading is not None and position.residual is not None:
            quadratic = approximation.given(self.model, values)
            score = quadratic.weighted_response - jnp.tensordot(values["beta"], quadratic.weighted_design, 1)
            score -= quadratic.weight * effect
            noise, log_jacobian = colour_noise(form.noise_loading, quadratic.weight, score, position.residual)
            effect += mix(form.noise_loading, noise)
            total += noise_log_prob(noise) + log_jacobian
        return total + self.model.log_likelihood(values, effect, approximation.observations), effect

    def features(self, values: Values, form: Form, approximation: GaussianApproximation) -> Array:
        """``f(theta)`` ``(feature,)``, which the field's conditional mean is nearly linear in.

        They are ``beta``, the entries of ``A``, ``B`` and ``P``, the logs of the family's parameters, and the
        conditional mean of any levels.
        """
        features = self._parameter_features(values, form)
        if not self.levels:
            return features
        total = approximation.given(self.model, values).over_map()
        score = total.weighted_response - values["beta"] @ total.weighted_design
        return jnp.concatenate([features, self.levels.conditional_mean(form, total.weight, score)])

    def hyper_features(self, theta: Array) -> Array:
        """Those of the ``features`` that depend on the hyperparameters alone."""
        values, _ = self.coordinates.decode(theta)
        return self._parameter_features(values, self.model.form(values))[self.beta_features.stop :]

    def _parameter_features(self, values: Values, form: Form) -> Array:
        matrices = [form.field_loading, form.noise_loading, None if form.alpha is None else form.dependence]
        rows = [row[at:] for matrix in matrices if matrix is not None for at, row in enumerate(matrix)]
        extra = [jnp.log(value) for value in self.model.extra_values(values).values()]
        return jnp.concatenate([values["beta"], *rows, *extra])

    def level_slopes(self, form: Form, quadratic: Quadratic) -> Array | None:
        """``d level / d beta = -(K + A W A')^-1 A W x``, as ``(term, outcome)``, if there are ``levels``."""
        total = quadratic.over_map()
        return -self.levels.conditional_mean(form, total.weight, total.weighted_design.T).T if self.levels else None
