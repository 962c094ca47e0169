"""Priors for the covariance between outcomes. Each yields its Cholesky factor, ``scale_tril``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro import distributions as dist
from numpyro.distributions import constraints

from mbym_jax.distributions.form import triangular
from mbym_jax.distributions.hyperpriors.priors import PowerGamma
from mbym_jax.errors import InputError
from mbym_jax.models.priors.marginals import Marginals, of_correlations, of_wishart
from mbym_jax.models.priors.named import REAL, SCALE, call_by_name, is_number, require
from mbym_jax.models.priors.parameters import LogPriors, ParameterVector, Report, Values
from mbym_jax.models.priors.rotation import sample_rotation

Sampler = Callable[[], Array]


def report_covariance(scale_tril: Array) -> Report:
    """``sigma``, and for several outcomes ``covariance`` and ``correlation``."""
    covariance = scale_tril @ scale_tril.T
    sigma = jnp.sqrt(jnp.diagonal(covariance))
    if len(sigma) == 1:
        return {"sigma": ((), sigma[0])}
    pair = ("outcome", "outcome2")
    correlation = jnp.where(np.eye(len(sigma), dtype=bool), 1.0, covariance / jnp.outer(sigma, sigma))
    return {"sigma": (("outcome",), sigma), "covariance": (pair, covariance), "correlation": (pair, correlation)}


def _fixed_factor(key: str, matrix: Any, size: int) -> np.ndarray:
    try:
        values = np.asarray(matrix, dtype=float).reshape(np.shape(matrix) or (1, 1))
        if values.shape == (size, size) and np.isfinite(values).all() and np.allclose(values, values.T):
            return np.linalg.cholesky(values)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key} = {matrix} should be a symmetric, positive definite {size} by {size} matrix.")


def _bartlett(size: int, df: float, scale: float, start: float) -> Array:
    """Lower triangular ``N``, such that ``N N'`` is ``Wishart(df, scale I)``."""
    chi = PowerGamma((df - np.arange(size)) / 2, 0.5 / scale, 2.0).to_event(1)
    factor = jnp.diag(numpyro.sample("bartlett_diagonal", chi, infer={"start": np.full(size, start)}))
    if size == 1:
        return factor
    below = np.tril_indices(size, -1)
    normal = dist.Normal(0.0, np.sqrt(scale)).expand((len(below[0]),)).to_event(1)
    return factor.at[below].set(numpyro.sample("bartlett_below", normal))


def _covariances(draws: Mapping[str, np.ndarray], size: int) -> np.ndarray:
    return (draws["covariance"] if size > 1 else draws["sigma"] ** 2).reshape(-1, size, size)


def _correlations(covariances: np.ndarray) -> np.ndarray:
    sigma = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    return covariances / sigma[:, None] / sigma[..., None]


def _log_wishart(matrices: np.ndarray, power: float, scale: float) -> np.ndarray:
    """``power log|W| / 2 - trace(W) / (2 scale)``."""
    return (power * np.linalg.slogdet(matrices)[1] - np.trace(matrices, axis1=1, axis2=2) / scale) / 2


class Covariance:
    """``Sigma``, with the prior that ``covariance`` names, or fixed at a matrix.

    Parameters
    ----------
    take
        Gives the prior under a key. ``sigma`` and ``correlation`` are taken with LKJ alone.
    """

    def __init__(self, take: Callable[[str], Any], outcomes: Sequence[str], start: float) -> None:
        self.improper: list[str] = []
        self._sigma: ParameterVector | None = None
        # Of the covariances ``(draw, outcome, outcome)``, under the key that states it.
        self._log_density: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
        self._marginals: Marginals = {}
        self._take, self._outcomes, self._size, self._start = take, outcomes, len(outcomes), start
        given = take("covariance")
        if isinstance(given, str):
            builders: dict[str, Callable[..., Sampler]] = {
                "lkj": self._lkj,
                "wishart": self._wishart,
                "wishart_precision": self._wishart_precision,
                "inlamsm_wishart": self._inlamsm_wishart,
            }
            self._sample: Sampler = call_by_name("covariance", given, builders)
        elif isinstance(given, dist.Distribution):
            self._sample = self._from_distribution(given)
        else:
            factor = _fixed_factor("covariance", given, self._size)
            self._sample = lambda: jnp.asarray(factor.copy())

    def sample(self) -> Values:
        return {"scale_tril": self._sample()}

    def report(self, values: Values) -> Report:
        return report_covariance(values["scale_tril"])

    def log_prior(self, draws: Mapping[str, np.ndarray]) -> LogPriors:
        found = self._sigma.log_prior(draws) if self._sigma else {}
        return found | {
            name: log_density(_covariances(draws, self._size)) for name, log_density in self._log_density.items()
        }

    def marginals(self) -> Marginals:
        return self._marginals

    def _correlation_factor(self, eta: float) -> Array:
        if self._size == 1:
            return jnp.ones((1, 1))
        return numpyro.sample("correlation_factor", dist.LKJCholesky(self._size, eta))

    def _with_sigma(self, correlation: Sampler) -> Sampler:
        sigma = self._sigma = ParameterVector("sigma", self._take("sigma"), SCALE, self._outcomes, start=self._start)
        self.improper += sigma.improper
        self._marginals |= sigma.marginals()
        return lambda: sigma.sample()["sigma"][:, None] * correlation()

    def _lkj(self, eta: float) -> Sampler:
        require(eta > 0, "eta must be above 0.")
        given = self._take("correlation")
        if given is None:
            self._marginals |= of_correlations(self._size, eta - 1 + self._size / 2)
            if eta != 1 and self._size > 1:
                self._log_density["correlation"] = lambda matrices: (
                    (eta - 1) * np.linalg.slogdet(_correlations(matrices))[1]
                )
            return self._with_sigma(lambda: self._correlation_factor(eta))
        matrix = np.where(np.eye(self._size), 1.0, given) if is_number(given) else given
        factor = _fixed_factor("correlation", matrix, self._size)
        require(np.allclose((factor**2).sum(axis=1), 1), "a fixed correlation needs 1 on its diagonal.")
        return self._with_sigma(lambda: jnp.asarray(factor.copy()))

    def _check_wishart(self, df: float, scale: float = 1.0) -> None:
        require(df > self._size - 1 and scale > 0, f"df must be above {self._size - 1}, and scale above 0.")

    def _wishart(self, df: float, scale: float = 1.0) -> Sampler:
        self._check_wishart(df, scale)
        self._marginals = of_wishart(self._size, df, scale)
        self._log_density["covariance"] = lambda matrices: _log_wishart(matrices, df - self._size - 1, scale)
        return lambda: _bartlett(self._size, df, scale, self._start)

    def _wishart_precision(self, df: float, scale: float = 1.0) -> Sampler:
        self._check_wishart(df, scale)
        self._marginals = of_wishart(self._size, df, scale, of_precision=True)
        self._log_density["covariance"] = lambda matrices: _log_wishart(
            np.linalg.inv(matrices), df + self._size + 1, scale
        )

        # Reversing the outcomes leaves the Wishart as it is and makes its factor upper triangular,
        # so the inverse transpose is the Cholesky factor of the covariance.
        def sample() -> Array:
            upper = _bartlett(self._size, df, scale, 1 / self._start)[::-1, ::-1]
            return solve_triangular(upper, jnp.eye(self._size)).T

        return sample

    def _inlamsm_wishart(self, df: float) -> Sampler:
        """INLAMSM's prior: the Wishart density of ``Sigma^-1``, taken as a density of precisions and correlations."""
        self._check_wishart(df)
        self.improper.append("covariance")
        size = self._size
        self._log_density["covariance"] = lambda matrices: (
            _log_wishart(np.linalg.inv(matrices), df - size - 1, 1.0)
            - 1.5 * np.log(matrices.diagonal(0, 1, 2)).sum(axis=1)
        )

        def sample() -> Array:
            flat = dist.ImproperUniform(constraints.positive, (), (size,))
            sigma = numpyro.sample("sigma_0", flat, infer={"start": np.full(size, self._start)})
            factor = sigma[:, None] * self._correlation_factor(1.0)
            trace = jnp.square(solve_triangular(factor, jnp.eye(size), lower=True)).sum()
            wishart = -(df - size - 1) * jnp.log(jnp.diagonal(factor)).sum() - trace / 2
            # The last term takes the density from each precision to its standard deviation.
            numpyro.factor("inlamsm_wishart", wishart - 3 * jnp.log(sigma).sum())
            return factor

        return sample

    def _from_distribution(self, given: dist.Distribution) -> Sampler:
        if given.shape() != (self._size, self._size):
            raise InputError(f"covariance needs a distribution of {self._size} by {self._size} matrices.")
        if not isinstance(given.support, tuple(map(type, _MATRIX_SUPPORTS))):
            raise InputError("covariance needs a distribution of covariances, correlations or their Cholesky factors.")
        is_factor = isinstance(given.support, type(constraints.lower_cholesky) | type(constraints.corr_cholesky))
        is_correlation = isinstance(given.support, type(constraints.corr_matrix) | type(constraints.corr_cholesky))
        if isinstance(given, dist.LKJ | dist.LKJCholesky):
            self._marginals |= of_correlations(self._size, float(given.concentration) - 1 + self._size / 2)

        def log_density(covariances: np.ndarray) -> np.ndarray:
            matrices = _correlations(covariances) if is_correlation else covariances
            return np.asarray(given.log_prob(np.linalg.cholesky(matrices) if is_factor else matrices))

        self._log_density["correlation" if is_correlation else "covariance"] = log_density

        def sample() -> Array:
            matrix = numpyro.sample("covariance_matrix", given)
            return matrix if is_factor else jnp.linalg.cholesky(matrix)

        return self._with_sigma(sample) if is_correlation else sample


_MATRIX_SUPPORTS = (
    constraints.positive_definite,
    constraints.lower_cholesky,
    constraints.corr_matrix,
    constraints.corr_cholesky,
)


class FreeLoadings:
    """Any ``p x p`` matrix ``M``, with independent priors on its entries. Only ``M'M`` is reported.

    The data say little about a rotation of ``M``, so the posterior of its entries is a ring. If they all have one
    normal prior about 0, ``M`` is a uniform rotation of a Wishart's factor, and those two are sampled in its place.
    The signs of its rows do not reach the effect.
    """

    def __init__(self, given: Any, size: int, start: float) -> None:
        self._size, self._start = size, start
        if np.ndim(given) == 2:
            given = [entry for row in given for entry in row]
        labels = [f"M[{row},{column}]" for row in range(1, size + 1) for column in range(1, size + 1)]
        self._entries = ParameterVector("free_loadings", given, REAL, labels, start=start * np.eye(size).ravel())
        require(not self._entries.improper, "free_loadings cannot be flat. Use normal(0, sd).")
        generic = np.sin(np.arange(1, size**2 + 1) ** 2)
        example = [p if isinstance(p, float) else x for p, x in zip(self._entries.priors, generic, strict=True)]
        singular = np.linalg.matrix_rank(np.reshape(example, (size, size))) < size
        require(not singular, "the fixed entries of free_loadings make the matrix singular.")
        self.improper: list[str] = []
        priors: list[Any] = self._entries.priors
        alike = all(
            type(prior) is dist.Normal and prior.loc == 0 and prior.scale == priors[0].scale for prior in priors
        )
        self._wishart_scale = float(priors[0].scale) ** 2 if alike else None
        self.has_uniform_rotation = alike

    def sample(self) -> Values:
        if self._wishart_scale is not None:
            factor = _bartlett(self._size, self._size, self._wishart_scale, self._start)
            return {"loadings": sample_rotation(self._size) @ factor.T}
        return {"loadings": self._entries.sample()["free_loadings"].reshape(self._size, self._size)}

    def report(self, values: Values) -> Report:
        return report_covariance(triangular(values["loadings"]).T)

    def log_prior(self, draws: Mapping[str, np.ndarray]) -> LogPriors:
        """Of the entries of ``M``. Only one normal prior about 0 for them all depends on ``M'M`` alone."""
        if self._wishart_scale is None:
            return {"free_loadings": None} if self._entries.sampled else {}
        return {"free_loadings": _log_wishart(_covariances(draws, self._size), 0, self._wishart_scale)}

    def marginals(self) -> Marginals:
        return {} if self._wishart_scale is None else of_wishart(self._size, self._size, self._wishart_scale)
