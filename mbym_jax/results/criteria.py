"""Leave-one-out by Pareto-smoothed importance sampling, WAIC and DIC."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp, softmax

from mbym_jax.errors import counted
from mbym_jax.results.draws import import_arviz
from mbym_jax.results.integration.integrated import Integrated
from mbym_jax.results.sampled import Sampled

# A row needs no integral if the variance of its log likelihood and its Pareto k are at most these.
PLAIN_VARIANCE, PLAIN_K = 0.05, 0.5
# Log weights that vary by less than this are left as they are.
LEAST_RANGE = 1e-3
# On a large table, PIT takes evenly spaced draws: about this many values in all, and at least this many for a row.
PIT_VALUES, LEAST_PIT_DRAWS = 20_000_000, 500


@dataclass(frozen=True)
class Criteria:
    """Predictive criteria of one fit.

    Attributes
    ----------
    pointwise
        For each row that has a response: ``elpd_loo``, ``pareto_k``, ``lppd``, ``p_waic``, ``mean_deviance``,
        ``p_dic``, ``cpo``, ``pit`` and ``refitted``.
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
            **_information(total),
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
        if refitted := int(np.sum(self.pointwise.get("refitted", 0))):
            totals += f"\n{counted(refitted, 'row')} had a refit of {'its' if refitted == 1 else 'their'} own."
        return f"{totals}\n{self.caution} {WHY_UNRELIABLE}" if self.caution else totals


WHY_UNRELIABLE = (
    "Leaving out such a row changes more than its own effects, so elpd_loo may be too high, and WAIC and DIC are no "
    "safer. To fit the model again without each of them, use mbym compare --refit, or refit=True in Python."
)


def _deviances(values: np.ndarray, at_mean: np.ndarray) -> dict[str, np.ndarray]:
    """From the log likelihoods ``(row, sample)``, and those at the posterior mean."""
    return {
        "lppd": logsumexp(values, axis=1) - np.log(values.shape[1]),
        "p_waic": values.var(axis=1, ddof=1),
        "mean_deviance": -2 * values.mean(axis=1),
        "p_dic": 2 * (at_mean - values.mean(axis=1)),
    }


def _information(total: pd.Series) -> dict[str, float]:
    return {
        "waic": -2 * (total["lppd"] - total["p_waic"]),
        "p_waic": total["p_waic"],
        "dic": total["mean_deviance"] + total["p_dic"],
        "p_dic": total["p_dic"],
    }


def information_criteria(fit: Sampled) -> dict[str, float]:
    """WAIC and DIC, as in ``Criteria.totals``. They take far less work than leave-one-out."""
    blocks = fit.log_likelihood_blocks(np.flatnonzero(fit.dataset.informative))
    return _information(pd.concat(pd.DataFrame(_deviances(values, at_mean)) for _, values, at_mean in blocks).sum())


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


def importance_sampled(fit: Sampled, rows: np.ndarray, values: np.ndarray, eta: np.ndarray) -> pd.DataFrame:
    """From the log likelihoods and the predictors ``(row, sample)`` of some rows."""
    # A row that the parameters hardly touch, such as a range that covers all likely counts, has no tail to fit.
    varies = np.ptp(values, axis=1) > LEAST_RANGE
    weights, shape = log_softmax(-values, axis=1), np.zeros(len(rows))
    if varies.any():
        weights[varies], shape[varies] = _smoothed_weights(values[varies])
    columns = {"elpd_loo": logsumexp(values + weights, axis=1), "pareto_k": shape, "pit": pit(fit, rows, eta, weights)}
    return pd.DataFrame(columns, rows)


def pit(fit: Sampled, rows: np.ndarray, eta: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """The probability of a response of at most each row's own, over predictors ``(row, sample)`` with these weights."""
    samples = eta.shape[1]
    used = slice(None, None, max(min(len(fit.dataset.area) * samples // PIT_VALUES, samples // LEAST_PIT_DRAWS), 1))
    extra = {name: values[used] for name, values in fit.extra().items()}
    below = fit.family.at_most(eta[:, used].T, extra, fit.dataset, rows).T
    return (below * softmax(log_weights[:, used], axis=1)).sum(axis=1).clip(0, 1)


def criteria_of(fit: Sampled) -> tuple[Criteria, Integrated]:
    """The criteria, and the likelihood whose weights LOO smoothed. It is plain in the rows for which that is enough."""
    samples, parts, estimates = math.prod(fit.sample_shape), [], []
    informative = np.flatnonzero(fit.dataset.informative)
    for rows, values, at_mean in fit.log_likelihood_blocks(informative):
        columns = _deviances(values, at_mean)
        parts.append(pd.DataFrame(columns, rows))
        if (slight := columns["p_waic"] <= PLAIN_VARIANCE).any():
            eta = fit.row_predictor(rows[slight]).reshape(-1, samples)
            plain = importance_sampled(fit, rows[slight], values[slight], eta)
            estimates.append(plain[plain["pareto_k"] <= PLAIN_K])

    others = np.setdiff1d(informative, [row for plain in estimates for row in plain.index])
    integrated = Integrated(fit, others)
    for rows in fit.blocks(others):
        estimates.append(importance_sampled(fit, rows, integrated.log_likelihood(rows), integrated.predictor(rows)))
    table = pd.concat(estimates).join(pd.concat(parts)).sort_index().rename_axis("row")
    table.loc[integrated.unpredictable, "pareto_k"] = np.inf
    table = table.assign(cpo=np.exp(table["elpd_loo"]), pit=table.pop("pit"), refitted=False)
    return Criteria(table, min(1 - 1 / np.log10(samples), 0.7)), integrated
