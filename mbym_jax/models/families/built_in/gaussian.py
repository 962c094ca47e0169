"""Measurements on the whole line."""

from collections.abc import Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.models.families.base import Extra, Parameter, ResponseLaw
from mbym_jax.models.families.links import CAUCHIT, IDENTITY, LOG, LOGIT, Link, log_chances
from mbym_jax.models.priors.named import SCALE
from mbym_jax.models.priors.parameters import Values

Numbers = TypeVar("Numbers", np.ndarray, Array)


class Gaussian(ResponseLaw):
    """The response is normal, with the inverse link as its mean and ``noise`` as its sd."""

    name = "gaussian"
    title = "Gaussian"
    exposure = "none"
    link = IDENTITY
    other_links: tuple[Link, ...] = (LOG, LOGIT, CAUCHIT)
    quantity = "mean"
    takes_sd = True

    @property
    def has_plain_shape(self) -> bool:  # type: ignore[override]
        return self.link == IDENTITY

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return (Parameter("noise", SCALE, f"pc({3 * spread:.4g}, 0.01)", "gamma_precision(1, 5e-5)", spread / 2),)

    def spread(self, y: np.ndarray) -> tuple[float, float]:
        return self.spread_of_response(y) if self.link == IDENTITY else (1.0, 1.0)

    def noise_spread(self, y: np.ndarray) -> float:
        _, spread = self.spread_of_response(y)
        return spread

    def peak(self, y: np.ndarray, known: np.ndarray, columns: Extra) -> np.ndarray:
        if self.link == IDENTITY:
            return super().peak(y, known, columns)
        highest = np.inf if self.link == LOG else 1.0
        return self.link.forward(np.where((y > 0) & (y < highest), y, np.nan))

    def _sd(self, known: Numbers, extra: Mapping[str, Numbers]) -> Numbers:
        return extra["noise"]

    def _mean(self, eta: Array) -> Array:
        if self.link == IDENTITY:
            return eta
        return jnp.exp(eta if self.link == LOG else log_chances(self.link, eta)[0])

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        sd = self._sd(known, extra)
        return -0.5 * jnp.square((y - self._mean(eta)) / sd) - jnp.log(sd)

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

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        # Every row's likelihood levels off as its mean nears an end of the link's range. That matters only where it
        # has not fallen to nothing on the way.
        return self.link != IDENTITY and lower <= 0, self.link in (LOGIT, CAUCHIT) and upper >= 1


class KnownGaussian(Gaussian):
    """``y ~ Normal(eta, sd^2)`` with each row's ``sd`` known, as in the Fay-Herriot model."""

    reads_sd = True

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return ()

    def _sd(self, known: Numbers, extra: Mapping[str, Numbers]) -> Numbers:
        return known


NAMED = (Gaussian(),)
