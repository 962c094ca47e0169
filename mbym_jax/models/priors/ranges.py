"""The priors of a parameter that lies in a range of the user's choosing."""

import math
from collections.abc import Callable

from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from mbym_jax.models.priors.internal import InternalScale
from mbym_jax.models.priors.named import POSITIVE, PROBABILITY, REAL, Kind, require

Builder = Callable[..., dist.Distribution]


def scale_between(low: float, high: float) -> InternalScale:
    """Return the scale that R-INLA gives such a parameter."""
    if low == -math.inf:
        return InternalScale("identity")
    return InternalScale("log", low) if high == math.inf else InternalScale("logit", low, high=high)


def _log_normal(mean: float, sd: float) -> dist.Distribution:
    require(sd > 0, "its sd must be above 0.")
    return dist.LogNormal(mean, sd)


def between(low: float, high: float) -> Kind:
    """Return the kind whose named priors are of the excess over ``low``, or else of the place between the two ends."""
    if low == -math.inf:
        return REAL
    width, domain = (1.0, constraints.positive) if high == math.inf else (high - low, constraints.unit_interval)

    def moved(prior: dist.Distribution) -> dist.Distribution:
        if (low, width) == (0, 1):
            return prior
        return dist.TransformedDistribution(prior, transforms.AffineTransform(low, width, domain=domain))

    builders: dict[str, Builder]
    if high == math.inf:
        builders = {
            "gamma": lambda shape, rate: moved(POSITIVE.builders["gamma"](shape, rate)),
            "log_normal": lambda mean, sd: moved(_log_normal(mean, sd)),
        }
    else:
        builders = {
            "uniform": lambda: dist.Uniform(low, high),
            "beta": lambda a, b: moved(PROBABILITY.builders["beta"](a, b)),
            "logit_normal": lambda mean, sd: moved(PROBABILITY.builders["logit_normal"](mean, sd)),
        }
    return Kind(low, high, builders, internal=scale_between(low, high))
