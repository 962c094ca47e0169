"""The plan of a term whose code R evaluates."""

import numpy as np

from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.factors import PlannedFactor
from mbym_jax.inla.translate.in_r.running import check_code, parameters_of, structure_in_r
from mbym_jax.inla.translate.plan import TermPlan, spread_over_factors
from mbym_jax.inla.translate.source.rows import InlaRows
from mbym_jax.inla.translate.source.scope import Scope
from mbym_jax.inla.translate.source.term import InlaTerm


def plan_in_r(term: InlaTerm, scope: Scope, saved: SavedFit, rows: InlaRows) -> TermPlan:
    """Plan one structure on all of the term's nodes. Its constraints, replicates and diagonal are a part of it."""
    structure, nodes = structure_in_r(term, scope, saved), np.arange(len(term.mean))
    factor = PlannedFactor("rgeneric", len(nodes), label=term.name, level=nodes, given=structure)
    plan = TermPlan(term, [factor], parameters_of(structure), term.reach)
    term.diagonal = 0.0
    if term.totals is not None:
        plan.take_out(structure.setting.anchor)
    passed, cautions = check_code(structure, term, scope, saved, rows)
    scope.notes += passed
    plan.cautions = [*term.cautions, *cautions]
    spread_over_factors(plan)
    return plan
