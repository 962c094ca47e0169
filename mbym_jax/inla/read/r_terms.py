"""The ``f()`` terms of a saved fit, from its formula, its log, and what is left of ``inla()``'s own frame.

That frame also holds the user's environment variables, so it is only ever asked for a few names.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mbym_jax.data.files.r_matrices import sparse_matrix
from mbym_jax.data.files.r_objects import RValue
from mbym_jax.data.graph_files.r_graphs import from_nb
from mbym_jax.errors import reading
from mbym_jax.graph.graph import asymmetric_pair
from mbym_jax.inla.read.saved_fit import Hyper, Term

MAX_ROWS = 20_000_000
OPTIONS = ("constr", "scale.model", "adjust.for.con.comp", "rankdef", "diagonal")
LOGGED = {
    "scale.model": r"scale\.model\[(\d)\]",
    "adjust.for.con.comp": r"adjust\.for\.con\.comp\[(\d)\]",
    "rankdef": r"rank-deficiency [^\[\n]*\[(\d+)\]",
    "diagonal": r"\sdiagonal=\[([\d.e+-]+)\]",
}


def part(name: str) -> Any:
    """A context or a decorator that blames this part of the fit for whatever cannot be made of it."""
    return reading(f"its {name}", "R-INLA writes it")


def as_written(name: str) -> str:
    """R-INLA's results and its log have ``|S|`` for the ``$`` in a name such as ``d$area``."""
    return name.replace("|S|", "$")


def log_sections(fit: RValue) -> dict[str, str]:
    """What the log says of each term."""
    pieces = re.split(r"\bsection=\[(.*?)\]", "\n".join(fit["logfile"].strings()))
    return {as_written(name): text for name, text in zip(pieces[1::2], pieces[2::2], strict=True)}


def text_of(value: RValue) -> str:
    """A single string or symbol."""
    return "".join(value.strings())


def evaluated(expression: RValue, fit: RValue) -> RValue:
    """A constant, or the value of a name in the fit's data or calling frame. A call is not run, so it is ``NULL``."""
    if expression.type.name != "SYM":
        return RValue() if expression.type.name == "LANG" else expression
    name, arguments = text_of(expression), fit[".args"]
    return arguments["data"][name] or arguments[".parent.frame"].variable(name)


def matrix_of(value: RValue) -> sparse.csr_array | None:
    """A plain matrix, one of the Matrix package, or the adjacency of an ``inla.graph`` or of spdep's ``nb``."""
    if not all(0 <= size <= MAX_ROWS for size in (*value.attribute("Dim").numbers(), *value["n"].numbers())):
        raise ValueError(f"a matrix claims a size that is not from 0 to {MAX_ROWS:,}")
    if value.classes[:1] == ["nb"]:
        return sparse.csr_array(from_nb(value).adjacency)
    if "inla.graph" in value.classes:
        neighbours = [own.numbers().astype(int) - 1 for _, own in value["nbs"].items()]
        size, columns = int(value["n"].numbers()[0]), np.concatenate(neighbours)
        rows = np.repeat(np.arange(len(neighbours)), [len(own) for own in neighbours])
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return sparse_matrix(value) if value.attribute("Dim") or value.numbers().ndim == 2 else None


def as_inla_reads(matrix: sparse.csr_array) -> sparse.csr_array:
    """R-INLA mirrors the upper triangle of a ``Cmatrix``, and ignores whatever lies below the diagonal."""
    if matrix.shape[0] != matrix.shape[1] or asymmetric_pair(matrix) is None:
        return matrix
    return sparse.csr_array(sparse.triu(matrix) + sparse.triu(matrix, 1).T)


@part("all.hyper")
def hyperparameters(owner: RValue, key: str = "hyper") -> list[Hyper]:
    """Those of one entry of ``all.hyper``."""
    return [
        Hyper(
            text_of(own["name"]),
            text_of(own["prior"]).strip(),
            own["param"].numbers(),
            float(own["initial"].numbers().sum()) if own["fixed"].numbers().any() else None,
        )
        for _, own in owner[key].items()
    ]


def f_calls(expression: RValue) -> Iterator[list[tuple[str, RValue]]]:
    """The arguments of each ``f()`` in a formula."""
    parts = list(expression.items())
    if parts and parts[0][1].strings() == ["f"]:
        yield parts[1:]
    else:
        for _, own in parts[1:]:
            yield from f_calls(own)


def inner_frame(fit: RValue) -> RValue:
    """The frame of ``inla()``, which the hyperparameters' transforms keep alive by accident."""
    scopes = [own["to.theta"] for _, term in fit["all.hyper"]["random"].items() for _, own in term["hyper"].items()]
    for _ in range(4):
        scopes = [outer for scope in scopes for outer in scope.scopes()]
        for scope in scopes:
            if scope.variable("gp")["random.spec"]:
                return scope
    return RValue()


def _specifications(fit: RValue) -> dict[str, RValue]:
    """The evaluated arguments of each ``f()``."""
    return {text_of(own["term"]): own for _, own in inner_frame(fit).variable("gp")["random.spec"].items()}


@part("formula, logfile or list of terms")
def read_terms(fit: RValue) -> list[Term]:
    """In the order of ``summary.random``."""
    calls = {text_of(call[0][1]): call for call in f_calls(fit[".args"]["formula"]) if call}
    priors = {as_written(text_of(own["hyperid"])): own for _, own in fit["all.hyper"]["random"].items() if own}
    logs, specifications = log_sections(fit), _specifications(fit)
    models, sizes = fit["model.random"].strings(), [own for _, own in fit["size.random"].items()]
    terms = []
    for at, name in enumerate(as_written(key) for key, _ in fit["summary.random"].items()):
        term = Term(name, "".join(models[at : at + 1]))
        # R-INLA mends names with brackets or spaces before it files their priors.
        term.hyper = hyperparameters(
            priors.get(name) or (next(iter(priors.values())) if len(priors) == 1 else RValue())
        )
        for size in sizes[at : at + 1]:
            with part(f"size.random for f({name})"):
                term.copies = int(np.prod([*size["ngroup"].numbers(), *size["nrep"].numbers()]))
        if name in calls:
            with part(f"graph, Cmatrix or other argument of f({name})"):
                _add_arguments(term, calls[name], specifications.get(name, RValue()), fit)
        log = logs.get(name, "")
        term.options |= {key: float(match[1]) for key, own in LOGGED.items() if (match := re.search(own, log))}
        term.scales = [(int(n), float(scale)) for n, scale in re.findall(r"size\[(\d+)\] scale\[([\d.e+-]+)\]", log)]
        terms.append(term)
    return terms


def _same_partition(labels: np.ndarray, others: np.ndarray) -> bool:
    return np.array_equal(pd.factorize(labels)[0], pd.factorize(others)[0])


def _add_arguments(term: Term, call: list[tuple[str, RValue]], specification: RValue, fit: RValue) -> None:
    written = {key: value for key, value in call[1:] if value}
    term.written = set(written)

    def given(key: str) -> RValue:
        return evaluated(written.get(key, RValue()), fit)

    for key in set(OPTIONS) & term.written:
        spelled = {"T": [1.0], "F": [0.0]}.get(text_of(written[key]), [])
        # On a map in pieces, f() turns constr into an extraconstr.
        turned = [1.0] * (key == "constr" and "extraconstr" not in written and bool(specification["extraconstr"]))
        values = [*spelled, *turned, *specification[key].numbers() * 1.0] if not given(key) else given(key).numbers()
        term.options[key] = float(values[0]) if len(values) else None
    for key in ("graph", "Cmatrix"):
        for value in (given(key), specification[key]):
            if (matrix := matrix_of(value)) is not None:
                term.matrix = as_inla_reads(matrix) if key == "Cmatrix" else matrix
                if (stated := value["cc"]["id"].numbers()).size:
                    term.has_old_components = not _same_partition(stated, connected_components(matrix)[1])
    if "extraconstr" in written:
        call_of = written["extraconstr"]
        extra = specification["extraconstr"] or given("extraconstr")
        sums, totals = (extra[key] or evaluated(call_of[key], fit) for key in ("A", "e"))
        term.sums, term.totals = matrix_of(sums), totals.numbers()
