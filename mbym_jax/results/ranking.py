"""Rank fits of the same responses by their predictive criteria."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from mbym_jax.errors import InputError, notice
from mbym_jax.results.criteria import WHY_UNRELIABLE, Criteria, standard_error
from mbym_jax.results.held_out import CrossValidation, Split
from mbym_jax.results.result import Result


def rank(results: Mapping[str, Result], criteria_of: Callable[[Result], Criteria]) -> pd.DataFrame:
    """Best first, by leave-one-out."""
    if not results:
        raise InputError("there are no fits to compare.")
    rows = _paired_rows(results)
    criteria = {name: criteria_of(result) for name, result in results.items()}
    pointwise = {name: scores.pointwise["elpd_loo"].loc[rows[name]] for name, scores in criteria.items()}
    table = _ranked({name: scores.totals() for name, scores in criteria.items()}, pointwise).astype({"high_k": int})
    if cautions := [f"{name}: {scores.caution}" for name, scores in criteria.items() if scores.caution]:
        notice("\n".join([*cautions, WHY_UNRELIABLE]))
    return table.assign(converged=[results[name].convergence.converged for name in table.index])


def rank_by_refits(studies: Mapping[str, CrossValidation]) -> pd.DataFrame:
    """Best first, by cross-validation."""
    rows = paired_folds({name: study._split for name, study in studies.items()})  # noqa: SLF001 (not for users)
    pointwise = {name: study.pointwise["elpd"].loc[rows[name]] for name, study in studies.items()}
    table = _ranked({name: study.totals() for name, study in studies.items()}, pointwise)
    return table.assign(converged=[studies[name].converged for name in table.index])


def _ranked(totals: Mapping[str, Mapping[str, float]], pointwise: Mapping[str, pd.Series]) -> pd.DataFrame:
    """By the first of the ``totals``, with each one's gap to the best."""
    table = pd.DataFrame(totals).T
    table = table.sort_values(table.columns[0], ascending=False).rename_axis("fit")
    paired = pd.DataFrame({name: elpd.to_numpy() for name, elpd in pointwise.items()})
    gaps = paired.sub(paired[table.index[0]], axis=0)
    table.insert(2, "elpd_diff", gaps.sum(skipna=False))
    table.insert(3, "se_diff", gaps.apply(standard_error).where(table["elpd_diff"].notna()))
    return table


def paired_folds(splits: Mapping[str, Split]) -> dict[str, np.ndarray]:
    """For each fit, the rows that are predicted, paired with the others'. Each must be predicted from the same rows."""
    rows, first = _paired_rows({name: split.fit for name, split in splits.items()}), next(iter(splits))

    def places(name: str) -> set[tuple[bytes, ...]]:
        return {tuple(np.isin(rows[name], part).tobytes() for part in fold) for fold in splits[name].folds.values()}

    for name in splits:
        if places(name) != places(first):
            raise InputError(
                f'"{first}" and "{name}" leave out different rows, so their scores do not compare. Cross-validate '
                "them with the same arguments, on tables in the same order."
            )
    scored = {name: np.concatenate([fold.scored for fold in split.folds.values()]) for name, split in splits.items()}
    return {name: places[np.isin(places, scored[name])] for name, places in rows.items()}


def _paired_rows(results: Mapping[str, Result]) -> dict[str, np.ndarray]:
    """For each fit, the rows in its likelihood, in an order that pairs them with those of the other fits."""
    timed = all(result.dataset.periods for result in results.values())
    keys = {name: observed_rows(result, timed) for name, result in results.items()}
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
    tables = {name: result.dataset.table[result.dataset.informative] for name, result in results.items()}
    for column in tables[first]:
        if not keys[first].duplicated().any():
            break
        if all(list(table).count(column) == 1 for table in tables.values()):
            more = {
                name: rows.assign(**{f"table {column}": tables[name][column].astype("string").fillna("").to_numpy()})
                for name, rows in keys.items()
            }
            keys = keys if _unlike_the_first(more) else more
    return {name: np.flatnonzero(results[name].dataset.informative)[_sorted(rows).index] for name, rows in keys.items()}


def _sorted(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.sort_values(list(rows), kind="stable")


def _unlike_the_first(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """The names of those that do not hold the first one's rows, in any order."""
    ordered = {name: _sorted(rows).reset_index(drop=True) for name, rows in tables.items()}
    return [name for name, rows in ordered.items() if not rows.equals(next(iter(ordered.values())))]


def observed_rows(result: Result, timed: bool) -> pd.DataFrame:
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
