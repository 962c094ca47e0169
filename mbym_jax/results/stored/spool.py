"""Where the effects of a stretch of the chains go, piece by piece as they come."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from mbym_jax.data.predictor import Variables
from mbym_jax.models.model import Model
from mbym_jax.results.stored import lazy
from mbym_jax.results.stored.scratch import Scratch

# A large term is turned from draws to levels in tiles of about this many values.
TILE_VALUES = 4_000_000


class Spool(Protocol):
    """It takes the draws ``kept`` of a stretch, which are counted from its start. Each chain may have a thread."""

    kept: range

    def put(self, chain: int, first: int, effect: np.ndarray) -> None:
        """Take ``effect`` ``(draw, *shape)``, whose first draw is ``kept[first]``."""


class EffectSpool:
    """Every draw of the model's effect, as the kernel gave it. Warm-up reads these."""

    def __init__(self, chains: int, length: int, cells: int, folder: Path | None) -> None:
        self.kept, self._chains, self._cells = range(length), chains, cells
        self._scratch = Scratch(chains * length * cells, folder)

    def put(self, chain: int, first: int, effect: np.ndarray) -> None:
        self._shape = effect.shape[1:]
        self._scratch.write((chain * len(self.kept) + first) * self._cells, effect)

    def effects(self) -> np.ndarray:
        """``(chain, draw, *shape)``."""
        return self._scratch.whole().reshape(self._chains, len(self.kept), *self._shape)


class TermSpool:
    """The draws of each term, as ``posterior.nc`` has them. Those of a large term stay on disk.

    Parameters
    ----------
    draws
        The stretch, counted from the end of warm-up.
    every
        A draw is kept if its number is a multiple of this.
    """

    def __init__(self, model: Model, chains: int, draws: range, every: int, folder: Path | None) -> None:
        self._model, self.kept = model, range(-draws.start % every, len(draws), every)
        so_far = chains * math.ceil(draws.stop / every)
        shapes = [(chains, len(self.kept), *map(len, term.labels.values())) for term in model.terms]
        self._stores = [
            _Tiles(shape, folder) if lazy.is_large(so_far * term.size) and self.kept else np.empty(shape, lazy.SINGLE)
            for term, shape in zip(model.terms, shapes, strict=True)
        ]

    def put(self, chain: int, first: int, effect: np.ndarray) -> None:
        for term, span, store in zip(self._model.terms, self._model.spans, self._stores, strict=True):
            stored = term.stored(effect.reshape(len(effect), -1)[:, span])
            if isinstance(store, _Tiles):
                store.put(chain, first, stored.reshape(len(effect), -1))
            else:
                store[chain, first : first + len(effect)] = stored

    def finish(self) -> Variables:
        """The terms, once every draw is in."""
        return {
            term.name: (tuple(term.labels), store.by_level() if isinstance(store, _Tiles) else store)
            for term, store in zip(self._model.terms, self._stores, strict=True)
        }


class _Tiles:
    """Draws come with all levels at once, and are read with all draws of a level at once.

    So the file is cut into tiles of levels. Each is filled as ``(chain, draw, level)``, and then transposed in its
    place, which leaves the whole file as ``(level, chain, draw)``.
    """

    def __init__(self, shape: tuple[int, ...], folder: Path | None) -> None:
        self._shape, self._samples, self._levels = shape, math.prod(shape[:2]), math.prod(shape[2:])
        self._scratch = Scratch(math.prod(shape), folder, on_disk=True)

    def _tiles(self) -> Iterator[tuple[int, int]]:
        """The first level of each, and its number of levels."""
        width = max(TILE_VALUES // self._samples, 1)
        return ((first, min(width, self._levels - first)) for first in range(0, self._levels, width))

    def put(self, chain: int, draw: int, values: np.ndarray) -> None:
        sample = chain * self._shape[1] + draw
        for first, width in self._tiles():
            self._scratch.write(first * self._samples + sample * width, values[:, first : first + width])

    def by_level(self) -> lazy.LazyDraws:
        for first, width in self._tiles():
            tile = np.empty((self._samples, width), lazy.SINGLE)
            self._scratch.read_into(first * self._samples, tile)
            self._scratch.write(first * self._samples, tile.T)
        return lazy.from_file(self._shape, self._scratch.read_into, np.arange(self._levels) * self._samples, 1)
