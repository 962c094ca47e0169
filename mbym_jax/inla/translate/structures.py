"""From an ``f()`` to the factors of our term, with R-INLA's normalising constants."""

import math

import numpy as np
from scipy import sparse

from mbym_jax.distributions.fields.field import generic_field, intrinsic_field, symmetric
from mbym_jax.errors import InputError
from mbym_jax.inla.read.names import LOG, LOGIT, SD, correlation_scale
from mbym_jax.inla.translate.factors import PlannedFactor, intrinsic_options, proper_options
from mbym_jax.inla.translate.kronecker import KnownGraph, graph_of, multiple, recognise, same_span
from mbym_jax.inla.translate.plan import TermPlan, add_copies, spread_over_factors
from mbym_jax.inla.translate.source.priors import InlaParameter
from mbym_jax.inla.translate.source.scaling import JITTER, whole_map_factors
from mbym_jax.inla.translate.source.scope import unsupported
from mbym_jax.inla.translate.source.sums import caution_on_summed
from mbym_jax.inla.translate.source.term import INTRINSIC, WITH_PARTS, InlaTerm, is_one_each
from mbym_jax.inla.translate.summed import SUMMED, named, partial_autocorrelations, seasonal_matrix

_PARAMETERS = {
    "bym": {"sigma_v": SD, "sigma_u": SD},
    "bym2": {"sigma": SD, "phi": LOGIT},
    "besagproper": {"sigma": SD, "d": LOG},
    "besagproper2": {"sigma": SD, "alpha": LOGIT},
    "generic1": {"sigma": SD, "alpha": LOGIT},
    "generic2": {"tau_v": LOG, "tau_u": LOG},
    "ar1": {"sigma": SD, "rho": correlation_scale(2)},
}
# The models whose precision is one fixed matrix times a number.
_OF_ONE_MATRIX = ("iid", "besag", "rw1", "rw2", "generic0", "seasonal")
# The models whose normalising constant R-INLA takes from a factor of the whole precision, whatever their rankdef.
_FACTORISED = ("besagproper", "besagproper2", "slm", "spde2", "generic3", "z")
# What R-INLA takes off the number of groups, whatever their structure's true rank deficiency.
_GROUP_DEFICIENCY = {"rw1": 1, "besag": 1, "rw2": 2}


def plan_of(term: InlaTerm, copies: list[InlaTerm], known: KnownGraph) -> TermPlan:
    """Plan our term for an ``f()`` and its copies. ``known`` gives the one object for a graph."""
    nodes = np.arange(len(term.mean))
    factors = [SUMMED[term.model](term)] if term.model in SUMMED else _index_factors(term, copies, known)
    step, levels = 1, math.prod(factor.size for factor in factors)
    for factor in factors:
        factor.level, step = nodes % term.width % levels // step % factor.size, step * factor.size
        factor.label = term.name if len(factors) == 1 else f"{term.name}_{'inner' if step < term.size else 'outer'}"
    parameters = factors[0].parameters if term.model in SUMMED else _parameters(term, factors[0])
    plan = TermPlan(term, factors, parameters, term.reach, cautions=list(term.cautions))
    if term.summed is not None:
        plan.cautions.append(caution_on_summed(term, term.summed))
    if term.totals is not None:
        _anchor(plan, known)
    _add_groups(plan)
    _rescale(plan)
    if term.halves is not None:
        _balance(plan)
    add_copies(plan, copies)
    plan.factors = _at_most_two(plan.factors, term)
    spread_over_factors(plan)
    return plan


def _add_groups(plan: TermPlan) -> None:
    """Add the factors of groups and replicates, and ``rankdef`` if R-INLA's power of the precision is not the true."""
    term, factors, nodes = plan.source, plan.factors, np.arange(len(plan.source.mean))
    levels, true = math.prod(factor.size for factor in factors), math.prod(factor.rank for factor in factors)
    has_own_constant = term.model in (*SUMMED, *_FACTORISED, "bym2", "generic2") or levels > term.size
    stated = true if has_own_constant else term.size - _rankdef(term)
    if term.model == "ar1" and stated != true:
        raise unsupported(f"an ar1 with a rankdef of its own, {term}")
    if term.group is not None:
        group = _group_factor(term)
        group.level, group.label = nodes // term.width % term.groups, _label(term, "group")
        counted = term.groups - _GROUP_DEFICIENCY.get(term.group.model, 0)
        default = levels - _rankdef(term) == true or (term.model == "generic2" and levels == term.size)
        is_scale_alone = [parameter.name for parameter in plan.parameters] == ["sigma"] and not has_own_constant
        if (group.parameters and not default) or (counted != group.rank and not is_scale_alone):
            raise unsupported(f"a rank deficiency that is wrong for the groups of {term}")
        stated, true = stated * counted, true * group.rank
        factors.append(group)
        plan.parameters = _beside_group(plan, group)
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


def _beside_group(plan: TermPlan, group: PlannedFactor) -> list[InlaParameter]:
    """List the parameters of both. If each has a ``rho``, our second factor's is ``rho2``."""
    term, parameters = plan.source, plan.parameters + group.parameters
    names = [parameter.name for parameter in parameters]
    if names.count("rho") == 2:
        second = 1 if term.model == "ar1" and group.size > term.size else 2  # the factor with fewer levels
        parameters[second] = parameters[second]._replace(name="rho2")
    elif len(set(names)) < len(names):
        raise unsupported(f"an ar whose group model is an ar too, {term}")
    return parameters


def _anchor(plan: TermPlan, known: KnownGraph) -> None:
    """Take a point that meets the constraints out of the effect. What is left has ``e = 0``, and a mean that is not."""
    term = plan.source
    assert term.totals is not None
    sums = _all_sums(term, known).toarray()
    totals = np.append(np.zeros(len(sums) - len(term.totals)), term.totals)
    point = np.linalg.lstsq(sums, totals)[0]
    if not np.allclose(sums @ point, totals, rtol=0, atol=1e-8 * abs(totals).max()):
        raise InputError(f"the constraints of {term} contradict each other.")
    plan.factors[0].sources["centre"] = sparse.csr_array(-point[None])
    plan.take_out(point)


def _balance(plan: TermPlan) -> None:
    """Give a ``besag2`` its loadings ``a`` and ``1 / a``.

    R-INLA's density is that of ``a u``, with ``a`` to minus the stated rank. Any power that is left joins its prior.
    """
    term, halves = plan.source, plan.source.halves
    assert halves is not None
    if halves.is_second.all() or not halves.is_second.any():
        raise unsupported(f"a besag2 of which one half has no row, {term}")
    plan.loading, plan.of_loading = halves.is_second + 1.0, {"sharing": "balanced"}
    counted = term.groups - (_GROUP_DEFICIENCY.get(term.group.model, 0) if term.group else 0)
    free = term.size - halves.on_first + halves.on_second
    power = term.replicates * (term.groups * free - counted * (term.size - _rankdef(term)))
    scaling = plan.parameters[1]
    if not power or not scaling.is_free:
        return
    shape, rate = scaling.hyper.param if scaling.hyper.prior == "loggamma" else (-np.inf, 0)
    if shape + power <= 0:
        raise unsupported(f"a besag2 whose rankdef is not its number of constraints, with this prior of a, {term}")
    plan.parameters[1] = scaling._replace(hyper=scaling.hyper._replace(param=np.array([shape + power, rate])))
    plan.cautions.append(
        f"The rank deficiency of {term} is not its number of constraints. That multiplies the prior of its scaling "
        f"parameter by that parameter to the power {power}, here as there."
    )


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


def _parameters(term: InlaTerm, factor: PlannedFactor) -> list[InlaParameter]:
    scales, hyper = _PARAMETERS.get(term.model, {"sigma": SD}), term.hyper
    if term.model == "ar1" and len(hyper) == 3 and hyper[2].fixed_at == 0:
        hyper = hyper[:2]  # its mean
    parameters = named(term, hyper, scales if term.halves is None else scales | {"loading": LOG})
    if term.model == "generic2" and not parameters[1].is_free:
        raise unsupported(f"a fixed h2 in {term}")
    if term.model == "bym2":
        parameters[1] = parameters[1]._replace(graph=factor.graph)
    return parameters


def _rankdef(term: InlaTerm) -> int:
    """Return the rank deficiency that R-INLA used for one group."""
    if term.rankdef is not None:
        return term.rankdef
    extra = 0 if term.sums is None else term.sums.shape[0]
    if term.halves is not None:
        return extra // 2 or 1
    if term.summed is not None:  # an area in no group was an island, which counts only if the model is not scaled
        return term.summed.shape[0] + (0 if term.scale else term.size - term.summed.nnz) + extra
    if term.model in INTRINSIC and term.graph is not None:
        return int((term.graph.component_sizes > term.scale).sum()) + extra
    of_structure = {"rw1": 1, "rw2": 2 - term.cyclic, "seasonal": int(term.options.get("period", 1)) - 1}
    return (of_structure.get(term.model) or term.constr) + extra


def _index_factors(term: InlaTerm, copies: list[InlaTerm], known: KnownGraph) -> list[PlannedFactor]:
    if term.cyclic and term.model not in ("rw1", "rw2"):
        raise unsupported(f"a cyclic {term.model}, {term}")
    if term.model in WITH_PARTS:
        return [_with_parts(term, copies, known)]
    if term.sums is None and term.model not in ("generic0", "seasonal"):
        return [_structure(term, known, term.constr)]
    if term.model not in _OF_ONE_MATRIX:
        return [_proper_with_sums(term, known)]
    matrix, sums = _fixed_matrix(term, known), _all_sums(term, known)
    if not (matrix.diagonal() > 0).any():
        raise InputError(f"the Cmatrix of {term} has nothing above 0 on its diagonal.")
    alone = term.groups * term.replicates == 1 and term.totals is None
    split = alone and is_one_each(
        sum((copy.reach for copy in copies if copy.hyper[0].fixed_at is not None), term.reach)
    )
    if factors := recognise(matrix, sums, known, split):
        return factors
    return [PlannedFactor("generic0", term.size, matrix=matrix, constraints=sums)]


def _fixed_matrix(term: InlaTerm, known: KnownGraph) -> sparse.csr_array:
    """Return the structure of a model with one matrix, or that of the second half of one with two parts."""
    if term.model == "seasonal":
        return seasonal_matrix(term)
    if term.matrix is not None:
        return symmetric(term.matrix)
    fixed = _structure(term, known, constrained=True).fixed_field
    assert fixed is not None
    return fixed.structure


def _usual_sums(term: InlaTerm, known: KnownGraph) -> sparse.csr_array:
    """Return what ``constr = TRUE`` would make sum to zero, as rows over the nodes of one group."""
    if term.model not in INTRINSIC:
        return sparse.csr_array(np.ones((1, term.width)))
    fixed = _structure(term, known, constrained=True).fixed_field
    assert fixed is not None
    sums = fixed.groups.indicator if term.summed is None else term.summed
    return sparse.hstack([sparse.csr_array((sums.shape[0], term.width - term.size)), sums], format="csr")


def _all_sums(term: InlaTerm, known: KnownGraph) -> sparse.csr_array:
    """Return the rows of ``constr``, and then those of ``extraconstr``."""
    usual = _usual_sums(term, known) if term.constr else sparse.csr_array((0, term.width))
    return usual if term.sums is None else sparse.csr_array(sparse.vstack([usual, term.sums]))


def _proper_with_sums(term: InlaTerm, known: KnownGraph) -> PlannedFactor:
    sums, factor = _all_sums(term, known), _structure(term, known, constrained=True)
    if term.totals is None and same_span(sums, _usual_sums(term, known)):
        return factor
    del factor.options["sum_to_zero"]
    factor.constraints = sums
    if term.totals is not None and term.model in _FACTORISED:
        factor.options["normalised"] = True
    return factor


def _with_parts(term: InlaTerm, copies: list[InlaTerm], known: KnownGraph) -> PlannedFactor:
    """Our own BYM has no second half, so it serves only if neither the rows nor the constraints need one."""
    in_second = np.arange(len(term.mean)) % term.width >= term.size
    reads_second = any((abs(reader.reach) @ in_second).any() for reader in (term, *copies))
    has_flat_groups = term.group is not None and term.group.model in _GROUP_DEFICIENCY
    if not (reads_second or has_flat_groups or term.totals is not None) and (factor := _without_second(term, known)):
        return factor
    structure, sums = _fixed_matrix(term, known), _all_sums(term, known)
    factor = PlannedFactor("both_parts", term.width, {"model": term.model, "rankdef": _rankdef(term)})
    identity = sparse.eye_array(term.size)
    factor.usual = sparse.block_array([[identity, -identity], [-identity, identity + structure]], format="csr")
    factor.sources["C"], factor.constraints = structure, sums if sums.shape[0] else None
    return factor


def _without_second(term: InlaTerm, known: KnownGraph) -> PlannedFactor | None:
    if term.sums is None:
        return _structure(term, known, term.constr) if term.constr or term.model != "bym2" else None
    sums, usual = _all_sums(term, known), _usual_sums(term, known)
    factor = _structure(term, known, constrained=True)
    if same_span(sums, usual):
        return factor
    if sums[:, : term.size].count_nonzero():
        return None
    if term.model == "generic2":
        del factor.options["constraint"]
        return factor if same_span(sums[:, term.size :], usual[:, term.size :]) else None
    factor.constraints = sums[:, term.size :]
    return factor if same_span(sums, sparse.csr_array(sparse.vstack([sums, usual]))) else None


def _structure(term: InlaTerm, known: KnownGraph, constrained: bool) -> PlannedFactor:
    model, size, graph = term.model, term.size, term.graph
    if model in INTRINSIC:
        apart = term.per_component or (graph is not None and len(graph.component_sizes) == 1)
        if model == "bym2" and not (term.scale and apart):
            raise unsupported(f"a bym2 that is not scaled on each component, {term}")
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
    if group.model == "ar" and group.hyper[0].fixed_at == 0:
        order = len(group.hyper) - 1
        parameters = named(term, group.hyper[1:], partial_autocorrelations(order))
        return PlannedFactor("ar", size, {"order": order}, parameters=parameters)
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
