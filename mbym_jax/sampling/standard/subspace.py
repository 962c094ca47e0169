"""Coordinates ``y`` without constraints for the fixed effects and some components: ``x = B y``, with a sparse ``B``."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.linalg.triples import Triples
from mbym_jax.sampling.standard.root import RootArrays
from mbym_jax.sampling.target.components import Component
from mbym_jax.sampling.target.density import Given, Target


class Piece(NamedTuple):
    """The part of a component that the columns of ``across`` span, at every level that the second factor allows."""

    component: Component
    across: sparse.csc_array


class PriorEntries(NamedTuple):
    """The lower triangle of ``B'QB``: each entry gains ``value`` times the ``weight``-th of ``prior_weights``."""

    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray
    value: np.ndarray


class Subspace:
    """The fixed effects come first in ``y``.

    Attributes
    ----------
    block : (coordinate,)
    design : sparse (row, coordinate after the fixed effects)
        ``A B``, without the multipliers.
    embedding
        ``B``, less the rows of the components that it does not reach.
    """

    def __init__(self, target: Target, pieces: Sequence[Piece]) -> None:
        self._target, self._pieces, self.fixed = target, pieces, target.coordinates.fixed
        rows = target.model.rows
        blocks, designs = [np.zeros(self.fixed, int)], [sparse.csr_array((len(rows), 0))]
        bases = [sparse.eye_array(self.fixed)]
        for component, across in pieces:
            basis, term = sparse.kron(component.along.basis, across, format="csr"), component.term
            within_column = term.projection_onto(rows, term.grid.along, term.grid.across) @ basis
            column = np.zeros(len(rows), int) if term.grid.column is None else term.grid.column.row[rows]
            designs += [sparse.diags_array(1.0 * reaches[column]) @ within_column for reaches in component.reaches]
            blocks.append(np.repeat(component.block + np.arange(component.columns), basis.shape[1]))
            bases.append(sparse.kron(sparse.eye_array(component.columns), basis))
        self.block = np.concatenate(blocks)
        self.size = len(self.block)
        self.design = sparse.csr_array(sparse.hstack(designs))
        self.design.eliminate_zeros()
        self.embedding = Triples.of(sparse.block_diag(bases))

    def with_fixed(self, columns: np.ndarray) -> sparse.csr_array:
        """The whole ``design``, given the ``columns`` ``(row, fixed effect)``."""
        return sparse.csr_array(sparse.hstack([sparse.csr_array(columns), self.design]))

    def prior_entries(self) -> PriorEntries:
        """Those of the fixed effects are left to the caller."""
        found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        start, weight = self.fixed, 0
        for component, across in self._pieces:
            along, size = component.along.basis, component.along.dimension * across.shape[1]
            seconds = [along.T @ matrix @ along for matrix in component.summands(component.along)]
            for first in (across.T @ matrix @ across for matrix in component.summands(component.across)):
                for second in seconds:
                    entries = sparse.kron(second, first, format="coo")
                    for a, b in np.argwhere(np.tril(component.linked)):
                        row, column = start + a * size + entries.row, start + b * size + entries.col
                        kept = (row >= column) & (entries.data != 0)
                        at = np.full(kept.sum(), weight + a * component.columns + b)
                        found.append((row[kept], column[kept], at, entries.data[kept]))
                    weight += component.columns**2
            start += component.columns * size
        return PriorEntries._make(map(np.concatenate, zip(*found, strict=True)))

    def prior_weights(self, given: Given) -> Array:
        """Each piece's ``P_jk``, flat."""
        weights = (component.weights(given.of(component)).ravel() for component, _ in self._pieces)
        return jnp.concatenate([jnp.zeros(0), *weights])

    @cached_property
    def arrays(self) -> RootArrays:
        """What a root hands to ``prior_precision`` and ``embed``, where this is its dense border."""
        prior = self.prior_entries()
        places = (prior.row * self.size + prior.column).astype(np.int32)
        return {"embedding": self.embedding, "prior": Triples(places, prior.weight.astype(np.int32), prior.value)}

    def prior_precision(self, arrays: RootArrays, given: Given) -> Array:
        """``B'QB`` as a dense matrix, with zeros for the fixed effects."""
        lower = arrays["prior"].times(self.prior_weights(given), self.size**2).reshape(self.size, self.size)
        return lower + lower.T - jnp.diag(jnp.diagonal(lower))

    def embed(self, arrays: RootArrays, y: Array) -> tuple[Array, dict[Component, Array]]:
        """``B y``: the fixed effects, and each piece's part of its component."""
        if not self._pieces:
            return y, {}
        ends = np.cumsum([self.fixed, *(component.term.size for component, _ in self._pieces)])
        fixed, *parts = jnp.split(arrays["embedding"].times(y, ends[-1]), ends[:-1])
        return fixed, {component: part for (component, _), part in zip(self._pieces, parts, strict=True)}
