"""The right side of a formula to its terms, which are counted while they are expanded."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from mbym_jax.data.formula.syntax import Node, shortened
from mbym_jax.data.formula.values import MAX_TERMS
from mbym_jax.errors import InputError, notice

# A part may pass the limit on terms by some way, since a later minus can bring it back.
MAX_EXPANDED = 20 * MAX_TERMS
MAX_PRODUCTS = 10_000_000

# Each term's variables in the order typed, under a key with a bit set for each. The intercept has none.
Terms = dict[int, tuple[int, ...]]


class Variable(NamedTuple):
    name: str
    node: Node


def too_many(count: str) -> InputError:
    return InputError(
        f"the formula makes {count} terms, and the limit is {MAX_TERMS}. Use fewer interactions, or factors with "
        "fewer levels. Is a name a covariate?"
    )


def expand(tree: Node, names: Callable[[Node], tuple[str, str]]) -> tuple[list[Variable], list[tuple[int, ...]]]:
    """The variables, and each term as positions among them."""
    expansion = _Expansion(names)
    terms = [term for term in expansion.terms(tree, adding=True).values() if term]
    if expansion.intercept:
        terms = [(), *terms]
    if len(terms) > MAX_TERMS:
        raise too_many(f"at least {len(terms):,}")
    variables = expansion.variables
    bare = [frozenset(at for at in term if variables[at].node.kind != "number") for term in terms]
    for term, kept in zip(terms, bare, strict=True):
        if len(kept) < len(term) and (not kept or bare.count(kept) > 1):
            number = next(variables[at].name for at in term if at not in kept)
            raise InputError(f"the formula has the number {number} as a term. Put arithmetic in I(), as in I(x / 10).")
    return variables, terms


class _Expansion:
    def __init__(self, names: Callable[[Node], tuple[str, str]]) -> None:
        self.names = names
        self.variables: list[Variable] = []
        self.positions: dict[str, int] = {}
        self.intercept = True
        self.products = 0

    def terms(self, node: Node, adding: bool) -> Terms:
        """``adding`` is false after a minus, where 1 removes the intercept and 0 restores it."""
        if node.kind == "group":
            return self.terms(node.parts[0], adding)
        if node.kind == "number" and node.word in ("0", "1"):
            self.intercept = adding == (node.word == "1")
            return {0: ()} if node.word == "1" else {}
        if node.kind == "unary":
            _check_operator(node.labels[0], node)
            return self.joined({}, node.labels[0], node.parts[0], adding)
        if node.kind == "chain":
            terms = self.terms(node.parts[0], adding)
            for operator, part in zip(node.labels, node.parts[1:], strict=True):
                _check_operator(operator, node)
                terms = self.joined(terms, operator, part, adding)
                self.check(len(terms), len(terms))
            return terms
        name, key = self.names(node)
        at = self.positions.setdefault(key, len(self.variables))
        if at == len(self.variables):
            self.variables.append(Variable(name, node))
        return {1 << at: (at,)}

    def joined(self, left: Terms, operator: str, node: Node, adding: bool) -> Terms:
        if operator == "^":
            return self.power(left, node)
        while operator in "+-" and node.kind == "unary" and node.labels[0] != "!":
            operator, node = "+" if operator == node.labels[0] else "-", node.parts[0]
        intercept = self.intercept
        right = self.terms(node, adding != (operator == "-"))
        if operator == "+":
            return left | right | left
        if operator == "-":
            if any(right) and not any(key in left for key in right if key):
                notice(f'"- {shortened(node)}" in the formula removes no term. For a difference, write I(a - b).')
            return {key: term for key, term in left.items() if key not in right}
        if not left or not right:
            raise InputError(f'one side of "{operator}" in the formula has no term. Put arithmetic in I().')
        if 0 in right and self.intercept:
            self.intercept = intercept  # A 1 in a product is no request for the intercept.
        if len(left) == 1 and left.keys() == right.keys():
            name = shortened(node)
            notice(f'"{name} {operator} {name}" in a formula is just {name}, as in R. The square is I({name}^2).')
        if operator == ":":
            return self.product(left, right)
        if operator == "%in%":
            return self.product(left, self.whole(right))
        main = left | right | left if operator == "*" else left
        return main | self.product(left if operator == "*" else self.whole(left), right) | main

    def whole(self, terms: Terms) -> Terms:
        """The one term with all the variables of these."""
        return reduce(self.product, ({key: term} for key, term in terms.items()))

    def product(self, left: Terms, right: Terms) -> Terms:
        terms: Terms = {}
        for key, term in left.items():
            self.check(len(terms), len(right))
            for other_key, other in right.items():
                if key | other_key not in terms:
                    self.products += len(term) + len(other)
                    terms[key | other_key] = tuple(dict.fromkeys(term + other))
        return terms

    def check(self, size: int, products: int) -> None:
        self.products += products
        if size > MAX_EXPANDED:
            raise too_many(f"more than {MAX_EXPANDED:,}")
        if self.products > MAX_PRODUCTS:
            raise InputError("the formula takes too many steps to expand. Write it with fewer products and powers.")

    def power(self, base: Terms, node: Node) -> Terms:
        while node.kind == "group":
            node = node.parts[0]
        power = float(node.word.removesuffix("L")) if node.kind == "number" else 0
        if power < 1 or power % 1:
            raise InputError(
                f'"^{shortened(node)}" in the formula is an order of interaction, which must be a whole number from 1. '
                "For a power, write I(x^0.5)."
            )
        if len(base) == 1 and power > 1:
            name = ":".join(self.variables[at].name for term in base.values() for at in term)
            notice(f'"{name}^{node}" in a formula is just {name}, as in R. For the power, write I({name}^{node}).')
        terms = base
        # Orders above the number of variables add nothing.
        for _ in range(int(min(power - 1, len({at for term in base.values() for at in term})))):
            terms, before = self.product(terms, base), terms
            if list(terms.values()) == list(before.values()):
                break
        return terms


def _check_operator(operator: str, node: Node) -> None:
    if operator not in ("+", "-", "*", "/", ":", "^", "%in%"):
        random = (
            " For (1 | group) write iid(group), and for (0 + x | group) write x:iid(group)." if operator == "|" else ""
        )
        raise InputError(f'"{operator}" in "{shortened(node)}" does not join terms. Put it inside I().{random}')
