"""Counts against expected counts."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy import special

from mbym_jax.models.families.base import Family
from mbym_jax.models.priors.book import PriorBook
from mbym_jax.models.priors.named import POSITIVE
from mbym_jax.models.priors.parameters import Values, Vector


class Poisson(Family):
    """``y ~ Poisson(E exp(eta))``."""

    exposure = "expected"

    def log_kernel(self, y: Array, eta: Array, exposure: Array, extra: Values) -> Array:
        return y * eta - exposure * jnp.exp(eta)

    def log_constant(self, y: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return y * np.log(exposure) - special.gammaln(y + 1)

    def variance(self, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> np.ndarray:
        return exposure * mean

    def draw(self, rng: np.random.Generator, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> Any:
        # NumPy refuses rates beyond 2^63. That far out, a count equals its rate to nine digits.
        rate = exposure * mean
        return np.where(rate < 1e18, rng.poisson(np.minimum(rate, 1e18)), rate)


class NegativeBinomial(Poisson):
    """The mean is ``E exp(eta)``, and the variance ``mean + mean^2 / size``."""

    parameter_names = ("size",)

    def parameters(self, priors: PriorBook, outcomes: Sequence[str], spread: float) -> list[Vector]:
        return [Vector("size", priors.take("size"), POSITIVE, outcomes, start=10.0)]

    def log_kernel(self, y: Array, eta: Array, exposure: Array, extra: Values) -> Array:
        size = extra["size"]
        rising = gammaln(y + size) - gammaln(size) - y * jnp.log(size)
        return rising + y * eta - (y + size) * jnp.log1p(exposure * jnp.exp(eta) / size)

    def variance(self, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> np.ndarray:
        return exposure * mean * (1 + exposure * mean / extra["size"])

    def draw(self, rng: np.random.Generator, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> Any:
        return super().draw(rng, rng.gamma(extra["size"], mean / extra["size"]), exposure, extra)
