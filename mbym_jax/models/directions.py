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


def usual_free_loadings(term: Term) -> np.ndarray:
    """Return the term's ``loading``. A fixed one has its value, and a free one a value that is in no way special."""
    priors = term.loadings.free.priors if term.loadings else []
    return np.array([prior if isinstance(prior, float) else np.log(3.1 + at) for at, prior in enumerate(priors)])


def usual_loadings(term: Term) -> np.ndarray:
    """Return the loading of each level, at the ``usual_free_loadings``."""
    return term.projection.rule.loadings(usual_free_loadings(term))


def design_of(model: Model, term: Term, loadings: np.ndarray | None = None) -> sparse.csr_array:
    """Return what each of the term's values adds to each row, in units of the largest weight before any loading."""
    projection = term.projection.of_rows(model.rows)
    design = projection.to_sparse()
    unit = abs(design.data).max(initial=0) or 1
    if term.loadings is not None:
        design = projection.to_sparse(usual_loadings(term) if loadings is None else loadings)
    design.eliminate_zeros()
    return design / unit


def flat_moves(model: Model, term: Term, loadings: np.ndarray | None = None) -> Moves:
    """Return those of the term's flat directions. Weights that cancel but for rounding move nothing."""
    design, directions = design_of(model, term, loadings), term.flat_directions()
    moves = design @ directions
    if not term.projection.is_one_each:
        moves = moves.multiply(abs(moves) > 1e-12 * (abs(design) @ abs(directions)))
    return Moves(term, sparse.csr_array(moves))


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
    return design_of(model, term) @ values.ravel()


def called(term: Term, dataset: Dataset) -> str:
    """A term in a message: as it was written, with its name."""
    if term.name == EFFECT:
        return "the effect of latent"
    return next(f'{rows.text} ("{term.name}")' for rows in dataset.effects if rows.name == term.name)


def listed(items: Iterable[str]) -> str:
    """``a, b and c``."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last
