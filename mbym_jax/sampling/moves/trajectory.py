"""What the Hamiltonian moves share: how long a trajectory runs, in how many steps, and when it has diverged."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mbym_jax.linalg import AnyArray

# A quarter turn would give an independent draw. A little more makes up for the moves that are refused: it sets
# successive draws against each other (correlation -0.3), and costs their squares little (0.1).
INTEGRATION_TIME = 0.6 * math.pi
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


class LearningRates(NamedTuple):
    """Each step size's ``rate``, in ``log size += rate (acceptance - target)``. They are 0 after warm-up."""

    step_size: AnyArray
    jump_step_size: AnyArray
