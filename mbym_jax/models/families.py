"""Likelihoods. The samplers need only ``log_kernel``: they take its derivatives themselves."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy import special

from mbym_jax.data.dataset import Exposure
from mbym_jax.models.hyperparameters import Values, Vector
from mbym_jax.models.prior_book import PriorBook
from mbym_jax.models.priors import POSITIVE, SCALE


class Family:
    """A likelihood for a response ``y``, given the linear predictor ``eta`` and an exposure.

    The log density is ``log_kernel + log_constant``. ``extra`` holds the family's own parameters, row by row.
    """

    exposure: ClassVar[Exposure]
    parameter_names: ClassVar[tuple[str, ...]] = ()
    # What ``mean`` is called, and the value that exceedance probabilities refer to (None: the overall mean).
    quantity: ClassVar[str] = "relative risk"
    reference: ClassVar[float | None] = 1.0

    def parameters(self, priors: PriorBook, outcomes: Sequence[str], spread: float) -> list[Vector]:
        """The family's own parameters, one of each for every outcome."""
        return []

    def spread(self, y: np.ndarray) -> tuple[float, float]:
        """The rough size of ``eta``, and of its variation."""
        return 1.0, 1.0

    def log_kernel(self, y: Array, eta: Array, exposure: Array, extra: Values) -> Array:
        raise NotImplementedError

    def log_constant(self, y: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link: the mean response for each unit of exposure."""
        return np.exp(eta)

    def link(self, mean: np.ndarray) -> np.ndarray:
        """The inverse of ``mean``."""
        return np.log(mean)

    def variance(self, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> np.ndarray:
        """The variance of the response, given ``mean``."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> Any:
        raise NotImplementedError

    def open_ends(self, lower: np.ndarray, upper: np.ndarray, exposure: np.ndarray) -> tuple[Any, Any]:
        """The rows whose likelihood stays positive as ``eta`` falls without end, and as it rises."""
        return lower == 0, np.zeros(len(lower), dtype=bool)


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


class Gaussian(Family):
    """``y ~ Normal(eta, noise^2)``."""

    exposure = "none"
    parameter_names = ("noise",)
    quantity = "mean"
    reference = None

    def parameters(self, priors: PriorBook, outcomes: Sequence[str], spread: float) -> list[Vector]:
        priors.add_presets({"inla": {"noise": "gamma_precision(1, 5e-5)"}})
        given = priors.take("noise", f"pc({3 * spread:.4g}, 0.01)")
        return [Vector("noise", given, SCALE, outcomes, start=spread / 2)]

    def spread(self, y: np.ndarray) -> tuple[float, float]:
        return float(np.sqrt(np.mean(y**2))) or 1.0, float(y.std()) or 1.0

    def log_kernel(self, y: Array, eta: Array, exposure: Array, extra: Values) -> Array:
        return -0.5 * jnp.square((y - eta) / extra["noise"]) - jnp.log(extra["noise"])

    def log_constant(self, y: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return np.full(y.shape, -0.5 * np.log(2 * np.pi))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def link(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def variance(self, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> np.ndarray:
        return np.broadcast_to(extra["noise"] ** 2, mean.shape)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, exposure: np.ndarray, extra: dict[str, Any]) -> Any:
        return rng.normal(mean, extra["noise"])

    def open_ends(self, lower: np.ndarray, upper: np.ndarray, exposure: np.ndarray) -> tuple[Any, Any]:
        return np.zeros(len(lower), dtype=bool), np.zeros(len(lower), dtype=bool)


FAMILIES: dict[str, Family] = {
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "gaussian": Gaussian(),
}
