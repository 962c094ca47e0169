"""The jump's proposal: Student t's for the hyperparameters, on whatever scale suits each of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from mbym_jax.sampling.kernel import AnyArray

DEGREES_OF_FREEDOM = 6
GAMMA_SHAPE = (DEGREES_OF_FREEDOM + 1) / 2
# The t's scale in standard deviations of the draws. Its own standard deviation is then 1.13 of them.
WIDTH = 0.92
# Each unconstrained coordinate x is taken as it is (the power 0), as logistic(x) (NaN), or as about exp(power x).
# Those include the natural scales of standard deviations, precisions and proportions. Past a knee the exponential
# turns into a line, since a stretched tail would outreach the t's, and chains would stick there.
POWERS = np.array([0.0, np.nan, 1.0, 0.5, -0.5, -1.0])
KNEE = 0.7


def _forward(x: AnyArray, power: AnyArray, knee: AnyArray, xp: Any = jnp) -> tuple[AnyArray, AnyArray]:
    """The transformed value and the log of its slope."""
    logistic, plain = xp.isnan(power), power == 0
    bent = xp.where(logistic, x, power * x - knee)
    softplus = xp.logaddexp(0.0, bent)
    value = xp.where(logistic, xp.exp(bent - softplus), xp.where(plain, x, softplus / power))
    return value, xp.where(plain, 0.0, bent - xp.where(logistic, 2, 1) * softplus)


def _inverse(y: Array, power: Array, knee: Array) -> Array:
    """NaN where ``y`` is out of range."""
    logistic = jnp.isnan(power)
    bent = jnp.log(jnp.where(logistic, y / (1 - y), jnp.expm1(power * y)))
    return jnp.where(logistic, bent, jnp.where(power == 0, y, (bent + knee) / power))


def regular_root(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A triangular root of the covariance of ``draws`` ``(draw, coordinate)``, and its inverse."""
    centred = draws - draws.mean(axis=0)
    covariance = centred.T @ centred / (len(draws) - 1)
    root = np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance)))
    return root, linalg.solve_triangular(root, np.eye(len(root)), lower=True)


class Proposal(NamedTuple):
    """``centre + root t`` after each coordinate's transform, for a vector ``t`` of independent Student t's.

    Attributes
    ----------
    fixed_centre, drag : (fixed effect,), (fixed effect, hyperparameter)
        The regression of the fixed effects on the standardised hyperparameters, which jumps follow.
    """

    power: AnyArray
    knee: AnyArray
    centre: AnyArray
    root: AnyArray
    inverse_root: AnyArray
    fixed_centre: AnyArray
    drag: AnyArray

    @classmethod
    @np.errstate(all="ignore")
    def fit(cls, fixed: np.ndarray, hyper: np.ndarray) -> tuple["Proposal", np.ndarray]:
        """Fit to draws ``(draw, coordinate)``. Also returns what the regression leaves of the fixed effects."""
        knees = np.nan_to_num(hyper.mean(axis=0)[:, None] * POWERS + KNEE)
        values, slopes = _forward(hyper[..., None], POWERS, knees, np)
        fitness = slopes.mean(axis=0) - np.log(values.std(axis=0))  # highest where the draws are most normal
        best = np.argmax(np.where(np.isfinite(fitness), fitness, -np.inf), axis=1)
        chosen, knee = values[:, np.arange(len(best)), best], knees[np.arange(len(best)), best]
        root, inverse = regular_root(chosen)
        standard, centred = (chosen - chosen.mean(axis=0)) @ inverse.T, fixed - fixed.mean(axis=0)
        drag = centred.T @ standard / len(hyper)
        proposal = cls(
            POWERS[best], knee, chosen.mean(axis=0), root * WIDTH, inverse / WIDTH, fixed.mean(axis=0), drag * WIDTH
        )
        return proposal, centred - standard @ drag.T

    def spare(self, hyper: np.ndarray) -> "Proposal":
        """A wider one for the same draws, with no transforms.

        A transform suits the bulk, but gives the tail at most an exponential's weight. The PC prior's is heavier as
        phi nears 1, and chains would stick there. A t in the coordinate itself outreaches any such tail.
        """
        root, inverse = regular_root(hyper)
        width = 1 + max(len(root), 1) ** -0.5  # which costs about as many refusals in any dimension
        plain = np.zeros_like(self.power)
        return self._replace(power=plain, centre=hyper.mean(axis=0), root=root * width, inverse_root=inverse / width)

    @np.errstate(all="ignore")
    def anchors(self, hyper: np.ndarray) -> np.ndarray:
        """The fixed effects that go with each row of ``hyper``."""
        standard = (_forward(hyper, self.power, self.knee, np)[0] - self.centre) @ self.inverse_root.T
        return self.fixed_centre + standard @ self.drag.T

    def locate(self, hyper: Array) -> tuple[Array, Array, Array]:
        """The standardised hyperparameters, the proposal's log density, and the fixed effects that go with them."""
        value, slope = _forward(hyper, self.power, self.knee)
        standard = self.inverse_root @ (value - self.centre)
        tails = GAMMA_SHAPE * jnp.log(DEGREES_OF_FREEDOM + standard**2)
        return standard, (slope - tails).sum(), self.fixed_centre + self.drag @ standard

    def move(self, standard: Array, stride: Array, normal: Array, gamma: Array) -> Array:
        """New hyperparameters, or NaN if they are out of range. ``gamma`` has the shape ``GAMMA_SHAPE``.

        The move is a Crank-Nicolson step that is reversible for the t. It is nearly an independent draw at
        ``stride = 1``, and a local one below that.
        """
        spread = jnp.sqrt((DEGREES_OF_FREEDOM + standard**2) / 2 / gamma)
        new = jnp.sqrt(1 - stride**2) * standard + stride * spread * normal
        return _inverse(self.centre + new @ self.root.T, self.power, self.knee)
