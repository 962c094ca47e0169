"""A block of iterations of the spectral sampler, as one compiled program that makes no call to the host.

Each iteration is one Hamiltonian move in the hyperparameters and the standard coordinates together. The chains of a
batch share their step size and their number of steps, so none waits for another. A frame that works area by area is
too rough for a trajectory of a known length, so NUTS makes its moves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.devices import BATCH
from mbym_jax.sampling.kernel import Record, Statistics, as_key
from mbym_jax.sampling.moves.hamiltonian import Jitter, Point, hamiltonian_move, jittered_steps
from mbym_jax.sampling.moves.nuts import nuts_move
from mbym_jax.sampling.moves.stretch import stretched
from mbym_jax.sampling.standard.spectral_frame import Pilot, SpectralFrame
from mbym_jax.sampling.target.basins import Basins

# Longer steps save little, and diverge in a tail that warm-up seldom sees.
LONGEST_STEP = 0.7
# Multiples of these, as shares of 2^32, fill the cube evenly (Roberts' sequence), and are the same in every chain.
_JITTER = (2**32 / 1.2207440846057596 ** np.arange(1, 4)).astype(np.uint32)


class SpectralTuning(NamedTuple):
    """What all chains share. The hyperparameters are ``centre + factor u``, ``stretched``.

    Steps adapt until the share of moves that are refused is ``caution`` times what ``target_accept`` allows.
    ``superchains`` numbers each chain's start, if chains share them. There are ``basins`` only if the search found
    several modes, which this sampler cannot cross.
    """

    pilot: Pilot
    centre: AnyArray
    factor: AnyArray
    caution: AnyArray
    superchains: np.ndarray | None = None
    basins: Basins | None = None

    def hyperparameters(self, position: Array, long_tailed: np.ndarray) -> tuple[Array, Array]:
        """Return those of a chain's ``position``, and the log Jacobian up to a constant."""
        return stretched(self.centre + self.factor @ position[: len(self.centre)], long_tailed)


class SpectralState(NamedTuple):
    """``position`` holds ``u`` and then ``z``. ``key`` gives the chain's random numbers for any iteration."""

    position: AnyArray
    step_size: AnyArray
    key: AnyArray


class Task(NamedTuple):
    """``count`` iterations from ``first``. Each has a ``learning_rate`` ``(block,)`` for the step size."""

    first: AnyArray
    count: AnyArray
    learning_rate: AnyArray
    target_accept: AnyArray


class Outcome(NamedTuple):
    """The chain after a block, with the log density and the force there. Only ``count`` of the records are filled."""

    state: SpectralState
    log_density: AnyArray
    force: AnyArray
    records: Record


def run_block(
    frame: SpectralFrame,
    max_tree_depth: int,
    batched: bool,
    chain: tuple[SpectralState, Task],
    shared: tuple[Observations, SpectralTuning],
) -> Outcome:
    """One chain's block. With no iterations it evaluates the state."""
    (state, task), (observations, tuning), hypers = chain, shared, len(shared[1].centre)
    step_size = state.step_size
    if batched:  # they are equal already, but JAX has to know that for the loops to serve all chains
        step_size, task = jax.lax.pmax((step_size, task), BATCH)

    wanted = 1 - tuning.caution * (1 - task.target_accept)

    def log_density(position: Array) -> tuple[Array, tuple[Array, Array]]:
        coordinates = frame.target.coordinates
        hyper, log_jacobian = tuning.hyperparameters(position, coordinates.long_tailed)
        value, (theta, effect) = frame.log_density(observations, tuning.pilot, hyper, position[hypers:])
        return value + log_jacobian + coordinates.log_easing(theta), (theta, effect)

    def point_at(position: Array) -> Point:
        (value, (theta, effect)), gradient = jax.value_and_grad(log_density, has_aux=True)(position)
        return Point(position, value, gradient + position, (theta, effect.astype(jnp.float32)))

    def move(start: Point, is_moving: Array, iteration: Array, step_size: Array) -> tuple[Point, Statistics]:
        key = jax.random.fold_in(as_key(state.key), iteration)
        if frame.by_area:
            return nuts_move(point_at, start, is_moving, key, step_size, max_tree_depth)
        jitter = (iteration * _JITTER).astype(step_size.dtype) / 2.0**32
        steps, size = jittered_steps(step_size, Jitter._make(jitter), 2**max_tree_depth - 1)
        normals = jax.random.normal(key, (len(start.position) + 2,))
        exponential = jnp.square(normals[:2]).sum() / 2
        return hamiltonian_move(
            point_at, start, is_moving, normals[2:], jnp.where(is_moving, steps, 0), size, exponential
        )

    def iterate(index: Array, carried: tuple[Point, Array, Record]) -> tuple[Point, Array, Record]:
        # The first pass only evaluates the state, so that the program holds no second copy of the gradient.
        (start, step_size, records), is_moving, row = carried, index > 0, jnp.maximum(index - 1, 0)
        point, statistics = move(start, is_moving, (task.first + row).astype(jnp.uint32), step_size)
        record = Record(*point.kept, statistics.pack())  # type: ignore[call-arg]
        records = jax.tree.map(lambda rows, one: rows.at[row].set(one), records, record)
        probability = jnp.nan_to_num(statistics.acceptance_rate)
        miss = (jax.lax.pmean(probability, BATCH) if batched else probability) - wanted
        step_size *= jnp.exp(jnp.where(is_moving, task.learning_rate[row] * miss, 0.0))
        return point, jnp.minimum(step_size, LONGEST_STEP), records

    theta, effect = jnp.zeros(frame.target.coordinates.size), jnp.zeros(frame.target.model.size, jnp.float32)
    start = Point(state.position, jnp.zeros(()), jnp.zeros_like(state.position), (theta, effect))  # type: ignore[arg-type]
    one = Record(theta, effect, jnp.zeros(len(Statistics._fields)))
    records = jax.tree.map(lambda part: jnp.broadcast_to(part, (len(task.learning_rate), *part.shape)), one)
    end, step_size, records = jax.lax.fori_loop(0, task.count + 1, iterate, (start, step_size, records))
    return Outcome(state._replace(position=end.position, step_size=step_size), end.log_density, end.force, records)
