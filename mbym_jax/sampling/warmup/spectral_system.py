"""The Gaussian approximation of a model as a linear system on the host, for fitting the spectral frame's pilot.

Conjugate gradients solve for the stages, with the frame's own roots as the preconditioner. So nothing is factorised.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from mbym_jax.linalg import conjugate_gradients
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.standard.spectral_frame import SpectralFrame, stage_effect
from mbym_jax.sampling.standard.spectral_layout import Stage
from mbym_jax.sampling.standard.spectral_stage import Law, StageRoot, mixed, prior_times
from mbym_jax.sampling.target.components import Component
from mbym_jax.sampling.target.density import FixedQuadratic, RowQuadratic

TOLERANCE, MOST_STEPS = 1e-5, 100


class Linear(NamedTuple):
    """The model at an expansion, with the components' ``laws``, the terms' ``loadings`` and the border's matrices.

    ``base`` ``(row,)`` is the predictor without the terms.
    """

    quadratics: Sequence[RowQuadratic]
    fixed: FixedQuadratic
    laws: Sequence[Law]
    loadings: Sequence[Any]
    border: tuple[Any, Any]
    base: Any


class LinearRows:
    """The predictor as ``base + fixed (theta - theta_0) + sum of terms[k] effect_k``, and the rows' quadratic."""

    def __init__(self, frame: SpectralFrame, observations: Observations, linear: Linear) -> None:
        model, blocks = frame.target.model, jax.device_get(observations)
        self.centre, self.score, self.weight = map(np.concatenate, zip(*linear.quadratics, strict=True))
        if not (np.isfinite(self.weight + self.score).all() and self.weight.any()):
            raise FloatingPointError("the likelihood has no curvature where the search ended")
        self.outcome = np.concatenate([rows.outcome for rows in blocks])
        design = np.hstack([rows.design for rows in blocks]).T
        self.base, self.fixed, self.terms = linear.base, design @ linear.fixed.slopes, {}
        for at, term in enumerate(model.terms):
            matrices = [rows.reads[at].to_sparse(linear.loadings[at]) for rows in blocks]
            self.terms[term.name] = sparse.vstack(matrices, format="csr")

    def cell_weights(self, stage: Stage) -> np.ndarray:
        """Return the row sums of ``|A|'W|A|``, which the frame takes for the weights of a stage's cells."""
        design = abs(self.terms[stage.lead.term.name])
        return (self.weight * design.sum(axis=1)) @ design

    def links_across(self, stage: Stage, weight: np.ndarray) -> sparse.csr_array | None:
        """Return ``A'WA`` among a field's levels across, if rows link them, scaled as the cells' ``weight`` is."""
        term = stage.lead.term
        if term.grid.across.is_one_each or stage.sums is not None:
            return None
        design, levels = sparse.csc_array(self.terms[term.name]), term.shape[-1]
        blocks = [design[:, start : start + levels] for start in range(0, term.size, levels)]
        gram = sum(block.T @ sparse.diags_array(self.weight) @ block for block in blocks)
        scaled, whole = (cells.reshape(-1, levels).sum(axis=0) for cells in (weight, self.cell_weights(stage)))
        root = sparse.diags_array(np.sqrt(scaled / (whole + 1e-300)))
        return sparse.csr_array(root @ gram @ root)


class StageSystem:
    """Some stages as one linear system ``(Q + A'WA) u = g``. Vectors are the rows of ``(vector, latent)``."""

    def __init__(self, rows: LinearRows, stages: Sequence[Stage], roots: Sequence[StageRoot]) -> None:
        self._rows, self._stages = rows, list(zip(stages, roots, strict=True))

    def split(self, u: np.ndarray) -> list[list[np.ndarray]]:
        """For each stage and component, ``(vector, column, along, across)``."""
        found, start = [], 0
        for stage, _ in self._stages:
            count, term = len(stage.components), stage.lead.term
            parts = u[:, start : (start := start + count * term.size)].reshape(len(u), count, *term.shape)
            found.append(list(parts.swapaxes(0, 1)))
        return found

    def _joined(self, parts: Sequence[np.ndarray], count: int) -> np.ndarray:
        return np.hstack([np.zeros((count, 0)), *(part.reshape(count, -1) for part in parts)])

    def predictor(self, u: np.ndarray) -> np.ndarray:
        """``A u``."""
        total = np.zeros((len(u), len(self._rows.weight)))
        for (stage, root), parts in zip(self._stages, self.split(u), strict=True):
            total += stage_effect(root.laws, parts).reshape(len(u), -1) @ self._rows.terms[stage.lead.term.name].T
        return total

    def gradient(self, scores: np.ndarray) -> np.ndarray:
        """``A' scores``."""
        parts = []
        for stage, root in self._stages:
            cells = (scores @ self._rows.terms[stage.lead.term.name]).reshape(-1, *stage.lead.term.shape)
            parts += [mixed(law.loading, cells) for law in root.laws]
        return self._joined(parts, len(scores))

    def prior(self, u: np.ndarray) -> np.ndarray:
        """``Q u``."""
        parts = [
            prior_times(law, summand_products(component, part))
            for (stage, root), of_stage in zip(self._stages, self.split(u), strict=True)
            for component, law, part in zip(stage.components, root.laws, of_stage, strict=True)
        ]
        return self._joined(parts, len(u))

    def solve(self, scores: np.ndarray) -> np.ndarray:
        """``(Q + A'WA)^-1 A' scores``."""

        def matrix(u: np.ndarray) -> np.ndarray:
            return self.prior(u) + self.gradient(self._rows.weight * self.predictor(u))

        def preconditioner(g: np.ndarray) -> np.ndarray:
            pairs = zip(self._stages, self.split(g), strict=True)
            steps = (root.step([*map(root.in_lanes, gradients)], (0, 0)) for (_, root), gradients in pairs)
            return self._joined([part for step in steps for part in step], len(g))

        return conjugate_gradients.solve(matrix, preconditioner, self.gradient(scores), TOLERANCE, MOST_STEPS)


def summand_products(component: Component, parts: np.ndarray) -> np.ndarray:
    """``N_k U M_j``, from ``(vector, column, along, across)`` to ``(vector, j, k, column, along, across)``."""

    def applied(matrix: sparse.csr_array, x: np.ndarray) -> np.ndarray:
        return (matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(x.shape)

    acrosses = [applied(matrix, parts).mT for matrix in component.summands(component.across)]
    return np.stack(
        [np.stack([applied(matrix, x).mT for matrix in component.summands(component.along)], 1) for x in acrosses], 1
    )
