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
from mbym_jax.inla.read.saved_fit import Hyper, SavedFit, SavedTerm
from mbym_jax.inla.translate.source.scope import NotInFileError, Scope, spelled, unsupported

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
class GroupModel:
    """``control.group``."""

    model: str
    hyper: list[Hyper]
    scale: bool
    per_component: bool
    cyclic: bool
    graph: Graph | None


@dataclass
class InlaTerm:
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
    log: str
    specification: RValue = _NULL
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
    group: GroupModel | None = None
    of: str | None = None
    mode: np.ndarray | None = None
    graph_object: RValue = _NULL
    graph_is_supplied: bool = False
    summed: sparse.csr_array | None = None
    cautions: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return f"f({self.name})"

    def mode_obeys(self, sums: sparse.csr_array) -> bool:
        """Tell whether the file has R-INLA's mode, and each row of ``sums``, over all the nodes, takes it to 0."""
        spread = np.sqrt((sums * sums) @ self.sd**2)
        return self.mode is not None and bool((abs(sums @ self.mode) <= MODE_TOLERANCE * spread).all())

    def at_every_node(self, sums: sparse.csr_array) -> sparse.csr_array:
        """Repeat constraints on the levels, or on a second half, in each group and replicate."""
        first_half = sparse.csr_array((sums.shape[0], self.width - sums.shape[1]))
        copies = sparse.eye_array(len(self.mean) // self.width)
        return sparse.csr_array(sparse.kron(copies, sparse.hstack([first_half, sums])))


@part("formula or list of terms")
def read_components(scope: Scope, saved: SavedFit, count: int) -> list[InlaTerm]:
    """Read each ``f()`` of a fit with ``count`` rows, in the order of ``summary.random``."""
    fit = scope.fit
    for term in saved.terms:
        if term.model not in MODELS and not is_custom(term.model):
            raise unsupported(f'f({term.name}) with the model "{term.model}"')
    calls = [call for call in f_calls(scope.arguments["formula"]) if call and _model_written(scope, call) != "linear"]
    calls.sort(key=lambda call: "copy" in dict(call) or "of" in dict(call))
    by_name = {spelled(call[0][1]): call for call in calls}
    specifications = [entry for _, entry in scope.frame.variable("gp")["random.spec"].items()]
    specifications = [entry for entry in specifications if text_of(entry["model"]) != "linear"]
    # A linear f() leaves a NULL in two of these lists.
    lists = scope.frame.variable("covariate"), fit["size.random"], fit["all.hyper"]["random"]
    nodes, sizes, priors = ([entry for _, entry in value.items() if entry] for value in lists)
    if not len(calls) == len(saved.terms) == len(sizes) == len(priors) or len(specifications) not in (0, len(calls)):
        raise InputError(
            f"its formula has {counted(len(calls), 'f() term')}, and it does not hold the results, the size and the "
            "priors of each. Save the whole fit, and leave compute = TRUE in each f()."
        )
    calls = [by_name.get(term.name, call) for term, call in zip(saved.terms, calls, strict=True)]
    logs, found = log_sections(fit), []
    for at, term in enumerate(saved.terms):
        with part(f"size.random or summary.random for f({term.name})"):
            component = _component(term, calls[at], saved, sizes[at], priors[at], logs.get(term.name, ""))
        component.mode = None if saved.mode is None else saved.mode.effects.get(term.name)
        component.specification = specifications[at] if specifications else _NULL
        with part(f"graph, Cmatrix or other argument of {component}"):
            _read_options(component, scope, priors[at])
        found.append(component)
    for at, (component, call) in enumerate(zip(found, calls, strict=True)):
        if component.model == "copy":
            _take_shape(component, found)
        with part(f"index, group, replicate or weights of {component}"):
            component.node = _nodes(
                component, scope, call[0][1], nodes[at] if len(nodes) == len(found) else _NULL, count
            )
            component.slope = _slope(component, scope, [value for key, value in call[1:] if not key], count)
    return found


def _model_written(scope: Scope, call: list[tuple[str, RValue]]) -> str:
    return text_of(scope.value(dict(call).get("model", _NULL)))


def _component(
    term: SavedTerm, call: list[tuple[str, RValue]], saved: SavedFit, size: RValue, priors: RValue, log: str
) -> InlaTerm:
    written = {key: value for key, value in call[1:] if value}
    for key in sorted(set(written) - _HANDLED):
        raise unsupported(f"the argument {key} in f({term.name})")
    table = saved.effects.get(term.name)
    n, nodes, groups, replicates = (int(size[key].numbers()[0]) for key in ("n", "N", "ngroup", "nrep"))
    model = MODELS.get(term.model, "rgeneric")
    fits = min(n, groups, replicates) > 0 and not n % groups and nodes == (2 * n if model in WITH_PARTS else n)
    if table is None or "ID" not in table or (model != "copy" and not (fits and len(table) == nodes * replicates)):
        raise InputError(f"the results of f({term.name}) do not have the size that size.random states.")
    n = n // max(groups, 1)
    return InlaTerm(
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
        log,
    )


def _number(term: InlaTerm, scope: Scope, key: str, logged: str = "") -> float | None:
    """Read an argument from the frame, the log or the formula. It is None if it was left out."""
    if (found := term.specification[key].numbers()).size:
        return float(found.item())
    if logged and (match := re.search(logged, term.log)):
        return float(match[1])
    if key not in term.written or term.specification:
        return None
    return float(scope.needed(term.written[key], f"the {key} of {term}").item())


def _read_options(term: InlaTerm, scope: Scope, priors: RValue) -> None:
    def flag(key: str, default: bool, logged: str = "") -> bool:
        value = _number(term, scope, key, logged)
        return default if value is None else bool(value)

    specification, written = term.specification, term.written
    for key in ("scale", "A.local", "same.as"):
        if specification[key]:
            raise unsupported(f"the argument {key} in {term}")
    term.constr = flag("constr", term.model in ("besag", "bym", "bym2", "rw1", "rw2"))
    term.scale = flag("scale.model", term.model == "bym2", r"\sscale\.model\[(\d)\]")
    term.per_component = flag("adjust.for.con.comp", True, r"\sadjust\.for\.con\.comp\[(\d)\]")
    term.cyclic = flag("cyclic", False, r"\scyclic=\[(\d)\]")
    if term.model in ON_GRAPH:
        expression = written.get("graph", written.get("graph.file", _NULL))
        what = f"the graph of {term}"
        graph, term.graph_object = scope.graph(expression, specification["graph"], what, size=term.size)
        term.graph, term.graph_is_supplied = _sized(graph, term.size, term), graph in scope.supplied
    if term.model.startswith("generic"):
        _read_matrix(term, scope)
    if "extraconstr" not in written:
        term.constr |= bool(specification["extraconstr"])  # f() makes one of constr, on a map in pieces or in two parts
    elif term.model != "rgeneric" or specification:
        try:
            term.sums = _sums(term, scope)
        except NotInFileError as error:
            if not term.constr:
                raise
            raise InputError(f"{term} has an extraconstr as well as constr = TRUE, and {error}") from None
    diagonal = _number(term, scope, "diagonal", r"\sdiagonal=\[([\d.e+-]+)\]")
    usual = DEFAULT_DIAGONAL if term.constr or "extraconstr" in written else 0.0
    term.diagonal = usual if diagonal is None else diagonal
    rankdef = _number(term, scope, "rankdef", r"rank-deficiency [^\[\n]*\[([\d.e+]+)\]")
    if not 0 <= term.diagonal < np.inf or (
        rankdef is not None and not (0 <= rankdef < term.width and rankdef % 1 == 0)
    ):
        raise unsupported(f"{term} with diagonal = {term.diagonal:g} and rankdef = {rankdef}")
    term.rankdef = None if rankdef is None else int(rankdef)
    if term.model == "copy":
        _read_copy(term, scope)
    elif term.groups > 1:
        term.group = _group(term, scope, priors)


def _read_matrix(term: InlaTerm, scope: Scope) -> None:
    spare = scope.assumptions.matrices.get((term.model, term.size)) if scope.assumptions else None
    expression, evaluated = term.written.get("Cmatrix", _NULL), term.specification["Cmatrix"]
    given = scope.matrix(expression, evaluated, f"the Cmatrix of {term}", spare)
    if given.shape != (term.size, term.size):
        raise InputError(f"{term} has {term.size:,} levels, and its Cmatrix has the shape {given.shape}.")
    term.matrix = as_inla_reads(given)
    if term.matrix is given or not sparse.tril(given, -1).count_nonzero():
        return
    result = "is mirrored" if sparse.triu(given, 1).count_nonzero() else "is empty, so the levels are independent"
    term.cautions.append(
        f"The Cmatrix of {term} is not symmetric, and R-INLA ignores what lies below its diagonal. The upper triangle "
        f"{result}, here as there. Give R-INLA the whole symmetric matrix."
    )


def _sized(graph: Graph, size: int, term: InlaTerm) -> Graph:
    if graph.n != size:
        raise InputError(f"the graph has {counted(graph.n, 'area')}, and R-INLA's graph for {term} had {size:,}.")
    return graph


def _sums(term: InlaTerm, scope: Scope) -> sparse.csr_array | None:
    evaluated, expression = term.specification["extraconstr"], term.written["extraconstr"]
    if term.specification and not evaluated:
        return None
    if term.specification:
        sums, totals = matrix_of(evaluated["A"]), evaluated["e"].numbers()
    elif (fields := scope.fields(expression)) is None:
        raise scope.missing(expression, f"the extraconstr of {term}")
    else:
        sums = scope.matrix(fields.get("A", _NULL), _NULL, f"the matrix of constraints of {term}")
        totals = scope.needed(fields.get("e", _NULL), f"the e of the extraconstr of {term}")
    if sums is None or sums.shape[1] != term.width or not np.isfinite(sums.data).all():
        raise InputError(f"the extraconstr of {term} is not a matrix with {term.width:,} columns.")
    if np.any(totals):
        raise unsupported(f"an extraconstr whose e is not 0, in {term}")
    return sums


def _read_copy(term: InlaTerm, scope: Scope) -> None:
    written = term.written
    term.of = text_of(term.specification["of"] or scope.value(written.get("copy", written.get("of", _NULL))))
    bounds = term.specification["range"].numbers()
    if "range" in written and not term.specification:
        bounds = scope.needed(written["range"], f"the range of {term}")
    if bounds.size and np.ptp(bounds):
        raise unsupported(f"the argument range in {term}")
    precision = _number(term, scope, "precision", r"\sprecision=\[([\d.e+]+)\]")
    if (precision is not None and not precision >= 1e5) or term.diagonal:
        raise unsupported(f"a copy with noise or a diagonal of its own, {term}")


def _take_shape(term: InlaTerm, others: list[InlaTerm]) -> None:
    source = next(
        (other for other in others if other.name == term.of and other.model not in ("copy", "rgeneric")), None
    )
    if source is None:
        raise unsupported(f'{term}, a copy of "{term.of}"')
    if len(term.mean) != len(source.mean):
        raise unsupported(f"{term}, a copy with other groups or replicates than {source}")
    term.size, term.width, term.groups, term.replicates = source.size, source.width, source.groups, source.replicates
    term.values = source.values


def _group(term: InlaTerm, scope: Scope, priors: RValue) -> GroupModel:
    expression, evaluated = term.written.get("control.group", _NULL), term.specification["control.group"]
    written = scope.fields(expression) if expression else {}
    if written is None and not evaluated:
        raise scope.missing(expression, f"the control.group of {term}")
    fields = dict(evaluated.items()) if evaluated else written or {}

    def flag(key: str, default: bool) -> bool:
        given = fields.get(key)
        return bool(scope.needed(given, f"the group's {key} in {term}").item()) if given else default

    model = str(scope.needed(fields["model"], f"the group model of {term}").item()) if fields.get("model") else None
    graph = None
    if model == "besag":
        named = (written or {}).get("graph", _NULL)
        graph = _sized(scope.graph(named, evaluated["graph"], f"the group's graph in {term}")[0], term.groups, term)
    options = flag("scale.model", True), flag("adjust.for.con.comp", True), flag("cyclic", False)
    return GroupModel(model or "exchangeable", hyperparameters(priors, "group.hyper"), *options, graph)


def _nodes(term: InlaTerm, scope: Scope, index: RValue, evaluated: RValue, count: int) -> np.ndarray:
    if evaluated:
        node = evaluated.numbers()
    else:
        node = _positions(scope.needed(index, f"the index of {term}"), term)
        for key, step in (("group", term.width), ("replicate", term.width * term.groups)):
            if key in term.written:
                number = scope.needed(term.written[key], f"the {key} of {term}")
                number = number.codes + 1.0 if isinstance(number, pd.Categorical) else number
                node = np.where(node < 0, -1, node + step * (number - 1))
    if node.shape != (count,) or not ((node >= -1) & (node < len(term.mean)) & (node % 1 == 0)).all():
        raise InputError(f"the index of {term} does not give each of the {count:,} rows one of its effects.")
    node = node.astype(int)
    if (node[node >= 0] % term.width >= term.size).any():
        raise unsupported(f"rows that read the second half of {term}")
    return node


def _positions(index: np.ndarray | pd.Categorical, term: InlaTerm) -> np.ndarray:
    """Find each index among the term's values, with -1 for ``NA`` and -2 for a value that it lacks."""
    absent = np.asarray(pd.isna(index))
    if term.values.dtype != float:
        found = pd.Index(term.values.astype(str)).get_indexer(pd.Index(np.asarray(index).astype(str)))
    else:
        numbers = index.codes + 1.0 if isinstance(index, pd.Categorical) else np.asarray(index, dtype=float)
        tolerance = 1e-7 * abs(term.values).max()
        found = pd.Index(term.values).get_indexer(pd.Index(np.nan_to_num(numbers)), "nearest", tolerance=tolerance)
    return np.where(absent, -1, np.where(found < 0, -2, found))


def _slope(term: InlaTerm, scope: Scope, unnamed: list[RValue], count: int) -> np.ndarray:
    slope = np.ones(count)
    for expression in unnamed:
        evaluated = scope.frame.variable("wf")[text_of(term.specification["weights"])]
        values = evaluated.numbers() if evaluated else scope.needed(expression, f"the weights of {term}")
        if not isinstance(values, np.ndarray) or values.dtype != float or values.size != count:
            raise InputError(f"the weights of {term}, {spelled(expression)}, are not one number for each row.")
        slope *= np.where(np.isnan(values), 0.0, values).ravel()
    return np.where(term.node < 0, 0.0, slope)
