"""Differences of log gamma functions, without the cancellation that large arguments bring."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

# From here on, four terms of an asymptotic series are exact in double precision.
SERIES_FROM = 30.0
HALF_LOG_2PI = math.log(2 * math.pi) / 2


def stirling_series(x: Array) -> Array:
    """``stirling_error`` from ``SERIES_FROM`` on."""
    inverse = 1 / x
    square = inverse**2
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


def stirling_error(x: Array) -> Array:
    """``log Gamma(x) - ((x - 1/2) log x - x + log(2 pi) / 2)``."""
    is_large = x >= SERIES_FROM
    small, large = jnp.where(is_large, SERIES_FROM, x), jnp.where(is_large, x, SERIES_FROM)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - HALF_LOG_2PI
    return jnp.where(is_large, stirling_series(large), direct)


def log_rising(x: Array, count: Array, series_from: float = SERIES_FROM) -> Array:
    """``log(Gamma(x + count) / (Gamma(x) x^count))``, which goes to 0 as ``x`` grows."""
    is_large = x >= series_from
    small, large = jnp.where(is_large, series_from, x), jnp.where(is_large, x, series_from)
    direct = gammaln(count + small) - gammaln(small) - count * jnp.log(small)
    leading = (large + count - 0.5) * jnp.log1p(count / large) - count
    return jnp.where(is_large, leading + stirling_series(large + count) - stirling_series(large), direct)
