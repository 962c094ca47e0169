"""Blocks of iterations as one compiled program for the CPU.

Compiling takes longer than sampling a small map, so warm-up evaluates its frames with the same program.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.devices import ONE_THREAD, on_host, plain_products, usable_cores
from mbym_jax.sampling.kernel import Draws, Record, Statistics
from mbym_jax.sampling.moves.iteration import ChainState, Inputs, Iteration, MoveParameters
from mbym_jax.sampling.moves.jump import Jumped, stacked
from mbym_jax.sampling.moves.proposal import Proposal
from mbym_jax.sampling.moves.surrogate import Surrogate, inputs_of
from mbym_jax.sampling.standard.interface import Approximation, Factorisation, Frame, Latent, MeanRegression, Posterior
from mbym_jax.sampling.target.density import Position, is_large

# One call covers about this many values of the effect, and enough iterations to repay its fresh memory.
BLOCK_VALUES = 100_000
# A surrogate's anchors grow with the square of its features, and its cost with the square of those.
MOST_FEATURES = 20


class StandardPosition(NamedTuple):
    """``theta`` itself, with standard coordinates ``(outcome, area)`` for the field and any noise."""

    theta: AnyArray
    field: AnyArray
    residual: AnyArray | None

    @classmethod
    def of(cls, target: Posterior, theta: AnyArray, fill: Callable[[Any], AnyArray] = np.zeros) -> "StandardPosition":
        """With ``fill(shape)``. Zeros map to the approximation's mode, and standard normals to a draw from it."""
        sizes = target.sizes
        return cls(theta, fill(sizes.field), None if sizes.residual is None else fill(sizes.residual))


class Evaluation(NamedTuple):
    """What a ``StandardPosition`` maps to, and the log density of its standard coordinates."""

    position: Position
    frame: Any
    effect: Array
    log_density: Array


class _Task(NamedTuple):
    """The rows of a block to run, and ``Iteration.evaluating``."""

    start: AnyArray
    stop: AnyArray
    evaluating: AnyArray


class _Block(NamedTuple):
    """A chain within a block. ``records`` and ``jump_acceptance`` have a row for each of the block's iterations."""

    state: ChainState
    jumped: Jumped
    records: Record
    jump_acceptance: Array


OwnPosterior = TypeVar("OwnPosterior", bound=Posterior)


class Program(Generic[OwnPosterior]):
    """The compiled program of one model. The data are arguments, so other responses reuse it.

    Attributes
    ----------
    block
        The iterations in a block.
    blank_surrogate
        An inactive one, or None if the program cannot steer its jumps.
    """

    def __init__(self, target: OwnPosterior, factorisation: Factorisation, most_steps: int) -> None:
        self.target, self._most_steps = target, most_steps
        self.operations, self.factorisation = factorisation.operations, jax.device_put(factorisation)
        self._unit_scale = factorisation.unit_scale(target)
        self.block = int(np.clip(BLOCK_VALUES // max(int(np.prod(target.sizes.effect)), 1), 5, 50))
        large = is_large(target.sizes.effect)
        options = ONE_THREAD | (plain_products() if large else {})
        self._compiled = jax.jit(self._iterate, compiler_options=options)
        self.blank_surrogate = self._blank_surrogate() if large else None
        self.surrogate_inputs = jax.jit(jax.vmap(self._surrogate_inputs, (None, 0)), compiler_options=ONE_THREAD)
        self._no_inputs = jax.device_put(jax.tree.map(np.zeros_like, self.inputs(np.random.default_rng(0))))
        self._evaluation = jax.device_put(_Task(np.array(0), np.array(1), evaluating=np.array(True)))
        self._blank_frame: Frame | None = None

    def _blank_surrogate(self) -> Surrogate | None:
        """With two anchors for each term of a quadratic in the features, and some for the tilts of the fields."""
        coordinates = self.target.coordinates
        (features,) = jax.eval_shape(self.target.hyper_features, coordinates.start).shape
        if not len(coordinates.hyper) or features > MOST_FEATURES:
            return None
        return Surrogate.inactive((features + 2) * (features + 7), features + len(coordinates.hyper))

    def _surrogate_inputs(self, defensive: Proposal, hyper: Array) -> tuple[Array, Array, Array]:
        return *inputs_of(self.target, hyper), defensive.locate(hyper).log_density

    def inputs(self, rng: np.random.Generator) -> Inputs:
        """For one block, with no adaptation."""
        return Inputs.draw(self.target, rng, self.block, steered=self.blank_surrogate is not None)

    def untuned(self, regression: MeanRegression) -> MoveParameters:
        """Parameters for ``evaluate``, which needs no proposal or scale from warm-up."""
        coordinates = self.target.coordinates
        proposal = Proposal.unit(coordinates.fixed, len(coordinates.hyper))
        parameters = MoveParameters(
            mean_regression=regression,
            proposal=proposal,
            fixed_scale=self._unit_scale,
            jumps=np.array(0),
            hamiltonian=np.array(False),
            target_accept=np.array(0.0),
            defensive_proposal=proposal,
            surrogate=self.blank_surrogate,
        )
        return jax.device_put(parameters)

    def evaluate(self, approximation: Approximation, untuned: MoveParameters, at: StandardPosition) -> Evaluation:
        """Build the frame at ``at.theta``, and map ``at`` with it."""
        fixed = np.asarray(at.theta)[: self.target.coordinates.fixed]
        proposal = cast(Proposal, untuned.proposal)._replace(fixed_centre=fixed)
        return self.in_moves(approximation, untuned._replace(proposal=proposal), at)

    def in_moves(self, approximation: Approximation, parameters: MoveParameters, at: StandardPosition) -> Evaluation:
        """The same in the frame that the moves use, which is centred on the proposal's fixed effects."""
        if self._blank_frame is None:
            given = approximation, parameters.mean_regression, parameters.fixed_scale
            shapes = jax.eval_shape(self.factorisation.standardiser(self.target, *given).frame_at, at.theta)
            self._blank_frame = jax.device_put(jax.tree.map(lambda shape: np.zeros(shape.shape), shapes))
        state = ChainState(Position(**at._asdict()), np.ones(()), np.ones(()))
        end = self._compiled(
            self.factorisation, approximation, parameters, state, self._blank_frame, self._no_inputs, self._evaluation
        )
        return Evaluation(end.state.position, end.jumped.frame, end.jumped.latent.effect, end.jumped.log_density)

    def each(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """``work``, which evaluates frames, for every item. On a large map they share the cores."""
        if self.block > 10:
            return list(map(work, items))
        with ThreadPoolExecutor(min(usable_cores(), 8)) as pool:
            return list(pool.map(on_host()(work), items))

    def run(
        self,
        approximation: Approximation,
        parameters: MoveParameters,
        state: ChainState,
        frame: Frame | None,
        inputs: Inputs,
        rows: range,
    ) -> tuple[ChainState, Frame, Draws]:
        """The iterations ``rows`` of a block. ``frame`` is the one that the last call returned, if ``state`` is too."""
        if frame is None:
            frame = self.in_moves(approximation, parameters, StandardPosition(*state.position)).frame
        task = _Task(np.array(rows.start), np.array(rows.stop), evaluating=np.array(False))
        end = self._compiled(self.factorisation, approximation, parameters, state, frame, inputs, task)
        kept = slice(rows.start, rows.stop)
        records = Record._make(np.asarray(part)[kept] for part in end.records)
        return end.state, end.jumped.frame, records.draws(jump_acceptance_rate=np.asarray(end.jump_acceptance)[kept])

    def _iterate(
        self,
        factorisation: Factorisation,
        approximation: Approximation,
        parameters: MoveParameters,
        state: ChainState,
        frame: Frame,
        inputs: Inputs,
        task: _Task,
    ) -> _Block:
        target = self.target
        standardiser = factorisation.standardiser(
            target, approximation, parameters.mean_regression, parameters.fixed_scale
        )
        proposals = stacked(parameters.proposal, parameters.defensive_proposal or parameters.proposal)
        iteration = Iteration(target, standardiser, parameters, proposals, self._most_steps, task.evaluating)

        def advance(row: Array, block: _Block) -> _Block:
            def written(rows: Array, one: Array) -> Array:
                return jax.lax.dynamic_update_index_in_dim(rows, one, row, 0)

            own = jax.tree.map(lambda part: jax.lax.dynamic_index_in_dim(part, row, 0, keepdims=False), inputs)
            state, jumped, record, acceptance = iteration(block.state, block.jumped, own)
            records = jax.tree.map(written, block.records, record)
            return _Block(state, jumped, records, written(block.jump_acceptance, acceptance))

        theta, field, fixed, zero = state.position.theta, state.position.field, target.coordinates.fixed, jnp.zeros(())
        jumped = Jumped(theta[fixed:], zero, frame, Latent(theta[:fixed], field, jnp.zeros(target.sizes.effect)), zero)
        records = Record(
            jnp.zeros((self.block, len(theta))),
            jnp.zeros((self.block, *target.sizes.effect), jnp.float32),
            jnp.zeros((self.block, len(Statistics._fields))),
        )
        return jax.lax.fori_loop(task.start, task.stop, advance, _Block(state, jumped, records, jnp.zeros(self.block)))
