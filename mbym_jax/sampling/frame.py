"""Standard coordinates for the latent variables, at one value of the hyperparameters.

Under the pilot's Gaussian stand-in, the field given ``theta`` has a sparse precision ``Q``. Its factor maps standard
coordinates ``z`` to the field. Were the stand-in exact, ``z`` and the noise's residual would be standard normal
whatever ``theta`` is. It need not be: the map has its exact Jacobian, and the density is the true one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions.form import LOG_2PI, Form, field_normaliser
from mbym_jax.models.hyperparameters import Values
from mbym_jax.sampling.kernel import AnyArray
from mbym_jax.sampling.native import factor as sparse
from mbym_jax.sampling.native.blocks import inner, inverse_cholesky, times
from mbym_jax.sampling.target import Pilot, Position, Quadratic, Target

# Keeps the precision definite on components without data. The moves are exact whatever the precision is.
RIDGE = 1e-8


class Guess(NamedTuple):
    """The field's conditional mean is ``centre + features' shift``, improved by ``steps`` of conjugate gradients."""

    centre: AnyArray
    shift: AnyArray
    steps: AnyArray


class FixedScale(NamedTuple):
    """The fixed effects vary along the columns of ``axes``, and ``to_axes`` gives their coordinates there.

    What is left lies along the target's ``level_directions``, whose scale each frame has.
    """

    axes: AnyArray
    to_axes: AnyArray


class Root(NamedTuple):
    """A root of ``Q^-1``, nearly. It factorises ``p`` maps of ``n`` areas, which is ``p^2`` times less work than ``Q``.

    The outcomes are combined so that their links vanish in the spatial precision and in the average area, and the
    links that remain are left out. The standard coordinates are rotated back, so that no eigenvector's sign or rank
    reaches them.
    """

    factor: sparse.Factor
    mixing: Array
    unmixing: Array
    rotation: Array


class Frame(NamedTuple):
    """All that depends on the hyperparameters alone. ``mean`` belongs to the fixed effects ``beta``, which are
    ``anchor`` in ``theta``.

    Attributes
    ----------
    quadratic
        None if the pilot's serves.
    whitener : (outcome, outcome, area)
        The inverse Cholesky factor of each area's ``I + B W B'``.
    blocks : (outcome, outcome, area)
        ``Q`` less the field's prior precision.
    level_slope : (term, outcome)
        How the level of an unconstrained field follows the fixed effects.
    scale
        Of all the fixed effects.
    constant
        The log prior of the hyperparameters, the normalisers and the log Jacobians.
    """

    form: Form
    dependence: Array
    extra: Values
    quadratic: Quadratic | None
    whitener: Array | None
    blocks: Array
    root: Root
    anchor: Array
    scale: FixedScale
    beta: Array
    features: Array
    mean: Array
    level_slope: Array | None
    constant: Array


class Standard(NamedTuple):
    """A point in a frame: the standard coordinates of the fixed effects, the field and the noise."""

    fixed: Array
    field: Array
    residual: Array | None


class Framer(NamedTuple):
    """Builds frames and works in them. It lives inside one traced function."""

    target: Target
    pattern: sparse.Pattern
    pilot: Pilot
    guess: Guess
    scale: FixedScale

    def build(self, theta: Array) -> Frame:
        """The frame at ``theta``. Its ``constant`` is NaN if the precision cannot be factorised."""
        target, model = self.target, self.target.model
        values, constant = target.coordinates.decode(theta, fixed_prior=False)
        form, quadratic = model.form(values), target.current_quadratic(values, self.pilot)
        weight, pull = quadratic.weight, quadratic.pull - times(values["beta"][None], quadratic.lever)[0]
        identity, whitener = np.eye(len(weight))[..., None], None
        constant += field_normaliser(model.field, form)

        curvature = identity * weight
        if form.noise_loading is not None:  # integrate the noise out
            loaded = form.noise_loading[..., None] * weight
            whitener, log_det = inverse_cholesky(identity + times(form.noise_loading, loaded.swapaxes(0, 1)))
            absorbed = times(whitener, loaded)
            curvature -= times(absorbed, absorbed, True)
            pull -= times(absorbed, times(whitener, times(form.noise_loading, pull)), True)
            constant += log_det - weight.size * LOG_2PI / 2
        blocks = times(form.field_loading, times(form.field_loading, curvature).swapaxes(0, 1))
        root, log_jacobian = self._root(form.dependence, blocks)

        features = target.features(values, form, self.pilot)
        mean = self.guess.centre + times(features[None], self.guess.shift)[0]
        scale, log_scale = self._whole_scale(form, weight)
        frame = Frame(
            form=form,
            dependence=form.dependence,
            extra=model.extra_values(values),
            quadratic=quadratic if self.pilot.quadratic is None else None,
            whitener=whitener,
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
        return frame._replace(mean=self._refined(frame, times(form.field_loading, pull)))

    def _whole_scale(self, form: Form, weight: Array) -> tuple[FixedScale, AnyArray]:
        """``scale`` with axes for the levels' directions too, and the log Jacobian that those bring."""
        levels, directions, (axes, to_axes) = self.target.levels, self.target.level_directions, self.scale
        if not levels or not directions.size:
            return self.scale, 0.0
        precision = levels.marginal_precision(form, weight.sum(axis=-1))
        inverse, log_det = inverse_cholesky(precision[..., None])
        to_levels = inverse[..., 0] @ precision @ (directions.T - directions.T @ axes @ to_axes)
        whole = FixedScale(jnp.hstack([axes, directions @ inverse[..., 0].T]), jnp.vstack([to_axes, to_levels]))
        return whole, log_det

    def _root(self, dependence: Array, blocks: Array) -> tuple[Root, Array]:
        field, outcomes = self.target.model.field, len(blocks)
        identity = np.eye(outcomes)
        ridge = RIDGE * (field.product.diagonal.mean() or 1.0)
        whole = blocks + (dependence[..., None] * field.product.diagonal + identity[..., None] * ridge)
        if field.baseline.any():
            whole += (identity - dependence)[..., None] * field.baseline
        if outcomes == 1:
            factor, log_jacobian = self.pattern.factorise(dependence[0], whole[0])
            return Root(factor, *[jnp.ones((1, 1))] * 3), log_jacobian

        weight = 1 / sum(whole[at, at] for at in range(outcomes))
        average = inner(whole, weight) / field.n
        inverse, log_det = inverse_cholesky(average[..., None])
        inverse = inverse[..., 0]
        strengths, rotation = jax.lax.linalg.eigh(inverse @ dependence @ inverse.T, symmetrize_input=False)[::-1]
        mixing = inverse.T @ rotation
        pairs = (mixing[:, None] * mixing).reshape(-1, outcomes)
        factor, log_jacobian = self.pattern.factorise(strengths, times(pairs, whole.reshape(-1, field.n), True))
        return Root(factor, mixing, mixing.T @ average, rotation), log_jacobian + field.dimension * log_det

    def _prior_precision_times(self, frame: Frame, x: Array) -> Array:
        product, baseline = self.pattern.product(x), self.target.model.field.baseline
        if frame.form.alpha is None:
            return product
        return times(frame.dependence, product - baseline * x) + baseline * x

    def _no_filler(self) -> np.ndarray:
        return np.zeros((self.target.model.shape[0], self.target.model.field.groups.count))

    def solve(self, frame: Frame, vector: Array) -> Array:
        """Nearly ``Q^-1 x``, on the constrained subspace."""
        root, zeros = frame.root, self._no_filler()
        standard = sparse.pull_back(self.pattern, root.factor, times(root.mixing, vector, True), zeros)
        return times(root.mixing, sparse.colour(self.pattern, root.factor, standard, zeros)[0])

    def _refined(self, frame: Frame, linear: Array) -> Array:
        def bend(x: Array) -> Array:
            return self._prior_precision_times(frame, x) + times(frame.blocks, x)

        def improve(_: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            mean, unexplained, direction, previous = carried
            step = self.solve(frame, unexplained)
            energy = inner(step, unexplained)
            direction = step + energy / previous * direction
            bent = bend(direction)
            length = jnp.where(energy > 1e-12, energy / inner(direction, bent), 0.0)
            return mean + length * direction, unexplained - length * bent, direction, jnp.maximum(energy, 1e-12)

        unexplained = linear - bend(frame.mean)
        if len(linear) == 1:  # the root is exact
            return frame.mean + self.solve(frame, unexplained)
        return jax.lax.fori_loop(0, self.guess.steps, improve, (frame.mean, unexplained, frame.mean, jnp.inf))[0]

    def _mean(self, frame: Frame, beta: Array) -> Array:
        change = beta - frame.beta
        mean = frame.mean + _combination(change, self.guess.shift[: len(beta)])
        return mean if frame.level_slope is None else mean + (change @ frame.level_slope)[:, None]

    def standardise(self, frame: Frame, position: Position, filler: Array) -> Standard:
        """The inverse of ``evaluate``'s map. ``filler`` ``(outcome, group)`` must be fresh standard normal draws."""
        fixed, root = position.theta[: self.target.coordinates.fixed], frame.root
        offset = position.field - self._mean(frame, self.target.coordinates.decode_fixed(fixed)[0])
        standard = sparse.whiten(self.pattern, root.factor, times(root.unmixing, offset), filler)
        return Standard(frame.scale.to_axes @ (fixed - frame.anchor), times(root.rotation, standard), position.residual)

    def evaluate(self, frame: Frame, point: Standard) -> tuple[Array, tuple[Array, Array, Array]]:
        """The log density of the hyperparameters and ``point``, with the fixed effects, the field and the effect."""
        form, root = frame.form, frame.root
        fixed = frame.anchor + frame.scale.axes @ point.fixed
        beta, log_prior = self.target.coordinates.decode_fixed(fixed)
        standard = times(root.rotation, point.field, True)
        offset, filler = sparse.colour(self.pattern, root.factor, standard, self._no_filler())
        field = self._mean(frame, beta) + times(root.mixing, offset)
        energy = _half_form(field, self._prior_precision_times(frame, field)) + _half_form(filler, filler)
        effect = times(form.field_loading, field, True)
        if form.noise_loading is not None:
            weight, pull, lever = frame.quadratic or self.pilot.quadratic  # type: ignore[misc]
            pull = times(form.noise_loading, pull - _combination(beta, lever) - weight * effect)
            noise = times(frame.whitener, times(frame.whitener, pull) + point.residual, True)
            effect += times(form.noise_loading, noise, True)
            energy += _half_form(noise, noise)
        log_likelihood = self.target.model.log_likelihood({"beta": beta, **frame.extra}, effect, self.pilot.observations)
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
