"""Match the ids of one file with those of another."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError, counted, first_few, nearest, notice
from mbym_jax.graph import Graph

# Without a sign or a point, as in 12E3, it is a code.
_EXPONENT = re.compile(r"\d(\.\d+)?[eE]\+\d{1,3}|\d\.\d+[eE]\d{1,2}", re.ASCII)
_CODE = r"(?P<code>[A-Z\d][A-Z\d_.-]*|[\w.-]*\d[\w.-]*)"
_NUMBERED_CODE = r"(?P<code>[\w.-]*\d[\w.-]*)"
_NAME = r"(?P<name>.*[^\W\d].*)"
# Without a mark between them, only its digit tells a code from the first or last word of a name.
_LABELLED = (
    rf"{_CODE} ?[:|] ?{_NAME}",
    rf"{_CODE} [-\u2013] {_NAME}",
    rf"{_NAME} ?[(\[]{_CODE}[)\]]",
    rf"[(\[]{_CODE}[)\]] ?{_NAME}",
    rf"{_NUMBERED_CODE},? (?=.*[A-Z\u00c0-\u00de\u0100-\uffff]){_NAME}",
    rf"(?P<code>[A-Z]*\d+)[-_]{_NAME}",
    rf"{_NAME}(?:[,:]| [-\u2013|]) ?{_NUMBERED_CODE}",
)


def _plain(label: str) -> str:
    """What is left of an id when a spreadsheet has had its way with zeros, spaces and case."""
    number = re.fullmatch(r"0*(\d+?)(\.0{1,2})?", label)
    return number[1] if number else " ".join(label.casefold().split())


def _r_name(label: str) -> str:
    """What R's ``make.names`` makes of an id that heads a column."""
    return re.sub(r"[^\w.]", ".", label if re.match(r"[^\W\d_]|\.(?!\d)", label) else f"X{label}")


def _written_out(labels: Sequence[str], others: Sequence[str]) -> list[str]:
    """``labels`` in plain spelling, with 100000 for 1e+05 unless that may be another of the ``others``, rounded."""
    plain = [_plain(label) for label in labels]
    values = {at: Decimal(label) for at, label in enumerate(labels) if _EXPONENT.fullmatch(label)}
    if not values:
        return plain
    in_full = {label for label in plain if label.isdecimal()}
    lengths = set(map(len, in_full))
    taken = in_full | {str(int(value)) for value in values.values()}
    numeric = (label for label in map(_plain, others) if re.fullmatch(r"\d+(e\d{1,2})?", label, re.ASCII))
    rivals = np.sort([float(label) for label in numeric if label not in taken])
    for at, value in values.items():
        digits, half = str(int(value)), 10.0 ** min(int(value.as_tuple().exponent), 300) / 2
        # R never rounds an id: it takes this form where it is shorter, and writes the id's like in full.
        by_r = re.fullmatch(r"\d(\.\d*[1-9])?e\+\d\d", labels[at]) and len(labels[at]) < len(digits)
        alone = np.searchsorted(rivals, float(value) - half) == np.searchsorted(rivals, float(value) + half, "right")
        if value == int(value) and (alone or (by_r and lengths & {len(digits), len(digits) - 1})):
            plain[at] = digits
    return plain


def _codes_in(labels: Sequence[str]) -> Iterator[list[str]]:
    """For each way of writing a code with its name that most labels fit, each label's code, or "" if it has none."""
    for pattern in _LABELLED:
        codes = [match["code"] if (match := re.fullmatch(pattern, label)) else "" for label in labels]
        if 2 * codes.count("") < len(codes):
            yield codes


def locate(labels: Sequence[str] | np.ndarray, known: Sequence[str]) -> np.ndarray:
    """Each label's position in ``known``, or -1. Another spelling matches only if it fits a single id.

    If none matches, labels such as ``Q01:Upper Vale`` are matched by their codes.
    """
    codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
    position = pd.Index(known).get_indexer(distinct)

    def match(spelled: Sequence[str], others: Sequence[str], taken: Sequence[int] = ()) -> None:
        count, barred = Counter(others), set(taken)
        unique = {key: at for at, key in enumerate(others) if count[key] == 1 and at not in barred}
        for at in np.flatnonzero(position < 0).tolist():
            position[at] = unique.get(spelled[at], -1)

    if (position < 0).any():
        match(_written_out(distinct, known), _written_out(known, distinct))
    if (position < 0).any():
        mangled = [_r_name(label) for label in distinct]
        count = Counter(mangled)
        match([name if count[name] == 1 else "" for name in mangled], known, position)
        match(distinct, [_r_name(label) for label in known], position)
    if (position < 0).all():
        for bare in _codes_in(distinct):
            count = Counter(bare)
            # Two names with one code may be the parts of an area, or an area and its total.
            match([_plain(code) if code and count[code] == 1 else "" for code in bare], list(map(_plain, known)))
            if (position >= 0).any():
                break
    return position[codes]


def _shared_code_hint(label: str, labels: np.ndarray, known: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(labels))
    for codes in _codes_in(distinct):
        code = codes[distinct.index(label)]
        if code and codes.count(code) > 1 and locate([code], known)[0] >= 0:
            twins = [twin for twin, its_code in zip(distinct, codes, strict=True) if its_code == code]
            return f' {first_few(twins)} share the code "{code}". If they are one area, give them one name.'
    return ""


def _rounding_hint(labels: Sequence[str] | np.ndarray) -> str:
    rounded = next((label for label in labels if _EXPONENT.fullmatch(label)), None)
    return f' A spreadsheet may have rounded "{rounded}": export the ids again as text.' if rounded else ""


def _report_respelling(labels: np.ndarray, position: np.ndarray, known: Sequence[str], source: str) -> None:
    changed = {label: known[at] for label, at in zip(labels, position, strict=True) if label != known[at]}
    if changed:
        label, spelled = next(iter(changed.items()))
        notice(
            f"{source}: {counted(len(changed), 'id was', 'ids were')} matched despite the spelling, "
            f'such as "{label}" with "{spelled}".'
        )


def counts_areas(ids: Sequence[str]) -> bool:
    """Whether the ids are 1 to n, or 0 to n - 1, in that order."""
    return any(tuple(ids) == tuple(map(str, range(first, first + len(ids)))) for first in (0, 1))


def check_row_order(table: Table, area: str, ids: Sequence[str], source: str, numbers: bool, column: str = "") -> None:
    """Refuse a join by position that the ``ids`` contradict. If they are mere ``numbers``, give notice."""
    labels = table.labels(area)
    position, codes = locate(labels, ids), pd.factorize(labels)[0]
    wrong = (position >= 0) & (position != codes)
    # Numeric codes can coincide with a node's number, but seldom nearly all of them.
    if wrong.any() and np.mean(position >= 0) >= (0.9 if numbers else 0.5):
        row, naming_it = int(np.argmax(wrong)), f' and set id = "{column}"' if column else ""
        message = (
            f'{table.place(row)}: order = "rows" puts area "{labels[row]}" at the node that {source} '
            f'calls "{ids[codes[row]]}". Leave out order{naming_it} to match by id.'
        )
        if not numbers:
            raise InputError(message)
        notice(message)


def join(table: Table, area: str, graph: Graph, order: str, graph_name: str) -> tuple[Graph, np.ndarray]:
    """The graph under its final ids, and each row's area in it."""
    labels = table.labels(area)
    if order == "rows":
        codes, distinct = pd.factorize(labels)
        if len(distinct) != graph.n:
            raise InputError(
                f'order = "rows" needs one area for each node, but {table.source} has {len(distinct)} '
                f"distinct areas and {graph_name} has {graph.n}."
            )
        check_row_order(table, area, graph.ids, graph_name, counts_areas(graph.ids))
        return Graph(graph.adjacency, distinct, graph.geometry), codes

    position = locate(labels, graph.ids)
    if (position < 0).any():
        row = int(np.argmin(position))
        strangers = list(dict.fromkeys(labels[position < 0]))
        message = f'{table.place(row)}: area "{labels[row]}" is not in {graph_name}{nearest(labels[row], graph.ids)}.'
        if len(strangers) > 1:
            message += (
                f" {counted(len(strangers) - 1, 'more id does', 'more ids do')} not match: {first_few(strangers[1:])}."
            )
        message += _shared_code_hint(labels[row], labels, graph.ids)
        message += _rounding_hint([*strangers, *np.delete(graph.ids, position[position >= 0])])
        if counts_areas(graph.ids):
            message += ' The graph only numbers its nodes. If they follow the table\'s order, set order = "rows".'
        raise InputError(message)
    _report_respelling(labels, position, graph.ids, table.source)
    return graph, position


def polygon_positions(graph: Graph, ids: Sequence[str], source: str) -> np.ndarray:
    """The position of each of the graph's areas among a map's ``ids``."""
    position = locate(graph.ids, ids)
    if (position < 0).any() or len(set(position)) < graph.n:
        absent = np.asarray(graph.ids)[(position < 0) | pd.Series(position).duplicated().to_numpy()]
        hint = _rounding_hint([*absent, *np.delete(ids, position[position >= 0])])
        raise InputError(f"{source} has no polygon for area {first_few(absent)}. Check its id column.{hint}")
    return position
