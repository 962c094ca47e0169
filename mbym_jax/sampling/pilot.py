"""Find the bulk of the posterior with a Laplace approximation, so that warm-up can be short."""

from functools import partial

import jax
import numpy as np

from mbym_jax.models.observations import Observations
from mbym_jax.sampling.regression import Regression, inverse_root
from mbym_jax.sampling.sweep import Probe, Sweeper
from mbym_jax.sampling.target import Pilot, Position, Target
from mbym_jax.sampling.tuning import constant_guess

# Hyperparameters are logs and logits, so a flat direction is given no more than this standard deviation.
WIDEST = 1.5


class Search:
    """Laplace's method for one model. Nothing here needs to be accurate for the draws to be exact."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._regression = Regression(target.model, target.coordinates)
        self.beta = jax.jit(lambda theta: target.coordinates.decode_fixed(theta)[0])

    def run(self, sweeper: Sweeper, observations: Observations) -> tuple[np.ndarray, ...]:
        """The modes of the fixed effects, the effect, the field and ``theta``, and a root of ``theta``'s covariance."""
        theta, beta_root = self._regression.fit(observations)
        root = 0.1 * np.eye(len(theta))
        root[: len(beta_root), : len(beta_root)] = beta_root
        effect = field = np.zeros(self._target.model.shape)
        for _ in range(3):
            cost, effect, field = self._newton(sweeper, theta, effect, field, observations)
            before = cost(theta)
            theta, root = _descend(cost, theta, root)
            if before - cost(theta) < 1:
                break
        cost, effect, field = self._newton(sweeper, theta, effect, field, observations)
        return np.asarray(self.beta(theta)), effect, field, theta, _spread(cost, theta, root, self._target)

    def _newton(
        self, sweeper: Sweeper, theta: np.ndarray, effect: np.ndarray, field: np.ndarray, observations: Observations
    ) -> tuple["_Laplace", np.ndarray, np.ndarray]:
        """Move the expansion point to the effect's mode given ``theta``."""
        target, beta = self._target, self.beta(theta)

        def laplace() -> _Laplace:
            return _Laplace(sweeper, target.expand(observations, beta, effect), field)

        for _ in range(30):
            mode = laplace().at_mode(theta)
            if not np.isfinite(mode.frame.constant):
                raise FloatingPointError("the field's precision cannot be factorised")
            step, field = np.asarray(mode.effect) - effect, np.asarray(mode.position.field)
            effect = effect + np.clip(step, -_reach(effect), _reach(effect))
            if not abs(step).max() > 0.02:
                break
        return laplace(), effect, field


def _reach(effect: np.ndarray) -> np.ndarray:
    """How far a Newton step may go. A full one overshoots where a count is far above its expectation."""
    return 1 + abs(effect) / 2


class _Laplace:
    """Minus the approximate log marginal posterior of ``theta``."""

    def __init__(self, sweeper: Sweeper, pilot: Pilot, field: np.ndarray) -> None:
        target = sweeper.target
        self._probe = partial(sweeper.probe, pilot, sweeper.plain_chart(constant_guess(target, field)))
        self._each = sweeper.each
        zeros = jax.device_put(np.zeros(target.model.shape))
        self._centre = zeros, zeros if target.has_noise else None

    def at_mode(self, theta: np.ndarray) -> Probe:
        return self._probe(Position(theta, *self._centre))

    def __call__(self, theta: np.ndarray) -> float:
        value = -float(self.at_mode(theta).log_density)
        return value if np.isfinite(value) else np.inf

    def along(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The cost at ``theta`` plus each row of ``steps``."""
        return np.array(self._each(self, theta + steps))


def _descend(cost: _Laplace, theta: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """BFGS from the inverse curvature ``root root'``, until the gain left is a fraction of a unit of log density.

    SciPy's line search takes a gradient at every trial point, and each costs a factorisation per coordinate.
    """
    value, step_length = cost(theta), 1e-3

    def slope_at(x: np.ndarray, value: float) -> np.ndarray:
        changes = cost.along(theta + root @ x, step_length * root.T) - value
        return np.nan_to_num(changes / step_length, posinf=0.0, neginf=0.0)

    x, inverse = np.zeros(len(theta)), np.eye(len(theta))
    slope, small_gains = slope_at(x, value), 0
    for _ in range(40 + 2 * len(theta)):
        step = -inverse @ slope
        step /= max(1.0, abs(np.linalg.norm(root @ step)))
        for _ in range(12):
            if (trial := cost(theta + root @ (x + step))) < value + 1e-4 * slope @ step:
                break
            step /= 3
        else:
            break
        # Early on the curvature is overestimated, so a step that gains as much as its slope promises is too short.
        while trial - value < 0.8 * slope @ step and np.linalg.norm(root @ step) < 0.5:
            if not (longer := cost(theta + root @ (x + 3 * step))) < trial:
                break
            step, trial = 3 * step, longer
        small_gains = small_gains + 1 if value - trial < 0.05 else 0
        x, value = x + step, trial
        if small_gains == 2:
            break
        change = slope_at(x, value) - slope
        slope = slope + change
        if step @ change > 0:
            turn = np.eye(len(x)) - np.outer(step, change) / (step @ change)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    values, vectors = np.linalg.eigh(inverse)
    return theta + root @ x, root @ (vectors * np.sqrt(np.clip(values, 1e-6, 1e4)))


def _spread(cost: _Laplace, mode: np.ndarray, root: np.ndarray, target: Target) -> np.ndarray:
    """A root of the covariance, from second differences along ``root``, narrowed where the density drops away."""
    size, lowest = len(mode), cost(mode)
    if not size:
        return root
    root = _narrowed(cost, mode, root, lowest) / 2
    up, down = (cost.along(mode, sign * root.T) - lowest for sign in (1, -1))
    curvature = np.diag(up + down)
    i, j = np.triu_indices(size, 1)
    curvature[i, j] = curvature[j, i] = cost.along(mode, root.T[i] + root.T[j]) - lowest - up[i] - up[j]
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0.0, neginf=0.0))
    hyper = root[target.coordinates.hyper] / WIDEST
    return _narrowed(cost, mode, root @ inverse_root((vectors * abs(values)) @ vectors.T + hyper.T @ hyper), lowest)


def _narrowed(cost: _Laplace, mode: np.ndarray, root: np.ndarray, lowest: float) -> np.ndarray:
    root = root.copy()
    for axis in root.T:
        for _ in range(20):
            if cost.along(mode, np.array([axis, -axis])).sum() - 2 * lowest < 3:
                break
            axis /= 1.5
    return root
