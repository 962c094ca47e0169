"""The mode and the curvature of a marginal posterior, from its values alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mbym_jax.linalg.dense import inverse_square_root
from mbym_jax.sampling.coordinates import WIDEST
from mbym_jax.sampling.moves.program import Evaluation


class Cost(NamedTuple):
    """``-log p(theta | y) ~ -log p(theta, z = 0 | y)``, since the standard coordinates ``z`` are nearly ``N(0, I)``.

    ``each`` is the program's.
    """

    at_mode: Callable[[np.ndarray], Evaluation]
    each: Callable[..., list[Any]]

    def __call__(self, theta: np.ndarray) -> float:
        value = -float(self.at_mode(theta).log_density)
        return value if np.isfinite(value) else np.inf

    def along(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The cost at ``theta`` plus each row of ``steps``."""
        return np.array(self.each(self, theta + steps))


def minimise(cost: Cost, theta: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise ``cost`` by BFGS from the inverse Hessian ``R R'``, until a fraction of a unit of log density is left.

    ``R`` is ``factor`` ``(theta, theta)``. Returns the minimum and the new ``R``.

    SciPy's line search takes a gradient at every trial point, and each costs a factorisation per coordinate.
    """
    value, step_length = cost(theta), 1e-3

    def gradient_at(x: np.ndarray, value: float) -> np.ndarray:
        changes = cost.along(theta + factor @ x, step_length * factor.T) - value
        return np.nan_to_num(changes / step_length, posinf=0.0, neginf=0.0)

    x, inverse = np.zeros(len(theta)), np.eye(len(theta))
    gradient, small_falls = gradient_at(x, value), 0
    for _ in range(40 + 2 * len(theta)):
        step = -inverse @ gradient
        step /= max(1.0, abs(np.linalg.norm(factor @ step)))
        for _ in range(12):
            if (trial := cost(theta + factor @ (x + step))) < value + 1e-4 * gradient @ step:
                break
            step /= 3
        else:
            break
        # Early on the curvature is overestimated, so a step that falls as far as its gradient promises is too short.
        while trial - value < 0.8 * gradient @ step and np.linalg.norm(factor @ step) < 0.5:
            if not (longer := cost(theta + factor @ (x + 3 * step))) < trial:
                break
            step, trial = 3 * step, longer
        small_falls = small_falls + 1 if value - trial < 0.05 else 0
        x, value = x + step, trial
        if small_falls == 2:
            break
        change = gradient_at(x, value) - gradient
        gradient = gradient + change
        if step @ change > 0:
            turn = np.eye(len(x)) - np.outer(step, change) / (step @ change)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    values, vectors = np.linalg.eigh(inverse)
    return theta + factor @ x, factor @ (vectors * np.sqrt(np.clip(values, 1e-6, 1e4)))


def covariance_factor(cost: Cost, mode: np.ndarray, factor: np.ndarray, hyper: np.ndarray) -> np.ndarray:
    """``R`` with ``R R' = (Hessian + I_hyper / WIDEST^2)^-1``, from second differences along ``factor``'s columns."""
    size, lowest = len(mode), cost(mode)
    if not size:
        return factor
    factor = _narrowed(cost, mode, factor, lowest) / 2
    up, down = (cost.along(mode, sign * factor.T) - lowest for sign in (1, -1))
    hessian = np.diag(up + down)
    i, j = np.triu_indices(size, 1)
    hessian[i, j] = hessian[j, i] = cost.along(mode, factor.T[i] + factor.T[j]) - lowest - up[i] - up[j]
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian, posinf=0.0, neginf=0.0))
    wide = factor[hyper] / WIDEST
    return _narrowed(
        cost, mode, factor @ inverse_square_root((vectors * abs(values)) @ vectors.T + wide.T @ wide), lowest
    )


def _narrowed(cost: Cost, mode: np.ndarray, factor: np.ndarray, lowest: float) -> np.ndarray:
    """Shorten each column ``r`` of ``factor`` until ``cost(mode + r) + cost(mode - r) - 2 cost(mode) < 3``."""
    factor = factor.copy()
    for axis in factor.T:
        for _ in range(20):
            if cost.along(mode, np.array([axis, -axis])).sum() - 2 * lowest < 3:
                break
            axis /= 1.5
    return factor
