"""Hold a translation against R-INLA's own results. A mismatch is an error in the input, and never a verdict."""

import re

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError
from mbym_jax.inla.read.r_terms import part
from mbym_jax.inla.read.saved_fit import SavedFit
from mbym_jax.inla.translate.components import Component
from mbym_jax.inla.translate.structures import Plan
from mbym_jax.inla.translate.translation import Effect
from mbym_jax.models.model import Model

# In posterior sds. R-INLA finds the means of effects and of predictors apart, so they add up only roughly.
PREDICTOR_TOLERANCE = 0.25
CONSTRAINT_TOLERANCE = 0.05
# The log has six digits.
SCALE_TOLERANCE = 2e-4


def mismatch(what: str) -> InputError:
    """The error for a translation that the file contradicts."""
    return InputError(f"the translation does not match the fit: {what}")


@part("summary.fixed, summary.random or summary.linear.predictor")
def check_predictor(
    saved: SavedFit, model: Model, dataset: Dataset, fixed: dict[str, str], effects: list[Effect]
) -> str:
    """Put R-INLA's means through our design, offset, positions and slopes."""
    assert saved.predictor is not None
    means = {} if saved.fixed is None else {fixed[str(name)]: mean for name, mean in saved.fixed["mean"].items()}
    if set(means) != set(dataset.terms) or len(dataset.area) != len(saved.predictor):
        raise mismatch("it has other rows or fixed effects.")
    rebuilt = dataset.design @ np.array([means[name] for name in dataset.terms])
    rebuilt += 0 if dataset.offset is None else dataset.offset
    for term in model.terms:
        own = [effect for effect in effects if effect.variable == term.name]
        own = [own[0], *(effect for effect in own if effect.loading)]
        values = np.zeros((len(own), term.size))
        for at, effect in enumerate(own):
            values[at, effect.position] = saved.effects[effect.name]["mean"].to_numpy()[effect.rows]
        level = 0 if term.loadings is None else term.loadings.levels.row
        rebuilt += values[level, term.stored_position] * (1 if term.slope is None else term.slope)
    mean, sd = saved.predictor["mean"].to_numpy(), saved.predictor["sd"].to_numpy()
    gaps = abs(rebuilt - mean) / (sd + 1e-6 * (1 + abs(mean)))
    if not (gaps <= PREDICTOR_TOLERANCE).all():
        row = int(np.nan_to_num(gaps, nan=np.inf).argmax())
        raise mismatch(
            f"R-INLA's effects add up to {rebuilt[row]:.4g} in row {row + 1}, where its linear predictor is "
            f"{mean[row]:.4g}. The data or the objects may have changed since the fit."
        )
    return f"R-INLA's effects add up to its linear predictor in every row, to within {gaps.max():.2g} sd."


def check_sums(own: Component, sums: np.ndarray, variances: np.ndarray) -> None:
    """``sums`` are what constraints make of R-INLA's means, and ``variances`` what they would have without them."""
    if not (abs(sums) <= CONSTRAINT_TOLERANCE * np.sqrt(variances)).all():
        raise mismatch(
            f"R-INLA's means of {own} should sum to zero, and one such sum is {sums.flat[abs(sums).argmax()]:.3g}. "
            "Its graph has other components, or its constraints are other ones."
        )


@part("summary.random or extraconstr")
def check_constraints(plan: Plan) -> int:
    """Returns the number of sums that were checked."""
    own, count = plan.source, 0
    place = np.arange(len(own.mean)) % own.width
    if own.sums is not None:
        means, variances = (values.reshape(-1, own.width).T for values in (own.mean, own.sd**2))
        check_sums(own, own.sums @ means, (own.sums * own.sums) @ variances)
        count += own.sums.shape[0] * means.shape[1] * any(factor.constraints is not None for factor in plan.factors)
    for factor in plan.factors:
        fixed = factor.fixed_field
        labels = np.full(factor.size, 0 if factor.options.get("sum_to_zero") else -1)
        group = (labels if fixed is None else fixed.groups.labels)[factor.level]
        bound = (group >= 0) & (place >= own.size if factor.structure in ("bym", "bym2") else True)
        key = group
        for other in (other for other in plan.factors if other is not factor):
            key = key * other.size + other.level
        cell = np.unique(key[bound], return_inverse=True)[1]
        sums, variances = (np.bincount(cell, values[bound]) for values in (own.mean, own.sd**2))
        check_sums(own, sums, variances)
        count += len(sums)
    return count


@part("logfile")
def check_scales(plan: Plan) -> bool:
    """Whether the log holds scale factors of the term. They must be ours."""
    own = plan.source
    first, _, second = own.log.partition("group.model")
    checked = False
    for graph, log in ((own.graph, first), (own.group and own.group.graph, second)):
        pairs = re.findall(r"size\[(\d+)\] scale\[([\d.e+-]+)\]", log)
        theirs = sorted((int(size), float(scale)) for size, scale in pairs if int(size) > 1)
        if not graph or not theirs or not (own.per_component if log is first else own.group.per_component):  # type: ignore[union-attr]
            continue
        ours = sorted(pair for pair in zip(graph.component_sizes, graph.scale_factors, strict=True) if pair[0] > 1)
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=SCALE_TOLERANCE, atol=0):
            raise mismatch(
                f"the log gives the graph of {own} {_components(theirs)}, and this graph has {_components(ours)}. "
                "It is not the graph that R-INLA had."
            )
        checked = True
    for factor in (factor for factor in plan.factors if factor.structure in ("rw1", "rw2") and own.matrix is None):
        is_group = own.model != factor.structure or factor is not plan.factors[0]
        if match := re.search(r"prec_scale\[([\d.e+-]+)\]", second if is_group else first):
            scale = getattr(factor.fixed_field, "scale_factor", 1.0)
            # R-INLA scales a walk with a small number on its diagonal, which tells on a long one of the second order.
            if not np.isclose(scale, float(match[1]), rtol=10 * SCALE_TOLERANCE, atol=0):
                raise mismatch(f"the log scales the {factor.structure} of {own} by {match[1]}, and we by {scale:.6g}.")
            checked = True
    return checked


def _components(pairs: list) -> str:
    listed = ", ".join(f"{size:,} areas with the scale factor {scale:.6g}" for size, scale in pairs[-3:])
    return listed + " and more" * (len(pairs) > 3) if pairs else "no neighbours"
