"""The arguments of ``f()`` that only some models have, and the priors that span several hyperparameters."""

import re
from collections.abc import Callable

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError
from mbym_jax.inla.read.r_terms import as_inla_reads, matrix_of, text_of
from mbym_jax.inla.read.saved_fit import Hyper
from mbym_jax.inla.translate.source.scope import Scope, spelled, unsupported
from mbym_jax.inla.translate.source.term import InlaTerm

_NULL = RValue()
# What an SPDE's third basis gives, before it multiplies M1.
_TRANSFORMS: dict[str, Callable[[float], float]] = {
    "logit": lambda value: np.cos(np.pi / (1 + np.exp(-value))),
    "log": lambda value: 2 * np.exp(value) - 1,
}


def read_number(term: InlaTerm, scope: Scope, key: str, logged: str = "") -> float | None:
    """Read an argument from the frame, the log or the formula. It is None if it was left out."""
    if (found := term.specification[key].numbers()).size:
        return float(found.item())
    if logged and (match := re.search(logged, term.log)):
        return float(match[1])
    if key not in term.written or term.specification:
        return None
    return float(scope.needed(term.written[key], f"the {key} of {term}").item())


def _count(term: InlaTerm, scope: Scope, key: str, logged: str) -> int:
    found = read_number(term, scope, key, logged)
    if found is None or not 0 < found <= term.size:
        raise InputError(f"it does not hold a {key} for {term} that fits its {term.size:,} levels.")
    return int(found)


def _square(given: sparse.csr_array, size: int, term: InlaTerm) -> sparse.csr_array:
    """Return a ``Cmatrix`` as R-INLA reads it."""
    if given.shape != (size, size):
        raise InputError(f"{term} has {size:,} levels, and its Cmatrix has the shape {given.shape}.")
    matrix = as_inla_reads(given)
    if matrix is given or not sparse.tril(given, -1).count_nonzero():
        return matrix
    result = "is mirrored" if sparse.triu(given, 1).count_nonzero() else "is empty, so the levels are independent"
    term.cautions.append(
        f"The Cmatrix of {term} is not symmetric, and R-INLA ignores what lies below its diagonal. The upper triangle "
        f"{result}, here as there. Give R-INLA the whole symmetric matrix."
    )
    return matrix


def _matrix(term: InlaTerm, scope: Scope, key: str, spare: sparse.csr_array | None = None) -> sparse.csr_array:
    return scope.matrix(term.written.get(key, _NULL), term.specification[key], f"the {key} of {term}", spare)


def _elements(term: InlaTerm, scope: Scope, key: str) -> list[tuple[str, RValue]]:
    """Return the elements of an argument that is a list, as values or else as they are written."""
    expression = term.written.get(key, _NULL)
    if found := term.specification[key] or scope.value(expression):
        return list(found.items())
    if scope.fields(expression) is None:
        raise scope.missing(expression, f"the {key} of {term}")
    return list(expression.items())[1:]


def _generic(term: InlaTerm, scope: Scope) -> None:
    spare = scope.assumptions.matrices.get((term.model, term.size)) if scope.assumptions else None
    term.matrix = _square(_matrix(term, scope, "Cmatrix", spare), term.size, term)


def _generic3(term: InlaTerm, scope: Scope) -> None:
    for number, (_, given) in enumerate(_elements(term, scope, "Cmatrix"), 1):
        matrix = scope.matrix(given, _NULL, f"a Cmatrix of {term}")
        term.matrices[f"C{number}"] = _square(matrix, term.size, term)
    term.hyper = [*term.hyper[: len(term.matrices)], term.hyper[-1]]


def _z(term: InlaTerm, scope: Scope) -> None:
    term.matrices["Z"] = weights = _matrix(term, scope, "Z")
    rows, levels = weights.shape
    if rows + levels != term.size:
        raise InputError(f"{term} has {term.size:,} nodes, and its Z has the shape {weights.shape}.")
    given = _matrix(term, scope, "Cmatrix") if "Cmatrix" in term.written else sparse.eye_array(levels, format="csr")
    term.matrix = _square(given, levels, term)


def _slm(term: InlaTerm, scope: Scope) -> None:
    given = dict(_elements(term, scope, "args.slm"))
    for key in ("rho.min", "rho.max"):
        term.options[key.replace(".", "_")] = scope.needed(given.get(key, _NULL), f"the {key} of {term}").item()
    term.matrices["W"] = scope.matrix(given.get("W", _NULL), _NULL, f"the W of {term}")
    if term.matrices["W"].shape[0] < term.size:
        term.matrices["X"] = scope.matrix(given.get("X", _NULL), _NULL, f"the X of {term}")
        term.matrices["Q"] = as_inla_reads(scope.matrix(given.get("Q.beta", _NULL), _NULL, f"the Q.beta of {term}"))


def _seasonal(term: InlaTerm, scope: Scope) -> None:
    term.options["period"] = _count(term, scope, "season.length", r"\sseason=\[(\d+)\]")


def _ar(term: InlaTerm, scope: Scope) -> None:
    term.hyper = ar_hyperparameters(term.hyper, _count(term, scope, "order", r"\sorder=\[(\d+)\]"), term)


def ar_hyperparameters(hyper: list[Hyper], order: int, term: InlaTerm) -> list[Hyper]:
    """Keep the precision and the partial autocorrelations of this ``order``. R-INLA lists ten of those."""
    return [hyper[0], *_one_by_one(hyper[1 : order + 1], term)]


def _iidkd(term: InlaTerm, scope: Scope) -> None:
    order = _count(term, scope, "order", r"\sdim=\[(\d+)\]") if term.model == "iidkd" else int(term.model[3])
    term.options["order"], term.hyper = order, term.hyper[: order * (order + 1) // 2]


def _spde2(term: InlaTerm, scope: Scope) -> None:
    expression = term.written.get("model", _NULL)
    parts = scope.value(expression)["param.inla"]
    if not parts:
        raise scope.missing(expression, f"the SPDE model of {term}, with its mesh's matrices")
    # Only the data are surely as they were for the fit.
    term.graph_is_supplied = not scope.arguments["data"][spelled(expression)]
    found = {key: matrix_of(parts[key]) for key in ("M0", "M1", "M2", "B0", "B1", "B2")}
    matrices = {key: matrix for key, matrix in found.items() if matrix is not None and matrix.shape[0] == term.size}
    if len(matrices) < len(found):
        raise InputError(f"{term} has {term.size:,} nodes, and its SPDE model does not. It is another mesh's.")
    bases = np.array([matrices.pop(key).toarray() for key in ("B0", "B1", "B2")])
    if np.ptp(bases, axis=1).max() > 1e-12 * abs(bases).max():
        raise unsupported(f"an SPDE that is not stationary, {term}")
    coefficients = bases[:, 0]
    if transform := _TRANSFORMS.get(text_of(parts["transform"])):
        if coefficients[2, 1:].any():
            raise unsupported(f'an oscillating SPDE with the transform "{text_of(parts["transform"])}", {term}')
        coefficients[2, 0] = transform(coefficients[2, 0])
    term.matrices = matrices | {"B": sparse.csr_array(coefficients)}
    term.hyper = _one_by_one(term.hyper[: coefficients.shape[1] - 1], term)
    # Its results number the nodes from 0, and its index from 1.
    term.values = np.arange(term.size) + 1.0


def _one_by_one(hyper: list[Hyper], term: InlaTerm) -> list[Hyper]:
    """Give each hyperparameter its own part of a joint prior, which R-INLA lists with the first."""
    joint = hyper[0].prior.lower().replace(".", "") if hyper else ""
    if joint == "pcmatern":
        (of_range, of_sigma, dimension), (first, second) = hyper[0].param, hyper
        return [
            first._replace(prior="pcmatern range", param=np.array([of_range, dimension])),
            second._replace(prior="pcmatern sigma", param=np.array([of_sigma])),
        ]
    if joint not in ("mvnorm", "mvgaussian"):
        return hyper
    free = [at for at, one in enumerate(hyper) if one.fixed_at is None]
    means, precision = np.split(hyper[0].param.ravel(), [len(free)])
    if precision.size != len(free) ** 2 or np.count_nonzero(precision) > np.count_nonzero(precision[:: len(free) + 1]):
        raise unsupported(f"an mvnorm prior whose precision is not diagonal, in {term}")
    apart = list(hyper)
    for at, mean, of_one in zip(free, means, precision[:: len(free) + 1], strict=True):
        apart[at] = hyper[at]._replace(prior="normal", param=np.array([mean, of_one]))
    return apart


READERS: dict[str, Callable[[InlaTerm, Scope], None]] = {
    **dict.fromkeys(("generic0", "generic1", "generic2"), _generic),
    **dict.fromkeys(("iid2d", "iid3d", "iid4d", "iid5d", "iidkd"), _iidkd),
    "generic3": _generic3,
    "z": _z,
    "slm": _slm,
    "seasonal": _seasonal,
    "ar": _ar,
    "spde2": _spde2,
}
