"""Standard coordinates for the latent variables, at one value of the hyperparameters.

Under the pilot's Gaussian stand-in, the field given ``theta`` has a sparse precision ``Q``. Its factor maps standard
coordinates ``z`` to the field. Were the stand-in exact, ``z`` and the noise's residual would be standard normal
whatever ``theta`` is. It need not be: the map has its exact Jacobian, and the density is the true one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions.field import Field
from mbym_jax.distributions.form import LOG_2PI, Form, field_normaliser
from mbym_jax.models.hyperparameters import Values
from mbym_jax.sampling.kernel import AnyArray
from mbym_jax.sampling.native.blocks import inner, inverse_cholesky, times
from mbym_jax.sampling.native.factor import Structure, product
from mbym_jax.sampling.roots import Roots
from mbym_jax.sampling.target import Pilot, Position, Quadratic, Target

# Keeps the precision definite on components without data. The moves are exact whatever the precision is.
RIDGE = 1e-8
# With more terms than this, a short trajectory would not repay a solve for each.
MOST_TABULATED = 6


class Guess(NamedTuple):
    """The field's conditional mean is about ``centre + features' shift``, after ``steps`` of conjugate gradients.

    Every evaluation makes one plain step more, at its own fixed effects. Where counts are large the field has to
    follow those far more closely than one ``shift`` can at all hyperparameters.
    """

    centre: AnyArray
    shift: AnyArray
    steps: AnyArray


class FixedScale(NamedTuple):
    """The fixed effects vary along the columns of ``axes``, and ``to_axes`` gives their coordinates there.

    What is left lies along the intercepts' directions. Each frame has a scale for those, which ``stretch`` corrects.
    """

    axes: AnyArray
    to_axes: AnyArray
    stretch: AnyArray


class Frame(NamedTuple):
    """All that depends on the hyperparameters alone.

    Attributes
    ----------
    quadratic
        None if the pilot's serves.
    whitener : (outcome, outcome, area)
        The inverse Cholesky factor of each area's ``I + B W B'``.
    gain, blocks : (outcome, outcome, area)
        With the noise integrated out: what takes the stand-in's slope from the effect to the field, and ``Q`` less
        the field's prior precision.
    anchor, beta, mean
        The fixed effects at which it was built, in ``theta`` and as values, and the guess at the field there.
    level_slope : (term, outcome)
        How the level of an unconstrained field follows the fixed effects.
    scale
        Of all the fixed effects.
    constant
        The log prior of the hyperparameters, the normalisers and the log Jacobians.
    step
        If tabulated, the plain step from ``mean``, and its slope by each of ``beta``.
    """

    form: Form
    dependence: Array
    extra: Values
    quadratic: Quadratic | None
    whitener: Array | None
    gain: Array
    blocks: Array
    root: Any
    anchor: Array
    scale: FixedScale
    beta: Array
    features: Array
    mean: Array
    level_slope: Array | None
    constant: Array
    step: tuple[Array, Array] | None = None


class Standard(NamedTuple):
    """A point in a frame: the standard coordinates of the fixed effects, the field and any noise."""

    fixed: AnyArray
    field: AnyArray
    residual: AnyArray


class Algebra(NamedTuple):
    """A model's sparse structure, as arguments for compiled functions."""

    structure: Structure
    roots: Roots


def prior_blocks(field: Field, dependence: AnyArray) -> AnyArray:
    """Each area's own block ``(outcome, outcome, area)`` of the field's prior precision, and a ``RIDGE``."""
    identity = np.eye(len(dependence))
    ridge = RIDGE * (field.product.diagonal.mean() or 1.0)
    blocks = dependence[..., None] * field.product.diagonal + identity[..., None] * ridge
    return blocks + (identity - dependence)[..., None] * field.baseline if field.baseline.any() else blocks


class Framer(NamedTuple):
    """Builds frames and works in them. It lives inside one traced function."""

    target: Target
    algebra: Algebra
    pilot: Pilot
    guess: Guess
    scale: FixedScale

    def build(self, theta: Array) -> Frame:
        """The frame at ``theta``. Its ``constant`` is NaN if the precision cannot be factorised."""
        target, model = self.target, self.target.model
        values, constant = target.coordinates.decode(theta, fixed_prior=False)
        form, quadratic = model.form(values), target.current_quadratic(values, self.pilot)
        weight = quadratic.weight
        identity, whitener = np.eye(len(weight))[..., None], None
        constant += field_normaliser(model.field, form)

        # The share of the data's curvature that the noise leaves.
        damping = jnp.broadcast_to(identity, (len(weight), *weight.shape))
        if form.noise_loading is not None:
            loading = jnp.broadcast_to(form.noise_loading[..., None], damping.shape)
            whitener, log_det = inverse_cholesky(
                identity + times(form.noise_loading, (loading * weight).swapaxes(0, 1))
            )
            whitened = times(whitener, loading)
            damping -= weight[:, None] * times(whitened, whitened, True)
            constant += log_det - weight.size * LOG_2PI / 2
        gain = times(form.field_loading, damping)
        blocks = times(form.field_loading, (gain * weight).swapaxes(0, 1))
        root, log_jacobian = self.algebra.roots.build(
            form.dependence, blocks + prior_blocks(model.field, form.dependence)
        )

        features = target.features(values, form, self.pilot)
        mean = self.guess.centre + times(features[None], self.guess.shift)[0]
        scale, log_scale = self._whole_scale(form, inner(damping * weight, np.ones(model.field.n)))
        frame = Frame(
            form=form,
            dependence=form.dependence,
            extra=model.extra_values(values),
            quadratic=quadratic if self.pilot.quadratic is None else None,
            whitener=whitener,
            gain=gain,
            blocks=blocks,
            root=root,
            anchor=theta[: target.coordinates.fixed],
            scale=scale,
            beta=values["beta"],
            features=features,
            mean=mean,
            level_slope=target.level_slope(form, quadratic),
            constant=constant + log_jacobian + log_scale,
        )
        return frame._replace(mean=jax.lax.cond(self.guess.steps > 0, lambda: self._refined(frame), lambda: mean))

    def _whole_scale(self, form: Form, curvature: Array) -> tuple[FixedScale, AnyArray]:
        """``scale`` with the intercepts' axes, and their log Jacobian. ``curvature`` is the data's, by outcome."""
        intercepts, levels, (axes, to_axes, stretch) = self.target.intercepts, self.target.levels, self.scale
        directions, rises = intercepts[:2]
        if not directions.size:
            return self.scale, 0.0
        precision = rises.T @ (levels.in_series(form, curvature) if levels else curvature) @ rises
        precision = (precision + intercepts.prior_curvature) / stretch**2
        inverse, log_det = inverse_cholesky(precision[..., None])
        to_own = inverse[..., 0] @ precision @ (directions.T - directions.T @ axes @ to_axes)
        whole = jnp.hstack([axes, directions @ inverse[..., 0].T]), jnp.vstack([to_axes, to_own])
        return FixedScale(*whole, stretch), log_det

    def _prior_precision_times(self, frame: Frame, x: Array) -> Array:
        linked, baseline = product(self.algebra.structure, x), self.target.model.field.baseline
        return linked if frame.form.alpha is None else times(frame.dependence, linked - baseline * x) + baseline * x

    def solve(self, frame: Frame, vector: Array) -> Array:
        """Nearly ``Q^-1 x``, on the constrained subspace."""
        return self.algebra.roots.colour(frame.root, self.algebra.roots.pull_back(frame.root, vector))[0]

    def _pull(self, frame: Frame, beta: Array) -> tuple[Array, Array]:
        """The stand-in's curvature, and its slope at ``Z = 0``."""
        weight, pull, lever = frame.quadratic or self.pilot.quadratic  # type: ignore[misc]
        return weight, pull - _combination(beta, lever)

    def _slope(self, frame: Frame, field: Array, weight: Array, pull: Array) -> Array:
        """The gradient of the field's log density under the stand-in."""
        from_data = times(frame.gain, pull - weight * times(frame.form.field_loading, field, True))
        return from_data - self._prior_precision_times(frame, field)

    def _refined(self, frame: Frame) -> Array:
        def improve(_: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            mean, unexplained, direction, previous = carried
            step = self.solve(frame, unexplained)
            energy = inner(step, unexplained)
            direction = step + energy / previous * direction
            bent = self._prior_precision_times(frame, direction) + times(frame.blocks, direction)
            length = jnp.where(energy > 1e-12, energy / inner(direction, bent), 0.0)
            return mean + length * direction, unexplained - length * bent, direction, jnp.maximum(energy, 1e-12)

        unexplained = self._slope(frame, frame.mean, *self._pull(frame, frame.beta))
        return jax.lax.fori_loop(0, self.guess.steps, improve, (frame.mean, unexplained, frame.mean, jnp.inf))[0]

    def tabulated(self, frame: Frame) -> Frame:
        """The same frame, for a whole trajectory. The plain step is linear in ``beta``, and costs half a gradient."""
        if len(frame.beta) > MOST_TABULATED:
            return frame
        weight, pull = self._pull(frame, frame.beta)
        lever = (frame.quadratic or self.pilot.quadratic).lever  # type: ignore[union-attr]
        shift = self.guess.shift[: len(frame.beta)]
        if frame.level_slope is not None:
            shift = shift + frame.level_slope[..., None]
        steps = jax.lax.map(
            lambda own: self.algebra.roots.pull_back(frame.root, self._slope(frame, own[0], weight, own[1])),
            (jnp.concatenate([frame.mean[None], shift]), jnp.concatenate([pull[None], -lever])),
        )
        return frame._replace(step=(steps[0], steps[1:]))

    def _mean(self, frame: Frame, beta: Array, weight: Array, pull: Array) -> tuple[Array, Array]:
        """The guess at these fixed effects, and one step from it, in standard coordinates."""
        change = beta - frame.beta
        mean = frame.mean + _combination(change, self.guess.shift[: len(beta)])
        if frame.level_slope is not None:
            mean += (change @ frame.level_slope)[:, None]
        if frame.step is not None:
            return mean, frame.step[0] + _combination(change, frame.step[1])
        return mean, self.algebra.roots.pull_back(frame.root, self._slope(frame, mean, weight, pull))

    def standardise(self, frame: Frame, position: Position, filler: Array) -> Standard:
        """The inverse of ``evaluate``'s map. ``filler`` ``(outcome, group)`` must be fresh standard normal draws."""
        fixed = position.theta[: self.target.coordinates.fixed]
        beta = self.target.coordinates.decode_fixed(fixed)[0]
        mean, step = self._mean(frame, beta, *self._pull(frame, beta))
        standard = self.algebra.roots.whiten(frame.root, position.field - mean, filler) - step
        return Standard(frame.scale.to_axes @ (fixed - frame.anchor), standard, position.residual)

    def evaluate(self, frame: Frame, point: Standard) -> tuple[Array, tuple[Array, Array, Array]]:
        """The log density of the hyperparameters and ``point``, with the fixed effects, the field and the effect."""
        form, model = frame.form, self.target.model
        fixed = frame.anchor + frame.scale.axes @ point.fixed
        beta, log_prior = self.target.coordinates.decode_fixed(fixed)
        weight, pull = self._pull(frame, beta)
        mean, step = self._mean(frame, beta, weight, pull)
        offset, filler = self.algebra.roots.colour(frame.root, step + point.field)
        field = mean + offset
        energy = _half_form(field, self._prior_precision_times(frame, jax.lax.stop_gradient(field)))
        energy += _half_form(filler, filler)
        effect = times(form.field_loading, field, True)
        if form.noise_loading is not None:
            centre = times(frame.whitener, times(form.noise_loading, pull - weight * effect))
            noise = times(frame.whitener, centre + point.residual, True)
            effect += times(form.noise_loading, noise, True)
            energy += _half_form(noise, noise)
        log_likelihood = model.log_likelihood({"beta": beta, **frame.extra}, effect, self.pilot.observations)
        return frame.constant + log_prior - energy + log_likelihood, (fixed, field, effect)


@jax.custom_vjp
def _half_form(x: Array, product: Array) -> Array:
    """``x' M x / 2``, given ``M x``, which is also its gradient."""
    return inner(x, product) / 2


_half_form.defvjp(lambda x, product: (_half_form(x, product), product), lambda product, slope: (slope * product, None))


@jax.custom_vjp
def _combination(weights: Array, rows: Array) -> Array:
    """The weighted sum of ``rows``. Only the weights get a gradient."""
    return times(weights[None], rows)[0]


_combination.defvjp(
    lambda weights, rows: (_combination(weights, rows), rows), lambda rows, slope: (inner(rows, slope), None)
)
