"""An ``f()`` of a saved fit, as R-INLA understood it."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.graph import Graph
from mbym_jax.inla.read.saved_fit import Hyper

INTRINSIC = ("besag", "bym", "bym2")
WITH_PARTS = ("bym", "bym2", "generic2")
# In sds of an unconstrained sum. R-INLA's mode obeys its constraints to rounding.
MODE_TOLERANCE = 1e-4
_NULL = RValue()


@dataclass
class GroupModel:
    """``control.group``."""

    model: str
    hyper: list[Hyper]
    scale: bool
    per_component: bool
    cyclic: bool
    graph: Graph | None


@dataclass
class Halves:
    """What is left of the two halves of a ``besag2``, once it is held as one field.

    Attributes
    ----------
    is_second : (row,)
        Whether the row reads the second half.
    on_first, on_second
        The numbers of independent constraints on the first half, and of further ones on the second.
    """

    is_second: np.ndarray
    on_first: int
    on_second: int


@dataclass
class InlaTerm:
    """An ``f()``. Its nodes run over ``width`` places, then over groups, and then over replicates.

    Attributes
    ----------
    size, width
        The levels of its index, and twice that for a model with two parts.
    reach : (row, node)
        What each observation takes from each node, after any weights and ``control.predictor$A``.
    mean, sd : (node,)
        R-INLA's results.
    rows : (node,)
        Their places in ``summary.random``. That has more rows for ``z`` and ``besag2``, which follow from these.
    mode : (node,) or None
        The joint mode of its effects. Unlike the means, it obeys the constraints to rounding.
    graph_object, graph_is_supplied
        What R-INLA was given for the graph, or ``NULL``, and whether the graph or the mesh comes from outside the fit.
    summed
        The groups that ``constr`` makes sum to zero, as rows, if they are not the components of the graph.
    sums, totals
        The ``A`` of its ``extraconstr``, and the ``e`` unless that is all 0.
    rankdef
        None unless the file states it.
    matrices, options
        The arguments that only its own model has, under the names that our structure has for them.
    bounds
        The ``range`` of a copy's loading.
    """

    name: str
    model: str
    size: int
    width: int
    groups: int
    replicates: int
    values: np.ndarray
    hyper: list[Hyper]
    mean: np.ndarray
    sd: np.ndarray
    rows: np.ndarray
    written: dict[str, RValue]
    log: str
    specification: RValue = _NULL
    reach: sparse.csr_array = field(default_factory=lambda: sparse.csr_array((0, 0)))
    constr: bool = False
    scale: bool = False
    per_component: bool = True
    cyclic: bool = False
    diagonal: float = 0.0
    rankdef: int | None = None
    graph: Graph | None = None
    matrix: sparse.csr_array | None = None
    matrices: dict[str, sparse.csr_array] = field(default_factory=dict)
    options: dict[str, float] = field(default_factory=dict)
    sums: sparse.csr_array | None = None
    totals: np.ndarray | None = None
    group: GroupModel | None = None
    of: str | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    halves: Halves | None = None
    mode: np.ndarray | None = None
    graph_object: RValue = _NULL
    graph_is_supplied: bool = False
    summed: sparse.csr_array | None = None
    cautions: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return f"f({self.name})"

    @property
    def node(self) -> np.ndarray:
        """Return the node that each row reads, or -1. Of several, it is the first."""
        return first_entries(self.reach)[0]

    @property
    def slope(self) -> np.ndarray:
        """Return what multiplies each row's node, or NaN if it reads several."""
        return np.where(np.diff(self.reach.indptr) > 1, np.nan, first_entries(self.reach)[1])

    def mode_obeys(self, sums: sparse.csr_array) -> bool:
        """Tell whether the file has R-INLA's mode, and each row of ``sums``, over all the nodes, takes it to 0."""
        spread = np.sqrt((sums * sums) @ self.sd**2)
        return self.mode is not None and bool((abs(sums @ self.mode) <= MODE_TOLERANCE * spread).all())

    def at_every_node(self, sums: sparse.csr_array) -> sparse.csr_array:
        """Repeat constraints on the levels, or on a second half, in each group and replicate."""
        first_half = sparse.csr_array((sums.shape[0], self.width - sums.shape[1]))
        copies = sparse.eye_array(len(self.mean) // self.width)
        return sparse.csr_array(sparse.kron(copies, sparse.hstack([first_half, sums])))


def first_entries(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the column and the value of each row's first entry, which are -1 and 0 in an empty row."""
    at = np.where(np.diff(matrix.indptr) > 0, matrix.indptr[:-1], -1)
    return np.append(matrix.indices, -1)[at], np.append(matrix.data, 0.0)[at]


def one_each(column: np.ndarray, value: np.ndarray, columns: int) -> sparse.csr_array:
    """Make the matrix that has these ``first_entries`` and no others."""
    rows = np.flatnonzero(column >= 0)
    return sparse.csr_array((value[rows], (rows, column[rows])), shape=(len(column), columns))


def is_one_each(matrix: sparse.csr_array) -> bool:
    """Tell whether no row has several entries."""
    return bool((np.diff(matrix.indptr) <= 1).all())
