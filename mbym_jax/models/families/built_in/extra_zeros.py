"""Counts whose zeros have a probability of their own."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.models.families.base import Extra, Parameter
from mbym_jax.models.families.built_in.poisson import NegativeBinomial, Poisson
from mbym_jax.models.priors.named import PROBABILITY
from mbym_jax.models.priors.parameters import Values

_ZERO = Parameter("zero_probability", PROBABILITY, "uniform", "logit_normal(-1, 2.23606798)", 0.1)


class ZeroInflatedPoisson(Poisson):
    """``P(y) = p 1[y = 0] + (1 - p) f(y)``, where ``f`` is the law of ``counts`` and ``p`` the ``zero_probability``."""

    name = "zero_inflated_poisson"
    title = "zero-inflated Poisson"
    counts: ClassVar[Poisson] = Poisson()

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return (*self.counts.parameters(spread), _ZERO)

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        zero = extra["zero_probability"]
        counted = jnp.log1p(-zero) + self.counts.log_kernel(y, eta, known, extra)
        # The constant is 0 at y = 0, so it can stay outside the sum.
        return jnp.where(y == 0, jnp.logaddexp(jnp.log(zero), counted), counted)

    def mean(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return (1 - extra["zero_probability"]) * self.counts.mean(fitted, known, extra)

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        zero, mean = extra["zero_probability"], self.counts.mean(fitted, known, extra)
        return (1 - zero) * (self.counts.variance(fitted, known, extra) + zero * mean**2)

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        zero = extra["zero_probability"]
        return zero + (1 - zero) * self.counts.at_most(y, fitted, known, extra)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        drawn = self.counts.draw(rng, fitted, known, extra)
        return np.where(rng.random(drawn.shape) < extra["zero_probability"], 0, drawn)

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        return lower == 0, lower == 0


class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    """The same with negative binomial ``counts``."""

    name = "zero_inflated_negative_binomial"
    title = "zero-inflated negative binomial"
    counts = NegativeBinomial()


class _PositivePoisson(Poisson):
    """A Poisson with the rate ``E exp(eta)``, given that it is not 0."""

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        rate = known * jnp.exp(eta)
        # log(1 - exp(-rate)), which is log(rate) - rate / 2 where the rate could underflow.
        is_tiny = rate < 1e-8
        log_positive = jnp.log(-jnp.expm1(-jnp.where(is_tiny, 1.0, rate)))
        log_positive = jnp.where(is_tiny, jnp.log(known) + eta - rate / 2, log_positive)
        return super().log_kernel(y, eta, known, extra) - log_positive

    def mean(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return (known > 0) / special.exprel(-known * fitted)

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        rate, mean = known * fitted, self.mean(fitted, known, extra)
        # That is the mean times P(y > 1 | y > 0).
        return mean * special.gammainc(2, rate) / np.where(rate > 0, -np.expm1(-rate), 1)

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        rate = np.maximum(known * fitted, 1e-100)
        return np.where(y > 0, 1 + special.gammainc(y + 1, rate) / np.expm1(-rate), 0.0)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        # In a Poisson process, the time of the first event, and then the number of events after it.
        rate = known * fitted
        first = -np.log1p(rng.random(rate.shape) * np.expm1(-rate))
        return (known > 0) + super().draw(rng, np.maximum(rate - first, 0), np.ones(()), extra)


class HurdlePoisson(ZeroInflatedPoisson):
    """``P(0) = p``, whatever ``eta`` is. Other counts follow the Poisson that is not 0."""

    name = "hurdle_poisson"
    title = "hurdle Poisson"
    counts = _PositivePoisson()
    least_positive = 1.0

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        zero = extra["zero_probability"]
        return jnp.where(y == 0, jnp.log(zero), jnp.log1p(-zero) + self.counts.log_kernel(y, eta, known, extra))

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        return lower <= 1, lower == 0


NAMED = (ZeroInflatedPoisson(), ZeroInflatedNegativeBinomial(), HurdlePoisson())
