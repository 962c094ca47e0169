"""Counts whose zeros have a probability of their own. Each of R-INLA's three types wraps a family of counts."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.models.families.base import Extra, Parameter, ResponseLaw
from mbym_jax.models.families.built_in.binomial import BetaBinomial, Binomial
from mbym_jax.models.families.built_in.poisson import NegativeBinomial, Poisson
from mbym_jax.models.families.links import LOG, LOGIT, Link, log_chance_of_any, log_hazard_of
from mbym_jax.models.priors.named import POSITIVE, PROBABILITY
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.priors.ranges import between

# Below this mean, a count that is not 0 is all but surely 1, and quotients by its probability would be rounding.
LEAST_MEAN = 1e-9

_ZERO = Parameter("zero_probability", PROBABILITY, "uniform", "logit_normal(-1, 2.23606798)", 0.1)
_POWER = POSITIVE._replace(builders=between(0.0, np.inf).builders, vanishes=0)


class ZeroInflated(ResponseLaw):
    """Type 1: ``P(y) = p 1[y = 0] + (1 - p) f(y)``, for the law ``f`` of ``counts`` and the ``zero_probability``.

    Its ``location`` is ``eta`` itself, on which ``p`` may depend in a subclass.
    """

    def __init__(self, counts: Poisson | Binomial) -> None:
        self.counts = counts
        self.name, self.title = f"zero_inflated_{counts.name}", f"zero-inflated {counts.title}"
        self.exposure, self.link, self.quantity = counts.exposure, counts.link, counts.quantity
        self.has_plain_shape = counts.has_plain_shape

    @property
    def links(self) -> tuple[Link, ...]:
        # An extra zero would have a likelihood even where the log link takes a probability past 1.
        default, *others = self.counts.links
        return default, *(link for link in others if link != LOG)

    def with_link(self, name: str) -> Self:
        linked = super().with_link(name)
        linked.counts = self.counts.with_link(name)
        linked.has_plain_shape = linked.counts.has_plain_shape
        return linked

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return *self.counts.parameters(spread), _ZERO

    def location(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def peak(self, y: np.ndarray, known: np.ndarray, columns: Extra) -> np.ndarray:
        return self.counts.peak(y, known, columns)

    def _log_shares(self, eta: Array, known: Array, extra: Values) -> tuple[Array, Array]:
        """Return ``log p`` and ``log(1 - p)``."""
        return jnp.log(extra["zero_probability"]), jnp.log1p(-extra["zero_probability"])

    def _zero_share(self, eta: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        """Return ``p``."""
        return extra["zero_probability"]

    def _moments(self, eta: np.ndarray, known: np.ndarray, extra: Extra) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of ``f``."""
        fitted = self.counts.location(eta)
        return self.counts.mean(fitted, known, extra), self.counts.variance(fitted, known, extra)

    def _counts_at_most(self, y: np.ndarray, eta: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return self.counts.at_most(y, self.counts.location(eta), known, extra)

    def _draw_counts(self, rng: np.random.Generator, eta: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return self.counts.draw(rng, self.counts.location(eta), known, extra)

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        log_zero, log_rest = self._log_shares(eta, known, extra)
        counted = log_rest + self.counts.log_kernel(y, eta, known, extra)
        # The constant is 0 at y = 0, so it can stay outside the sum.
        return jnp.where(y == 0, jnp.logaddexp(log_zero, counted), counted)

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        return self.counts.log_constant(y, known)

    def mean(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        mean, _ = self._moments(fitted, known, extra)
        return (1 - self._zero_share(fitted, known, extra)) * mean

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        zero, (mean, variance) = self._zero_share(fitted, known, extra), self._moments(fitted, known, extra)
        return (1 - zero) * (variance + zero * mean**2)

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        zero = self._zero_share(fitted, known, extra)
        return zero + (1 - zero) * self._counts_at_most(y, fitted, known, extra)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        drawn = self._draw_counts(rng, fitted, known, extra)
        return np.where(rng.random(drawn.shape) < self._zero_share(fitted, known, extra), 0, drawn)

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        down, up = self.counts.open_ends(lower, upper, known, columns)
        return down, (lower == 0) | up


class Hurdle(ZeroInflated):
    """Type 0: ``P(0) = p``, whatever ``eta`` is. So ``f`` is the law of ``counts`` given that they are not 0."""

    least_positive = 1.0

    def __init__(self, counts: Poisson | Binomial) -> None:
        super().__init__(counts)
        self.name, self.title = f"hurdle_{counts.name}", f"hurdle {counts.title}"

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        log_zero, log_rest = self._log_shares(eta, known, extra)
        log_positive = log_chance_of_any(self.counts.log_hazard(eta, known, extra))
        return jnp.where(y == 0, log_zero, log_rest + self.counts.log_kernel(y, eta, known, extra) - log_positive)

    def _floored(self, eta: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``fitted`` and the ``known`` of ``counts``, at which they are not surely 0."""
        exposure = np.where(known > 0, known, 1.0)
        return np.maximum(self.counts.location(eta), LEAST_MEAN / exposure), exposure

    def _moments(self, eta: np.ndarray, known: np.ndarray, extra: Extra) -> tuple[np.ndarray, np.ndarray]:
        at = *self._floored(eta, known), extra
        hazard = self.counts.hazard(*at)
        positive = -np.expm1(-hazard)
        mean = self.counts.mean(*at) / positive
        variance = np.maximum(self.counts.variance(*at) / positive - np.exp(-hazard) * mean**2, 0)
        return (known > 0) * mean, (known > 0) * variance

    def _counts_at_most(self, y: np.ndarray, eta: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        at = *self._floored(eta, known), extra
        above = (1 - self.counts.at_most(y, *at)) / -np.expm1(-self.counts.hazard(*at))
        return np.where(y > 0, np.clip(1 - above, 0, 1), 0.0)

    def _draw_counts(self, rng: np.random.Generator, eta: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return (known > 0) * self.counts.draw_positive(rng, *self._floored(eta, known), extra)

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        _, up = super().open_ends(lower, upper, known, columns)
        return lower <= 1, up


class FadingZeros(ZeroInflated):
    """Type 2: ``1 - p = (m / (1 + m))^zero_power``, so that extra zeros grow rare as ``eta`` rises.

    ``m`` is ``E exp(eta)``. With trials it is ``exp(eta)``, whatever the link is.
    """

    def __init__(self, counts: Poisson | Binomial, inla_prior: str) -> None:
        super().__init__(counts)
        self.name, self.title = f"{self.name}_2", f"type 2 {self.title}"
        self._power = Parameter("zero_power", _POWER, "log_normal(0, 1.5)", inla_prior, 1.0)

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return *self.counts.parameters(spread), self._power

    def _log_shares(self, eta: Array, known: Array, extra: Values) -> tuple[Array, Array]:
        log_odds = eta + jnp.log(known) if self.exposure == "expected" else eta
        log_hazard = jnp.log(extra["zero_power"]) + log_hazard_of(LOGIT, -log_odds)
        return log_chance_of_any(log_hazard), -jnp.exp(log_hazard)

    def _zero_share(self, eta: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        log_odds = eta + np.log(known) if self.exposure == "expected" else eta
        return -np.expm1(extra["zero_power"] * special.log_expit(log_odds))

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        return self.counts.open_ends(lower, upper, known, columns)


NAMED = (
    *(Hurdle(counts) for counts in (Poisson(), NegativeBinomial(), Binomial())),
    *(ZeroInflated(counts) for counts in (Poisson(), NegativeBinomial(), Binomial(), BetaBinomial())),
    FadingZeros(Poisson(), "log_normal(0.693147181, 1)"),
    FadingZeros(NegativeBinomial(), "log_normal(2, 1)"),
    FadingZeros(Binomial(), "log_normal(-1, 2.23606798)"),
)
