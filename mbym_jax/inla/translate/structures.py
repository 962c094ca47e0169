"""From an ``f()`` to the factors of our term, with R-INLA's normalising constants."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from mbym_jax.distributions.field import generic_field, intrinsic_field, symmetric
from mbym_jax.errors import InputError, first_few
from mbym_jax.graph import Graph
from mbym_jax.inla.translate.components import INTRINSIC, Component
from mbym_jax.inla.translate.factors import Factor, intrinsic_options, proper_options
from mbym_jax.inla.translate.kronecker import Known, graph_of, multiple, recognise
from mbym_jax.inla.translate.priors import LOG, LOGIT, PLAIN, SD, Parameter, correlation_scale
from mbym_jax.inla.translate.scaling import JITTER, logged_scales, whole_map_factor
from mbym_jax.inla.translate.scope import unsupported
from mbym_jax.inla.translate.sums import caution_on_summed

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
# What R-INLA takes off the number of groups, whatever their structure's true rank deficiency.
_GROUP_DEFICIENCY = {"rw1": 1, "besag": 1, "rw2": 2}


@dataclass
class Plan:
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

    source: Component
    factors: list[Factor]
    parameters: list[Parameter]
    options: dict[str, Any] = field(default_factory=dict)
    copies: list[tuple[Component, Parameter]] = field(default_factory=list)
    node: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    slope: np.ndarray = field(default_factory=lambda: np.zeros(0))
    loading: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    cautions: list[str] = field(default_factory=list)

    @property
    def needs_every_level(self) -> bool:
        """Whether levels that no row has change the posterior, through a density that does not integrate to 1."""
        return bool(self.options) or any("determinant" in factor.options for factor in self.factors)


def plan_of(own: Component, copies: list[Component], known: Known) -> Plan:
    """``known`` gives the one object for a graph."""
    parameters, nodes = _parameters(own), np.arange(len(own.mean))
    factors = _index_factors(own, known)
    step = 1
    for factor in factors:
        factor.level, step = nodes % own.width % own.size // step % factor.size, step * factor.size
        factor.label = own.name if len(factors) == 1 else f"{own.name}_{'inner' if step < own.size else 'outer'}"
    plan = Plan(own, factors, parameters, cautions=list(own.cautions))
    if own.summed is not None:
        plan.cautions.append(caution_on_summed(own, own.summed))
    true = math.prod(factor.rank for factor in factors)
    stated = true if own.model in ("bym2", "besagproper", "besagproper2", "generic2") else own.size - _rankdef(own)
    if own.model == "ar1" and stated != true:
        raise unsupported(f"an ar1 with a rankdef of its own, {own}")
    if own.group is not None:
        group = _group_factor(own)
        group.level, group.label = nodes // own.width % own.groups, _label(own, "group")
        counted = own.groups - _GROUP_DEFICIENCY.get(own.group.model, 0)
        default = own.size - _rankdef(own) == true or own.model == "generic2"
        if (group.parameters and not default) or (counted != group.rank and len(parameters) > 1):
            raise unsupported(f"a rank deficiency that is wrong for the groups of {own}")
        stated, true = stated * counted, true * group.rank
        factors.append(group)
        plan.parameters = parameters + group.parameters
        if own.model == "ar1" and group.parameters:  # the factor with fewer levels is our second
            second = 1 if group.size > own.size else 2
            plan.parameters[second] = plan.parameters[second]._replace(name="rho2")
    if own.replicates > 1:
        level = nodes // (own.width * own.groups)
        factors.append(Factor("iid", own.replicates, label=_label(own, "replicate"), level=level))
        stated, true = stated * own.replicates, true * own.replicates
    if stated != true:
        size = own.size * own.groups * own.replicates
        plan.options["rankdef"] = size - stated
        plan.cautions.append(
            f"R-INLA took the rank deficiency of {own} to be {size - stated:,}, and with its constraints it is "
            f"{size - true:,}. That multiplies the prior of its precision by the precision to the power "
            f"{(stated - true) / 2:g}, here as there. Check rankdef."
        )
    _rescale(plan)
    _add_copies(plan, copies)
    plan.factors = [_for_rows(factor, plan) for factor in _at_most_two(factors, own)]
    return plan


def _rescale(plan: Plan) -> None:
    """Where R-INLA scaled several components as one, its factor is not ours. Our ``sigma`` takes up their ratio."""
    own = plan.source
    for graph, factor, of_group in _whole_map_factors(own):
        where = f"the group's graph in {own}" if of_group else f"the graph of {own}"
        plan.cautions.append(
            f"With adjust.for.con.comp = FALSE, R-INLA scaled {where} by {factor:.6g}, here as there. On a map in "
            f"pieces that factor comes from the {JITTER:.2g} which it adds to the diagonal, so the precision and its "
            "prior do not mean what they seem to. Leave adjust.for.con.comp = TRUE."
        )
        if graph.is_island.any():
            continue  # islands keep the precision 1, so the factor is in a matrix instead
        ours = intrinsic_field(graph, True, False, False).structure.max() / graph.laplacian.max()
        plan.cautions[-1] += f" This fit's sd is R-INLA's divided by {math.sqrt(factor / ours):.4g}."
        at = [parameter.name for parameter in plan.parameters].index("sigma_u" if own.model == "bym" else "sigma")
        plan.parameters[at] = plan.parameters[at]._replace(shift=plan.parameters[at].shift + math.log(factor / ours))


def _whole_map_factors(own: Component) -> Iterator[tuple[Graph, float, bool]]:
    """Each graph whose components R-INLA scaled as one, its factor, and whether it is the group's."""
    for of_group, owner in enumerate((own if own.model in INTRINSIC else None, own.group)):
        if owner is None or owner.graph is None or not owner.scale:
            continue
        if factor := whole_map_factor(owner.graph, owner.per_component, logged_scales(own)[of_group]):
            yield owner.graph, factor, bool(of_group)


def _as_matrix(own: Component, of_group: bool) -> sparse.csr_array | None:
    """The structure of a graph that R-INLA scaled as one, if it has islands, which no one scale can then repeat."""
    for graph, factor, is_groups in _whole_map_factors(own):
        if is_groups != of_group or not graph.is_island.any():
            continue
        if own.model != "besag" and not of_group:
            raise InputError(
                f"with adjust.for.con.comp = FALSE, R-INLA scaled the components of {own} by {factor:.6g} and its "
                "islands by 1, which a bym here cannot repeat. Fit it with adjust.for.con.comp = TRUE."
            )
        return sparse.csr_array(factor * graph.laplacian + sparse.diags_array(graph.is_island * 1.0))
    return None


def _label(own: Component, key: str) -> str:
    return "".join(own.written[key].strings()) if key in own.written and own.written[key].strings() else key


def _parameters(own: Component) -> list[Parameter]:
    ours, hyper = _PARAMETERS.get(own.model, (_SIGMA,)), own.hyper
    if own.model == "ar1" and len(hyper) == 3 and hyper[2].fixed_at == 0:
        hyper = hyper[:2]  # its mean
    if len(hyper) != len(ours):
        raise unsupported(f"{own} with the hyperparameters {first_few(one.name for one in hyper)}")
    if own.model == "generic2" and hyper[1].fixed_at is not None:
        raise unsupported(f"a fixed h2 in {own}")
    return [
        Parameter(name, scale, theirs, graph=own.graph if name == "phi" else None)
        for (name, scale), theirs in zip(ours, hyper, strict=True)
    ]


def _rankdef(own: Component) -> int:
    """The rank deficiency that R-INLA used for one group."""
    if own.rankdef is not None:
        return own.rankdef
    extra = 0 if own.sums is None else own.sums.shape[0]
    if own.summed is not None:  # an area in no group was an island, which counts only if the model is not scaled
        return own.summed.shape[0] + (0 if own.scale else own.size - own.summed.nnz) + extra
    if own.model in INTRINSIC and own.graph is not None:
        return int((own.graph.component_sizes > own.scale).sum()) + extra
    return {"rw1": 1, "rw2": 2 - own.cyclic}.get(own.model, own.constr) + extra


def _index_factors(own: Component, known: Known) -> list[Factor]:
    if own.cyclic and own.model not in ("rw1", "rw2"):
        raise unsupported(f"a cyclic {own.model}, {own}")
    if own.sums is None and own.model != "generic0":
        return [_structure(own, known)]
    if own.model == "generic0":
        assert own.matrix is not None
        matrix, sums = symmetric(own.matrix), sparse.csr_array(np.ones((int(own.constr), own.size)))
    elif own.model in ("iid", "besag", "rw1", "rw2"):
        fixed = _structure(own, known).fixed_field
        assert fixed is not None
        matrix, sums = fixed.structure, fixed.groups.indicator if own.summed is None else own.summed
    else:
        raise unsupported(f"an extraconstr on the model {own.model}, in {own}")
    sums = sparse.csr_array(sums if own.sums is None else sparse.vstack([sums, own.sums]))
    if not (matrix.diagonal() > 0).any():
        raise InputError(f"the Cmatrix of {own} has nothing above 0 on its diagonal.")
    if factors := recognise(matrix, sums, known, split=own.groups * own.replicates == 1):
        return factors
    return [Factor("generic0", own.size, matrix=matrix, constraints=sums)]


def _structure(own: Component, known: Known) -> Factor:
    model, size, graph = own.model, own.size, own.graph
    if model in INTRINSIC:
        apart = own.per_component or (graph is not None and len(graph.component_sizes) == 1)
        if model == "bym2" and not (own.scale and own.constr and apart):
            raise unsupported(f"a bym2 that does not sum to zero on each component, {own}")
        if (matrix := _as_matrix(own, of_group=False)) is not None:
            return Factor("generic0", size, proper_options(own.constr), matrix=matrix)
        options = intrinsic_options(own.scale, own.constr, per_component=apart)
        return Factor("icar" if model == "besag" else model, size, options, graph, constraints=own.summed)
    if model in ("rw1", "rw2"):
        values = own.values if own.values.dtype == float and not own.cyclic else np.arange(size) + 1.0
        if not (np.diff(values) > 0).all() or size < 3:
            raise unsupported(f"a walk whose values do not rise or are under 3, {own}")
        return Factor(model, size, intrinsic_options(own.scale, own.constr, cyclic=own.cyclic), values=values)
    options = proper_options(own.constr)
    if model in ("generic1", "ar1") and own.constr:
        options["determinant"] = "unconstrained"
    if model == "generic1" and own.matrix is not None:
        graph = graph_of(own.matrix)
        leroux = sparse.eye_array(size) - graph.laplacian
        sign = np.sign(leroux.diagonal().sum())
        if graph.n_edges and multiple(sign * own.matrix, sign * leroux):
            return Factor("leroux", size, options, known(graph))
        graph = None
    if model == "generic2":
        options |= {"constraint": "joint"} if own.constr else {}
        if _rankdef(own) != size - generic_field(own.matrix, own.constr).rank:
            options["rankdef"] = _rankdef(own)
    return Factor("leroux" if model == "besagproper2" else model, size, options, graph, own.matrix)


def _group_factor(own: Component) -> Factor:
    group, size = own.group, own.groups
    assert group is not None
    if group.model not in ("iid", "exchangeable", "ar1", *_GROUP_DEFICIENCY) or len(group.hyper) != 1:
        raise unsupported(f'the group model "{group.model}" in {own}')
    if group.model in ("exchangeable", "ar1"):
        if group.cyclic and group.model == "ar1":
            raise unsupported(f"a cyclic ar1 as the group model of {own}")
        scale = correlation_scale(2 if group.model == "ar1" else size)
        return Factor(group.model, size, parameters=[Parameter("rho", scale, group.hyper[0])])
    if group.hyper[0].fixed_at != 0:
        raise unsupported(f"a group precision that is not fixed at 1, in {own}")
    if group.model == "iid":
        return Factor("iid", size)
    if own.model in ("bym", "bym2", "generic2"):
        raise unsupported(f"a {own.model} with the intrinsic group model {group.model}, {own}")
    if (matrix := _as_matrix(own, of_group=True)) is not None:
        return Factor("generic0", size, matrix=matrix)
    if group.graph is not None:
        apart = group.per_component or len(group.graph.component_sizes) == 1
        return Factor("icar", size, intrinsic_options(group.scale, False, per_component=apart), group.graph)
    return Factor(group.model, size, intrinsic_options(group.scale, False, cyclic=group.cyclic))


def _at_most_two(factors: list[Factor], own: Component) -> list[Factor]:
    """Independent factors go together."""
    plain = [factor for factor in factors if factor.is_plain]
    if len(factors) < 3:
        return factors
    if len(plain) < 2:
        raise unsupported(f"{own} with both groups and replicates")
    one, other = plain[-2:]
    level = one.level + one.size * other.level
    joined = Factor("iid", one.size * other.size, label=f"{one.label}_{other.label}", level=level)
    return [*(factor for factor in factors if factor is not one and factor is not other), joined]


def _add_copies(plan: Plan, copies: list[Component]) -> None:
    own = plan.source
    plan.node, plan.slope, plan.loading = own.node, own.slope, np.zeros(len(own.node), dtype=int)
    for copy in copies:
        if len(copy.hyper) != 1:
            raise unsupported(f"{copy} with the hyperparameters {first_few(one.name for one in copy.hyper)}")
        # An initial value of 0 stands for R-INLA's choice, which is 1 for a fixed loading.
        hyper = copy.hyper[0]._replace(fixed_at=1.0) if copy.hyper[0].fixed_at == 0 else copy.hyper[0]
        reads, both = copy.slope != 0, (copy.slope != 0) & (plan.slope != 0)
        if both.any() and (hyper.fixed_at is None or (plan.node != copy.node)[both].any() or plan.loading[both].any()):
            raise unsupported(f"rows that read both {own} and its copy {copy}")
        plan.copies.append((copy, Parameter("loading", PLAIN, hyper)))
        plan.node = np.where(reads, copy.node, plan.node)
        plan.slope = plan.slope + copy.slope * (1.0 if hyper.fixed_at is None else hyper.fixed_at)
        if hyper.fixed_at is None:
            plan.loading[reads] = plan.loading.max() + 1
    free = sum(parameter.is_free for _, parameter in plan.copies)
    if len(np.unique(plan.loading[plan.slope != 0])) != free + 1:
        raise unsupported(f"{own} or a copy of it that no row reads")


def _for_rows(factor: Factor, plan: Plan) -> Factor:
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
    return Factor("generic0", factor.size, options, matrix=fixed.structure, label=factor.label, level=factor.level)
