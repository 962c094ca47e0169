"""Where each row of the table lies in each term of the formula. Nothing here knows a term's distribution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.distributions.weighted.structure import Structure
from mbym_jax.graph import Graph

# The name of the term that ``latent`` sets. Its hyperparameters go without a prefix.
EFFECT = "effect"
LevelKind = Literal["names", "order", "map", "matrix", "spline", "structure"]


class Signature(NamedTuple):
    """What a structure may be written with.

    Attributes
    ----------
    on
        Its levels are any names, values in order, the areas of a map, the rows of the matrix ``C``, the
        coefficients of a spline, or the rows of the matrices of a user's ``Structure``.
    options
        The type of each argument that it takes, beside ``name``, ``by``, ``loading`` and those that ``on`` implies.
    fewest
        The fewest levels that it can have.
    multivariate
        Whether it has a column for each outcome.
    """

    on: LevelKind
    options: Mapping[str, type]
    fewest: int = 1
    multivariate: bool = False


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
    """

    labels: Mapping[str, tuple[str, ...]]
    row: np.ndarray | sparse.csr_array
    values: np.ndarray | None = None
    is_spline: bool = False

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
    """

    structure: str
    levels: Levels
    options: Mapping[str, Any] = field(default_factory=dict)
    graph: Graph | None = None
    matrix: sparse.csr_array | None = None
    constraints: sparse.csr_array | None = None
    given: Structure | None = None
    given_as: str | None = None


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
