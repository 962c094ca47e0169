"""Rank fits of the same responses by their predictive criteria."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mbym_jax.errors import InputError, notice
from mbym_jax.results.criteria import WHY_UNRELIABLE, standard_error
from mbym_jax.results.result import Result


def rank(results: Mapping[str, Result]) -> pd.DataFrame:
    """Best first, by PSIS-LOO."""
    if not results:
        raise InputError("there are no fits to compare.")
    observed = {name: _observed_rows(own) for name, own in results.items()}
    first = next(iter(results))
    for name, rows in observed.items():
        if not rows.reset_index(drop=True).equals(observed[first].reset_index(drop=True)):
            raise InputError(
                f'"{first}" and "{name}" were fitted to different responses, so their criteria do not compare.'
            )

    criteria = {name: own.criteria for name, own in results.items()}
    table = pd.DataFrame({name: own.totals() for name, own in criteria.items()}).T
    table = table.sort_values("elpd_loo", ascending=False).astype({"high_k": int}).rename_axis("fit")
    pointwise = pd.DataFrame(
        {name: own.pointwise["elpd_loo"].to_numpy()[observed[name].index] for name, own in criteria.items()}
    )
    gaps = pointwise.sub(pointwise[table.index[0]], axis=0)
    table.insert(2, "elpd_diff", gaps.sum())
    table.insert(3, "se_diff", gaps.apply(standard_error))
    if cautions := [f"{name}: {own.caution}" for name, own in criteria.items() if own.caution]:
        notice("\n".join([*cautions, WHY_UNRELIABLE]))
    return table.assign(converged=[results[name].convergence.converged for name in table.index])


def _observed_rows(result: Result) -> pd.DataFrame:
    """The rows in the likelihood, in an order that does not depend on the table's."""
    data = result.dataset
    columns = {
        "outcome": np.array(data.outcomes if len(data.outcomes) > 1 else [""])[data.outcome],
        "area": np.array(data.graph.ids)[data.area],
        "lower": data.lower,
        "upper": data.upper,
        "counts": result.family.counts[data.outcome],
    }
    rows = pd.DataFrame(columns)[data.informative].reset_index(drop=True)
    return rows.sort_values(list(columns), kind="stable")
