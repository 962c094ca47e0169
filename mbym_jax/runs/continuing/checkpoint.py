"""Keep each finished piece of a run on disk, so that running again picks up where it stopped."""

import io
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

import numpy as np

from mbym_jax.errors import notice
from mbym_jax.files import drafting
from mbym_jax.results.stored.folder import ORIGIN, origin_for

Piece = TypeVar("Piece")


class UnknownLayoutError(ValueError):
    """The file is whole, but its named tuples are not today's."""


class _Labelled(NamedTuple):
    """A piece, with the run that it is of and its name in that run."""

    origin: str
    name: str
    piece: Any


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
    if isinstance(tree, _Labelled):
        return {ORIGIN: tree.origin, "name": tree.name, **_flattened(tree.piece)}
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
        while name not in known and (found := next(remaining, None)):
            known[found.__name__] = found
        return known[name]

    with np.load(path, allow_pickle=False) as arrays:

        def build(node: Any) -> Any:
            if isinstance(node, dict):
                ((name, fields),) = node.items()
                fields = {key: build(value) for key, value in fields.items()}
                try:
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
        self._origin, self._noticed = "" if folder is None else origin_for(folder), False

    def stored(self, name: str) -> Any:
        """The piece, or None if it is absent, damaged or another one. It comes out the same when it is made again."""
        if self._folder is None or not (path := self._folder / f"{name}.npz").exists():
            return None
        try:
            if self._is_whole(path, name):
                return load_tree(path, self._types())
        except Exception:  # a damaged archive raises many kinds of error
            pass
        if not self._noticed:
            self._noticed = True
            notice(f"{path} is damaged or not known to be of this run. Any such piece is sampled again.")
        return None

    def _is_whole(self, path: Path, name: str) -> bool:
        """NumPy alone would miss the checksum of an array whose damaged header makes it shorter."""
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return (str(arrays[ORIGIN]), str(arrays["name"])) == (self._origin, name) and not arrays.zip.testzip()

    def keep(self, name: str, piece: Piece) -> Piece:
        """Store ``piece``, and return it."""
        if self._folder is not None:
            save_tree(self._folder / f"{name}.npz", _Labelled(self._origin, name, piece))
        return piece

    def once(self, name: str, compute: Callable[[], Piece]) -> Piece:
        """The stored piece, or else the result of ``compute``, which is then stored."""
        piece = self.stored(name)
        return self.keep(name, compute()) if piece is None else piece
