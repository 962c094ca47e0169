"""What a saved fit says of its ``f()`` terms: in its formula, its log, and what is left of ``inla()``'s frame.

That frame also holds the user's environment variables, so it is only ever asked for a few names.
"""

import re
from collections.abc import Iterator
from contextlib import _GeneratorContextManager

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_matrices import sparse_matrix
from mbym_jax.data.files.r_objects import RValue
from mbym_jax.data.graph_files.r_graphs import from_nb
from mbym_jax.errors import reading
from mbym_jax.graph.graph import asymmetric_pair
from mbym_jax.inla.read.saved_fit import Hyper, SavedTerm

MAX_ROWS = 20_000_000


def part(name: str) -> _GeneratorContextManager[None]:
    """Return a context or a decorator that blames this part of the fit for whatever cannot be made of it."""
    return reading(f"its {name}", "R-INLA writes it")


def as_written(name: str) -> str:
    """R-INLA's results and its log have ``|S|`` for the ``$`` in a name such as ``d$area``."""
    return name.replace("|S|", "$")


def log_sections(fit: RValue) -> dict[str, str]:
    """Return what the log says of each term."""
    pieces = re.split(r"\bsection=\[(.*?)\]", "\n".join(fit["logfile"].strings()))
    return {as_written(name): text for name, text in zip(pieces[1::2], pieces[2::2], strict=True)}


def text_of(value: RValue) -> str:
    """Read a single string or symbol."""
    return "".join(value.strings())


def matrix_of(value: RValue) -> sparse.csr_array | None:
    """Read a plain matrix, one of the Matrix package, or the adjacency of an ``inla.graph`` or of spdep's ``nb``."""
    if not all(0 <= size <= MAX_ROWS for size in (*value.attribute("Dim").numbers(), *value["n"].numbers())):
        raise ValueError(f"a matrix claims a size that is not from 0 to {MAX_ROWS:,}")
    if value.classes[:1] == ["nb"]:
        return sparse.csr_array(from_nb(value).adjacency)
    if "inla.graph" in value.classes:
        neighbours = [areas.numbers().astype(int) - 1 for _, areas in value["nbs"].items()]
        size, columns = int(value["n"].numbers()[0]), np.concatenate(neighbours)
        rows = np.repeat(np.arange(len(neighbours)), [len(areas) for areas in neighbours])
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return sparse_matrix(value) if value.attribute("Dim") or value.numbers().ndim == 2 else None


def as_inla_reads(matrix: sparse.csr_array) -> sparse.csr_array:
    """R-INLA mirrors the upper triangle of a ``Cmatrix``, and ignores whatever lies below the diagonal."""
    if matrix.shape[0] != matrix.shape[1] or asymmetric_pair(matrix) is None:
        return matrix
    return sparse.csr_array(sparse.triu(matrix) + sparse.triu(matrix, 1).T)


@part("all.hyper")
def hyperparameters(owner: RValue, key: str = "hyper") -> list[Hyper]:
    """Read the priors in one entry of ``all.hyper``."""
    return [
        Hyper(
            text_of(entry["name"]),
            text_of(entry["prior"]).strip(),
            entry["param"].numbers(),
            float(entry["initial"].numbers().sum()) if entry["fixed"].numbers().any() else None,
        )
        for _, entry in owner[key].items()
    ]


def f_calls(expression: RValue) -> Iterator[list[tuple[str, RValue]]]:
    """Return the arguments of each ``f()`` in a formula."""
    parts = list(expression.items())
    if parts and parts[0][1].strings() == ["f"]:
        yield parts[1:]
    else:
        for _, argument in parts[1:]:
            yield from f_calls(argument)


def inner_frame(fit: RValue) -> RValue:
    """Return the frame of ``inla()``, which the hyperparameters' transforms keep alive by accident."""
    scopes = [hyper["to.theta"] for _, term in fit["all.hyper"]["random"].items() for _, hyper in term["hyper"].items()]
    for _ in range(4):
        scopes = [outer for scope in scopes for outer in scope.scopes()]
        for scope in scopes:
            if scope.variable("gp")["random.spec"]:
                return scope
    return RValue()


@part("list of terms")
def read_terms(fit: RValue) -> list[SavedTerm]:
    """Read the terms, in the order of ``summary.random``."""
    models, sizes = fit["model.random"].strings(), [size for _, size in fit["size.random"].items()]
    terms = []
    for at, name in enumerate(as_written(key) for key, _ in fit["summary.random"].items()):
        size = sizes[at] if at < len(sizes) else RValue()
        with part(f"size.random for f({name})"):
            copies = int(np.prod([*size["ngroup"].numbers(), *size["nrep"].numbers()]))
        terms.append(SavedTerm(name, "".join(models[at : at + 1]), copies))
    return terms
