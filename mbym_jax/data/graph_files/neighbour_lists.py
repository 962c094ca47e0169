"""WinBUGS's adjacency lists and spdep's ``nb`` objects."""

import re
from pathlib import Path

import numpy as np

from mbym_jax.data.graph_files.common import check_size, from_entries, whole_number
from mbym_jax.data.r_files import read_r_object
from mbym_jax.errors import InputError
from mbym_jax.graph import Graph


def is_winbugs(text: str) -> bool:
    """Whether the text holds an R list."""
    return re.search(r"^[^#\n]*\blist\s*\(", text, re.MULTILINE) is not None


def read_winbugs(text: str) -> Graph:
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
    check_size(len(counts))
    try:
        weights = [float(word) for word in vectors.get("weights", ["1"] * len(others))]
    except ValueError as error:
        raise InputError(f"weights: {error}.") from None
    if not sum(counts) == len(others) == len(weights):
        raise InputError(f"num adds up to {sum(counts)}, adj has {len(others)} entries and weights {len(weights)}.")
    return from_entries(len(counts), np.repeat(np.arange(len(counts)), counts), np.array(others) - 1, weights)


def write_winbugs(graph: Graph) -> bytes:
    """The data for ``car.normal``."""
    matrix = graph.adjacency.sorted_indices()
    vectors = {"num": np.diff(matrix.indptr), "adj": matrix.indices + 1, "weights": matrix.data}
    parts = (f"{key} = c({', '.join(f'{value:.17g}' for value in values)})" for key, values in vectors.items())
    return ("list(" + ",\n".join(parts) + ")\n").encode()


def read_nb(path: Path, name: str | None) -> Graph:
    """An ``nb`` object, in which an island's only neighbour is 0. Its ``region.id`` gives the ids."""
    nb = read_r_object(path, "nb", name)
    if "listw" in nb.classes:
        raise InputError("it holds a listw object. Save its $neighbours, which is the nb.")
    lists = [item.numbers() for _, item in nb.items()]
    check_size(len(lists))
    if any(not len(others) or (others % 1 != 0).any() for others in lists):
        raise InputError("its nb object should hold a vector of whole numbers for each area.")
    lists = [others[others != 0] for others in lists]
    region = nb.attribute("region.id").vector()
    rows = np.repeat(np.arange(len(lists)), [len(others) for others in lists])
    graph = from_entries(len(lists), rows, np.concatenate(lists) - 1)
    return graph if region is None else Graph(graph.adjacency, region)
