"""Check each row's outcome, covariates, response and exposure."""

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Dataset, Exposure
from mbym_jax.data.formula import Parts, build_design, check_rank, read_pair
from mbym_jax.data.response import read_counts, read_exposure, read_measurements, read_trials, standardise
from mbym_jax.data.tables.table import Table, look_alikes
from mbym_jax.errors import InputError, first_few, notice
from mbym_jax.graph import Graph
from mbym_jax.settings import DataSettings

MAX_OUTCOMES = 64


def build_dataset(
    formula: str | Parts, table: Table, graph: Graph, area: np.ndarray, kind: Exposure, columns: DataSettings
) -> Dataset:
    """Check every cell that the model reads. ``area`` holds each row's position in the graph."""
    outcome, strata, suppressed = columns.outcome_column, columns.strata, columns.suppressed
    expected, population, trials = columns.expected, columns.population, columns.trials
    if strata and population is None:
        raise InputError("strata standardises a population, so it needs population in place of expected.")
    if suppressed and kind == "none":
        raise InputError("suppressed is for counts, and this family models measurements.")

    categories = {}
    codes = np.zeros(len(table), dtype=int)
    if outcome is not None:
        codes, names = pd.factorize(table.labels(outcome))
        _check_outcomes(list(names), table, outcome)
        categories[outcome] = pd.Categorical.from_codes(codes, list(names))
    design = build_design(formula, table, categories)
    _check_exposure_keys(kind, design.failures is not None, expected=expected, population=population, trials=trials)
    outcomes = (design.response,) if outcome is None else tuple(names)

    if kind == "none":
        response = read_measurements(table, design.response)
    else:
        response = read_counts(table, design.response, suppressed)
    exposure = np.ones(len(table))
    if design.failures is not None:
        exposure = read_pair(table, design.response, response, design.failures, trials, suppressed)
    elif trials is not None:
        exposure = read_trials(table, trials, response, design.response)
    elif expected is not None:
        exposure = read_exposure(table, expected, response)
    elif population is not None:
        exposure = standardise(table, population, response, [codes, *(table.labels(name) for name in strata or ())])
    elif kind == "expected" and not design.has_offset:
        notice('Neither expected nor population is set, so every expected count is 1 and a "risk" is a mean count.')
    if kind == "trials":
        np.minimum(response.upper, exposure, out=response.upper)

    dataset = Dataset(
        graph, design.response, outcomes, design.terms, area, codes, design.matrix, *response, exposure, table.frame
    )
    for at, name in enumerate(outcomes):
        if not dataset.informative[codes == at].any():
            raise InputError(f'{table.source}: no row of "{name}" has both a response and a positive exposure.')
    check_rank(design, dataset.informative)
    return dataset


def _check_exposure_keys(kind: Exposure, has_pair: bool, **given: str | None) -> None:
    if has_pair and kind != "trials":
        raise InputError(
            'cbind() in the formula gives cases and non-cases, so it needs family = "binomial". For another family, '
            'put one column before the "~". For several outcomes, set outcome or wide.'
        )
    allowed = {"expected": ("expected", "population"), "trials": ("trials",), "none": ()}[kind]
    keys = [key for key, column in given.items() if column is not None]
    if wrong := [key for key in keys if key not in allowed]:
        takes = " or ".join(allowed) or "no exposure"
        raise InputError(f"{wrong[0]} does not go with this family, which takes {takes}.")
    if len(keys) > 1:
        raise InputError("Set expected or population, not both.")
    if kind == "trials" and not keys and not has_pair:
        raise InputError("The binomial family needs trials, the column of numbers at risk, or cbind(y, n - y) ~ ...")


def _check_outcomes(names: list[str], table: Table, column: str) -> None:
    if len(names) > MAX_OUTCOMES:
        raise InputError(
            f'{table.source}: column "{column}" names {len(names)} outcomes, and the limit is {MAX_OUTCOMES}.'
        )
    if twins := look_alikes(names):
        raise InputError(
            f'{table.source}: the outcomes {first_few(twins)} in "{column}" look alike. Spell them one way.'
        )
