"""Whether an SPDE model that the user gives is on the mesh that R-INLA had.

At R-INLA's mode, the pull of the data on the nodes is the precision times the field. So it is a combination of the
products of the field with the mesh's three matrices, whatever the hyperparameters and the group model are.
"""

import numpy as np

from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.checks.graphs import AREAS_PER_REGRESSOR, EXACT, WRONG
from mbym_jax.inla.translate.plan import TermPlan
from mbym_jax.inla.translate.source.rows import InlaRows
from mbym_jax.inla.translate.source.scope import mismatch


def _unexplained(plan: TermPlan, rows: InlaRows, saved: SavedFit) -> float | None:
    """Divide what a regression with the matrices leaves by what one without them does, if the file allows that."""
    term = plan.source
    if saved.mode is None or plan.loading is not None:
        return None
    if (scores := rows.scores(rows.fitted(saved.mode.predictor))) is None:
        return None
    field, pull = (values.reshape(-1, term.size).T for values in (saved.mode.effects[term.name], scores @ plan.reach))
    alone = field if term.sums is None else np.hstack([field, term.sums.toarray().T])
    matrices = term.matrices["M0"], term.matrices["M1"] + term.matrices["M1"].T, term.matrices["M2"]
    together = np.hstack([alone, *(matrix @ field for matrix in matrices)])
    if term.size < AREAS_PER_REGRESSOR * together.shape[1]:
        return None
    left = [np.square(pull - design @ np.linalg.lstsq(design, pull)[0]).sum() for design in (together, alone)]
    return float(left[0] / left[1]) if left[1] > 0 else None


def check_supplied_meshes(plans: list[TermPlan], rows: InlaRows, saved: SavedFit) -> tuple[list[str], list[str]]:
    """Return sentences on what bears each mesh out, and cautions on those that nothing does."""
    passed, doubts = [], []
    for plan in (plan for plan in plans if plan.source.model == "spde2" and plan.source.graph_is_supplied):
        share = _unexplained(plan, rows, saved)
        if share is not None and share > WRONG:
            raise mismatch(
                f"R-INLA's {plan.source} does not follow the mesh of this SPDE model, which leaves {share:.0%} of its "
                "pattern unexplained. Give the model that was fitted."
            )
        if share is not None and share < EXACT:
            passed.append(f"R-INLA's mode follows the mesh that was given for {plan.source}, to rounding.")
        else:
            doubts.append(
                f"The file does not show that the SPDE model which was given for {plan.source} is on R-INLA's mesh. If "
                "it is not, differences are its fault and not R-INLA's."
            )
    return passed, doubts
