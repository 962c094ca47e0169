"""Algebra with one small matrix for each area, by compiled loops on the CPU."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.compiled import block_loops as loops
from mbym_jax.linalg.compiled.bridge import run


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def times(left: Array, right: Array, transposed: bool = False) -> Array:
    """``L_i R_i`` in each area, or ``L_i' R_i``. Only ``right`` gets a gradient.

    Parameters
    ----------
    left : (row, column, area), or (row, column) for one matrix that serves all areas
    right : (row, column, area), or (row, area) for vectors
    """
    rows, inner = left.shape[:2]
    row_step, inner_step = (1, inner) if transposed else (inner, 1)
    rows, inner = (inner, rows) if transposed else (rows, inner)
    if len(right) != inner or left.shape[2:] not in ((), right.shape[-1:]):
        raise ValueError(f"shapes {left.shape} and {right.shape} do not match")
    columns, areas = math.prod(right.shape[1:-1]), right.shape[-1]
    if not rows * inner * columns * areas:
        return jnp.zeros((rows, *right.shape[1:]))
    sizes = np.array(loops.ProductSizes(rows, inner, columns, areas, row_step, inner_step, left.ndim == 3), np.int32)
    return run(loops.block_product, loops.ProductIn(left, right, sizes), loops.Out((rows, *right.shape[1:]))).value


times.defvjp(
    lambda left, right, transposed: (times(left, right, transposed), left),
    lambda transposed, left, cotangent: (None, times(left, cotangent, not transposed)),
)


def inverse_cholesky(matrices: AnyArray) -> tuple[Array, Array]:
    """``L_i^-1`` and ``sum_i log det L_i^-1``, for ``L_i L_i' = M_i`` and ``matrices`` ``(row, column, area)``.

    The sum is NaN if a matrix is not positive definite.
    """
    areas = matrices.shape[2:]
    shapes = loops.CholeskyOut(inverse=matrices.shape, log_det=(), entry_scratch=areas, pivot_scratch=areas)
    out = run(loops.inverse_cholesky, loops.CholeskyIn(matrices), shapes)
    return out.inverse, out.log_det


def inner(rows: AnyArray, vector: AnyArray) -> Array:
    """``sum_a rows[..., a] vector[a]``, where ``a`` runs over all axes of ``vector``. It has no gradient."""
    outer = rows.shape[: rows.ndim - vector.ndim]
    return gram(rows.reshape(math.prod(outer), vector.size), vector[None]).reshape(outer)


def gram(rows: AnyArray, vectors: AnyArray) -> Array:
    """Each inner product of ``rows`` with ``vectors``, over all but their first axes. It has no gradient."""
    if not rows.size:
        return jnp.zeros((len(rows), len(vectors)))
    given = loops.InnerIn._make(jax.lax.stop_gradient(part).reshape(len(part), -1) for part in (rows, vectors))
    return run(loops.inner_products, given, loops.Out((len(rows), len(vectors)))).value


@jax.custom_vjp
def combination(weights: Array, rows: Array) -> Array:
    """``sum_k weights[k] rows[k]``. Only the weights get a gradient."""
    return times(weights[None], rows)[0]


combination.defvjp(
    lambda weights, rows: (combination(weights, rows), rows), lambda rows, slope: (inner(rows, slope), None)
)


@jax.custom_vjp
def half_form(x: Array, product: Array) -> Array:
    """``x' M x / 2``, given ``M x``, which is also its gradient."""
    return inner(x, product) / 2


half_form.defvjp(lambda x, product: (half_form(x, product), product), lambda product, slope: (slope * product, None))
