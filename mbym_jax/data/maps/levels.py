"""Keep one level of a map that holds countries, regions and districts in one layer."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mbym_jax.data.shaping.conditions import Condition, among, cell_texts, rows_key
from mbym_jax.data.shaping.selection import chosen_by
from mbym_jax.data.shaping.series import column_codes
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError, counted, first_few, notice
from mbym_jax.graph.nesting import containers, nested_pairs

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def chosen_polygons(frame: "GeoDataFrame", rows: str | None) -> "GeoDataFrame":
    """Those that ``[graph] rows`` keeps."""
    if rows is None:
        return frame
    attributes, condition = Table.from_frame(frame, "the map"), Condition(rows)
    condition.check(attributes)
    return frame[chosen_by(condition, condition.truth(attributes), attributes)]


def one_level(frame: "GeoDataFrame", ids: Sequence[str], used: np.ndarray, rows: str | None, source: str) -> np.ndarray:
    """The mask of the polygons to keep. The table has rows for those of the mask ``used``, which show its level."""
    shapes, names = frame.geometry.to_numpy(), np.asarray(ids)
    outer, inner = nested_pairs(shapes, ids)
    if not len(outer):
        return np.ones(len(frame), dtype=bool)
    holds = containers(shapes, outer, inner)
    both = used[outer] & used[inner]
    if (clashing := containers(shapes, outer[both], inner[both])).any():
        first = np.flatnonzero(both & clashing[outer])[0]
        raise InputError(
            f'area "{names[outer[first]]}" contains "{names[inner[first]]}", and the table has rows for both, so '
            f"cases would be counted twice. These contain others: {first_few(names[clashing])}. To keep the smallest "
            f"areas, {_smallest(frame, outer, inner, holds, rows)}."
        )

    spare = np.zeros(len(frame), dtype=bool)
    spare[inner[used[outer] & holds[outer]]] = True
    spare |= holds | (np.bincount(outer, minlength=len(frame)) > 1)
    spare &= ~used
    # Of twins that no row names, such as a city that is also a region, one stays.
    twins = set(zip(outer.tolist(), inner.tolist(), strict=True))
    for at in np.flatnonzero(spare):
        related = np.concatenate([inner[outer == at], outer[inner == at]])
        if spare[related].all() and all((other, at) in twins for other in inner[outer == at].tolist()):
            spare[at] = False
    if spare.any():
        notice(
            f"{source}: {counted(int(spare.sum()), 'polygon is', 'polygons are')} left out, for containing other areas "
            f"or lying within them: {first_few(names[spare])}. The table has no row there."
        )
    return ~spare


def _smallest(frame: "GeoDataFrame", outer: np.ndarray, inner: np.ndarray, holds: np.ndarray, rows: str | None) -> str:
    """How to leave out the polygons that hold others, by their level if a column gives it."""
    attributes, unwanted = Table.from_frame(frame), {}
    for name in column_codes(attributes, [""]):
        texts = cell_texts(attributes, name)
        stays = np.isin(texts, list(set(texts[~holds])))
        # Twins hold each other, and just one of them must stay.
        covered = stays | np.isin(np.arange(len(frame)), outer[stays[inner]])
        if covered.all() and not (stays[outer] & stays[inner] & holds[outer]).any():
            unwanted[name] = sorted(set(texts[~stays]))
    if not unwanted:
        return "take the others off the map"
    name = min(unwanted, key=lambda name: len(unwanted[name]))
    return f"set {rows_key(rows, among(name, unwanted[name], negated=True))} under [graph]"
