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
    orders = _paired_rows(results)

    criteria = {name: own.criteria for name, own in results.items()}
    table = pd.DataFrame({name: own.totals() for name, own in criteria.items()}).T
    table = table.sort_values("elpd_loo", ascending=False).astype({"high_k": int}).rename_axis("fit")
    pointwise = pd.DataFrame(
        {name: own.pointwise["elpd_loo"].to_numpy()[orders[name]] for name, own in criteria.items()}
    )
    gaps = pointwise.sub(pointwise[table.index[0]], axis=0)
    table.insert(2, "elpd_diff", gaps.sum())
    table.insert(3, "se_diff", gaps.apply(standard_error))
    if cautions := [f"{name}: {own.caution}" for name, own in criteria.items() if own.caution]:
        notice("\n".join([*cautions, WHY_UNRELIABLE]))
    return table.assign(converged=[results[name].convergence.converged for name in table.index])


def _paired_rows(results: Mapping[str, Result]) -> dict[str, np.ndarray]:
    """For each fit, an order of the rows in its likelihood that pairs them with those of the other fits."""
    timed = all(own.dataset.periods for own in results.values())
    keys = {name: _observed_rows(own, timed) for name, own in results.items()}
    first = next(iter(results))
    if others := _unlike_the_first({name: rows.drop(columns="weight") for name, rows in keys.items()}):
        raise InputError(
            f'"{first}" and "{others[0]}" were fitted to different responses, so their criteria do not compare.'
        )
    if others := _unlike_the_first(keys):
        raise InputError(
            f'"{first}" and "{others[0]}" give their rows different weights, so their criteria do not compare.'
        )

    # Rows with the same area and response are told apart by the columns on which the tables agree.
    tables = {name: own.dataset.table[own.dataset.informative] for name, own in results.items()}
    for column in tables[first]:
        if not keys[first].duplicated().any():
            break
        if all(list(table).count(column) == 1 for table in tables.values()):
            more = {
                name: rows.assign(**{f"table {column}": tables[name][column].astype("string").fillna("").to_numpy()})
                for name, rows in keys.items()
            }
            keys = keys if _unlike_the_first(more) else more
    return {name: _sorted(rows).index.to_numpy() for name, rows in keys.items()}


def _sorted(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.sort_values(list(rows), kind="stable")


def _unlike_the_first(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """The names of those that do not hold the first one's rows, in any order."""
    ordered = {name: _sorted(rows).reset_index(drop=True) for name, rows in tables.items()}
    return [name for name, rows in ordered.items() if not rows.equals(next(iter(ordered.values())))]


def _observed_rows(result: Result, timed: bool) -> pd.DataFrame:
    """The rows in the likelihood. Periods count by their order, since tables may spell them differently."""
    data = result.dataset
    columns = {
        "outcome": np.array(data.outcomes if len(data.outcomes) > 1 else [""])[data.outcome],
        "area": np.array(data.graph.ids)[data.area],
        "period": data.periods.row if timed and data.periods else 0,
        "lower": data.lower,
        "upper": data.upper,
        "counts": result.family.counts[data.outcome],
        "weight": 1.0 if data.weights is None else data.weights.astype(np.float32).astype(float),
    }
    rows = pd.DataFrame(columns)[data.informative].reset_index(drop=True)
    return rows.assign(period=rows["period"].rank(method="dense"))
