"""WinBUGS's adjacency lists."""

import re
from typing import Any

import numpy as np

from mbym_jax.data.graph_files.common import Links, check_size, from_entries, whole_number
from mbym_jax.errors import InputError
from mbym_jax.graph import Graph


def is_winbugs(text: str) -> bool:
    """Whether the text holds an R list."""
    return re.search(r"^[^#\n]*\blist\s*\(", text, re.MULTILINE) is not None


def read_winbugs(text: str) -> Links:
    """``list(num = c(...), adj = c(...), weights = c(...))``, with the keys in any order."""
    text = re.sub(r"#.*", "", text)
    if text.count("(") != text.count(")"):
        raise InputError("its brackets do not match, so it may be cut short.")
    vectors = {}
    for key, listed, single in re.findall(r"\b(num|adj|weights)\s*=\s*(?:c\s*\(([^()]*)\)|([\w.]+))", text):
        if key in vectors:
            raise InputError(f"it has {key} twice.")
        vectors[key] = [word.removesuffix("L") for word in re.split(r"[\s,]+", listed or single) if word]
    for key in {"num", "adj"} - set(vectors):
        raise InputError(f"a WinBUGS graph needs {key} = c(...).")
    counts, others = ([whole_number(word, key) for word in vectors[key]] for key in ("num", "adj"))
    try:
        weights = [float(word) for word in vectors.get("weights", ["1"] * len(others))]
    except ValueError as error:
        raise InputError(f"weights: {error}.") from None
    return from_winbugs(counts, others, weights)


def from_winbugs(counts: Any, others: Any, weights: Any) -> Links:
    """From the vectors ``num``, ``adj`` and ``weights``, of which the last may be None."""
    check_size(len(counts))
    weights = np.ones(len(others)) if weights is None else weights
    if not sum(counts) == len(others) == len(weights):
        raise InputError(f"num adds up to {sum(counts)}, adj has {len(others)} entries and weights {len(weights)}.")
    return from_entries(len(counts), np.repeat(np.arange(len(counts)), counts), np.array(others) - 1, weights)


def write_winbugs(graph: Graph) -> bytes:
    """The data for ``car.normal``."""
    matrix = graph.adjacency.sorted_indices()
    vectors = {"num": np.diff(matrix.indptr), "adj": matrix.indices + 1, "weights": matrix.data}
    parts = (f"{key} = c({', '.join(f'{value:.17g}' for value in values)})" for key, values in vectors.items())
    return ("list(" + ",\n".join(parts) + ")\n").encode()
