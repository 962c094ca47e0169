"""The fixed effects of a saved fit."""

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError, first_few
from mbym_jax.inla.read.r_terms import f_calls, part, text_of
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.source.scope import Scope, spelled


@part("model.matrix or all.hyper$fixed")
def read_fixed(scope: Scope, saved: SavedFit, projection: sparse.csr_array) -> dict[str, tuple[np.ndarray, str]]:
    """Return the column and the prior of each row of ``summary.fixed``."""
    names, count = saved.fixed_names, projection.shape[1]
    design, priors = saved.design, saved.fixed_priors
    columns = {} if design is None else {name: design[name].to_numpy() for name in design}
    for call in f_calls(scope.arguments["formula"]):
        if call and text_of(scope.value(dict(call).get("model", RValue()))) == "linear":
            columns[spelled(call[0][1])] = scope.needed(call[0][1], "the covariate of a linear f()")
    if set(columns) != set(names) or len(set(names)) != len(names):
        odd = first_few(sorted(set(columns) ^ set(names)) or names)
        raise InputError(f"its model.matrix and its summary.fixed do not have the same effects: {odd}.")
    found = {}
    for name in names:
        if np.shape(columns[name]) != (count,) or len(priors.get(name, ())) != 2:
            raise InputError(f'it does not hold the column and the prior of the fixed effect "{name}".')
        mean, precision = priors[name]
        if not (np.isfinite(mean) and 0 <= precision < np.inf):
            raise InputError(f'the prior of "{name}" has the mean {mean:g} and the precision {precision:g}.')
        prior = f"normal({mean:.12g}, {precision**-0.5:.12g})" if precision else "flat"
        found[name] = projection @ np.where(np.isnan(columns[name]), 0.0, columns[name]), prior
    return found
