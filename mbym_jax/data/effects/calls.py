"""The arguments of a structure, such as ``rw1(year, cyclic=True)``, checked against its signature."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mbym_jax.data.formula.evaluation import Evaluator
from mbym_jax.data.formula.syntax import Node, Token
from mbym_jax.data.formula.values import LOGICAL, Vector
from mbym_jax.data.term_rows import Signature
from mbym_jax.errors import InputError, nearest


class Source(NamedTuple):
    """A file's path if it is ``quoted``, or else a key of ``objects``."""

    name: str
    quoted: bool


# These belong to the term as a whole, whichever of its structures they are written on.
OF_LOADING: dict[str, type] = {"sharing": str, "loading_min": float, "loading_max": float}
OF_TERM: dict[str, type] = {"name": str, "by": Node, "loading": Node, **OF_LOADING}
_IMPLIED: dict[str, dict[str, type]] = {
    "names": {"A": Source},
    "order": {"bins": int, "A": Source},
    "map": {"graph": Source, "id": str, "layer": str, "A": Source},
    "matrix": {"C": Source, "A": Source},
    "matrices": {"A": Source},
    "spline": {"k": int},
    "structure": {"structure": Source, "A": Source},
}
_RENAMED = {"scale.model": "scale", "constr": "sum_to_zero", "Cmatrix": "C", "extraconstr": "constraints"}
_ADVICE = {
    "replicate": "For replicates, multiply the term by :iid(column).",
    "group": "For a group model, multiply the term by a second structure, such as :ar1(year).",
    "copy": "For a copy, write loading=column.",
    "model": "The function's name is the model.",
    **dict.fromkeys(("hyper", "prior", "sigma", "phi", "rho"), "A term's priors go under [priors.NAME]."),
}


class Call(NamedTuple):
    """``columns`` are the arguments without a keyword, ``options`` the signature's, and ``given`` all the others."""

    structure: str
    signature: Signature
    columns: tuple[Node, ...]
    options: Mapping[str, Any]
    given: Mapping[str, Any]
    # With ``A=``, the levels may go by a name that is no column of the table. ``columns`` is then empty.
    levels_name: str | None = None


def read_call(node: Node, signature: Signature, evaluator: Evaluator) -> Call:
    """Keywords are spelled in full, so that a new one never changes what a formula means."""
    types = {**signature.options, **dict.fromkeys(signature.matrices, Source), **_IMPLIED[signature.on], **OF_TERM}
    if not signature.multivariate and node.word not in ("generic2", "custom", "rgeneric"):
        types |= {"constraints": Source, "centre": Source}
    columns, values = [], {}
    for keyword, part in zip(node.labels, node.parts, strict=True):
        if not keyword:
            columns.append(part)
        elif keyword not in types:
            like = f' (it is "{_RENAMED[keyword]}" here)' if _RENAMED.get(keyword) in types else ""
            like = like or ("" if keyword in _ADVICE else nearest(keyword, types))
            takes = f"{node.word}() takes {', '.join(types)}. {_ADVICE.get(keyword, '')}"
            raise InputError(f'there is no argument "{keyword}"{like}. {takes}'.strip())
        elif keyword in values:
            raise InputError(f"{keyword} is given twice.")
        else:
            values[keyword] = _value(keyword, part, types[keyword], evaluator)
    if not columns:
        raise InputError(f"{node.word}() needs a column, as in {node.word}(x).")
    if len(columns) > 1 and values.keys() & {"constraints", "centre"}:
        raise InputError("constraints and centre go with a structure on one column.")
    if len(columns) > 1 and node.word != "iid":
        raise InputError(
            f"{node.word}() takes one column, and its other arguments by name. For a slope, write x:{node.word}"
            f"({columns[0]}), and for a second structure, {node.word}({columns[0]}):iid(x)."
        )
    if signature.on == "matrix" and "C" not in values:
        raise InputError(f'{node.word}() needs its matrix, as in C="matrix.mtx".')
    if signature.on == "structure" and "structure" not in values:
        raise InputError(
            f'{node.word}() needs its structure, as in structure=s with objects={{"s": mb.Structure(...)}}.'
        )
    if node.word in ("icar", "bym", "bym2") and "constraints" in values and "sum_to_zero" in values:
        raise InputError("constraints take the place of the sums to zero. Leave sum_to_zero out.")
    for keyword in ("id", "layer"):
        if keyword in values and "graph" not in values:
            raise InputError(f"{keyword} is about a second map, so it needs graph=.")
    options = {key: values.pop(key) for key in signature.options if key in values}
    if "A" in values and (len(columns) > 1 or "bins" in values):
        raise InputError("with A=, a structure takes one name for its levels, and no bins.")
    if "A" in values and columns[0].is_name and evaluator.table.find(columns[0].word) is None:
        return Call(node.word, signature, (), options, values, levels_name=columns[0].word)
    return Call(node.word, signature, tuple(_column(part, evaluator) for part in columns), options, values)


def _column(node: Node, evaluator: Evaluator) -> Node:
    """An expression of columns. Where only a column can stand, text in quotes names one."""
    if node.kind == "text":
        node = Node("quoted", (Token("quoted", f"`{node.word}`"),))
    evaluator.check_words(list(node.tokens))
    if not any(map(evaluator.is_column, node.tokens)):
        raise InputError(f"{node} is not a column of the table.")
    return node


def _value(keyword: str, node: Node, kind: type, evaluator: Evaluator) -> Any:
    if kind is Node:
        return _column(node, evaluator)
    if kind is Source:
        if node.kind != "text" and not node.is_name:
            raise InputError(f"{keyword} must be a file's path in quotes, or a name from objects.")
        return Source(node.word, node.kind == "text")
    if kind is bool:
        if node.kind != "name" or node.word not in LOGICAL:
            raise InputError(f"{keyword} must be True or False, not {node}.")
        return bool(LOGICAL[node.word])
    if kind is str:
        if node.kind != "text":
            raise InputError(f"{keyword} must be text in quotes, not {node}.")
        return node.word
    is_arithmetic = all(token.kind in ("number", "symbol") for token in node.tokens)
    value = evaluator.evaluate(node) if is_arithmetic else None
    if not isinstance(value, Vector) or (kind is int and value.number(keyword) % 1):
        wanted = "a whole number" if kind is int else "a number"
        raise InputError(f"{keyword} must be {wanted}, not {node}.")
    return kind(value.number(keyword))
