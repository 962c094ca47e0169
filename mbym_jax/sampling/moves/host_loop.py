"""The Python loop that takes chains through a stretch of iterations, under one tuning."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mbym_jax.sampling.kernel import Draws, Record, Statistics, joined, key_data, stream
from mbym_jax.sampling.moves.iteration import ChainState, Inputs, LearningRates, MoveParameters
from mbym_jax.sampling.moves.program import Program
from mbym_jax.sampling.standard.interface import Approximation
from mbym_jax.settings import SamplerSettings


class HostLoop(NamedTuple):
    """``learning_rates`` gives those of an array of iterations, and ``tick`` is told of finished ones."""

    program: Program
    approximation: Approximation
    parameters: MoveParameters
    settings: SamplerSettings
    learning_rates: Callable[[np.ndarray], LearningRates]
    tick: Callable[[int], None]

    def _inputs(self, chain: int, first: int) -> Inputs:
        """For the block that begins at the iteration ``first``."""
        inputs = self.program.inputs(stream(self.settings.seed, "chain", chain, first))
        return inputs._replace(learning_rates=self.learning_rates(first + np.arange(self.program.block)))

    def with_hamiltonian(self, state: ChainState, chain: int, iterations: range) -> tuple[ChainState, Draws]:
        """Hamiltonian moves and jumps, a block to each call."""
        frame, pieces, block = None, [], self.program.block
        for first in range(iterations.start - iterations.start % block, iterations.stop, block):
            rows = range(max(iterations.start - first, 0), min(iterations.stop - first, block))
            inputs = self._inputs(chain, first)
            state, frame, draws = self.program.run(self.approximation, self.parameters, state, frame, inputs, rows)
            pieces.append(draws)
            self.tick(len(rows))
        return jax.device_get(state), joined(pieces)

    def with_nuts(
        self,
        transition: Callable[[list[Any]], list[Any]],
        states: Sequence[ChainState],
        chains: Sequence[int],
        iterations: range,
    ) -> tuple[list[ChainState], list[Draws]]:
        """Each iteration jumps on the host, and then makes one ``transition`` of NUTS for all chains on the device."""
        inputs: list[Inputs] = []
        states, settings = list(states), self.settings
        pieces: list[list[Draws]] = [[] for _ in chains]
        for iteration in iterations:
            row = iteration % self.program.block
            if not inputs or not row:
                inputs = [self._inputs(chain, iteration - row) for chain in chains]
            jumped, acceptances = zip(*map(self._jumped, states, inputs, [row] * len(chains)), strict=True)
            keys = [key_data(stream(settings.seed, "nuts", chain, iteration)) for chain in chains]
            results = transition([(key, own.position, own.step_size) for key, own in zip(keys, jumped, strict=True)])
            for at, (state, (position, record)) in enumerate(zip(jumped, results, strict=True)):
                more = {"jump_acceptance_rate": acceptances[at]}
                if iteration < settings.warmup_length:
                    more["theta_after_jumps"] = np.asarray(state.position.theta)[None]
                pieces[at].append(Record.stack([record]).draws(**more))
                acceptance = Statistics.unpack(record.statistics.astype(float)).acceptance_rate
                miss, rate = (
                    np.nan_to_num(acceptance) - settings.target_accept,
                    inputs[at].learning_rates.step_size[row],
                )
                states[at] = ChainState(
                    jax.tree.map(lambda part: part.astype(float), position),
                    np.asarray(np.asarray(state.step_size) * np.exp(rate * miss)),
                    np.asarray(state.jump_step_size),
                )
            self.tick(1)
        return states, [joined(own) for own in pieces]

    def _jumped(self, state: ChainState, inputs: Inputs, row: int) -> tuple[ChainState, np.ndarray]:
        """The state after one iteration's work on the host, and the jumps' acceptance rate ``(1,)``."""
        if not self.parameters.jumps and not self.program.target.levels:
            return state, np.full(1, np.nan)
        state, _, draws = self.program.run(
            self.approximation, self.parameters, state, None, inputs, range(row, row + 1)
        )
        return state, draws.statistics["jump_acceptance_rate"]
