"""The log of a rising factorial, for a likelihood that takes it and two of its derivatives in every row.

JAX's log gamma and its derivatives are several times dearer than these, and their differences cancel for a large
argument. Here ``Gamma(x + 8) = x (x + 1) ... (x + 7) Gamma(x)`` takes every argument to where Stirling's series is
exact. The derivatives are written out with few divisions, since XLA makes a pass over the rows for each one.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730])
_ORDERS = 2 * np.arange(1, len(_BERNOULLI) + 1)


class _Shifted(NamedTuple):
    """``1 / (x + 8)``, and the ``product`` ``P(x) = x (x + 1) ... (x + 7)`` with its first two derivatives.

    Those three are over ``(x + 8)^8``, so that they cannot overflow.
    """

    inverse: Array
    product: Array
    slope: Array
    bend: Array

    @classmethod
    def of(cls, x: Array) -> Self:
        # P = u (u + 6) (u + 10) (u + 12) for u = x (x + 7). Both u and its constants are scaled by the square.
        inverse = 1 / (x + 8)
        square = inverse**2
        u, u_slope = (x * inverse) * ((x + 7) * inverse), (2 * x + 7) * square
        product = u * (u + 6 * square) * (u + 10 * square) * (u + 12 * square)
        by_u = ((4 * u + 84 * square) * u + 504 * square**2) * u + 720 * square**3
        twice_by_u = (12 * u + 168 * square) * u + 504 * square**2
        return cls(inverse, product, by_u * u_slope, twice_by_u * u_slope**2 + by_u * 2 * square)

    def series(self, coefficients: np.ndarray) -> Array:
        """Sum ``coefficients[k] / (x + 8)^(2 k)``."""
        total = jnp.zeros_like(self.inverse)
        for coefficient in coefficients[::-1].tolist():
            total = total * self.inverse**2 + coefficient
        return total

    def stirling_error(self) -> Array:
        """That of ``x + 8``."""
        return self.inverse * self.series(_BERNOULLI / _ORDERS / (_ORDERS - 1))

    def digamma_less_log(self) -> Array:
        """``digamma(x) - log(x + 8)``."""
        return -self.inverse * (0.5 + self.inverse * self.series(_BERNOULLI / _ORDERS)) - self.slope / self.product

    def trigamma_less_inverse(self) -> Array:
        """``trigamma(x) - 1 / (x + 8)``."""
        of_shifted = self.inverse**2 * (0.5 + self.inverse * self.series(_BERNOULLI))
        return of_shifted + (self.slope**2 - self.bend * self.product) / self.product**2


@jax.custom_jvp
def log_rising_factorial(x: Array, count: Array) -> Array:
    """Return ``log(Gamma(x + count) / Gamma(x))``. The ``count`` is data, and has no derivative."""
    start, end = _Shifted.of(x), _Shifted.of(x + count)
    leading = (x + count - 0.5) * jnp.log1p(count * start.inverse) + count * (jnp.log(x + 8) - 1)
    return leading + (end.stirling_error() - start.stirling_error()) + jnp.log(start.product / end.product)


@jax.custom_jvp
def _digamma_gap(x: Array, count: Array) -> Array:
    start, end = _Shifted.of(x), _Shifted.of(x + count)
    return jnp.log1p(count * start.inverse) + (end.digamma_less_log() - start.digamma_less_log())


@log_rising_factorial.defjvp
def _with_first_derivative(given: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return log_rising_factorial(*given), _digamma_gap(*given) * tangents[0]


@_digamma_gap.defjvp
def _with_second_derivative(given: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, count = given
    start, end = _Shifted.of(x), _Shifted.of(x + count)
    gap = end.trigamma_less_inverse() - start.trigamma_less_inverse() - count * start.inverse * end.inverse
    return _digamma_gap(x, count), gap * tangents[0]
