"""Room for values that should not fill the memory."""

import shutil
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from mbym_jax.errors import notice
from mbym_jax.results.stored import lazy


def free_disk(folder: Path | None) -> int:
    """The bytes that are free in ``folder``, or in the one for temporary files."""
    try:
        return shutil.disk_usage(folder or tempfile.gettempdir()).free
    except OSError:
        return 0


class Scratch:
    """``count`` values in single precision, in a file without a name. It goes with this object, or with the process.

    When the disk fails them, they move to memory if that has the room. Threads may share it.

    Parameters
    ----------
    folder
        Where the file lies. By default that is the folder for temporary files.
    on_disk
        By default, whether the values are many.
    """

    def __init__(self, count: int, folder: Path | None, on_disk: bool | None = None) -> None:
        self._count, self._folder, self._lock = count, folder, threading.Lock()
        self._file: Any = None
        self._values = np.empty(0, lazy.SINGLE)
        if not (lazy.is_large(count) if on_disk is None else on_disk):
            self._values = np.empty(count, lazy.SINGLE)
            return
        try:
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115 (closed with this object)
            weakref.finalize(self, self._file.close)
            self._file.truncate(count * lazy.SINGLE.itemsize)
        except OSError as error:
            self._move_to_memory(error)

    def write(self, first: int, values: np.ndarray) -> None:
        """Put ``values``, flattened, at the place ``first`` and after it."""
        flat = np.ascontiguousarray(values, lazy.SINGLE).reshape(-1)
        with self._lock:
            if self._file is not None:
                try:
                    self._file.seek(first * flat.itemsize)
                    return write_all(self._file, flat)
                except OSError as error:
                    self._move_to_memory(error)
            self._values[first : first + len(flat)] = flat

    def read_into(self, first: int, values: np.ndarray) -> None:
        """Fill contiguous ``values`` from the place ``first``."""
        with self._lock:
            if self._file is None:
                values[...] = self._values[first : first + values.size].reshape(values.shape)
            else:
                self._file.seek(first * values.itemsize)
                read_all(self._file, values)

    def whole(self) -> np.ndarray:
        """All values. Those in a file take memory only once they are read, and only while that is not short."""
        return self._values if self._file is None else np.asarray(np.memmap(self._file, lazy.SINGLE, "c"))

    def _move_to_memory(self, error: OSError) -> None:
        size, place = self._count * lazy.SINGLE.itemsize, str(self._folder or tempfile.tempdir or "TMPDIR")
        if 2 * size > psutil.virtual_memory().available:
            raise OSError(error.errno, error.strerror, place) from error
        notice(f"{place} cannot be written ({error.strerror}), so {size / 2**20:,.0f} MB of draws are held in memory.")
        self._values = np.empty(self._count, lazy.SINGLE)
        if self._file is not None:
            self._file.seek(0)
            read_all(self._file, self._values)
            self._file.close()
        self._file = None


def write_all(file: Any, values: Any) -> None:
    """An unbuffered file may take only a part at each call."""
    rest = np.frombuffer(values, np.uint8)
    while len(rest):
        rest = rest[file.write(rest) :]


def read_all(file: Any, values: Any) -> None:
    """Fill contiguous ``values``, as far as the file goes."""
    rest = np.frombuffer(values, np.uint8)
    while len(rest) and (count := file.readinto(rest)):
        rest = rest[count:]
