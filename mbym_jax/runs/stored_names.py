"""A stored fit holds the sampler's named tuples under their names. These are the names that earlier releases wrote."""

from typing import Any

import numpy as np

TYPES = {"Chart": "MoveParameters", "Guess": "MeanRegression", "Geometry": "Metric"}
# By today's name of the type.
FIELDS = {
    "Tuning": {"chart": "moves", "geometry": "metric", "excess": "thinning_shift"},
    "ChainState": {"stride": "jump_step_size"},
    "MoveParameters": {
        "guess": "mean_regression",
        "scale": "fixed_scale",
        "rotates": "hamiltonian",
        "spare": "defensive_proposal",
    },
    "MeanRegression": {"centre": "intercept", "shift": "slopes", "steps": "refinements"},
    "Proposal": {"root": "cholesky", "inverse_root": "inverse_cholesky", "drag": "fixed_slopes"},
    "FixedScale": {"stretch": "inflation"},
    "Metric": {"theta_root": "theta_factor", "shift": "mean_slopes"},
    "Preconditioner": {"root": "cholesky"},
}


def current(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Today's name and fields of a stored named tuple. Today's own pass unchanged."""
    name = TYPES.get(name, name)
    fields = {FIELDS.get(name, {}).get(key, key): value for key, value in fields.items()}
    if name == "Proposal" and "logistic" not in fields:  # it was stored as a power of NaN
        fields |= {"logistic": np.isnan(fields["power"]), "power": np.nan_to_num(fields["power"], nan=1.0)}
    return name, fields
