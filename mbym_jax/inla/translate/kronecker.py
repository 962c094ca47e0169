"""Recognise a precision matrix and its constraints as one of our structures, or as the product of two."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mbym_jax.errors import InputError
from mbym_jax.graph import Graph
from mbym_jax.inla.translate.factors import PlannedFactor, intrinsic_options, proper_options

# inla.scale.model() finds its factor with a small number on the diagonal, so it is only this close to the exact one.
SCALE_TOLERANCE = 1e-4
MAX_CONSTRAINTS = 12_000
KnownGraph = Callable[[Graph], Graph]


def multiple(matrix: sparse.sparray, of: sparse.sparray, tolerance: float = 1e-9) -> float | None:
    """Find ``c > 0`` such that ``matrix = c of``, if there is one."""
    factor = matrix.diagonal().sum() / (of.diagonal().sum() or np.inf)
    return factor if factor > 0 and abs(matrix - factor * of).max() <= tolerance * abs(matrix).max() else None


def graph_of(matrix: sparse.sparray) -> Graph:
    """Return the graph of a matrix's pattern."""
    links = sparse.csr_array(sparse.triu(abs(matrix) > 1e-12 * abs(matrix).max(), 1)) * 1.0
    return Graph(links + links.T)


def _candidates(matrix: sparse.csr_array) -> list[tuple[PlannedFactor, float]]:
    """List each structure that ``matrix`` is a multiple of, under each of its constraints, with that multiple."""
    size, both = matrix.shape[0], (True, False)
    plain = [PlannedFactor("iid", size, proper_options(bound)) for bound in both]
    if matrix.nnz <= 5 * size and 3 <= size <= 10_000:
        for scale, bound, cyclic in product(both, both, (False, True)):
            plain += [
                PlannedFactor(walk, size, intrinsic_options(scale, bound, cyclic=cyclic)) for walk in ("rw1", "rw2")
            ]
        plain += [PlannedFactor("rw2", size, intrinsic_options(scale, True, free_trend=False)) for scale in both]
    found = [(factor, times) for factor in plain if (times := multiple(matrix, factor.fixed_field.structure))]  # type: ignore[union-attr]
    if not found and (matrix.data < 0).any():
        graph = graph_of(matrix)
        for scale, bound, apart in product(both, both, both):
            factor = PlannedFactor("icar", size, intrinsic_options(scale, bound, per_component=apart), graph)
            if times := multiple(matrix, factor.fixed_field.structure, SCALE_TOLERANCE if scale else 1e-9):  # type: ignore[union-attr]
                found.append((factor, times))
    return found


def _splits(matrix: sparse.csr_array) -> Iterator[tuple[sparse.csr_array, sparse.csr_array]]:
    """Yield each ``(inner, outer)`` with ``matrix = outer (x) inner``. The inner index runs fastest."""
    size, pivot = matrix.shape[0], int(matrix.diagonal().argmax())
    for inner_size in (divisor for divisor in range(2, size // 2 + 1) if not size % divisor):
        start, place = pivot - pivot % inner_size, pivot % inner_size
        inner = matrix[start : start + inner_size][:, start : start + inner_size]
        outer = matrix[place::inner_size][:, place::inner_size] / matrix[pivot, pivot]
        if inner.nnz * outer.nnz == matrix.nnz and multiple(matrix, sparse.kron(outer, inner, format="csr")):
            yield inner, outer


def rank_of(sums: sparse.csr_array) -> int:
    """Return the rank of a matrix of constraints."""
    if sums.shape[0] > MAX_CONSTRAINTS:
        raise InputError(f"it has {sums.shape[0]:,} constraints in one term, and the limit is {MAX_CONSTRAINTS:,}.")
    if not sums.nnz:
        return 0
    lengths = np.sqrt((sums * sums).sum(axis=1))
    unit = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ sums
    return int(np.linalg.matrix_rank((unit @ unit.T).toarray(), tol=1e-9, hermitian=True))


def same_span(sums: sparse.csr_array, others: sparse.csr_array) -> bool:
    """Tell whether two matrices of constraints allow the same effects."""
    return rank_of(sums) == rank_of(others) == rank_of(sparse.vstack([sums, others], format="csr"))


def _has_constraints(factors: list[PlannedFactor], sums: sparse.csr_array, rank: int) -> bool:
    """Tell whether the product allows just what ``sums`` does: as many directions, of which a random one obeys it."""
    fields = [factor.fixed_field for factor in factors]
    bases = [field.basis for field in fields if field is not None]
    if np.prod([basis.shape[1] for basis in bases]) != sums.shape[1] - rank:
        return False
    allowed, random = np.ones(1), np.random.default_rng(0)
    for basis in bases:
        allowed = np.kron(basis @ random.normal(size=basis.shape[1]), allowed)
    return bool((abs(sums @ allowed) <= 1e-8 * (abs(sums) @ abs(allowed))).all())


def _given(matrix: sparse.csr_array) -> list[PlannedFactor]:
    return [PlannedFactor("generic0", matrix.shape[0], proper_options(bound), matrix=matrix) for bound in (True, False)]


def recognise(
    matrix: sparse.csr_array, sums: sparse.csr_array, known: KnownGraph, split: bool
) -> list[PlannedFactor] | None:
    """Find factors with this precision and these constraints, the fastest first. There are two only if ``split``.

    A factor that is no named structure is a ``generic0``. So is one that must take up a constant.
    """
    matrix = sparse.csr_array(matrix * (abs(matrix) > 1e-14 * abs(matrix).max()))
    matrix.eliminate_zeros()
    rank = rank_of(sums)

    def is_one(times: float) -> bool:
        return abs(times - 1) < SCALE_TOLERANCE

    def named_pairs() -> Iterator[list[PlannedFactor]]:
        for _, _, inners, outers in pairs:
            yield from ([one, other] for (one, a), (other, b) in product(inners, outers) if is_one(a * b))

    def other_pairs() -> Iterator[list[PlannedFactor]]:
        for inner, outer, inners, outers in pairs:
            yield from ([one, other] for other, times in outers for one in _given(inner * times))
            yield from ([one, other] for one, times in inners for other in _given(outer * times))
            yield from map(list, product(_given(inner), _given(outer)))

    singles = [[factor] for factor, times in _candidates(matrix) if is_one(times)]
    found = _splits(matrix) if split else ()
    pairs = [(inner, outer, _candidates(inner), _candidates(outer)) for inner, outer in found]
    # An identity can be split anywhere, which leaves the other factor in needless pieces.
    pairs.sort(key=lambda pair: sum(connected_components(half)[0] for half in pair[:2] if half.nnz > half.shape[0]))
    for ways in (
        [single for single in singles if single[0].graph is None],
        named_pairs(),
        singles,
        other_pairs(),
        ([factor] for factor in _given(matrix) if rank <= 1),
    ):
        for factors in ways:
            if _has_constraints(factors, sums, rank):
                return [replace(factor, graph=factor.graph and known(factor.graph)) for factor in factors]
    return None
