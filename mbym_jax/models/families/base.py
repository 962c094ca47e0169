"""What a family has to say about itself. The samplers take the derivatives of ``log_kernel`` themselves."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from scipy import special

from mbym_jax.data.dataset import Exposure
from mbym_jax.models.priors.named import Kind
from mbym_jax.models.priors.parameters import Values

# A family's own parameters, row by row, in arrays of NumPy or of JAX.
Extra = Mapping[str, Any]


class Link(NamedTuple):
    """``eta = forward(fitted)`` and ``fitted = inverse(eta)``. ``slope`` is the derivative of ``forward``."""

    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


def _slope_of_logit(fitted: np.ndarray) -> np.ndarray:
    return 1 / (fitted * (1 - fitted))


LOG = Link("log", np.log, np.exp, np.reciprocal)
LOGIT = Link("logit", special.logit, special.expit, _slope_of_logit)
IDENTITY = Link("identity", np.asarray, np.asarray, np.ones_like)


class Parameter(NamedTuple):
    """One of a family's own parameters, with its default prior and R-INLA's."""

    name: str
    kind: Kind
    default: str
    inla: str
    start: float


class Family:
    """A law for a response ``y``, given the linear predictor ``eta`` and one known number for each row.

    That number is the expected count, the trials, the standard error, or else 1. The log density is
    ``log_kernel + log_constant``. ``fitted`` is the inverse link of ``eta``, which need not be the mean.

    Attributes
    ----------
    name, title
        In a config, and in a sentence.
    quantity
        What ``fitted`` is called.
    bounds, least_positive
        As in ``ResponseKind``.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    exposure: ClassVar[Exposure]
    link: ClassVar[Link] = LOG
    quantity: ClassVar[str] = "relative risk"
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    least_positive: ClassVar[float] = 0.0
    reads_sd: ClassVar[bool] = False

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        """The family's own, for a linear predictor that varies by about ``spread``."""
        return ()

    def spread(self, y: np.ndarray) -> tuple[float, float]:
        """The rough size of ``eta``, and of its variation."""
        return 1.0, 1.0

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        raise NotImplementedError

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def mean(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        """The mean of the response."""
        return known * fitted

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        """The variance of the response."""
        raise NotImplementedError

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        """The probability of a response of at most ``y``."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        raise NotImplementedError

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        """The rows whose likelihood stays positive as ``eta`` falls without end, and as it rises."""
        return False, False
