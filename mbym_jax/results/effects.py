"""The levels of each term: their estimates, and the diagnostics of those that mix worst."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from mbym_jax.results.diagnostics import describe, slowness, summarise
from mbym_jax.results.lazy import array_of, levels_of

# So many levels of each term get the full diagnostics.
CHECKED_LEVELS = 200
InBlocks = Callable[[Callable[[np.ndarray], pd.DataFrame], np.ndarray], Iterable[pd.DataFrame]]


def level_labels(effect: xr.DataArray, levels: np.ndarray) -> dict[str, np.ndarray]:
    """A column for each dimension of a term, at these places in its flattened variable."""
    places = zip(effect.dims[2:], np.unravel_index(levels, effect.shape[2:]), strict=True)
    return {str(dim): effect[dim].values.astype(object)[at] for dim, at in places}


def level_draws(effect: xr.DataArray, levels: np.ndarray) -> np.ndarray:
    """Draws ``(level, chain, draw)`` of a term, at these places in its flattened variable."""
    return np.ascontiguousarray(levels_of(array_of(effect), levels), dtype=float)


def level_estimates(effect: xr.DataArray, in_blocks: InBlocks) -> pd.DataFrame:
    """A row for each level, with the last dimension running fastest."""
    levels = np.arange(effect[0, 0].size)
    table = pd.concat(in_blocks(lambda at: describe(level_draws(effect, at)), levels), ignore_index=True)
    return pd.concat([pd.DataFrame(level_labels(effect, levels)), table], axis=1)


def level_diagnostics(effect: xr.DataArray, in_blocks: InBlocks, superchains: list[int] | None) -> pd.DataFrame:
    """R-hat and ESS by name. A large term has them for the levels that a cheap measure of all finds slowest."""
    levels = np.arange(effect[0, 0].size)
    if len(levels) > CHECKED_LEVELS:
        slow = pd.concat(in_blocks(lambda at: pd.DataFrame(slowness(level_draws(effect, at))), levels))[0].to_numpy()
        levels = np.sort(np.argsort(-slow, kind="stable")[:CHECKED_LEVELS])
    names = [f"{effect.name}[{', '.join(own)}]" for own in zip(*level_labels(effect, levels).values(), strict=True)]
    return pd.concat(in_blocks(lambda at: summarise(level_draws(effect, at), superchains), levels)).set_axis(names)
