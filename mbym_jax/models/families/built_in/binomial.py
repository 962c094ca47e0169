"""Counts out of a number of trials."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.distributions.hyperpriors.log_gamma import log_rising
from mbym_jax.models.families.base import Extra, Parameter, ResponseLaw
from mbym_jax.models.families.built_in.bounded import draw_beta
from mbym_jax.models.families.links import CLOGLOG, LOGIT, PROBIT, floored, log_chances
from mbym_jax.models.priors.named import PROBABILITY
from mbym_jax.models.priors.parameters import Values


class Binomial(ResponseLaw):
    """The response is ``Binomial(trials, p)``, where ``p`` is the inverse link of ``eta``."""

    name = "binomial"
    title = "binomial"
    exposure = "trials"
    link = LOGIT
    other_links = (PROBIT, CLOGLOG)
    quantity = "probability"

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        if self.link == LOGIT:
            return y * eta - known * jax.nn.softplus(eta)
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
        return lower == 0, upper == known


class BetaBinomial(Binomial):
    """A binomial whose probability is a beta, with the inverse link as its mean.

    The ``overdispersion`` is the correlation of two trials, ``1 / (1 + a + b)`` for ``Beta(a, b)``.
    """

    name = "beta_binomial"
    title = "beta-binomial"

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return (Parameter("overdispersion", PROBABILITY, "beta(0.5, 4)", "logit_normal(0, 1.58113883)", 0.01),)

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        total = (1 - extra["overdispersion"]) / extra["overdispersion"]
        found = -log_rising(total, known)
        for count, log_chance in zip((y, known - y), log_chances(self.link, eta), strict=True):
            held = floored(log_chance)
            found += count * held + log_rising(total * jnp.exp(held), count) + (count > 0) * (log_chance - held)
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
