"""Gaussian responses that are given on their natural scale, and fitted as logits or logs."""

from dataclasses import replace

import numpy as np

from mbym_jax.data.dataset import Dataset, Transform
from mbym_jax.data.response import ResponseKind
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError
from mbym_jax.settings import DataSettings

_TO_PREDICT = "Leave the cell empty to have it predicted"


def with_transform(
    dataset: Dataset, table: Table, data: DataSettings, kinds: list[ResponseKind], needs_response: bool
) -> Dataset:
    """Check the responses against ``transform``. They stay as they were given, and the family transforms them."""
    if data.transform is None:
        return dataset
    is_gaussian = np.array([kind.takes_sd for kind in kinds])[dataset.outcome]
    if not is_gaussian.any():
        raise InputError('transform is for measurements, so it needs family = "gaussian".')
    if not needs_response:
        # Such responses only mark the rows, so they get a value that both transforms allow.
        marks = np.where(is_gaussian & ~np.isnan(dataset.lower), 0.5, dataset.lower)
        upper = np.where(is_gaussian, marks, dataset.upper)
        return replace(
            dataset, lower=marks, upper=upper, transform=Transform(data.transform, np.full(len(table), np.nan))
        )

    values, column = np.where(is_gaussian, dataset.lower, np.nan), dataset.response_name
    if data.transform == "log":
        table.refuse(values < 0, column, "is negative, so it has no log. If it is a log already, leave out transform.")
        table.refuse(values == 0, column, f"has no log. {_TO_PREDICT}, or leave out transform.")
    else:
        table.refuse(values < 0, column, "is not a proportion. If it is a logit already, leave out transform.")
        table.refuse(values > 1, column, "is not a proportion. Divide percentages and their standard errors by 100.")
        mend = 'or fit the numbers of cases with family = "binomial", which takes it.'
        table.refuse((values == 0) | (values == 1), column, f"has no logit. {_TO_PREDICT}, {mend}")
        if data.sd is not None:
            problem = "is too large for the standard error of a proportion. Divide one in percentage points by 100."
            table.refuse(is_gaussian & (table.parse(data.sd)[0] > 1), data.sd, problem)
    return as_fitted(dataset, data)


def as_fitted(dataset: Dataset, data: DataSettings) -> Dataset:
    """Give checked responses their ``transform``. A fit's folder holds it in the settings alone."""
    if data.transform is None:
        return dataset
    return replace(dataset, transform=Transform(data.transform, dataset.lower))
