"""Whether a graph that the user gives is the one that R-INLA had.

Scale factors and phi's prior are the same however the areas are numbered. R-INLA's means are not: the posterior mean
of the gradient of the log posterior is 0, which ties each area's mean to those of its neighbours.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.graph import Graph
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.checks import mismatch
from mbym_jax.inla.translate.components import Component
from mbym_jax.inla.translate.multivariate import Multivariate
from mbym_jax.inla.translate.priors import is_pc_table, pc_phi
from mbym_jax.inla.translate.rows import Rows
from mbym_jax.inla.translate.structures import Plan

# The share of R-INLA's pattern that neighbours leave unexplained. With areas in a wrong order it is near 1.
RIGHT, WRONG = 0.1, 0.65
AREAS_PER_REGRESSOR = 5


class Pattern(NamedTuple):
    """``pull`` is nearly a combination of the columns of ``field`` and of their products with the precision.

    Both are ``(area, column)``. Unless the columns are ``mixed``, each has only its own.
    """

    field: np.ndarray
    pull: np.ndarray
    mixed: bool


def _scores(rows: Rows, saved: SavedFit) -> np.ndarray | None:
    """The posterior mean of each row's derivative of the log likelihood, up to a factor, where the file gives it."""
    names = {family.name for family in rows.families}
    if saved.fitted is None or len(saved.fitted) != len(rows.response):
        return None
    residual = rows.response - rows.exposure * saved.fitted["mean"].to_numpy()
    if names <= {"poisson", "binomial"} or (len(rows.families) == 1 and names == {"gaussian"}):
        return np.nan_to_num(residual * rows.weights / np.nan_to_num(rows.sd, nan=1.0) ** 2)
    return None


def _pattern(
    own: Component, readers: list[Component], graph: Graph, scores: np.ndarray | None, parts: int
) -> Pattern | None:
    """A spatial part is pulled by its whole effect, and any other field by the data."""
    nodes = own.mean.reshape(-1, parts, own.width // parts)
    mixed = own.model == "rgeneric" or (own.groups > 1 and parts == 1)
    if parts == 2:
        return Pattern(nodes[:, 1].reshape(-1, graph.n).T, nodes[:, 0].reshape(-1, graph.n).T, mixed)
    if scores is None:
        return None
    pull = np.zeros(len(own.mean))
    for reader in readers:
        loading = reader.mean @ own.mean / (own.mean @ own.mean)
        pull += loading * np.bincount(np.maximum(reader.node, 0), scores * reader.slope, len(pull))
    return Pattern(own.mean.reshape(-1, graph.n).T, pull.reshape(-1, graph.n).T, mixed)


def unexplained(pattern: Pattern, graph: Graph, scaled: bool) -> float | None:
    """What a regression with the neighbours leaves, over what one without them does. None with too few areas."""
    linked = ~graph.is_island
    laplacian = (
        sparse.diags_array(graph.scale_factors[graph.component] if scaled else np.ones(graph.n)) @ graph.laplacian
    )

    def centred(values: np.ndarray) -> np.ndarray:
        frame = pd.DataFrame(values[linked])
        return (frame - frame.groupby(graph.component[linked]).transform("mean")).to_numpy()

    blocks = [pattern.field, laplacian @ pattern.field, laplacian.diagonal()[:, None] * pattern.field]
    blocks, pull = [centred(own) for own in blocks], centred(pattern.pull)
    if pattern.mixed:
        alone, together = blocks[0], np.hstack(blocks)
    else:
        alone, together = blocks[0].reshape(-1, 1), np.column_stack([own.ravel() for own in blocks])
        pull = pull.reshape(-1, 1)
    if len(together) < max(AREAS_PER_REGRESSOR * together.shape[1], 20):
        return None
    left = [np.square(pull - own @ np.linalg.lstsq(own, pull)[0]).sum() for own in (together, alone)]
    return float(left[0] / left[1]) if left[1] > 1e-8 * np.square(pull).sum() else None


def check_supplied_graphs(
    supplied: list[Graph], plans: list[Plan], multivariate: Multivariate | None, rows: Rows, saved: SavedFit
) -> tuple[list[str], list[str]]:
    """Sentences on what bears each graph out, and cautions on those that nothing does."""
    scores, passed, doubts = _scores(rows, saved), [], []
    for graph in supplied:
        shares = []
        for plan in (plan for plan in plans if plan.source.graph is graph):
            own = plan.source
            for phi in (one.hyper for one in plan.parameters if one.name == "phi" and one.is_free):
                if is_pc_table(phi) and pc_phi(phi, graph) is None:
                    raise mismatch(f"R-INLA made the PC prior of phi in {own} for another graph than this one.")
            pattern = _pattern(own, [own, *(copy for copy, _ in plan.copies)], graph, scores, own.width // own.size)
            shares.append(pattern and unexplained(pattern, graph, own.scale))
        if multivariate is not None and multivariate.graph is graph:
            own, is_bym = multivariate.source, multivariate.keywords["latent"] == "mbym"
            pattern = _pattern(own, [own], graph, scores, own.size // (graph.n * multivariate.outcomes))
            if pattern is not None and multivariate.keywords.get("mixing") == "factor":
                pattern = None  # whose precision is dense
            shares.append(pattern and unexplained(pattern, graph, is_bym))
        share = min((own for own in shares if own is not None), default=None)
        if share is not None and share > WRONG:
            raise mismatch(
                f"R-INLA's means do not follow the neighbours of this graph, which leave {share:.0%} of their pattern "
                "unexplained. It is another graph, or its areas are in another order than R-INLA's index."
            )
        if share is not None and share < RIGHT:
            passed.append(
                f"R-INLA's means follow the neighbours of the graph that was given, which explain {1 - share:.1%} of "
                "their pattern. A few wrong links, or a few areas out of order, might not show."
            )
        else:
            rough = "" if share is None else f" They leave {share:.0%} of the pattern of its means unexplained."
            doubts.append(
                "The file does not show that the graph which was given has R-INLA's neighbours in R-INLA's order."
                f"{rough} If the graph is wrong, differences are its fault and not R-INLA's."
            )
    return passed, doubts
