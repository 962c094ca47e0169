"""Counts out of a number of trials."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.models.families.base import LOGIT, Extra, Family
from mbym_jax.models.priors.parameters import Values


class Binomial(Family):
    """``y ~ Binomial(trials, logistic(eta))``."""

    name = "binomial"
    title = "binomial"
    exposure = "trials"
    link = LOGIT
    quantity = "probability"
    reference = None

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        return y * eta - known * jax.nn.softplus(eta)

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        return special.gammaln(known + 1) - special.gammaln(y + 1) - special.gammaln(known - y + 1)

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return known * fitted * (1 - fitted)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> Any:
        # What is left of a fractional number of trials is one more trial, which counts for that fraction.
        whole, part = np.divmod(known, 1)
        drawn = rng.binomial(whole.astype(np.int64), fitted)
        return drawn + part * rng.binomial(1, fitted) if part.any() else drawn

    def open_ends(self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray) -> tuple[Any, Any]:
        return lower == 0, upper == known
