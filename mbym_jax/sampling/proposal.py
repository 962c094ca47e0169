"""The jump's proposal: a Student t for the hyperparameters, on whatever scale suits each of them."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

DEGREES_OF_FREEDOM = 12
# Each unconstrained coordinate x is taken as (exp(power x) - 1) / power, or as logistic(x) for the power NaN.
# Those include the natural scales of standard deviations, precisions and proportions.
POWERS = np.array([0.0, np.nan, 1.0, 0.5, -0.5, -1.0])


def _forward(x: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The transformed value and the log of its slope."""
    logistic, bent = np.isnan(power), power * x
    value = np.where(logistic, special.expit(x), np.where(power == 0, x, np.expm1(bent) / power))
    return value, np.where(logistic, 2 * special.log_expit(x) - x, bent)


def _inverse(y: np.ndarray, power: np.ndarray) -> np.ndarray:
    """NaN where ``y`` is out of range."""
    return np.where(np.isnan(power), special.logit(y), np.where(power == 0, y, np.log1p(power * y) / power))


class Proposal(NamedTuple):
    """A Student t with this ``centre`` and the scale ``root root'``, after each coordinate's transform.

    Attributes
    ----------
    drag : (fixed effect, hyperparameter)
        The fixed effects follow the standardised hyperparameters along this regression. The Jacobian is 1.
    """

    power: np.ndarray
    centre: np.ndarray
    root: np.ndarray
    inverse_root: np.ndarray
    drag: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def fit(cls, fixed: np.ndarray, hyper: np.ndarray) -> "Proposal":
        """Fit to draws ``(draw, coordinate)``, taking each hyperparameter on the scale where it is most normal."""
        values, slopes = _forward(hyper[..., None], POWERS)
        fitness = slopes.mean(axis=0) - np.log(values.std(axis=0))
        best = np.argmax(np.where(np.isfinite(fitness), fitness, -np.inf), axis=1)
        chosen = values[:, np.arange(hyper.shape[1]), best]
        centre, covariance = chosen.mean(axis=0), np.atleast_2d(np.cov(chosen.T))
        root = np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance)))
        inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        drag = fixed.T @ ((chosen - centre) @ inverse.T) / len(hyper)
        return cls(POWERS[best], centre, root, inverse, drag)

    @np.errstate(all="ignore")
    def move(self, theta: np.ndarray, stride: float, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A new ``theta``, and ``log q(theta | new) - log q(new | theta)``, which is NaN if it is out of range.

        The move is a Crank-Nicolson step that is reversible for the t. It is nearly an independent draw at
        ``stride = 1``, and a local one below that.
        """
        fixed, hyper = theta[: len(self.drag)], theta[len(self.drag) :]
        shape = (DEGREES_OF_FREEDOM + len(hyper)) / 2
        value, slope = _forward(hyper, self.power)
        old = self.inverse_root @ (value - self.centre)
        spread = np.sqrt((DEGREES_OF_FREEDOM + old @ old) / 2 / rng.gamma(shape))
        new = np.sqrt(1 - stride**2) * old + stride * spread * rng.standard_normal(len(old))
        proposed = _inverse(self.centre + self.root @ new, self.power)
        tails = np.log((DEGREES_OF_FREEDOM + new @ new) / (DEGREES_OF_FREEDOM + old @ old))
        log_ratio = shape * tails + slope.sum() - _forward(proposed, self.power)[1].sum()
        return np.concatenate([fixed + self.drag @ (new - old), proposed]), log_ratio
