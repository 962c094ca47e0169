"""Find the regions that a table lists among their areas: ids that are not on the map, and that add up some that are."""

from collections.abc import Iterator, Sequence

import numpy as np

from mbym_jax.data.totals.labels import LabelColumn
from mbym_jax.data.totals.sums import CERTAIN, Amounts

MOST_REGIONS = 3000
# A region is held against several sets of areas, and any of them may agree by chance.
_PRICE_OF_CHOICE = 1.0


def regions_among(
    strangers: np.ndarray, on_map: np.ndarray, area: LabelColumn, amounts: Amounts, columns: Sequence[LabelColumn]
) -> np.ndarray:
    """The mask of those rows among ``strangers`` that add up rows of the mask ``on_map``.

    A region's areas stand next to it in the file, or their ids start with its own, or a column gives them one label.
    """
    regions, parts = np.unique(area.codes[strangers]), np.unique(area.codes[on_map])
    if not 0 < len(regions) <= MOST_REGIONS or len(parts) < 2:
        return np.zeros_like(strangers)
    # A row for each id, with the four ``Amounts`` and the number of areas.
    sums = np.column_stack([*(np.bincount(area.codes, values) for values in amounts), np.ones(len(area.levels))])
    ids, labelled = np.array(area.levels, dtype=str), np.vstack(list(_by_label(sums, area, on_map, columns)))
    evidence = np.zeros(len(regions))
    for at, region in enumerate(regions):
        stem = ids[region].rstrip("0")
        candidates = [
            np.cumsum(sums[parts[parts > region]], axis=0),
            np.cumsum(sums[parts[parts < region][::-1]], axis=0),
            *(sums[parts[np.char.startswith(ids[parts], start)]].sum(axis=0) for start in (ids[region], stem)),
            labelled,
        ]
        evidence[at] = _evidence(sums[region], np.vstack(candidates))

    tiers = np.arange(1, 6)[:, None] * sums[parts].sum(axis=0)
    is_tiered = _evidence(sums[regions].sum(axis=0), tiers) > 0.75 * CERTAIN
    if is_tiered or (evidence - _PRICE_OF_CHOICE).sum() > 0.75 * CERTAIN:
        return strangers
    return strangers & np.isin(area.codes, regions[evidence > CERTAIN + np.log(len(regions))])


def _by_label(
    sums: np.ndarray, area: LabelColumn, on_map: np.ndarray, columns: Sequence[LabelColumn]
) -> Iterator[np.ndarray]:
    """The sums of all areas, and of those that share a label, such as the name of their region."""
    parts, first = np.unique(area.codes[on_map], return_index=True)
    yield sums[parts].sum(axis=0)
    for column in columns:
        labels = column.codes[on_map][first]
        if (labels[np.searchsorted(parts, area.codes[on_map])] == column.codes[on_map]).all():
            yield np.column_stack([np.bincount(labels, values) for values in sums[parts].T])


def _evidence(region: np.ndarray, candidates: np.ndarray) -> float:
    """Minus the log of the chance that the best candidate agrees by accident, or minus infinity if none agrees."""
    lower, upper, exposure, rounding, _ = region
    low, high, exposures, roundings, sizes = candidates.T
    gap = np.maximum(lower - high, low - upper).clip(0)
    width = 1 + (upper - lower) + (high - low) + 2 * gap
    evidence = np.log(np.maximum(np.sqrt(1 + 2 * np.pi * abs(lower + low)) / width, 1))
    agrees = gap <= 1e-9 * abs(lower)
    if exposure > 0:
        # Publishers round counts, and leave out the few cases whose area is not known.
        agrees = (gap <= np.maximum(0.03 * lower, 5)) & (abs(exposure - exposures) <= rounding + roundings)
        evidence += np.log(np.maximum(exposure / sizes.clip(1) / np.maximum(rounding + roundings, 1e-9), 1))
    # A region may be one area, but so may a slip in an id.
    return float(np.where(sizes > 1, evidence, 0)[agrees & (sizes > 0)].max(initial=-np.inf))
