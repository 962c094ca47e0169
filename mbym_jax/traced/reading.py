"""What each row reads of each latent site, found from derivatives of the predictors.

Those derivatives are taken to be a fixed matrix, times a multiplier for each of a few classes of rows that the
hyperparameters may change. That is so in a latent Gaussian model, and near enough in most others.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from mbym_jax.data.term_rows import Levels
from mbym_jax.distributions.form import Form
from mbym_jax.linalg.constants import viewed
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.projected_term import Grid, ProjectedTerm
from mbym_jax.traced.latent_sites import LatentSite

# With more classes than this, all the rows that read a term share one multiplier.
MOST_CLASSES = 16
# A multiplier that a nudge to the hyperparameters changes by less than this share is taken to be constant.
STEADY = 0.02
# From a direction among a term's cells to the change in each row's predictor.
Slopes = Callable[[np.ndarray], np.ndarray]


def derivative_matrix(slopes: Slopes, cells: int) -> sparse.csr_array:
    """Return ``(row, cell)``. Three products find it if each row reads one cell, and otherwise it takes one a cell."""
    probe = np.random.default_rng(0).uniform(1, 2, cells)
    total, numbered, probed = slopes(np.ones(cells)), slopes(np.arange(cells, dtype=float)), slopes(probe)
    position = np.rint(numbered / np.where(total != 0, total, 1)).clip(0, cells - 1).astype(int)
    if np.allclose(probed, total * probe[position], rtol=1e-8, atol=0):
        matrix = sparse.csr_array((total, (np.arange(len(total)), position)), (len(total), cells))
    else:
        rows, values = [], []
        for cell in range(cells):
            column = slopes(1.0 * (np.arange(cells) == cell))
            rows.append(np.flatnonzero(column))
            values.append(column[rows[-1]])
        starts = np.cumsum([0, *map(len, rows)])
        matrix = sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), (len(total), cells)).tocsr()
    matrix.eliminate_zeros()
    return matrix


class Multipliers(NamedTuple):
    """Each class's multiplier is ``weights @ slopes(probe)``, and it is ``usual`` at the reference point.

    ``weights`` ``(class, row)`` is None if they do not change.
    """

    usual: np.ndarray
    probe: np.ndarray
    weights: np.ndarray | None


class SiteTerm(ProjectedTerm):
    """One copy of a latent site, as a term.

    If all the rows that read it share a multiplier, that goes into its loadings ``A`` and ``B``, so that a field which
    is scaled by hand is to the samplers like one with its own ``sigma``. ``scaled_class`` is then theirs.
    """

    def __init__(
        self,
        site: LatentSite,
        copy: int,
        grid: Grid,
        slope: np.ndarray | None,
        classes: np.ndarray,
        of_class: Multipliers,
    ) -> None:
        super().__init__(
            f"{site.name}/{copy}", grid, slope, _levels(classes, classes.max() + 1) if classes.any() else None
        )
        self.site, self.copy, self.classes, self.multipliers = site, copy, classes, of_class
        self.field, self.second_field = site.field, site.second_field
        self.has_parts, self.multivariate, self.has_two_scales = site.has_parts, site.multivariate, site.has_two_scales
        reading = np.flatnonzero(of_class.usual)
        self.scaled_class = int(reading[0]) if len(reading) == 1 else None

    @classmethod
    def of(
        cls, site: LatentSite, copy: int, matrix: sparse.csr_array, nudged_slopes: Slopes, areas: np.ndarray
    ) -> "SiteTerm":
        """From the derivatives ``(row, cell)``. A row that does not read it is given its level in ``areas``."""
        _, columns, periods, size = site.shape
        lane, across = _within_one_lane(matrix, size)
        is_one_each, is_reading = np.diff(across.indptr).max() <= 1, np.diff(across.indptr) > 0
        probe = np.random.default_rng(1).uniform(1, 2, matrix.shape[1])
        probed, slope = matrix @ probe, across.sum(axis=1) if is_one_each else 1.0 * is_reading
        ratio = np.divide(nudged_slopes(probe), probed, out=np.zeros(len(probed)), where=probed != 0)
        classes = _classes(np.nan_to_num(ratio), slope)

        members = classes == np.arange(classes.max() + 1)[:, None]
        usual = np.array([slope[rows][np.argmax(abs(slope[rows]))] for rows in members])
        weights = usual[:, None] * members * probed / np.maximum(members @ np.square(probed), 1e-300)[:, None]
        is_steady = np.allclose(weights @ (ratio * probed), usual, rtol=STEADY, atol=0)
        if usual.any():
            slope = np.divide(slope, usual[classes], out=np.ones(len(slope)), where=usual[classes] != 0)

        level = np.where(is_reading, abs(across).argmax(axis=1), areas) if is_one_each else across
        column, along = np.divmod(lane, periods)
        grid = Grid(
            _levels(column, columns) if columns > 1 else None,
            _levels(along, periods) if periods > 1 else None,
            _levels(level, size),
        )
        of_class = Multipliers(usual, probe, None if is_steady else weights)
        return cls(site, copy, grid, None if np.allclose(slope, 1, rtol=1e-6) else slope, classes, of_class)

    @property
    def shifts_rows(self) -> bool:
        """Whether the hyperparameters change what the rows take from a given effect."""
        return self.scaled_class is None and self.multipliers.weights is not None

    def forms(self, values: Values) -> tuple[Form, Form | None]:
        form, second = values[f"forms/{self.name}"]
        if self.scaled_class is None:
            return form, second
        scale = values[f"multipliers/{self.name}"][self.scaled_class]
        noise_loading = None if form.noise_loading is None else scale * form.noise_loading
        return form._replace(field_loading=scale * form.field_loading, noise_loading=noise_loading), second

    def all_loadings(self, values: Mapping[str, Any]) -> Array:
        if self.shifts_rows:
            return values[f"multipliers/{self.name}"]
        usual = viewed(self.multipliers.usual)
        return jnp.asarray(usual if self.scaled_class is None else 1.0 * (usual != 0))


def _levels(row: np.ndarray | sparse.csr_array, size: int) -> Levels:
    return Levels({"level": tuple(map(str, range(size)))}, row)


def _within_one_lane(matrix: sparse.csr_array, size: int) -> tuple[np.ndarray, sparse.csr_array]:
    """A term's row has one column and one period. Return those of its largest entry, and its entries in them."""
    lane, entries = abs(matrix).argmax(axis=1) // size, sparse.coo_array(matrix)
    kept = entries.col // size == lane[entries.row]
    where = entries.row[kept], entries.col[kept] % size
    return lane, sparse.csr_array((entries.data[kept], where), (matrix.shape[0], size))


def _classes(ratio: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Rows share a class if a nudge changes their slopes by one ``ratio``. Few values of ``slope`` are classes too."""
    by_ratio, by_slope = (pd.factorize(np.round(values / (abs(values).max() or 1), 7))[0] for values in (ratio, slope))
    both = pd.factorize(by_ratio * len(slope) + by_slope)[0]
    if both.max() <= min(by_ratio.max() + 2, MOST_CLASSES):
        return both
    return by_ratio if by_ratio.max() < MOST_CLASSES else np.zeros(len(slope), int)


def areas_of_rows(matrices: Sequence[sparse.csr_array], size: int) -> np.ndarray:
    """Return each row's level, of ``size``, in the first of some terms that it reads. Factors need terms to agree."""
    level = np.zeros(matrices[0].shape[0], int)
    for matrix in reversed(matrices):
        level = np.where(np.diff(matrix.indptr) > 0, abs(matrix).argmax(axis=1) % size, level)
    return level
