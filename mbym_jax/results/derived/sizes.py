"""How large the effects are: fixed effects as ratios, and each term's share of the variance."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mbym_jax.errors import InputError, first_few, nearest, notice
from mbym_jax.results.derived.intervals import beside, described, number
from mbym_jax.results.draws import variables_of
from mbym_jax.results.result import Result

FIXED = "fixed effects"


def rate_ratios(fit: Result, per: Mapping[str, float], level: float, threshold: float) -> pd.DataFrame:
    """``exp(per beta)`` for each fixed effect that is not the same in every row, with the ``kind`` of ratio."""
    data, kinds = fit.dataset, [family.ratio for family in fit.family.of_outcome]
    if not any(kinds):
        raise InputError(
            "under this model's link the fixed effects are differences, and not ratios. summary() has them."
        )
    varying = [at for at, column in enumerate(data.design.T) if np.ptp(column) > 0]
    names = [data.terms[at] for at in varying]
    if not names:
        raise InputError("this model has no fixed effect beside an intercept, so it has no rate ratios.")
    if not isinstance(per, Mapping):
        raise InputError(f'per must give each term its step, as in {{"{names[0]}": 10}}.')
    for name in per:
        if name not in names:
            raise InputError(f'per names "{name}"{nearest(name, names)}, but the terms are {first_few(names, 12)}.')
    found = {at: {kinds[outcome] for outcome in np.unique(data.outcome[data.design[:, at] != 0])} for at in varying}
    kept = [at for at, its_kinds in found.items() if len(its_kinds) == 1 and None not in its_kinds]
    if left_out := [data.terms[at] for at in varying if at not in kept]:
        problem = f"{first_few(left_out)} is no single kind of ratio in the families of the outcomes that it reaches"
        if not kept:
            raise InputError(f"the effect of {problem}. summary() has it.")
        notice(f"The effect of {problem}, and is left out.")
    labels = pd.DataFrame({"term": [data.terms[at] for at in kept], "kind": [found[at].pop() for at in kept]})
    labels["per"] = [number(f"per[{name}]", per.get(name, 1)) for name in labels["term"]]
    beta = fit.posterior["beta"].values.reshape(-1, len(data.terms)).T[kept]
    return beside(labels, described(np.exp(labels[["per"]].to_numpy() * beta), level, number("threshold", threshold)))


def variance_shares(fit: Result, level: float) -> pd.DataFrame:
    """In each draw, each part's variance over an outcome's rows that have a response, as a share of their sum."""
    data, points, variables, tables = fit.dataset, fit.points, variables_of(fit.posterior), []
    plain = points._replace(offset=None, design=points.design[:, :0])
    parts = {FIXED: points._replace(offset=None, reaches={})} if np.ptp(data.design, axis=0).any() else {}
    parts |= {name: plain._replace(reaches={name: points.reaches[name]}) for name in fit.term_names}
    if not parts:
        raise InputError("this model has only an intercept, so there is no variance to share.")
    for at, outcome in enumerate(data.outcomes):
        rows = np.flatnonzero(data.informative & (data.outcome == at))
        moments = np.zeros((2, len(parts), *fit.sample_shape))
        for index, part in enumerate(parts.values()):
            origin = part.predictor(variables, rows[:1])  # which keeps a large level from cancelling
            for block in fit.blocks(rows):
                values = part.predictor(variables, block) - origin
                moments[:, index] += values.sum(axis=0) / len(rows), np.square(values).sum(axis=0) / len(rows)
        variance = np.maximum(moments[1] - moments[0] ** 2, 0).reshape(len(parts), -1)
        with np.errstate(invalid="ignore"):
            shares = described(variance / variance.sum(axis=0), level)
        labels = pd.DataFrame({"term": list(parts), "outcome": outcome, "variance": variance.mean(axis=1)})
        tables.append(beside(labels, shares))
    return pd.concat(tables, ignore_index=True)
