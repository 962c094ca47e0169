"""Choose how frames factorise the field's precision. Nothing else in warm-up or in the moves knows how they do."""

from typing import Any

import jax
import numpy as np
from scipy import linalg, sparse

from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.symbolic import Pattern
from mbym_jax.sampling.moves.program import Program, StandardPosition
from mbym_jax.sampling.standard.cholesky_frame import CholeskyFrame
from mbym_jax.sampling.standard.field_precision import prior_blocks
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation
from mbym_jax.sampling.warmup.adaptation import constant_mean

MOST_LEFT_OUT, MOST_OPERATIONS = 0.12, 1e8
# A thinned factor needs a second compilation, which one with fewer multiplications to a lane would not repay.
WORTH_THINNING = 2e6


def typical_frames(
    decoupled: Program, approximation: GaussianApproximation, thetas: np.ndarray, field: np.ndarray
) -> list[CholeskyFrame]:
    """The frames at the first few of ``thetas``, less their sparse factors, and less any that fail."""
    untuned = decoupled.untuned(constant_mean(decoupled.target, field))

    def build(theta: np.ndarray) -> CholeskyFrame:
        frame: Any = decoupled.evaluate(approximation, untuned, StandardPosition.of(decoupled.target, theta)).frame
        return jax.device_get(frame._replace(factor=frame.factor._replace(lanes=None)))

    return [frame for frame in decoupled.each(build, thetas[:8]) if np.isfinite(frame.log_constant)]


def should_couple(decoupled: Program, approximation: GaussianApproximation, frames: list[CholeskyFrame]) -> bool:
    """Whether ``decoupled`` leaves out too much in its ``frames``, and the whole precision is affordable.

    That happens where counts are large, and the outcomes' counts are far from proportional over the map.
    """
    model, left_out = decoupled.target.model, []
    outcomes, _ = model.shape
    if outcomes == 1 or outcomes**2 * decoupled.operations > MOST_OPERATIONS:
        return False
    for frame in frames:
        # Noise would hide the links, but the posterior may reach to where there is none.
        quadratic: Any = frame.quadratic or approximation.quadratic
        loadings = np.vstack([own for own in (frame.form.field_loading, frame.form.noise_loading) if own is not None])
        loading, weight = np.linalg.qr(loadings, mode="r"), np.asarray(quadratic.weight)
        blocks = np.einsum("ik,jk,kn->ijn", loading, loading, weight, optimize=True)
        left_out.append(_links_left_out(frame.dependence, blocks, prior_blocks(model.field, frame.dependence)))
    return not left_out or bool(np.median(left_out) > MOST_LEFT_OUT)


def _links_left_out(dependence: AnyArray, data_blocks: np.ndarray, prior_blocks: np.ndarray) -> float:
    """``sqrt(mean_i sum_(a != b) r_iab^2 / p)``, for the correlations ``r_i`` between lanes that ``Decoupled`` ignores.

    They are those of a mode so smooth that the prior holds it little. The blocks are ``(outcome, outcome, area)``.
    """
    blocks = data_blocks + prior_blocks
    _, mixing = linalg.eigh(dependence, blocks @ (1 / blocks.trace()))
    mixed = np.einsum("ia,ijn,jb->abn", mixing, data_blocks + prior_blocks / 5, mixing, optimize=True)
    sd = np.sqrt(mixed.diagonal().T)
    correlations = (mixed / sd / sd[:, None])[np.triu_indices(len(sd), 1)]
    return float(np.sqrt(np.square(correlations).sum(axis=0).mean() * 2 / len(sd)))


def thinning_shift(decoupled: Program, frames: list[CholeskyFrame]) -> np.ndarray | None:
    """``(min(diagonal / strength) - diag S) / 2`` ``(area,)`` over the lanes of ``frames``, for ``Pattern.of``.

    It is None if thinning is unwise. Data tie each area down, so that distant areas hardly interact, and most of
    a large map's factor is negligible.
    """
    field, (outcomes, _) = decoupled.target.model.field, decoupled.target.model.shape
    if not frames or decoupled.operations < WORTH_THINNING * outcomes:
        return None
    # A thinned factorisation could break down where the whole one does not, but for a dominant diagonal.
    diagonal = field.product.diagonal
    links = field.structure - sparse.diags_array(diagonal)
    if links.max() > 0 or (field.structure.sum(axis=1) < -1e-10 * diagonal).any():
        return None
    lanes = []
    for frame in frames:
        mixing, blocks = frame.factor.mixing, frame.data_precision + prior_blocks(field, frame.dependence)
        strength = np.maximum(abs(np.diag(mixing.T @ frame.dependence @ mixing)), 1e-10)
        lanes.append(np.einsum("il,jl,ijn->ln", mixing, mixing, blocks, optimize=True) / strength[:, None])
    shift = np.maximum((np.concatenate(lanes).min(axis=0) - diagonal) / 2, 1e-10 * diagonal)
    thinned = Pattern.of(field.structure, field.groups, shift)
    return shift if 3 * thinned.operations * outcomes < decoupled.operations else None
