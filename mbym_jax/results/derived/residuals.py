"""Replicated responses, and the residuals that are held against them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from mbym_jax.results.result import Result
from mbym_jax.results.stored.lazy import LazyDraws, by_row

# A long table of periods or strata is replicated fewer times, to hold about this many values.
REPLICATED_VALUES = 20_000_000
# Where a response has no mean or variance, the quantiles of this many new ones stand for them.
SPREAD_DRAWS = 15


def posterior_predictive(fit: Result, draws: int | None, seed: int) -> xr.DataArray:
    """New responses ``(chain, draw, row)``, at about ``draws`` evenly spaced draws of each chain or at all."""
    chains, length = fit.sample_shape
    kept = np.arange(0, length, max(length // max(draws or length, 1), 1))
    rows = np.arange(len(fit.dataset.area))
    coords = {"chain": np.arange(chains), "draw": kept, "row": rows}
    return by_row(replicated(fit, rows, fit.row_predictor, kept, seed), coords)


def replicated(
    fit: Result, rows: np.ndarray, predictor: Callable[[np.ndarray], np.ndarray], kept: np.ndarray, seed: int
) -> LazyDraws:
    """New responses in ``rows``, at the draws ``kept`` of ``predictor(rows)``.

    Each block of rows has random numbers of its own, so a response is the same however it is indexed.
    """
    blocks, bits = fit.blocks(rows), np.random.PCG64(seed)
    extra = {name: draws.reshape(*fit.sample_shape, -1)[:, kept] for name, draws in fit.extra().items()}

    def read(places: np.ndarray) -> np.ndarray:
        block, within = np.divmod(places, len(blocks[0]))
        found = np.empty((len(places), fit.sample_shape.chains, len(kept)))
        for at in np.unique(block).tolist():
            eta = np.moveaxis(predictor(blocks[at]).reshape(-1, *fit.sample_shape)[..., kept], 0, -1)
            drawn = fit.family.draw(np.random.Generator(bits.jumped(at)), eta, extra, fit.dataset, blocks[at])
            found[block == at] = np.moveaxis(drawn[..., within[block == at]], -1, 0)
        return found

    return LazyDraws((fit.sample_shape.chains, len(kept), len(rows)), float, read)


def replicates(fit: Result, count: int = 400) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For about ``count`` samples: each row's mean response, its variance and a new one, all ``(sample, row)``."""
    data, family = fit.dataset, fit.family
    if data.periods or data.effects:
        count = min(count, max(REPLICATED_VALUES // len(data.area), 100))
    chain, draw = fit.thinned(count)
    eta = fit.points.predictor(fit.thinned_variables(count), np.arange(len(data.area)))[:, 0].T
    sample = np.ravel_multi_index((chain, draw), fit.sample_shape)
    extra = {name: values[sample] for name, values in fit.extra().items()}
    new = family.draw(np.random.default_rng(0), eta, extra, data)
    mean, variance = family.mean(eta, extra, data), family.variance(eta, extra, data)
    has_none = np.isnan(mean + variance) & ~np.isnan(new)
    if has_none.any():
        # A user's distribution may lack moments. Any centre and spread serve, since replicates get the same.
        more = np.array([family.draw(np.random.default_rng([1, at]), eta, extra, data) for at in range(SPREAD_DRAWS)])
        low, median, high = np.quantile(more, [0.16, 0.5, 0.84], axis=0)
        spread = np.where(high > low, (high - low) / 2, 1.0)
        mean, variance = np.where(has_none, median, mean), np.where(has_none, spread**2, variance)
    return mean, variance, new


@np.errstate(invalid="ignore")
def morans_i(values: np.ndarray, adjacency: sparse.csr_array) -> np.ndarray:
    """Moran's I of each row of ``values`` ``(sample, area)``."""
    centred = values - values.mean(axis=1, keepdims=True)
    return values.shape[1] / adjacency.sum() * ((centred @ adjacency) * centred).sum(axis=1) / (centred**2).sum(axis=1)


def residual_autocorrelation(fit: Result) -> pd.DataFrame:
    """Moran's I of each outcome's Pearson residuals, against what the model itself would produce.

    With periods, I is the mean of each period's. Residuals are taken at each draw. ``morans_i`` is their mean I,
    ``low`` and ``high`` bound 95% of the I of replicated data, and ``p_value`` is how often those have the
    larger I.
    """
    data, grid = fit.dataset, fit.grid
    mean, variance, new = replicates(fit)
    rows = np.flatnonzero(data.informative & ~np.isnan(data.response))
    to_cells = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), grid.cell[rows])), (len(rows), grid.size))
    spread = np.sqrt(variance[:, rows] @ to_cells)
    gaps = [(y - mean)[:, rows] @ to_cells for y in (data.response, new)]
    has_rows, table = np.bincount(grid.cell[rows], minlength=grid.size) > 0, {}
    for outcome, periods in zip(data.outcomes, np.arange(grid.size).reshape(grid.shape), strict=True):
        found = []
        for cells in periods:
            known = np.flatnonzero(has_rows[cells])
            if (adjacency := data.graph.adjacency[known][:, known]).nnz:
                found.append([morans_i(gap[:, cells[known]] / spread[:, cells[known]], adjacency) for gap in gaps])
        table[outcome] = [np.nan] * 4
        if found:
            # A period whose residuals are all alike has no I.
            actual, replicated = np.ma.masked_invalid(found).mean(axis=0).filled(np.nan)
            table[outcome] = [actual.mean(), *np.quantile(replicated, [0.025, 0.975]), (replicated >= actual).mean()]
    return pd.DataFrame(table, ["morans_i", "low", "high", "p_value"]).T.rename_axis("outcome")
