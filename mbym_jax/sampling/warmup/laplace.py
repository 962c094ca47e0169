"""Find the bulk of the posterior with a Laplace approximation, so that warm-up can be short."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from mbym_jax.linalg.dense import inverse_square_root
from mbym_jax.models.observations import Observations
from mbym_jax.sampling.moves.program import Evaluation, Program, StandardPosition
from mbym_jax.sampling.target.density import Target
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation
from mbym_jax.sampling.warmup.adaptation import constant_mean
from mbym_jax.sampling.warmup.regression import Regression

# Hyperparameters are logs and logits, so a flat direction is given no more than this standard deviation.
WIDEST = 1.5


class LaplaceFit(NamedTuple):
    """``theta ~ N(mode, factor factor')``, with ``beta`` and the modes of ``Z`` and ``F`` at that mode."""

    mode: np.ndarray
    factor: np.ndarray
    beta: np.ndarray
    effect: np.ndarray
    field: np.ndarray

    def draws(self, rng: np.random.Generator) -> np.ndarray:
        """``(draw, theta)``, enough to fit the first proposal to."""
        return self.mode + rng.standard_normal((40 + 6 * len(self.mode), len(self.mode))) @ self.factor.T


class Laplace:
    """Laplace's method for one model. Nothing here needs to be accurate for the draws to be exact."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._regression = Regression(target.model, target.coordinates)

    def fit(self, program: Program, observations: Observations) -> LaplaceFit:
        """Alternate between the mode of the effect given ``theta``, and the mode of ``theta``'s marginal."""
        theta, beta_factor = self._regression.fit(observations)
        factor = 0.1 * np.eye(len(theta))
        factor[: len(beta_factor), : len(beta_factor)] = beta_factor
        effect = field = np.zeros(self._target.model.shape)
        for _ in range(3):
            cost, effect, field = self._newton(program, theta, effect, field, observations)
            before = cost(theta)
            theta, factor = _minimise(cost, theta, factor)
            if before - cost(theta) < 1:
                break
        cost, effect, field = self._newton(program, theta, effect, field, observations)
        factor = _covariance_factor(cost, theta, factor, self._target)
        return LaplaceFit(theta, factor, self._target.beta_of(theta), effect, field)

    def _newton(
        self, program: Program, theta: np.ndarray, effect: np.ndarray, field: np.ndarray, observations: Observations
    ) -> tuple["_MarginalCost", np.ndarray, np.ndarray]:
        """Repeat ``Z = E[Z | theta]`` under the approximation at ``Z``, which takes it to its mode given ``theta``."""
        target, beta = self._target, self._target.beta_of(theta)

        def expanded() -> _MarginalCost:
            return _MarginalCost(program, target.approximate(observations, beta, effect), field)

        for _ in range(30):
            mode = expanded().at_mode(theta)
            if not np.isfinite(mode.frame.log_constant):
                raise FloatingPointError("the field's precision cannot be factorised")
            step, field = np.asarray(mode.effect) - effect, np.asarray(mode.position.field)
            longest = 1 + abs(effect) / 2  # a full step overshoots where a count is far above its expectation
            effect = effect + np.clip(step, -longest, longest)
            if not abs(step).max() > 0.02:
                break
        return expanded(), effect, field


class _MarginalCost:
    """``-log p(theta | y) ~ -log p(theta, z = 0 | y)``, since the standard coordinates ``z`` are nearly ``N(0, I)``."""

    def __init__(self, program: Program, approximation: GaussianApproximation, field: np.ndarray) -> None:
        self._evaluate = partial(program.evaluate, approximation, program.untuned(constant_mean(program.target, field)))
        self._each = program.each
        self._centre = jax.device_put(StandardPosition.of(program.target, None))

    def at_mode(self, theta: np.ndarray) -> Evaluation:
        return self._evaluate(self._centre._replace(theta=theta))

    def __call__(self, theta: np.ndarray) -> float:
        value = -float(self.at_mode(theta).log_density)
        return value if np.isfinite(value) else np.inf

    def along(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The cost at ``theta`` plus each row of ``steps``."""
        return np.array(self._each(self, theta + steps))


def _minimise(cost: _MarginalCost, theta: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def _covariance_factor(cost: _MarginalCost, mode: np.ndarray, factor: np.ndarray, target: Target) -> np.ndarray:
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
    hyper = factor[target.coordinates.hyper] / WIDEST
    return _narrowed(
        cost, mode, factor @ inverse_square_root((vectors * abs(values)) @ vectors.T + hyper.T @ hyper), lowest
    )


def _narrowed(cost: _MarginalCost, mode: np.ndarray, factor: np.ndarray, lowest: float) -> np.ndarray:
    """Shorten each column ``r`` of ``factor`` until ``cost(mode + r) + cost(mode - r) - 2 cost(mode) < 3``."""
    factor = factor.copy()
    for axis in factor.T:
        for _ in range(20):
            if cost.along(mode, np.array([axis, -axis])).sum() - 2 * lowest < 3:
                break
            axis /= 1.5
    return factor
