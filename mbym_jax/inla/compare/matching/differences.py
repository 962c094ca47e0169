"""Say how a term of the fit differs from R-INLA's, and which keys would make it the same."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import counted
from mbym_jax.inla.compare.matching.densities import Difference, TermPair
from mbym_jax.inla.read.saved_fit import SavedTerm
from mbym_jax.models.directions import called
from mbym_jax.models.priors.internal import FORMS
from mbym_jax.models.priors.named import is_number
from mbym_jax.models.terms.autoregressive import LerouxCar
from mbym_jax.models.terms.base import MATRICES
from mbym_jax.models.terms.summed.given import BothParts
from mbym_jax.models.terms.term import Term

_OPENINGS = {
    Difference.PRIORS: "Other priors: the hyperpriors or the rankdef of {} differ.",
    Difference.DIAGONAL: "Another model: the diagonals of {} differ.",
    Difference.STRUCTURE: (
        "Another model: {} differ in their structure, graph, scaling, constraints or fixed hyperparameters."
    ),
}
# What an option means when it is not set.
_UNSET: dict[str, str | float] = {"determinant": "constrained", "constraint": "field", "sum_to_zero": False}


def described(pair: TermPair, source: SavedTerm, dataset: Dataset) -> str:
    """Describe the difference. ``source`` is the ``f()`` that was translated, and ``dataset`` the translation's."""
    ours, theirs = pair.ours, pair.theirs
    sentences = [_OPENINGS[pair.difference].format(f"{called(ours, pair.fit.dataset)} and f({source.name})")]
    if theirs.structure.options.get("constraints") is not None:
        sentences.append(
            "INLA has constraints of its own: an extraconstr, or the components from before its graph was edited."
        )
    elif isinstance(theirs.structure, BothParts):
        sentences.append("INLA's spatial part does not sum to zero.")
    if ours.title != theirs.title:
        sentences.append(f'INLA has "{source.model}" for "{source.name}", and the fit has {ours.title}.')
        if source.model == "Generic1 model" and isinstance(ours.structure, LerouxCar):
            sentences.append("INLA's Cmatrix is not I - (D - W), which makes generic1 Leroux's model.")
        return " ".join(sentences)

    sentences += [*_about_links(pair), *_about_priors(pair)]
    our_options, their_options = _options(ours, pair.fit.dataset), _options(theirs, dataset)
    if settings := [
        f'{key} = "{value}"' if isinstance(value, str) else f"{key} = {value}".lower()
        for key, value in their_options.items()
        if value != our_options.get(key, _UNSET.get(key, value))
    ]:
        sentences.append(f"To repeat INLA's, set {', '.join(settings)}.")
    return " ".join(sentences)


def _options(term: Term, dataset: Dataset) -> dict[str, str | float]:
    """List the term's options, with what those that are not set come to."""
    options = {key: value for key, value in term.structure.options.items() if key not in MATRICES}
    for factor in (factor for rows in dataset.effects if rows.name == term.name for factor in rows.factors):
        options |= {key: value for key, value in factor.options.items() if key == "rankdef"}
    if options.get("rankdef") is None and term.second is None:
        options["rankdef"] = term.structure.field.n - term.structure.field.rank
    options["diagonal"] = term.diagonal
    return {key: _UNSET.get(key, "") if value is None else value for key, value in options.items()}


def _about_links(pair: TermPair) -> Iterator[str]:
    """Compare the graphs or the matrices, among the levels that rows reach."""
    ours, theirs = pair.ours, pair.theirs
    if ours.size != theirs.size:
        yield f"INLA's has {counted(theirs.size, 'level')}, and the fit's {ours.size:,}. The graphs differ in size."
        return
    our_levels, rows = np.unique(ours.grid.across.row, return_index=True)
    their_levels = theirs.grid.across.row[rows]
    if ours.structure.on == "matrix":
        our_matrix = sparse.csr_array(ours.structure.options["C"])[our_levels][:, our_levels]
        their_matrix = sparse.csr_array(theirs.structure.options["C"])[their_levels][:, their_levels]
        if abs(our_matrix - their_matrix).max() > 1e-6 * abs(our_matrix).max():
            yield "INLA's Cmatrix is not the fit's C."
    elif ours.structure.on == theirs.structure.on == "map":
        graph = ours.structure.graph
        our_links = graph.adjacency[our_levels][:, our_levels] > 0
        their_links = theirs.structure.graph.adjacency[their_levels][:, their_levels] > 0
        first, second = (our_levels[ends] for ends in sparse.triu(our_links != their_links, 1).nonzero())
        if len(first):
            yield (
                f"{counted(len(first), 'pair')} of areas, such as {graph.ids[first[0]]} and {graph.ids[second[0]]}, "
                f"{'is' if len(first) == 1 else 'are'} linked in only one of the two graphs."
            )
        elif (graph.adjacency.data != 1).any():
            yield "The fit's graph has weights, and this model of INLA's has none."


def _about_priors(pair: TermPair) -> Iterator[str]:
    for name in pair.unlike_priors():
        ours, theirs = pair.ours.structure.book.used.get(name), pair.theirs.structure.book.used[name]
        if str(theirs).startswith(FORMS):
            theirs = f"a prior given as {'a table' if theirs.startswith('table') else 'an expression'}"
        if is_number(theirs):
            yield f"{name} is fixed at {theirs:.5g} in INLA, and has {ours} in the fit."
        else:
            yield f"{name} has {theirs} in INLA and {ours} in the fit."
