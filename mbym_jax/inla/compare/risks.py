"""INLA's linear predictors and fitted values against the draws, row by row."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from mbym_jax.inla.compare.agreement import measure
from mbym_jax.inla.compare.matching.links import link_of
from mbym_jax.inla.read.marginals import InlaMarginal
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.results.diagnostics import QUANTILES, ess_of_mean
from mbym_jax.results.result import Result

CERTAIN = 0.95
LOCATIONS = ("mean", *QUANTILES)


def measured(
    fit: Result,
    items: np.ndarray,
    draws: Callable[[np.ndarray], np.ndarray],
    summary: pd.DataFrame,
    densities: Sequence[np.ndarray],
) -> pd.DataFrame:
    """Apply ``measure`` to many ``items``, which index ``summary`` and any ``densities``."""

    def block(chosen: np.ndarray) -> pd.DataFrame:
        marginals = [InlaMarginal.of(summary.iloc[at], densities[at]) for at in chosen] if densities else []
        return measure(draws(chosen), summary.iloc[chosen], marginals)

    return pd.concat(fit.in_blocks(block, items), ignore_index=True)


def area_labels(fit: Result, kind: str, area: np.ndarray, outcome: np.ndarray) -> dict[str, Sequence[str]]:
    """Make the columns that name quantities of this ``kind`` by their areas and outcomes."""
    areas, outcomes = np.array(fit.dataset.graph.ids)[area].tolist(), np.array(fit.dataset.outcomes)[outcome].tolist()
    names = [f"{kind}[{one}, {other}]" for one, other in zip(areas, outcomes, strict=True)]
    return {"kind": [kind] * len(names), "quantity": names, "area": areas, "outcome": outcomes}


class Risks:
    """The parts of a comparison that have a value in each row. Rows go ``by_area``, or else by their number in R.

    Attributes
    ----------
    offset
        What INLA's linear predictor holds beyond the fit's.
    """

    def __init__(self, fit: Result, saved: SavedFit, by_area: bool) -> None:
        self._fit, self._saved, self._by_area = fit, saved, by_area
        data = fit.dataset
        self.offset = np.nan_to_num(saved.offset) if saved.offset.shape == data.area.shape else np.zeros(len(data.area))
        if data.offset is not None:
            beyond = self.offset - data.offset
            self.offset = np.where(abs(beyond) > 1e-6 * (1 + abs(data.offset)), beyond, 0.0)

    def _table(
        self,
        kind: str,
        rows: np.ndarray,
        draws: Callable[[np.ndarray], np.ndarray],
        summary: pd.DataFrame,
        densities: Sequence[np.ndarray] = (),
    ) -> pd.DataFrame:
        data = self._fit.dataset
        labels = area_labels(self._fit, kind, data.area[rows], data.outcome[rows])
        if not self._by_area:
            labels["quantity"] = [f"{kind}[row {row + 1}]" for row in rows]
        return measured(self._fit, rows, draws, summary, densities).assign(group="risks", **labels)

    def _predictor(self) -> tuple[pd.DataFrame, list[np.ndarray]]:
        """Return INLA's summary and any densities of the linear predictor, less ``offset``."""
        summary, densities, offset = self._saved.predictor, self._saved.predictor_marginals, self.offset
        assert summary is not None
        summary = summary.assign(**{name: summary[name] - offset for name in LOCATIONS})
        if len(densities) != len(summary):
            return summary, []
        return summary, [density - [shift, 0] for density, shift in zip(densities, offset, strict=True)]

    def tables(self) -> list[pd.DataFrame]:
        """Make the tables of the linear predictors and of the fitted values."""
        fit, saved, data = self._fit, self._saved, self._fit.dataset
        rows, offset, tables = np.arange(len(data.area)), self.offset, []
        if saved.predictor is not None:
            tables.append(self._table("predictor", rows, fit.row_predictor, *self._predictor()))
        if saved.fitted is not None and (fit.family.relative or not offset.any()):
            fitted = saved.fitted[[*LOCATIONS, "sd"]].mul(np.exp(-offset), axis=0)
            linked = np.array([link_of(family) != "identity" for family in fit.family.of_outcome])[data.outcome]
            if saved.predictor is not None:
                # Unless control.predictor names a link, INLA leaves rows without a response on the predictor's scale.
                unlinked = np.isclose(saved.fitted["mean"], saved.predictor["mean"], atol=1e-3) & np.isnan(data.lower)
                rows = rows[~(unlinked & linked)]

            def risks(at: np.ndarray) -> np.ndarray:
                # The fitted values of R-INLA's lognormal are means of the log.
                eta = fit.row_predictor(at)
                return np.where(linked[at, None, None], fit.family.inverse_link(eta, data.outcome[at, None, None]), eta)

            tables.append(self._table("risk", rows, risks, fitted))
        return tables

    def changed_conclusions(self) -> pd.DataFrame:
        """Return the rows whose probability of exceedance is on different sides of ``CERTAIN`` or of its complement."""
        if self._saved.predictor is None:
            return pd.DataFrame(columns=["area", "outcome", "mcmc", "inla", "mcse", "beyond_noise"])
        fit, data, (predictor, densities) = self._fit, self._fit.dataset, self._predictor()
        cut = fit.family.link(fit.reference[data.outcome], data.outcome)
        if data.offset is not None:  # which is a part of an expected count, and not of the risk
            cut = cut + np.where(fit.family.exposures[data.outcome] == "expected", data.offset, 0.0)

        def block(rows: np.ndarray) -> pd.DataFrame:
            above = (fit.row_predictor(rows) > cut[rows, None, None]) * 1.0
            with np.errstate(invalid="ignore"):
                error = np.nan_to_num(above.std(axis=(1, 2)) / np.sqrt(ess_of_mean(above)))
            marginals = (InlaMarginal.of(predictor.iloc[at], densities[at] if densities else None) for at in rows)
            theirs = [1 - marginal.probability_below(cut[at]) for at, marginal in zip(rows, marginals, strict=True)]
            return pd.DataFrame({"mcmc": above.mean(axis=(1, 2)), "inla": theirs, "mcse": error})

        table = pd.concat(fit.in_blocks(block, np.arange(len(data.area))), ignore_index=True)
        table.insert(0, "area", np.array(data.graph.ids)[data.area])
        table.insert(1, "outcome", np.array(data.outcomes)[data.outcome])
        if not self._by_area:
            table.insert(0, "row", table.index + 1)
        ours, theirs = (np.digitize(table[side], [1 - CERTAIN, CERTAIN]) for side in ("mcmc", "inla"))
        gap = abs(table["mcmc"] - table["inla"])
        table["beyond_noise"] = gap > 3 * table["mcse"]
        return table.loc[gap[ours != theirs].sort_values(ascending=False).index].reset_index(drop=True)
