"""What the samplers need of a term: its fields, and the projection that adds it to each row's linear predictor."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.data.projection import Projection
from mbym_jax.data.term_rows import Levels
from mbym_jax.distributions.fields.field import Field
from mbym_jax.distributions.form import Form
from mbym_jax.errors import InputError
from mbym_jax.models.priors.parameters import Values


class Grid(NamedTuple):
    """The levels along each axis of an effect ``(column, along, across)``. An axis that a term lacks is None.

    ``across`` belongs to the first factor, which is the map's if there is one, and ``along`` to the second. The
    columns are the outcomes, or the levels of ``by``.
    """

    column: Levels | None
    along: Levels | None
    across: Levels


class ProjectedTerm:
    """An effect ``F A + V B`` on a grid. A formula's terms are of this kind, and so are a user's model's sites.

    Attributes
    ----------
    field, second_field
        Those of the first factor, and of any second.
    shape
        ``(column, along, across)``. In a model's effect the term's values lie flat, in that order.
    projection
        What each row takes from those values.
    loading_levels
        The rows of each of these levels multiply the term by one of ``all_loadings``.
    diagonal
        Added to the diagonal of the effect's precision, but not of the determinant, as R-INLA does.
    has_parts, multivariate, suits_jumps, has_two_scales
        As in ``Latent``.
    """

    field: Field
    second_field: Field | None = None
    diagonal = 0.0
    has_parts = multivariate = has_two_scales = False
    suits_jumps = True

    def __init__(self, name: str, grid: Grid, slope: np.ndarray | None, loading_levels: Levels | None) -> None:
        self.name, self.grid, self.slope, self.loading_levels = name, grid, slope, loading_levels
        self.shape = tuple(1 if levels is None else levels.size for levels in grid)
        self.size = math.prod(self.shape)
        self.projection = Projection.onto(grid.across.row.shape[0], grid, slope, loading_levels)

    @property
    def position(self) -> np.ndarray:
        """Each row's place among the values, for what needs each row to read one."""
        if self.projection.position is None:
            raise InputError(
                f'the rows read several levels of the term "{self.name}", and such a term cannot be lined up with '
                "R-INLA's. Compare the fitted values instead."
            )
        return np.asarray(self.projection.position)

    def projection_onto(self, rows: np.ndarray, *grid: Levels | None) -> sparse.csr_array:
        """Return ``(row, level)`` with the slope, for some ``rows`` of the table and some axes of the term's grid."""
        return Projection.onto(self.projection.shape[0], grid, self.slope).of_rows(rows).to_sparse()

    def forms(self, values: Values) -> tuple[Form, Form | None]:
        """Return the form of the first factor, for all columns at once, and that of any second."""
        raise NotImplementedError

    def all_loadings(self, values: Mapping[str, Any]) -> Any:
        """Return one for each of the ``loading_levels``."""
        raise NotImplementedError
