"""One NUTS transition on all the variables. It is pure JAX, with no call to the host.

Each transition works in coordinates ``x`` that are 0 at the current position:

    theta    = theta_0 + theta_root x_1
    F        = F_0 + T x_2 + shift' (features(theta) - features(theta_0))
    residual = residual_0 + x_3

The Jacobian is constant, and NUTS does not care where the origin is, so ``T`` is never inverted. The shift
moves the field with its conditional mean. The directions of ``x_2`` that would break a constraint are given
fresh standard normal values, and do not reach ``F``.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mbym_jax.sampling.kernel import AnyArray
from mbym_jax.sampling.preconditioner import Preconditioner
from mbym_jax.sampling.target import Pilot, Position, Target

# Half the period of a standard normal direction.
LONGEST = math.pi


class Geometry(NamedTuple):
    """The change of variables. ``shift`` is ``(feature, outcome * area)``."""

    theta_root: AnyArray
    shift: AnyArray
    preconditioner: Preconditioner


def local_position(target: Target, origin: Position, geometry: Geometry, pilot: Pilot, filler: Array) -> Any:
    """The function from ``x`` to the log density, the position and the effect."""
    model, size = target.model, origin.theta.size
    values, _ = target.coordinates.decode(origin.theta)
    origin_features = target.features(values, model.form(values), pilot)

    def at(x: Array) -> tuple[Array, Position, Array]:
        along_theta, along_field, along_residual, _ = jnp.split(x, [size, size + origin.field.size, len(x) - 1])
        theta = origin.theta + geometry.theta_root @ along_theta
        values, log_prior = target.coordinates.decode(theta)
        form = model.form(values)
        shift = (target.features(values, form, pilot) - origin_features) @ geometry.shift
        field = (
            origin.field
            + geometry.preconditioner.colour(model.field, along_field.reshape(model.shape))
            + shift.reshape(model.shape)
        )
        if model.field.groups.count:
            field, sums = geometry.preconditioner.constrain(model.field, field)
            log_prior -= jnp.square(sums + filler).sum() / 2
        position = Position(
            theta, field, None if origin.residual is None else origin.residual + along_residual.reshape(model.shape)
        )
        log_density, effect = target.latent_log_density(values, form, position, pilot)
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
    geometry: Geometry,
    pilot: Pilot,
) -> tuple[Position, Array, Array]:
    """The next position, the effect in single precision, and ``STATISTICS``."""
    import blackjax  # here, because it is slow to load and most fits do without it

    filler_key, key = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"))
    filler = jax.random.normal(filler_key, (target.model.shape[0], target.model.field.groups.count))
    at = local_position(target, origin, geometry, pilot, filler)

    def log_density(x: Array) -> Array:
        return at(x)[0]

    zero = jnp.zeros(sum(part.size for part in jax.tree.leaves(origin)) + 1)
    metric = _with_time_limit(zero, step_size)
    state, info = blackjax.nuts.build_kernel()(
        key, blackjax.nuts.init(zero, log_density), log_density, step_size, metric, max_tree_depth
    )
    _, position, effect = at(state.position)
    statistics = [info.is_divergent, info.acceptance_rate, info.num_integration_steps, info.energy, step_size]
    return position, effect.astype(jnp.float32), jnp.array(statistics)
