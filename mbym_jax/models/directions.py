"""What the fixed effects and the terms can add to the linear predictor of the informative rows."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.term_rows import EFFECT
from mbym_jax.models.model import Model
from mbym_jax.models.terms.term import Term


class Moves(NamedTuple):
    """What each of some directions adds to each row, and the term that they belong to. None is the fixed effects."""

    term: Term | None
    matrix: sparse.csr_array


def side_by_side(blocks: Sequence[Moves], rows: int) -> sparse.csr_array:
    """``(row, direction)`` for all the ``blocks``."""
    return sparse.csr_array(sparse.hstack([sparse.csr_array((rows, 0)), *(block.matrix for block in blocks)]))


def fixed_moves(model: Model, chosen: np.ndarray) -> Moves:
    """Those of the ``chosen`` coefficients, in a basis in which powers of a year, say, do not pass for collinear."""
    return Moves(None, sparse.csr_array(np.linalg.qr(model.design[:, chosen])[0] * np.sqrt(len(model.design))))


def usual_loadings(term: Term) -> np.ndarray:
    """``(level,)``. A fixed loading has its value, and a free one a positive value that is in no way special."""
    priors = term.loadings.free.priors if term.loadings else []
    return np.array([1.0, *(own if isinstance(own, float) else np.log(3.1 + at) for at, own in enumerate(priors))])


def multipliers(model: Model, term: Term, loadings: np.ndarray | None = None) -> np.ndarray:
    """What each row's value of the term is multiplied by, in units of the largest slope."""
    slope = np.ones(len(model.rows)) if term.slope is None else term.slope[model.rows]
    slope = slope / (abs(slope).max() or 1)
    loadings = usual_loadings(term) if loadings is None else loadings
    return slope if term.loadings is None else slope * loadings[term.loadings.levels.row[model.rows]]


def flat_moves(model: Model, term: Term, loadings: np.ndarray | None = None) -> Moves:
    """Those of the term's flat directions."""
    directions = term.flat_directions()[term.position[model.rows]]
    return Moves(term, sparse.csr_array(sparse.diags_array(multipliers(model, term, loadings)) @ directions))


def has_flat_directions(term: Term) -> bool:
    """Whether its prior is improper, whatever its hyperparameters are."""
    return not term.diagonal and bool(term.structure.field.flat or (term.second and term.second.field.flat))


def random_move(model: Model, term: Term, rng: np.random.Generator, column: int | None = None) -> np.ndarray:
    """What a random field that meets the term's constraints adds to each row. It may be confined to one ``column``."""
    across = term.structure.field.basis
    along = term.second.field.basis if term.second else sparse.eye_array(1)
    values = np.zeros(term.shape)
    for at in range(term.shape[0]) if column is None else [column]:
        values[at] = along @ (across @ rng.normal(size=(across.shape[1], along.shape[1]))).T
    return values.ravel()[term.position[model.rows]] * multipliers(model, term)


def called(term: Term, dataset: Dataset) -> str:
    """A term in a message: as it was written, with its name."""
    if term.name == EFFECT:
        return "the effect of latent"
    return next(f'{rows.text} ("{term.name}")' for rows in dataset.effects if rows.name == term.name)


def listed(items: Iterable[str]) -> str:
    """``a, b and c``."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last
