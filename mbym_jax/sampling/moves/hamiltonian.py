"""Hamiltonian Monte Carlo on the fixed effects and the latent variables, given the hyperparameters.

In standard coordinates the posterior is nearly a standard normal, whose dynamics are a rotation. The integrator
makes that rotation exactly, and takes steps only for what is left over (split HMC, Shahbaba et al. 2014).
So a few steps carry the chain to a fresh draw, on a map of any size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.blocks import inner
from mbym_jax.sampling.kernel import Statistics
from mbym_jax.sampling.moves.trajectory import DIVERGENCE, INTEGRATION_TIME
from mbym_jax.sampling.standard.interface import Standard

# The fixed effects keep to a quarter turn. Their scale is rougher, and near a half turn only their signs would change.
FIXED_PACE = 0.5 * math.pi / INTEGRATION_TIME


class Trajectory(NamedTuple):
    """The integrator's state, with the log density there and at its start."""

    point: Standard
    momentum: Standard
    log_density: AnyArray
    first_log_density: AnyArray


def integrate(
    log_density: Callable[[Standard], Array], start: Standard, momentum: Standard, steps: Array, size: Array
) -> Trajectory:
    """``steps`` times: ``p += e f / 2``; ``(z, p) = (z cos e + p sin e, p cos e - z sin e)``; ``p += e f / 2``.

    The force ``f = grad log_density(z) + z`` is what a standard normal leaves over, and ``e`` is ``size``.
    """
    sizes = Standard(size * FIXED_PACE, size, None if start.residual is None else size)

    def step(index: Array, old: Trajectory) -> Trajectory:
        # The first pass does not rotate, so that the program holds only one copy of the gradient.
        cos, sin = (jax.tree.map(lambda size, f=f: f(size * (index > 0)), sizes) for f in (jnp.cos, jnp.sin))
        z = jax.tree.map(lambda z, p, cos, sin: cos * z + sin * p, old.point, old.momentum, cos, sin)
        p = jax.tree.map(lambda z, p, cos, sin: cos * p - sin * z, old.point, old.momentum, cos, sin)
        value, gradient = jax.value_and_grad(log_density)(z)
        share = jnp.where((index == 0) | (index == steps), 0.5, 1.0)
        p = jax.tree.map(lambda z, p, gradient, size: p + share * size * (gradient + z), z, p, gradient, sizes)
        return Trajectory(z, p, value, jnp.where(index == 0, value, old.first_log_density))

    return jax.lax.fori_loop(0, steps + 1, step, Trajectory(start, momentum, 0.0, 0.0))


def hamiltonian_move(
    log_density: Callable[[Standard], Array],
    start: Standard,
    momentum: Standard,
    steps: Array,
    size: Array,
    uniform: Array,
) -> tuple[Standard, Array, Statistics]:
    """Accept a trajectory with probability ``min(1, exp(H_start - H_end))``, for ``H = p'p / 2 - log_density(z)``.

    Returns the next point and its log density. With no steps, that is ``start``.
    """

    def kinetic_energy(p: Standard) -> Array:
        return sum(inner(part, part) for part in jax.tree.leaves(p)) / 2  # type: ignore[return-value]

    end = integrate(log_density, start, momentum, steps, size)
    before, after = kinetic_energy(momentum) - end.first_log_density, kinetic_energy(end.momentum) - end.log_density
    rise = jnp.where(jnp.isfinite(after - before), after - before, jnp.inf)
    probability = jnp.exp(-jnp.maximum(rise, 0.0))
    accepted = (uniform < probability) & (steps > 0)
    point, value, energy = jax.tree.map(
        lambda new, old: jnp.where(accepted, new, old),
        (end.point, end.log_density, after),
        (start, end.first_log_density, before),
    )
    return point, value, Statistics(rise > DIVERGENCE, probability, steps, energy, size)
