"""Measurements whose logit or log is Gaussian. They are given, predicted and scored on their natural scale."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from mbym_jax.models.families.base import Extra, Parameter, ResponseLaw
from mbym_jax.models.families.built_in.gaussian import Gaussian, KnownGaussian
from mbym_jax.models.families.links import LOG, LOGIT
from mbym_jax.models.priors.parameters import Values

_FLOAT = np.finfo(float)
_NODES, _WEIGHTS = hermegauss(40)


class Transformed(ResponseLaw):
    """``link(y) ~ Normal(eta, sd^2)``, where ``sd`` is a known standard error on that scale, or else the noise.

    The density is that of ``y`` itself, so the criteria compare with those of other families.
    """

    name = "gaussian"
    exposure = "none"
    normal: ClassVar[Gaussian] = Gaussian()
    quantity = "median"

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return self.normal.parameters(spread)

    def spread(self, y: np.ndarray) -> tuple[float, float]:
        return self.normal.spread(self.link.forward(y))

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        return self.normal.log_constant(y, known) + np.log(self.link.slope(y))

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return self.normal.at_most(self.link.forward(y), self.link.forward(fitted), known, extra)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        drawn = self.link.inverse(self.normal.draw(rng, self.link.forward(fitted), known, extra))
        return np.clip(drawn, _FLOAT.tiny, np.nextafter(self.bounds[1], 0))


class LogNormal(Transformed):
    """``log(y)`` is Gaussian."""

    name = "lognormal"
    title = "log-normal"
    link = LOG
    bounds = (0.0, np.inf)

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        return self.normal.log_kernel(jnp.log(y), eta, known, extra)

    def mean(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return fitted * np.exp(self.normal.variance(fitted, known, extra) / 2)

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return self.mean(fitted, known, extra) ** 2 * np.expm1(self.normal.variance(fitted, known, extra))


class LogitNormal(Transformed):
    """``logit(y)`` is Gaussian. Its moments have no closed form, and come from Gauss-Hermite quadrature."""

    title = "logit-normal"
    link = LOGIT
    bounds = (0.0, 1.0)

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        return self.normal.log_kernel(jnp.log(y) - jnp.log1p(-y), eta, known, extra)

    def mean(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return self._moment(fitted, known, extra, about=np.zeros(()), power=1)

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return self._moment(fitted, known, extra, about=self.mean(fitted, known, extra), power=2)

    def _moment(self, fitted: np.ndarray, known: np.ndarray, extra: Extra, about: np.ndarray, power: int) -> np.ndarray:
        eta, sd = special.logit(fitted), np.sqrt(self.normal.variance(fitted, known, extra))
        total = np.zeros(fitted.shape)
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            total += weight * (special.expit(eta + sd * node) - about) ** power
        return total


class KnownLogNormal(LogNormal):
    """The Fay-Herriot model on logs. Its inverse link is the true mean that the direct estimate is of."""

    normal = KnownGaussian()
    reads_sd = True
    quantity = "mean"


class KnownLogitNormal(LogitNormal):
    """The Fay-Herriot model on logits. Its inverse link is the true proportion."""

    normal = KnownGaussian()
    reads_sd = True
    quantity = "proportion"


# The others have no names of their own. The key transform chooses among them.
NAMED = (LogNormal(),)
