"""A formula and a table to a design matrix.

formulaic runs parts of a formula as Python. So column names are swapped for neutral ones before it sees
them, and every expression is checked against a short list first.
"""

import ast
import re
import unicodedata
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula

from mbym_jax.data.table import MISSING, Table, look_alikes
from mbym_jax.errors import InputError, first_few, notice

ELEMENTWISE = ("abs", "exp", "log", "log10", "log1p", "log2", "sqrt")
TRANSFORMS = ("C", "I", "bs", "center", "cr", "poly", "scale")
MAX_TERMS = 500
_TOKEN = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'|([\w.]+)(\s*\(|\s*=(?!=))?""")
_STAND_IN = re.compile(r"_column(\d+)_")
_ARITHMETIC = (
    *(ast.Expression, ast.Load, ast.Name, ast.Constant, ast.Call, ast.keyword, ast.BinOp, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UAdd, ast.USub, ast.Compare, ast.cmpop, ast.List),
)


@dataclass(frozen=True)
class Design:
    """The response's column, and the matrix ``X`` ``(row, term)`` with its terms' names."""

    response: str
    terms: tuple[str, ...]
    matrix: np.ndarray


def response_name(formula: str) -> str:
    """The column before the "~". ``build_design`` checks that there is one."""
    token = _TOKEN.match(formula.strip())
    return unicodedata.normalize("NFC", token[1] or token[2] or "") if token else ""


def build_design(formula: str, table: Table, categories: dict[str, Any]) -> Design:
    """Evaluate ``formula``. ``categories`` holds the columns that are names even if they look like numbers."""
    columns: list[str] = []
    left, tilde, right = _TOKEN.sub(lambda token: _stand_in(token, table, columns), str(formula)).partition("~")
    if not tilde or not _STAND_IN.fullmatch(left.strip()) or "~" in right or "|" in right:
        raise InputError(
            f'formula "{formula}" must be one column, "~" and the terms, as in "cases ~ 1 + income". '
            "Put `backticks` around a name with spaces."
        )

    def restore(text: object) -> str:
        return _STAND_IN.sub(lambda match: columns[int(match[1])], str(text))

    try:
        parsed = Formula(right)
        for expression in {f.expr for term in parsed for f in term.factors if f.eval_method.value == "python"}:
            _check_expression(ast.parse(expression, mode="eval"))
        used = {int(number) for number in _STAND_IN.findall(right)}
        data = {f"_column{at}_": _covariate(table, columns[at], categories) for at in sorted(used)}
        context = {name: getattr(np, name) for name in ELEMENTWISE}
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("error", module="formulaic")
            matrix = parsed.get_model_matrix(
                pd.DataFrame(data, index=range(len(table))), context=context, na_action="ignore"
            )
            values = matrix.to_numpy(dtype=float)
    except InputError as error:
        raise InputError(restore(error)) from None
    except Exception as error:  # formulaic passes on whatever an expression raises
        raise InputError(f'formula "{formula}": {restore(error).splitlines()[0]}') from None

    terms = tuple(restore(name) for name in matrix.columns)
    if len(terms) > MAX_TERMS:
        raise InputError(f"the formula makes {len(terms)} terms, and the limit is {MAX_TERMS}. Is a name a covariate?")
    for row, term in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"{table.place(row)}: the term {terms[term]} comes to {values[row, term]}.")
    return Design(columns[0], terms, values)


def _stand_in(token: re.Match[str], table: Table, columns: list[str]) -> str:
    quoted, word, follower = token.groups()
    if follower and "(" in follower:
        function = word.removeprefix("np.")
        if function not in ELEMENTWISE + TRANSFORMS:
            hints = {"f": " The spatial effect is set by latent.", "offset": " Use expected for an offset."}
            raise InputError(
                f"the formula calls {word}(), and it may call only {', '.join(ELEMENTWISE + TRANSFORMS)}."
                + hints.get(function, "")
            )
        return function + follower
    if quoted is None and (word is None or follower or re.fullmatch(r"[\d.]+(e\d*)?|True|False", word)):
        return token[0]
    name = word if quoted is None else quoted
    table.column(name)
    if name not in columns:
        columns.append(name)
    return f"_column{columns.index(name)}_"


def _check_expression(tree: ast.Expression) -> None:
    def has_column(node: ast.AST) -> bool:
        return any(isinstance(part, ast.Name) and _STAND_IN.fullmatch(part.id) for part in ast.walk(node))

    for node in ast.walk(tree):
        allowed = isinstance(node, _ARITHMETIC)
        if isinstance(node, ast.Name):
            allowed = node.id in ELEMENTWISE + TRANSFORMS or has_column(node)
        elif isinstance(node, ast.Call):
            name = getattr(node.func, "id", None)
            sizes = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            huge = any(_number(size) > MAX_TERMS or isinstance(size, ast.BinOp) for size in sizes)
            allowed = name in ELEMENTWISE + TRANSFORMS and not (name in ("bs", "cr", "poly") and huge)
        elif isinstance(node, ast.BinOp):
            # Python would take for ever over 9**9**9, and would repeat text or a list that is multiplied.
            sides = (node.left, node.right)
            allowed = not any(isinstance(s, ast.List) or isinstance(getattr(s, "value", 0), str) for s in sides)
            if isinstance(node.op, ast.Pow) and not has_column(node):
                allowed &= all(0 < _number(side) <= 100 for side in sides)
        if not allowed:
            raise InputError(
                f'the formula holds "{ast.unparse(tree)}", and it may hold only columns, arithmetic '
                f"(+ - * / ** and comparisons) and {', '.join(ELEMENTWISE + TRANSFORMS)}."
            )


def _number(node: ast.AST) -> float:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, int | float) else 0


def _covariate(table: Table, name: str, categories: dict[str, Any]) -> Any:
    """Numbers, unless the column is plainly one of names."""
    if name in categories:
        return categories[name]
    column = table.column(name)
    texts = table.texts(name)
    missing = np.array([text.upper() in MISSING for text in texts])
    table.refuse(missing, name, "is a missing covariate. Fill it in, or remove the row.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    _, other_text = table.parse(name)
    levels = sorted(set(texts))
    if other_text.mean() < 0.5 and len(set(texts[other_text])) < len(levels) / 2:
        return table.numbers(name)
    if len(levels) > 20 and len(levels) > len(table) / 4:
        table.refuse(other_text, name, f"is not a number, and {len(levels)} different texts are too many for a factor.")
    if twins := look_alikes(levels):
        notice(f'{table.source}: {first_few(twins)} in "{name}" look alike, and are taken as different levels.')
    return pd.Categorical(texts, levels)


def check_rank(design: Design, rows: np.ndarray) -> None:
    """Refuse terms that the informative ``rows`` cannot tell apart."""
    matrix = design.matrix[rows]
    if not design.terms:
        return
    lengths = np.linalg.norm(matrix, axis=0)
    if (lengths == 0).any():
        names = first_few(np.asarray(design.terms)[lengths == 0])
        raise InputError(f"the term {names} is 0 in every row that has a response. Remove it from the formula.")
    _, singular, directions = np.linalg.svd(np.linalg.qr(matrix / lengths, mode="r"))
    if len(singular) < len(design.terms) or singular[-1] < 1e-9:
        names = first_few(np.asarray(design.terms)[abs(directions[-1]) > 1e-6], 10)
        raise InputError(f"the terms {names} are collinear. Remove one from the formula, or centre large covariates.")
