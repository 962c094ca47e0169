"""What is known of an R-INLA fit, whichever way it came."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from mbym_jax.errors import InputError, first_few
from mbym_jax.inla.read.names import split

SUMMARY_COLUMNS = {"mean": "mean", "sd": "sd", "0.025quant": "q025", "0.5quant": "q50", "0.975quant": "q975"}


class Hyper(NamedTuple):
    """A hyperparameter's prior as R-INLA states it, or the ``theta`` at which it is fixed."""

    name: str
    prior: str
    param: np.ndarray
    fixed_at: float | None


class SavedTerm(NamedTuple):
    """An ``f()`` term. ``copies`` is the number of groups times that of replicates. Tables give only the name."""

    name: str
    model: str = ""
    copies: int = 1

    def __str__(self) -> str:
        repeated = f", in {self.copies} groups or replicates" if self.copies > 1 else ""
        return f'"{self.name}" ({self.model or "tables do not give its model"}{repeated})'


class LatentMode(NamedTuple):
    """The joint mode of the linear predictor, the ``f()`` terms and the fixed effects, at that of ``theta``."""

    predictor: np.ndarray
    effects: dict[str, np.ndarray]
    fixed: np.ndarray


class NodeWeights(NamedTuple):
    """A combination's weights on some ``nodes``, counted from 0, of a fixed effect, an ``f()`` or a predictor."""

    name: str
    nodes: np.ndarray
    weights: np.ndarray


class Combinations(NamedTuple):
    """The linear combinations of ``lincomb``, in the order of their ``summary``.

    Attributes
    ----------
    rows_name
        What they call the linear predictor of the observations. With a matrix ``A``, "Predictor" is an inner one.
    fault
        Why they could not be read, if they could not.
    """

    summary: pd.DataFrame | None = None
    weights: Sequence[tuple[NodeWeights, ...]] = ()
    densities: Sequence[np.ndarray] = ()
    rows_name: str = "Predictor"
    fault: str = ""


class OmittedConstants(NamedTuple):
    """What each part of the model must add to R-INLA's log marginal likelihood, or why that is ``unknown``."""

    amounts: tuple[tuple[str, float], ...] = ()
    unknown: str = ""


@dataclass
class SavedFit:
    """Summaries have the columns ``mean, sd, q025, q50, q975``. Marginals are arrays of ``(x, density)`` rows.

    Attributes
    ----------
    theta
        The hyperparameters on INLA's internal scale, with ``theta_covariance`` their joint covariance.
    medians
        Those of ``summary.hyperpar``, on the scales that users read.
    effects
        The summary of each ``f()`` term, by the name of its index.
    pointwise
        Each row's ``cpo``, ``pit`` and ``failure``.
    offset, design, fixed_priors
        The offset of each row, the model matrix, and the prior mean and precision of each fixed effect. Only a saved
        object has them.
    marginal_likelihood
        The two logs in ``mlik``: by integration over the hyperparameters, and by a Gaussian in them.
    """

    source: str
    fixed: pd.DataFrame | None = None
    predictor: pd.DataFrame | None = None
    fitted: pd.DataFrame | None = None
    theta: pd.DataFrame | None = None
    effects: dict[str, pd.DataFrame] = field(default_factory=dict)
    fixed_marginals: dict[str, np.ndarray] = field(default_factory=dict)
    theta_marginals: dict[str, np.ndarray] = field(default_factory=dict)
    predictor_marginals: list[np.ndarray] = field(default_factory=list)
    effect_marginals: dict[str, list[np.ndarray]] = field(default_factory=dict)
    theta_covariance: np.ndarray | None = None
    criteria: dict[str, float] = field(default_factory=dict)
    data: pd.DataFrame | None = None
    offset: np.ndarray = field(default_factory=lambda: np.zeros(0))
    design: pd.DataFrame | None = None
    fixed_priors: dict[str, tuple[float, ...]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    terms: list[SavedTerm] = field(default_factory=list)
    medians: pd.Series | None = None
    pointwise: pd.DataFrame | None = None
    mode: LatentMode | None = None
    combinations: Combinations | None = None
    marginal_likelihood: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def theta_names(self) -> list[str]:
        """Return the names of INLA's free hyperparameters."""
        return [] if self.theta is None else list(self.theta.index)

    @property
    def fixed_names(self) -> list[str]:
        """Return the names of INLA's fixed effects."""
        return [] if self.fixed is None else list(self.fixed.index)

    @property
    def random_terms(self) -> list[SavedTerm]:
        """Return all the terms, with those that tables name only through their effects and hyperparameters."""
        named = [term.name for term in self.terms]
        others = [*self.effects, *(owner for _, owner in map(split, self.theta_names) if owner is not None)]
        return [*self.terms, *(SavedTerm(name) for name in dict.fromkeys(others) if name not in named)]

    @property
    def has_marginal_likelihood(self) -> bool:
        """Tell whether ``mlik`` is there, and finite."""
        return self.marginal_likelihood.shape == (2,) and bool(np.isfinite(self.marginal_likelihood).all())

    def labels_of(self, term: str | None) -> dict[str, str]:
        """Return the label of each free hyperparameter of a term, by its name. With None, they are the family's."""
        return {name: split(name)[0] for name in self.theta_names if split(name)[1] == term}


def summary_table(frame: pd.DataFrame, source: str) -> pd.DataFrame | None:
    """Return one of INLA's summaries under our column names, or None if it has no rows. Absent quantiles are NaN."""
    if not len(frame):
        return None
    frame = frame.rename(columns=lambda name: SUMMARY_COLUMNS.get(str(name).removeprefix("X"), name))
    if absent := [name for name in ("mean", "sd") if name not in frame]:
        raise InputError(f"{source} has no column {first_few(absent)}, so it is not one of R-INLA's summaries.")
    try:
        table = frame.reindex(columns=[*SUMMARY_COLUMNS.values(), *frame.columns.intersection(["ID"])])
        table = table.astype(dict.fromkeys(SUMMARY_COLUMNS.values(), float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} holds something that is not a number: {error}.") from None
    for row in np.flatnonzero(~(np.isfinite(table["mean"]) & (table["sd"] >= 0)))[:1]:
        raise InputError(f'{source}: "{table.index[row]}" has no finite mean and sd. R-INLA may have failed.')
    return table.set_axis(table.index.astype(str))


def pointwise_of(columns: Mapping[str, np.ndarray] | pd.DataFrame) -> pd.DataFrame | None:
    """Read a mapping or a table like ``fit$cpo``, if it has a CPO. What else is absent or no number is NaN."""
    found = {key: np.ravel(columns.get(key, ())) for key in ("cpo", "pit", "failure")}
    whole = {
        key: pd.to_numeric(values, errors="coerce") for key, values in found.items() if len(values) == len(found["cpo"])
    }
    return pd.DataFrame(whole, columns=list(found), dtype=float) if len(found["cpo"]) else None


def medians_of(frame: pd.DataFrame) -> pd.Series | None:
    """Read the medians of a summary whose means may be infinite."""
    names = [name for name in frame if str(name).removeprefix("X") == "0.5quant"]
    return pd.to_numeric(frame[names[0]], errors="coerce") if names and len(frame) else None


def density_tables(marginals: Mapping[str, np.ndarray], source: str) -> dict[str, np.ndarray]:
    """Keep the marginals that are there. ``return.marginals = FALSE`` leaves placeholders that hold only ``NA``."""
    present = {name: values for name, values in marginals.items() if not np.isnan(values).all()}
    return {name: density_table(values, f"{source}{name}") for name, values in present.items()}


def density_table(values: np.ndarray, source: str) -> np.ndarray:
    """Check that a marginal is a density, and sort it by ``x``."""
    if values.ndim != 2 or values.shape[1] != 2 or len(values) < 5 or not np.isfinite(values).all():
        raise InputError(f"{source} should be a marginal: at least five pairs of finite x and y.")
    if (values[:, 1] < 0).any() or not values[:, 1].any():
        raise InputError(f"{source} is not a density: y is negative, or 0 throughout.")
    return values[np.unique(values[:, 0], return_index=True)[1]]
