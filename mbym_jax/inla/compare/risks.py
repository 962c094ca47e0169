"""INLA's linear predictors, fitted values and effect against the draws, row by row."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from mbym_jax.inla.compare.agreement import measure
from mbym_jax.inla.read.marginals import Marginal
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
    """``measure`` for many ``items``, which index ``summary`` and any ``densities``."""

    def block(chosen: np.ndarray) -> pd.DataFrame:
        marginals = [Marginal.of(summary.iloc[at], densities[at]) for at in chosen] if densities else []
        return measure(draws(chosen), summary.iloc[chosen], marginals)

    return pd.concat(fit.in_blocks(block, items), ignore_index=True)


class Risks:
    """The parts of a comparison that have a row for each area. With ``numbered``, rows go by their number in R."""

    def __init__(self, fit: Result, saved: SavedFit, numbered: bool = False) -> None:
        self._fit, self._saved, self._numbered = fit, saved, numbered
        self.offset = self._offset()

    def _by_area(
        self,
        kind: str,
        items: np.ndarray,
        cells: np.ndarray,
        draws: Callable[[np.ndarray], np.ndarray],
        summary: pd.DataFrame,
        densities: Sequence[np.ndarray] = (),
    ) -> pd.DataFrame:
        """``summary`` and any ``densities`` are indexed by item, and ``cells`` holds each item's cell."""
        data = self._fit.dataset
        area, outcome = (
            np.array(data.graph.ids)[cells[items] % data.graph.n],
            np.array(data.outcomes)[cells[items] // data.graph.n],
        )
        names = [f"{kind}[{one}, {other}]" for one, other in zip(area, outcome, strict=True)]
        names = [f"{kind}[row {row + 1}]" for row in items] if self._numbered else names
        return measured(self._fit, items, draws, summary, densities).assign(
            group="effect" if kind == "effect" else "risks", kind=kind, quantity=names, area=area, outcome=outcome
        )

    def _offset(self) -> np.ndarray:
        """What INLA's linear predictor holds beyond the fit's."""
        fit, saved, data = self._fit, self._saved, self._fit.dataset
        offset = saved.setup.get("offset", np.zeros(0))
        if offset.shape != data.area.shape:
            offset = np.zeros(len(data.area))
            if saved.predictor is not None and fit.family.relative and not self._numbered:
                gap = saved.predictor["mean"].to_numpy() - np.log(fit.areas["q50"].to_numpy()[fit.grid.cell])
                log_expected = np.log(np.where(data.exposure > 0, data.exposure, 1))
                offset = log_expected if np.median(abs(gap - log_expected)) < 0.2 * np.median(abs(gap)) else offset
        if data.offset is None:
            return np.nan_to_num(offset)
        beyond, is_known = np.nan_to_num(offset) - data.offset, offset.any() or self._numbered
        return np.where(abs(beyond) > 1e-6 * (1 + abs(data.offset)), beyond, 0.0) if is_known else offset

    def _predictor(self) -> tuple[pd.DataFrame, list[np.ndarray]]:
        """INLA's summary and any densities of the linear predictor, less ``offset``."""
        summary, densities, offset = self._saved.predictor, self._saved.predictor_marginals, self.offset
        assert summary is not None
        summary = summary.assign(**{name: summary[name] - offset for name in LOCATIONS})
        if len(densities) != len(summary):
            return summary, []
        return summary, [density - [shift, 0] for density, shift in zip(densities, offset, strict=True)]

    def tables(self) -> list[pd.DataFrame]:
        """The linear predictors and the fitted values."""
        fit, saved, data = self._fit, self._saved, self._fit.dataset
        rows, offset, tables = np.arange(len(data.area)), self.offset, []
        if saved.predictor is not None:
            tables.append(self._by_area("predictor", rows, data.cell, fit.row_predictor, *self._predictor()))
        if saved.fitted is not None and (fit.family.relative or not offset.any()):
            fitted = saved.fitted[[*LOCATIONS, "sd"]].mul(np.exp(-offset), axis=0)
            if saved.predictor is not None:
                # Unless control.predictor names a link, INLA leaves rows without a response on the predictor's scale.
                unlinked = np.isclose(saved.fitted["mean"], saved.predictor["mean"], atol=1e-3) & np.isnan(data.lower)
                linked = np.array([family.name != "gaussian" for family in fit.family.of_outcome])[data.outcome]
                rows = rows[~(unlinked & linked)]

            def risks(at: np.ndarray) -> np.ndarray:
                return fit.family.inverse_link(fit.row_predictor(at), data.outcome[at, None, None])

            tables.append(self._by_area("risk", rows, data.cell, risks, fitted))
        return tables

    def changed_conclusions(self) -> pd.DataFrame:
        """The rows whose probability of exceedance is on different sides of ``CERTAIN`` or of its complement."""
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
            marginals = (Marginal.of(predictor.iloc[at], densities[at] if densities else None) for at in rows)
            theirs = [1 - own.probability_below(cut[at]) for at, own in zip(rows, marginals, strict=True)]
            return pd.DataFrame({"mcmc": above.mean(axis=(1, 2)), "inla": theirs, "mcse": error})

        table = pd.concat(fit.in_blocks(block, np.arange(len(data.area))), ignore_index=True)
        table.insert(0, "area", np.array(data.graph.ids)[data.area])
        table.insert(1, "outcome", np.array(data.outcomes)[data.outcome])
        if self._numbered:
            table.insert(0, "row", table.index + 1)
        ours, theirs = (np.digitize(table[side], [1 - CERTAIN, CERTAIN]) for side in ("mcmc", "inla"))
        gap = abs(table["mcmc"] - table["inla"])
        table["beyond_noise"] = gap > 3 * table["mcse"]
        return table.loc[gap[ours != theirs].sort_values(ascending=False).index].reset_index(drop=True)

    def effect(self, name: str, positions: np.ndarray) -> pd.DataFrame:
        """``positions`` has each cell's row of INLA's effect."""
        table, marginals = self._saved.effects[name], self._saved.effect_marginals.get(name, [])
        densities = [marginals[at] for at in positions] if len(marginals) == len(table) else []
        cells = np.arange(len(positions))
        return self._by_area("effect", cells, cells, self._fit.effect, table.iloc[positions], densities)
