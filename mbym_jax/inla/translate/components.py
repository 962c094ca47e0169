"""Each ``f()`` of a saved fit, as R-INLA understood it."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError, counted
from mbym_jax.graph import Graph
from mbym_jax.inla.read.names import BESAG_PROPER, is_custom
from mbym_jax.inla.read.r_terms import as_inla_reads, f_calls, hyperparameters, log_sections, matrix_of, part, text_of
from mbym_jax.inla.read.saved_fit import Hyper, SavedFit, Term
from mbym_jax.inla.translate.scope import Scope, spelled, unsupported

MODELS = {
    "IID model": "iid",
    "Besags ICAR model": "besag",
    BESAG_PROPER: "besagproper",
    f"{BESAG_PROPER} version 2": "besagproper2",
    "Copy": "copy",
    **{f"{name.upper()} model": name for name in ("bym", "bym2", "rw1", "rw2", "ar1")},
    **{f"Generic{number} model": f"generic{number}" for number in range(3)},
}
INTRINSIC = ("besag", "bym", "bym2")
ON_GRAPH = (*INTRINSIC, "besagproper", "besagproper2")
WITH_PARTS = ("bym", "bym2", "generic2")
DEFAULT_DIAGONAL = 1e-4
# In sds of an unconstrained sum. R-INLA's mode obeys its constraints to rounding.
MODE_TOLERANCE = 1e-4
# Arguments of f() that are read here, or whose effect is in all.hyper, size.random and the ids, or that have none.
_HANDLED = {
    *("", "model", "copy", "of", "graph", "graph.file", "Cmatrix", "constr", "extraconstr", "rankdef", "diagonal"),
    *("scale.model", "adjust.for.con.comp", "cyclic", "group", "control.group", "replicate", "precision", "range"),
    *("hyper", "initial", "prior", "param", "fixed", "n", "nrep", "ngroup", "values"),
    *("quantiles", "cdf", "compute", "vb.correct", "debug"),
}
_NULL = RValue()


@dataclass
class Group:
    """``control.group``."""

    model: str
    hyper: list[Hyper]
    scale: bool
    per_component: bool
    cyclic: bool
    graph: Graph | None


@dataclass
class Component:
    """An ``f()``. Its nodes run over ``width`` places, then over groups, and then over replicates.

    Attributes
    ----------
    size, width
        The levels of its index, and twice that for a model with two parts.
    node, slope : (row,)
        The node that each row reads, or -1, and what multiplies it.
    mean, sd : (node,)
        R-INLA's results.
    mode : (node,) or None
        The joint mode of its effects. Unlike the means, it obeys the constraints to rounding.
    graph_object, graph_is_supplied
        What R-INLA was given for the graph, or ``NULL``, and whether the graph comes from outside the fit.
    summed
        The groups that ``constr`` makes sum to zero, as rows, if they are not the components of the graph.
    sums
        The rows of the user's own ``extraconstr``.
    rankdef
        None unless the file states it.
    """

    name: str
    model: str
    size: int
    width: int
    groups: int
    replicates: int
    values: np.ndarray
    hyper: list[Hyper]
    mean: np.ndarray
    sd: np.ndarray
    written: dict[str, RValue]
    specification: RValue
    log: str
    node: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    slope: np.ndarray = field(default_factory=lambda: np.zeros(0))
    constr: bool = False
    scale: bool = False
    per_component: bool = True
    cyclic: bool = False
    diagonal: float = 0.0
    rankdef: int | None = None
    graph: Graph | None = None
    matrix: sparse.csr_array | None = None
    sums: sparse.csr_array | None = None
    group: Group | None = None
    of: str | None = None
    mode: np.ndarray | None = None
    graph_object: RValue = _NULL
    graph_is_supplied: bool = False
    summed: sparse.csr_array | None = None
    cautions: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return f"f({self.name})"

    def mode_obeys(self, sums: sparse.csr_array) -> bool:
        """Whether the file has R-INLA's mode, and each row of ``sums``, which is over all the nodes, takes it to 0."""
        spread = np.sqrt((sums * sums) @ self.sd**2)
        return self.mode is not None and bool((abs(sums @ self.mode) <= MODE_TOLERANCE * spread).all())

    def at_every_node(self, sums: sparse.csr_array) -> sparse.csr_array:
        """Constraints on the levels, or on the second half of a model in two parts, in each group and replicate."""
        first_half = sparse.csr_array((sums.shape[0], self.width - sums.shape[1]))
        copies = sparse.eye_array(len(self.mean) // self.width)
        return sparse.csr_array(sparse.kron(copies, sparse.hstack([first_half, sums])))


@part("formula or list of terms")
def read_components(scope: Scope, saved: SavedFit, count: int) -> list[Component]:
    """In the order of ``summary.random``, for a fit with ``count`` rows."""
    fit = scope.fit
    for term in saved.terms:
        if term.model not in MODELS and not is_custom(term.model):
            raise unsupported(f'f({term.name}) with the model "{term.model}"')
    calls = [own for own in f_calls(scope.arguments["formula"]) if own and _model_written(scope, own) != "linear"]
    calls.sort(key=lambda call: "copy" in dict(call) or "of" in dict(call))
    by_name = {spelled(call[0][1]): call for call in calls}
    specifications = [own for _, own in scope.frame.variable("gp")["random.spec"].items()]
    specifications = [own for own in specifications if text_of(own["model"]) != "linear"]
    # A linear f() leaves a NULL in two of these lists.
    lists = scope.frame.variable("covariate"), fit["size.random"], fit["all.hyper"]["random"]
    nodes, sizes, priors = ([own for _, own in value.items() if own] for value in lists)
    if not len(calls) == len(saved.terms) == len(sizes) == len(priors) or len(specifications) not in (0, len(calls)):
        raise InputError(
            f"its formula has {counted(len(calls), 'f() term')}, and it does not hold the results, the size and the "
            "priors of each. Save the whole fit, and leave compute = TRUE in each f()."
        )
    logs, found = log_sections(fit), []
    for at, term in enumerate(saved.terms):
        call = by_name.get(term.name, calls[at])
        with part(f"size.random or summary.random for f({term.name})"):
            own = _component(term, call, saved, sizes[at], priors[at], logs.get(term.name, ""))
        own.mode = None if saved.mode is None else saved.mode.effects.get(term.name)
        own.specification = specifications[at] if specifications else _NULL
        with part(f"graph, Cmatrix or other argument of {own}"):
            _read_options(own, scope, priors[at])
        found.append(own)
    for at, own in enumerate(found):
        call = by_name.get(own.name, calls[at])
        if own.model == "copy":
            _take_shape(own, found)
        with part(f"index, group, replicate or weights of {own}"):
            own.node = _nodes(own, scope, call[0][1], nodes[at] if len(nodes) == len(found) else _NULL, count)
            own.slope = _slope(own, scope, [value for key, value in call[1:] if not key], count)
    return found


def _model_written(scope: Scope, call: list[tuple[str, RValue]]) -> str:
    return text_of(scope.value(dict(call).get("model", _NULL)))


def _component(
    term: Term, call: list[tuple[str, RValue]], saved: SavedFit, size: RValue, priors: RValue, log: str
) -> Component:
    written = {key: value for key, value in call[1:] if value}
    for key in sorted(set(written) - _HANDLED):
        raise unsupported(f"the argument {key} in f({term.name})")
    table = saved.effects.get(term.name)
    n, nodes, groups, replicates = (int(size[key].numbers()[0]) for key in ("n", "N", "ngroup", "nrep"))
    model = MODELS.get(term.model, "rgeneric")
    fits = min(n, groups, replicates) > 0 and not n % groups and nodes == n * (1 + (model in WITH_PARTS))
    if table is None or "ID" not in table or (model != "copy" and not (fits and len(table) == nodes * replicates)):
        raise InputError(f"the results of f({term.name}) do not have the size that size.random states.")
    n = n // max(groups, 1)
    return Component(
        term.name,
        model,
        n,
        nodes // max(groups, 1),
        groups,
        replicates,
        np.asarray(table["ID"])[:n],
        hyperparameters(priors),
        table["mean"].to_numpy(),
        table["sd"].to_numpy(),
        written,
        _NULL,
        log,
    )


def _number(own: Component, scope: Scope, key: str, logged: str = "") -> float | None:
    """An argument's value: from the frame, from the log or from the formula. None if it was left out."""
    if (found := own.specification[key].numbers()).size:
        return float(found.item())
    if logged and (match := re.search(logged, own.log)):
        return float(match[1])
    if key not in own.written or own.specification:
        return None
    return float(scope.needed(own.written[key], f"the {key} of {own}").item())


def _read_options(own: Component, scope: Scope, priors: RValue) -> None:
    def flag(key: str, default: bool, logged: str = "") -> bool:
        value = _number(own, scope, key, logged)
        return default if value is None else bool(value)

    specification, written = own.specification, own.written
    for key in ("scale", "A.local", "same.as"):
        if specification[key]:
            raise unsupported(f"the argument {key} in {own}")
    own.constr = flag("constr", own.model in ("besag", "bym", "bym2", "rw1", "rw2"))
    own.scale = flag("scale.model", own.model == "bym2", r"\sscale\.model\[(\d)\]")
    own.per_component = flag("adjust.for.con.comp", True, r"\sadjust\.for\.con\.comp\[(\d)\]")
    own.cyclic = flag("cyclic", False, r"\scyclic=\[(\d)\]")
    if own.model in ON_GRAPH:
        expression = written.get("graph", written.get("graph.file", _NULL))
        what = f"the graph of {own}"
        graph, own.graph_object = scope.graph_with_source(expression, specification["graph"], what, size=own.size)
        own.graph, own.graph_is_supplied = _sized(graph, own.size, own), graph in scope.supplied
    if own.model.startswith("generic"):
        _read_matrix(own, scope)
    if "extraconstr" not in written:
        own.constr |= bool(specification["extraconstr"])  # f() makes one of constr, on a map in pieces or in two parts
    elif own.model != "rgeneric" or specification:
        own.sums = _sums(own, scope)
    diagonal = _number(own, scope, "diagonal", r"\sdiagonal=\[([\d.e+-]+)\]")
    own.diagonal = DEFAULT_DIAGONAL * (own.constr or "extraconstr" in written) if diagonal is None else diagonal
    rankdef = _number(own, scope, "rankdef", r"rank-deficiency [^\[\n]*\[([\d.e+]+)\]")
    if not 0 <= own.diagonal < np.inf or (rankdef is not None and not (0 <= rankdef < own.width and rankdef % 1 == 0)):
        raise unsupported(f"{own} with diagonal = {own.diagonal:g} and rankdef = {rankdef}")
    own.rankdef = None if rankdef is None else int(rankdef)
    if own.model == "copy":
        _read_copy(own, scope)
    elif own.groups > 1:
        own.group = _group(own, scope, priors)


def _read_matrix(own: Component, scope: Scope) -> None:
    given = scope.matrix(own.written.get("Cmatrix", _NULL), own.specification["Cmatrix"], f"the Cmatrix of {own}")
    if given.shape != (own.size, own.size):
        raise InputError(f"{own} has {own.size:,} levels, and its Cmatrix has the shape {given.shape}.")
    own.matrix = as_inla_reads(given)
    if own.matrix is given or not sparse.tril(given, -1).count_nonzero():
        return
    result = "is mirrored" if sparse.triu(given, 1).count_nonzero() else "is empty, so the levels are independent"
    own.cautions.append(
        f"The Cmatrix of {own} is not symmetric, and R-INLA ignores what lies below its diagonal. The upper triangle "
        f"{result}, here as there. Give R-INLA the whole symmetric matrix."
    )


def _sized(graph: Graph, size: int, own: Component) -> Graph:
    if graph.n != size:
        raise InputError(f"the graph has {counted(graph.n, 'area')}, and R-INLA's graph for {own} had {size:,}.")
    return graph


def _sums(own: Component, scope: Scope) -> sparse.csr_array | None:
    evaluated, expression = own.specification["extraconstr"], own.written["extraconstr"]
    if own.specification and not evaluated:
        return None
    if own.specification:
        sums, totals = matrix_of(evaluated["A"]), evaluated["e"].numbers()
    elif (fields := scope.fields(expression)) is None:
        raise scope.missing(expression, f"the extraconstr of {own}")
    else:
        sums = scope.matrix(fields.get("A", _NULL), _NULL, f"the matrix of constraints of {own}")
        totals = scope.needed(fields.get("e", _NULL), f"the e of the extraconstr of {own}")
    if sums is None or sums.shape[1] != own.width or not np.isfinite(sums.data).all():
        raise InputError(f"the extraconstr of {own} is not a matrix with {own.width:,} columns.")
    if np.any(totals):
        raise unsupported(f"an extraconstr whose e is not 0, in {own}")
    return sums


def _read_copy(own: Component, scope: Scope) -> None:
    written = own.written
    own.of = text_of(own.specification["of"] or scope.value(written.get("copy", written.get("of", _NULL))))
    bounds = own.specification["range"].numbers()
    if "range" in written and not own.specification:
        bounds = scope.needed(written["range"], f"the range of {own}")
    if bounds.size and np.ptp(bounds):
        raise unsupported(f"the argument range in {own}")
    precision = _number(own, scope, "precision", r"\sprecision=\[([\d.e+]+)\]")
    if (precision is not None and not precision >= 1e5) or own.diagonal:
        raise unsupported(f"a copy with noise or a diagonal of its own, {own}")


def _take_shape(own: Component, others: list[Component]) -> None:
    source = next((other for other in others if other.name == own.of and other.model not in ("copy", "rgeneric")), None)
    if source is None:
        raise unsupported(f'{own}, a copy of "{own.of}"')
    if len(own.mean) != len(source.mean):
        raise unsupported(f"{own}, a copy with other groups or replicates than {source}")
    own.size, own.width, own.groups, own.replicates = source.size, source.width, source.groups, source.replicates
    own.values = source.values


def _group(own: Component, scope: Scope, priors: RValue) -> Group:
    expression, evaluated = own.written.get("control.group", _NULL), own.specification["control.group"]
    written = scope.fields(expression) if expression else {}
    if written is None and not evaluated:
        raise scope.missing(expression, f"the control.group of {own}")
    fields = dict(evaluated.items()) if evaluated else written or {}

    def flag(key: str, default: bool) -> bool:
        given = fields.get(key)
        return bool(scope.needed(given, f"the group's {key} in {own}").item()) if given else default

    model = str(scope.needed(fields["model"], f"the group model of {own}").item()) if fields.get("model") else None
    graph = None
    if model == "besag":
        named = (written or {}).get("graph", _NULL)
        graph = _sized(scope.graph(named, evaluated["graph"], f"the group's graph in {own}"), own.groups, own)
    options = flag("scale.model", True), flag("adjust.for.con.comp", True), flag("cyclic", False)
    return Group(model or "exchangeable", hyperparameters(priors, "group.hyper"), *options, graph)


def _nodes(own: Component, scope: Scope, index: RValue, evaluated: RValue, count: int) -> np.ndarray:
    if evaluated:
        node = evaluated.numbers()
    else:
        node = _positions(scope.needed(index, f"the index of {own}"), own)
        for key, step in (("group", own.width), ("replicate", own.width * own.groups)):
            if key in own.written:
                number = scope.needed(own.written[key], f"the {key} of {own}")
                number = number.codes + 1.0 if isinstance(number, pd.Categorical) else number
                node = np.where(node < 0, -1, node + step * (number - 1))
    if node.shape != (count,) or not ((node >= -1) & (node < len(own.mean)) & (node % 1 == 0)).all():
        raise InputError(f"the index of {own} does not give each of the {count:,} rows one of its effects.")
    node = node.astype(int)
    if (node[node >= 0] % own.width >= own.size).any():
        raise unsupported(f"rows that read the second half of {own}")
    return node


def _positions(index: np.ndarray | pd.Categorical, own: Component) -> np.ndarray:
    """Among the term's values, with -1 for ``NA`` and -2 for a value that it lacks."""
    absent = np.asarray(pd.isna(index))
    if own.values.dtype != float:
        found = pd.Index(own.values.astype(str)).get_indexer(pd.Index(np.asarray(index).astype(str)))
    else:
        numbers = index.codes + 1.0 if isinstance(index, pd.Categorical) else np.asarray(index, dtype=float)
        tolerance = 1e-7 * abs(own.values).max()
        found = pd.Index(own.values).get_indexer(pd.Index(np.nan_to_num(numbers)), "nearest", tolerance=tolerance)
    return np.where(absent, -1, np.where(found < 0, -2, found))


def _slope(own: Component, scope: Scope, unnamed: list[RValue], count: int) -> np.ndarray:
    slope = np.ones(count)
    for expression in unnamed:
        evaluated = scope.frame.variable("wf")[text_of(own.specification["weights"])]
        values = evaluated.numbers() if evaluated else scope.needed(expression, f"the weights of {own}")
        if not isinstance(values, np.ndarray) or values.dtype != float or values.size != count:
            raise InputError(f"the weights of {own}, {spelled(expression)}, are not one number for each row.")
        slope *= np.where(np.isnan(values), 0.0, values).ravel()
    return np.where(own.node < 0, 0.0, slope)
