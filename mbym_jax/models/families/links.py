"""The links between the linear predictor and the fitted value."""

from collections.abc import Callable
from typing import NamedTuple

import jax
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


LOG = Link("log", np.log, np.exp, np.reciprocal)
LOGIT = Link("logit", special.logit, special.expit, _slope_of_logit)
PROBIT = Link("probit", special.ndtri, special.ndtr, _slope_of_probit)
CLOGLOG = Link("cloglog", _cloglog, _inverse_of_cloglog, _slope_of_cloglog)
IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like)
LINKS = {link.name: link for link in (LOG, LOGIT, PROBIT, CLOGLOG, IDENTITY)}


def log_chances(link: Link, eta: Array) -> tuple[Array, Array]:
    """Return ``log p`` and ``log(1 - p)`` for a link to a probability ``p``. Both stay accurate far in the tails."""
    if link == LOGIT:
        return jax.nn.log_sigmoid(eta), jax.nn.log_sigmoid(-eta)
    if link == PROBIT:
        return log_ndtr(eta), log_ndtr(-eta)
    # With the hazard h = exp(eta), p = 1 - exp(-h). Each branch gets an argument at which it is finite.
    hazard = jnp.exp(jnp.minimum(eta, np.log(jnp.finfo(eta.dtype).max) / 2))
    middle = jnp.exp(jnp.clip(eta, -11.0, 1.0))
    of_small = eta - hazard / 2 + jnp.square(jnp.minimum(hazard, 1.0)) / 24
    of_middle = jnp.log(-jnp.expm1(-middle))
    of_large = jnp.log1p(-jnp.exp(-jnp.maximum(hazard, 0.5)))
    return jnp.where(eta < -10, of_small, jnp.where(eta < 0, of_middle, of_large)), -hazard


def floored(log_chance: Array) -> Array:
    """Keep a log probability where its exponential, as the shape of a beta, has finite derivatives.

    Below the floor the density is proportional to that shape, so a caller adds back what the floor took away.
    """
    return jnp.maximum(log_chance, np.log(jnp.finfo(log_chance.dtype).tiny) / 4)
