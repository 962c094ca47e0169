"""What a sampler has to offer for its chains to be run."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.devices import Placement
from mbym_jax.settings import SamplerSettings

# So many chains form so many superchains, which nested R-hat compares.
MANY_CHAINS, SUPERCHAINS = 64, 4

Tree = TypeVar("Tree")


class Draws(NamedTuple):
    """A stretch of one chain: ``theta`` ``(draw, theta)`` and ``effect`` ``(draw, value)``."""

    theta: np.ndarray
    effect: np.ndarray
    statistics: dict[str, np.ndarray]


class Statistics(NamedTuple):
    """Of a Hamiltonian move or of NUTS, under their names in ``sample_stats``."""

    diverging: AnyArray
    acceptance_rate: AnyArray
    n_steps: AnyArray
    energy: AnyArray
    step_size: AnyArray

    def pack(self) -> Array:
        """As one array ``(statistic,)``, since each array that leaves compiled code has a cost."""
        return jnp.array(self)

    @classmethod
    def unpack(cls, packed: AnyArray) -> "Statistics":
        """The inverse of ``pack``, for ``(statistic,)`` or ``(draw, statistic)``."""
        return cls._make(packed.T)


class Record(NamedTuple):
    """What compiled code gives of one draw, or of several along a first axis. ``statistics`` are packed."""

    theta: AnyArray
    effect: AnyArray
    statistics: AnyArray

    @classmethod
    def stack(cls, records: Sequence["Record"]) -> "Record":
        return cls._make(map(np.array, zip(*records, strict=True)))

    def draws(self, **more: np.ndarray) -> Draws:
        """Of several draws, with ``more`` statistics."""
        statistics = Statistics.unpack(self.statistics.astype(float))._asdict()
        return Draws(self.theta.astype(float), self.effect, statistics | more)


def joined(pieces: Sequence[Draws]) -> Draws:
    """Consecutive stretches of one chain as one."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Trees of arrays with the same shapes, as one with a new first axis."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def placed(whole: Draws | None, length: int, first: int, piece: Draws) -> Draws:
    """``whole``, or new room for ``length`` draws, with ``piece`` copied in at ``first``."""
    if whole is None:
        whole = jax.tree.map(lambda part: np.empty((length, *part.shape[1:]), part.dtype), piece)
    jax.tree.map(lambda rows, part: np.copyto(rows[first : first + len(part)], part), whole, piece)
    return whole


def superchains(chains: int) -> np.ndarray:
    """Each chain's superchain, whose chains share a start. Unless they are many, each chain is its own."""
    return np.arange(chains) * (SUPERCHAINS if chains >= MANY_CHAINS else chains) // chains


def stream(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """The random numbers for one step. They depend on no earlier step, so a run can stop and resume anywhere."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *counters)))


def key_data(rng: np.random.Generator) -> np.ndarray:
    """A fresh JAX key as a plain array, which can be stored and sent to any device."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def as_key(data: AnyArray) -> Array:
    """The key of ``key_data``, whatever generator JAX is set to."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


class Kernel(Protocol):
    """Each method is a pure function of its arguments, and returns trees of NumPy arrays."""

    coordinates: Coordinates
    placement: Placement

    @property
    def state_types(self) -> Iterable[type]:
        """The named tuples in its tuning and its states."""

    def start(self, observations: Observations, settings: SamplerSettings) -> tuple[Any, list[Any]]:
        """The tuning that chains share, and each chain's state."""

    def describe(self, tuning: Any) -> dict[str, Any]:
        """What warm-up chose, for ``run.json``."""

    def refresh(
        self,
        observations: Observations,
        settings: SamplerSettings,
        tuning: Any,
        states: Sequence[Any],
        history: Sequence[Draws],
        iteration: int,
    ) -> tuple[Any, list[Any]]:
        """New tuning and states, from each chain's draws since the last refresh."""

    def advance(
        self,
        observations: Observations,
        settings: SamplerSettings,
        tuning: Any,
        states: Sequence[Any],
        chains: Sequence[int],
        iterations: range,
        tick: Callable[[int], None],
    ) -> tuple[list[Any], list[Draws]]:
        """Run one of the placement's groups of chains through ``iterations``, which lie within warm-up or after it.

        ``tick`` is told of finished iterations.
        """
