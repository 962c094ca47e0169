"""Counts out of a number of trials."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.models.families.base import Extra, Parameter, ResponseLaw
from mbym_jax.models.families.built_in.bounded import draw_beta
from mbym_jax.models.families.built_in.poisson import hazard_at_first
from mbym_jax.models.families.links import CAUCHIT, LOG, LOGIT, OTHER_CHANCES, Link, floored, log_chances, log_hazard_of
from mbym_jax.models.families.rising import log_rising_factorial
from mbym_jax.models.priors.named import PROBABILITY
from mbym_jax.models.priors.parameters import Values


def _log_binomial_kernel(y: Array, eta: Array, known: Array) -> Array:
    """With ``p = exp(eta)`` the density is 0 from ``eta = 0`` on. Its derivatives there lead Newton's method back."""
    is_inside = eta < 0
    log_rest = jnp.log(-jnp.expm1(jnp.where(is_inside, eta, -1.0)))
    log_rest = jnp.where(is_inside, log_rest, -jnp.square(10 * eta + 1))
    return y * eta + (known - y) * log_rest + jnp.where(is_inside, 0.0, -jnp.inf)


class Binomial(ResponseLaw):
    """The response is ``Binomial(trials, p)``, where ``p`` is the inverse link of ``eta``."""

    name = "binomial"
    title = "binomial"
    exposure = "trials"
    link = LOGIT
    other_links: tuple[Link, ...] = (*OTHER_CHANCES, LOG)
    quantity = "probability"

    @property
    def has_plain_shape(self) -> bool:  # type: ignore[override]
        return self.link != CAUCHIT

    def peak(self, y: np.ndarray, known: np.ndarray, columns: Extra) -> np.ndarray:
        if self.has_plain_shape:
            return super().peak(y, known, columns)
        return self.link.forward(np.where((y > 0) & (y < known), y / known, np.nan))

    def location(self, eta: np.ndarray) -> np.ndarray:
        # Under the log link nothing keeps a row without a response from passing 1.
        return np.minimum(self.link.inverse(eta), 1.0)

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        if self.link == LOGIT:
            return y * eta - known * jax.nn.softplus(eta)
        if self.link == LOG:
            return _log_binomial_kernel(y, eta, known)
        log_chance, log_rest = log_chances(self.link, eta)
        return y * log_chance + (known - y) * log_rest

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        return special.gammaln(known + 1) - special.gammaln(y + 1) - special.gammaln(known - y + 1)

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return known * fitted * (1 - fitted)

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return np.where(y < known, special.betainc(known - y, y + 1, 1 - fitted), 1.0)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        # What is left of a fractional number of trials is one more trial, which counts for that fraction.
        whole, part = np.divmod(known, 1)
        drawn = rng.binomial(whole.astype(np.int64), fitted)
        return drawn + part * rng.binomial(1, fitted) if part.any() else drawn

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        return lower == 0, self.link != LOG and upper == known

    def log_hazard(self, eta: Array, known: Array, extra: Values) -> Array:
        """Return the log of ``hazard``, in JAX."""
        return jnp.log(known) + log_hazard_of(self.link, eta)

    def hazard(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        """Return ``-log P(0)``."""
        return -special.xlog1py(known, -fitted)

    def draw_positive(
        self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra
    ) -> np.ndarray:
        """Draw counts that are not 0: the first trial that succeeds, and then the successes after it."""
        of_one_trial = self.hazard(fitted, np.ones(()), extra)
        first = 1 + np.floor(hazard_at_first(rng, known * of_one_trial) / of_one_trial)
        return 1 + self.draw(rng, fitted, np.maximum(known - first, 0), extra)


class BetaBinomial(Binomial):
    """A binomial whose probability is a beta, with the inverse link as its mean.

    The ``overdispersion`` is the correlation of two trials, ``1 / (1 + a + b)`` for ``Beta(a, b)``.
    """

    name = "beta_binomial"
    title = "beta-binomial"
    other_links = OTHER_CHANCES

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return (Parameter("overdispersion", PROBABILITY, "beta(0.5, 4)", "logit_normal(0, 1.58113883)", 0.01),)

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        total = (1 - extra["overdispersion"]) / extra["overdispersion"]
        found = -log_rising_factorial(total, known)
        for count, log_chance in zip((y, known - y), log_chances(self.link, eta), strict=True):
            held = floored(log_chance)
            found += log_rising_factorial(total * jnp.exp(held), count) + (count > 0) * (log_chance - held)
        return found

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return super().variance(fitted, known, extra) * (1 + (known - 1) * extra["overdispersion"])

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        """An unbiased estimate, from one beta for each value. The sum itself has as many terms as the count."""
        rng = np.random.default_rng(0)
        return super().at_most(y, draw_beta(rng, fitted, 1 / extra["overdispersion"] - 1), known, extra)

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return super().draw(rng, draw_beta(rng, fitted, 1 / extra["overdispersion"] - 1), known, extra)


NAMED = (Binomial(), BetaBinomial())
