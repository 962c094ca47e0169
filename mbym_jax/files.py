"""Write a file whole or not at all."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mbym_jax.errors import InputError


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of ``path`` once the writing has succeeded."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.getpid()}-{threading.get_ident()}-draft{path.suffix}")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Wait until the file is on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_atomically(path: Path, contents: bytes | str) -> None:
    """Text is written as UTF-8."""
    with drafting(path) as draft:
        draft.write_bytes(contents.encode() if isinstance(contents, str) else contents)


def refuse_to_replace(path: Path, overwrite: bool) -> None:
    """Protect a file that may be the user's own."""
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with --overwrite (overwrite=True in Python)."
        )
