"""R-INLA's hyperpriors as log densities of its internal ``theta``, up to a constant."""

import ast
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import interpolate, special

from mbym_jax.inla.read.saved_fit import Hyper

NAMED: dict[str, Callable[..., np.ndarray]] = {
    "loggamma": lambda x, shape, rate: shape * x - rate * np.exp(x),
    "pcprec": lambda x, u, a: np.log(a) / u * np.exp(-x / 2) - x / 2,
    "logitbeta": lambda x, a, b: a * special.log_expit(x) + b * special.log_expit(-x),
    "flat": lambda x, *_: 0 * x,
    **dict.fromkeys(("normal", "gaussian"), lambda x, mean, precision: -precision * (x - mean) ** 2 / 2),
    **dict.fromkeys(
        ("logtnormal", "logtgaussian"), lambda x, mean, precision: -precision * (np.exp(-x / 2) - mean) ** 2 / 2 - x / 2
    ),
}
_OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
_SIGNS = {ast.USub: np.negative, ast.UAdd: np.positive}
_FUNCTIONS = {"exp": np.exp, "log": np.log, "ln": np.log, "sqrt": np.sqrt, "abs": np.abs, "pow": np.power}
_FUNCTIONS |= {"lgamma": special.gammaln, "gamma": special.gamma}
MAX_EXPRESSION = 2000


def _arithmetic(node: ast.AST, known: Mapping[str, Any], variable: Callable[[str], np.ndarray]) -> Any:
    """Python only parses the text. Whatever is not a number, a name, an operator or a listed function is refused."""

    def value(part: ast.AST) -> Any:
        return _arithmetic(part, known, variable)

    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id=name):
            return known[name] if name in known else variable(name)
        case ast.UnaryOp():
            return _SIGNS[type(node.op)](value(node.operand))
        case ast.BinOp():
            return _OPERATORS[type(node.op)](value(node.left), value(node.right))
        case ast.Call(func=ast.Name(id=name), keywords=[]) if len(node.args) == 1 + (name == "pow_"):
            return _FUNCTIONS[name[:-1]](*map(value, node.args))
    raise ValueError


def _expression(text: str, theta: np.ndarray) -> np.ndarray:
    """Statements ``name = ...;`` and a last ``return(...)``. The one name that is never set is ``theta``."""
    known: dict[str, Any] = {"pi_": np.pi}
    unset = set()

    def variable(name: str) -> np.ndarray:
        unset.add(name)
        return theta

    # The suffix keeps names such as lambda from being Python's words.
    text = re.sub(r"(?<![\w.])[A-Za-z_]\w*", r"\g<0>_", " ".join(text.split())).replace("^", "**")
    for statement in filter(str.strip, text.split(";")):
        name, _, formula = statement.replace("return_", "result =").partition("=")
        last = known[name.strip()] = _arithmetic(ast.parse(formula.strip(), mode="eval").body, known, variable)
    if len(unset) > 1:
        raise ValueError
    return last + 0 * theta


@np.errstate(all="ignore")
def log_density(hyper: Hyper, theta: np.ndarray) -> np.ndarray | None:
    """None if the prior cannot be read. It is NaN beyond the ends of a table."""
    kind, _, body = hyper.prior.partition(":")
    try:
        if kind == "table":
            x, density = np.array(body.split(), float).reshape(2, -1)
            return interpolate.CubicSpline(x, density, extrapolate=False)(theta)
        if kind == "expression":
            return _expression(body, theta) if len(body) <= MAX_EXPRESSION else None
        return NAMED[kind.lower().replace(".", "")](theta, *hyper.param)
    except (ValueError, KeyError, TypeError, SyntaxError, OverflowError, RecursionError, UnboundLocalError):
        return None
