"""INLA's marginals as quantile functions, which any monotone change of scale carries along."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, interpolate, special, stats

Z_975 = 1.959963984540054


class InlaMarginal(NamedTuple):
    """A distribution function, tabulated. ``exact`` is false if only three quantiles were there to go by."""

    x: np.ndarray
    cdf: np.ndarray
    exact: bool

    @classmethod
    def of(cls, summary: pd.Series, density: np.ndarray | None) -> "InlaMarginal":
        """Make it from a density, or else from two half normals through the summary's quantiles."""
        if density is not None:
            x = np.linspace(density[0, 0], density[-1, 0], 513)
            log_density = np.log(np.maximum(density[:, 1], 1e-30 * density[:, 1].max()))
            smooth = np.exp(interpolate.PchipInterpolator(density[:, 0], log_density)(x))
            cdf = integrate.cumulative_trapezoid(smooth, x, initial=0)
            return cls(x, cdf / cdf[-1], True)
        low, middle, high = summary["q025"], summary["q50"], summary["q975"]
        if not low < middle < high:
            low, middle, high = summary["mean"] + Z_975 * summary["sd"] * np.array([-1, 0, 1])
        z = np.linspace(-5, 5, 201)
        return cls(middle + z * np.where(z < 0, middle - low, high - middle) / Z_975, special.ndtr(z), False)

    def probability_below(self, values: np.ndarray) -> np.ndarray:
        """Evaluate the distribution function."""
        return np.interp(values, self.x, self.cdf)


def joint_draws(marginals: list[InlaMarginal], covariance: np.ndarray | None) -> np.ndarray:
    """Return quasi-random points ``(point, theta)`` with these marginals and, if it is given, this correlation."""
    normal = special.ndtri(stats.qmc.Sobol(len(marginals), rng=0).random_base2(16))
    if covariance is not None:
        sd = np.sqrt(covariance.diagonal())
        values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        normal = normal @ (vectors * np.sqrt(values.clip(0))).T
    uniform = special.ndtr(normal)
    return np.column_stack(
        [np.interp(u, marginal.cdf, marginal.x) for u, marginal in zip(uniform.T, marginals, strict=True)]
    )
