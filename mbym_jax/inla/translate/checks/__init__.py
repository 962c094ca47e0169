"""Hold a translation against R-INLA's own results. A mismatch is an error in the input, and never a verdict."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import sparse

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError
from mbym_jax.graph import Graph
from mbym_jax.inla.read.r_terms import part
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.plan import TermPlan
from mbym_jax.inla.translate.source.scaling import JITTER, Scales, expected_scales, log_parts, logged_scales
from mbym_jax.inla.translate.source.scope import mismatch
from mbym_jax.inla.translate.source.term import INTRINSIC, WITH_PARTS, InlaTerm
from mbym_jax.inla.translate.translation import PairedLevels
from mbym_jax.models.model import Model

# In posterior sds. R-INLA finds the means of effects and of predictors apart, so they add up only roughly.
PREDICTOR_TOLERANCE = 0.25
CONSTRAINT_TOLERANCE = 0.05
# The log has six digits.
SCALE_TOLERANCE = 2e-4


def _through_model(
    model: Model, dataset: Dataset, effects: list[PairedLevels], beta: np.ndarray, values: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return the linear predictor that R-INLA's ``values`` of each ``f()`` make, less the offset."""
    rebuilt = dataset.design @ beta
    for term in model.terms:
        readers = [effect for effect in effects if effect.variable == term.name]
        if not readers:
            continue
        readers = [readers[0], *(effect for effect in readers[1:] if effect.loading)]
        projection, rule = term.projection.to_sparse(), term.projection.rule
        # What each level of loading= takes from R-INLA's term, and from each copy whose loading is free.
        shares = np.array([rule.base, rule.ratio]) if rule.sharing == "added" else np.eye(len(readers))
        for effect, share in zip(readers, shares, strict=True):
            stored = np.zeros(term.size)
            stored[effect.position] = values[effect.name][effect.rows] - effect.shift_of(np.arange(len(effect.rows)))
            rebuilt += projection @ stored[term.stored_order] * share[term.loadings.levels.row if term.loadings else 0]
    return rebuilt


@part("summary.fixed, summary.random or summary.linear.predictor")
def check_predictor(
    saved: SavedFit,
    model: Model,
    dataset: Dataset,
    fixed: dict[str, str],
    effects: list[PairedLevels],
    noise: np.ndarray,
) -> str | None:
    """Put R-INLA's means through our design, offset, positions and slopes, or else its mode.

    ``noise`` is how far classic mode's noise may take each row. In that mode the means need not add up, so without
    R-INLA's mode nothing may be known, and the result is None.
    """
    assert saved.predictor is not None
    names = [fixed[name] for name in saved.fixed_names]
    if set(names) != set(dataset.terms) or len(dataset.area) != len(saved.predictor):
        raise mismatch("it has other rows or fixed effects.")
    order, offset = [names.index(name) for name in dataset.terms], 0 if dataset.offset is None else dataset.offset
    mean, sd = saved.predictor["mean"].to_numpy(), saved.predictor["sd"].to_numpy()

    def gaps_of(rebuilt: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return np.maximum(abs(rebuilt - theirs) - noise, 0) / (sd + 1e-6 * (1 + abs(mean)))

    beta = np.zeros(0) if saved.fixed is None else saved.fixed["mean"].to_numpy()[order]
    means = {name: table["mean"].to_numpy() for name, table in saved.effects.items()}
    rebuilt = _through_model(model, dataset, effects, beta, means) + offset
    gaps = gaps_of(rebuilt, mean)
    if (gaps <= PREDICTOR_TOLERANCE).all():
        beyond = " beyond the noise of classic mode" if noise.any() else ""
        return f"R-INLA's effects add up to its linear predictor in every row, to within {gaps.max():.2g} sd{beyond}."
    if saved.mode is None and noise.any() and (gaps <= 10 * PREDICTOR_TOLERANCE).all():
        return None
    if saved.mode is not None:
        at_mode = _through_model(model, dataset, effects, saved.mode.fixed[order], saved.mode.effects)
        if (gaps_of(at_mode + offset, saved.mode.predictor) <= PREDICTOR_TOLERANCE / 10).all():
            return (
                "At R-INLA's mode, its effects add up to its linear predictor in every row. Its means miss that by up "
                f"to {gaps.max():.2g} sd, which is R-INLA's own error."
            )
    row = int(np.nan_to_num(gaps, nan=np.inf).argmax())
    raise mismatch(
        f"R-INLA's effects add up to {rebuilt[row]:.4g} in row {row + 1}, where its linear predictor is "
        f"{mean[row]:.4g}. The data or the objects may have changed since the fit."
    )


@part("summary.random or extraconstr")
def constraints_of(plan: TermPlan) -> sparse.csr_array:
    """Return every constraint of the translation, as a row over R-INLA's nodes."""
    source, nodes = plan.source, np.arange(len(plan.source.mean))
    blocks = [source.at_every_node(sums) for sums in (source.sums, source.summed) if sums is not None]
    if plan.factors[0].structure == "both_parts" and plan.factors[0].constraints is not None:
        blocks.append(source.at_every_node(plan.factors[0].constraints))
    for factor in plan.factors:
        fixed = factor.fixed_field
        labels = np.full(factor.size, 0 if factor.options.get("sum_to_zero") else -1)
        group = (labels if fixed is None else fixed.groups.labels)[factor.level]
        bound = group >= 0
        if factor.structure in WITH_PARTS and factor.options.get("constraint") != "joint":
            bound &= nodes % source.width >= source.size
        key = group
        for other in (other for other in plan.factors if other is not factor):
            key = key * other.size + other.level
        keys, cell = np.unique(key[bound], return_inverse=True)
        blocks.append(sparse.csr_array((np.ones(len(cell)), (cell, nodes[bound])), shape=(len(keys), len(nodes))))
    return sparse.csr_array(sparse.vstack(blocks))


@part("summary.random or extraconstr")
def check_constraints(
    constraints: list[tuple[InlaTerm, sparse.csr_array]], classic: bool
) -> tuple[list[str], list[str]]:
    """Check the constraints. Return sentences on what was checked, and cautions on what could not be.

    R-INLA's mode obeys its constraints to rounding. Its means may not, since it can correct each marginal by itself.
    """
    passed, doubts, obeyed = [], [], []
    for term, sums in constraints:
        if not sums.shape[0]:
            continue
        spread, of_means = np.sqrt((sums * sums) @ term.sd**2), sums @ term.mean
        means_obey, worst = (abs(of_means) <= CONSTRAINT_TOLERANCE * spread).all(), of_means[abs(of_means).argmax()]
        if term.mode is not None and not term.mode_obeys(sums):
            of_mode = sums @ term.mode
            raise _other_constraints(f"mode of {term}", of_mode[abs(of_mode).argmax()])
        if means_obey:
            obeyed.append(str(term))
        elif term.mode is not None:
            passed.append(
                f"R-INLA's mode obeys the translation's constraints on {term}. Its means should sum to zero too, and "
                f"one such sum is {worst:.3g}, which is R-INLA's own error."
            )
        elif classic:
            doubts.append(
                f"The constraints of {term} could not be checked. One sum of R-INLA's means is {worst:.3g} and not 0, "
                "as is usual in classic mode, and the file does not hold the mode (mode$x), which would tell."
            )
        else:
            raise _other_constraints(f"means of {term}", worst)
    if obeyed:
        passed.insert(0, f"R-INLA's means obey the translation's constraints on {', '.join(obeyed)}.")
    return passed, doubts


def _other_constraints(what: str, total: float) -> InputError:
    return mismatch(
        f"R-INLA's {what} should sum to zero, and one such sum is {total:.3g}. Its graph has other components, or its "
        "constraints are other ones."
    )


@part("logfile")
def check_scales(plans: list[TermPlan]) -> list[str]:
    """Check the scale factors against the log. Return sentences on the terms that it has, and on those it lacks."""
    checked, unchecked = list[str](), list[str]()
    for plan in plans:
        if are_logged := [*_check_graphs(plan.source), *_check_walks(plan)]:
            (checked if all(are_logged) else unchecked).append(str(plan.source))
    sentences = []
    if checked:
        sentences.append(f"The scale factors of {', '.join(checked)} are those in R-INLA's log.")
    if unchecked:
        sentences.append(f"The scale factors of {', '.join(unchecked)} are not in R-INLA's log, and were not checked.")
    return sentences


def _check_graphs(term: InlaTerm) -> Iterator[bool]:
    """Check each scaled graph against the log, and yield whether the log holds its factors."""
    for owner, theirs in zip((term if term.model in INTRINSIC else None, term.group), logged_scales(term), strict=True):
        if owner is None or owner.graph is None or not owner.scale:
            continue
        ours = expected_scales(owner.graph, owner.per_component)
        if theirs and not _agree(ours, theirs, owner.graph):
            raise mismatch(
                f"the log gives the graph of {term} {_components(theirs)}, and this graph has {_components(ours)}. "
                "It is not the graph that R-INLA had."
            )
        yield bool(theirs)


def _agree(ours: Scales, theirs: Scales, graph: Graph) -> bool:
    if [size for size, _ in ours] != [size for size, _ in theirs]:
        return False
    # R-INLA's jitter lowers a variance by at most its ratio to the least eigenvalue, which the trace bounds.
    slack = SCALE_TOLERANCE + JITTER * graph.marginal_variances.sum()
    return np.allclose([scale for _, scale in ours], [scale for _, scale in theirs], rtol=slack, atol=0)


def _check_walks(plan: TermPlan) -> Iterator[bool]:
    """Check each scaled walk in the same way."""
    source = plan.source
    for factor in (factor for factor in plan.factors if factor.structure in ("rw1", "rw2") and source.matrix is None):
        is_group = source.model != factor.structure or factor is not plan.factors[0]
        match = re.search(r"prec_scale\[([\d.e+-]+)\]", log_parts(source)[is_group])
        scale = getattr(factor.fixed_field, "scale_factor", 1.0)
        # R-INLA scales a walk with a small number on its diagonal, which tells on a long one of the second order.
        if match and not np.isclose(scale, float(match[1]), rtol=10 * SCALE_TOLERANCE, atol=0):
            raise mismatch(f"the log scales the {factor.structure} of {source} by {match[1]}, and we by {scale:.6g}.")
        if match or factor.options.get("scale", True):
            yield bool(match)


def _components(pairs: Scales) -> str:
    listed = ", ".join(f"{size:,} areas with the scale factor {scale:.6g}" for size, scale in pairs[-3:])
    return f"{listed} and more" if len(pairs) > 3 else listed or "no neighbours"
