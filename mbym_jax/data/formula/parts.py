"""The right side of a formula, sorted into fixed effects, offsets and structured terms."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from mbym_jax.data.formula.covariates import evaluator_of
from mbym_jax.data.formula.left_side import left_side
from mbym_jax.data.formula.syntax import Node, Token, parse, shortened, split
from mbym_jax.data.formula.terms import Variable, expand
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError


class Product(NamedTuple):
    """A term with a structure: its calls, the variables that multiply them, and all of these as written."""

    calls: tuple[Node, ...]
    slopes: tuple[Node, ...]
    nodes: tuple[Node, ...]

    def __str__(self) -> str:
        return ":".join(map(str, self.nodes))


class Parts(NamedTuple):
    """A formula whose words are known to exist.

    Attributes
    ----------
    response, failures
        The response's column, and the second part of ``cbind``.
    fixed
        Each term as positions among ``variables``. Main effects come first, as in R.
    offsets
        The calls of ``offset``.
    """

    response: str
    failures: Node | None
    variables: list[Variable]
    fixed: list[tuple[int, ...]]
    offsets: list[Node]
    structured: list[Product]


def read_parts(formula: str, table: Table, structures: Collection[str] = ()) -> Parts:
    """Only a call is a structure, so a column may have the name of one."""
    response, failures = left_side(str(formula))
    evaluator = evaluator_of(table, {})
    column = evaluator.column_name(response.tokens[0])
    _, tokens = split(str(formula))
    special = {*structures, "offset"}
    evaluator.check_words(list(_outside(tokens, special)), structures)

    def names(node: Node) -> tuple[str, str]:
        for inner in list(node.walk())[1:]:
            if _calls(inner, special):
                raise InputError(f"{shortened(node)} in the formula: {inner.word}() cannot be part of an expression.")
        if _calls(node, special):
            return str(node), " ".join(f"{token.kind == 'text'}{token.word}" for token in node.tokens)
        return evaluator.names(node)

    variables, terms = expand(parse(tokens), names) if tokens else ([], [()])
    parts = Parts(column, failures, variables, [], [], [])
    for term in terms:
        nodes = tuple(variables[at].node for at in term)
        calls = tuple(node for node in nodes if _calls(node, structures))
        product = Product(calls, tuple(node for node in nodes if node not in calls), nodes)
        if any(_calls(node, ["offset"]) for node in nodes):
            if len(nodes) > 1:
                raise InputError(f"{shortened(product)} in the formula: an offset is a term of its own.")
            parts.offsets.append(nodes[0])
        elif calls:
            parts.structured.append(product)
        else:
            parts.fixed.append(term)
    for name, node in variables:
        if _calls(node, ["offset"]) and node not in parts.offsets:
            raise InputError(f"the formula subtracts {shortened(name)}. Put the sign inside, as in + offset(-x).")
    parts.fixed.sort(key=lambda term: sum(variables[at].node.kind != "number" for at in term))
    return parts


def _calls(node: Node, functions: Collection[str]) -> bool:
    return node.kind == "call" and node.word in functions


def _outside(tokens: list[Token], functions: Collection[str]) -> Iterator[Token]:
    """The tokens less the calls of ``functions``, whose arguments follow rules of their own."""
    depth = 0
    for token in tokens:
        if depth:
            depth += (token.text == "(") - (token.text == ")")
            depth = 0 if depth == 1 else depth
        elif token.kind == "function" and token.word in functions:
            depth = 1
        else:
            yield token


def files_named(formula: str) -> list[str]:
    """The texts that a formula gives as ``graph=``, ``C=``, ``A=`` or ``constraints=``."""
    _, tokens = split(formula)
    triples = zip(tokens, tokens[1:], tokens[2:], strict=False)
    return [
        value.word
        for key, _, value in triples
        if key.kind == "keyword" and key.text in ("graph", "C", "A", "constraints") and value.kind == "text"
    ]
