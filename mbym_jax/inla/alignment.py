"""Line INLA's fixed effects, rows and effect up with those of a fit."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError
from mbym_jax.inla.saved_fit import SavedFit


def _spelling(term: str) -> tuple[str, ...]:
    """What a term's name has in common in R and in formulaic: ``PERIOD[T.74]`` is R's ``PERIOD74``."""
    term = re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", term.replace("`", "").replace("**", "^"))
    term = re.sub(r"\b(?:C|factor|as\.factor)\(([^(),]*)[^()]*\)", r"\1", term)
    return tuple(sorted(re.sub(r"\s", "", term).replace("(Intercept)", "Intercept").split(":")))


def match_terms(ours: Sequence[str], theirs: Sequence[str]) -> dict[str, str]:
    """INLA's name for each of our terms that it has. A name that two terms could have is left unmatched."""
    own, other = ([_spelling(term) for term in terms] for terms in (ours, theirs))
    return {
        term: theirs[other.index(key)]
        for term, key in zip(ours, own, strict=True)
        if own.count(key) == other.count(key) == 1
    }


def check_related(saved: SavedFit, dataset: Dataset) -> None:
    """Refuse a result whose rows cannot be those of the fit's table."""
    if saved.predictor is None and saved.fitted is None:
        raise InputError(
            f"{saved.source} has no linear predictor or fitted values, so its risks cannot be checked. Fit with "
            "control.predictor = list(compute = TRUE), and save summary.linear.predictor."
        )
    for name, table in (("linear predictors", saved.predictor), ("fitted values", saved.fitted)):
        if table is not None and len(table) != len(dataset.area):
            sizes = "".join(f' Its effect "{index}" has {len(own):,} values.' for index, own in saved.effects.items())
            raise InputError(
                f"{saved.source} has {len(table):,} {name}, and the fit has {len(dataset.area):,} rows on "
                f"{dataset.graph.n:,} areas.{sizes} It belongs to other data, or a file is cut short."
            )


def index_values(saved: SavedFit, rows: int) -> np.ndarray | None:
    """The position in INLA's only effect that each row was given, if the result holds its data."""
    if len(saved.effects) != 1 or saved.data is None or len(saved.data) != rows:
        return None
    ((name, table),) = saved.effects.items()
    if name not in saved.data or "ID" not in table:
        return None
    given = pd.to_numeric(pd.Series(np.asarray(saved.data[name])), errors="coerce")
    known = pd.to_numeric(table["ID"], errors="coerce")
    position = pd.Series(np.arange(len(table)), known.to_numpy())
    found = position[~position.index.duplicated()].reindex(given.to_numpy()).to_numpy()
    return found.astype(int) if given.notna().all() and np.isfinite(found).all() else None


def effect_positions(saved: SavedFit, dataset: Dataset, terms: dict[str, str]) -> tuple[np.ndarray | None, str]:
    """For each cell, its row of INLA's effect. The second half of an augmented effect is never used.

    The text says why, when there are none.
    """
    cells = int(np.prod(dataset.shape))
    if len(saved.effects) != 1:
        return None, f"INLA has {len(saved.effects)} random effects, and the fit has one." if saved.effects else ""
    (table,) = saved.effects.values()
    if len(table) not in (cells, 2 * cells):
        return None, (
            f"INLA's effect has {len(table):,} values, and the fit's graph gives {cells:,} (or {2 * cells:,} with "
            "the augmented half). The graphs differ in size."
        )
    positions, index = np.arange(cells), index_values(saved, len(dataset.area))
    if index is not None:
        positions[dataset.cell] = index
        if len(set(positions)) == cells and (positions[dataset.cell] == index).all() and positions.max() < cells:
            return positions, ""
        return None, "INLA's index does not give each area and outcome an effect of its own."
    # Without the index, INLA's own sum of fixed effects and effect shows whether the order is ours.
    if saved.predictor is not None and saved.fixed is not None and len(terms) == len(dataset.terms) == len(saved.fixed):
        fixed = dataset.design @ saved.fixed.loc[[terms[term] for term in dataset.terms], "mean"].to_numpy()
        left, effect = saved.predictor["mean"].to_numpy() - fixed, table["mean"].to_numpy()[dataset.cell]
        if (left - effect).std() > 0.2 * max(left.std(), effect.std()):
            return None, (
                "INLA's effect, taken in the order of the fit's areas, does not add up to its linear predictor. Its "
                "index may be wrong or in another order, or its covariates may differ. Add data.csv to find out."
            )
    return positions, ""
