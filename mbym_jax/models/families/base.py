"""What a family has to say about itself. The samplers take the derivatives of ``log_kernel`` themselves."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from mbym_jax.data.dataset import Exposure
from mbym_jax.data.response import Response
from mbym_jax.errors import InputError
from mbym_jax.models.families.links import CLOGLOG, LINKS, LOG, LOGIT, Link
from mbym_jax.models.priors.named import Kind, Prior
from mbym_jax.models.priors.parameters import Values

# A family's parameters and columns, row by row, in arrays of NumPy or of JAX.
Extra = Mapping[str, Any]


class Parameter(NamedTuple):
    """One of a family's parameters, with its default prior, R-INLA's if it has one, and a value to start from."""

    name: str
    kind: Kind
    default: str | Prior
    inla: str | None
    start: float


class ResponseLaw:
    """The base of every family: a law for a response ``y``, given the linear predictor ``eta`` and a known number.

    That number is the expected count, the trials, the standard error, or else 1. The log density is
    ``log_kernel + log_constant``. ``fitted`` is the ``location`` of ``eta``, which need not be the mean.

    Attributes
    ----------
    name, title
        What the family is called in a config, and in a sentence.
    link, other_links
        The link, and those that a user may choose in place of the default.
    quantity
        What the inverse link is called.
    fits_response
        Whether the inverse link is on the scale of the response over its exposure.
    has_plain_shape
        Whether the log density is near enough to concave in ``eta`` that its curvature can serve as a row's weight,
        and one grid about one mode can integrate it.
    bounds, least_positive, takes_sd, columns
        These are as in ``ResponseKind``.
    reads_sd
        Whether the known number is a standard error.
    """

    name: str
    title: str
    exposure: Exposure
    link: Link = LOG
    other_links: tuple[Link, ...] = ()
    quantity: str = "relative risk"
    fits_response: bool = True
    has_plain_shape: bool = True
    bounds: tuple[float, float] = (-np.inf, np.inf)
    least_positive: float = 0.0
    columns: tuple[str, ...] = ()
    takes_sd: bool = False
    reads_sd: bool = False
    is_users: bool = False

    @property
    def key(self) -> tuple[object, ...]:
        """What tells one law from another. Laws that are equal share their compiled programs."""
        return type(self), self.name, self.link.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ResponseLaw) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @property
    def links(self) -> tuple[Link, ...]:
        """The links that the family allows, with the default first."""
        return type(self).link, *self.other_links

    def with_link(self, name: str) -> Self:
        """Return the same family under the link of this name."""
        if self.is_users:
            raise InputError(
                f'link does not go with the family "{self.name}", whose distribution says how eta enters. Leave it out.'
            )
        allowed = [link.name for link in self.links]
        if name not in allowed:
            choices = " or ".join(f'"{choice}"' for choice in allowed)
            raise InputError(f'link = "{name}" does not go with the {self.title} family, which takes {choices}.')
        linked = copy.copy(self)
        linked.link = LINKS[name]
        return linked

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is, if it is any ratio."""
        if self.link == LOG:
            return {"expected": "rate ratio", "trials": "risk ratio"}.get(self.exposure, "ratio of means")
        if self.link == CLOGLOG and self.exposure != "none":
            return "hazard ratio"
        return "odds ratio" if self.link == LOGIT else None

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        """Declare the family's parameters, for responses whose ``noise_spread`` is ``spread``."""
        return ()

    def spread(self, y: np.ndarray) -> tuple[float, float]:
        """Return the rough size of ``eta``, and of its variation."""
        return 1.0, 1.0

    def noise_spread(self, y: np.ndarray) -> float:
        """Return the rough variation of the responses, on the scale of the family's parameters."""
        _, spread = self.spread(y)
        return spread

    @staticmethod
    def spread_of_response(y: np.ndarray) -> tuple[float, float]:
        """Return the rough size of the responses, and of their variation."""
        return float(np.sqrt(np.mean(y**2))) or 1.0, float(y.std()) or 1.0

    def location(self, eta: np.ndarray) -> np.ndarray:
        """Return what ``mean``, ``variance``, ``at_most`` and ``draw`` take as ``fitted``."""
        return np.minimum(self.link.inverse(eta), 1e300)

    def peak(self, y: np.ndarray, known: np.ndarray, columns: Extra) -> np.ndarray:
        """Return the ``eta`` at which each row's likelihood is highest. Only a law without a plain shape need say."""
        return np.full(y.shape, np.nan)

    def faults(self, response: Response, known: np.ndarray, columns: Extra) -> Iterator[tuple[np.ndarray, str]]:
        """Yield any rows that the family cannot take, though they are within its ``bounds``, each with the reason."""
        yield from ()

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        raise NotImplementedError

    def log_constant(self, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def mean(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        """Return the mean of the response."""
        return known * fitted

    def variance(self, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        """Return the variance of the response."""
        raise NotImplementedError

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        """Return the probability of a response of at most ``y``."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        raise NotImplementedError

    def open_ends(
        self, lower: np.ndarray, upper: np.ndarray, known: np.ndarray, columns: Extra
    ) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        """Find the rows whose likelihood stays positive as ``eta`` falls without end, and as it rises."""
        return False, False
