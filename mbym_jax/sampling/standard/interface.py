"""Standard coordinates at given hyperparameters, as the moves and warm-up see them.

A *frame* is an invertible map from standard coordinates ``z`` to the fixed effects, the field and the noise, at one
value of the hyperparameters. Were the Gaussian approximation exact, ``z`` would be standard normal in every frame. It
need not be: the density includes the map's exact Jacobian.

A field that sums to zero has fewer dimensions than ``z``. So each constraint gets one *auxiliary* standard normal
variable, which makes the map square.
"""

from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from jax import Array

from mbym_jax.distributions.form import Form
from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.standard.fixed_effects import FixedScale
from mbym_jax.sampling.target.density import Position, Sizes
from mbym_jax.sampling.target.terms_density import Given

# A diagonal grows by this share, so that rounding cannot make a matrix indefinite.
RIDGE = 1e-12
# What a root keeps of the rows' weights.
Curvature = dict[str, Any]
# The data with their Gaussian approximation, as a tree of arrays that only the frames look into.
Approximation = Any


class Posterior(Protocol):
    """What the moves know of a model. It has ``levels`` if they need the Gibbs step."""

    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def sizes(self) -> Sizes: ...

    @property
    def levels(self) -> Any: ...

    def hyper_features(self, theta: Array) -> Array:
        """The loadings and the like ``(feature,)``, through which the hyperparameters reach the likelihood."""


class Standard(NamedTuple):
    """``z``: for the fixed effects ``(fixed effect,)``, and for the field and any noise ``(outcome, area)``."""

    fixed: AnyArray
    field: AnyArray
    residual: AnyArray


class Latent(NamedTuple):
    """What ``z`` maps to: the fixed effects as ``theta`` holds them, and ``F`` and ``Z`` ``(outcome, area)``."""

    fixed: Array
    field: Array
    effect: Array


class MeanRegression(NamedTuple):
    """``E[F | theta] ~ intercept + slopes' f(theta)``, for the target's features ``f``. A frame improves on it.

    Attributes
    ----------
    intercept, slopes : (outcome, area), (feature, outcome, area)
    refinements
        The steps of conjugate gradients that a frame takes from it. They are 0 once warm-up has fitted it.
    """

    intercept: AnyArray
    slopes: AnyArray
    refinements: AnyArray


class Frame(Protocol):
    """A tree of arrays, with all that depends on the hyperparameters alone. These parts may be read from outside."""

    @property
    def log_constant(self) -> Array:
        """The part of the log density that is free of ``z``. It is not finite if there is no frame here."""

    @property
    def features(self) -> Array:
        """``f(theta)`` ``(feature,)``."""

    @property
    def mean(self) -> Array:
        """Nearly ``E[F | theta]`` ``(outcome, area)``, or that of the whole latent vector of a model with terms."""


class FieldFrame(Frame, Protocol):
    """The frame of a model with one effect, which shows more."""

    @property
    def form(self) -> Form:
        """``A``, ``B`` and the field's spatial dependence."""

    @property
    def dependence(self) -> Array:
        """``P`` ``(outcome, outcome)``, which is ``form.dependence`` worked out."""

    @property
    def data_precision(self) -> Array:
        """What the data add to each area's block of the field's precision, ``(outcome, outcome, area)``."""

    @property
    def fixed_scale(self) -> FixedScale:
        """With an axis for every fixed effect."""


OwnFrame = TypeVar("OwnFrame", bound=Frame)


class Standardiser(Protocol[OwnFrame]):
    """Builds frames and works in them. It lives inside one traced function."""

    def frame_at(self, theta: Array) -> OwnFrame:
        """The frame at the hyperparameters of ``theta``, in which ``z = 0`` has the fixed effects of ``theta``."""

    def for_trajectory(self, frame: OwnFrame) -> OwnFrame:
        """The same map, with any work done in advance that repays itself over several gradients."""

    def to_standard(self, frame: OwnFrame, position: Position, auxiliary: Array) -> Standard:
        """The inverse of the map. ``auxiliary`` ``(outcome, group)`` must be fresh standard normal draws."""

    def evaluate(self, frame: OwnFrame, point: Standard) -> tuple[Array, Latent]:
        """``log p(hyperparameters, z | y)`` up to a constant, with a gradient by ``z``, and what ``z`` maps to."""

    def solve(self, frame: OwnFrame, vector: Array) -> Array:
        """Nearly ``Cov[F | theta] x``, for ``x`` ``(outcome, area)``."""


class Factorisation(Protocol):
    """One way to get frames for a model. It is a tree of arrays, so that compiled code takes it as an argument."""

    @property
    def operations(self) -> float:
        """The multiplications that a frame takes to factorise."""

    def unit_scale(self, target: Any) -> FixedScale | None:
        """The fixed effects' scale before warm-up has fitted one, if its frames take one."""

    def standardiser(
        self, target: Any, approximation: Approximation, regression: MeanRegression, scale: Any
    ) -> Standardiser:
        """Under what warm-up has fitted."""


class Linearised(NamedTuple):
    """Each row's ``weight``, the ``columns`` ``(row, fixed effect)``, and the curvature of those effects' priors."""

    weight: np.ndarray
    columns: np.ndarray
    prior_curvature: np.ndarray


class Root(Protocol):
    """One way to a linear ``T``, with ``T T'`` near the covariance of the latent vector of a model with terms.

    Attributes
    ----------
    size, operations
        The length of ``z``, and the multiplications in ``factorise``.
    arrays
        Its large arrays, which compiled code is handed as an argument.
    """

    size: int
    operations: float
    arrays: Any

    def curvature(self, at: Linearised) -> Curvature:
        """On the host. Its shapes do not depend on the data."""

    def factorise(self, arrays: Any, curvature: Curvature, given: Given, multipliers: Array) -> tuple[Any, Array]:
        """What makes ``T``, and the log Jacobian of ``colour``, less a constant."""

    def colour(self, arrays: Any, factor: Any, z: Array) -> tuple[Array, Array]:
        """``T z``, which meets the constraints, and the auxiliary variables."""
