"""Measurements above 0, and between 0 and 1.

Both densities are written with Stirling's formula, so that terms as large as the shape never have to cancel.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.distributions.hyperpriors.log_gamma import HALF_LOG_2PI, stirling_error
from mbym_jax.models.families.base import Extra, Parameter, ResponseLaw
from mbym_jax.models.families.links import CAUCHIT, LOGIT, OTHER_CHANCES, floored, log_chances
from mbym_jax.models.priors.named import POSITIVE
from mbym_jax.models.priors.parameters import Values

_FLOAT = np.finfo(float)


def _gamma_kernel(shape: Array, log_ratio: Array) -> Array:
    """``log(sqrt(2 pi) y f(y))`` for the gamma density ``f``, at ``log_ratio = log(y / mean)``."""
    return shape * (log_ratio - jnp.expm1(log_ratio)) + jnp.log(shape) / 2 - stirling_error(shape)


class Gamma(ResponseLaw):
    """The mean is ``exp(eta)``, and the variance ``mean^2 / shape``."""

    name = "gamma"
    title = "gamma"
    exposure = "none"
    bounds = (0.0, np.inf)
    quantity = "mean"

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return (Parameter("shape", POSITIVE, "gamma(1, 0.01)", "gamma(1, 0.01)", 10.0),)

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        return _gamma_kernel(extra["shape"], jnp.log(y) - eta)

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        return -np.log(y) - HALF_LOG_2PI

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return fitted**2 / extra["shape"]

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return special.gammainc(extra["shape"], extra["shape"] * y / fitted)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return np.clip(rng.gamma(extra["shape"], fitted / extra["shape"]), _FLOAT.tiny, _FLOAT.max)


class Beta(ResponseLaw):
    """``y ~ Beta(c m, c (1 - m))``, where ``m`` is the inverse link and ``c`` the ``concentration``."""

    name = "beta"
    title = "beta"
    exposure = "none"
    bounds = (0.0, 1.0)
    link = LOGIT
    other_links = OTHER_CHANCES
    quantity = "mean"

    @property
    def has_plain_shape(self) -> bool:  # type: ignore[override]
        return self.link != CAUCHIT

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return (Parameter("concentration", POSITIVE, "gamma(1, 0.01)", "gamma(1, 0.1)", 10.0),)

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        # Two gammas with one rate, at y and 1 - y, given that their sum is 1.
        total = extra["concentration"]
        found = -_gamma_kernel(total, jnp.zeros_like(total))
        for log_share, log_mean in zip((jnp.log(y), jnp.log1p(-y)), log_chances(self.link, eta), strict=True):
            held = floored(log_mean)
            found += _gamma_kernel(total * jnp.exp(held), log_share - held) + (log_mean - held)
        return found

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        return -np.log(y) - np.log1p(-y) - HALF_LOG_2PI

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return fitted * (1 - fitted) / (1 + extra["concentration"])

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return special.betainc(extra["concentration"] * fitted, extra["concentration"] * (1 - fitted), y)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return np.clip(draw_beta(rng, fitted, extra["concentration"]), _FLOAT.tiny, 1 - _FLOAT.epsneg)


def draw_beta(rng: np.random.Generator, mean: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """Beta draws, also where ``mean`` has been rounded to 0 or 1."""
    return rng.beta(*(np.maximum(share * concentration, 1e-300) for share in (mean, 1 - mean)))


NAMED = (Gamma(), Beta())
