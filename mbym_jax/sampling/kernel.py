"""What a sampler has to offer for ``chains.py`` to run it."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from mbym_jax.models.observations import Observations
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.devices import Placement

# An array on the host or on the device. Compiled functions take either.
AnyArray: TypeAlias = Any

STATISTICS = ("diverging", "acceptance_rate", "n_steps", "energy", "step_size")


class Settings(NamedTuple):
    """The settings that decide a chain's draws. ``jumps`` is None to let warm-up choose."""

    chains: int
    warmup: int
    seed: int
    target_accept: float = 0.8
    jumps: int | None = None


class Draws(NamedTuple):
    """A stretch of one chain: ``theta`` ``(draw, theta)`` and ``effect`` ``(draw, outcome, area)``."""

    theta: np.ndarray
    effect: np.ndarray
    statistics: dict[str, np.ndarray]


def joined(pieces: Sequence[Draws]) -> Draws:
    """Consecutive stretches of one chain as one."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


def placed(whole: Draws | None, length: int, first: int, piece: Draws) -> Draws:
    """``whole``, or new room for ``length`` draws, with ``piece`` copied in at ``first``."""
    if whole is None:
        whole = jax.tree.map(lambda part: np.empty((length, *part.shape[1:]), part.dtype), piece)
    jax.tree.map(lambda rows, part: np.copyto(rows[first : first + len(part)], part), whole, piece)
    return whole


def stream(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """The random numbers for one step. They depend on no earlier step, so a run can stop and resume anywhere."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *counters)))


class Kernel(Protocol):
    """Each method is a pure function of its arguments, and returns trees of NumPy arrays."""

    coordinates: Coordinates
    placement: Placement
    state_types: tuple[type, ...]

    def start(self, observations: Observations, settings: Settings) -> tuple[Any, list[Any]]:
        """The tuning that chains share, and each chain's state."""

    def describe(self, tuning: Any) -> dict[str, Any]:
        """What warm-up chose, for ``run.json``."""

    def refresh_points(self, warmup: int) -> list[int]:
        """The iterations of warm-up at which the chains wait for ``refresh``."""

    def refresh(
        self,
        observations: Observations,
        settings: Settings,
        tuning: Any,
        states: Sequence[Any],
        history: Sequence[Draws],
        iteration: int,
    ) -> tuple[Any, list[Any]]:
        """New tuning and states, from each chain's draws since the last refresh."""

    def advance(
        self,
        observations: Observations,
        settings: Settings,
        tuning: Any,
        states: Sequence[Any],
        chains: Sequence[int],
        iterations: range,
        tick: Callable[[int], None],
    ) -> tuple[list[Any], list[Draws]]:
        """Run one of the placement's groups of chains through ``iterations``, which lie within warm-up or after it.

        ``tick`` is told of finished iterations.
        """
