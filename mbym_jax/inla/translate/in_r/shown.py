"""What R, or ``config = TRUE``, shows of an rgeneric that is taken to be a package's model."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.inla.read.configs import ShownPrecision, shown_links, shown_precisions
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.in_r.running import answer_at, definition_of, places_in_theta, structure_in_r
from mbym_jax.inla.translate.source.scope import Scope
from mbym_jax.inla.translate.source.term import InlaTerm

# The code is evaluated at so many values, each about one of R-INLA's sds from its mean in every hyperparameter.
POINTS = 3


class Shown(NamedTuple):
    """The term's precision without its ``diagonal``, at values of its own hyperparameters.

    Attributes
    ----------
    source
        Where they come from, in words.
    links
        Not 0 where two nodes are linked. Classic mode shows these and no ``precisions``.
    """

    source: str
    precisions: list[ShownPrecision]
    links: sparse.csr_array | None
    has_mean: bool = False


def shown_of(term: InlaTerm, scope: Scope, saved: SavedFit) -> Shown:
    """Ask the code if it may be run and is at hand, and otherwise look in the file."""
    diagonal = term.diagonal * sparse.eye_array(term.size)
    if not (scope.run_r and definition_of(term, scope)):
        places, kept = places_in_theta(term, saved), shown_precisions(scope.fit, term.name)
        precisions = [ShownPrecision(theta[places], sparse.csr_array(matrix - diagonal)) for theta, matrix in kept]
        return Shown("misc$configs", precisions, shown_links(scope.fit, term.name))
    structure = structure_in_r(term, scope, saved)
    *_, start, spread = structure.setting
    thetas = start + spread * np.random.default_rng(0).uniform(-1.5, 1.5, (POINTS, len(start)))
    try:
        answers = [answer_at(structure, theta) for theta in thetas]
    finally:
        structure.definition.close()
    matrices = [
        sparse.csr_array(structure.definition.pattern.symmetric(answer.entries) - diagonal) for answer in answers
    ]
    precisions = list(map(ShownPrecision, thetas, matrices))
    return Shown("its R code", precisions, abs(matrices[0]), any(answer.mean.any() for answer in answers))
