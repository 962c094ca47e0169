"""Standard coordinates at given hyperparameters, as the moves and warm-up see them.

A *frame* is an invertible map from standard coordinates ``z`` to the fixed effects, the field and the noise, at one
value of the hyperparameters. Were the Gaussian approximation exact, ``z`` would be standard normal in every frame. It
need not be: the density includes the map's exact Jacobian.

A field that sums to zero has fewer dimensions than ``z``. So each constraint gets one *auxiliary* standard normal
variable, which makes the map square.
"""

from typing import NamedTuple, Protocol, TypeVar

from jax import Array

from mbym_jax.distributions.form import Form
from mbym_jax.linalg import AnyArray
from mbym_jax.sampling.standard.fixed_effects import FixedScale
from mbym_jax.sampling.target.density import Position, Target
from mbym_jax.sampling.target.gaussian_approximation import GaussianApproximation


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
    def form(self) -> Form:
        """``A``, ``B`` and the field's spatial dependence."""

    @property
    def dependence(self) -> Array:
        """``P`` ``(outcome, outcome)``, which is ``form.dependence`` worked out."""

    @property
    def data_precision(self) -> Array:
        """What the data add to each area's block of the field's precision, ``(outcome, outcome, area)``."""

    @property
    def features(self) -> Array:
        """``f(theta)`` ``(feature,)``."""

    @property
    def mean(self) -> Array:
        """Nearly ``E[F | theta]`` ``(outcome, area)``."""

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

    def standardiser(
        self, target: Target, approximation: GaussianApproximation, regression: MeanRegression, scale: FixedScale
    ) -> Standardiser:
        """Under what warm-up has fitted."""
