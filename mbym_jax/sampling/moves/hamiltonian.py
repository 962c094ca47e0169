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
from mbym_jax.sampling.standard.interface import Standard

# A quarter turn would give an independent draw. A little more makes up for the moves that are refused: it sets
# successive draws against each other (correlation -0.3), and costs their squares little (0.1).
INTEGRATION_TIME = 0.6 * math.pi
# The fixed effects keep to a quarter turn. Their scale is rougher, and near a half turn only their signs would change.
FIXED_PACE = 0.5 * math.pi / INTEGRATION_TIME
# The rise in energy at which NUTS, too, calls a trajectory divergent.
DIVERGENCE = 1000.0


class Uniforms(NamedTuple):
    """One move's uniform numbers: to jitter its time and its step size, to take small steps, and to accept."""

    time: AnyArray
    step_size: AnyArray
    small_steps: AnyArray
    acceptance: AnyArray


def jittered_steps(step_size: Array, uniforms: Uniforms, most_steps: int) -> tuple[Array, Array]:
    """``n = ceil(time / size)`` steps of ``time / n``. One time in 20 they are small enough for a stiff tail."""
    time = INTEGRATION_TIME * (0.85 + 0.3 * uniforms.time)
    size = step_size * (0.7 + 0.6 * uniforms.step_size) * jnp.where(uniforms.small_steps < 0.05, 0.3, 1.0)
    steps = jnp.clip(jnp.ceil(time / size), 1, most_steps)
    return steps.astype(int), jnp.minimum(time / steps, size)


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
