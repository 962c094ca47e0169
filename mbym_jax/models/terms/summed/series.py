"""Autoregressions of any order, and seasonal patterns."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from mbym_jax.errors import InputError
from mbym_jax.models.priors.named import correlation
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.terms.base import INLA_SCALE, Latent
from mbym_jax.models.terms.summed.base import Summed

MOST_ORDER = 10


def _check_even(latent: Latent) -> None:
    gaps = np.diff(latent.values)
    if np.ptp(gaps) > 1e-6 * gaps.max():
        raise InputError("its levels must be evenly spaced. Name the absent ones too, as in factor(t, levels = 1:24).")


class Autoregression(Summed):
    """A stationary AR(p), by its marginal sd and its partial autocorrelations ``pacf1`` to ``pacfp``.

    With ``rankdef``, the normalising constant is R-INLA's: that without constraints, less so many innovations.
    """

    title = "an autoregression"
    on, fewest = "order", 2
    defaults: ClassVar = {**Summed.defaults, "order": 2, "rankdef": None}

    def build(self) -> None:
        self._lags = lags = self.options["order"]
        if not 1 <= lags <= min(MOST_ORDER, self.size // 2):
            raise InputError(f"order must be from 1 to {min(MOST_ORDER, self.size // 2)} for {self.size:,} levels.")
        _check_even(self)
        names = [f"pacf{lag}" for lag in range(1, lags + 1)]
        self.parameters = [self.scale(), *(self.share(name, correlation(2), default="pc(0.5, 0.5)") for name in names)]
        self._pairs = list(combinations_with_replacement(range(lags + 1), 2))
        self.set_field([self._matrix(*pair) for pair in self._pairs], {"sigma": 1.0, **dict.fromkeys(names, 0.1)})

    def _matrix(self, j: int, k: int) -> sparse.sparray:
        """Return what multiplies ``a_j a_k`` in the precision, for the filter ``a = (1, -phi)``."""
        band = np.zeros(self.size - (k - j))
        band[j : self.size - k] = 1
        if j == k:
            return sparse.diags_array(band)
        return sparse.diags_array([band, band], offsets=[k - j, j - k])

    def _filter(self, values: Values) -> tuple[list[Array], Array]:
        """Return ``(1, -phi)`` by the Durbin-Levinson recursion, and the log precision of an innovation."""
        coefficients, log_precision = [jnp.ones(())], -2 * jnp.log(values["sigma"])
        for lag in range(1, self._lags + 1):
            pacf, padded = values[f"pacf{lag}"], [*coefficients, jnp.zeros(())]
            coefficients = [one - pacf * other for one, other in zip(padded, reversed(padded), strict=True)]
            log_precision = log_precision - jnp.log1p(-(pacf**2))
        return coefficients, log_precision

    def weights(self, values: Values) -> Sequence[Array]:
        coefficients, log_precision = self._filter(values)
        return [jnp.exp(log_precision) * coefficients[j] * coefficients[k] for j, k in self._pairs]

    def log_constant(self, values: Values) -> Array | None:
        if self.options["rankdef"] is None:
            return None
        of_start = sum(lag * jnp.log1p(-(values[f"pacf{lag}"] ** 2)) for lag in range(1, self._lags + 1))
        return ((self.size - self.options["rankdef"]) * self._filter(values)[1] + of_start) / 2


def seasonal_precision(size: int, period: int) -> sparse.csr_array:
    """Return the precision under which each sum of ``period`` successive levels is standard normal."""
    sums = sparse.diags_array([1.0] * period, offsets=range(period), shape=(size - period + 1, size))
    return sparse.csr_array(sums.T @ sums)


class Seasonal(Summed):
    """The sum over each ``period`` of levels has the sd ``sigma``. A pattern that repeats exactly has a flat prior."""

    title = "a seasonal pattern that changes slowly"
    on, fewest = "order", 3
    defaults: ClassVar = {**Summed.defaults, "period": 12}
    may_be_singular = True

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": INLA_SCALE}}

    def build(self) -> None:
        if not 2 <= self.options["period"] < self.size:
            raise InputError(f"period must be from 2 to {self.size - 1:,}, since there are {self.size:,} levels.")
        _check_even(self)
        self.parameters = [self.scale()]
        self.set_field([seasonal_precision(self.size, self.options["period"])], {"sigma": 1.0})

    def weights(self, values: Values) -> Sequence[Array]:
        return [values["sigma"] ** -2]
