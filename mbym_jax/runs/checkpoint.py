"""Keep each finished piece of a run on disk, so that running again picks up where it stopped."""

import io
import json
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from mbym_jax.files import drafting
from mbym_jax.runs.stored_names import current

Piece = TypeVar("Piece")


class UnknownLayoutError(ValueError):
    """The file is whole, but its named tuples are not today's."""


def tree_to_bytes(tree: Any) -> bytes:
    """The contents of the file that ``save_tree`` would write."""
    buffer = io.BytesIO()
    np.savez(buffer, **_flattened(tree))
    return buffer.getvalue()


def save_tree(path: Path, tree: Any) -> None:
    """Write a tree of arrays, whole or not at all."""
    with drafting(path) as draft:
        np.savez(draft, **_flattened(tree))


def _flattened(tree: Any) -> dict[str, Any]:
    """Nested named tuples, lists and dicts of arrays, as an outline and plain arrays that need no pickling."""
    arrays: dict[str, Any] = {}
    text = json.dumps(_outline(tree, arrays))
    return {"outline": text, **arrays}


def _outline(node: Any, arrays: dict[str, Any]) -> Any:
    """It fills ``arrays``. A closure that called itself would hold them until the garbage collector ran."""
    if node is None:
        return None
    if isinstance(node, dict):
        return {"dict": {key: _outline(value, arrays) for key, value in node.items()}}
    if hasattr(node, "_asdict"):
        return {type(node).__name__: {key: _outline(value, arrays) for key, value in node._asdict().items()}}
    if isinstance(node, list | tuple):
        return [_outline(item, arrays) for item in node]
    arrays[name := f"array{len(arrays)}"] = np.asarray(node)
    return name


def load_tree(path: Path | BinaryIO, types: Iterable[type]) -> Any:
    """The inverse of ``save_tree``, for named tuples among ``types``, which are read only as far as is needed."""
    known: dict[str, type] = {"dict": dict}
    remaining = iter(types)

    def kind(name: str) -> type:
        while name not in known and (own := next(remaining, None)):
            known[own.__name__] = own
        return known[name]

    with np.load(path, allow_pickle=False) as arrays:

        def build(node: Any) -> Any:
            if isinstance(node, dict):
                ((name, fields),) = node.items()
                fields = {key: build(value) for key, value in fields.items()}
                try:
                    name, fields = current(name, fields)
                    return kind(name)(**fields)
                except (KeyError, TypeError) as error:
                    raise UnknownLayoutError(name) from error
            if isinstance(node, list):
                return [build(item) for item in node]
            return None if node is None else arrays[node]

        return build(json.loads(str(arrays["outline"])))


class Checkpoints:
    """Pieces of one run, by name. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None, types: Callable[[], Iterable[type]]) -> None:
        self._folder, self._types = folder, types

    def stored(self, name: str) -> Any:
        """The piece, or None if it is absent or damaged. It comes out the same when it is made again."""
        try:
            return self._folder and load_tree(self._folder / f"{name}.npz", self._types())
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError):
            return None

    def keep(self, name: str, piece: Piece) -> Piece:
        """Store ``piece``, and return it."""
        if self._folder is not None:
            save_tree(self._folder / f"{name}.npz", piece)
        return piece

    def once(self, name: str, compute: Callable[[], Piece]) -> Piece:
        """The stored piece, or else the result of ``compute``, which is then stored."""
        piece = self.stored(name)
        return self.keep(name, compute()) if piece is None else piece
