"""From an ``f()`` to the factors of our term, with R-INLA's normalising constants."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from mbym_jax.distributions.fields.field import generic_field, intrinsic_field, symmetric
from mbym_jax.errors import InputError, first_few
from mbym_jax.inla.read.names import LOG, LOGIT, PLAIN, SD, correlation_scale
from mbym_jax.inla.translate.factors import PlannedFactor, intrinsic_options, proper_options
from mbym_jax.inla.translate.kronecker import KnownGraph, graph_of, multiple, recognise, same_span
from mbym_jax.inla.translate.source.components import INTRINSIC, InlaTerm
from mbym_jax.inla.translate.source.priors import InlaParameter
from mbym_jax.inla.translate.source.scaling import JITTER, whole_map_factors
from mbym_jax.inla.translate.source.scope import unsupported
from mbym_jax.inla.translate.source.sums import caution_on_summed

_SIGMA = ("sigma", SD)
_PARAMETERS = {
    "bym": (("sigma_v", SD), ("sigma_u", SD)),
    "bym2": (_SIGMA, ("phi", LOGIT)),
    "besagproper": (_SIGMA, ("d", LOG)),
    "besagproper2": (_SIGMA, ("alpha", LOGIT)),
    "generic1": (_SIGMA, ("alpha", LOGIT)),
    "generic2": (("tau_v", LOG), ("tau_u", LOG)),
    "ar1": (_SIGMA, ("rho", correlation_scale(2))),
}
_ONLY_USUAL_SUMS = ("bym", "bym2", "besagproper", "besagproper2", "generic1", "generic2")
# What R-INLA takes off the number of groups, whatever their structure's true rank deficiency.
_GROUP_DEFICIENCY = {"rw1": 1, "besag": 1, "rw2": 2}


@dataclass
class TermPlan:
    """One of our terms: an ``f()`` with its copies.

    Attributes
    ----------
    parameters
        Those of the ``f()`` and of its group, in R-INLA's order.
    options
        The arguments of the term as a whole.
    node, slope, loading : (row,)
        Each row's node, what multiplies it, and its place among the ``f()`` and its free ``copies``.
    """

    source: InlaTerm
    factors: list[PlannedFactor]
    parameters: list[InlaParameter]
    options: dict[str, float] = field(default_factory=dict)
    copies: list[tuple[InlaTerm, InlaParameter]] = field(default_factory=list)
    node: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    slope: np.ndarray = field(default_factory=lambda: np.zeros(0))
    loading: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    cautions: list[str] = field(default_factory=list)

    @property
    def needs_every_level(self) -> bool:
        """Tell whether levels without rows change the posterior, through a density that does not integrate to 1."""
        return bool(self.options) or any("determinant" in factor.options for factor in self.factors)


def plan_of(term: InlaTerm, copies: list[InlaTerm], known: KnownGraph) -> TermPlan:
    """Plan our term for an ``f()`` and its copies. ``known`` gives the one object for a graph."""
    parameters, nodes = _parameters(term), np.arange(len(term.mean))
    factors = _index_factors(term, known)
    step = 1
    for factor in factors:
        factor.level, step = nodes % term.width % term.size // step % factor.size, step * factor.size
        factor.label = term.name if len(factors) == 1 else f"{term.name}_{'inner' if step < term.size else 'outer'}"
    plan = TermPlan(term, factors, parameters, cautions=list(term.cautions))
    if term.summed is not None:
        plan.cautions.append(caution_on_summed(term, term.summed))
    true = math.prod(factor.rank for factor in factors)
    stated = true if term.model in ("bym2", "besagproper", "besagproper2", "generic2") else term.size - _rankdef(term)
    if term.model == "ar1" and stated != true:
        raise unsupported(f"an ar1 with a rankdef of its own, {term}")
    if term.group is not None:
        group = _group_factor(term)
        group.level, group.label = nodes // term.width % term.groups, _label(term, "group")
        counted = term.groups - _GROUP_DEFICIENCY.get(term.group.model, 0)
        default = term.size - _rankdef(term) == true or term.model == "generic2"
        if (group.parameters and not default) or (counted != group.rank and len(parameters) > 1):
            raise unsupported(f"a rank deficiency that is wrong for the groups of {term}")
        stated, true = stated * counted, true * group.rank
        factors.append(group)
        plan.parameters = parameters + group.parameters
        if term.model == "ar1" and group.parameters:  # the factor with fewer levels is our second
            second = 1 if group.size > term.size else 2
            plan.parameters[second] = plan.parameters[second]._replace(name="rho2")
    if term.replicates > 1:
        level = nodes // (term.width * term.groups)
        factors.append(PlannedFactor("iid", term.replicates, label=_label(term, "replicate"), level=level))
        stated, true = stated * term.replicates, true * term.replicates
    if stated != true:
        size = term.size * term.groups * term.replicates
        plan.options["rankdef"] = size - stated
        plan.cautions.append(
            f"R-INLA took the rank deficiency of {term} to be {size - stated:,}, and with its constraints it is "
            f"{size - true:,}. That multiplies the prior of its precision by the precision to the power "
            f"{(stated - true) / 2:g}, here as there. Check rankdef."
        )
    _rescale(plan)
    _add_copies(plan, copies)
    plan.factors = [_for_rows(factor, plan) for factor in _at_most_two(factors, term)]
    return plan


def as_leroux(plan: TermPlan) -> None:
    """Restate a ``besagproper`` whose ``d`` is fixed, by ``alpha = 1 / (1 + d)`` and ``sigma^2 = alpha / tau``."""
    sigma, d, *of_group = plan.parameters
    assert d.hyper.fixed_at is not None
    alpha = InlaParameter("alpha", LOGIT, d.hyper._replace(fixed_at=-d.hyper.fixed_at))
    plan.parameters = [sigma._replace(shift=float(np.logaddexp(0, d.hyper.fixed_at))), alpha, *of_group]
    plan.factors[0].structure = "leroux"


def _rescale(plan: TermPlan) -> None:
    """Where R-INLA scaled several components as one, its factor is not ours. Our ``sigma`` takes up their ratio."""
    term = plan.source
    for graph, factor, of_group in whole_map_factors(term):
        where = f"the group's graph in {term}" if of_group else f"the graph of {term}"
        plan.cautions.append(
            f"With adjust.for.con.comp = FALSE, R-INLA scaled {where} by {factor:.6g}, here as there. On a map in "
            f"pieces that factor comes from the {JITTER:.2g} which it adds to the diagonal, so the precision and its "
            "prior do not mean what they seem to. Leave adjust.for.con.comp = TRUE."
        )
        if graph.is_island.any():
            continue  # islands keep the precision 1, so the factor is in a matrix instead
        ours = intrinsic_field(graph, True, False, False).structure.max() / graph.laplacian.max()
        plan.cautions[-1] += f" This fit's sd is R-INLA's divided by {math.sqrt(factor / ours):.4g}."
        at = [parameter.name for parameter in plan.parameters].index("sigma_u" if term.model == "bym" else "sigma")
        plan.parameters[at] = plan.parameters[at]._replace(shift=plan.parameters[at].shift + math.log(factor / ours))


def _as_matrix(term: InlaTerm, of_group: bool) -> sparse.csr_array | None:
    """Return the structure of a graph with islands that R-INLA scaled as one, which no one scale can repeat."""
    for graph, factor, is_groups in whole_map_factors(term):
        if is_groups != of_group or not graph.is_island.any():
            continue
        if term.model != "besag" and not of_group:
            raise InputError(
                f"with adjust.for.con.comp = FALSE, R-INLA scaled the components of {term} by {factor:.6g} and its "
                "islands by 1, which a bym here cannot repeat. Fit it with adjust.for.con.comp = TRUE."
            )
        return sparse.csr_array(factor * graph.laplacian + sparse.diags_array(graph.is_island * 1.0))
    return None


def _label(term: InlaTerm, key: str) -> str:
    return "".join(term.written[key].strings()) if key in term.written and term.written[key].strings() else key


def _parameters(term: InlaTerm) -> list[InlaParameter]:
    ours, hyper = _PARAMETERS.get(term.model, (_SIGMA,)), term.hyper
    if term.model == "ar1" and len(hyper) == 3 and hyper[2].fixed_at == 0:
        hyper = hyper[:2]  # its mean
    if len(hyper) != len(ours):
        raise unsupported(f"{term} with the hyperparameters {first_few(one.name for one in hyper)}")
    if term.model == "generic2" and hyper[1].fixed_at is not None:
        raise unsupported(f"a fixed h2 in {term}")
    return [
        InlaParameter(name, scale, theirs, graph=term.graph if name == "phi" else None)
        for (name, scale), theirs in zip(ours, hyper, strict=True)
    ]


def _rankdef(term: InlaTerm) -> int:
    """Return the rank deficiency that R-INLA used for one group."""
    if term.rankdef is not None:
        return term.rankdef
    extra = 0 if term.sums is None else term.sums.shape[0]
    if term.summed is not None:  # an area in no group was an island, which counts only if the model is not scaled
        return term.summed.shape[0] + (0 if term.scale else term.size - term.summed.nnz) + extra
    if term.model in INTRINSIC and term.graph is not None:
        return int((term.graph.component_sizes > term.scale).sum()) + extra
    return {"rw1": 1, "rw2": 2 - term.cyclic}.get(term.model, term.constr) + extra


def _index_factors(term: InlaTerm, known: KnownGraph) -> list[PlannedFactor]:
    if term.cyclic and term.model not in ("rw1", "rw2"):
        raise unsupported(f"a cyclic {term.model}, {term}")
    if term.sums is None and term.model != "generic0":
        return [_structure(term, known, term.constr)]
    if term.model in _ONLY_USUAL_SUMS and not term.constr:
        return [_with_usual_sums(term, known)]
    if term.model == "generic0":
        assert term.matrix is not None
        matrix, sums = symmetric(term.matrix), sparse.csr_array(np.ones((int(term.constr), term.size)))
    elif term.model in ("iid", "besag", "rw1", "rw2"):
        fixed = _structure(term, known, term.constr).fixed_field
        assert fixed is not None
        matrix, sums = fixed.structure, fixed.groups.indicator if term.summed is None else term.summed
    else:
        raise unsupported(f"an extraconstr on the model {term.model}, in {term}")
    sums = sparse.csr_array(sums if term.sums is None else sparse.vstack([sums, term.sums]))
    if not (matrix.diagonal() > 0).any():
        raise InputError(f"the Cmatrix of {term} has nothing above 0 on its diagonal.")
    if factors := recognise(matrix, sums, known, split=term.groups * term.replicates == 1):
        return factors
    return [PlannedFactor("generic0", term.size, matrix=matrix, constraints=sums)]


def _with_usual_sums(term: InlaTerm, known: KnownGraph) -> PlannedFactor:
    """Translate a model whose ``extraconstr`` says just what ``sum_to_zero`` does, and refuse any other."""
    assert term.sums is not None
    factor = _structure(term, known, constrained=True)
    if term.model == "generic2" and same_span(term.sums, sparse.csr_array(np.ones((1, term.width)))):
        return factor
    factor.options.pop("constraint", None)
    field = factor.fixed_field
    usual = sparse.csr_array(np.ones((1, term.size))) if field is None else field.groups.indicator
    first_half = sparse.csr_array((usual.shape[0], term.width - term.size))
    if not same_span(term.sums, sparse.hstack([first_half, usual], format="csr")):
        raise unsupported(f"an extraconstr on the model {term.model}, in {term}")
    return factor


def _structure(term: InlaTerm, known: KnownGraph, constrained: bool) -> PlannedFactor:
    model, size, graph = term.model, term.size, term.graph
    if model in INTRINSIC:
        apart = term.per_component or (graph is not None and len(graph.component_sizes) == 1)
        if model == "bym2" and not (term.scale and constrained and apart):
            raise unsupported(f"a bym2 that does not sum to zero on each component, or is not scaled, {term}")
        if (matrix := _as_matrix(term, of_group=False)) is not None:
            return PlannedFactor("generic0", size, proper_options(constrained), matrix=matrix)
        options = intrinsic_options(term.scale, constrained, per_component=apart)
        return PlannedFactor("icar" if model == "besag" else model, size, options, graph, constraints=term.summed)
    if model in ("rw1", "rw2"):
        values = term.values if term.values.dtype == float and not term.cyclic else np.arange(size) + 1.0
        if not (np.diff(values) > 0).all() or size < 3:
            raise unsupported(f"a walk whose values do not rise or are under 3, {term}")
        return PlannedFactor(model, size, intrinsic_options(term.scale, constrained, cyclic=term.cyclic), values=values)
    options = proper_options(constrained)
    if model in ("generic1", "ar1") and constrained:
        options["determinant"] = "unconstrained"
    if model == "generic1" and term.matrix is not None:
        graph = graph_of(term.matrix)
        leroux = sparse.eye_array(size) - graph.laplacian
        sign = np.sign(leroux.diagonal().sum())
        if graph.n_edges and multiple(sign * term.matrix, sign * leroux):
            return PlannedFactor("leroux", size, options, known(graph))
        graph = None
    if model == "generic2":
        options |= {"constraint": "joint"} if constrained else {}
        if _rankdef(term) != size - generic_field(term.matrix, constrained).rank:
            options["rankdef"] = _rankdef(term)
    return PlannedFactor("leroux" if model == "besagproper2" else model, size, options, graph, term.matrix)


def _group_factor(term: InlaTerm) -> PlannedFactor:
    group, size = term.group, term.groups
    assert group is not None
    if group.model not in ("iid", "exchangeable", "ar1", *_GROUP_DEFICIENCY) or len(group.hyper) != 1:
        raise unsupported(f'the group model "{group.model}" in {term}')
    if group.model in ("exchangeable", "ar1"):
        if group.cyclic and group.model == "ar1":
            raise unsupported(f"a cyclic ar1 as the group model of {term}")
        scale = correlation_scale(2 if group.model == "ar1" else size)
        return PlannedFactor(group.model, size, parameters=[InlaParameter("rho", scale, group.hyper[0])])
    if group.hyper[0].fixed_at != 0:
        raise unsupported(f"a group precision that is not fixed at 1, in {term}")
    if group.model == "iid":
        return PlannedFactor("iid", size)
    if term.model in ("bym", "bym2", "generic2"):
        raise unsupported(f"a {term.model} with the intrinsic group model {group.model}, {term}")
    if (matrix := _as_matrix(term, of_group=True)) is not None:
        return PlannedFactor("generic0", size, matrix=matrix)
    if group.graph is not None:
        apart = group.per_component or len(group.graph.component_sizes) == 1
        return PlannedFactor("icar", size, intrinsic_options(group.scale, False, per_component=apart), group.graph)
    return PlannedFactor(group.model, size, intrinsic_options(group.scale, False, cyclic=group.cyclic))


def _at_most_two(factors: list[PlannedFactor], term: InlaTerm) -> list[PlannedFactor]:
    """Independent factors go together."""
    plain = [factor for factor in factors if factor.is_plain]
    if len(factors) < 3:
        return factors
    if len(plain) < 2:
        raise unsupported(f"{term} with both groups and replicates")
    one, other = plain[-2:]
    level = one.level + one.size * other.level
    joined = PlannedFactor("iid", one.size * other.size, label=f"{one.label}_{other.label}", level=level)
    return [*(factor for factor in factors if factor is not one and factor is not other), joined]


def _add_copies(plan: TermPlan, copies: list[InlaTerm]) -> None:
    term = plan.source
    plan.node, plan.slope, plan.loading = term.node, term.slope, np.zeros(len(term.node), dtype=int)
    for copy in copies:
        if len(copy.hyper) != 1:
            raise unsupported(f"{copy} with the hyperparameters {first_few(one.name for one in copy.hyper)}")
        # An initial value of 0 stands for R-INLA's choice, which is 1 for a fixed loading.
        hyper = copy.hyper[0]._replace(fixed_at=1.0) if copy.hyper[0].fixed_at == 0 else copy.hyper[0]
        reads, both = copy.slope != 0, (copy.slope != 0) & (plan.slope != 0)
        if both.any() and (hyper.fixed_at is None or (plan.node != copy.node)[both].any() or plan.loading[both].any()):
            raise unsupported(f"rows that read both {term} and its copy {copy}")
        plan.copies.append((copy, InlaParameter("loading", PLAIN, hyper)))
        plan.node = np.where(reads, copy.node, plan.node)
        plan.slope = plan.slope + copy.slope * (1.0 if hyper.fixed_at is None else hyper.fixed_at)
        if hyper.fixed_at is None:
            plan.loading[reads] = plan.loading.max() + 1
    free = sum(parameter.is_free for _, parameter in plan.copies)
    if len(np.unique(plan.loading[plan.slope != 0])) != free + 1:
        raise unsupported(f"{term} or a copy of it that no row reads")


def _for_rows(factor: PlannedFactor, plan: TermPlan) -> PlannedFactor:
    """The levels of a column are those that occur. If others count, the structure is given by its matrix."""
    read = np.unique(factor.level[plan.node[plan.slope != 0]])
    if len(read) == factor.size or factor.graph is not None or factor.matrix is not None:
        return factor
    if not plan.needs_every_level and (
        factor.is_plain or (factor.structure == "ar1" and not factor.options and (np.diff(read) == 1).any())
    ):
        return factor
    fixed = factor.fixed_field
    if fixed is None or "free_trend" in factor.options:
        raise unsupported(f"levels of {plan.source} that no row has, in its {factor.structure}")
    options = proper_options(bool(fixed.groups.count))
    return PlannedFactor(
        "generic0", factor.size, options, matrix=fixed.structure, label=factor.label, level=factor.level
    )
