"""Several correlated effects for each of some independent levels, such as a random intercept and slope."""

from collections.abc import Mapping, Sequence
from itertools import combinations, combinations_with_replacement
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions as dist
from scipy import sparse

from mbym_jax.distributions.hyperpriors.priors import PowerGamma
from mbym_jax.errors import InputError
from mbym_jax.models.priors.marginals import Marginals
from mbym_jax.models.priors.named import call_by_name, require
from mbym_jax.models.priors.parameters import LogPriors, Report, Values
from mbym_jax.models.terms.summed.base import Summed

MOST_ORDER = 24


class WishartPrecision:
    """A precision that is ``Wishart(df, R^-1)``, by Bartlett's decomposition. Its value is its Cholesky factor.

    The prior is ``wishart(df)``, where ``R`` is the identity, or else gives ``R``'s diagonal and then its entries
    above that, row by row. With ``has_theta``, R-INLA's parameters of the factor are reported too.
    """

    def __init__(self, given: object, size: int, start: float, has_theta: bool) -> None:
        self.improper: list[str] = []
        self._size, self._start, self._has_theta = size, start, has_theta
        if not isinstance(given, str):
            raise InputError('precision must be a prior in quotes, such as "wishart(4)".')
        self._df, self._root = call_by_name("precision", given, {"wishart": self._wishart})

    def _wishart(self, df: float, *entries: float) -> tuple[float, np.ndarray]:
        size, upper = self._size, np.triu_indices(self._size, 1)
        require(df > size - 1, f"its degrees of freedom must be above {size - 1}.")
        require(len(entries) in (0, size + len(upper[0])), f"R has {size + len(upper[0])} entries, or else none.")
        rate = np.diag(entries[:size]) if entries else np.eye(size)
        rate[upper] = rate.T[upper] = entries[size:] or 0.0
        require(np.linalg.eigvalsh(rate)[0] > 0, "R must be positive definite.")
        return df, np.linalg.cholesky(np.linalg.inv(rate))

    def sample(self) -> Values:
        size, below = self._size, np.tril_indices(self._size, -1)
        chi = PowerGamma((self._df - np.arange(size)) / 2, 0.5, power=2.0).to_event(1)
        diagonal = numpyro.sample("bartlett_diagonal", chi, infer={"start": 1 / (self._start * self._root.diagonal())})
        rest = numpyro.sample("bartlett_rest", dist.Normal().expand((len(below[0]),)).to_event(1))
        return {"precision": (self._root @ jnp.diag(diagonal).at[below].set(rest))[None]}

    def report(self, values: Values) -> Report:
        factor = values["precision"][0]
        covariance = jnp.linalg.inv(factor @ factor.T)
        sigma = jnp.sqrt(jnp.diagonal(covariance))
        pairs = list(combinations(range(self._size), 2))
        found = [*sigma, *(covariance[j, k] / (sigma[j] * sigma[k]) for j, k in pairs)]
        if self._has_theta:
            found += [*jnp.log(jnp.diagonal(factor)), *(factor[k, j] for j, k in pairs)]
        return {name: ((), value) for name, value in zip(self.names, found, strict=True)}

    @property
    def names(self) -> list[str]:
        """Return the names of what it reports."""
        numbers = range(1, self._size + 1)
        names = [*(f"sigma{j}" for j in numbers), *(f"rho{j}_{k}" for j, k in combinations(numbers, 2))]
        return [*names, *(f"theta{at + 1}" for at in range(len(names)))] if self._has_theta else names

    def log_prior(self, draws: Mapping[str, np.ndarray]) -> LogPriors:
        return {"precision": None}

    def marginals(self) -> Marginals:
        return {}


class CorrelatedIid(Summed):
    """R-INLA's ``iidkd``. The levels run over the ``n`` units for the first of ``order`` effects, and so on.

    With ``rankdef``, the determinant of the precision has R-INLA's power ``(n - rankdef) / 2``.
    """

    title = "correlated effects of independent levels"
    on, fewest = "names", 2
    defaults: ClassVar = {**Summed.defaults, "order": 2, "rankdef": None, "report_theta": False}
    leads = has_own_scale = True

    def build(self) -> None:
        order = self.options["order"]
        if not 2 <= order <= MOST_ORDER or self.size % order:
            raise InputError(f"order must be from 2 to {MOST_ORDER}, and divide the {self.size:,} levels.")
        if len(self.outcomes) > 1:
            raise InputError("iidkd() takes no by=. Write a term for each level, with a slope of 0 or 1.")
        prior = self.book.take("precision", f"wishart({order + 2})")
        precision = WishartPrecision(prior, order, self.start, self.options["report_theta"])
        self.parameters, self.derived = [precision], tuple(precision.names)
        self._pairs, units = list(combinations_with_replacement(range(order), 2)), sparse.eye_array(self.size // order)
        matrices = []
        for j, k in self._pairs:
            block = np.zeros((order, order))
            block[j, k] = block[k, j] = 1
            matrices.append(sparse.kron(sparse.csr_array(block), units))
        self.set_field(matrices, {"precision": np.eye(order)})

    @property
    def parameter_names(self) -> list[str]:
        return ["precision"]

    def weights(self, values: Values) -> Sequence[Array]:
        precision = values["precision"] @ values["precision"].mT
        return [precision[..., j, k] for j, k in self._pairs]

    def log_constant(self, values: Values) -> Array | None:
        if self.options["rankdef"] is None:
            return None
        half_log_det = jnp.log(jnp.diagonal(values["precision"], axis1=-2, axis2=-1)).sum(axis=-1)
        return (self.size // self.options["order"] - self.options["rankdef"]) * half_log_det
