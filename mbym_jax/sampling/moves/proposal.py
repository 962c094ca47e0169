"""The jump's proposal: Student t's for the hyperparameters, on whatever scale suits each of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.dense import cholesky_and_inverse

DEGREES_OF_FREEDOM = 6
GAMMA_SHAPE = (DEGREES_OF_FREEDOM + 1) / 2
# The t's scale in standard deviations of the draws. Its own standard deviation is then 1.13 of them.
WIDTH = 0.92
# Each unconstrained coordinate x is taken as it is (the power 0), as logistic(x), or as about exp(power x).
# Those include the natural scales of standard deviations, precisions and proportions. Past a knee the exponential
# turns into a line, since a stretched tail would outreach the t's, and chains would stick there.
POWERS = np.array([0.0, 1.0, 1.0, 0.5, -0.5, -1.0])
LOGISTIC = np.array([False, True, False, False, False, False])
KNEE = 0.7


def _transform(
    x: AnyArray, power: AnyArray, logistic: AnyArray, knee: AnyArray, xp: Any = jnp
) -> tuple[AnyArray, AnyArray]:
    """``y = x``, ``logistic(x)`` or ``softplus(power x - knee) / power``, and ``log dy / dx``."""
    plain, bent = power == 0, xp.where(logistic, x, power * x - knee)
    softplus = xp.logaddexp(0.0, bent)
    value = xp.where(logistic, xp.exp(bent - softplus), xp.where(plain, x, softplus / power))
    return value, xp.where(plain, 0.0, bent - xp.where(logistic, 2, 1) * softplus)


def _untransform(y: Array, power: Array, logistic: Array, knee: Array) -> Array:
    """``x = y``, ``logit(y)`` or ``(log(exp(power y) - 1) + knee) / power``. It is NaN where ``y`` is out of range."""
    bent = jnp.log(jnp.where(logistic, y / (1 - y), jnp.expm1(power * y)))
    return jnp.where(logistic, bent, jnp.where(power == 0, y, (bent + knee) / power))


def covariance_cholesky(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``L`` and ``L^-1``, where ``L L'`` is the covariance of ``draws`` ``(draw, coordinate)``."""
    centred = draws - draws.mean(axis=0)
    return cholesky_and_inverse(centred.T @ centred / (len(draws) - 1))


class Located(NamedTuple):
    """Hyperparameters as a proposal sees them: their ``t`` and their log density."""

    t: Any
    log_density: Array


class StepRandoms(NamedTuple):
    """``normal`` and ``gamma`` are ``(jump, hyperparameter)``. A mixture reads the uniform ``components`` too."""

    normal: AnyArray
    gamma: AnyArray
    components: AnyArray


class Proposal(NamedTuple):
    """``transform(hyperparameters) = centre + cholesky t``, for a vector ``t`` of independent Student t's.

    Attributes
    ----------
    power, logistic, knee : (hyperparameter,)
        Each one's transform.
    """

    power: AnyArray
    logistic: AnyArray
    knee: AnyArray
    centre: AnyArray
    cholesky: AnyArray
    inverse_cholesky: AnyArray

    @classmethod
    def unit(cls, hyper: int) -> "Proposal":
        """``hyperparameters = t``, for so many hyperparameters."""
        zeros, identity = np.zeros(hyper), np.eye(hyper)
        return cls(zeros, zeros > 0, zeros, zeros, identity, identity)

    @classmethod
    @np.errstate(all="ignore")
    def fit(cls, hyper: np.ndarray) -> "Proposal":
        """Choose each transform to maximise ``mean(log dy / dx) - log sd(y)``, as Box and Cox do, and match moments.

        ``hyper`` are draws ``(draw, hyperparameter)``.
        """
        knees = np.nan_to_num(hyper.mean(axis=0)[:, None] * POWERS + KNEE)
        values, log_slopes = _transform(hyper[..., None], POWERS, LOGISTIC, knees, np)
        normality = log_slopes.mean(axis=0) - np.log(values.std(axis=0))
        best = np.argmax(np.where(np.isfinite(normality), normality, -np.inf), axis=1)
        chosen = values[:, np.arange(len(best)), best]
        cholesky, inverse = covariance_cholesky(chosen)
        knee = knees[np.arange(len(best)), best]
        return cls(POWERS[best], LOGISTIC[best], knee, chosen.mean(axis=0), cholesky * WIDTH, inverse / WIDTH)

    def defensive(self, hyper: np.ndarray) -> "Proposal":
        """One that is ``1 + 1 / sqrt(dimension)`` times as wide as the draws ``hyper``, with no transforms.

        A transform suits the bulk, but gives the tail at most an exponential's weight. The PC prior's is heavier as
        phi nears 1, and chains would stick there. A t in the coordinate itself outreaches any such tail.
        """
        cholesky, inverse = covariance_cholesky(hyper)
        width = 1 + max(len(cholesky), 1) ** -0.5  # which costs about as many refusals in any dimension
        return self._replace(
            power=np.zeros_like(self.power),
            logistic=np.zeros_like(self.logistic),
            centre=hyper.mean(axis=0),
            cholesky=cholesky * width,
            inverse_cholesky=inverse / width,
        )

    def locate(self, hyper: Array) -> Located:
        """``log q = sum(log dy / dx - (nu + 1) / 2 log(nu + t^2)) + constant``, over ``(hyperparameter,)``."""
        value, log_slope = _transform(hyper, self.power, self.logistic, self.knee)
        t = self.inverse_cholesky @ (value - self.centre)
        tails = GAMMA_SHAPE * jnp.log(DEGREES_OF_FREEDOM + t**2)
        return Located(t, (log_slope - tails).sum())

    def propose(self, t: Array, step_size: Array, normal: Array, gamma: Array) -> Array:
        """The hyperparameters one ``step`` from ``t``, or NaN if they are out of range."""
        new = self.step(t, step_size, normal, gamma)
        return _untransform(self.centre + new @ self.cholesky.T, self.power, self.logistic, self.knee)

    def proposals_from(self, t: Array, step_size: Array, randoms: StepRandoms) -> Array:
        """What each jump would ``propose`` from ``t``, given its ``step_size`` ``(jump,)``."""
        return self.propose(t, step_size[:, None], randoms.normal, randoms.gamma)

    @staticmethod
    def step(t: Array, step_size: Array, normal: Array, gamma: Array) -> Array:
        """``sqrt(1 - e^2) t + e normal sqrt((nu + t^2) / (2 gamma))``.

        That Crank-Nicolson step is reversible for the t, when ``gamma`` has the shape ``GAMMA_SHAPE``. It is nearly an
        independent draw at the step size ``e = 1``, and a local one below that. Arrays are ``(..., hyperparameter)``.
        """
        spread = jnp.sqrt((DEGREES_OF_FREEDOM + t**2) / 2 / gamma)
        return jnp.sqrt(1 - step_size**2) * t + step_size * spread * normal
