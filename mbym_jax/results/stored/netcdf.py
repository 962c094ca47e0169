"""``posterior.nc``. A large variable has a chunk for each level, so that it is written and read a few at a time."""

import io
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from mbym_jax.results.stored import lazy
from mbym_jax.results.stored.checksums import CheckedFile
from mbym_jax.results.stored.scratch import read_all, write_all

# Windows cannot replace or delete the folder of a file that is open.
STAYS_OPEN = os.name != "nt"


class _Unfailing(io.FileIO):
    """HDF5 can take the process down when a write fails. This file hides a failure from it, until ``check``.

    From then on it holds what is written in memory, since HDF5 may read that again.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, size = self.tell(), memoryview(data).nbytes
        if self._error is None:
            try:
                write_all(super(), data)
                return size
            except OSError as error:
                self._error = error
        self._unwritten.append((start, bytes(data)))
        self.seek(start + size)
        return size

    def readinto(self, buffer: Any) -> int:
        start, into = self.tell(), np.frombuffer(buffer, np.uint8)
        into[:] = 0
        read_all(super(), into)
        for first, data in self._unwritten:
            low, high = max(first, start), min(first + len(data), start + len(into))
            if low < high:
                into[low - start : high - start] = np.frombuffer(data, np.uint8)[low - first : high - first]
        return len(into)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def check(self) -> None:
        """Raise the first failure."""
        if self._error is not None:
            raise OSError(self._error.errno, self._error.strerror, str(self.name))


def _large_names(group: xr.Dataset) -> list[str]:
    found = ((str(name), variable) for name, variable in group.data_vars.items())
    return [
        name
        for name, variable in found
        if variable.ndim > 2 and variable.dtype == lazy.SINGLE and lazy.is_large(variable.size)
    ]


def _chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape[:2], *[1] * len(shape[2:]))


def write_groups(groups: Mapping[str, xr.Dataset], path: Path) -> None:
    """A full disk raises ``OSError``."""
    large = {(group, name): variables[name] for group, variables in groups.items() for name in _large_names(variables)}
    with _Unfailing(path) as file:
        with h5netcdf.File(file, "w") as root:
            for group, variables in groups.items():
                store = xr.backends.H5NetCDFStore(root, group, "w")
                variables.drop_vars(_large_names(variables)).dump_to_store(store)
            for (group, name), variable in large.items():
                root[group].create_variable(name, variable.dims, lazy.SINGLE, chunks=_chunk(variable.shape))
        file.check()
        if large:
            with h5py.File(file, "r+") as root:
                for (group, name), variable in large.items():
                    _write_levels(root[group][name], lazy.array_of(variable), file)
            file.check()


def _write_levels(target: Any, values: lazy.Array, file: _Unfailing) -> None:
    shape = values.shape
    for levels in lazy.blocks_of(np.arange(math.prod(shape[2:])), math.prod(shape[:2])):
        block = np.ascontiguousarray(lazy.levels_of(values, levels))
        for place, draws in zip(np.transpose(np.unravel_index(levels, shape[2:])).tolist(), block, strict=True):
            target.id.write_direct_chunk((0, 0, *place), draws)
        file.check()


def open_terms(file: CheckedFile) -> dict[str, lazy.LazyDraws]:
    """The variables of the posterior that have a plain chunk for each level. They keep ``file`` open."""
    if not STAYS_OPEN:
        return {}
    found = {}
    with file.parsed(), h5py.File(file, "r") as root:
        for name, variable in root["posterior"].items():
            plain = variable.dtype == lazy.SINGLE and not variable.id.get_create_plist().get_nfilters()
            if (
                plain
                and variable.ndim > 2
                and variable.chunks == _chunk(variable.shape)
                and (offsets := _offsets(variable)).all()
            ):
                found[name] = lazy.from_file(variable.shape, file.read_at, offsets, lazy.SINGLE.itemsize)
    return found


def _offsets(variable: Any) -> np.ndarray:
    """Where each level's chunk starts in the file, or 0 if it has none."""
    offsets = np.zeros(variable.shape[2:], np.int64)

    def note(chunk: Any) -> None:
        offsets[chunk.chunk_offset[2:]] = chunk.byte_offset

    variable.id.chunk_iter(note)
    return offsets.ravel()


def read_groups(file: CheckedFile) -> dict[str, xr.Dataset]:
    """The inverse of ``write_groups``. Large terms are left on disk."""
    terms = open_terms(file)
    with file.parsed(), xr.open_datatree(file, engine="h5netcdf") as tree:
        groups = {name: node.to_dataset() for name, node in tree.children.items()}
        stored = groups["posterior"]
        unread = {name: (stored[name].dims, lazy.for_xarray(values)) for name, values in terms.items()}
        groups = {
            name: variables.load() for name, variables in (groups | {"posterior": stored.drop_vars(terms)}).items()
        }
    if not terms:
        file.close()
    return groups | {"posterior": groups["posterior"].assign(unread)}
