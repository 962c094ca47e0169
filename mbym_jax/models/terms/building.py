"""From the formula's terms and from ``latent`` to the model's terms."""

import math
import threading
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from cachetools import LRUCache, cached
from scipy.sparse import linalg

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.effects.names import belongs_to
from mbym_jax.data.term_rows import FactorRows, Levels, TermRows
from mbym_jax.errors import InputError, check_choice, naming
from mbym_jax.graph import Graph
from mbym_jax.models.priors.book import PriorBook
from mbym_jax.models.priors.named import REAL, support_bounds
from mbym_jax.models.priors.parameters import ParameterVector, Reweighted
from mbym_jax.models.priors.ranges import between
from mbym_jax.models.projected_term import Grid
from mbym_jax.models.terms import LATENTS, STRUCTURES
from mbym_jax.models.terms.base import Latent
from mbym_jax.models.terms.declared import Declared
from mbym_jax.models.terms.summed.base import Summed
from mbym_jax.models.terms.summed.restricted import Restricted, needs_restricting
from mbym_jax.models.terms.term import EFFECT, Loadings, Term
from mbym_jax.settings import ModelSettings, PriorSettings, Settings

NONE = "none"
_NOT_OPTIONS = ("formula", "family", "latent", "files")


@cached(LRUCache(4), key=lambda graph: graph.digest, lock=threading.Lock())
def _first_like(graph: Graph) -> Graph:
    """Scaling and priors are kept with a graph, so fits that each read the same map should use one object."""
    return graph


def with_default_structure(settings: Settings, dataset: Dataset) -> tuple[Settings, Dataset]:
    """With a ``latent``, and with the options that the preset implies for it and for the formula's terms."""
    name = settings.model.latent or (NONE if dataset.effects else "bym2" if len(dataset.outcomes) == 1 else "mbym")
    check_choice("latent", name, [*LATENTS, NONE])
    options = {} if name == NONE else LATENTS[name].preset_options(settings.model, settings.priors)
    effects = tuple(_with_preset_options(rows, settings.priors) for rows in dataset.effects)
    return settings.updated(latent=name, **options), replace(dataset, effects=effects) if effects else dataset


def _with_preset_options(rows: TermRows, priors: PriorSettings) -> TermRows:
    priors = replace(priors, alpha=(priors.priors or {}).get(rows.name, {}).get("alpha", priors.alpha))

    def filled(factor: FactorRows) -> FactorRows:
        known = {key: value for key, value in factor.options.items() if hasattr(ModelSettings, key)}
        implied = STRUCTURES[factor.structure].preset_options(ModelSettings(formula="", **known), priors)
        return replace(factor, options={**factor.options, **implied})

    return replace(rows, factors=tuple(map(filled, rows.factors)))


def build_terms(settings: ModelSettings, dataset: Dataset, book: PriorBook, start: float) -> list[Term]:
    """Any ``latent``, and then the terms of the formula. ``start`` is a plausible sd of an effect."""
    latent = _of_latent(settings, dataset, book, start)
    terms = [] if latent is None else [latent]
    for rows in dataset.effects:
        with naming(rows.text):
            terms.append(_of_formula(rows, dataset, book.of_term(rows.name), start))
    _check_names(terms, dataset)
    return terms


def _check_names(terms: list[Term], dataset: Dataset) -> None:
    """Refuse a declared parameter whose name in the results belongs to another term or to a dimension."""
    dimensions = {dim for term in terms for dim in term.labels} | set(dataset.periods.labels if dataset.periods else ())
    dimensions |= {dim for term in terms if term.loadings for dim in term.loadings.levels.labels}
    declared = [
        (term, term.key(name))
        for term in terms
        for factor in (term.structure, term.second)
        if isinstance(factor, Declared | Summed)
        for name in factor.parameter_names
    ]
    names = [name for _, name in declared]
    for term, name in declared:
        of_another = any(belongs_to(name, other.name) for other in terms if other is not term)
        if of_another or name in dimensions or names.count(name) > 1:
            raise InputError(
                f'"{name}" would name two things in the results. Give the term "{term.name}" another name.'
            )


def _outcomes(dataset: Dataset) -> Levels:
    return Levels({"outcome": dataset.outcomes}, dataset.outcome)


def _of_latent(settings: ModelSettings, dataset: Dataset, book: PriorBook, start: float) -> Term | None:
    """Options that are None take their defaults."""
    name = str(settings.latent)
    options = vars(settings) | {"C": dataset.structure}
    given = {key: value for key, value in options.items() if value is not None and key not in _NOT_OPTIONS}
    for key in given:
        if name == NONE:
            raise InputError(
                f"{key} is an option of latent, which this model does not have. A term of the formula takes its "
                f"options as arguments, as in icar(area, scale=False)."
            )
        if key not in LATENTS[name].defaults:
            takers = ", ".join(other for other, kind in LATENTS.items() if key in kind.defaults)
            raise InputError(f'latent = "{name}" has no option {key}. It belongs to {takers}.')
    if name == NONE:
        return None
    areas = Levels({"area": tuple(dataset.graph.ids)}, dataset.area)
    structure = LATENTS[name](areas, _first_like(dataset.graph), dataset.outcomes, given, book, start)
    return Term(EFFECT, structure, Grid(_outcomes(dataset), None, areas))


def _of_formula(rows: TermRows, dataset: Dataset, book: PriorBook, start: float) -> Term:
    def rank(factor: FactorRows) -> tuple[bool, bool, bool, bool, int]:
        kind = STRUCTURES[factor.structure]
        must_lead = kind.has_parts or kind.multivariate or kind.leads
        return (
            must_lead,
            "centre" in factor.sources,
            factor.graph is dataset.graph,
            kind.on == "map",
            factor.levels.size,
        )

    def built(factor: FactorRows, copies: tuple[str, ...], beside: Latent | None = None) -> Latent:
        kind, options = STRUCTURES[factor.structure], factor.written_options
        for key in {"diagonal", "rankdef"} - set(kind.defaults):
            options.pop(key, None)
        if not options.get("normalised"):
            options.pop("normalised", None)
        graph = factor.graph and _first_like(factor.graph)
        arguments = factor.levels, graph, copies, options, book, start, beside, factor.given, factor.sources
        if needs_restricting(kind, factor.structure, options):
            return Restricted(kind, *arguments)
        return kind(*arguments)

    first, *others = sorted(rows.factors, key=rank, reverse=True)
    if rows.slope is not None:
        start /= max(float(abs(rows.slope).max()), 1e-12)
    for factor in rows.factors:
        if not (factor.levels.is_one_each or factor.levels.is_spline):
            start /= float(linalg.norm(factor.levels.row, axis=1).max())
    column = _outcomes(dataset) if STRUCTURES[first.structure].multivariate else rows.by
    structure, second = built(first, column.names if column else ("all",)), None
    for factor in others:
        if rank(factor)[0]:
            raise InputError(
                f"{first.structure} and {factor.structure} cannot be multiplied. Only one factor may have two parts, "
                "as bym2 does, several outcomes, or several scales."
            )
        second = built(factor, rows.by.names if rows.by else ("all",), beside=structure)
        _check_product(structure, second)
    _apply_rankdef(rows, structure, second)
    centre, diagonal = _centre(first, others, structure), _diagonal(rows)
    for latent in (structure, second):
        if isinstance(latent, Summed):
            latent.normalise(diagonal, centre if latent is structure else None)
    return Term(
        rows.name,
        structure,
        Grid(column, others[0].levels if others else None, first.levels),
        second,
        second_written_first=first is not rows.factors[0],
        slope=rows.slope,
        loadings=None if rows.loading is None else _loadings(rows.loading, book),
        diagonal=diagonal,
        centre=centre,
    )


def _centre(first: FactorRows, others: list[FactorRows], structure: Latent) -> np.ndarray | None:
    if any("centre" in factor.sources for factor in others) or ("centre" in first.sources and structure.has_parts):
        raise InputError("centre does not go with a term that has two parts or several outcomes. See both_parts().")
    if "centre" not in first.sources:
        return None
    centre = first.sources["centre"].toarray()
    if 1 not in centre.shape or centre.size != first.levels.size:
        raise InputError(f"centre needs one number for each of {first.levels.size:,} levels, and has {centre.size:,}.")
    return centre.ravel()


def _diagonal(rows: TermRows) -> float:
    given = {factor.options["diagonal"] for factor in rows.factors if "diagonal" in factor.options}
    if len(given) > 1 or not all(0 <= value < math.inf for value in given):
        raise InputError("diagonal must be one finite number for the term, and at least 0.")
    return float(sum(given))


def _apply_rankdef(rows: TermRows, structure: Latent, second: Latent | None) -> None:
    """Give the precision the power ``(size - rankdef) / 2`` in the density, in place of half the term's rank."""
    # To some structures of several matrices, the argument is their own.
    kinds = [(factor, STRUCTURES[factor.structure]) for factor in rows.factors if "rankdef" in factor.options]
    given = {
        one.options["rankdef"] for one, kind in kinds if not (issubclass(kind, Summed) and "rankdef" in kind.defaults)
    }
    if not given or ("rankdef" in structure.defaults and second is None):
        return
    if structure.has_own_scale:
        raise InputError("rankdef does not go with this structure, whose scale is in its weights. Leave it out.")
    fields = [factor.field for factor in (structure, second) if factor is not None]
    size, stated, scale = math.prod(field.n for field in fields), max(given), structure.parameters[0]
    if (
        not isinstance(scale, ParameterVector)
        or structure.multivariate
        or (structure.has_parts and scale.name != "sigma_u")
    ):
        raise InputError("rankdef does not go with this structure, whose scale is not that of one field.")
    if len(given) > 1 or not 0 <= stated < size:
        raise InputError(f"rankdef must be one number for the term, from 0 to {size - 1:,}.")
    if not (excess := size - stated - math.prod(field.rank for field in fields)):
        return
    # The likelihood stays above 0 as sigma goes to 0, so the prior alone must outweigh sigma^-excess there.
    for prior in (stated_prior for stated_prior in scale.priors if not isinstance(stated_prior, float) and excess > 0):
        near, nearer = (float(prior.log_prob(jnp.array(sigma))) for sigma in (1e-7, 1e-8))
        if support_bounds(prior)[0] == 0 and (near - nearer) / math.log(10) + 1 < excess + 1e-3:
            raise InputError(
                f"the posterior is improper: rankdef = {stated:,} is below the true {stated + excess:,}, which "
                f"outweighs the prior of {scale.name} near 0. State the true one, or use a gamma_precision prior."
            )
    structure.parameters[0] = Reweighted(scale, lambda sigma: -excess * jnp.log(sigma))


def _check_product(structure: Latent, second: Latent) -> None:
    if structure.has_parts and second.field.flat:
        raise InputError(
            "the posterior is improper: the spatial and the unstructured part would each have a flat level or trend "
            f"in every area, and the data hold only their sum. Use {second.field.proper_options}."
        )
    if structure.corrected_by or (structure.has_parts and structure.options.get("rankdef") is not None):
        raise InputError(
            'generic2\'s rankdef and constraint = "joint" are for a structure that stands alone, not for a product.'
        )
    structure.repeats, second.repeats = second.field.rank, structure.field.rank


def _loadings(levels: Levels, book: PriorBook) -> Loadings:
    rule, (dim,) = levels.rule, levels.labels
    kind, default = between(rule.low, rule.high), None
    if rule.sharing == "balanced":
        default = "gamma(10, 10)"
    elif kind != REAL:
        default = "uniform" if rule.high < math.inf else "log_normal(0, 1)"
    else:
        book.add_presets({"inla": {"loading": "normal(1, 0.31622777)"}})
    start = 1.0 if rule.low < 1 < rule.high else min(rule.low + 1, (rule.low + rule.high) / 2)
    labels = levels.names[1:] if rule.sharing == "free" else ["all levels"]
    free = ParameterVector("loading", book.take("loading", default), kind, labels, dim=f"{dim}_loaded", start=start)
    return Loadings(levels, free)
