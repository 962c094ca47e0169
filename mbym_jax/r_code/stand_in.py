"""A weighted sum of a few fixed matrices that stands in for a precision which only R can work out.

The samplers factorise such sums. Nearly every rgeneric is one, though its code does not say so, and a few evaluations
show which. What the sum misses is a correction to the log density, so it costs speed and never accuracy.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import linalg, sparse

from mbym_jax.distributions.weighted.field import WeightedField
from mbym_jax.r_code.definition import Pattern

# Each matrix costs a product in every gradient, and time to compile.
MOST_MATRICES = 40
# As a share of the entries: what counts as rounding.
ROUNDING = 1e-11


class StandInField(WeightedField):
    """The term states its own normalising constant, so no determinant is needed."""

    is_stand_in = True
    may_thin = False

    def log_det(self, alpha: Array) -> Array:
        return 0 * alpha[0]


class Split(NamedTuple):
    """A precision as the ``weights`` of a stand-in's matrices, and the entries that are left over."""

    weights: np.ndarray
    rest: np.ndarray


class StandIn:
    """The weights are a few of the precision's own entries, from which the others follow.

    One more matrix is diagonal. Its weight outweighs whatever the others miss, so that the sum is never less
    positive than the precision.

    Parameters
    ----------
    examples : (theta, entry)
        The precision at some values. The first is a typical one.
    """

    def __init__(self, pattern: Pattern, examples: np.ndarray) -> None:
        self._pattern = pattern
        diagonal = examples[0, pattern.on_diagonal]
        self._diagonal = np.where(diagonal > 0, diagonal, diagonal.max())
        units = np.sqrt(self._diagonal[pattern.rows] * self._diagonal[pattern.columns])
        scaled = examples / units
        triangle, order = linalg.qr(scaled / abs(scaled).max(axis=1, keepdims=True), mode="r", pivoting=True)
        sizes = abs(triangle.diagonal())
        self.rank = int((sizes > ROUNDING * sizes[0]).sum())
        count = min(self.rank, MOST_MATRICES)
        shares = linalg.solve_triangular(triangle[:count, :count], triangle[:count])[:, np.argsort(order)]
        shares[abs(shares) < ROUNDING] = 0
        # Lanes take a field whose links are all in its first matrix.
        linked_first = np.argsort(~shares[:, pattern.rows != pattern.columns].any(axis=1), kind="stable")
        self._chosen = order[linked_first]
        basis = shares[linked_first] * units / units[self._chosen, None]
        padding = np.zeros(len(units))
        padding[pattern.on_diagonal] = self._diagonal
        self._basis = np.vstack([basis, padding])

    @property
    def matrices(self) -> list[sparse.csr_array]:
        """Return the fixed matrices."""
        return [self._pattern.symmetric(entries) for entries in self._basis]

    def split(self, entries: np.ndarray) -> Split:
        """Find the weights for a precision."""
        missed = entries - entries[self._chosen] @ self._basis[:-1]
        scale = self._diagonal**-0.5
        padding = (scale * self._pattern.times(abs(missed), scale)).max()  # Gershgorin's bound
        return Split(np.append(entries[self._chosen], padding), missed - padding * self._basis[-1])
