"""Frames from a sparse Cholesky factor of the field's precision ``Q``, which ``field_precision.py`` defines.

With ``T T'`` close to ``Q^-1`` under the constraints, the map from standard coordinates is

    beta = centre + axes z_fixed
    F    = m + T (T' g(m) + z_field)
    V_i  = L_i'^-1 (L_i^-1 B (h_i - W_i A' F_i) + z_residual_i)

``m`` is the regression's mean at ``beta``, and ``g`` is the gradient of the field's approximate log density, so
``T T' g(m)`` is one Newton step. Where counts are large the field has to follow ``beta`` far more closely than one
regression can at all hyperparameters. ``F``, ``V``, ``m``, ``g``, ``h`` and ``W`` are ``(outcome, area)``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions.form import Form, field_normaliser
from mbym_jax.linalg.blocks import inner, times
from mbym_jax.linalg.sparse_product import SymmetricMatrix, product
from mbym_jax.models.model import Model
from mbym_jax.models.priors.parameters import Values
from mbym_jax.sampling.standard.constrained_field import Coupled, Decoupled
from mbym_jax.sampling.standard.field_precision import NoiseMarginal, prior_blocks
from mbym_jax.sampling.standard.fixed_effects import FixedScale
from mbym_jax.sampling.standard.interface import Latent, MeanRegression, Standard
from mbym_jax.sampling.target.density import Position, Target, is_large
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation, Quadratic
from mbym_jax.sampling.target.quadratic_form import half_form

# With more terms than this, a short trajectory would not repay a solve for each.
MOST_TABULATED = 6


class CholeskyFrame(NamedTuple):
    """A ``Frame``, whose own parts follow those of the interface.

    Attributes
    ----------
    fixed_centre, beta
        The fixed effects at which it was built, as ``theta`` holds them and as values.
    extra, quadratic
        The family's parameters, and the expansion at them. That is None if the approximation's own serves.
    noise_inverse_factor, shrunk_loading : (outcome, outcome, area)
        ``L_i^-1``, and ``A M_i``, which takes a score from the effect to the field.
    factor
        What makes ``T``.
    level_slopes : (term, outcome)
        How the level of an unconstrained field follows ``beta``.
    newton_step, newton_slopes : (outcome, area), (term, outcome, area)
        For a trajectory: ``T' g(m)`` at ``beta``, and its derivative by ``beta``.
    """

    log_constant: Array
    form: Form
    dependence: Array
    data_precision: Array
    features: Array
    mean: Array
    fixed_scale: FixedScale

    fixed_centre: Array
    beta: Array
    extra: Values
    quadratic: Quadratic | None
    noise_inverse_factor: Array | None
    shrunk_loading: Array
    factor: Any
    level_slopes: Array | None
    newton_step: Array | None = None
    newton_slopes: Array | None = None


class SparseFactorisation(NamedTuple):
    """A ``Factorisation``: the field's structure ``S``, and the way to ``T``."""

    structure: SymmetricMatrix
    field_map: Decoupled | Coupled

    @classmethod
    def of(
        cls, model: Model, coupled: bool = False, thinning_shift: np.ndarray | None = None, relinked: bool = False
    ) -> "SparseFactorisation":
        """With all outcomes together, or apart as in ``Decoupled``, whose factor is thinned as in ``Pattern.of``."""
        field, (outcomes, _) = model.field, model.shape
        field_map = Coupled.of(field, outcomes) if coupled else Decoupled.of(field, outcomes, thinning_shift, relinked)
        return cls(SymmetricMatrix.of(field.structure), field_map)

    @property
    def operations(self) -> float:
        return self.field_map.operations

    def unit_scale(self, target: Target) -> FixedScale:
        each = target.intercepts.directions.shape[1:] if is_large(target.model.shape) else ()
        return FixedScale(target.intercepts.others, target.intercepts.others.T, np.ones(each))

    def standardiser(
        self, target: Target, approximation: GaussianApproximation, regression: MeanRegression, scale: FixedScale
    ) -> "CholeskyStandardiser":
        return CholeskyStandardiser(target, self.structure, self.field_map, approximation, regression, scale)


class CholeskyStandardiser(NamedTuple):
    """A ``Standardiser``."""

    target: Target
    structure: SymmetricMatrix
    field_map: Any
    approximation: GaussianApproximation
    regression: MeanRegression
    fixed_scale: FixedScale

    def frame_at(self, theta: Array) -> CholeskyFrame:
        """``log_constant = log p(hyperparameters) + the normalisers of F and V + log |d(beta, F, u, V) / dz|``."""
        target, model = self.target, self.target.model
        values, log_constant = target.coordinates.decode(theta, fixed_prior=False)
        form, quadratic = model.form(values), self.approximation.given(model, values)
        log_constant += field_normaliser(model.field, form)

        noise = NoiseMarginal.of(form, quadratic.weight)
        if noise.log_constant is not None:
            log_constant += noise.log_constant
        shrunk_loading = times(form.field_loading, noise.shrinkage)
        data_precision = times(form.field_loading, (shrunk_loading * quadratic.weight).swapaxes(0, 1))
        blocks = data_precision + prior_blocks(model.field, form.dependence)
        factor, field_log_jacobian = self.field_map.factorise(form.dependence, blocks)

        features = target.features(values, form, self.approximation)
        mean = self.regression.intercept + times(features[None], self.regression.slopes)[0]
        curvature = inner(noise.shrinkage * quadratic.weight, np.ones(model.field.n))
        fixed_scale, fixed_log_jacobian = self.fixed_scale.with_intercepts(target, form, curvature)
        frame = CholeskyFrame(
            log_constant=log_constant + field_log_jacobian + fixed_log_jacobian,
            form=form,
            dependence=form.dependence,
            data_precision=data_precision,
            features=features,
            mean=mean,
            fixed_scale=fixed_scale,
            fixed_centre=theta[: target.coordinates.fixed],
            beta=values["beta"],
            extra=model.extra_values(values),
            quadratic=quadratic if self.approximation.quadratic is None else None,
            noise_inverse_factor=noise.inverse_factor,
            shrunk_loading=shrunk_loading,
            factor=factor,
            level_slopes=target.level_slopes(form, quadratic),
        )
        refined = jax.lax.cond(self.regression.refinements > 0, lambda: self._refined_mean(frame), lambda: mean)
        return frame._replace(mean=refined)

    def evaluate(self, frame: CholeskyFrame, point: Standard) -> tuple[Array, Latent]:
        """``log_constant + log p(beta) - (F' Q_prior F + u'u + V'V) / 2 + log p(y | beta, Z)``, for auxiliary ``u``."""
        form, target = frame.form, self.target
        fixed = frame.fixed_centre + frame.fixed_scale.axes @ point.fixed
        beta, log_prior = target.coordinates.decode_fixed(fixed)
        score = self._score(frame, beta)
        mean, step = self._mean_and_step(frame, beta, score)
        offset, auxiliary = self.field_map.colour(frame.factor, step + point.field)
        field = mean + offset
        energy = half_form(field, self._prior_precision_times(frame, jax.lax.stop_gradient(field)))
        energy += half_form(auxiliary, auxiliary)
        effect = times(form.field_loading, field, True)
        if form.noise_loading is not None:
            given_field = score - self._quadratic(frame).weight * effect
            centre = times(frame.noise_inverse_factor, times(form.noise_loading, given_field))
            noise = times(frame.noise_inverse_factor, centre + point.residual, True)
            effect += times(form.noise_loading, noise, True)
            energy += half_form(noise, noise)
        values = {"beta": beta, **frame.extra}
        log_likelihood = target.model.log_likelihood(values, effect, self.approximation.observations)
        return frame.log_constant + log_prior - energy + log_likelihood, Latent(fixed, field, effect)

    def to_standard(self, frame: CholeskyFrame, position: Position, auxiliary: Array) -> Standard:
        """``z_fixed = to_axes (beta - centre)`` and ``z_field = T^-1 (F - m, u) - T' g(m)``."""
        fixed = position.theta[: self.target.coordinates.fixed]
        beta, _ = self.target.coordinates.decode_fixed(fixed)
        mean, step = self._mean_and_step(frame, beta, self._score(frame, beta))
        field = self.field_map.whiten(frame.factor, position.field - mean, auxiliary) - step
        return Standard(frame.fixed_scale.to_axes @ (fixed - frame.fixed_centre), field, position.residual)

    def solve(self, frame: CholeskyFrame, vector: Array) -> Array:
        """``T T' x``."""
        solved, _ = self.field_map.colour(frame.factor, self.field_map.colour_transposed(frame.factor, vector))
        return solved

    def for_trajectory(self, frame: CholeskyFrame) -> CholeskyFrame:
        """Tabulate ``T' g(m)``, which is linear in ``beta``, and would cost half of each gradient."""
        if len(frame.beta) > MOST_TABULATED:
            return frame
        score, slopes = self._score(frame, frame.beta), self.regression.slopes[self.target.beta_features]
        if frame.level_slopes is not None:
            slopes = slopes + frame.level_slopes[..., None]
        means = jnp.concatenate([frame.mean[None], slopes])
        scores = jnp.concatenate([score[None], -self._quadratic(frame).weighted_design])
        steps = jax.lax.map(lambda own: self._newton_step(frame, *own), (means, scores))
        return frame._replace(newton_step=steps[0], newton_slopes=steps[1:])

    def _quadratic(self, frame: CholeskyFrame) -> Quadratic:
        return frame.quadratic or self.approximation.quadratic  # type: ignore[return-value]

    def _score(self, frame: CholeskyFrame, beta: Array) -> Array:
        """``h = W y* - W x'beta``."""
        quadratic = self._quadratic(frame)
        return quadratic.weighted_response - _combination(beta, quadratic.weighted_design)

    def _prior_precision_times(self, frame: CholeskyFrame, x: Array) -> Array:
        """``Q_prior x = P (x S - x diag(d)) + x diag(d)``."""
        linked, baseline = product(self.structure, x), self.target.model.field.baseline
        return linked if frame.form.alpha is None else times(frame.dependence, linked - baseline * x) + baseline * x

    def _gradient(self, frame: CholeskyFrame, field: Array, score: Array) -> Array:
        """``g(F) = A M_i (h_i - W_i A' F_i) - Q_prior F``."""
        given_field = score - self._quadratic(frame).weight * times(frame.form.field_loading, field, True)
        return times(frame.shrunk_loading, given_field) - self._prior_precision_times(frame, field)

    def _newton_step(self, frame: CholeskyFrame, field: Array, score: Array) -> Array:
        """``T' g(F)``."""
        return self.field_map.colour_transposed(frame.factor, self._gradient(frame, field, score))

    def _mean_and_step(self, frame: CholeskyFrame, beta: Array, score: Array) -> tuple[Array, Array]:
        """``m = frame.mean + slopes' (beta - frame.beta)``, and ``T' g(m)``."""
        change = beta - frame.beta
        mean = frame.mean + _combination(change, self.regression.slopes[self.target.beta_features])
        if frame.level_slopes is not None:
            mean += (change @ frame.level_slopes)[:, None]
        if frame.newton_step is not None:
            return mean, frame.newton_step + _combination(change, frame.newton_slopes)
        return mean, self._newton_step(frame, mean, score)

    def _refined_mean(self, frame: CholeskyFrame) -> Array:
        """Toward ``g(m) = 0``, by conjugate gradients with the preconditioner ``T T'``."""

        def improve(_: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            mean, gradient, direction, previous = carried
            step = self.solve(frame, gradient)
            energy = inner(step, gradient)
            direction = step + energy / previous * direction
            bent = self._prior_precision_times(frame, direction) + times(frame.data_precision, direction)
            length = jnp.where(energy > 1e-12, energy / inner(direction, bent), 0.0)
            return mean + length * direction, gradient - length * bent, direction, jnp.maximum(energy, 1e-12)

        gradient = self._gradient(frame, frame.mean, self._score(frame, frame.beta))
        start = frame.mean, gradient, frame.mean, jnp.inf
        mean, *_ = jax.lax.fori_loop(0, self.regression.refinements, improve, start)
        return mean


@jax.custom_vjp
def _combination(weights: Array, rows: Array) -> Array:
    """``sum_k weights[k] rows[k]``. Only the weights get a gradient."""
    return times(weights[None], rows)[0]


_combination.defvjp(
    lambda weights, rows: (_combination(weights, rows), rows), lambda rows, slope: (inner(rows, slope), None)
)
