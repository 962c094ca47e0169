"""For NUTS: a sparse linear map ``T`` with ``T T'`` close to the inverse of the field's precision ``Q``.

A diagonal metric leaves the smooth modes of a map far wider than the rough ones, and NUTS then needs long
trajectories. With ``D = L L'`` the area-by-area blocks of ``Q`` and ``J = I - D^-1 Q``,
``T = q(J) L'^-1`` for a polynomial ``q(j)`` close to ``(1 - j)^(-1/2)``. Each degree costs one neighbour
sum, and it is all plain JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import linalg

from mbym_jax.distributions.field import Field
from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.portable_blocks import block_product
from mbym_jax.linalg.product import self_adjoint
from mbym_jax.sampling.standard.field_precision import prior_blocks

MAX_DEGREE = 4


class Preconditioner(NamedTuple):
    """Arrays ``(outcome, outcome, area)`` hold one small matrix for each area.

    Attributes
    ----------
    cholesky, inverse, coupling
        ``L``, ``D^-1`` and ``-D^-1 P``.
    coefficients, degree
        The polynomial, lowest power first.
    correction
        Takes each group's sums to the offset that caused them, along ``T T' C``.
    whiten_sums : (outcome, outcome, group)
        Standardises each group's sums of ``T x`` for standard normal ``x``.
    """

    cholesky: AnyArray
    inverse: AnyArray
    coupling: AnyArray
    coefficients: AnyArray
    degree: AnyArray
    correction: AnyArray
    whiten_sums: AnyArray

    def smooth(self, field: Field, x: Array) -> Array:
        """``q(J) D^-1 x``, for ``x`` ``(outcome, area)``. It is a symmetric map."""
        scaled = block_product(self.inverse, x)

        def horner(step: Array, total: Array) -> Array:
            spread = block_product(self.coupling, field.product.off_diagonal(total))
            return self.coefficients[self.degree - 1 - step] * scaled + spread

        return jax.lax.fori_loop(0, self.degree, horner, self.coefficients[self.degree] * scaled)

    def colour(self, field: Field, x: Array) -> Array:
        """``T x = q(J) D^-1 L x``, for ``x`` ``(outcome, area)``."""
        return self_adjoint(lambda y: self.smooth(field, y))(block_product(self.cholesky, x))

    def constrain(self, field: Field, columns: Array) -> tuple[Array, Array]:
        """``F - K C (C'K C)^-1 C'F`` with ``K = T T'``, which meets the constraints, and the standardised sums ``C'F``.

        ``columns`` is ``F`` ``(outcome, area)``, and the sums are ``(outcome, group)``.
        """
        sums = field.groups.sum(columns)
        centred = columns - block_product(self.correction, field.groups.spread(sums))
        return centred, block_product(self.whiten_sums, sums)


def _areas_last(blocks: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(blocks, 0, -1))


def build_preconditioner(
    field: Field, dependence: np.ndarray, data_precision: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
) -> Preconditioner:
    """Fit ``T T' ~ Q^-1``, for a frame's ``dependence`` and ``data_precision``. ``solve`` nearly inverts ``Q``."""
    outcomes = len(dependence)
    blocks = np.moveaxis(data_precision + prior_blocks(field, dependence), -1, 0)
    cholesky, inverse = _areas_last(np.linalg.cholesky(blocks)), _areas_last(np.linalg.inv(blocks))
    coupling = -np.einsum("ijn,jk->ikn", inverse, dependence)

    def times(matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.einsum("ijn,jn->in", matrices, x)

    def jacobi(x: np.ndarray) -> np.ndarray:
        return times(coupling, (field.structure @ x.T).T - field.product.diagonal * x)

    # The extreme eigenvalues of D^-1 Q, by power iteration. They only steer the choice of polynomial.
    rough = smooth = np.cos(np.arange(outcomes * field.n) ** 2.0).reshape(outcomes, -1)
    for _ in range(20):
        rough = rough / linalg.norm(rough)
        rough = rough - jacobi(rough)
    for _ in range(4):
        smooth = solve(times(_areas_last(blocks), smooth / (linalg.norm(smooth) or 1.0)))
    coefficients = _inverse_sqrt_polynomial(1 / max(linalg.norm(smooth), 1.0), max(1.15 * linalg.norm(rough), 2.0))

    def smoother(x: np.ndarray) -> np.ndarray:
        scaled = times(inverse, x)
        total = coefficients[-1] * scaled
        for coefficient in coefficients[-2::-1]:
            total = coefficient * scaled + jacobi(total)
        return total

    groups = field.groups
    correction, whiten_sums = np.zeros_like(cholesky), np.zeros((outcomes, outcomes, 0))
    if groups.count:
        ones = np.eye(outcomes)[..., None] * groups.member
        response = np.stack([smoother(times(_areas_last(blocks), smoother(one))) for one in ones], axis=1)
        gram = (groups.indicator @ response.reshape(-1, field.n).T).reshape(-1, outcomes, outcomes)
        correction = np.einsum("ijn,njk->ikn", response, np.linalg.inv(gram)[groups.labels])
        whiten_sums = _areas_last(np.linalg.inv(np.linalg.cholesky(gram)))
    padded = np.pad(coefficients, (0, MAX_DEGREE + 1 - len(coefficients)))
    return Preconditioner(cholesky, inverse, coupling, padded, np.int32(len(coefficients) - 1), correction, whiten_sums)


def _inverse_sqrt_polynomial(low: float, high: float) -> np.ndarray:
    """``q(j) ~ (1 - j)^(-1/2)`` for eigenvalues ``1 - j`` in ``[low, high]``, of a degree that suits their spread."""
    degree = int(np.clip(np.sqrt(high / low) / 2 - 1, 0, MAX_DEGREE))
    if degree == 0:
        return np.ones(1)
    reach = max(low, high / (2 * degree + 2) ** 2)
    fitted = np.polynomial.Chebyshev.interpolate(lambda j: (1 - j) ** -0.5, degree, domain=[1 - high, 1 - reach])
    return fitted.convert(kind=np.polynomial.Polynomial).coef
