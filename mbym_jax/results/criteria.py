"""PSIS-LOO, WAIC and DIC."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from mbym_jax.results.draws import import_arviz


@dataclass(frozen=True)
class Criteria:
    """Predictive criteria of one fit.

    Attributes
    ----------
    pointwise
        For each row that has a response: ``elpd_loo``, ``pareto_k``, ``lppd``, ``p_waic``, ``mean_deviance``
        and ``p_dic``.
    k_limit
        The Pareto k above which a row's LOO estimate cannot be trusted, at this number of draws.
    """

    pointwise: pd.DataFrame
    k_limit: float

    @property
    def unreliable_rows(self) -> int:
        """The number of rows whose Pareto k is above the limit."""
        return int((~(self.pointwise["pareto_k"] <= self.k_limit)).sum())

    def totals(self) -> dict[str, float]:
        """``elpd_loo`` (higher is better) with its standard error, and ``waic`` and ``dic`` (lower is better)."""
        total = self.pointwise.sum()
        return {
            "elpd_loo": total["elpd_loo"],
            "se": standard_error(self.pointwise["elpd_loo"]),
            "p_loo": total["lppd"] - total["elpd_loo"],
            "high_k": self.unreliable_rows,
            "waic": -2 * (total["lppd"] - total["p_waic"]),
            "p_waic": total["p_waic"],
            "dic": total["mean_deviance"] + total["p_dic"],
            "p_dic": total["p_dic"],
        }

    @property
    def caution(self) -> str:
        """A plain statement that LOO is unreliable, or nothing if it is not."""
        if not self.unreliable_rows:
            return ""
        return (
            f"LOO is unreliable: {self.unreliable_rows} of {len(self.pointwise)} rows have a Pareto k above "
            f"{self.k_limit:.2f}."
        )

    def __str__(self) -> str:
        totals = pd.Series(self.totals()).to_string(float_format="%.1f")
        return f"{totals}\n{self.caution} {WHY_UNRELIABLE}" if self.caution else totals


WHY_UNRELIABLE = (
    "That is common when each count has an effect of its own, because leaving the count out changes that effect a "
    "great deal. elpd_loo is then too high, and WAIC and DIC are no safer. Do not choose a model on a small difference."
)


def standard_error(pointwise: pd.Series) -> float:
    """``sqrt(n Var(x))``: the standard error of a sum over rows."""
    return float(np.sqrt(len(pointwise) * pointwise.var(ddof=0)))


def _smoothed_weights(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed log weights ``(row, sample)`` and each row's k. The two generations of ArviZ differ in sign."""
    arviz = import_arviz()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # high k values are reported by Criteria
        if arviz.__version__.startswith("0."):
            return arviz.psislw(-log_likelihood)
        from arviz_stats.base import array_stats

        return array_stats.psislw(log_likelihood, axis=-1)


def criteria_of(blocks: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Criteria:
    """From blocks of rows, their log likelihoods ``(row, sample)``, and those at the posterior mean."""
    parts = []
    for rows, values, at_mean in blocks:
        samples = values.shape[1]
        # A row that no parameter touches, such as a range that covers all possible counts, has no tail to fit.
        varies = np.ptp(values, axis=1) > 1e-10
        weights, shape = np.full(values.shape, -np.log(samples)), np.zeros(len(rows))
        if varies.any():
            weights[varies], shape[varies] = _smoothed_weights(values[varies])
        columns = {
            "elpd_loo": logsumexp(values + weights, axis=1),
            "pareto_k": shape,
            "lppd": logsumexp(values, axis=1) - np.log(samples),
            "p_waic": values.var(axis=1, ddof=1),
            "mean_deviance": -2 * values.mean(axis=1),
            "p_dic": 2 * (at_mean - values.mean(axis=1)),
        }
        parts.append(pd.DataFrame(columns, pd.Index(rows, name="row")))
    return Criteria(pd.concat(parts).sort_index(), min(1 - 1 / np.log10(samples), 0.7))
