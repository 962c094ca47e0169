"""Where each row of the table lies in each term of the formula. Nothing here knows a term's distribution."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.distributions.weighted.structure import Structure
from mbym_jax.graph import Graph

# The name of the term that ``latent`` sets. Its hyperparameters go without a prefix.
EFFECT = "effect"
LevelKind = Literal["names", "order", "map", "matrix", "matrices", "spline", "structure"]
# The matrices that a structure is written with, by the names of their arguments.
Sources = Mapping[str, sparse.csr_array]


class Signature(NamedTuple):
    """What a structure may be written with.

    Attributes
    ----------
    on
        Its levels are any names, values in order, the areas of a map, the rows of the matrix ``C``, those of
        a precision that is made from several ``matrices``, the coefficients of a spline, or the rows of the matrices
        of a user's ``Structure``.
    options
        The type of each argument that it takes, beside ``name``, ``by``, ``loading`` and those that ``on`` implies.
    fewest
        The fewest levels that it can have.
    multivariate
        Whether it has a column for each outcome.
    matrices, count_levels
        The arguments that name its matrices, and a function that checks those and returns the number of levels.
    """

    on: LevelKind
    options: Mapping[str, type]
    fewest: int = 1
    multivariate: bool = False
    matrices: tuple[str, ...] = ()
    count_levels: Callable[[Sources], int] | None = None


class LoadingRule(NamedTuple):
    """How the loading of each level of ``loading=`` follows from the term's parameter ``loading``.

    Attributes
    ----------
    sharing
        With "free", the first level has 1, and each other has a parameter. With "balanced", two levels have ``a`` and
        ``1 / a``. With "added", each level has ``base + ratio * loading``.
    low, high
        The range of the parameter.
    """

    sharing: str = "free"
    low: float = -math.inf
    high: float = math.inf
    base: tuple[float, ...] = ()
    ratio: tuple[float, ...] = ()

    def loadings(self, free: Any, xp: ModuleType = np) -> Any:
        """Take the parameters ``(..., free)`` to the loadings ``(..., level)``, in NumPy or in ``jax.numpy``."""
        if self.sharing == "added":
            return np.array(self.base) + np.array(self.ratio) * free
        if self.sharing == "balanced":
            return xp.concatenate([free, 1 / free], axis=-1)
        return xp.concatenate([xp.ones((*free.shape[:-1], 1)), free], axis=-1)


@dataclass(frozen=True, eq=False)
class Levels:
    """The values that one or more columns take, as a grid.

    Attributes
    ----------
    labels
        Each dimension of the grid, under its name in ``posterior.nc``, with its labels.
    row : (row,) or sparse (row, level)
        Each row's position in the flattened grid. With ``A=`` or in a spline, it is each row's weights on all levels.
    values : (level,) or None
        Increasing numbers, if the levels have an order. Their differences are the gaps.
    rule
        It bears only on the levels of ``loading=``.
    """

    labels: Mapping[str, tuple[str, ...]]
    row: np.ndarray | sparse.csr_array
    values: np.ndarray | None = None
    is_spline: bool = False
    rule: LoadingRule = field(default_factory=LoadingRule)

    @property
    def is_one_each(self) -> bool:
        """Whether each row has one level, so that ``row`` holds positions."""
        return isinstance(self.row, np.ndarray)

    @property
    def weights(self) -> sparse.csr_array:
        """Each row's weights on the levels, as ``(row, level)``."""
        return sparse.eye_array(self.size, format="csr")[self.row] if self.is_one_each else self.row

    @property
    def codes(self) -> np.ndarray:
        """A number for each row, which it shares with the rows that read the levels alike."""
        if self.is_one_each:
            return self.row
        return pd.factorize(self.row @ np.random.default_rng(0).normal(size=self.size))[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of a grid with one dimension."""
        (names,) = self.labels.values()
        return names


@dataclass(frozen=True, eq=False)
class FactorRows:
    """One structure on its column, such as ``rw1(year, cyclic=True)``.

    Attributes
    ----------
    options
        Those of its ``Signature`` that the formula gives.
    graph
        The map whose areas are the levels. It is the dataset's own object if the column is that of the areas.
    matrix, constraints
        ``C``, and the ``A`` of ``A x = 0``.
    given, given_as
        A user's structure, and its name in ``objects``. A stored fit holds the name alone.
    sources
        The ``matrices`` of its ``Signature``, and any ``centre``.
    """

    structure: str
    levels: Levels
    options: Mapping[str, Any] = field(default_factory=dict)
    graph: Graph | None = None
    matrix: sparse.csr_array | None = None
    constraints: sparse.csr_array | None = None
    given: Structure | None = None
    given_as: str | None = None
    sources: Sources = field(default_factory=dict)

    @property
    def written_options(self) -> dict[str, Any]:
        """Return its ``options``, with any ``C`` and ``constraints``."""
        matrices = {"C": self.matrix, "constraints": self.constraints}
        return {**self.options, **{name: matrix for name, matrix in matrices.items() if matrix is not None}}


@dataclass(frozen=True, eq=False)
class TermRows:
    """One term of the formula.

    Attributes
    ----------
    text
        As it was written.
    factors
        One or two, in the order written.
    slope : (row,) or None
        What each row's effect is multiplied by.
    by, loading
        The levels that have a copy each, or a loading each. A term has at most one of the two.
    """

    name: str
    text: str
    factors: tuple[FactorRows, ...]
    slope: np.ndarray | None = None
    by: Levels | None = None
    loading: Levels | None = None
