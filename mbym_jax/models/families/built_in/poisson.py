"""Counts against expected counts."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.distributions.hyperpriors.log_gamma import log_rising
from mbym_jax.models.families.base import Extra, Parameter, ResponseLaw
from mbym_jax.models.families.links import LOGIT, log_hazard_of
from mbym_jax.models.priors.named import POSITIVE
from mbym_jax.models.priors.parameters import Values


def _draw_poisson(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    # NumPy refuses rates beyond 2^63. That far out, a count equals its rate to nine digits.
    return np.where(rate < 1e18, rng.poisson(np.minimum(rate, 1e18)), rate)


def hazard_at_first(rng: np.random.Generator, hazard: np.ndarray) -> np.ndarray:
    """Draw how much of a ``hazard`` has gone by at the first event, given that there is one."""
    return -np.log1p(rng.random(hazard.shape) * np.expm1(-hazard))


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
        return _draw_poisson(rng, known * fitted)

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        return lower == 0, False

    def log_hazard(self, eta: Array, known: Array, extra: Values) -> Array:
        """Return the log of ``hazard``, in JAX."""
        return jnp.log(known) + eta

    def hazard(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        """Return ``-log P(0)``."""
        return known * fitted

    def draw_positive(
        self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra
    ) -> np.ndarray:
        """Draw counts that are not 0: the time of the first event of a process, and then the events after it."""
        rate = self.hazard(fitted, known, extra)
        return 1 + _draw_poisson(rng, np.maximum(rate - hazard_at_first(rng, rate), 0))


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

    def log_hazard(self, eta: Array, known: Array, extra: Values) -> Array:
        log_size = jnp.log(extra["size"])
        return log_size + log_hazard_of(LOGIT, jnp.log(known) + eta - log_size)

    def hazard(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return extra["size"] * np.log1p(known * fitted / extra["size"])

    def draw_positive(
        self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra
    ) -> np.ndarray:
        # The process has a gamma for its rate, which the first event updates. Time is in units of size / mean.
        size, end = extra["size"], known * fitted / extra["size"]
        first = np.expm1(hazard_at_first(rng, self.hazard(fitted, known, extra)) / size)
        return 1 + _draw_poisson(rng, rng.gamma(size + 1, np.maximum(end - first, 0) / (1 + first)))


NAMED = (Poisson(), NegativeBinomial())
