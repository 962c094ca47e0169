"""The penalised-complexity prior for a gamma's shape, which is a negative binomial's size."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, polygamma
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from mbym_jax.distributions.hyperpriors.log_gamma import SERIES_FROM


def _scaled_distance(shape: ArrayLike) -> tuple[Array, Array]:
    """``s d^2 = 2 s (log s - digamma s)`` and ``-s^2 d d' = s^2 trigamma s - s``, which both lie from 1/2 to 2."""
    is_large = jnp.asarray(shape) >= SERIES_FROM
    small, inverse = jnp.where(is_large, SERIES_FROM, shape), 1 / jnp.where(is_large, shape, SERIES_FROM)
    square = inverse**2
    value = 1 + inverse * (1 / 6 - square * (1 / 60 - square * (1 / 126 - square / 120)))
    slope = 1 / 2 + inverse * (1 / 6 - square * (1 / 30 - square * (1 / 42 - square / 30)))
    return (
        jnp.where(is_large, value, 2 + 2 * small * (jnp.log(small) - digamma(small + 1))),
        jnp.where(is_large, slope, 1 + small**2 * polygamma(1, small + 1) - small),
    )


class PCShape(Distribution):
    """R-INLA's ``pc.mgamma``: the distance ``d(s) = sqrt(2 (log s - digamma s))`` is ``Exponential(rate)``.

    ``d`` is near ``1 / sqrt(s)``, the coefficient of variation of a gamma with the shape ``s``. It is 0 for the model
    without overdispersion.
    """

    arg_constraints: ClassVar = {"rate": constraints.positive}
    support = constraints.positive

    def __init__(self, rate: float | Array = 7.0, *, validate_args: bool | None = None) -> None:
        self.rate = rate
        super().__init__(jnp.shape(rate), validate_args=validate_args)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        squared, slope = _scaled_distance(value)
        log_derivative = jnp.log(slope) - jnp.log(squared) / 2 - 1.5 * jnp.log(value)
        return jnp.log(self.rate) + log_derivative - self.rate * jnp.sqrt(squared / value)

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(-self.rate * jnp.sqrt(_scaled_distance(value)[0] / value))

    def icdf(self, q: ArrayLike) -> Array:
        squared = jnp.square(jnp.log(q) / self.rate)
        # Each step of s = (s d(s)^2) / d^2 gains most of a digit.
        return jax.lax.fori_loop(0, 25, lambda _, shape: _scaled_distance(shape)[0] / squared, 1 / squared)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        tiny = jnp.finfo(jnp.result_type(float)).tiny
        return self.icdf(jax.random.uniform(key, sample_shape + self.batch_shape, minval=tiny))
