"""The links between the linear predictor and the fitted value."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from scipy import special


class Link(NamedTuple):
    """``eta`` is ``forward(fitted)``, and ``fitted`` is ``inverse(eta)``. ``slope`` is ``forward``'s derivative."""

    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


def _slope_of_logit(fitted: np.ndarray) -> np.ndarray:
    return 1 / (fitted * (1 - fitted))


def _slope_of_probit(fitted: np.ndarray) -> np.ndarray:
    return np.sqrt(2 * np.pi) * np.exp(special.ndtri(fitted) ** 2 / 2)


def _cloglog(fitted: np.ndarray) -> np.ndarray:
    return np.log(-np.log1p(-fitted))


def _inverse_of_cloglog(eta: np.ndarray) -> np.ndarray:
    return -np.expm1(-np.exp(np.minimum(eta, 10)))


def _slope_of_cloglog(fitted: np.ndarray) -> np.ndarray:
    return -1 / ((1 - fitted) * np.log1p(-fitted))


def _loglog(fitted: np.ndarray) -> np.ndarray:
    return -np.log(-np.log(fitted))


def _inverse_of_loglog(eta: np.ndarray) -> np.ndarray:
    return np.exp(-np.exp(np.minimum(-eta, 10)))


def _slope_of_loglog(fitted: np.ndarray) -> np.ndarray:
    return -1 / (fitted * np.log(fitted))


def _cauchit(fitted: np.ndarray) -> np.ndarray:
    return np.tan(np.pi * (fitted - 0.5))


def _inverse_of_cauchit(eta: np.ndarray) -> np.ndarray:
    return np.arctan2(1, -eta) / np.pi


def _slope_of_cauchit(fitted: np.ndarray) -> np.ndarray:
    return np.pi / np.sin(np.pi * fitted) ** 2


LOG = Link("log", np.log, np.exp, np.reciprocal)
LOGIT = Link("logit", special.logit, special.expit, _slope_of_logit)
PROBIT = Link("probit", special.ndtri, special.ndtr, _slope_of_probit)
CLOGLOG = Link("cloglog", _cloglog, _inverse_of_cloglog, _slope_of_cloglog)
LOGLOG = Link("loglog", _loglog, _inverse_of_loglog, _slope_of_loglog)
CAUCHIT = Link("cauchit", _cauchit, _inverse_of_cauchit, _slope_of_cauchit)
IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like)
LINKS = {link.name: link for link in (LOG, LOGIT, PROBIT, CLOGLOG, LOGLOG, CAUCHIT, IDENTITY)}
# Beside the logit, these take the whole line to a probability.
OTHER_CHANCES = (PROBIT, CLOGLOG, LOGLOG, CAUCHIT)


def log_chances(link: Link, eta: Array) -> tuple[Array, Array]:
    """Return ``log p`` and ``log(1 - p)`` for a link to a probability ``p``. Both stay accurate far in the tails."""
    if link == LOGIT:
        # The two share one exponential and one log. abs() and minimum() would have no second derivative at 0.
        below, above = jnp.where(eta < 0, eta, 0.0), jnp.where(eta < 0, 0.0, eta)
        shared = jnp.log1p(jnp.exp(below - above))
        return below - shared, -above - shared
    if link == PROBIT:
        return log_ndtr(eta), log_ndtr(-eta)
    if link == CAUCHIT:
        return _log_cauchy_cdf(eta), _log_cauchy_cdf(-eta)
    if link == LOGLOG:
        log_rest, log_chance = log_chances(CLOGLOG, -eta)
        return log_chance, log_rest
    return log_chance_of_any(eta), -_hazard(eta)


def _log_cauchy_cdf(eta: Array) -> Array:
    tail = jnp.arctan2(1.0, jnp.where(eta < 0, -eta, eta)) / np.pi
    return jnp.where(eta < 0, jnp.log(tail), jnp.log1p(-tail))


def _hazard(log_hazard: Array) -> Array:
    return jnp.exp(jnp.minimum(log_hazard, np.log(jnp.finfo(log_hazard.dtype).max) / 2))


def log_chance_of_any(log_hazard: Array) -> Array:
    """Return ``log(1 - exp(-h))`` for the hazard ``h``. Each branch gets an argument at which it is finite."""
    hazard, middle = _hazard(log_hazard), jnp.exp(jnp.clip(log_hazard, -11.0, 1.0))
    of_small = log_hazard - hazard / 2 + jnp.square(jnp.minimum(hazard, 1.0)) / 24
    of_middle = jnp.log(-jnp.expm1(-middle))
    of_large = jnp.log1p(-jnp.exp(-jnp.maximum(hazard, 0.5)))
    return jnp.where(log_hazard < -10, of_small, jnp.where(log_hazard < 0, of_middle, of_large))


def log_hazard_of(link: Link, eta: Array) -> Array:
    """Return ``log(-log(1 - p))`` for a link to a probability ``p``. It is ``log p + p / 2`` where ``p`` is tiny."""
    log_chance, log_rest = log_chances(link, eta)
    is_tiny = log_chance < -15
    return jnp.where(is_tiny, log_chance + jnp.exp(log_chance) / 2, jnp.log(-jnp.where(is_tiny, -1.0, log_rest)))


def floored(log_chance: Array) -> Array:
    """Keep a log probability where its exponential, as the shape of a beta, has finite derivatives.

    Below the floor the density is proportional to that shape, so a caller adds back what the floor took away.
    """
    return jnp.maximum(log_chance, np.log(jnp.finfo(log_chance.dtype).tiny) / 4)
