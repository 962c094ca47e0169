"""Random walks, the AR(1) and exchangeable levels."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.distributions import AR1, RW1, RW2, Exchangeable
from mbym_jax.distributions.correlated import AR1Field, ExchangeableField
from mbym_jax.distributions.walks import WalkField
from mbym_jax.errors import InputError
from mbym_jax.models.priors.named import correlation
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.terms.base import INLA_SCALE, Latent
from mbym_jax.models.terms.continuation import Continuation, autoregression, exchangeable, walk

# For the structures that link every level with every other.
MOST_DENSE_LEVELS = 1000


def _check_dense(levels: int, what: str, mend: str) -> None:
    if levels > MOST_DENSE_LEVELS:
        raise InputError(f"{what} takes at most {MOST_DENSE_LEVELS:,} levels, and there are {levels:,}. {mend}")


class Rw1(Latent):
    title = "a random walk of the first order"
    on, fewest = "order", 3
    defaults: ClassVar = {"scale": True, "cyclic": False, "sum_to_zero": True}
    effect: ClassVar[type[RW1 | RW2]] = RW1

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": INLA_SCALE}}

    def build(self) -> None:
        if self.options.get("free_trend") is False:
            _check_dense(self.size, "free_trend=False", "Leave the trend free, or use bins.")
        self.field = self.effect(self.values, **self.options).field
        self.parameters = [self.scale()]

    def distribution(self, values: Values) -> RW1 | RW2:
        return self.effect(self.values, values["sigma"], **self.options)

    def continuation(self, new: np.ndarray) -> Continuation:
        assert isinstance(self.field, WalkField)
        return walk(self.values, new, self.field.order, self.field.scale_factor)


class Rw2(Rw1):
    title = "a random walk of the second order"
    defaults: ClassVar = {**Rw1.defaults, "free_trend": True}
    effect = RW2


class Ar1(Latent):
    title = "an autoregression of the first order"
    on, fewest = "order", 2
    defaults: ClassVar = {"sum_to_zero": False, "determinant": None}

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": INLA_SCALE, "rho": "logit_normal(0, 2.5819889)"}}

    def build(self) -> None:
        self._steps = in_steps(self.values)
        self.field = field = AR1Field(tuple(np.diff(self._steps)), self.options["sum_to_zero"])
        sigma, rho = self.scale(), self.share("rho", correlation(2, positive=not field.whole_gaps))
        self.parameters = [sigma, self.with_determinant(rho, self._log_ratio)]

    def _log_ratio(self, rho: Array) -> Array:
        """R-INLA takes the determinant without the constraint, less the precision of one innovation."""
        free = AR1Field(tuple(np.diff(self._steps)), False)
        return free.log_det(rho) + jnp.log1p(-(rho**2)) - self.field.log_det(rho)

    def log_per_constraint(self, values: Values) -> Array:
        return jnp.log1p(-(values["rho"] ** 2))

    def distribution(self, values: Values) -> AR1:
        return AR1(self._steps, values["sigma"], values["rho"], sum_to_zero=self.options["sum_to_zero"])

    def continuation(self, new: np.ndarray) -> Continuation:
        steps = self._steps[0] + (new - self.values[0]) * (np.ptp(self._steps) / np.ptp(self.values))
        return autoregression(self._steps, steps)


def in_steps(values: np.ndarray) -> np.ndarray:
    """``values`` in units of their common step, so that ``rho`` is the correlation of one survey with the next.

    Values without a common step are left in their own units.
    """
    gaps = np.diff(values)
    for step in (gaps.min(), np.gcd.reduce(np.round(gaps).astype(np.int64))):
        if step and np.allclose(gaps / step, np.round(gaps / step), rtol=0, atol=1e-6):
            return np.append(0, np.cumsum(np.round(gaps / step)))
    return values


class Equicorrelated(Latent):
    title = "exchangeable levels"
    on, fewest = "names", 2

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        return {"inla": {"sigma": INLA_SCALE, "rho": "logit_normal(0, 2.23606798)"}}

    def build(self) -> None:
        _check_dense(self.size, "exchangeable", "Beside an intercept, iid has the same differences between levels.")
        self.field = ExchangeableField(self.size, False)
        self.parameters = [self.scale(), self.share("rho", correlation(self.size))]

    def distribution(self, values: Values) -> Exchangeable:
        return Exchangeable(self.size, values["sigma"], values["rho"])

    def continuation(self, new: np.ndarray) -> Continuation:
        return exchangeable(self.size, len(new))
