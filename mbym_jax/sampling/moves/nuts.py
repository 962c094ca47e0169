"""One transition of BlackJAX's NUTS, for standard coordinates that are only roughly standard. It is plain JAX."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from mbym_jax.sampling.kernel import Statistics
from mbym_jax.sampling.moves.hamiltonian import Point

# Half the period of a standard normal direction.
LONGEST = math.pi


def nuts_move(
    point_at: Callable[[Array], Point], start: Point, is_moving: Array, key: Array, step_size: Array, depth: int
) -> tuple[Point, Statistics]:
    """Return the next point. Unless it ``is_moving``, that is the ``start``, evaluated.

    When every direction has much the same period, a tree can double from just under half a period to just under a
    whole one. The U-turn test then misses, and goes on missing. So a trajectory also counts as turned once it has run
    for ``LONGEST`` in time. One more coordinate is the clock: no force acts on it, so its summed momentum counts the
    steps, whichever of them the tree grew from.
    """
    from blackjax.mcmc import hmc, metrics, nuts  # here, because it is slow to load and most fits do without it

    state = hmc.HMCState(jnp.append(start.position, 0), start.log_density, jnp.append(start.force - start.position, 0))
    unit = metrics.default_metric(jnp.ones_like(state.position))

    def has_turned(left: Array, right: Array, total: Array, *positions: Array, **named: Array) -> Array:
        states = jnp.round(total[-1] / left[-1])
        return unit.check_turning(left, right, total) | ((states * step_size > LONGEST) & (states > 3))

    def move() -> tuple[Array, Array]:
        metric = unit._replace(check_turning=has_turned)
        end, info = nuts.build_kernel()(key, state, lambda x: point_at(x[:-1]).log_density, step_size, metric, depth)
        found = Statistics(info.is_divergent, info.acceptance_rate, info.num_integration_steps, info.energy, step_size)
        return end.position[:-1], found.pack()

    position, statistics = jax.lax.cond(is_moving, move, lambda: (start.position, jnp.zeros(len(Statistics._fields))))
    return point_at(position), Statistics.unpack(statistics)
