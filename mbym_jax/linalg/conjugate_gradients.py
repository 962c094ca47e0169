"""Preconditioned conjugate gradients on the host, for many right-hand sides at once."""

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]


def solve(matrix: Operator, preconditioner: Operator, given: np.ndarray, tolerance: float, most: int) -> np.ndarray:
    """``M^-1 b`` for each row ``b`` of ``given``, within the preconditioner's range.

    It stops after ``most`` steps, or when each residual has shrunk by ``tolerance`` in the preconditioner's norm.
    """
    found, left = np.zeros_like(given), given
    direction = preconditioner(left)
    energy = first = np.vecdot(left, direction)
    for _ in range(most):
        if not (going := energy > tolerance**2 * first + 1e-20).any():
            break
        bent = matrix(direction)
        cost = np.vecdot(direction, bent)
        length = np.divide(energy, cost, out=np.zeros_like(cost), where=going & (cost > 0))[:, None]
        found, left = found + length * direction, left - length * bent
        before, energy = energy, np.vecdot(left, guess := preconditioner(left))
        direction = guess + np.divide(energy, before, out=np.zeros_like(cost), where=going)[:, None] * direction
    return found
