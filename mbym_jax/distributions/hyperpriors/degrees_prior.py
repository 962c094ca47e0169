"""The penalised-complexity prior for the degrees of freedom of a t that has the variance 1."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from mbym_jax.distributions.hyperpriors.log_gamma import HALF_LOG_2PI

# From here on the closed form would cancel, and five terms of its series in 1 / df are right to nine digits.
SERIES_FROM = 100.0
# R-INLA's table of the divergence is its integral up to this many times sqrt(df / (df - 2)), on each side.
REACH = 60.0


def _divergence(df: Array) -> Array:
    """The Kullback-Leibler divergence of the t from the standard normal, less its part beyond the ``REACH``."""
    power, excess = (df + 1) / 2, df - 2
    log_height = gammaln(power) - gammaln(df / 2) - jnp.log(jnp.pi * excess) / 2
    whole = HALF_LOG_2PI + 0.5 + log_height - power * (digamma(power) - digamma(df / 2))
    # Out there the density is a power of x, and two terms of its series in 1 / x^2 are enough.
    end_squared = REACH**2 * df / excess
    log_density = log_height - power * jnp.log(end_squared / excess)
    of_square = end_squared / excess / 2 - power * excess / df / 2
    of_log = (log_density + HALF_LOG_2PI - 2 * power / df) / df
    return whole - 2 * jnp.exp(log_density) * jnp.sqrt(end_squared) * (of_square + of_log)


def _distance(df: ArrayLike) -> Array:
    is_large = jnp.asarray(df) >= SERIES_FROM
    small, inverse = jnp.where(is_large, SERIES_FROM, df), 1 / jnp.where(is_large, df, SERIES_FROM)
    series = 3 / 4 + inverse * (3 / 2 + inverse * (17 / 8 + inverse * (29 / 10 + inverse * 61 / 12)))
    return jnp.where(is_large, inverse * jnp.sqrt(2 * series), jnp.sqrt(2 * _divergence(small)))


class PCDegrees(Distribution):
    """R-INLA's ``pc.dof``: the distance ``sqrt(2 KLD)`` from the normal is exponential, with ``P(df < u) = a``."""

    pytree_aux_fields = ("u", "a")
    support = constraints.greater_than(2.0)

    def __init__(self, u: float, a: float, *, validate_args: bool | None = None) -> None:
        self.u, self.a = u, a
        super().__init__(validate_args=validate_args)

    def _rate(self) -> Array:
        return -jnp.log(self.a) / _distance(float(self.u))

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        value = jnp.asarray(value, float)
        distance, slope = jax.jvp(_distance, (value,), (jnp.ones_like(value),))
        return jnp.log(-slope * self._rate()) - self._rate() * distance

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(-self._rate() * _distance(value))

    def icdf(self, q: ArrayLike) -> Array:
        """Bisect ``log(df - 2)``."""

        def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low + high) / 2
            is_below = self.cdf(2 + jnp.exp(middle)) < q
            return jnp.where(is_below, middle, low), jnp.where(is_below, high, middle)

        low, _ = jax.lax.fori_loop(0, 50, halved, (jnp.full(jnp.shape(q), -30.0), jnp.full(jnp.shape(q), 40.0)))
        return 2 + jnp.exp(low)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.icdf(jax.random.uniform(key, sample_shape))
