"""Tell the user how the table's rows cover the map."""

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import first_few, notice


def describe_coverage(dataset: Dataset, source: str, stratified: bool) -> None:
    """Give notice of areas without a row, areas with several, and missing responses."""
    outcomes, areas = dataset.shape
    rows = np.bincount(dataset.cell, minlength=outcomes * areas)
    used = len(np.unique(dataset.area))
    if used < areas / 2:
        notice(f"{source} uses only {used} of the graph's {areas} areas. Check that the area column is the right one.")
    if (rows == 0).any():
        absent = dict.fromkeys(dataset.graph.ids[cell % areas] for cell in np.flatnonzero(rows == 0))
        notice(f"{source} lacks a row for area {first_few(absent)}. Such areas are predicted, at the mean covariates.")
    if rows.max() > 1 and not stratified:
        notice(
            f"{source} has up to {rows.max()} rows for one area and outcome. They share that area's effect. "
            "If they are different diseases or periods, set outcome."
        )
    if missing := int(np.isnan(dataset.lower).sum()):
        notice(f"{source} has {missing} missing response(s), which are predicted.")
