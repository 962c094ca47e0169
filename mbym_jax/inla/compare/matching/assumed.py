"""A translation that is assumed from a fit, where R-INLA's result does not state its model.

Terms are paired by R-INLA's index, by their sizes and by the labels of their hyperparameters.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.errors import counted, first_few
from mbym_jax.graph.graph import as_label
from mbym_jax.inla.compare.matching.findings import REMARK, Finding, Restated, mismatch, unchecked
from mbym_jax.inla.compare.matching.fixed_effects import pair_columns
from mbym_jax.inla.compare.matching.links import about_links
from mbym_jax.inla.compare.matching.rows import about_table, column_of, unlike
from mbym_jax.inla.read.names import BESAG_PROPER, FAMILY_PARAMETERS, TERM_PARAMETERS, ThetaScale, is_custom, number_of
from mbym_jax.inla.read.saved_fit import SavedFit, SavedTerm
from mbym_jax.inla.translate.kronecker import same_span
from mbym_jax.inla.translate.source.term import InlaTerm
from mbym_jax.inla.translate.translation import Hyperparameter, PairedLevels, Translation
from mbym_jax.models.directions import called
from mbym_jax.models.terms.term import Term
from mbym_jax.results.result import Result

# R-INLA's classic mode corrects each mean alone, so they add up to the predictor's only within this many of its sds.
ADDING_UP = 0.25
# It also adds noise to the predictor, with a log precision of 12 or more.
PREDICTOR_NOISE = np.exp(-6)
_OF_A_TERM = ("the latent model", "the graph", "the constraints and scaling", "the hyperpriors")
_OF_CODE = ("the model and priors written in R", "the graph")
_NO_LEVELS = np.zeros(0, dtype=int)


@dataclass
class Matching:
    """What is known so far of how R-INLA's result lines up with a fit, under the fit's names.

    ``fixed`` has our label for each of R-INLA's fixed effects.
    """

    fit: Result
    saved: SavedFit
    fixed: dict[str, str]
    effects: list[PairedLevels] = field(default_factory=list)
    hyperparameters: list[Hyperparameter] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


def terms_beyond_tables(fit: Result) -> list[str]:
    """Name the products and the terms with loadings, which R-INLA can hold in many ways."""
    return [called(term, fit.dataset) for term in fit.model.terms if term.second or term.loadings]


def assumed(saved: SavedFit, fit: Result) -> Restated:
    """Take R-INLA's model to be the fit's, and check what its results and its table of data show of that."""
    table, rows, findings = saved.data, len(fit.dataset.area), []
    if table is not None and len(table) != rows:
        findings.append(
            mismatch(f"Other data: INLA's table has {counted(len(table), 'row')}, and the fit's has {rows:,}.")
        )
        table = None
    fixed, of_fixed = pair_columns(fit.dataset, {name: column_of(table, name) for name in saved.fixed_names})
    if saved.offset.shape != (rows,):
        saved = replace(saved, offset=_likely_offset(saved, fit))
    found = Matching(fit, saved, fixed)
    assume_terms(found, fit.model.terms, saved.random_terms)
    if not saved.random_terms:  # tables may leave out the terms altogether
        found.effects += [PairedLevels("", _NO_LEVELS, term.name, _NO_LEVELS) for term in fit.model.terms]
        found.findings += map(unchecked, _OF_A_TERM)
    found.findings += [*findings, *about_table(fit, table), *of_fixed, unchecked("the priors of fixed effects")]
    _assume_family(found)
    return Restated(Translation({}, saved, fixed, tuple(found.hyperparameters), tuple(found.effects)), found.findings)


def _likely_offset(saved: SavedFit, fit: Result) -> np.ndarray:
    """Tell from R-INLA's linear predictor whether it holds the fit's offset, the log expected count too, or neither."""
    dataset = fit.dataset
    offset = np.zeros(len(dataset.area)) if dataset.offset is None else dataset.offset
    if saved.predictor is None or not fit.family.relative:
        return offset
    rows = np.arange(0, len(offset), max(len(offset) // 1000, 1))
    ours = fit.points.predictor(fit.thinned_variables(200), rows).mean(axis=(1, 2)) - offset[rows]
    gap = saved.predictor["mean"].to_numpy()[rows] - ours
    for other in (offset + np.log(np.where(dataset.exposure > 0, dataset.exposure, 1)), np.zeros(len(offset))):
        if np.median(abs(gap - other[rows])) < 0.2 * np.median(abs(gap - offset[rows])):
            return other
    return offset


def _assume_family(found: Matching) -> None:
    family = found.fit.family
    found.findings.append(unchecked("the family"))
    found.findings += about_links(found.saved, found.fit)
    built_in = [each.name for law in family.of_outcome if not law.is_users for each in law.parameters()]
    known = [name for name in built_in if name in FAMILY_PARAMETERS]
    for name, label in found.saved.labels_of(None).items():
        if variable := next((ours for ours in known if re.search(FAMILY_PARAMETERS[ours][1], label)), None):
            scale = ThetaScale(FAMILY_PARAMETERS[variable][0])
            found.hyperparameters.append(Hyperparameter(name, name, variable, (), scale, scale.value))
        elif " for " in label:
            ours = " and ".join(dict.fromkeys(of_outcome.name for of_outcome in family.of_outcome))
            found.findings.append(mismatch(f'Another family: INLA has "{label}", and the fit has {ours}.'))


def index_values(saved: SavedFit, name: str, rows: int) -> np.ndarray | None:
    """Find the position in the effect ``name`` that each row was given, or -1 for none, if the result has its data."""
    table = saved.effects.get(name)
    if table is None or "ID" not in table or saved.data is None or len(saved.data) != rows or name not in saved.data:
        return None
    given, known = (pd.Series(np.asarray(column)) for column in (saved.data[name], table["ID"]))
    if isinstance(saved.data[name].dtype, pd.CategoricalDtype) and not given.astype(str).isin(known.astype(str)).any():
        given = pd.Series(saved.data[name].cat.codes.to_numpy() + 1)
    position = pd.Series(np.arange(len(table)), [as_label(value) for value in known])
    found = position[~position.index.duplicated()].reindex([as_label(value) for value in given])
    return found.fillna(-1).to_numpy(int) if found.notna().any() else None


def node_order(index: np.ndarray, position: np.ndarray, size: int) -> np.ndarray | None:
    """Find R-INLA's node for each of our levels, from each row's ``index`` there and ``position`` here.

    Levels that no row has keep their order. The result is None unless each level has a node of its own.
    """
    nodes = np.full(size, -1)
    nodes[position] = index
    empty, spare = np.setdiff1d(np.arange(size), position), np.setdiff1d(np.arange(size), index)
    if len(empty) != len(spare) or (nodes[position] != index).any() or not 0 <= index.min() <= index.max() < size:
        return None
    nodes[empty] = spare
    return nodes


def slope_of(term: Term) -> np.ndarray:
    """Return what multiplies the term's effect in each row."""
    return np.ones(len(term.position)) if term.slope is None else term.slope


def about_index(fit: Result, term: Term, name: str, index: np.ndarray | None) -> Iterator[Finding]:
    """Name an index that has too few values, as one that R has recycled does."""
    reached = slope_of(term) != 0
    if index is not None and (theirs := len(set(index[reached]))) < (ours := len(set(term.position[reached]))):
        order = ", outcome after outcome" if len(fit.dataset.outcomes) > 1 else ""
        yield mismatch(
            f'INLA\'s index "{name}" takes only {counted(theirs, "distinct value")} '
            f"({first_few(dict.fromkeys(index + 1), 4)}), and the fit has {ours} effects with data. "
            f"So rows of different areas share an effect. The index should count the areas{order}."
        )


def assume_terms(found: Matching, ours: list[Term], theirs: list[SavedTerm], shown: Sequence[InlaTerm] = ()) -> None:
    """Pair terms whose model R-INLA's result does not state. Among several that could be partners, none is guessed at.

    A file has ``shown`` the index and the constraints of some of ``theirs``.
    """
    fit, saved = found.fit, found.saved
    indices = {term.name: index_values(saved, term.name, len(fit.dataset.area)) for term in theirs}
    indices |= {term.name: term.node for term in shown}
    pairs = [(term, other) for term in ours for other in theirs]
    if len(pairs) > 1:
        pairs = [(term, other) for term, other in pairs if _could_be(found, term, other, indices[other.name])]
        pairs = [pair for pair in pairs if sum(pair[0] is term or pair[1] is other for term, other in pairs) == 1]

    for term, other in pairs:
        index, nodes = indices[other.name], _nodes(term, indices[other.name])
        hyperparameters, unknown = _by_labels(found, term, other)
        found.hyperparameters += hyperparameters
        found.findings += [*about_index(fit, term, other.name, index), *_about_model(fit, term, other, unknown)]
        obstacle = _about_size(saved, term, other)
        if obstacle is None and index is None:
            obstacle = _about_adding_up(found, pairs, indices)
        if obstacle is not None or nodes is None:
            found.findings.append(obstacle or mismatch("INLA's index does not give each level an effect of its own."))
            found.effects.append(PairedLevels(other.name, _NO_LEVELS, term.name, _NO_LEVELS))
            continue
        stored = term.stored_order
        found.effects.append(PairedLevels(other.name, nodes, term.name, stored))
        for source in (source for source in shown if source.name == other.name):
            found.findings += _about_arguments(term, source, nodes)


def _nodes(term: Term, index: np.ndarray | None) -> np.ndarray | None:
    """Without an index, R-INLA's levels are taken to be in our order."""
    reached = slope_of(term) != 0
    return np.arange(term.size) if index is None else node_order(index[reached], term.position[reached], term.size)


def _could_be(found: Matching, term: Term, other: SavedTerm, index: np.ndarray | None) -> bool:
    size = term.size * 2 if term.structure.has_parts else term.size
    if other.name in found.saved.effects and len(found.saved.effects[other.name]) not in (term.size, size):
        return False
    return other.copies == 1 and _nodes(term, index) is not None and not _by_labels(found, term, other)[1]


def _by_labels(found: Matching, term: Term, other: SavedTerm) -> tuple[list[Hyperparameter], list[str]]:
    """Pair the hyperparameters that are not just numbered, and list the labels that ``term`` has nothing for."""
    paired, unknown = [], []
    for name, label in found.saved.labels_of(other.name).items():
        scales = {term.key(parameter): scale for parameter, scale in TERM_PARAMETERS.get(label, {}).items()}
        if ours := next((variable for variable in scales if variable in found.fit.posterior), None):
            paired.append(Hyperparameter(name, name, ours, (), scales[ours], scales[ours].value, other.name))
        elif not number_of(label):
            unknown.append(label)
    return paired, unknown


def _about_model(fit: Result, term: Term, other: SavedTerm, unknown: list[str]) -> Iterator[Finding]:
    if other.copies > 1:
        yield mismatch(f'Another model: INLA repeats "{other.name}" over {other.copies} groups or replicates.')
    elif unknown:
        yield mismatch(
            f"Another model: INLA has the hyperparameters {first_few(unknown)} for {other}, and the fit has "
            f"{term.title}."
        )
    elif other.model == BESAG_PROPER and term.key("alpha") in fit.posterior:
        yield mismatch(
            "Other priors: besagproper has independent priors on tau and d. It is Leroux's model with "
            "alpha = 1 / (1 + d) and sigma^2 = alpha / tau, but no priors on sigma and alpha repeat those."
        )
    else:
        yield from map(unchecked, _OF_CODE if is_custom(other.model) else _OF_A_TERM)


def _about_size(saved: SavedFit, term: Term, other: SavedTerm) -> Finding | None:
    if other.name not in saved.effects:
        return unchecked("the effect")
    if (size := len(saved.effects[other.name])) in (term.size, 2 * term.size):
        return None
    return mismatch(
        f"INLA's effect has {counted(size, 'value')}, and the fit's graph gives {term.size:,} (or {2 * term.size:,} "
        "with the augmented half). The graphs differ in size."
    )


def _about_adding_up(
    found: Matching, pairs: list[tuple[Term, SavedTerm]], indices: Mapping[str, np.ndarray | None]
) -> Finding | None:
    """Without the index, INLA's own sum of its fixed effects and its effects shows whether their order is ours."""
    saved, fixed, dataset = found.saved, found.fixed, found.fit.dataset
    if saved.predictor is None or saved.fixed is None or not len(fixed) == len(dataset.terms) == len(saved.fixed):
        return None
    if not 0 < len(pairs) == len(saved.effects) or any(_about_size(saved, *pair) for pair in pairs):
        return None
    columns = [dataset.terms.index(fixed[name]) for name in saved.fixed_names]
    left = saved.predictor["mean"].to_numpy() - dataset.design[:, columns] @ saved.fixed["mean"].to_numpy()
    if saved.offset.shape == left.shape:
        left -= np.nan_to_num(saved.offset)
    effects = np.zeros(len(left))
    for term, other in pairs:
        index = term.position if indices[other.name] is None else indices[other.name]
        effects += saved.effects[other.name]["mean"].to_numpy()[index] * slope_of(term)
    slack = max(0.2 * left.std(), 0.2 * effects.std(), ADDING_UP * saved.predictor["sd"].mean() + PREDICTOR_NOISE)
    if (left - effects).std() <= slack:
        return None
    problem = "INLA's effect, taken in the order of the fit's areas, does not add up to its linear predictor."
    first_rows = np.unique(pairs[0][0].position, return_index=True)[1]
    is_plain = len(pairs) == 1 and pairs[0][0].slope is None and len(first_rows) == pairs[0][0].size
    if is_plain and (np.sort(left[first_rows]) - np.sort(effects[first_rows])).std() > slack:
        return mismatch(f"{problem} Nor does it in any other order, so its index or its covariates differ.")
    return Finding(REMARK, f"{problem} Its index may be in another order. Give R-INLA its index in the data.")


def _about_arguments(term: Term, source: InlaTerm, nodes: np.ndarray) -> Iterator[Finding]:
    """Check the weights and the constraints of an ``f()``, whose last nodes are the constrained ones."""
    if unlike(slope_of(term), source.slope, relative=True).any():
        yield mismatch(f"Another model: INLA weights {source}, and the fit does not weight its term alike.")
    if term.structure.multivariate and term.structure.has_parts and source.width == term.size:
        return  # the dense multivariate BYM holds its constraint in a pseudo-inverse
    groups, has_extra = term.structure.field.groups, "extraconstr" in source.written
    sums = source.sums if has_extra else sparse.csr_array(np.ones((1, source.width)))
    if (source.constr or has_extra) != bool(groups.count):
        setting = f"sum_to_zero = {'false' if groups.count else 'true'}"
        yield mismatch(f"Other constraints: INLA has what amounts to {setting}, and the fit has not.")
    elif sums is None:
        yield unchecked("extraconstr")
    elif groups.count and source.groups * source.replicates == 1:
        placed = sparse.eye_array(source.width, format="csr")[nodes + source.width - term.size]
        ours = sparse.csr_array(sparse.kron(sparse.eye_array(term.shape[0]), groups.indicator) @ placed)
        if not same_span(sums, ours):
            yield mismatch(f"Other constraints: INLA's are not the fit's {counted(ours.shape[0], 'sum')} to zero.")
