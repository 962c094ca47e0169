"""Whether INLA was given the fit's responses, exposures and covariates."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import counted, first_few
from mbym_jax.inla.compare.alignment import index_values
from mbym_jax.inla.compare.findings import Finding, mismatch, unchecked
from mbym_jax.inla.read.saved_fit import SavedFit, Term
from mbym_jax.settings import DataSettings, Settings

EXPOSURE = "the expected count or number of trials"
USUAL_COLUMNS = {"expected": ("E", "EXP", "expected"), "trials": ("Ntrials", "trials")}


def _numbers(column: Any) -> np.ndarray:
    return pd.to_numeric(pd.Series(np.asarray(column)), errors="coerce").to_numpy(float)


def _column(table: pd.DataFrame | None, name: str | None) -> np.ndarray | None:
    """By its name, or else by the only name that differs in letter case alone."""
    if table is None or name is None:
        return None
    alike = [name] if name in table else [own for own in table if str(own).casefold() == name.casefold()]
    return _numbers(table[alike[0]]) if len(alike) == 1 else None


def _differences(what: str, ours: np.ndarray, theirs: np.ndarray | None, relative: bool = False) -> Iterator[Finding]:
    """Rounding is allowed for: against each value if ``relative``, and otherwise against the values' spread."""
    if theirs is None or theirs.shape != ours.shape:
        yield unchecked(what)
        return
    slack = {"rtol": 1e-4, "atol": 1e-9} if relative else {"rtol": 1e-9, "atol": 1e-9 + 1e-3 * np.nanstd(ours)}
    unlike = ~np.isclose(ours, theirs, equal_nan=True, **slack)
    if unlike.any():
        row = int(np.argmax(unlike))
        reordered = np.allclose(np.sort(ours), np.sort(theirs), equal_nan=True, **slack)
        yield mismatch(
            f"Other data: {what} differs in {unlike.sum():,} of {counted(len(ours), 'row')} "
            f"(row {row + 1}: {theirs[row]:.6g} in INLA, {ours[row]:.6g} in the fit)."
            + " The same values are in another order: sort both tables alike."
            * reordered
        )


def _other_exposure(dataset: Dataset, theirs: np.ndarray) -> list[Finding]:
    ours, theirs = (np.where(dataset.informative, own, 0) for own in (dataset.exposure, theirs))
    return list(_differences(EXPOSURE, ours, theirs, relative=True))


def about_data(
    saved: SavedFit, dataset: Dataset, settings: Settings, terms: Mapping[str, str], partner: Term | None
) -> Iterator[Finding]:
    """``terms`` has INLA's name for each of our fixed effects that it has."""
    rows, family = len(dataset.area), str(settings.model.family).replace("beta_binomial", "binomial")
    index = index_values(saved, partner.name, rows) if partner and partner.copies == 1 else None
    if partner and index is not None and (reached := len(set(index))) < len(set(dataset.cell)):
        order = ", outcome after outcome" if len(dataset.outcomes) > 1 else ""
        yield mismatch(
            f'INLA\'s index "{partner.name}" takes only {counted(reached, "distinct value")} '
            f"({first_few(dict.fromkeys(index + 1), 4)}), and the fit has {len(set(dataset.cell))} effects with data. "
            f"So rows of different areas share an effect. The index should count the areas{order}."
        )
    if not saved.setup and saved.data is not None and len(saved.data) != rows:
        yield mismatch(f"Other data: INLA's table has {counted(len(saved.data), 'row')}, and the fit's has {rows:,}.")

    response = _column(saved.data, saved.setup.get("response") or dataset.response_name)
    response = saved.setup.get("responses") if response is None else response
    yield from _differences("the response", dataset.response, response, relative=family != "gaussian")
    if response is not None and (ranges := int((dataset.lower < dataset.upper).sum())):
        yield mismatch(f"Other data: the fit has {counted(ranges, 'suppressed count')}, whose range INLA does not use.")
    for term, name in terms.items():
        theirs = _column(saved.setup.get("design"), name)
        theirs = _column(saved.data, name) if theirs is None else theirs
        if theirs is not None or term != "Intercept":
            ours = dataset.design[:, dataset.terms.index(term)]
            yield from _differences(
                f'the covariate "{term}"', ours, theirs if theirs is None else np.nan_to_num(theirs)
            )

    if saved.setup:
        yield from _about_likelihood(saved.setup, dataset, family)
    elif family != "gaussian":
        yield from _exposure_in_table(saved, dataset, settings.data, "trials" if family == "binomial" else "expected")


def _about_likelihood(setup: Mapping[str, Any], dataset: Dataset, family: str) -> Iterator[Finding]:
    rows = dataset.informative

    def by_row(key: str, default: float) -> np.ndarray:
        return np.broadcast_to(setup[key] if setup[key].shape in ((1,), rows.shape) else default, rows.shape)

    exposure, offset = by_row("Ntrials" if family == "binomial" else "E", 1.0), np.nan_to_num(by_row("offset", 0.0))
    if family in ("binomial", "gaussian") and offset.any():
        yield mismatch("Another model: INLA's linear predictor has an offset, and the fit's has none.")
    if family != "gaussian":
        exposure = exposure if family == "binomial" else exposure * np.exp(offset)
        yield from _other_exposure(dataset, exposure)
    for key, ours in {"weights": dataset.weights, "scale": None if dataset.sd is None else dataset.sd**-2}.items():
        theirs = by_row(key, 1.0)
        if ours is None and (theirs[rows] != 1).any():
            yield mismatch(f"Another likelihood: INLA was given {key} for its rows, and the fit has none.")
        elif ours is not None and (abs(theirs - ours) > 1e-6 * ours)[~np.isnan(dataset.lower)].any():
            yield mismatch(f"Another likelihood: INLA's rows do not have the fit's {key}.")


def _exposure_in_table(saved: SavedFit, dataset: Dataset, columns: DataSettings, key: str) -> Iterator[Finding]:
    """Tables do not say which column was the exposure. If any is ours, that is taken to be it."""
    table, rows = saved.data, dataset.informative
    if table is None or len(table) != len(rows):
        yield unchecked(EXPOSURE)
        return

    named = _column(table, getattr(columns, key))
    if named is None and any(not _other_exposure(dataset, _numbers(table[name])) for name in table):
        return
    usual = (_column(table, name) for name in USUAL_COLUMNS[key] if name not in dataset.terms)
    theirs = next((own for own in (named, *usual) if own is not None), None)
    yield from [unchecked(EXPOSURE)] if theirs is None else _other_exposure(dataset, theirs)
