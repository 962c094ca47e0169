"""Counts out of a number of trials."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.models.families.base import Family
from mbym_jax.models.priors.parameters import Values


class Binomial(Family):
    """``y ~ Binomial(trials, logistic(eta))``."""

    exposure = "trials"
    quantity = "probability"
    reference = None

    def log_kernel(self, y: Array, eta: Array, exposure: Array, extra: Values) -> Array:
        return y * eta - exposure * jax.nn.softplus(eta)

    def log_constant(self, y: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return special.gammaln(exposure + 1) - special.gammaln(y + 1) - special.gammaln(exposure - y + 1)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def link(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def variance(self, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> np.ndarray:
        return exposure * mean * (1 - mean)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> Any:
        return rng.binomial(exposure.astype(np.int64), mean)

    def open_ends(self, lower: np.ndarray, upper: np.ndarray, exposure: np.ndarray) -> tuple[Any, Any]:
        return lower == 0, upper == exposure
