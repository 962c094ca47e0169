"""Which nodes of an ``f()`` each row reads."""

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError
from mbym_jax.inla.read.r_terms import text_of
from mbym_jax.inla.translate.source.scope import Scope, spelled, unsupported
from mbym_jax.inla.translate.source.term import Halves, InlaTerm, one_each


def read_reach(term: InlaTerm, scope: Scope, unnamed: list[RValue], nodes: RValue, count: int) -> sparse.csr_array:
    """Return ``(row, node)`` for the ``count`` rows of the formula's data.

    ``unnamed`` are the index and any weights as they are written, and ``nodes`` what the frame has of the index.
    """
    index, *weights = unnamed
    return one_each(_nodes(term, scope, index, nodes, count), _slope(term, scope, weights, count), len(term.mean))


def _nodes(term: InlaTerm, scope: Scope, index: RValue, evaluated: RValue, count: int) -> np.ndarray:
    if evaluated:
        node = evaluated.numbers()
    else:
        node = _positions(scope.needed(index, f"the index of {term}"), term)
        for key, step in (("group", term.width), ("replicate", term.width * term.groups)):
            if key in term.written:
                number = scope.needed(term.written[key], f"the {key} of {term}")
                number = number.codes + 1.0 if isinstance(number, pd.Categorical) else number
                node = np.where(node < 0, node, node + step * (number - 1))
    if node.shape != (count,) or not ((node >= -1) & (node < len(term.mean)) & (node % 1 == 0)).all():
        raise InputError(f"the index of {term} does not give each of the {count:,} rows one of its effects.")
    return node.astype(int)


def _positions(index: np.ndarray | pd.Categorical, term: InlaTerm) -> np.ndarray:
    """Find each index among the term's values, with -1 for ``NA`` and -2 for a value that it lacks."""
    absent = np.asarray(pd.isna(index))
    if term.values.dtype != float:
        found = pd.Index(term.values.astype(str)).get_indexer(pd.Index(np.asarray(index).astype(str)))
    else:
        numbers = index.codes + 1.0 if isinstance(index, pd.Categorical) else np.asarray(index, dtype=float)
        tolerance = 1e-7 * abs(term.values).max()
        found = pd.Index(term.values).get_indexer(pd.Index(np.nan_to_num(numbers)), "nearest", tolerance=tolerance)
    return np.where(absent, -1, np.where(found < 0, -2, found))


def _slope(term: InlaTerm, scope: Scope, weights: list[RValue], count: int) -> np.ndarray:
    slope = np.ones(count)
    for expression in weights:
        evaluated = scope.frame.variable("wf")[text_of(term.specification["weights"])]
        values = evaluated.numbers() if evaluated else scope.needed(expression, f"the weights of {term}")
        if not isinstance(values, np.ndarray) or values.dtype != float or values.size != count:
            raise InputError(f"the weights of {term}, {spelled(expression)}, are not one number for each row.")
        slope *= np.where(np.isnan(values), 0.0, values).ravel()
    return slope


def fold(term: InlaTerm, copies: list[InlaTerm]) -> None:
    """Drop the nodes that R-INLA ties to others with a huge precision: ``Z z`` in ``z``, and a half of ``besag2``."""
    if term.model == "z":
        rows, levels = term.matrices["Z"].shape
        ties, kept = sparse.vstack([term.matrices["Z"], sparse.eye_array(levels)]), rows + np.arange(levels)
    elif term.model == "besag2":
        ties, kept = sparse.vstack([sparse.eye_array(term.size // 2)] * 2), np.arange(term.size // 2)
        term.model, term.halves = "besag", _halves(term, copies)
    else:
        return
    repeats = term.groups * term.replicates
    every = sparse.csr_array(sparse.kron(sparse.eye_array(repeats), ties))
    nodes = (np.arange(repeats)[:, None] * term.width + kept).ravel()
    if term.sums is not None:
        term.sums = sparse.csr_array(term.sums @ ties)
    for one in (term, *copies):
        one.reach, one.rows, one.mean, one.sd = one.reach @ every, nodes, one.mean[nodes], one.sd[nodes]
        one.mode = None if one.mode is None else one.mode[nodes]
        one.size = one.width = len(kept)


def _halves(term: InlaTerm, copies: list[InlaTerm]) -> Halves:
    levels = term.size // 2
    in_second = np.arange(len(term.mean)) % term.size >= levels
    reads_first, reads_second = (abs(term.reach) @ half > 0 for half in (~in_second, in_second))
    if copies or (reads_first & reads_second).any():
        raise unsupported(f"a copy of the besag2 {term}, or a row that reads both of its halves")
    if term.sums is None:
        return Halves(reads_second, 0, 0)
    first, second = np.hsplit(term.sums.toarray(), 2)
    if term.totals is not None or (first.any(axis=1) & second.any(axis=1)).any():
        raise unsupported(f"an extraconstr that joins the halves of the besag2 {term}, or whose e is not 0")
    on_first = int(np.linalg.matrix_rank(first))
    return Halves(reads_second, on_first, int(np.linalg.matrix_rank(first + second)) - on_first)
