"""Each area's noise given the field, under the pilot's Gaussian stand-in for the likelihood.

The ``p x p`` algebra is written out over vectors of length ``n``, which XLA fuses into a few loops.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions.form import mix

Vectors = list[Array]


class NoiseFactor(NamedTuple):
    """The Cholesky factor ``C_i`` of each area's ``I + B W_i B'``: its rows, and its diagonal's inverse."""

    below: list[Vectors]
    inverse_diagonal: Vectors

    def solve(self, vectors: Iterable[Array]) -> Vectors:
        """``C^-1 x``."""
        solved: Vectors = []
        for row, inverse, value in zip(self.below, self.inverse_diagonal, vectors, strict=True):
            solved.append((value - sum(entry * known for entry, known in zip(row, solved, strict=True))) * inverse)
        return solved

    def solve_transposed(self, vectors: Vectors) -> Vectors:
        """``C'^-1 x``."""
        solved = list(vectors)
        for i in reversed(range(len(solved))):
            known = sum(self.below[k][i] * solved[k] for k in range(i + 1, len(solved)))
            solved[i] = (solved[i] - known) * self.inverse_diagonal[i]
        return solved

    def log_jacobian(self) -> Array:
        """``log |dV / d residual|``."""
        # One logarithm serves up to four outcomes. More could underflow in single precision.
        inverse = self.inverse_diagonal
        return jnp.log(
            jnp.stack([reduce(jnp.multiply, inverse[at : at + 4]) for at in range(0, len(inverse), 4)])
        ).sum()


def noise_factor(loading: Array, weight: Array) -> NoiseFactor:
    """Factorise the precision ``I + B W_i B'`` of each area's noise.

    Parameters
    ----------
    loading : (outcome, outcome)
        ``B``, upper triangular.
    weight : (outcome, area)
        Curvature of each cell's log likelihood.
    """
    size = len(weight)
    rows, columns = np.tril_indices(size)
    triangle = iter(jnp.unstack(mix((loading[rows] * loading[columns]).T, weight)))
    factor = NoiseFactor([], [])
    for i in range(size):
        entries = list(islice(triangle, i + 1))
        row = factor.solve(entries[:i])
        factor.inverse_diagonal.append(jax.lax.rsqrt(1 + entries[i] - sum(entry**2 for entry in row)))
        factor.below.append(row)
    return factor


def colour_noise(loading: Array, weight: Array, pull: Array, residual: Array) -> tuple[Array, Array]:
    """``V`` from its standardised ``residual``, and the log Jacobian.

    ``pull`` is the slope of the stand-in likelihood at ``V = 0``. Where counts are large this is the
    centred form, and where they are small it is the non-centred one.
    """
    factor = noise_factor(loading, weight)
    centre = factor.solve(jnp.unstack(mix(loading.T, pull)))
    noise = factor.solve_transposed([mean + own for mean, own in zip(centre, jnp.unstack(residual), strict=True)])
    return jnp.stack(noise), factor.log_jacobian()
