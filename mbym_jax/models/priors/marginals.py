"""The prior density of each reported hyperparameter on its own. JAX must be in double precision."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpyro import distributions as dist
from scipy import special

from mbym_jax.distributions.hyperpriors.priors import PowerGamma
from mbym_jax.models.priors.named import Prior, is_flat, support_bounds


class Marginal(NamedTuple):
    """A normalised ``density``, which takes values strictly between ``low`` and ``high``."""

    density: Callable[[np.ndarray], np.ndarray]
    low: float
    high: float

    def at(self, values: np.ndarray) -> np.ndarray:
        """The density at any values."""
        inside = (values > self.low) & (values < self.high)
        if not inside.any():
            return np.zeros(values.shape)
        return np.where(inside, self.density(np.where(inside, values, values[inside][0])), 0.0)


# Of each variable, flattened. An entry is None if it is fixed, its prior is flat, or its marginal is not known.
Marginals = dict[str, list[Marginal | None]]


def marginal_of(prior: Prior) -> Marginal | None:
    """Of a single number with this prior."""
    if not isinstance(prior, dist.Distribution) or is_flat(prior):
        return None
    log_density = jax.jit(prior.log_prob)
    return Marginal(lambda values: np.exp(np.asarray(log_density(values))), *support_bounds(prior))


def of_correlations(size: int, shape: float) -> Marginals:
    """Each ``(1 + correlation) / 2`` is ``Beta(shape, shape)``. LKJ(eta) has the shape ``eta - 1 + size / 2``."""
    marginal = Marginal(lambda r: (1 - r**2) ** (shape - 1) / special.beta(0.5, shape), -1.0, 1.0)
    return {"correlation": [marginal] * size**2} if size > 1 else {}


def of_wishart(size: int, df: float, scale: float, of_precision: bool = False) -> Marginals:
    """When the covariance, or its inverse, is ``Wishart(df, scale I)``.

    Each variance is ``scale`` times a chi-squared with ``df`` degrees of freedom. For the inverse, that holds of each
    reciprocal of a variance, with ``df - size + 1``.
    """
    freedom = df - size + 1 if of_precision else df
    sigma = marginal_of(PowerGamma(freedom / 2, 0.5 / scale, -2.0 if of_precision else 2.0))
    return {"sigma": [sigma] * size} | of_correlations(size, freedom / 2 if of_precision else (df - 1) / 2)


def of_share(part: Marginal | None, rest: Marginal | None) -> Marginal | None:
    """Of ``h = a / (a + b)`` for independent positive numbers: ``int p_a(t h) p_b(t (1 - h)) t^2 d log t``."""
    if part is None or rest is None:
        return None
    total = np.exp(np.arange(-40, 60, 0.05))

    def density(share: np.ndarray) -> np.ndarray:
        joint = part.at(share[..., None] * total) * rest.at((1 - share[..., None]) * total)
        return 0.05 * joint @ total**2

    return Marginal(density, 0.0, 1.0)


def of_sorted(priors: Sequence[Marginal | None]) -> list[Marginal | None]:
    """Of independent bounded numbers, once they are sorted with the largest first."""
    known = [marginal for marginal in priors if marginal is not None]
    if len(known) < len(priors):
        return [None] * len(priors)

    def below(prior: Marginal, values: np.ndarray) -> np.ndarray:
        # The grid is even in the logit, since a density may have a pole at either end.
        edges = prior.low + (prior.high - prior.low) * special.expit(np.linspace(-30, 30, 6001))
        mass = np.cumsum(prior.at((edges[1:] + edges[:-1]) / 2) * np.diff(edges))
        return np.interp(values, edges[1:], mass / mass[-1])

    def of_rank(rank: int) -> Marginal:
        def density(values: np.ndarray) -> np.ndarray:
            # Row k: the chance that k of the numbers so far are larger, and the same with one of them at the value.
            counts, with_one = np.zeros((2, len(known) + 1, *values.shape))
            counts[0] = 1
            for prior in known:
                less = below(prior, values)
                with_one = less * with_one + (1 - less) * np.roll(with_one, 1, axis=0) + prior.at(values) * counts
                counts = less * counts + (1 - less) * np.roll(counts, 1, axis=0)
            return with_one[rank]

        return Marginal(density, min(marginal.low for marginal in known), max(marginal.high for marginal in known))

    return [*map(of_rank, range(len(known)))]
