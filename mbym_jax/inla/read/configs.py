"""What ``control.compute = list(config = TRUE)`` keeps of a term's prior precision."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.inla.read.r_terms import as_written, matrix_of, part

# R-INLA keeps one for each point of its integration. A few are enough to tell one model from another.
MOST_CONFIGS = 4


class ShownPrecision(NamedTuple):
    """A term's precision, with its ``diagonal``, at one value of all the fit's hyperparameters."""

    theta: np.ndarray
    matrix: sparse.csr_array


def _blocks(fit: RValue, term: str, key: str) -> list[ShownPrecision]:
    """Return the term's part of one of the matrices, at the first point and at the last few."""
    configs = fit["misc"]["configs"]
    tags = [as_written(tag) for tag in configs["contents"]["tag"].strings()]
    if term not in tags or configs["lite"].numbers().any():
        return []
    start, length = (int(configs["contents"][name].numbers()[tags.index(term)]) for name in ("start", "length"))
    start -= 1 + int(configs["mnpred"].numbers().sum())  # only classic mode's matrices have the linear predictor
    nodes, points = slice(start, start + length), [point for _, point in configs["config"].items()]
    found = []
    for point in points[:1] + points[1:][1 - MOST_CONFIGS :]:
        if (matrix := matrix_of(point[key])) is not None:
            upper = sparse.triu(matrix[nodes][:, nodes])
            found.append(ShownPrecision(point["theta"].numbers(), sparse.csr_array(upper + sparse.triu(upper, 1).T)))
    return found


@part("misc$configs")
def shown_precisions(fit: RValue, term: str) -> list[ShownPrecision]:
    """Return the term's prior precision at a few points. There are none in classic mode."""
    return _blocks(fit, term, "Qprior")


@part("misc$configs")
def shown_links(fit: RValue, term: str) -> sparse.csr_array | None:
    """Return a matrix that is not 0 where the term's prior links two of its nodes.

    Classic mode keeps only the posterior's precision, in which the rows link no two nodes of one term.
    """
    is_classic = not fit["misc"]["configs"][".preopt"].numbers().any()
    blocks = _blocks(fit, term, "Q" if is_classic else "Qprior")
    return sparse.csr_array(sum(abs(block.matrix) for block in blocks)) if blocks else None
