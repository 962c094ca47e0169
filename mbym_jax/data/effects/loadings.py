"""The arguments that say how a term's loadings are tied together."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.data.term_rows import Levels, LoadingRule
from mbym_jax.errors import InputError, check_choice, counted

# With sharing="added", the level of the rows that read the copy and not the term itself.
ALONE = "alone"


def with_rule(levels: Levels, given: Mapping[str, Any]) -> Levels:
    """Return the levels of ``loading=`` with their rule. ``given`` has the arguments of the term as a whole."""
    sharing = given.get("sharing", "free")
    check_choice("sharing", sharing, ("free", "added", "balanced"))
    low = given.get("loading_min", 0.0 if sharing == "balanced" else -math.inf)
    high = given.get("loading_max", math.inf)
    if not low < high or (low == -math.inf and high < math.inf):
        raise InputError("loading_max needs a loading_min that is below it.")
    has = f"loading={given['loading']} has {counted(levels.size, 'level')}"
    if sharing == "free" and levels.size < 2:
        raise InputError(f"{has}, and needs at least 2.")
    if sharing == "balanced" and levels.size != 2:
        raise InputError(f'{has}, and sharing="balanced" needs 2. Leave sharing out.')
    if sharing == "balanced" and low < 0:
        raise InputError('with sharing="balanced" the loadings are positive. Leave loading_min out.')
    if sharing != "added":
        return replace(levels, rule=LoadingRule(sharing, low, high))
    is_alone = np.array(levels.names) == ALONE
    ratio = np.where(is_alone, 1.0, pd.to_numeric(pd.Series(levels.names), errors="coerce"))
    for at in np.flatnonzero(~np.isfinite(ratio))[:1]:
        raise InputError(f'with sharing="added" the column of loading holds numbers, and not "{levels.names[at]}".')
    if not ratio.any():
        raise InputError('with sharing="added" the column of loading must not be 0 in every row. Leave both out.')
    return replace(
        levels, rule=LoadingRule(sharing, low, high, tuple((1.0 - is_alone).tolist()), tuple(ratio.tolist()))
    )
