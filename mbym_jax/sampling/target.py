"""The posterior in the tuned sampler's variables: ``theta``, the field ``F`` and the noise's residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mbym_jax.distributions.form import Form, field_log_prob, mix, noise_log_prob
from mbym_jax.models.hyperparameters import Values
from mbym_jax.models.model import Model
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.intercepts import Intercepts
from mbym_jax.sampling.kernel import AnyArray
from mbym_jax.sampling.levels import Levels
from mbym_jax.sampling.whitening import colour_noise


class Position(NamedTuple):
    """A point of the chain. ``field`` and ``residual`` are ``(outcome, area)``. Without a ``B``, no residual."""

    theta: AnyArray
    field: AnyArray
    residual: AnyArray | None


class Quadratic(NamedTuple):
    """A Gaussian stand-in for the likelihood: ``(pull - beta . lever) Z - weight Z^2 / 2`` in each cell."""

    weight: Array
    pull: Array
    lever: Array


class Pilot(NamedTuple):
    """The data, with the point at which their likelihood is expanded. Any point gives the exact posterior.

    Attributes
    ----------
    quadratic
        None if the family has parameters, which the expansion then has to follow.
    """

    observations: Observations
    predictors: tuple[Array, ...]
    quadratic: Quadratic | None


class Target:
    """Compiled functions of one model. The data are arguments, so other responses reuse the compilation."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.coordinates = Coordinates(model)

        def outline(theta: Array) -> tuple[Form, Array]:
            values = self.coordinates.decode(theta)[0]
            form = model.form(values)
            return form, self._own_features(values, form)

        form, features = jax.eval_shape(outline, self.coordinates.start)
        self.has_noise = form.noise_loading is not None
        self.intercepts = Intercepts.of(model)
        self.levels = None if model.field.groups.count else Levels(model.field, self.intercepts)
        self.feature_count = len(features) + model.shape[0] * bool(self.levels)
        self.expand = jax.jit(self._expand)

    def log_density(self, position: Position, pilot: Pilot) -> tuple[Array, Array]:
        """The log posterior, Jacobians included, and the effect ``Z``."""
        values, log_prior = self.coordinates.decode(position.theta)
        log_density, effect = self.latent_log_density(values, self.model.form(values), position, pilot)
        return log_prior + log_density, effect

    def latent_log_density(self, values: Values, form: Form, position: Position, pilot: Pilot) -> tuple[Array, Array]:
        """``log_density``, less the prior of ``theta``."""
        total = field_log_prob(self.model.field, form, position.field)
        effect = mix(form.field_loading, position.field)
        if form.noise_loading is not None and position.residual is not None:
            weight, pull = self._weight_and_pull(values, pilot)
            noise, log_jacobian = colour_noise(form.noise_loading, weight, pull - weight * effect, position.residual)
            effect += mix(form.noise_loading, noise)
            total += noise_log_prob(noise) + log_jacobian
        return total + self.model.log_likelihood(values, effect, pilot.observations), effect

    def features(self, values: Values, form: Form, pilot: Pilot) -> Array:
        """The quantities that the field's conditional mean is nearly linear in. Any ``levels`` come last."""
        features = self._own_features(values, form)
        if not self.levels:
            return features
        weight, pull, lever = (part.sum(axis=-1) for part in self.current_quadratic(values, pilot))
        return jnp.concatenate([features, self.levels.conditional_mean(form, weight, pull - values["beta"] @ lever)])

    def _own_features(self, values: Values, form: Form) -> Array:
        matrices = [form.field_loading, form.noise_loading, None if form.alpha is None else form.dependence]
        rows = [row[at:] for matrix in matrices if matrix is not None for at, row in enumerate(matrix)]
        extra = [jnp.log(value) for value in self.model.extra_values(values).values()]
        return jnp.concatenate([values["beta"], *rows, *extra])

    def level_slope(self, form: Form, quadratic: Quadratic) -> Array | None:
        """The derivative ``(term, outcome)`` of the last features by the fixed effects, if there are ``levels``."""
        weight, _, lever = (part.sum(axis=-1) for part in quadratic)
        return -self.levels.conditional_mean(form, weight, lever.T).T if self.levels else None

    def _expand(self, observations: Observations, beta: Array, effect: Array) -> Pilot:
        """The pilot whose expansion point is ``X beta + effect``."""
        pilot = Pilot(observations, tuple(rows.predictor(beta, effect) for rows in observations), None)
        return pilot if self.model.extra else pilot._replace(quadratic=self._quadratic({}, pilot))

    def _quadratic(self, extra: Values, pilot: Pilot) -> Quadratic:
        outcomes, areas = self.model.shape
        parts = []
        for rows, eta in zip(pilot.observations, pilot.predictors, strict=True):
            score = jax.grad(lambda eta, rows=rows: rows.log_likelihood(self.model.family, eta, extra).sum())
            slope, bend = jax.jvp(score, (eta,), (jnp.ones_like(eta),))
            weight = jnp.maximum(-bend, 0.0)
            by_row = (weight, slope + weight * eta, weight * rows.design)
            parts.append([rows.to_cells(term, outcomes * areas) for term in by_row])
        totals = (sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True))
        return Quadratic(*(total.reshape(*total.shape[:-1], outcomes, areas) for total in totals))

    def current_quadratic(self, values: Values, pilot: Pilot) -> Quadratic:
        """The stand-in at these values of the family's parameters."""
        return pilot.quadratic or self._quadratic(self.model.extra_values(values), pilot)

    def _weight_and_pull(self, values: Values, pilot: Pilot) -> tuple[Array, Array]:
        """The stand-in's curvature, and its slope at ``Z = 0``."""
        quadratic = self.current_quadratic(values, pilot)
        return quadratic.weight, quadratic.pull - jnp.tensordot(values["beta"], quadratic.lever, 1)
