"""Notice damage to the files of a fit, without reading more of them than is wanted.

Each block of a file has a CRC-32, which is checked whenever a part of that block is read. HDF5's own Fletcher checksums
would not do: a chunk that is zeroed together with its checksum passes, and they cover neither labels nor the index.
"""

import io
import json
import os
import threading
import traceback
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mbym_jax.errors import InputError, notice
from mbym_jax.files import write_atomically
from mbym_jax.results.stored.scratch import read_all

CHECKSUMS = "checksums.json"
# This is a part of the stored format. A block holds the draws of a few levels.
BLOCK_BYTES = 32_768
_UNSEEN = -1


class DamagedFileError(InputError):
    """A file does not hold what was written to it."""


class Checksums(NamedTuple):
    """A file's size in bytes, and the CRC-32 of each of its blocks."""

    size: int
    blocks: NDArray[np.int64]

    @classmethod
    def of(cls, path: Path) -> "Checksums":
        """Read the whole file."""
        with path.open("rb") as file:
            blocks = [zlib.crc32(block) for block in iter(lambda: file.read(BLOCK_BYTES), b"")]
            return cls(file.tell(), np.array(blocks, np.int64))


def _block_count(size: int) -> int:
    return -(-size // BLOCK_BYTES)


def write_checksums(folder: Path, names: Iterable[str]) -> None:
    """Record those of the files ``names`` that ``folder`` has."""
    found = {name: Checksums.of(folder / name) for name in names if (folder / name).exists()}
    record = {
        name: {"bytes": size, "crc32": blocks.astype(">u4").tobytes().hex()} for name, (size, blocks) in found.items()
    }
    write_atomically(folder / CHECKSUMS, json.dumps(record, indent=2) + "\n")


def read_checksums(folder: Path) -> dict[str, Checksums]:
    """The inverse of ``write_checksums``."""
    path, found = folder / CHECKSUMS, {}
    try:
        for name, entry in json.loads(path.read_bytes()).items():
            blocks = np.frombuffer(bytes.fromhex(entry["crc32"]), ">u4").reshape(_block_count(entry["bytes"]))
            found[name] = Checksums(entry["bytes"], blocks.astype(np.int64))
    except (ValueError, TypeError, KeyError, AttributeError):
        raise DamagedFileError(f"{path} is damaged. Delete it, and the fit opens without being checked.") from None
    return found


def _damaged(path: Path, otherwise: str = "move the folder away and fit the model again") -> DamagedFileError:
    return DamagedFileError(
        f"{path} is damaged, or has been changed since the fit was written. Restore it from a copy, or {otherwise}."
    )


def check_file(path: Path, expected: Checksums, spare: bool = False) -> None:
    """Refuse a file that differs anywhere. A fit opens without one that is ``spare``."""
    found = Checksums.of(path)
    if found.size == expected.size and np.array_equal(found.blocks, expected.blocks):
        return
    if spare:
        raise _damaged(path, "delete it: the fit opens without it")
    raise _damaged(path)


class CheckedFile(io.RawIOBase):
    """An open file that gives only what was written to it. It stays readable when it is replaced, moved or deleted.

    Parameters
    ----------
    expected
        An older fit has none. Each block must then stay as it was when it was first read.
    """

    mode = "rb"

    def __init__(self, path: Path, expected: Checksums | None) -> None:
        self._path, self._lock, self._position = path, threading.Lock(), 0
        self._file = path.open("rb", buffering=0)
        self._read_failed = False
        status = os.fstat(self._file.fileno())
        self._modified = status.st_mtime_ns if expected is None else None
        if expected is None:
            expected = Checksums(status.st_size, np.full(_block_count(status.st_size), _UNSEEN))
        self._size, self._blocks = expected.size, expected.blocks

    def read_at(self, offset: int, values: np.ndarray) -> None:
        """Fill contiguous ``values`` from the byte ``offset``. Threads may call this at once."""
        wanted = np.frombuffer(values, np.uint8)
        first, skipped = divmod(offset, BLOCK_BYTES)
        blocks = self._checked_blocks(first, _block_count(offset + len(wanted)))
        if skipped + len(wanted) > len(blocks):
            raise _damaged(self._path)
        wanted[:] = blocks[skipped : skipped + len(wanted)]
        if self._modified is not None:
            self._look_again_if_modified()

    def _checked_blocks(self, first: int, stop: int) -> np.ndarray:
        contents = np.zeros(max(min(stop * BLOCK_BYTES, self._size) - first * BLOCK_BYTES, 0), np.uint8)
        with self._lock:
            self._file.seek(first * BLOCK_BYTES)
            read_all(self._file, contents)
        if os.fstat(self._file.fileno()).st_size != self._size:
            raise _damaged(self._path)
        for block, start in enumerate(range(0, len(contents), BLOCK_BYTES), first):
            checksum = zlib.crc32(contents[start : start + BLOCK_BYTES].data)
            if self._blocks[block] not in (checksum, _UNSEEN):
                raise _damaged(self._path)
            self._blocks[block] = checksum
        return contents

    def _look_again_if_modified(self) -> None:
        """Another fit's file that was copied over this one differs in what was read on opening."""
        modified = os.fstat(self._file.fileno()).st_mtime_ns
        if modified == self._modified:
            return
        for block in np.flatnonzero(self._blocks != _UNSEEN).tolist():
            self._checked_blocks(block, block + 1)
        self._modified = modified
        if (self._blocks == _UNSEEN).any():
            notice(
                f"{self._path} has been touched since this fit was opened. What was read before is unchanged. The rest "
                "cannot be checked, because the fit was written without checksums."
            )

    @contextmanager
    def parsed(self) -> Iterator["CheckedFile"]:
        """Lend the file to a parser. Damage is raised as such, whatever the parser makes of a read that fails."""
        self.seek(0)
        try:
            yield self
        except Exception as error:
            # If these frames held HDF5's objects until Python had shut down, HDF5 would crash in letting this file go.
            traceback.clear_frames(error.__traceback__)
            if not self._read_failed:
                raise
        if self._read_failed:
            raise _damaged(self._path)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        values = np.frombuffer(buffer, np.uint8)[: max(self._size - self._position, 0)]
        try:
            if len(values):
                self.read_at(self._position, values)
        except DamagedFileError:
            self._read_failed = True
            raise
        self._position += len(values)
        return len(values)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        if hasattr(self, "_file"):  # it is absent if opening failed
            self._file.close()
        super().close()
