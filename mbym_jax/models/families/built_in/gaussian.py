"""Measurements on the whole line."""

from collections.abc import Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.models.families.base import Extra, Parameter, ResponseLaw
from mbym_jax.models.families.links import IDENTITY, LOG
from mbym_jax.models.priors.named import SCALE
from mbym_jax.models.priors.parameters import Values

Numbers = TypeVar("Numbers", np.ndarray, Array)


class Gaussian(ResponseLaw):
    """The response is normal, with the inverse link as its mean and ``noise`` as its sd."""

    name = "gaussian"
    title = "Gaussian"
    exposure = "none"
    link = IDENTITY
    other_links = (LOG,)
    quantity = "mean"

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
        return np.log(np.where(y > 0, y, np.nan))

    def _sd(self, known: Numbers, extra: Mapping[str, Numbers]) -> Numbers:
        return extra["noise"]

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        sd = self._sd(known, extra)
        mean = eta if self.link == IDENTITY else jnp.exp(eta)
        return -0.5 * jnp.square((y - mean) / sd) - jnp.log(sd)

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
        # Under the log link every row's likelihood levels off as its mean falls to 0. That matters only where it
        # has not fallen to nothing on the way.
        return self.link == LOG and lower <= 0, False


class KnownGaussian(Gaussian):
    """``y ~ Normal(eta, sd^2)`` with each row's ``sd`` known, as in the Fay-Herriot model."""

    reads_sd = True

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return ()

    def _sd(self, known: Numbers, extra: Mapping[str, Numbers]) -> Numbers:
        return known


NAMED = (Gaussian(),)
