"""Measurements with outliers."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from mbym_jax.distributions.hyperpriors.degrees_prior import PCDegrees
from mbym_jax.distributions.hyperpriors.log_gamma import log_rising
from mbym_jax.models.families.base import Extra, Parameter
from mbym_jax.models.families.built_in.gaussian import Gaussian, Numbers
from mbym_jax.models.priors.internal import InternalScale
from mbym_jax.models.priors.named import Kind, require
from mbym_jax.models.priors.parameters import Values


def _pc_dof(u: float, a: float) -> PCDegrees:
    require(u > 2 and 0 < a < 1, "it states P(df < u) = a, so u must be above 2 and a between 0 and 1.")
    return PCDegrees(u, a)


# R-INLA holds the degrees of freedom as log(df - 2).
DEGREES = Kind(2, np.inf, {"pc_dof": _pc_dof}, internal=InternalScale("log", low=2.0))
_DF = Parameter("df", DEGREES, "pc_dof(15, 0.5)", "pc_dof(15, 0.5)", 10.0)


class StudentT(Gaussian):
    """``y = eta + noise e``, where ``e`` is a t with ``df`` degrees of freedom that is scaled to the variance 1."""

    name = "student_t"
    title = "Student's t"
    other_links = ()
    has_plain_shape = False

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        return *super().parameters(spread), _DF

    def peak(self, y: np.ndarray, known: np.ndarray, columns: Extra) -> np.ndarray:
        return y

    def log_kernel(self, y: Array, eta: Array, known: Array, extra: Values) -> Array:
        df, sd = extra["df"], self._sd(known, extra)
        # What the normalising constant has beyond the Gaussian's. It goes to 0 as df grows.
        log_height = log_rising(df / 2, jnp.asarray(0.5, df.dtype)) - jnp.log1p(-2 / df) / 2
        return log_height - jnp.log(sd) - (df + 1) / 2 * jnp.log1p(jnp.square((y - eta) / sd) / (df - 2))

    def _scale(self, known: np.ndarray, extra: Extra) -> np.ndarray:
        return self._sd(known, extra) * np.sqrt(1 - 2 / extra["df"])

    def at_most(self, y: np.ndarray, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return special.stdtr(extra["df"], (y - fitted) / self._scale(known, extra))

    def draw(self, rng: np.random.Generator, fitted: np.ndarray, known: np.ndarray, extra: Extra) -> np.ndarray:
        return fitted + self._scale(known, extra) * rng.standard_t(np.broadcast_to(extra["df"], fitted.shape))


class KnownStudentT(StudentT):
    """Each row's sd is its known standard error times ``noise``, which is 1 unless it is given a prior."""

    reads_sd = True

    def parameters(self, spread: float = 1.0) -> tuple[Parameter, ...]:
        noise, df = super().parameters()
        return noise._replace(default=1.0, inla=None, start=1.0), df

    def _sd(self, known: Numbers, extra: Mapping[str, Numbers]) -> Numbers:
        return known * extra["noise"]


NAMED = (StudentT(),)
