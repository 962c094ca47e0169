"""The normalising constant that R-INLA works out where ``log.norm.const`` is ``numeric(0)``."""

import math

import numpy as np
from scipy import sparse

from mbym_jax.linalg.cholesky import SparseCholesky
from mbym_jax.r_code.process import BadAnswerError

# What R-INLA adds to the diagonal of a precision that it cannot factorise. It then takes ten times as much, and so on.
JITTER = math.sqrt(np.finfo(float).eps)
# As shares of the diagonal: a pivot that is only rounding, and the most by which rounding can make a matrix indefinite.
VANISHED, ROUNDING = 1e-13, 1e-9


def factorised(upper: sparse.csc_array) -> SparseCholesky:
    """Factorise a precision, with R-INLA's jitter if it is singular. One that is indefinite is a bad answer."""
    diagonal, added = upper.diagonal(), 0.0
    while added <= max(JITTER, 10 * ROUNDING * diagonal.max()):
        try:
            factor = SparseCholesky(upper + added * sparse.eye_array(len(diagonal)) if added else upper)
            if added or (factor.pivots > VANISHED * diagonal[factor.order]).all():
                return factor
        except np.linalg.LinAlgError:
            pass
        added = 10 * added or JITTER
    raise BadAnswerError(
        "its Q is not positive semi-definite. If the model is not defined there, let log.prior return -Inf"
    )


def log_constant(factor: SparseCholesky, constraints: np.ndarray, anchor: np.ndarray) -> float:
    """Return the log of what multiplies ``exp(-x'Qx / 2)`` in ``Normal(0, Q^-1)`` given ``C x = C anchor``.

    The rows of ``C`` are orthonormal. R-INLA leaves the model's mean out of this.
    """
    twice = factor.log_det - (len(anchor) - len(constraints)) * math.log(2 * math.pi)
    if len(constraints):
        variances, axes = np.linalg.eigh(constraints @ np.array([factor.solve(row) for row in constraints]).T)
        twice += (np.log(variances) + (axes.T @ constraints @ anchor) ** 2 / variances).sum()
    return float(twice) / 2
