"""The linear predictor, from draws as they are stored. It needs the dataset, and no model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.term_rows import EFFECT, Levels, TermRows

# Draws ``(chain, draw, *dims)`` under their names in ``posterior.nc``, each after its ``dims``.
# Those of a large term are read only where they are indexed.
Variables = Mapping[str, tuple[tuple[str, ...], Any]]


class Reach(NamedTuple):
    """What each point takes from one term. Arrays are ``(point,)``.

    Attributes
    ----------
    position
        The position along each dimension that the term's variable may have.
    loading
        The position among the levels of ``loading=``.
    """

    position: Mapping[str, np.ndarray]
    slope: np.ndarray | None = None
    loading: np.ndarray | None = None


class Points(NamedTuple):
    """Where the linear predictor is wanted: the rows of the table, or rows that stand in for absent ones."""

    design: np.ndarray
    outcome: np.ndarray
    offset: np.ndarray | None
    reaches: Mapping[str, Reach]

    def effect(self, variables: Variables, at: np.ndarray) -> np.ndarray:
        """Draws ``(point, chain, draw)`` of the sum of all terms, at the points ``at``."""
        total = np.zeros((len(at), *next(iter(variables.values()))[1].shape[:2]))
        for name, reach in self.reaches.items():
            if name not in variables:  # the model has no ``latent``
                continue
            dims, values = variables[name]
            own = values[(..., *(reach.position[dim][at] for dim in dims))]
            if reach.slope is not None:
                own = own * reach.slope[at]
            if reach.loading is not None:
                free = variables[f"{name}_loading"][1].reshape(*own.shape[:2], -1)
                own = own * np.insert(free, 0, 1.0, axis=-1)[..., reach.loading[at]]
            total += np.moveaxis(own, -1, 0)
        return total

    def predictor(self, variables: Variables, at: np.ndarray) -> np.ndarray:
        """Draws ``(point, chain, draw)`` of ``X beta + offset`` and the terms."""
        total = self.effect(variables, at)
        if self.design.shape[1]:
            total += np.tensordot(self.design[at], variables["beta"][1], (1, 2))
        return total if self.offset is None else total + self.offset[at, None, None]


def dimensions_of(levels: Levels) -> dict[str, np.ndarray]:
    """Each row's position along each dimension of a grid."""
    return dict(zip(levels.labels, np.unravel_index(levels.row, levels.shape), strict=True))


def reach_of(
    term: TermRows, outcome: np.ndarray, positions: Callable[[Levels], dict[str, np.ndarray]] = dimensions_of
) -> Reach:
    """For points of these outcomes, whose ``positions`` in a grid are those of the table's rows unless given."""
    grids = [factor.levels for factor in term.factors] + ([term.by] if term.by else [])
    position = {"outcome": outcome} | {dim: at for levels in grids for dim, at in positions(levels).items()}
    (loading,) = positions(term.loading).values() if term.loading else (None,)
    return Reach(position, term.slope, loading)


def points_of(dataset: Dataset) -> Points:
    """The rows of the table."""
    reaches = {EFFECT: Reach({"area": dataset.area, "outcome": dataset.outcome})}
    reaches |= {term.name: reach_of(term, dataset.outcome) for term in dataset.effects}
    return Points(dataset.design, dataset.outcome, dataset.offset, reaches)
