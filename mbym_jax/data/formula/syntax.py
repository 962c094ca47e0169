"""The text of a formula to a tree, with R's precedence."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mbym_jax.errors import InputError

MAX_LENGTH = 100_000
MAX_DEPTH = 100
COMPARISONS = ("==", "!=", "<=", ">=", "<", ">")
_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
    |(?P<quoted>`[^`]*`)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?(?![\w.]))
    |(?P<function>[\w.]+(?:::[\w.]+)?(?=\s*\())
    |(?P<keyword>[\w.]+(?=\s*=(?!=)))
    |(?P<name>[\w.]+)
    |(?P<symbol>%in%|%/%|%%|\*\*|[=!<>]=|&&|\|\||.)""",
    re.VERBOSE,
)
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6}
_BINDING |= {"%in%": 7, "%%": 7, "%/%": 7, ":": 8, "^": 10, "**": 10}
_HINTS = {
    "$": " Name a column without its table.",
    "&&": " Write & for rows.",
    "||": " Write | for rows.",
    "=": " Write == to compare.",
    "%": " Write %% for a remainder.",
    **dict.fromkeys("`\"'", " This quote is never closed."),
}


class Token(NamedTuple):
    """``kind`` is a group of the pattern, or "end". ``spaced`` says that a space comes before."""

    kind: str
    text: str
    spaced: bool = False

    @property
    def word(self) -> str:
        """The text without its quotes or its package."""
        if self.kind == "function":
            return re.sub(r"^(np\.|(splines|stats|base)::)", "", self.text)
        return self.text[1:-1] if self.kind in ("quoted", "text") else self.text


@dataclass(frozen=True)
class Node:
    """One token, or a "call", "list", "group", "braces", "unary" or "chain" of ``parts``.

    ``labels`` holds a call's keywords ("" for none), or the operators, which a chain applies from left to right.
    """

    kind: str
    tokens: tuple[Token, ...]
    parts: tuple["Node", ...] = ()
    labels: tuple[str, ...] = ()

    @property
    def word(self) -> str:
        return self.tokens[0].word

    @property
    def is_name(self) -> bool:
        return self.kind in ("name", "quoted")

    def __str__(self) -> str:
        """As it was typed, on one line and without backticks."""
        line = ""
        for token in self.tokens:
            if token.spaced:
                line += " "
            line += token.word if token.kind == "quoted" else token.text
        return line.strip()

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()


def shortened(text: object) -> str:
    """Text that fits in a message."""
    line = " ".join(str(text).split())
    return line if len(line) <= 120 else line[:117] + "..."


def tokens_of(text: str) -> list[Token]:
    """Without the spaces and comments."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    tokens, spaced = [], False
    for match in _TOKEN.finditer(unicodedata.normalize("NFC", text)):
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), match[0], spaced))
        spaced = match.lastgroup == "space"
    return tokens


def split(formula: str) -> tuple[list[Token], list[Token]]:
    """The tokens on each side of the "~"."""
    tokens = tokens_of(formula)
    tildes = [at for at, token in enumerate(tokens) if token.text == "~"]
    if len(tildes) != 1 or not tildes[0]:
        raise wrong_shape(formula)
    return tokens[: tildes[0]], tokens[tildes[0] + 1 :]


def wrong_shape(formula: str) -> InputError:
    return InputError(
        f'formula "{shortened(formula)}" must be one column, "~" and the terms, as in "cases ~ 1 + income". A binomial '
        "response may also be cbind(cases, n - cases). Put `backticks` around a name with spaces."
    )


def parse(tokens: list[Token], among_terms: bool = True) -> Node:
    """One side of a formula, or an expression that is not ``among_terms``."""
    parser = _Parser(tokens)
    tree = parser.expression(0, among_terms)
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = (*tokens, Token("end", ""))
        self.at = self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def take(self) -> Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def expect(self, text: str) -> None:
        if self.next.text != text:
            raise self.unexpected(f'a closing "{text}"')
        self.at += 1

    def unexpected(self, wanted: str) -> InputError:
        before = str(Node("chain", self.tokens[max(self.at - 8, 0) : self.at])) or "~"
        if self.next.kind == "end":
            return InputError(f'the formula lacks {wanted} after "{shortened(before)}".')
        hint = _HINTS.get(self.next.text, "")
        if self.next.kind != "symbol":
            hint = " Put + between terms, and `backticks` around a name with spaces."
        return InputError(
            f'the formula cannot be read at "{shortened(self.next.text)}", after "{shortened(before)}". It may hold '
            f"only columns, numbers, quoted text, operators and calls.{hint}"
        )

    def expression(self, floor: int, among_terms: bool) -> Node:
        """Read on while operators bind more tightly than ``floor``."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"the formula is nested more than {MAX_DEPTH} deep, which is the limit.")
        start, parts = self.at, [self.operand(among_terms)]
        operators: list[str] = []
        while (binding := _BINDING.get(self.next.text, 0)) > floor:
            operator = self.take().text.replace("**", "^")
            if operator in COMPARISONS and operators and operators[-1] in COMPARISONS:
                raise InputError("the formula chains two comparisons. Join them with &, as in I(1 < x & x < 5).")
            operators.append(operator)
            parts.append(self.expression(binding - (operator == "^"), among_terms))
        self.depth -= 1
        return Node("chain", self.tokens[start : self.at], tuple(parts), tuple(operators)) if operators else parts[0]

    def operand(self, among_terms: bool) -> Node:
        start, token = self.at, self.next
        if token.kind in ("keyword", "end") or (token.kind == "symbol" and token.text not in "+-!([{"):
            self.at += token.kind == "keyword"
            raise self.unexpected("a term")
        self.take()
        kind = token.kind
        parts: list[Node] = []
        labels: list[str] = []
        if token.kind == "function":
            self.expect("(")
            kind, (parts, labels) = "call", self.arguments(")")
        elif token.text == "[":
            kind, (parts, labels) = "list", self.arguments("]")
        elif token.text in ("(", "{"):
            kind, closing = ("group", ")") if token.text == "(" else ("braces", "}")
            parts = [self.expression(0, among_terms and kind == "group")]
            self.expect(closing)
        elif token.kind == "symbol":
            # Among terms, a minus removes the whole of the product that follows it.
            floor = 3 if token.text == "!" else 5 if among_terms else 9
            kind, parts, labels = "unary", [self.expression(floor, among_terms)], [token.text]
        return Node(kind, self.tokens[start : self.at], tuple(parts), tuple(labels))

    def arguments(self, closing: str) -> tuple[list[Node], list[str]]:
        parts, keywords = [], []
        while self.next.text != closing and self.next.kind != "end":
            keywords.append(self.take().text if self.next.kind == "keyword" else "")
            if keywords[-1]:
                self.expect("=")
            parts.append(self.expression(0, among_terms=False))
            if self.next.text != ",":
                break
            self.take()
        self.expect(closing)
        return parts, keywords
