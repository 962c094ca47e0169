"""Run chains on all cores, in pieces that can be stored and resumed."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from mbym_jax.models.observations import Observations
from mbym_jax.sampling.checkpoint import Checkpoints
from mbym_jax.sampling.kernel import Draws, Kernel, Settings

# A piece holds about this many values of the effect, which is some seconds of work on a map of any size.
PIECE_VALUES = 1_500_000


class Frontier(NamedTuple):
    """All that it takes to go on: the shared tuning, each chain's state, and the next iteration."""

    tuning: Any
    states: list[Any]
    iteration: Any


class _StoppedError(Exception):
    """Another chain failed, or the user interrupted."""


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def joined(pieces: Sequence[Draws]) -> Draws:
    """Consecutive stretches of one chain as one."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


class Chains:
    """The chains of one run. They are threads, as JAX and qdldl release the interpreter and can share a compilation.

    Attributes
    ----------
    seconds
        The time spent so far in ``"warmup"``, compilation included, and in ``"sampling"``.
    """

    def __init__(
        self,
        kernel: Kernel,
        observations: Observations,
        settings: Settings,
        cells: int,
        folder: Path | None = None,
        progress: bool = False,
    ) -> None:
        self._kernel, self._observations, self._settings, self._progress = kernel, observations, settings, progress
        self._pieces = Checkpoints(folder, (*kernel.state_types, Draws))
        self._piece_length = int(np.clip(PIECE_VALUES // cells, 5, 250))
        self._stop = threading.Event()
        self.seconds = {"warmup": 0.0, "sampling": 0.0}

    def warm_up(self) -> Frontier:
        """Start the chains and tune them."""
        kernel, given = self._kernel, (self._observations, self._settings)
        warmup = self._settings.warmup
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
            if self._settings.chains > 1 or self._progress:
                stack.enter_context(threadpool_limits(1))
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
        tasks = [partial(self._run_chain, frontier, chain, stop, bar, keep) for chain, bar in enumerate(bars)]
        states, draws = zip(*self._in_parallel(tasks), strict=True)
        return Frontier(frontier.tuning, list(states), stop), list(draws)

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

    def _run_chain(self, frontier: Frontier, chain: int, stop: int, bar: Any, keep: bool) -> tuple[Any, Draws | None]:
        done = int(frontier.iteration)

        def tick() -> None:
            nonlocal done
            if self._stop.is_set():
                raise _StoppedError
            done += 1
            bar.update()

        state, pieces = frontier.states[chain], []
        with jax.enable_x64(True):  # the setting belongs to the thread
            for first in range(int(frontier.iteration), stop, self._piece_length):
                span = range(first, min(first + self._piece_length, stop))
                given = (self._observations, self._settings, frontier.tuning, state, chain, span, tick)
                state, draws = self._pieces.once(
                    f"chain{chain}-{first}-{span.stop}", partial(self._kernel.advance, *given)
                )
                bar.update(span.stop - done)  # a piece that was stored has not ticked
                done = span.stop
                pieces += [draws] * keep
        return state, joined(pieces) if pieces else None
