"""Keep each finished piece of a run on disk, so that running again picks up where it stopped."""

import json
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from mbym_jax.files import drafting

Piece = TypeVar("Piece")


def save_tree(path: Path, tree: Any) -> None:
    """Store nested named tuples, lists and dicts of arrays, without pickling."""
    arrays: dict[str, Any] = {}

    def outline(node: Any) -> Any:
        if node is None:
            return None
        if isinstance(node, dict):
            return {"dict": {key: outline(value) for key, value in node.items()}}
        if hasattr(node, "_asdict"):
            return {type(node).__name__: {key: outline(value) for key, value in node._asdict().items()}}
        if isinstance(node, list | tuple):
            return [outline(item) for item in node]
        arrays[name := f"array{len(arrays)}"] = np.asarray(node)
        return name

    text = json.dumps(outline(tree))
    with drafting(path) as draft:
        np.savez(draft, outline=text, **arrays)


def load_tree(path: Path | BinaryIO, types: Iterable[type]) -> Any:
    """The inverse of ``save_tree``, for a tree whose named tuples are among ``types``."""
    known = {kind.__name__: kind for kind in (dict, *types)}
    with np.load(path, allow_pickle=False) as arrays:

        def build(node: Any) -> Any:
            if isinstance(node, dict):
                ((name, fields),) = node.items()
                return known[name](**{key: build(value) for key, value in fields.items()})
            if isinstance(node, list):
                return [build(item) for item in node]
            return None if node is None else arrays[node]

        return build(json.loads(str(arrays["outline"])))


class Checkpoints:
    """Pieces of one run, by name. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None, types: Iterable[type]) -> None:
        self._folder, self._types = folder, tuple(types)

    def once(self, name: str, compute: Callable[[], Piece]) -> Piece:
        """The stored piece, or else the result of ``compute``, which is then stored."""
        if self._folder is None:
            return compute()
        path = self._folder / f"{name}.npz"
        try:
            return load_tree(path, self._types)
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError):
            piece = compute()  # a damaged piece comes out the same the second time
        save_tree(path, piece)
        return piece
