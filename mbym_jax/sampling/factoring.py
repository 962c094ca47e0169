"""Choose how frames factorise the field's precision. The choice decides speed alone."""

from typing import Any

import jax
import numpy as np
from scipy import linalg, sparse

from mbym_jax.sampling.frame import Frame, prior_blocks
from mbym_jax.sampling.kernel import AnyArray
from mbym_jax.sampling.native.pattern import Pattern
from mbym_jax.sampling.sweep import Sweeper
from mbym_jax.sampling.target import Pilot, Position
from mbym_jax.sampling.tuning import constant_guess

MOST_LEFT_OUT, MOST_OPERATIONS = 0.12, 1e8
# A thinned factor needs a second compilation, which one with fewer multiplications to a lane would not repay.
WORTH_THINNING = 2e6


def typical_frames(sweeper: Sweeper, pilot: Pilot, thetas: np.ndarray, field: np.ndarray) -> list[Frame]:
    """The frames at the first few of ``thetas``, less their factors, and less any that fail."""
    chart, zeros = sweeper.plain_chart(constant_guess(sweeper.target, field)), np.zeros(field.shape)

    def build(theta: np.ndarray) -> Frame:
        frame = sweeper.probe(pilot, chart, Position(theta, zeros, zeros if sweeper.target.has_noise else None)).frame
        return jax.device_get(frame._replace(root=frame.root._replace(factor=None)))

    return [frame for frame in sweeper.each(build, thetas[:8]) if np.isfinite(frame.constant)]


def should_couple(sweeper: Sweeper, pilot: Pilot, frames: list[Frame]) -> bool:
    """Whether a decoupled ``sweeper`` leaves out too much in its ``frames``, and the whole precision is affordable.

    That happens where counts are large, and the outcomes' counts are far from proportional over the map.
    """
    model, left_out = sweeper.target.model, []
    if model.shape[0] == 1 or model.shape[0] ** 2 * sweeper.operations > MOST_OPERATIONS:
        return False
    for frame in frames:
        # Noise would hide the links, but the posterior may reach to where there is none.
        quadratic: Any = frame.quadratic or pilot.quadratic
        loadings = np.vstack([own for own in frame.form[:2] if own is not None])
        loading, weight = np.linalg.qr(loadings, mode="r"), np.asarray(quadratic.weight)
        blocks = np.einsum("ik,jk,kn->ijn", loading, loading, weight, optimize=True)
        left_out.append(_links_left_out(frame.dependence, blocks, prior_blocks(model.field, frame.dependence)))
    return not left_out or bool(np.median(left_out) > MOST_LEFT_OUT)


def _links_left_out(dependence: AnyArray, data_blocks: np.ndarray, prior_blocks: np.ndarray) -> float:
    """The typical correlation that ``Decoupled`` ignores, for a mode so smooth that the prior holds it little."""
    blocks = data_blocks + prior_blocks
    mixing = linalg.eigh(dependence, blocks @ (1 / blocks.trace()))[1]
    mixed = np.einsum("ia,ijn,jb->abn", mixing, data_blocks + prior_blocks / 5, mixing, optimize=True)
    sd = np.sqrt(mixed.diagonal().T)
    correlations = (mixed / sd / sd[:, None])[np.triu_indices(len(sd), 1)]
    return float(np.sqrt(np.square(correlations).sum(axis=0).mean() * 2 / len(sd)))


def excess_to_thin_for(sweeper: Sweeper, frames: list[Frame]) -> np.ndarray | None:
    """The ``excess`` for ``Pattern.of`` that covers a decoupled ``sweeper``'s frames, or None if thinning is unwise.

    Data tie each area down, so that distant areas hardly interact, and most of a large map's factor is negligible.
    """
    field = sweeper.target.model.field
    if not frames or sweeper.operations < WORTH_THINNING * sweeper.target.model.shape[0]:
        return None
    # A thinned factorisation could break down where the whole one does not, but for a dominant diagonal.
    diagonal = field.product.diagonal
    links = field.structure - sparse.diags_array(diagonal)
    if links.max() > 0 or (field.structure.sum(axis=1) < -1e-10 * diagonal).any():
        return None
    lanes = []
    for frame in frames:
        mixing, blocks = frame.root.mixing, frame.blocks + prior_blocks(field, frame.dependence)
        strength = np.maximum(abs(np.diag(mixing.T @ frame.dependence @ mixing)), 1e-10)
        lanes.append(np.einsum("il,jl,ijn->ln", mixing, mixing, blocks, optimize=True) / strength[:, None])
    excess = np.maximum((np.concatenate(lanes).min(axis=0) - diagonal) / 2, 1e-10 * diagonal)
    thinned = Pattern.of(field.structure, field.groups, excess)
    return excess if 3 * thinned.operations * len(lanes[0]) < sweeper.operations else None
