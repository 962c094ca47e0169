"""The strata among an area's rows: which of them a risk is not adjusted for, and how to adjust it after the fit."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.formula.syntax import parse, split
from mbym_jax.data.new_rows.stacking import fitted_table
from mbym_jax.data.response import Response, overall_rates
from mbym_jax.data.risk_grid import RiskGrid
from mbym_jax.errors import InputError
from mbym_jax.models.families import Likelihood
from mbym_jax.settings import DataSettings, Settings

# Adjusting that changes no expected count by this share is not worth a note.
LEAST_CHANGE = 0.02


def checked_strata(strata: str | Sequence[str]) -> tuple[str, ...]:
    """The names of columns that a user gave as ``strata``."""
    names = [strata] if isinstance(strata, str) else strata
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"strata must be a column's name or a list of them, not {type(strata).__name__}.")
    return tuple(names)


@np.errstate(divide="ignore", invalid="ignore")
def standardised_grid(dataset: Dataset, family: Likelihood, data: DataSettings, strata: Sequence[str]) -> RiskGrid:
    """The grid whose expected counts come from the overall rate of each of ``strata``.

    The fitted counts stay as they are. Only the expected counts that they are divided by change.
    """
    has_expected = family.exposures == "expected"
    if not has_expected.any():
        raise InputError(
            "strata adjusts relative risks, and this family has none. For an adjusted mean or probability, predict "
            "the same strata in every area, and aggregate them by area with a standard population as weights."
        )
    table, response = fitted_table(dataset, data), Response(dataset.lower, dataset.upper)
    weights = 1.0 if dataset.weights is None else dataset.weights

    def rates(people: np.ndarray, names: Sequence[str]) -> np.ndarray:
        return overall_rates(people, response, [dataset.outcome, *map(table.labels, names)], weights)

    if data.population is None:
        factor = rates(RiskGrid(dataset, has_expected).exposure, strata)
    else:
        people = table.parse(data.population)[0]
        factor = rates(people, strata) / rates(people, data.strata or ())
    return RiskGrid(dataset, has_expected, np.where(has_expected[dataset.outcome], factor, 1.0))


def ignored_strata(
    dataset: Dataset, family: Likelihood, settings: Settings, grid: RiskGrid, strata: Sequence[str]
) -> list[str]:
    """The columns, such as age and sex, that tell the rows of one cell apart where ``strata`` does not.

    Those that the formula reads always count. Others count only if no strata were chosen, and if they would change an
    expected count, which years with much the same population in each do not.
    """
    candidates = _possible_strata(dataset, settings, grid.cell)
    if not candidates:
        return []
    table, groups = fitted_table(dataset, settings.data), grid.cell
    for name in strata:
        groups = _split_by(groups, pd.factorize(table.labels(name))[0])
    in_formula = {token.word.casefold() for token in split(settings.model.formula)[1]}
    modelled = [name for name in candidates if name.casefold() in in_formula]
    others = [] if strata else [name for name in candidates if name not in modelled]
    found = []
    for names in (modelled, others):
        # The finest come first, so that a column that follows from them, such as a broader band of age, adds nothing.
        for name in sorted(names, key=lambda name: -_split_by(grid.cell, candidates[name]).max()):
            finer = _split_by(groups, candidates[name])
            if finer.max() + 1 > len(np.unique(groups)):
                groups = finer
                found.append(name)

    if found and not set(found) & set(modelled):
        grids = [standardised_grid(dataset, family, settings.data, names) for names in ((), found)]
        crude, adjusted = (each.totals(each.exposure) for each in grids)
        if not (abs(adjusted - crude) > LEAST_CHANGE * crude).any():
            return []
    return [name for name in candidates if name in found]


def _possible_strata(dataset: Dataset, settings: Settings, cell: np.ndarray) -> dict[str, np.ndarray]:
    """The codes of each column that could be given as ``strata``.

    A stratum recurs from area to area, so it has about as many levels as a cell has rows. A covariate has more.
    """
    most_rows = np.bincount(cell).max()
    if most_rows == 1:
        return {}
    data, table = settings.data, fitted_table(dataset, settings.data)
    amounts = [dataset.response_name, data.population, data.expected, data.weights]
    excluded = {name.casefold() for name in [*amounts, *offset_columns(settings.model.formula)] if name is not None}
    found = {}
    for name, column in dataset.table.items():
        # A column that the model does not read may hold anything, have empty cells or share its name.
        with suppress(InputError, TypeError):
            if str(name).casefold() not in excluded and column.nunique() <= 2 * most_rows:
                found[str(name)] = pd.factorize(table.labels(str(name)))[0]
    return found


def _split_by(groups: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A code, counted from 0, for each pair of a group and a level that occurs."""
    return pd.factorize(groups * (codes.max() + 1) + codes)[0]


def offset_columns(formula: str) -> list[str]:
    """The names of columns within the formula's calls of ``offset``."""
    calls = [node for node in parse(split(formula)[1]).walk() if node.kind == "call" and node.word == "offset"]
    return [node.word for call in calls for node in call.walk() if node.is_name]
