"""One of our terms, as it is planned for an ``f()`` and its copies."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from mbym_jax.data.effects.loadings import ALONE
from mbym_jax.errors import first_few
from mbym_jax.inla.translate.factors import PlannedFactor, proper_options
from mbym_jax.inla.translate.source.priors import InlaParameter
from mbym_jax.inla.translate.source.scope import unsupported
from mbym_jax.inla.translate.source.term import InlaTerm, first_entries, is_one_each, one_each
from mbym_jax.inla.translate.translation import Keyword
from mbym_jax.models.priors.ranges import scale_between

# Two rows of weights are taken to be in proportion if they are so to this share of their size.
ROUNDING = 1e-12


@dataclass
class TermPlan:
    """An ``f()`` with its copies.

    Attributes
    ----------
    parameters
        Those of the ``f()`` and of its group, in R-INLA's order.
    options, of_loading
        The arguments of the term as a whole that bear on its density, and those that bear on its loadings.
    reach : (row, node)
        What each row takes from each node, before any loading.
    slope : (row,)
        What multiplies the product of the factors' ``row``.
    loading : (row,) or None
        The column of ``loading=``.
    anchor : (node,) or None
        The nearest point to 0 that meets the constraints, if their ``e`` is not 0. Our effect is R-INLA's less this.
    """

    source: InlaTerm
    factors: list[PlannedFactor]
    parameters: list[InlaParameter]
    reach: sparse.csr_array
    options: dict[str, float] = field(default_factory=dict)
    of_loading: dict[str, Keyword] = field(default_factory=dict)
    copies: list[tuple[InlaTerm, InlaParameter]] = field(default_factory=list)
    slope: np.ndarray = field(default_factory=lambda: np.zeros(0))
    loading: np.ndarray | None = None
    anchor: np.ndarray | None = None
    cautions: list[str] = field(default_factory=list)

    @property
    def needs_every_level(self) -> bool:
        """Tell whether levels without rows change the posterior, through a density that does not integrate to 1."""
        return bool(self.options) or any({"determinant", "normalised"} & set(one.options) for one in self.factors)

    def take_out(self, point: np.ndarray) -> None:
        """Make a point of one group the ``anchor``, and take it off the source's mean and mode."""
        term = self.source
        self.anchor = np.tile(point, term.groups * term.replicates)
        term.mean = term.mean - self.anchor
        if term.mode is not None:
            term.mode = term.mode - self.anchor


def _reads(reach: sparse.csr_array) -> np.ndarray:
    return abs(reach).sum(axis=1) > 0


def add_copies(plan: TermPlan, copies: list[InlaTerm]) -> None:
    """A copy with a fixed loading adds to the term's reach. One with a free loading needs ``loading=``."""
    free = []
    for copy in copies:
        if len(copy.hyper) != 1:
            raise unsupported(f"{copy} with the hyperparameters {first_few(one.name for one in copy.hyper)}")
        # An initial value of 0 stands for R-INLA's choice, which is 1 for a fixed loading.
        hyper = copy.hyper[0]._replace(fixed_at=1.0) if copy.hyper[0].fixed_at == 0 else copy.hyper[0]
        loading = InlaParameter("loading", scale_between(*copy.bounds), hyper)
        plan.copies.append((copy, loading))
        if loading.is_free:
            free.append(copy)
        else:
            plan.reach = plan.reach + copy.reach * loading.prior()
    if not free:
        return
    if len({copy.bounds for copy in free}) > 1:
        raise unsupported(f"copies of {plan.source} whose ranges differ")
    if plan.anchor is not None:
        raise unsupported(f"a free copy of {plan.source}, whose extraconstr has an e that is not 0")
    bounds = zip(("loading_min", "loading_max"), free[0].bounds, strict=True)
    plan.of_loading = {key: bound for key, bound in bounds if np.isfinite(bound)}
    readers = np.array([_reads(reach) for reach in (plan.reach, *(copy.reach for copy in free))])
    if not readers.any(axis=1).all():
        raise unsupported(f"{plan.source} or a copy of it that no row reads")
    if readers.sum(axis=0).max() == 1:
        plan.reach, plan.loading = sum((copy.reach for copy in free), plan.reach), readers.argmax(axis=0) + 1.0
    elif len(free) == 1:
        _read_together(plan, free[0])
    else:
        raise unsupported(f"several free copies of {plan.source}, and rows that read more than one of them all")


def _read_together(plan: TermPlan, copy: InlaTerm) -> None:
    """A row that reads the same nodes of a term and of its copy has the loading ``1 + ratio * beta``."""
    squares = (plan.reach * plan.reach).sum(axis=1)
    is_alone = _reads(copy.reach) & (squares == 0)
    ratio = (plan.reach * copy.reach).sum(axis=1) / np.where(squares > 0, squares, 1)
    alone = sparse.diags_array(is_alone * 1.0) @ copy.reach
    if abs(sparse.diags_array(ratio) @ plan.reach + alone - copy.reach).max() > ROUNDING * abs(copy.reach).max():
        raise unsupported(f"rows that read {plan.source} at one level and its free copy {copy} at another")
    plan.reach, plan.loading = plan.reach + alone, np.where(is_alone, ALONE, [f"{value:.12g}" for value in ratio])
    plan.of_loading["sharing"] = "added"


def spread_over_factors(plan: TermPlan) -> None:
    """Give each factor its ``row``, so that with the plan's ``slope`` they make its ``reach``."""
    reach = sparse.csr_array(plan.reach, copy=True)
    reach.eliminate_zeros()
    if not reach.nnz:
        raise unsupported(f"{plan.source}, which no row reads")
    node, plan.slope = first_entries(reach)
    # A row that the term does not reach takes a level that occurs, and the slope 0.
    node = np.where(node < 0, reach.indices[0], node)
    for factor in plan.factors:
        factor.row = factor.level[node]
    if not is_one_each(reach):
        _as_weights(plan, reach, node)
    plan.factors = [_with_every_level(factor, plan) for factor in plan.factors]


def _as_weights(plan: TermPlan, reach: sparse.csr_array, node: np.ndarray) -> None:
    """Split rows that read several nodes. Each factor takes the entries that share the others' levels at ``node``."""
    entries = reach.tocoo()
    relative, product, counts = entries.data / plan.slope[entries.row], np.ones(entries.nnz), np.ones(len(node))
    for factor in plan.factors:
        level, kept = factor.level[entries.col], np.ones(entries.nnz, dtype=bool)
        for other in (other for other in plan.factors if other is not factor):
            kept &= other.level[entries.col] == other.level[node[entries.row]]
        weights = sparse.csr_array((relative[kept], (entries.row[kept], level[kept])), shape=(len(node), factor.size))
        product, counts = product * weights[entries.row, level], counts * np.diff(weights.indptr)
        if not is_one_each(weights):
            factor.row = weights
    if (counts != np.diff(reach.indptr)).any() or not np.allclose(product, relative, rtol=1e3 * ROUNDING, atol=0):
        raise unsupported(f"a row that reads other levels of {plan.source} in one group or replicate than in another")
    first = next(factor for factor in plan.factors if sparse.issparse(factor.row))
    first.row, plan.slope = sparse.csr_array(sparse.diags_array(plan.slope) @ first.row), np.ones(len(node))


def _with_every_level(factor: PlannedFactor, plan: TermPlan) -> PlannedFactor:
    """The levels of a column are those that occur. If others count, they come from a matrix: ``C``, or else ``A``."""
    if factor.graph is not None or factor.matrix is not None or factor.given or factor.sources.keys() - {"centre"}:
        return factor
    if isinstance(factor.row, np.ndarray):
        read = np.unique(factor.row[plan.slope != 0])
        is_chain = factor.structure == "ar1" and not factor.options and factor.constraints is None
        may_skip = factor.is_plain or (is_chain and (np.diff(read) == 1).any())
        if len(read) == factor.size or (may_skip and not plan.needs_every_level):
            return factor
    elif factor.values is None or (np.diff(factor.values) == 1).all():
        return factor
    if (fixed := factor.fixed_field) is not None and "free_trend" not in factor.options:
        factor.structure, factor.options = "generic0", proper_options(bool(fixed.groups.count))
        factor.matrix, factor.values = fixed.structure, None
    elif factor.values is not None and (np.diff(factor.values) != 1).any():
        raise unsupported(f"levels of {plan.source} that no row has, in its {factor.structure}")
    elif isinstance(factor.row, np.ndarray):
        factor.row = one_each(factor.row, np.ones(len(factor.row)), factor.size)
    return factor
