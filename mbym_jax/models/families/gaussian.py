"""Measurements on the whole line."""

from collections.abc import Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.models.families.base import IDENTITY, Extra, Family, Parameter
from mbym_jax.models.priors.named import SCALE
from mbym_jax.models.priors.parameters import Values

Numbers = TypeVar("Numbers", np.ndarray, Array)


class Gaussian(Family):
    """``y ~ Normal(eta, noise^2)``."""

    name = "gaussian"
    title = "Gaussian"
    exposure = "none"
    link = IDENTITY
    quantity = "mean"

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return (Parameter("noise", SCALE, f"pc({3 * spread:.4g}, 0.01)", "gamma_precision(1, 5e-5)", spread / 2),)

    def spread(self, y: np.ndarray) -> tuple[float, float]:
        return float(np.sqrt(np.mean(y**2))) or 1.0, float(y.std()) or 1.0

    def _sd(self, known: Numbers, extra: Mapping[str, Numbers]) -> Numbers:
        return extra["noise"]

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        sd = self._sd(known, extra)
        return -0.5 * jnp.square((y - eta) / sd) - jnp.log(sd)

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        return np.full(y.shape, -0.5 * np.log(2 * np.pi))

    def mean(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return fitted

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return np.broadcast_to(self._sd(known, extra) ** 2, fitted.shape)

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return special.ndtr((y - fitted) / self._sd(known, extra))

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return rng.normal(fitted, self._sd(known, extra))


class KnownGaussian(Gaussian):
    """``y ~ Normal(eta, sd^2)`` with each row's ``sd`` known, as in the Fay-Herriot model."""

    reads_sd = True

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return ()

    def _sd(self, known: Numbers, extra: Mapping[str, Numbers]) -> Numbers:
        return known
