"""Run chains on all cores, in pieces that can be stored and resumed."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from mbym_jax.models.observations import Observations
from mbym_jax.runs.checkpoint import Checkpoints
from mbym_jax.sampling.devices import on_host, usable_cores
from mbym_jax.sampling.kernel import Draws, Kernel, placed
from mbym_jax.settings import SamplerSettings

# A piece holds about this many values of the effect, which is a few seconds of work on a map of any size.
PIECE_VALUES = 3_000_000


class Frontier(NamedTuple):
    """All that it takes to go on: the shared tuning, each chain's state, and the next iteration."""

    tuning: Any
    states: list[Any]
    iteration: Any


class _StoppedError(Exception):
    """Another chain failed, or the user interrupted."""


class Chains:
    """The chains of one run. They are threads, as compiled code releases the interpreter, and they share a compilation.

    Attributes
    ----------
    seconds
        The time spent so far in ``"warmup"``, compilation included, and in ``"sampling"``.
    """

    def __init__(
        self,
        kernel: Kernel,
        observations: Observations,
        settings: SamplerSettings,
        cells: int,
        folder: Path | None = None,
        progress: bool = False,
    ) -> None:
        self._kernel, self._observations, self._settings, self._progress = kernel, observations, settings, progress
        self._pieces = Checkpoints(folder, (*kernel.state_types, Draws))
        self._piece_length = int(np.clip(PIECE_VALUES // max(cells, 1), 5, 1000))
        self._stop = threading.Event()
        self.seconds = {"warmup": 0.0, "sampling": 0.0}

    def warm_up(self) -> Frontier:
        """Start the chains and tune them."""
        kernel, given = self._kernel, (self._observations, self._settings)
        warmup = self._settings.warmup_length
        with self._phase("warmup", warmup) as bars:
            tuning, states = self._pieces.once("start", partial(kernel.start, *given))
            frontier = Frontier(tuning, states, 0)
            for stop in (*kernel.refresh_points(warmup), warmup):
                frontier, history = self._advance(frontier, stop, bars, keep=stop < warmup)
                if stop < warmup:
                    refresh = partial(kernel.refresh, *given, frontier.tuning, frontier.states, history, stop)
                    tuning, states = self._pieces.once(f"refresh-{stop}", refresh)
                    frontier = Frontier(tuning, states, stop)
        return frontier

    def sample(self, frontier: Frontier, draws: int) -> tuple[Frontier, list[Draws]]:
        """Take ``draws`` more from each chain."""
        with self._phase("sampling", draws) as bars:
            return self._advance(frontier, int(frontier.iteration) + draws, bars, keep=True)

    @contextmanager
    def _phase(self, name: str, length: int) -> Iterator[list[Any]]:
        began = time.perf_counter()
        with ExitStack() as stack:
            # A terminal or a notebook gets a bar for each chain. A log file gets one line now and then.
            chains, live = self._settings.chains, os.isatty(2) or "JPY_PARENT_PID" in os.environ
            bar = partial(tqdm, leave=not live, disable=not self._progress)
            if live:
                yield [
                    stack.enter_context(bar(desc=f"chain {at + 1} {name}", total=length, position=at))
                    for at in range(chains)
                ]
            else:
                shared = bar(desc=name, total=chains * length, mininterval=30, maxinterval=300, ascii=True)
                yield [stack.enter_context(shared)] * chains
        self.seconds[name] += time.perf_counter() - began

    def _advance(self, frontier: Frontier, stop: int, bars: list[Any], keep: bool) -> tuple[Frontier, list[Draws]]:
        groups = self._kernel.placement.groups(self._settings.chains)
        tasks = [partial(self._run_group, frontier, group, stop, [bars[at] for at in group], keep) for group in groups]
        states, draws = zip(*self._in_parallel(tasks), strict=True)
        return Frontier(frontier.tuning, list(chain(*states)), stop), list(chain(*draws))

    def _in_parallel(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        if len(tasks) == 1:
            return [tasks[0]()]
        with ThreadPoolExecutor(min(len(tasks), usable_cores())) as pool:
            futures = [pool.submit(task) for task in tasks]
            try:
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
            except BaseException:
                self._stop.set()
                raise
        return [future.result() for future in futures]

    def _run_group(
        self, frontier: Frontier, group: list[int], stop: int, bars: list[Any], keep: bool
    ) -> tuple[list[Any], list[Draws]]:
        done = begin = int(frontier.iteration)

        def tick(iterations: int) -> None:
            nonlocal done
            if self._stop.is_set():
                raise _StoppedError
            done += iterations
            for bar in bars:
                bar.update(iterations)

        states = [frontier.states[at] for at in group]
        kept: dict[int, Draws] = {}
        with on_host():
            for first in range(begin, stop, self._piece_length):
                span = range(first, min(first + self._piece_length, stop))
                given = (self._observations, self._settings, frontier.tuning, states, group, span, tick)
                name = f"chain{group[0]}-{first}-{span.stop}"
                states, draws = self._pieces.once(name, partial(self._kernel.advance, *given))
                tick(span.stop - done)  # a piece that was stored has not ticked
                for at, piece in enumerate(draws if keep else ()):
                    kept[at] = placed(kept.get(at), stop - begin, first - begin, piece)
        return states, list(kept.values())
