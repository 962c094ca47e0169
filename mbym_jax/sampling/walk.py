"""Take chains through a stretch of iterations, under one tuning."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mbym_jax.sampling.kernel import STATISTICS, Draws, Settings, joined, stream
from mbym_jax.sampling.sweep import ChainState, Chart, Noise, Sweeper
from mbym_jax.sampling.target import Pilot


class Walk(NamedTuple):
    """Step sizes adapt fastest after each of the ``refreshes``. ``tick`` is told of finished iterations."""

    sweeper: Sweeper
    pilot: Pilot
    chart: Chart
    settings: Settings
    refreshes: list[int]
    tick: Callable[[int], None]

    def _noise(self, chain: int, first: int) -> Noise:
        """For the block that begins at the iteration ``first``."""
        noise = self.sweeper.noise(stream(self.settings.seed, "chain", chain, first))
        iterations, points = first + np.arange(self.sweeper.block), np.array([0, *self.refreshes])
        since = iterations - points[np.searchsorted(points, iterations, "right") - 1]
        gains = np.column_stack([(since + 1) ** -0.6, np.full(len(since), 0.1)])
        return noise._replace(gains=gains * (iterations < self.settings.warmup)[:, None])

    def in_frames(self, state: ChainState, chain: int, iterations: range) -> tuple[ChainState, Draws]:
        """Hamiltonian moves and jumps, a block to each call."""
        frame, pieces, block = None, [], self.sweeper.block
        for first in range(iterations.start - iterations.start % block, iterations.stop, block):
            span = range(max(iterations.start - first, 0), min(iterations.stop - first, block))
            noise = self._noise(chain, first)
            state, frame, (theta, effect, table) = self.sweeper.run(self.pilot, self.chart, state, frame, noise, span)
            pieces.append(Draws(theta, effect, dict(zip((*STATISTICS, "jump_acceptance_rate"), table.T, strict=True))))
            self.tick(len(span))
        return jax.device_get(state), joined(pieces)

    def _jumped(self, state: ChainState, noise: Noise, row: int) -> tuple[ChainState, np.ndarray]:
        """The state after one iteration's work on the host, and the jumps' acceptance rate."""
        if not self.chart.jumps and not self.sweeper.target.levels:
            return state, np.full(1, np.nan)
        state, _, record = self.sweeper.run(self.pilot, self.chart, state, None, noise, range(row, row + 1))
        return state, record.statistics[:, -1]

    def with_nuts(
        self,
        step: Callable[[list[Any]], list[Any]],
        states: Sequence[ChainState],
        chains: Sequence[int],
        iterations: range,
    ) -> tuple[list[ChainState], list[Draws]]:
        """Each iteration jumps on the host, and then makes one ``step`` of NUTS for all chains on the device."""
        noises: list[Noise] = []
        pieces, settings = [], self.settings
        for iteration in iterations:
            row = iteration % self.sweeper.block
            if not noises or not row:
                noises = [self._noise(chain, iteration - row) for chain in chains]
            jumped = [self._jumped(state, noise, row) for state, noise in zip(states, noises, strict=True)]
            keys = [
                stream(settings.seed, "nuts", at, iteration).integers(2**32, size=2, dtype=np.uint32) for at in chains
            ]
            results = step([(key, own.position, own.step_size) for key, (own, _) in zip(keys, jumped, strict=True)])
            states, draws = [], []
            for (state, acceptance), (position, effect, table) in zip(jumped, results, strict=True):
                position, table = jax.tree.map(lambda part: part.astype(float), (position, table))
                statistics = dict(zip(STATISTICS, table[:, None], strict=True))
                miss = np.nan_to_num(statistics["acceptance_rate"][0]) - settings.target_accept
                step_size = np.asarray(np.asarray(state.step_size) * np.exp(noises[0].gains[row, 0] * miss))
                states.append(ChainState(position, step_size, np.asarray(state.stride)))
                statistics["jump_acceptance_rate"] = acceptance
                if iteration < settings.warmup:
                    statistics["theta_after_jumps"] = np.asarray(state.position.theta)[None]
                draws.append(Draws(position.theta[None], effect[None], statistics))
            pieces.append(draws)
            self.tick(1)
        return list(states), [joined(own) for own in zip(*pieces, strict=True)]
