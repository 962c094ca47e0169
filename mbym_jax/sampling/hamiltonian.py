"""Hamiltonian Monte Carlo on the fixed effects and the latent variables, given the hyperparameters.

In a frame's standard coordinates the posterior is nearly a standard normal, whose dynamics are a rotation. The
integrator makes that rotation exactly, and takes steps only for what is left over (split HMC, Shahbaba et al. 2014).
So a few steps carry the chain to a fresh draw, on a map of any size.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from mbym_jax.sampling.frame import Frame, Framer, Standard
from mbym_jax.sampling.native.blocks import inner

# A quarter turn would give an independent draw. A little more makes up for the moves that are refused: it sets
# successive draws against each other (correlation -0.3), and costs their squares little (0.1).
TURN = 0.6 * math.pi
# The fixed effects keep to a quarter turn. Their scale is rougher, and near a half turn only their signs would change.
FIXED_PACE = 0.5 * math.pi / TURN
# The rise in energy at which NUTS, too, calls a trajectory divergent.
DIVERGENCE = 1000.0


def trajectory_shape(step_size: Array, uniform: Array, most_steps: int) -> tuple[Array, Array]:
    """The number of steps and their size. Both vary, and now and then the steps are small enough for a stiff tail."""
    length = TURN * (0.85 + 0.3 * uniform[0])
    size = step_size * (0.7 + 0.6 * uniform[1]) * jnp.where(uniform[2] < 0.05, 0.3, 1.0)
    steps = jnp.clip(jnp.ceil(length / size), 1, most_steps)
    return steps.astype(int), jnp.minimum(length / steps, size)


def rotate(
    framer: Framer, frame: Frame, start: Standard, momentum: Standard, shape: tuple[Array, Array], uniform: Array
) -> tuple[Standard, Array, list[Array]]:
    """The next point, its log density, and ``STATISTICS``. With no steps it gives the log density of ``start``."""
    steps, size = shape
    sizes = Standard(size * FIXED_PACE, size, None if start.residual is None else size)  # type: ignore[arg-type]

    def step(index: Array, carried: tuple) -> tuple:
        x, p, _, first = carried
        cos, sin = (jax.tree.map(lambda size, f=f: f(size * (index > 0)), sizes) for f in (jnp.cos, jnp.sin))
        x, p = (
            jax.tree.map(lambda x, p, cos, sin: cos * x + sin * p, x, p, cos, sin),
            jax.tree.map(lambda x, p, cos, sin: cos * p - sin * x, x, p, cos, sin),
        )
        value, slope = jax.value_and_grad(lambda x: framer.evaluate(frame, x)[0])(x)
        share = jnp.where((index == 0) | (index == steps), 0.5, 1.0)
        p = jax.tree.map(lambda x, p, slope, size: p + share * size * (slope + x), x, p, slope, sizes)
        return x, p, value, jnp.where(index == 0, value, first)

    def kinetic(p: Standard) -> Array:
        return sum(inner(part, part) for part in jax.tree.leaves(p)) / 2  # type: ignore[return-value]

    x, p, last, first = jax.lax.fori_loop(0, steps + 1, step, (start, momentum, 0.0, 0.0))
    before, after = kinetic(momentum) - first, kinetic(p) - last
    rise = jnp.where(jnp.isfinite(after - before), after - before, jnp.inf)
    probability = jnp.exp(-jnp.maximum(rise, 0.0))
    taken = (uniform < probability) & (steps > 0)
    point, value, energy = jax.tree.map(
        lambda new, old: jnp.where(taken, new, old), (x, last, after), (start, first, before)
    )
    return point, value, [rise > DIVERGENCE, probability, steps, energy, size]
