"""One NUTS transition on all the variables. It is pure JAX, with no call to the host.

Each transition works in coordinates ``x`` that are 0 at the current position:

    theta    = theta_0 + theta_factor x_theta
    F        = F_0 + T x_field + mean_slopes' (f(theta) - f(theta_0))
    residual = residual_0 + x_residual

The Jacobian is constant, and NUTS does not care where the origin is, so the preconditioner ``T`` is never inverted.
The target's features ``f`` move the field with its conditional mean. The directions of ``x_field`` that would break a
constraint are given auxiliary standard normal values, and do not reach ``F``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.kernel import Record, Statistics, as_key
from mbym_jax.sampling.moves.preconditioner import Preconditioner
from mbym_jax.sampling.target.density import Position, Target
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation

# Half the period of a standard normal direction.
LONGEST = math.pi


class Metric(NamedTuple):
    """The change of variables, after which NUTS has the unit metric.

    Attributes
    ----------
    theta_factor : (theta, theta)
    mean_slopes : (feature, outcome * area)
    """

    theta_factor: AnyArray
    mean_slopes: AnyArray
    preconditioner: Preconditioner


def local_coordinates(
    target: Target, origin: Position, metric: Metric, approximation: GaussianApproximation, auxiliary: Array
) -> Callable[[Array], tuple[Array, Position, Array]]:
    """The function from ``x`` to ``log p(position) - |sums + u|^2 / 2``, the position and the effect.

    ``x`` is ``(x_theta, x_field, x_residual, clock)``, laid end to end. ``sums`` are the standardised sums of the field
    before it is constrained, and ``u`` is ``auxiliary`` ``(outcome, group)``.
    """
    model, size = target.model, origin.theta.size
    values, _ = target.coordinates.decode(origin.theta)
    origin_features = target.features(values, model.form(values), approximation)

    def at(x: Array) -> tuple[Array, Position, Array]:
        along_theta, along_field, along_residual, _ = jnp.split(x, [size, size + origin.field.size, len(x) - 1])
        theta = origin.theta + metric.theta_factor @ along_theta
        values, log_prior = target.coordinates.decode(theta)
        form = model.form(values)
        shift = (target.features(values, form, approximation) - origin_features) @ metric.mean_slopes
        field = (
            origin.field
            + metric.preconditioner.colour(model.field, along_field.reshape(model.shape))
            + shift.reshape(model.shape)
        )
        if model.field.groups.count:
            field, sums = metric.preconditioner.constrain(model.field, field)
            log_prior -= jnp.square(sums + auxiliary).sum() / 2
        position = Position(
            theta, field, None if origin.residual is None else origin.residual + along_residual.reshape(model.shape)
        )
        log_density, effect = target.latent_log_density(values, form, position, approximation)
        return log_prior + log_density, position, effect

    return at


def _with_time_limit(position: Array, step_size: Array) -> Any:
    """The unit metric, under which a trajectory also counts as turned once it has run for ``LONGEST`` in time.

    When every direction has much the same period, a tree can double from just under half a period to just
    under a whole one. The U-turn test then misses, and goes on missing. The last coordinate is the clock: no
    force acts on it, so its summed momentum counts the steps, whichever of them the tree grew from.
    """
    from blackjax.mcmc import metrics

    unit = metrics.default_metric(jnp.ones_like(position))

    def turned(left: Array, right: Array, total: Array, *positions: Any, **named: Any) -> Array:
        states = jnp.round(total[-1] / left[-1])
        return unit.check_turning(left, right, total) | ((states * step_size > LONGEST) & (states > 3))

    return unit._replace(check_turning=turned)


def transition(
    target: Target,
    max_tree_depth: int,
    key: Array,
    origin: Position,
    step_size: Array,
    metric: Metric,
    approximation: GaussianApproximation,
) -> tuple[Position, Record]:
    """The next position, and its draw."""
    import blackjax  # here, because it is slow to load and most fits do without it

    auxiliary_key, key = jax.random.split(as_key(key))
    auxiliary = jax.random.normal(auxiliary_key, (target.model.shape[0], target.model.field.groups.count))
    at = local_coordinates(target, origin, metric, approximation, auxiliary)

    def log_density(x: Array) -> Array:
        value, _, _ = at(x)
        return value

    zero = jnp.zeros(sum(part.size for part in jax.tree.leaves(origin)) + 1)
    unit = _with_time_limit(zero, step_size)
    state, info = blackjax.nuts.build_kernel()(
        key, blackjax.nuts.init(zero, log_density), log_density, step_size, unit, max_tree_depth
    )
    _, position, effect = at(state.position)
    statistics = Statistics(info.is_divergent, info.acceptance_rate, info.num_integration_steps, info.energy, step_size)
    return position, Record(position.theta, effect.astype(jnp.float32), statistics.pack())
