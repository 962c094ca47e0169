"""Names for terms and their dimensions, which share one file with the other variables of ``posterior.nc``."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from mbym_jax.data.term_rows import Levels
from mbym_jax.errors import InputError, notice
from mbym_jax.settings import SECTIONS

MAX_NAME = 64
# A prior's key is also the name of its variable, and [priors.sigma] cannot be a term's table.
_VARIABLES = {
    *SECTIONS["priors"],
    "beta",
    "effect",
    "h2",
    "rho2",
    "alpha2",
    "d2",
    "scale_tril",
    "loadings",
    "M",
    "risk",
    "fitted",
}
_DIMENSIONS = {"chain", "draw", "term", "outcome2", "factor", "row", "area", "outcome"}
_SUMMARIES = {"mean", "sd", "q025", "q50", "q975"}


def belongs_to(name: str, term: str) -> bool:
    """Whether the term, or one of its hyperparameters, could have this name."""
    return name == term or (name.startswith(f"{term}_") and name[len(term) + 1 :] in _VARIABLES)


def _clash(name: str, others: Iterable[str]) -> str | None:
    return next((other for other in others if belongs_to(name, other) or belongs_to(other, name)), None)


def _numbered(name: str) -> Iterable[str]:
    return itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))


def term_names(terms: Sequence[tuple[str, str | None, Sequence[str]]]) -> list[str]:
    """A name for each term, from its text, its ``name=`` and the words of its default."""
    taken: dict[str, str] = {}
    for text, name, _ in terms:
        if name is None:
            continue
        if not re.fullmatch(r"[^\W\d_][\w-]*", name) or len(name) > MAX_NAME:
            raise InputError(
                f'{text} in the formula: a name starts with a letter, and has up to {MAX_NAME} letters, digits, "_" '
                'and "-".'
            )
        if name in _VARIABLES | _DIMENSIONS:
            raise InputError(
                f'{text} in the formula: "{name}" has another use in a fit\'s results. Choose another name.'
            )
        if other := _clash(name, taken):
            cause = (
                f'are both named "{name}"' if other == name else f'have the names "{other}" and "{name}", which clash'
            )
            raise InputError(
                f"{taken[other]} and {text} in the formula {cause}. Give each term a name of its own. To name the "
                "terms of a * b, write them out: a + b + a:b."
            )
        taken[name] = text
    names = []
    for text, name, words in terms:
        if name is None:
            usual = re.sub(r"\W+", "_", "_".join(words)).strip("_")[:200]
            name = next(free for free in _numbered(usual) if free not in _VARIABLES and not _clash(free, taken))
            if name != usual:
                notice(f'The name "{usual}" is taken, so {text} is named "{name}". To choose, give it name=.')
            taken[name] = text
        names.append(name)
    return names


class Dimensions:
    """Each dimension is named after its column, and one name always has the same labels."""

    def __init__(self, terms: Sequence[str], areas: tuple[str, ...], outcomes: tuple[str, ...]) -> None:
        self.terms = terms
        self.labels = {"area": areas, "outcome": outcomes}

    def named(self, levels: Levels) -> Levels:
        """``levels``, whose dimensions have their columns' names so far."""
        labels: dict[str, tuple[str, ...]] = {}
        for column, names in levels.labels.items():
            usual = re.sub(r"^\W+|[/\x00-\x1f]", "_", column)[:200]
            name = next(name for name in _numbered(usual) if name not in labels and self._is_free(name, names))
            labels[name] = self.labels[name] = names
        return replace(levels, labels=labels)

    def _is_free(self, name: str, labels: tuple[str, ...]) -> bool:
        if name in self.labels:
            return self.labels[name] == labels
        reserved = name in _VARIABLES | _DIMENSIONS | _SUMMARIES
        return not reserved and not any(belongs_to(name, term) for term in self.terms)
