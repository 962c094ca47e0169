"""The likelihood's curvature as lanes need it: ``a_i I`` in each area ``i``, over a few *features* of the rows.

A row's features are its period in each term of the lanes, combined so that they are orthonormal under the weights of
the whole map. That takes area ``i``'s curvature in period ``t`` to be ``a_i b_t``, which expected counts nearly are.
A column of the border is split into a combination of features that is the same in all areas, what each area adds to
that combination, and a remainder that no lane can explain.
"""

import numpy as np
from scipy import linalg, sparse

from mbym_jax.sampling.standard.lane_layout import LaneGroup, LaneLayout, periods_of
from mbym_jax.sampling.standard.root import RIDGE, Curvature, Linearised
from mbym_jax.sampling.standard.subspace import Subspace
from mbym_jax.sampling.target.density import Target

NEGLIGIBLE = 1e-10
MOST_ITERATIONS = 15


class _RowClass:
    """One class of rows. ``raw`` ``(row, raw feature)`` marks each row's periods, and ``span`` is a basis of them."""

    def __init__(self, rows: np.ndarray, raw: sparse.csr_array, area: np.ndarray, areas: int) -> None:
        self.rows, self.raw, self.area, self.areas = rows, raw[rows], area[rows], areas
        entries, count = sparse.coo_array(self.raw), raw.shape[1]
        where = entries.row, self.area[entries.row] * count + entries.col
        self._by_area = sparse.csr_array((entries.data, where), (len(rows), areas * count))
        gram = (self.raw.T @ self.raw).toarray()
        norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        kept = values > NEGLIGIBLE
        self.span = vectors[:, kept] / np.sqrt(values[kept]) / norms[:, None]

    def whitening(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``P`` and ``F`` ``(raw feature, feature)``, with ``raw P`` orthonormal and ``raw = raw P F'``."""
        gram = (self.raw.T @ (sparse.diags_array(weight) @ self.raw)).toarray()
        within = self.span.T @ gram @ self.span
        lower = np.linalg.cholesky(within + (1e-14 * within.trace() + 1e-100) * np.eye(len(within)))
        whiten = self.span @ linalg.solve_triangular(lower, np.eye(len(lower)), lower=True).T
        return whiten, gram @ whiten

    def spread(self, whiten: np.ndarray, combinations: np.ndarray) -> np.ndarray:
        """From each area's ``combinations`` ``(area, feature, column)`` to ``(row, column)``."""
        return self._by_area @ (whiten @ combinations).reshape(self._by_area.shape[1], combinations.shape[-1])

    def gather(self, whiten: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The transpose of ``spread``."""
        return whiten.T @ (self._by_area.T @ values).reshape(self.areas, len(whiten), values.shape[-1])

    def regress(self, whiten: np.ndarray, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Weighted least squares in each area, by conjugate gradients, as ``(area, feature, column)``.

        They start from the area's mean, so that a covariate of the area counts as one in its missing periods too.
        """
        constant = whiten.T @ (self.raw.T @ weight)
        direction = np.broadcast_to(constant[:, None], (self.areas, len(constant), values.shape[1]))
        found, left, previous = np.zeros(direction.shape), self.gather(whiten, weight[:, None] * values), np.inf
        floor = NEGLIGIBLE**2 * np.square(left).sum(axis=1, keepdims=True)
        for _ in range(min(MOST_ITERATIONS, len(constant)) + 1):
            bent = self.gather(whiten, weight[:, None] * self.spread(whiten, direction))
            gain, cost = ((direction * side).sum(axis=1, keepdims=True) for side in (left, bent))
            length = np.divide(gain, cost, out=np.zeros_like(gain), where=cost > 0)
            found, left = found + length * direction, left - length * bent
            energy = np.square(left).sum(axis=1, keepdims=True)
            direction, previous = (left + energy / previous * direction) * (energy > floor), energy + 1e-300
        return found


class Separable:
    """What does not depend on the weights is worked out once.

    Attributes
    ----------
    feature_class : (feature,)
    varying
        The border's columns whose combination of features differs between areas. Each costs a solve in every frame.
    """

    def __init__(self, target: Target, layout: LaneLayout, border: Subspace) -> None:
        self._layout, self._border, rows = layout, border, target.model.rows
        self._areas, self._starts = len(layout.groups.labels), {}
        raw: list[sparse.csr_array] = []
        for term in dict.fromkeys(group.component.term for group in layout.fields + layout.noises):
            self._starts[term.name] = sum(periods.shape[1] for periods in raw)
            raw.append(periods_of(term, rows))
        members = (np.flatnonzero(target.row_class == at) for at in range(target.classes))
        joined = sparse.csr_array(sparse.hstack(raw))
        self._classes = [_RowClass(member, joined, layout.area, self._areas) for member in members]
        self.feature_class = np.repeat(
            np.arange(target.classes), [row_class.span.shape[1] for row_class in self._classes]
        )
        self.varying = self._varying(border.with_fixed(target.model.fixed_columns))

    def _varying(self, design: sparse.csr_array) -> np.ndarray:
        """A term's column varies if it meets a random effect of the lanes that has no common part.

        Weights can upset a balance, as of sexes within areas, so a fixed effect varies unless the features span it.
        """
        rng, varies = np.random.default_rng(0), np.zeros(design.shape[1], dtype=bool)
        for row_class in self._classes:
            columns, (whiten, _) = design[row_class.rows], row_class.whitening(np.ones(len(row_class.rows)))
            probe = row_class.spread(whiten, rng.standard_normal((row_class.areas, whiten.shape[1], 2)))
            probe -= row_class.raw @ (whiten @ (whiten.T @ (row_class.raw.T @ probe)))
            sizes = (columns * columns).sum(axis=0)
            varies |= np.square(columns.T @ probe).sum(axis=1) > NEGLIGIBLE * sizes
            unexplained = sizes - np.square((columns.T @ row_class.raw) @ whiten).sum(axis=1)
            varies[: self._border.fixed] |= (unexplained > NEGLIGIBLE * sizes)[: self._border.fixed]
        return np.flatnonzero(varies)

    def _loadings(self, groups: list[LaneGroup], of_raw: np.ndarray) -> np.ndarray:
        """``(lane, feature)``, without the multipliers."""
        parts = [of_raw[:0]]
        for group in groups:
            start = self._starts[group.component.term.name]
            parts += [group.basis.T @ of_raw[start : start + len(group.basis)]] * group.component.columns
        return np.concatenate(parts)

    def curvature(self, at: Linearised) -> Curvature:
        """``a``, the lanes' loadings on the features, and the three parts of the border's columns."""
        area, total = np.bincount(self._layout.area, at.weight, self._areas), at.weight.sum()
        design, parts = self._border.with_fixed(at.columns), []
        for row_class in self._classes:
            weight, columns = at.weight[row_class.rows] / total, design[row_class.rows]
            (whiten, of_raw), weighted = row_class.whitening(weight), sparse.diags_array(weight) @ columns
            common = (weighted.T @ row_class.raw) @ whiten
            left = columns[:, self.varying].toarray() - row_class.raw @ (whiten @ common[self.varying].T)
            by_area = row_class.regress(whiten, weight, left)
            left -= row_class.spread(whiten, by_area)

            gram = (columns.T @ weighted).toarray()
            remainder = gram - common @ common.T
            cross = weighted.T @ left - common @ (whiten.T @ (row_class.raw.T @ (weight[:, None] * left)))
            cross[self.varying] = left.T @ (weight[:, None] * left)
            remainder[:, self.varying], remainder[self.varying] = cross, cross.T
            parts.append((of_raw, common, by_area.T, total * (remainder + RIDGE * np.diag(gram.diagonal()))))
        of_raw, common, by_area = (np.concatenate(of_class, axis=1) for of_class in list(zip(*parts, strict=True))[:3])
        return {
            "area": area,
            "fields": self._loadings(self._layout.fields, of_raw),
            "noises": self._loadings(self._layout.noises, of_raw),
            "common": common,
            "by_area": np.ascontiguousarray(by_area),
            "remainder": np.array([of_class[-1] for of_class in parts]),
            "diagonal": np.pad(at.prior_curvature, (0, self._border.size - self._border.fixed)),
        }
