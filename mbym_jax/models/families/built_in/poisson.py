"""Counts against expected counts."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.distributions.hyperpriors.log_gamma import log_rising
from mbym_jax.models.families.base import Extra, Parameter, ResponseLaw
from mbym_jax.models.priors.named import POSITIVE
from mbym_jax.models.priors.parameters import Values


class Poisson(ResponseLaw):
    """``y ~ Poisson(E exp(eta))``."""

    name = "poisson"
    title = "Poisson"
    exposure = "expected"

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        return y * eta - known * jnp.exp(eta)

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        return y * np.log(known) - special.gammaln(y + 1)

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return known * fitted

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return special.gammaincc(y + 1, known * fitted)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        # NumPy refuses rates beyond 2^63. That far out, a count equals its rate to nine digits.
        rate = known * fitted
        return np.where(rate < 1e18, rng.poisson(np.minimum(rate, 1e18)), rate)

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        return lower == 0, False


class NegativeBinomial(Poisson):
    """The mean is ``E exp(eta)``, and the variance ``mean + mean^2 / size``."""

    name = "negative_binomial"
    title = "negative binomial"

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return (Parameter("size", POSITIVE, "gamma(2, 0.1)", "pc_mgamma(7)", 10.0),)

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        size = extra["size"]
        # Below these sizes the plain difference of log gammas is off by under 1e-9, or 1e-3 in single precision.
        rising = log_rising(size, y, series_from=1e5 if eta.dtype == jnp.float64 else 1e3)
        return rising + y * eta - (y + size) * jnp.log1p(known * jnp.exp(eta) / size)

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return known * fitted * (1 + known * fitted / extra["size"])

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return special.betainc(extra["size"], y + 1, 1 / (1 + known * fitted / extra["size"]))

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return super().draw(rng, rng.gamma(extra["size"], fitted / extra["size"]), known, extra)


NAMED = (Poisson(), NegativeBinomial())
