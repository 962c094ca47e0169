"""Whether a graph that the user gives is the one that R-INLA had.

Scale factors and phi's prior are the same however the areas are numbered. R-INLA's means are not: the posterior mean
of the gradient of the log posterior is 0, which ties each area's mean to those of its neighbours. Its mode is tied so
too, and is free of the error that its means can have.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.errors import InputError
from mbym_jax.graph import Graph
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.multivariate import Multivariate
from mbym_jax.inla.translate.plan import TermPlan
from mbym_jax.inla.translate.source.priors import is_pc_table, pc_phi
from mbym_jax.inla.translate.source.rows import InlaRows
from mbym_jax.inla.translate.source.scope import mismatch
from mbym_jax.inla.translate.source.term import InlaTerm

# The share of R-INLA's pattern that neighbours leave unexplained. With areas in a wrong order it is near 1.
RIGHT, WRONG = 0.1, 0.65
# The same at R-INLA's mode. The right graphs of the reference fits leave 2e-13 at most.
EXACT = 1e-6
AREAS_PER_REGRESSOR = 5
BYMS = ("bym", "bym2")


class NeighbourPattern(NamedTuple):
    """``pull`` is nearly a combination of the columns of ``field`` and of their products with the precision.

    Both are ``(area, column)``. Unless the columns are ``mixed``, each has only its own.
    """

    field: np.ndarray
    pull: np.ndarray
    mixed: bool


class PointEstimates(NamedTuple):
    """R-INLA's means or its mode: each ``f()``'s values by its name, and each row's score if the file gives it."""

    effects: Mapping[str, np.ndarray]
    scores: np.ndarray | None


def _estimates(rows: InlaRows, saved: SavedFit) -> tuple[PointEstimates, PointEstimates | None]:
    """Return the means, and the mode if the file has it."""
    scores = None
    if saved.fitted is not None and len(saved.fitted) == len(rows.response):
        scores = rows.scores(saved.fitted["mean"].to_numpy())
    means = PointEstimates({name: table["mean"].to_numpy() for name, table in saved.effects.items()}, scores)
    if saved.mode is None:
        return means, None
    return means, PointEstimates(saved.mode.effects, rows.scores(rows.fitted(saved.mode.predictor)))


def _pattern(
    term: InlaTerm, readers: list[InlaTerm], graph: Graph, at: PointEstimates, parts: int
) -> NeighbourPattern | None:
    """A spatial part is pulled by its whole effect, and any other field by the data."""
    if term.halves is not None:
        return None
    values = at.effects[term.name]
    nodes = values.reshape(-1, parts, term.width // parts)
    mixed = term.model == "rgeneric" or (term.groups > 1 and parts == 1)
    if parts == 2:
        return NeighbourPattern(nodes[:, 1].reshape(-1, graph.n).T, nodes[:, 0].reshape(-1, graph.n).T, mixed)
    if at.scores is None:
        return None
    pull = np.zeros(len(values))
    for reader in readers:
        loading = at.effects[reader.name] @ values / (values @ values)
        pull += loading * (at.scores @ reader.reach)
    return NeighbourPattern(values.reshape(-1, graph.n).T, pull.reshape(-1, graph.n).T, mixed)


def unexplained(
    pattern: NeighbourPattern, graph: Graph, scaled: bool, summed: sparse.csr_array | None = None
) -> float | None:
    """Divide what a regression with the neighbours leaves by what one without them does, if there are enough areas.

    Each constraint adds a constant to the pull on its areas: those of a component, or of a row of ``summed``.
    """
    linked = ~graph.is_island
    group = graph.component if summed is None else summed.T @ (np.arange(summed.shape[0]) + 1)
    laplacian = (
        sparse.diags_array(graph.scale_factors[graph.component] if scaled else np.ones(graph.n)) @ graph.laplacian
    )

    def centred(values: np.ndarray) -> np.ndarray:
        frame = pd.DataFrame(values[linked])
        return (frame - frame.groupby(group[linked]).transform("mean")).to_numpy()

    blocks = [pattern.field, laplacian @ pattern.field, laplacian.diagonal()[:, None] * pattern.field]
    blocks, pull = [centred(block) for block in blocks], centred(pattern.pull)
    if pattern.mixed:
        alone, together = blocks[0], np.hstack(blocks)
    else:
        alone, together = blocks[0].reshape(-1, 1), np.column_stack([block.ravel() for block in blocks])
        pull = pull.reshape(-1, 1)
    if len(together) < max(AREAS_PER_REGRESSOR * together.shape[1], 20):
        return None
    left = [np.square(pull - design @ np.linalg.lstsq(design, pull)[0]).sum() for design in (together, alone)]
    return float(left[0] / left[1]) if left[1] > 1e-8 * np.square(pull).sum() else None


def _least_unexplained(
    graph: Graph, plans: list[TermPlan], multivariate: Multivariate | None, at: PointEstimates | None
) -> float | None:
    """Take the least over the terms on this graph. A user's constraints pull too, so not all show it cleanly."""
    if at is None:
        return None
    shares = []
    for plan in (plan for plan in plans if plan.source.graph is graph):
        source = plan.source
        pattern = _pattern(source, [source, *(copy for copy, _ in plan.copies)], graph, at, source.width // source.size)
        shares.append(pattern and unexplained(pattern, graph, source.scale and source.per_component, source.summed))
    # The precision of a model that mixes factors is dense.
    if multivariate is not None and multivariate.graph is graph and multivariate.keywords.get("mixing") != "factor":
        source, is_bym = multivariate.source, multivariate.keywords["latent"] == "mbym"
        pattern = _pattern(source, [source], graph, at, source.size // (graph.n * multivariate.outcomes))
        shares.append(pattern and unexplained(pattern, graph, is_bym))
    return min((share for share in shares if share is not None), default=None)


def _check_pc_priors(graph: Graph, plans: list[TermPlan]) -> None:
    for plan in (plan for plan in plans if plan.source.graph is graph):
        for phi in (one.hyper for one in plan.parameters if one.name == "phi" and one.is_free):
            if is_pc_table(phi) and pc_phi(phi, graph) is None:
                raise mismatch(f"R-INLA made the PC prior of phi in {plan.source} for another graph than this one.")


def _percent(share: float) -> str:
    return f"{share:.0%}" if share > 0.1 else f"{100 * share:.2g}%"


def _not_followed(share: float) -> InputError:
    return mismatch(
        f"R-INLA's effects do not follow the neighbours of this graph, which leave {_percent(share)} of their pattern "
        "unexplained. It is another graph, or its areas are in another order than R-INLA's index."
    )


def check_supplied_graphs(
    supplied: list[Graph], plans: list[TermPlan], multivariate: Multivariate | None, rows: InlaRows, saved: SavedFit
) -> tuple[list[str], list[str]]:
    """Check each graph. Return sentences on what bears it out, and cautions on those that nothing does."""
    means, mode = _estimates(rows, saved)
    passed, doubts = [], []
    for graph in supplied:
        _check_pc_priors(graph, plans)
        of_means, of_mode = (_least_unexplained(graph, plans, multivariate, at) for at in (means, mode))
        share = of_means if of_mode is None else of_mode
        if of_mode is not None and of_mode < EXACT:
            passed.append("R-INLA's mode follows the neighbours of the graph that was given, to rounding.")
            continue
        # The prior alone ties the two halves of a BYM, so that holds however roughly the mode was found.
        of_byms = _least_unexplained(graph, [plan for plan in plans if plan.source.model in BYMS], None, mode)
        if share is not None and (share > WRONG or of_byms is not None):
            raise _not_followed(share)
        if of_mode is None and share is not None and share < RIGHT:
            passed.append(
                f"R-INLA's means follow the neighbours of the graph that was given, which explain {1 - share:.1%} of "
                "their pattern. A few wrong links, or a few areas out of order, might not show."
            )
        else:
            rough = "" if share is None else f" They leave {_percent(share)} of the pattern of its effects unexplained."
            doubts.append(
                "The file does not show that the graph which was given has R-INLA's neighbours in R-INLA's order."
                f"{rough} If the graph is wrong, differences are its fault and not R-INLA's."
            )
    return passed, doubts
