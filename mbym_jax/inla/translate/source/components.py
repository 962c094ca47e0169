"""Read each ``f()`` of a saved fit."""

import re

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError, counted
from mbym_jax.graph import Graph
from mbym_jax.inla.read.names import BESAG_PROPER, is_custom
from mbym_jax.inla.read.r_terms import f_calls, hyperparameters, log_sections, matrix_of, part, text_of
from mbym_jax.inla.read.saved_fit import SavedFit, SavedTerm
from mbym_jax.inla.translate.source.arguments import READERS, ar_hyperparameters, read_number
from mbym_jax.inla.translate.source.reach import fold, read_reach
from mbym_jax.inla.translate.source.scope import NotInFileError, Scope, spelled, unsupported
from mbym_jax.inla.translate.source.term import INTRINSIC, WITH_PARTS, GroupModel, InlaTerm

MODELS = {
    "IID model": "iid",
    "Besags ICAR model": "besag",
    BESAG_PROPER: "besagproper",
    f"{BESAG_PROPER} version 2": "besagproper2",
    "Copy": "copy",
    "Besags ICAR model for joint models": "besag2",
    "Seasonal model": "seasonal",
    "AR(p) model": "ar",
    **{f"{name.upper()} model": name for name in ("bym", "bym2", "rw1", "rw2", "ar1", "z", "slm", "spde2")},
    **{f"Generic{number} model": f"generic{number}" for number in range(4)},
    **{f"IID{order.upper()}D model": f"iid{order}d" for order in "2345k"},
}
ON_GRAPH = (*INTRINSIC, "besag2", "besagproper", "besagproper2")
DEFAULT_DIAGONAL = 1e-4
# Arguments of f() that are read here, or whose effect is in all.hyper, size.random and the ids, or that have none.
_HANDLED = {
    *("", "model", "copy", "of", "graph", "graph.file", "Cmatrix", "constr", "extraconstr", "rankdef", "diagonal"),
    *("scale.model", "adjust.for.con.comp", "cyclic", "group", "control.group", "replicate", "precision", "range"),
    *("hyper", "initial", "prior", "param", "fixed", "n", "nrep", "ngroup", "values"),
    *("Z", "args.slm", "order", "season.length"),
    *("quantiles", "cdf", "compute", "vb.correct", "debug"),
}
_NULL = RValue()


@part("formula or list of terms")
def read_components(scope: Scope, saved: SavedFit, projection: sparse.csr_array) -> list[InlaTerm]:
    """Read each ``f()``, in the order of ``summary.random``. ``projection`` takes its data's rows to observations."""
    fit = scope.fit
    calls = [call for call in f_calls(scope.arguments["formula"]) if call and _model_written(scope, call) != "linear"]
    calls.sort(key=lambda call: "copy" in dict(call) or "of" in dict(call))
    by_name = {spelled(call[0][1]): call for call in calls}
    for term in (term for term in saved.terms if term.model not in MODELS and not is_custom(term.model)):
        written = dict(by_name.get(term.name, [])).get("model", _NULL)
        model = _model_written(scope, [("model", written)]) or spelled(written) or term.model
        raise unsupported(f'f({term.name}) with the model "{model}"')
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
            unnamed = [call[0][1], *(value for key, value in call[1:] if not key)]
            evaluated = nodes[at] if len(nodes) == len(found) else _NULL
            component.reach = read_reach(component, scope, unnamed, evaluated, projection.shape[1])
            if scope.arguments["control.predictor"]["A"]:
                component.reach = projection @ component.reach
    for component in found:
        fold(component, [copy for copy in found if copy.of == component.name])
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
        np.asarray(table["ID"])[: nodes // max(groups, 1)],
        hyperparameters(priors),
        table["mean"].to_numpy(),
        table["sd"].to_numpy(),
        np.arange(len(table)),
        written,
        log,
    )


def _read_options(term: InlaTerm, scope: Scope, priors: RValue) -> None:
    def flag(key: str, default: bool, logged: str = "") -> bool:
        value = read_number(term, scope, key, logged)
        return default if value is None else bool(value)

    specification, written = term.specification, term.written
    for key in ("scale", "A.local", "same.as"):
        if specification[key]:
            raise unsupported(f"the argument {key} in {term}")
    term.constr = flag("constr", term.model in (*INTRINSIC, "besag2", "rw1", "rw2"))
    term.scale = flag("scale.model", term.model == "bym2", r"\sscale\.model\[(\d)\]")
    term.per_component = flag("adjust.for.con.comp", True, r"\sadjust\.for\.con\.comp\[(\d)\]")
    term.cyclic = flag("cyclic", False, r"\scyclic=\[(\d)\]")
    if term.model in ON_GRAPH:
        expression = written.get("graph", written.get("graph.file", _NULL))
        what = f"the graph of {term}"
        areas = term.size // 2 if term.model == "besag2" else term.size
        links = scope.links(term.name, term.width - term.size + np.arange(areas))
        graph, term.graph_object = scope.graph(expression, specification["graph"], what, size=areas, links=links)
        term.graph, term.graph_is_supplied = _sized(graph, areas, term), graph in scope.supplied
    if term.model in READERS:
        READERS[term.model](term, scope)
    _read_constraints(term, scope)
    precision = read_number(term, scope, "precision", r"\sprecision=\[([\d.e+]+)\]")
    if term.model in ("copy", "z", "besag2") and precision is not None and not precision >= 1e5:
        raise unsupported(f"noise of its own in {term}, by precision = {precision:g}")
    diagonal = read_number(term, scope, "diagonal", r"\sdiagonal=\[([\d.e+-]+)\]")
    usual = DEFAULT_DIAGONAL if term.constr or term.sums is not None or "extraconstr" in written else 0.0
    if term.model == "besag2":
        usual = 10 * DEFAULT_DIAGONAL
    term.diagonal = usual if diagonal is None else diagonal
    rankdef = read_number(term, scope, "rankdef", r"rank-deficiency [^\[\n]*\[([\d.e+]+)\]")
    if not 0 <= term.diagonal < np.inf or (
        rankdef is not None and not (0 <= rankdef < term.width and rankdef % 1 == 0)
    ):
        raise unsupported(f"{term} with diagonal = {term.diagonal:g} and rankdef = {rankdef}")
    term.rankdef = None if rankdef is None else int(rankdef)
    if term.model == "copy":
        _read_copy(term, scope)
    elif term.groups > 1:
        term.group = _group(term, scope, priors)


def _sized(graph: Graph, size: int, term: InlaTerm) -> Graph:
    if graph.n != size:
        raise InputError(f"the graph has {counted(graph.n, 'area')}, and R-INLA's graph for {term} had {size:,}.")
    return graph


def _read_constraints(term: InlaTerm, scope: Scope) -> None:
    """``f()`` writes some of its own constraints into ``extraconstr``, and the frame holds it as it is after that."""
    specification = term.specification
    of_model = scope.value(term.written.get("model", _NULL))["f"]["extraconstr"] if term.model == "spde2" else _NULL
    if "extraconstr" in term.written or term.model in ("z", "besag2", "spde2"):
        try:
            if term.model != "rgeneric" or specification or scope.run_r:
                _read_sums(term, scope, specification["extraconstr"] or of_model)
        except NotInFileError as error:
            if not term.constr:
                raise
            raise InputError(f"{term} has an extraconstr as well as constr = TRUE, and {error}") from None
    else:
        term.constr |= bool(specification["extraconstr"])  # on a map in pieces, or in two parts
    if term.constr and term.model in ("z", "besag2"):
        split = term.matrices["Z"].shape[0] if term.model == "z" else term.size // 2
        second = np.arange(term.size) >= split
        usual = sparse.csr_array(np.array([second] if term.model == "z" else [~second, second], dtype=float))
        term.sums = usual if term.sums is None else sparse.csr_array(sparse.vstack([term.sums, usual]))
        term.totals = None if term.totals is None else np.append(term.totals, np.zeros(usual.shape[0]))
        term.constr = False


def _read_sums(term: InlaTerm, scope: Scope, evaluated: RValue) -> None:
    expression = term.written.get("extraconstr", _NULL)
    if evaluated and (term.specification or not expression):
        sums, totals = matrix_of(evaluated["A"]), evaluated["e"].numbers()
    elif term.specification or not expression:
        return
    elif (fields := scope.fields(expression)) is None:
        raise scope.missing(expression, f"the extraconstr of {term}")
    else:
        sums = scope.matrix(fields.get("A", _NULL), _NULL, f"the matrix of constraints of {term}")
        totals = np.asarray(scope.needed(fields.get("e", _NULL), f"the e of the extraconstr of {term}"))
    if sums is None or sums.shape[1] != term.width or not np.isfinite(sums.data).all():
        raise InputError(f"the extraconstr of {term} is not a matrix with {term.width:,} columns.")
    if np.any(totals) and (totals.size != sums.shape[0] or not np.isfinite(totals).all()):
        raise InputError(f"the e of the extraconstr of {term} is not one number for each constraint.")
    term.sums, term.totals = sums, totals.ravel() if np.any(totals) else None


def _read_copy(term: InlaTerm, scope: Scope) -> None:
    written = term.written
    term.of = text_of(term.specification["of"] or scope.value(written.get("copy", written.get("of", _NULL))))
    bounds = term.specification["range"].numbers()
    if logged := re.search(r"\srange\[([^,\]]+), ([^,\]]+)\]", term.log):
        bounds = bounds if bounds.size else np.array(logged.groups(), dtype=float)
    if "range" in written and not term.specification and (stated := scope.vector(written["range"])) is not None:
        bounds = np.asarray(stated)
    if "range" in written and not bounds.size:
        raise scope.missing(written["range"], f"the range of {term}")
    if bounds.size and bounds[0] != bounds[-1]:
        low, high = bounds
        term.bounds = float(low), float(high)
    if term.diagonal:
        raise unsupported(f"a copy with a diagonal of its own, {term}")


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
        what, links = f"the group's graph in {term}", scope.links(term.name, term.width * np.arange(term.groups))
        graph = _sized(scope.graph(named, evaluated["graph"], what, links=links)[0], term.groups, term)
    options = flag("scale.model", True), flag("adjust.for.con.comp", True), flag("cyclic", False)
    hyper = hyperparameters(priors, "group.hyper")
    if model == "ar":
        order = scope.needed(fields.get("order", _NULL), f"the group's order in {term}").item()
        hyper = ar_hyperparameters(hyper, int(order), term)
    return GroupModel(model or "exchangeable", hyper, *options, graph)
