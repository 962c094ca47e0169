"""Whole iterations as one compiled program for the CPU: a Hamiltonian move, then jumps.

Compiling takes longer than sampling a small map, so the same program also serves the pilot and the tuning.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.sampling.devices import on_host, usable_cores
from mbym_jax.sampling.frame import Algebra, FixedScale, Frame, Framer, Guess, Standard
from mbym_jax.sampling.hamiltonian import TURN, rotate, trajectory_shape
from mbym_jax.sampling.jump import Landing, Place, jump, jump_noise, locate
from mbym_jax.sampling.kernel import STATISTICS, AnyArray
from mbym_jax.sampling.native.factor import Structure
from mbym_jax.sampling.proposal import Proposal
from mbym_jax.sampling.roots import Coupled, Decoupled
from mbym_jax.sampling.target import Pilot, Position, Target

JUMP_ACCEPTANCE = 0.25
MOST_JUMPS = 16
# One call covers about this many values of the effect, and enough iterations to repay its fresh memory.
BLOCK_VALUES = 100_000
# Each chain has a core, so an operation that XLA split over threads would wait for a busy one.
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


class Chart(NamedTuple):
    """What warm-up fits for the moves.

    Attributes
    ----------
    rotates
        False if NUTS takes the Hamiltonian move's place.
    spare
        The proposal of a few jumps. If None, they use ``proposal`` too.
    """

    guess: Guess
    proposal: Proposal
    scale: FixedScale
    jumps: AnyArray
    rotates: AnyArray
    target_accept: AnyArray
    spare: Proposal | None = None


class ChainState(NamedTuple):
    """One chain's position, its step size, and the stride of its jumps."""

    position: Position
    step_size: AnyArray
    stride: AnyArray


class Noise(NamedTuple):
    """The random numbers of a block of iterations, and ``gains``: the rates at which step size and stride adapt."""

    momentum: Standard
    filler: AnyArray
    levels: AnyArray
    uniform: AnyArray
    jumps: AnyArray
    gains: AnyArray


class Record(NamedTuple):
    """A block's draws. ``statistics`` holds ``STATISTICS`` and then the jumps' acceptance rate."""

    theta: AnyArray
    effect: AnyArray
    statistics: AnyArray


class Probe(NamedTuple):
    """A point, and the log density of its standard coordinates."""

    position: Position
    frame: Frame
    effect: Array
    log_density: Array


class Sweeper:
    """The compiled program of one model. The data are arguments, so other responses reuse it.

    Parameters
    ----------
    coupled, excess
        How frames factorise: all outcomes together, or apart with a factor that is thinned as in ``Pattern.of``.
    """

    def __init__(
        self, target: Target, most_steps: int, coupled: bool = False, excess: np.ndarray | None = None
    ) -> None:
        self.target, self._most_steps = target, most_steps
        field, (outcomes, areas) = target.model.field, target.model.shape
        roots = Coupled.of(field, outcomes) if coupled else Decoupled.of(field, outcomes, excess)
        self.operations, self.algebra = roots.operations, jax.device_put(Algebra(Structure.of(field.structure), roots))
        self.block = int(np.clip(BLOCK_VALUES // (outcomes * areas), 5, 50))
        self._run = jax.jit(self._sweep, compiler_options=ONE_THREAD)
        self._silence = jax.device_put(jax.tree.map(np.zeros_like, self.noise(np.random.default_rng(0))))
        self._blank: Frame | None = None

    def noise(self, rng: np.random.Generator) -> Noise:
        """For one block, with no adaptation."""
        target, (outcomes, areas) = self.target, self.target.model.shape

        def normal(*shape: int) -> np.ndarray:
            return rng.standard_normal((self.block, *shape))

        residual = normal(outcomes, areas) if target.has_noise else None
        return Noise(
            Standard(normal(target.coordinates.fixed), normal(outcomes, areas), residual),
            normal(outcomes, target.model.field.groups.count),
            normal(target.intercepts.directions.shape[1]),
            rng.random((self.block, 4)),
            jump_noise(rng, (self.block, MOST_JUMPS), len(target.coordinates.hyper)),
            np.zeros((self.block, 2)),
        )

    def plain_chart(self, guess: Guess) -> Chart:
        """A chart for ``probe``, before there are draws to fit one to."""
        coordinates, directions = self.target.coordinates, self.target.intercepts.others
        fixed, hyper = coordinates.fixed, len(coordinates.hyper)
        zeros, identity = np.zeros(hyper), np.eye(hyper)
        proposal = Proposal(zeros, zeros, zeros, identity, identity, np.zeros(fixed), np.zeros((fixed, hyper)))
        scale = FixedScale(directions, directions.T, np.ones(()))
        return jax.device_put(Chart(guess, proposal, scale, np.array(0), np.array(False), np.array(0.0), proposal))

    def probe(self, pilot: Pilot, chart: Chart, at: Position, anchored: bool = False) -> Probe:
        """The point at ``at.theta``, whose field and noise have the standard coordinates in ``at``.

        Parameters
        ----------
        anchored
            Give the frame that the moves use, whose mean belongs to the proposal's fixed effects and not to ``at``'s.
        """
        if self._blank is None:
            shapes = jax.eval_shape(Framer(self.target, self.algebra, pilot, chart.guess, chart.scale).build, at.theta)
            self._blank = jax.device_put(jax.tree.map(lambda shape: np.zeros(shape.shape), shapes))
        if not anchored:
            own = np.asarray(at.theta)[: self.target.coordinates.fixed]
            chart = chart._replace(proposal=chart.proposal._replace(fixed_centre=own))
        state = ChainState(at, np.ones(()), np.ones(()))
        state, end, _ = self._run(self.algebra, pilot, chart, state, self._blank, self._silence, np.array([-1, 0]))
        return Probe(state.position, end.frame, end.effect, end.place.log_density)

    def each(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """``work``, which makes probes, for every item. On a large map they share the cores."""
        if self.block > 10:
            return list(map(work, items))
        with ThreadPoolExecutor(min(usable_cores(), 8)) as pool:
            return list(pool.map(on_host()(work), items))

    def run(
        self, pilot: Pilot, chart: Chart, state: ChainState, frame: Frame | None, noise: Noise, span: range
    ) -> tuple[ChainState, Frame, Record]:
        """The iterations ``span`` of a block. ``frame`` is the one that the last call returned, if ``state`` is too."""
        if frame is None:
            frame = self.probe(pilot, chart, state.position, anchored=True).frame
        limits = np.array([span.start, span.stop])
        state, end, record = self._run(self.algebra, pilot, chart, state, frame, noise, limits)
        return state, end.frame, Record(*(np.asarray(part)[span.start : span.stop] for part in record))

    def _sweep(
        self, algebra: Algebra, pilot: Pilot, chart: Chart, state: ChainState, frame: Frame, noise: Noise, span: Array
    ) -> tuple[ChainState, Landing, Record]:
        """The iteration -1 is a probe: it takes the position as standard coordinates, and makes no move."""
        target, framer = self.target, Framer(self.target, algebra, pilot, chart.guess, chart.scale)
        count = target.coordinates.fixed
        pair = jax.tree.map(lambda *parts: jnp.stack(parts), chart.proposal, chart.spare or chart.proposal)

        def iterate(index: Array, carried: tuple[ChainState, Landing, Record]) -> tuple[ChainState, Landing, Record]:
            (position, step_size, stride), last, record = carried
            row, hyper = jnp.maximum(index, 0), position.theta[count:]
            own = jax.tree.map(lambda part: jax.lax.dynamic_index_in_dim(part, row, 0, keepdims=False), noise)

            def latent_move() -> tuple[Standard, Array, Array]:
                start = position
                if target.levels:
                    start = Position(*target.levels.resplit(own.levels, *position[:2], last.frame.form), position[2])
                steps, size = trajectory_shape(step_size, own.uniform, self._most_steps)
                tabulated = framer.tabulated(last.frame)
                point = framer.standardise(tabulated, start, own.filler)
                given = (point, own.momentum, (steps * chart.rotates, size), own.uniform[3])
                point, value, statistics = rotate(framer, tabulated, *given)
                return point, value, jnp.array(statistics)

            def stand() -> tuple[Standard, Any, Any]:
                return Standard(np.zeros(count), *position[1:]), 0.0, np.zeros(len(STATISTICS))

            point, value, statistics = jax.lax.cond(index < 0, stand, latent_move)
            jumps = jnp.where(index < 0, 0, chart.jumps)
            place = Place(hyper, *locate(pair, hyper)[:2], value)
            start = last._replace(place=place, acceptance=jnp.zeros(()))
            end = jump(framer, pair, start, point, jumps, stride, own.jumps)
            # Where the frame fails, so does its map, and the chain stays as it was.
            landed = Position(jnp.concatenate([end.fixed, end.place.hyper]), end.field, point.residual)
            sound = jnp.isfinite(end.frame.constant)
            position = jax.tree.map(lambda new, old: jnp.where(sound, new, old), landed, position)

            # The whitening makes the first guess good, and dual averaging's wide swings would cost long trajectories.
            acceptance = end.acceptance / jumps
            miss = (statistics[STATISTICS.index("acceptance_rate")] - chart.target_accept) * chart.rotates
            step_size = jnp.minimum(step_size * jnp.exp(own.gains[0] * miss), 2 * TURN)
            miss = jnp.where(jumps > 0, acceptance - JUMP_ACCEPTANCE, 0.0)
            stride = jnp.clip(stride * jnp.exp(own.gains[1] * miss), 0.02, 1)
            new = Record(position.theta, end.effect.astype(jnp.float32), jnp.append(statistics, acceptance))
            record = jax.tree.map(lambda rows, one: jax.lax.dynamic_update_index_in_dim(rows, one, row, 0), record, new)
            return ChainState(position, step_size, stride), end, record

        theta, field = state.position[:2]
        zero = jnp.zeros(())
        start = Landing(Place(theta[count:], pair.centre, jnp.zeros(2), zero), frame, theta[:count], field, field, zero)
        record = Record(
            jnp.zeros((self.block, len(theta))),
            jnp.zeros((self.block, *field.shape), jnp.float32),
            jnp.zeros((self.block, len(STATISTICS) + 1)),
        )
        return jax.lax.fori_loop(span[0], span[1], iterate, (state, start, record))
