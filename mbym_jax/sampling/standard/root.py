"""What a sparse frame needs of a square root of the latent vector's covariance.

A field that sums to zero has fewer dimensions than ``z``. So a root may give each constraint one *auxiliary* standard
normal variable, which makes its map square.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from mbym_jax.linalg.blocks import inverse_cholesky
from mbym_jax.sampling.target.density import Given

# A diagonal grows by this share, so that rounding cannot make a matrix indefinite.
RIDGE = 1e-12
# Up to this size, a compiled loop factorises a dense matrix sooner than LAPACK can be called.
FEW_ROWS = 8
# Trees of arrays that only a root looks into: what it keeps of the model, and of the rows' weights.
RootArrays = dict[str, Any]
Curvature = dict[str, Any]


class Linearised(NamedTuple):
    """Each row's ``weight``, the ``columns`` ``(row, fixed effect)``, and the curvature of those effects' priors."""

    weight: np.ndarray
    columns: np.ndarray
    prior_curvature: np.ndarray


class Root(Protocol):
    """One way to a linear ``T``, with ``T T'`` near the covariance of the latent vector.

    Attributes
    ----------
    size, operations
        The length of ``z``, and the multiplications in ``factorise``.
    arrays
        Its large arrays, which compiled code is handed as an argument.
    """

    size: int
    operations: float
    arrays: RootArrays

    def curvature(self, at: Linearised) -> Curvature:
        """Work out, on the host, what it needs of the rows' weights. The shapes do not depend on the data."""

    def factorise(
        self, arrays: RootArrays, curvature: Curvature, given: Given, multipliers: Array
    ) -> tuple[Any, Array]:
        """Return the factor that makes ``T``, and the log Jacobian of ``colour`` less a constant."""

    def colour(self, arrays: RootArrays, factor: Any, z: Array) -> tuple[Array, Array]:
        """Return ``T z``, which meets the constraints, and the auxiliary variables."""


def inverse_root(matrix: Array) -> tuple[Array, Array]:
    """Return ``L^-1`` and its log determinant, for a small dense ``L L' = matrix``."""
    if len(matrix) <= 1:
        return matrix**-0.5, -jnp.log(matrix).sum() / 2
    matrix *= 1 + RIDGE * np.eye(len(matrix))
    if len(matrix) <= FEW_ROWS:
        inverse, log_det = inverse_cholesky(matrix[..., None])
        return inverse[..., 0], log_det
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(lower)), lower=True), -jnp.log(jnp.diagonal(lower)).sum()


def border_root(whole: Array, explained: Array) -> tuple[Array, Array]:
    """Return a root of the border's covariance, and its log determinant.

    The border's precision is ``whole - explained``. Far from where a factor was thinned, that may not be positive
    definite. ``whole`` then takes its place, so that the frame is poor there but still exists.
    """
    inverse, log_det = inverse_root(whole - explained)
    inverse, log_det = jax.lax.cond(jnp.isfinite(log_det), lambda: (inverse, log_det), lambda: inverse_root(whole))
    return inverse.T, log_det
