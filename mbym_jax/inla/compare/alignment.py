"""Line INLA's fixed effects, rows and effect up with those of a fit."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.risk_grid import RiskGrid
from mbym_jax.errors import InputError, counted
from mbym_jax.graph.graph import as_label
from mbym_jax.inla.compare.findings import REMARK, Finding, mismatch
from mbym_jax.inla.read.saved_fit import SavedFit

# R-INLA's classic mode corrects each mean alone, so they add up to the predictor's only within this many of its sds.
ADDING_UP = 0.25
# It also adds noise to the predictor, with a log precision of 12 or more.
PREDICTOR_NOISE = np.exp(-6)
# A call that only says how a column is coded, with any arguments after the column.
_CODING = re.compile(r"(?<![\w.])(?:C|factor|as\.factor|relevel)\(([^(),]*)(?:,(?:[^()]|\([^()]*\))*)?\)")


def _spellings(term: str) -> list[tuple[str, ...]]:
    """What a term's name has in common in R and in formulaic, ever more loosely: ``PERIOD[T.74]`` is ``PERIOD74``."""
    term = re.sub(r"\[(?:T\.)?(True|False)\]", lambda level: level[1].upper(), term.replace("(Intercept)", "Intercept"))
    term = re.sub(r"\[T\.|(?<=\d)\.0\]|[][`\s]|\w+::", "", term).replace("**", "^").replace("'", '"')
    bare = re.sub(r"(?<=,)(?:df|base)=", "", term)
    while _CODING.search(bare):
        bare = _CODING.sub(r"\1", bare)
    # A logical column that was read as 0 and 1 has no level in its name.
    forms = (term, bare, bare.casefold(), re.sub(r"TRUE(?=:|$)", "", bare).casefold())
    return [tuple(sorted(form.split(":"))) for form in forms]


def match_terms(ours: Sequence[str], theirs: Sequence[str]) -> dict[str, str]:
    """INLA's name for each of our terms that it has. A name that two terms could have is left unmatched."""
    found: dict[str, str] = {}
    for looseness in range(4):
        left, right = [term for term in ours if term not in found], [t for t in theirs if t not in found.values()]
        own, other = ([_spellings(term)[looseness] for term in terms] for terms in (left, right))
        for term, key in zip(left, own, strict=True):
            if own.count(key) == other.count(key) == 1:
                found[term] = right[other.index(key)]
    return {term: found[term] for term in ours if term in found}


def check_related(saved: SavedFit, dataset: Dataset) -> None:
    """Refuse a result whose rows cannot be those of the fit's table."""
    if saved.predictor is None and saved.fitted is None:
        raise InputError(
            f"{saved.source} has no linear predictor or fitted values, so its risks cannot be checked. Fit with "
            "control.predictor = list(compute = TRUE), and save summary.linear.predictor."
        )
    for name, table in (("linear predictors", saved.predictor), ("fitted values", saved.fitted)):
        if table is not None and len(table) != len(dataset.area):
            models = {term.name: f" ({term.model})" for term in saved.terms}
            sizes = "".join(
                f' Its effect "{index}"{models.get(index, "")} has {counted(len(own), "value")}.'
                for index, own in saved.effects.items()
            )
            raise InputError(
                f"{saved.source} has {len(table):,} {name}, and the fit has {len(dataset.area):,} rows on "
                f"{dataset.graph.n:,} areas.{sizes} It belongs to other data, or a file is cut short."
            )


def index_values(saved: SavedFit, name: str, rows: int) -> np.ndarray | None:
    """The position in the effect ``name`` that each row was given, or -1 for none, if the result holds its data."""
    table = saved.effects.get(name)
    if table is None or "ID" not in table or saved.data is None or len(saved.data) != rows or name not in saved.data:
        return None
    given, known = (pd.Series(np.asarray(column)) for column in (saved.data[name], table["ID"]))
    if isinstance(saved.data[name].dtype, pd.CategoricalDtype) and not given.astype(str).isin(known.astype(str)).any():
        given = pd.Series(saved.data[name].cat.codes.to_numpy() + 1)
    position = pd.Series(np.arange(len(table)), [as_label(value) for value in known])
    found = position[~position.index.duplicated()].reindex([as_label(value) for value in given])
    return found.fillna(-1).to_numpy(int) if found.notna().any() else None


def effect_positions(
    saved: SavedFit, name: str, dataset: Dataset, terms: dict[str, str], offset: np.ndarray
) -> np.ndarray | Finding:
    """For each cell, its row of INLA's effect, or why there is none. An augmented effect's second half is not used."""
    cells, table = int(np.prod(dataset.shape)), saved.effects[name]
    if len(table) not in (cells, 2 * cells):
        return mismatch(
            f"INLA's effect has {counted(len(table), 'value')}, and the fit's graph gives {cells:,} (or {2 * cells:,} "
            "with the augmented half). The graphs differ in size."
        )
    positions, index = np.arange(cells), index_values(saved, name, len(dataset.area))
    if index is not None:
        positions[dataset.cell] = index
        empty = np.setdiff1d(np.arange(cells), dataset.cell)
        if len(empty) and len(spare := np.setdiff1d(np.arange(cells), index)) == len(empty):
            positions[empty] = spare
        if (np.sort(positions) == np.arange(cells)).all() and (positions[dataset.cell] == index).all():
            return positions
        return mismatch("INLA's index does not give each area and outcome an effect of its own.")
    # Without the index, INLA's own sum of fixed effects and effect shows whether the order is ours.
    if saved.predictor is not None and saved.fixed is not None and len(terms) == len(dataset.terms) == len(saved.fixed):
        fixed = dataset.design @ saved.fixed.loc[[terms[term] for term in dataset.terms], "mean"].to_numpy()
        left, means = saved.predictor["mean"].to_numpy() - offset - fixed, table["mean"].to_numpy()[:cells]
        inlas_error = ADDING_UP * saved.predictor["sd"].mean() + PREDICTOR_NOISE
        slack = max(0.2 * left.std(), 0.2 * means.std(), inlas_error)
        if (left - means[dataset.cell]).std() > slack:
            problem = "INLA's effect, taken in the order of the fit's areas, does not add up to its linear predictor."
            by_cell = RiskGrid(dataset).totals(left) / RiskGrid(dataset).totals(np.ones(len(left)))
            if len(saved.effects) == 1 and (np.sort(by_cell) - np.sort(means)).std() > slack:
                return mismatch(f"{problem} Nor does it in any other order, so its index or its covariates differ.")
            remedy = "" if saved.setup else " Add data.csv to compare the effect."
            return Finding(REMARK, f"{problem} Its index may be in another order.{remedy}")
    return positions
