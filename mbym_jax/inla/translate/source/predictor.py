"""The matrix ``A`` of ``control.predictor``, which ``inla.stack()`` and inlabru write."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.errors import InputError
from mbym_jax.inla.read.r_terms import matrix_of, part, text_of
from mbym_jax.inla.translate.source.scope import NotInFileError, unsupported

# inlabru keeps a component's mappers some levels down in its lists.
MAPPER_DEPTH = 7


@part("control.predictor$A")
def read_projection(fit: RValue, count: int) -> sparse.csr_array:
    """Return ``A``, from the rows of the formula's data to the ``count`` observations. It may be the identity."""
    _refuse_nonlinear(fit["bru_info"])
    given = fit[".args"]["control.predictor"]["A"]
    if not given:
        return sparse.eye_array(count, format="csr")
    if (matrix := matrix_of(given)) is None:
        raise NotInFileError("it does not hold the matrix A of control.predictor. Give R-INLA the matrix, not a file.")
    if matrix.shape[0] != count or np.isinf(matrix.data).any():
        raise InputError(f"the A of control.predictor is not a finite matrix with a row for each of {count:,} rows.")
    matrix.data = np.nan_to_num(matrix.data)
    return matrix


def _refuse_nonlinear(bru_info: RValue) -> None:
    """R-INLA fitted only the last of inlabru's linear approximations, which is not the user's model."""
    likelihoods = [likelihood for _, likelihood in (bru_info["lhoods"] or bru_info["model"]["lhoods"]).items()]
    if not all(map(_is_linear, likelihoods)) or not all(_linear_flags(bru_info["model"]["effects"], MAPPER_DEPTH)):
        raise unsupported("a non-linear predictor from inlabru")


def _is_linear(likelihood: RValue) -> bool:
    """Older versions call every written predictor non-linear, even a plain sum of components."""
    if (likelihood["linear"] or likelihood["pred_expr"]["is_linear"]).numbers().any():
        return True
    sides = [side for _, side in likelihood["formula"].items()]
    return bool(sides) and _is_sum_of_names(sides[-1])


def _is_sum_of_names(expression: RValue) -> bool:
    if expression.type.name != "LANG":
        return True
    function, *arguments = (argument for _, argument in expression.items())
    return text_of(function) in ("+", "-", "(") and all(map(_is_sum_of_names, arguments))


def _linear_flags(value: RValue, depth: int) -> Iterator[bool]:
    if value.type.name != "VEC" or not depth:
        return
    for name, element in value.items():
        if name == "is_linear":
            yield bool(element.numbers().all())
        else:
            yield from _linear_flags(element, depth - 1)
