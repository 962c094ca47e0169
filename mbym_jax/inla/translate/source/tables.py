"""Tabulated priors whose posterior reaches beyond their ends, where R-INLA goes on and a table here does not."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate

from mbym_jax.errors import InputError
from mbym_jax.inla.read.marginals import InlaMarginal
from mbym_jax.inla.read.r_terms import part
from mbym_jax.inla.read.saved_fit import Hyper
from mbym_jax.inla.translate.source.priors import is_pc_table
from mbym_jax.models.priors.internal import read_log_density, table_of

# Cutting this much off one tail of a normal moves its mean by 0.03 sd.
NEGLIGIBLE_MASS = 0.01
# A table is extended to this many of R-INLA's sds from its mean, in steps of which it has this many.
REACH, STEPS = 10, 2000


class Extension(NamedTuple):
    """A table with the ``stated`` ends, made ``wider`` for the hyperparameter ``name``."""

    name: str
    stated: tuple[float, float]
    wider: tuple[float, float]

    @property
    def caution(self) -> str:
        """Say what was done."""
        return (
            f"{_reaches(self.name, self.stated)} R-INLA goes on in a straight line where the log density rises with "
            f"theta, and at a constant where it falls. So does this fit, from {self.wider[0]:.4g} to "
            f"{self.wider[1]:.4g}. That is seldom the prior that was meant, so widen the table."
        )

    def check_draws(self, theta: np.ndarray) -> None:
        """Refuse draws that run on to a new end, since the results would then rest on where that was put."""
        margins = (np.array(self.wider) - self.stated) / 4
        near_low = margins[0] < 0 and np.mean(theta < self.wider[0] - margins[0]) > NEGLIGIBLE_MASS
        near_high = margins[1] > 0 and np.mean(theta > self.wider[1] - margins[1]) > NEGLIGIBLE_MASS
        if near_low or near_high:
            raise InputError(
                f"{_reaches(self.name, self.stated)} R-INLA's prior does not fall beyond it, and nor does the "
                "likelihood, so there is no posterior to compare with. Widen the table, and fit again."
            )


def _reaches(name: str, ends: tuple[float, float]) -> str:
    return f'The prior of "{name}" is a table from {ends[0]:.4g} to {ends[1]:.4g}, and its posterior goes further.'


def extrapolated(text: str, theta: np.ndarray) -> np.ndarray:
    """Evaluate as ``GMRFLib_spline_eval`` does. It continues each end's slope, but takes 0 for one that falls."""
    knots, density = table_of(text)
    spline, step = interpolate.CubicSpline(knots, density, bc_type="natural"), 1e-4 * np.ptp(knots)
    slope_below = (spline(knots[0] + step) - density[0]) / step
    slope_above = (density[-1] - spline(knots[-1] - step)) / step
    inside = theta.clip(knots[0], knots[-1])
    return spline(inside) + (theta - inside) * np.maximum(np.where(theta < inside, slope_below, slope_above), 0)


class Extender:
    """Takes the hyperparameters in R-INLA's order, which is that of the rows of ``summary``.

    Attributes
    ----------
    extensions, unchecked
        The tables that were extended, and the names of those whose posterior the file does not show.
    """

    def __init__(self, summary: pd.DataFrame | None, densities: Mapping[str, np.ndarray]) -> None:
        self._rows = iter(()) if summary is None else summary.iterrows()
        self._densities = densities
        self.extensions: list[Extension] = []
        self.unchecked: list[str] = []

    @part("table of a prior (all.hyper)")
    def extended(self, hyper: Hyper) -> Hyper:
        """Return ``hyper``, with a wider table if it needs one."""
        if hyper.fixed_at is not None or (found := next(self._rows, None)) is None:
            return hyper
        name, row = str(found[0]), found[1]
        if not hyper.prior.startswith("table"):
            return hyper
        if name.lower().startswith("h2"):  # whose prior is on a precision that R-INLA does not report
            self.unchecked.append(name)
            return hyper
        read_log_density(hyper.prior)  # which refuses a damaged table
        knots = table_of(hyper.prior)[0]
        low, high = float(knots[0]), float(knots[-1])
        below, within = InlaMarginal.of(row, self._densities.get(name)).probability_below(np.array([low, high]))
        passes_low, passes_high = below > NEGLIGIBLE_MASS, 1 - within > NEGLIGIBLE_MASS
        if not (passes_low or passes_high):
            return hyper
        if passes_high and is_pc_table(hyper):
            raise InputError(
                f"{_reaches(name, (low, high))} R-INLA holds the prior constant beyond it, where phi is all but 1 and "
                'the likelihood is constant too, so there is no posterior to compare with. Fit model = "besag", which '
                "is the model with phi = 1."
            )
        lowest = min(low, row["mean"]) - REACH * row["sd"] if passes_low else low
        highest = max(high, row["mean"]) + REACH * row["sd"] if passes_high else high
        pieces = (
            np.linspace(start, end, int(np.ceil(STEPS * (end - start) / (highest - lowest))) + 1)
            for start, end in ((lowest, low), (low, high), (high, highest))
        )
        theta = np.unique(np.concatenate(list(pieces)))
        self.extensions.append(Extension(name, (low, high), (float(lowest), float(highest))))
        numbers = np.concatenate([theta, extrapolated(hyper.prior, theta)])
        return hyper._replace(prior="table: " + " ".join(f"{number:.10g}" for number in numbers))
