"""R-INLA's hyperpriors as log densities of its internal ``theta``, up to a constant."""

from collections.abc import Callable

import numpy as np
from scipy import special

from mbym_jax.inla.read.saved_fit import Hyper
from mbym_jax.models.priors.internal import FORMS, read_log_density

NAMED: dict[str, Callable[..., np.ndarray]] = {
    "loggamma": lambda x, shape, rate: shape * x - rate * np.exp(x),
    "pcprec": lambda x, u, a: np.log(a) / u * np.exp(-x / 2) - x / 2,
    "logitbeta": lambda x, a, b: a * special.log_expit(x) + b * special.log_expit(-x),
    "flat": lambda x, *_: 0 * x,
    **dict.fromkeys(("normal", "gaussian"), lambda x, mean, precision: -precision * (x - mean) ** 2 / 2),
    **dict.fromkeys(
        ("logtnormal", "logtgaussian"), lambda x, mean, precision: -precision * (np.exp(-x / 2) - mean) ** 2 / 2 - x / 2
    ),
}


@np.errstate(all="ignore")
def log_density(hyper: Hyper, theta: np.ndarray) -> np.ndarray | None:
    """None if the prior cannot be read. It is NaN beyond the ends of a table."""
    try:
        if hyper.prior.startswith(FORMS):
            return read_log_density(hyper.prior)(theta, np)
        return NAMED[hyper.prior.lower().replace(".", "")](theta, *hyper.param)
    except (ValueError, KeyError, TypeError):
        return None
