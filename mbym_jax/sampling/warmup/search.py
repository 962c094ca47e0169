"""The mode and the curvature of a marginal posterior, from its values, or from its gradient where there is one."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mbym_jax.linalg.dense import inverse_square_root
from mbym_jax.sampling.coordinates import WIDEST

# A longer step could pass over a mode. Hyperparameters are logs and logits.
LONGEST_STEP = 0.7
# A search is hopeless if it would need this many times what its last three steps gained.
PATIENCE = 10


def _in_turn(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return list(map(work, items))


class Cost(NamedTuple):
    """``-log p(theta | y)``, nearly and up to a constant.

    Attributes
    ----------
    each
        Maps a function over several points, as ``Program.each`` does.
    gradient
        That of ``log_density``, if it has one.
    """

    log_density: Callable[[np.ndarray], Any]
    each: Callable[..., list[Any]] = _in_turn
    gradient: Callable[[np.ndarray], np.ndarray] | None = None

    def __call__(self, theta: np.ndarray) -> float:
        value = -float(self.log_density(theta))
        return value if np.isfinite(value) else np.inf

    def along(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The cost at ``theta`` plus each row of ``steps``."""
        return np.array(self.each(self, theta + steps))

    def slopes(self, theta: np.ndarray, value: float, factor: np.ndarray) -> np.ndarray:
        """The derivative along each column of ``factor``, at a point whose cost is ``value``."""
        if self.gradient is None:
            slopes = (self.along(theta, 1e-3 * factor.T) - value) / 1e-3
        else:
            slopes = -self.gradient(theta) @ factor
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def minimise(
    cost: Cost,
    theta: np.ndarray,
    factor: np.ndarray,
    ceiling: float = np.inf,
    has_arrived: Callable[[np.ndarray], bool] = lambda theta: False,
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise ``cost`` by BFGS from the inverse Hessian ``R R'``, until a fraction of a unit of log density is left.

    ``R`` is ``factor`` ``(theta, direction)``, and the search keeps to its columns. It also ends where it
    ``has_arrived``, or has no hope of a cost below ``ceiling``. Returns the minimum and the new ``R``.

    SciPy's line search takes a gradient at every trial point, and each costs a factorisation per coordinate.
    """
    value, size = cost(theta), factor.shape[1]
    if not size or not np.isfinite(value):
        return theta, factor
    x, inverse = np.zeros(size), np.eye(size)
    gradient, falls = cost.slopes(theta, value, factor), []
    for _ in range(40 + 2 * size):
        step = -inverse @ gradient
        step /= max(1.0, float(np.linalg.norm(factor @ step)) / LONGEST_STEP)
        for _ in range(12):
            if (trial := cost(theta + factor @ (x + step))) < value + 1e-4 * gradient @ step:
                break
            step /= 3
        else:
            break
        # Early on the curvature is overestimated, so a step that falls as far as its gradient promises is too short.
        while trial - value < 0.8 * gradient @ step and np.linalg.norm(factor @ step) < LONGEST_STEP / 3:
            if not (longer := cost(theta + factor @ (x + 3 * step))) < trial:
                break
            step, trial = 3 * step, longer
        falls.append(value - trial)
        x, value = x + step, trial
        is_hopeless = value - PATIENCE * sum(falls[-3:]) > ceiling
        if (len(falls) > 1 and (max(falls[-2:]) < 0.02 or is_hopeless)) or has_arrived(theta + factor @ x):
            break
        change = cost.slopes(theta + factor @ x, value, factor) - gradient
        gradient = gradient + change
        if step @ change > 0:
            turn = np.eye(size) - np.outer(step, change) / (step @ change)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    values, vectors = np.linalg.eigh(inverse)
    return theta + factor @ x, factor @ (vectors * np.sqrt(np.clip(values, 1e-6, 1e4)))


def covariance_factor(cost: Cost, mode: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """``R`` with ``R R' = (Hessian + I / WIDEST^2)^-1``, from second differences along ``factor``'s columns."""
    size, lowest = len(mode), cost(mode)
    if not size:
        return factor
    if cost.gradient is not None:
        return _from_gradients(cost.gradient, mode)
    factor = _narrowed(cost, mode, factor, lowest) / 2
    up, down = (cost.along(mode, sign * factor.T) - lowest for sign in (1, -1))
    hessian = np.diag(up + down)
    i, j = np.triu_indices(size, 1)
    hessian[i, j] = hessian[j, i] = cost.along(mode, factor.T[i] + factor.T[j]) - lowest - up[i] - up[j]
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian, posinf=0.0, neginf=0.0))
    wide = factor / WIDEST
    return _narrowed(
        cost, mode, factor @ inverse_square_root((vectors * abs(values)) @ vectors.T + wide.T @ wide), lowest
    )


def _from_gradients(gradient: Callable[[np.ndarray], np.ndarray], mode: np.ndarray) -> np.ndarray:
    """The same from differences of the gradient."""
    changes = [gradient(mode - step) - gradient(mode + step) for step in 0.02 * np.eye(len(mode))]
    hessian = np.nan_to_num(np.array(changes) / 0.04, posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh(hessian + hessian.T)
    return inverse_square_root((vectors * (abs(values) / 2 + WIDEST**-2)) @ vectors.T)


def _narrowed(cost: Cost, mode: np.ndarray, factor: np.ndarray, lowest: float) -> np.ndarray:
    """Shorten each column ``r`` of ``factor`` until ``cost(mode + r) + cost(mode - r) - 2 cost(mode) < 3``."""
    factor = factor.copy()
    for axis in factor.T:
        for _ in range(20):
            if cost.along(mode, np.array([axis, -axis])).sum() - 2 * lowest < 3:
                break
            axis /= 1.5
    return factor
