"""Inverse Cholesky factors of many small matrices, in NumPy or in plain JAX, with a gradient.

Matrices are ``(row, column, ...)``, so that each step is one vector operation over all of them. LAPACK would take them
one at a time.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Up to this size the elimination is written out, which lets XLA fuse it.
UNROLL_LIMIT = 3


def inverse_factors(matrices: Any) -> tuple[Any, Any]:
    """``R = L^-1`` for each ``L L' = M``, and each ``log det R``."""
    if not isinstance(matrices, np.ndarray):
        return (jax.lax.rsqrt(matrices), -jnp.log(matrices[0, 0]) / 2) if len(matrices) == 1 else _factors(matrices)
    inverse = matrices**-0.5 if len(matrices) == 1 else np.linalg.inv(np.linalg.cholesky(matrices.T)).mT.T
    return inverse, np.log(np.diagonal(inverse)).sum(axis=-1)


def times(matrices: Any, x: Any) -> Any:
    """``M x``, for ``matrices`` ``(row, column, lane, area)`` and ``x`` ``(..., column, lane, area)``."""
    if matrices.shape[1] > UNROLL_LIMIT:
        return (matrices * x[..., None, :, :, :]).sum(axis=-3)
    first, *others = (matrices[:, at] * x[..., at, None, :, :] for at in range(matrices.shape[1]))
    return sum(others, first)


def product(left: Any, right: Any) -> Any:
    """``L R``, for two sets of matrices ``(row, column, lane, area)``."""
    first, *others = (left[:, at, None] * right[at] for at in range(len(right)))
    return sum(others, first)


def _eye(matrices: Array) -> Array:
    return jnp.eye(len(matrices), dtype=matrices.dtype)[..., None, None]


@jax.custom_vjp
def _factors(matrices: Array) -> tuple[Array, Array]:
    """Gaussian elimination of ``[M | I]``, each row then divided by the root of its pivot."""
    size = len(matrices)
    if size <= UNROLL_LIMIT:
        return _written_out(matrices)

    def eliminate(at: Array, work: Array) -> Array:
        # Columns up to ``at`` hold the inverse so far, and the others what is left of M.
        place, row, column = jnp.arange(size)[:, None, None], work[at], work[:, at]
        multiples = jnp.where(place > at, column / row[at], 0.0)
        return jnp.where((place == at) & (place > at)[:, None], -multiples[:, None], work - multiples[:, None] * row)

    work = jax.lax.fori_loop(0, size - 1, eliminate, matrices)
    scale = jax.lax.rsqrt((work * _eye(work)).sum(axis=1))
    below = np.tri(size, k=-1, dtype=bool)[..., None, None]
    return jnp.where(below, work, _eye(work)) * scale[:, None], jnp.log(scale).sum(axis=0)


def _written_out(matrices: Array) -> tuple[Array, Array]:
    unit = _eye(matrices)
    rows: list[Array] = []
    scales: list[Array] = []
    for at, given in enumerate(matrices):
        lower = [sum(row[k] * given[k] for k in range(j + 1)) for j, row in enumerate(rows)]
        scales.append(jax.lax.rsqrt(given[at] - sum(entry**2 for entry in lower)))
        rows.append((unit[at] - sum(entry * row for entry, row in zip(lower, rows, strict=True))) * scales[-1])
    return jnp.stack(rows), sum(map(jnp.log, scales[1:]), jnp.log(scales[0]))


def _forward(matrices: Array) -> tuple[tuple[Array, Array], Array]:
    inverse, log_det = _factors(matrices)
    return (inverse, log_det), inverse


def _backward(inverse: Array, slopes: tuple[Array, Array]) -> tuple[Array]:
    """From ``dR = -Phi(R dM R') R``, where ``Phi`` keeps the lower triangle and halves the diagonal."""
    by_inverse, by_log_det = slopes
    unit, transposed = _eye(inverse), inverse.swapaxes(0, 1)
    inner = product(by_inverse, transposed) + unit * by_log_det
    inner *= np.tri(len(inverse), dtype=inverse.dtype)[..., None, None] - unit / 2
    return (-product(transposed, product(inner, inverse)),)


_factors.defvjp(_forward, _backward)
