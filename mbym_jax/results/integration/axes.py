"""The direction that raises one level of a field, and keeps its constraints.

It is ``P e``, for the level's unit vector ``e`` and the orthogonal projection ``P`` onto what the constraints allow.
Under a sum to zero over ``n`` levels, the level rises by ``1 - 1 / n`` and each of the others falls by ``1 / n``.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from mbym_jax.distributions.fields.field import Field

# A level is near to another if it moves by more than this share of the other's move.
NEAR = 1 / 8


def along_axis(operation: Callable[[np.ndarray], np.ndarray], x: np.ndarray, axis: int) -> np.ndarray:
    """An ``operation`` on the columns of a matrix, applied along one axis of ``x``."""
    moved = np.moveaxis(x, axis, 0)
    return np.moveaxis(operation(moved.reshape(len(moved), -1)).reshape(moved.shape), 0, axis)


class Axis:
    """``P`` for one field.

    Attributes
    ----------
    diagonal : (level,)
    near : sparse (level, level)
        1 for each level's near ones, itself included.
    has_far
        Whether any direction moves a level that is not near.
    """

    def __init__(self, field: Field) -> None:
        self.field, groups = field, field.groups
        self._dense: np.ndarray | None = None
        if (directions := getattr(field, "directions", None)) is not None:
            self._constraints = directions.rows
            self._dense = np.eye(field.n) - directions.rows.T @ directions.rows
            self._dense[abs(self._dense) < 1e-12] = 0
            self.diagonal = self._dense.diagonal()
            near = abs(self._dense) > NEAR * self.diagonal[:, None]
            self.near, self.has_far = sparse.csr_array(near * 1.0), bool(self._dense[~near].any())
            return
        self._constraints = sparse.diags_array(groups.sizes**-0.5, shape=(groups.count,) * 2) @ groups.indicator
        self._fall = groups.indicator.T @ (1 / groups.sizes)
        self.diagonal = 1 - self._fall
        is_small = NEAR * (groups.sizes - 1) < 1
        small = groups.indicator[np.flatnonzero(is_small)]
        self.near, self.has_far = (small.T @ small + sparse.eye_array(field.n)).sign().tocsr(), not is_small.all()

    def entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """``P[first, second]``."""
        if self._dense is not None:
            return self._dense[first, second]
        labels = self.field.groups.labels
        return (first == second) - (labels[first] == labels[second]) * self._fall[first]

    def times(self, x: np.ndarray, axis: int, power: int = 1) -> np.ndarray:
        """``P x`` along one axis, with each entry of ``P`` raised to ``power``."""
        if self._dense is not None:
            return along_axis((self._dense**power).__matmul__, x, axis)
        if not self.field.groups.count:
            return x
        groups, off = self.field.groups.indicator, (-self._fall[:, None]) ** power
        on = self.diagonal[:, None] ** power - off
        return along_axis(lambda values: on * values + off * (groups.T @ (groups @ values)), x, axis)

    @cached_property
    def summands(self) -> list[sparse.csr_array]:
        """The field's ``M_j``."""
        return self.field.summands

    @cached_property
    def curvatures(self) -> np.ndarray:
        """The diagonal of ``P M_j P``, as ``(summand, level)``."""
        rows, found = self._constraints, []
        for matrix in self.summands:
            reached = rows @ matrix
            found.append(matrix.diagonal() + (rows * ((reached @ rows.T) @ rows - 2 * reached)).sum(axis=0))
        return np.array(found)
