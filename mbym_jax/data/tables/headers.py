"""Names of columns that are spread over several rows, or packed into one cell."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mbym_jax.data.tables.numerals import readings
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import first_few, notice
from mbym_jax.graph.graph import as_label

# A row's number in its file, and its cells.
Row = tuple[int, Sequence[object]]
# Eurostat names the dimensions of the rows, and after a backslash that of the other columns.
_PACKED = re.compile(r"(\w+(?:, ?\w+)*)(\\[\w ]+)?")


def _packed_names(name: str) -> list[str]:
    packed = _PACKED.fullmatch(name)
    return re.split(", ?", packed[1]) if packed else []


def has_key(cells: Iterable[object], key: str | None) -> int:
    """2 if a cell names ``key``, 1 if one does in another letter case, and otherwise 0."""
    if key is None:
        return 0
    names = {as_label(cell) for cell in cells if cell is not None}
    names |= {part for name in names if "\\" in name for part in _packed_names(name)}
    return 2 if key in names else int(key.casefold() in map(str.casefold, names))


def unpacked(table: Table, key: str | None) -> Table:
    """Split a column such as ``unit,sex,geo\\time`` into the columns that it names, if ``key`` is one."""
    columns = list(map(str, table.frame.columns))
    packed = next((name for name in columns if has_key(_packed_names(name), key)), None)
    if key is None or packed is None or key.casefold() in map(str.casefold, columns):
        return table
    names, cells = _packed_names(packed), [cell.split(",") for cell in table.written(packed)]
    table.refuse(np.array([len(parts) != len(names) for parts in cells]), packed, f"does not have {len(names)} parts.")
    split = pd.DataFrame([[part.strip() for part in parts] for parts in cells], columns=names, dtype=object)
    notice(f'{table.source}: the column "{packed}" is split into {first_few(names, 12)}.')
    return replace(table, frame=pd.concat([split, table.frame.drop(columns=packed)], axis=1))


def read_header(rows: Sequence[Row], start: int, source: str, key: str | None) -> tuple[list[str], int, bool]:
    """The columns' names, the position of the first row under them, and whether they took several rows.

    ``rows[start]`` has the key. The rows next to it join in for as long as columns cannot be told apart.
    """
    names = [as_label(cell) for cell in rows[start][1]]
    if not has_key(names, key):
        return names, start + 1, False
    key_at = max(range(len(names)), key=lambda at: has_key([names[at]], key))
    used = {at for _, cells in rows[start + 1 : start + 60] for at, cell in enumerate(cells) if as_label(cell)}
    ids = [as_label(cells[key_at]) for _, cells in rows[start + 3 : start + 8] if key_at < len(cells)]
    has_codes = bool(ids) and all(re.search(r"\d", label) for label in ids)
    first = last = start
    while last + 2 < len(rows) and _is_lower_row(names, lower := _texts(rows[last + 1]), key_at, has_codes):
        last += 1
        names = _joined(names, lower, used, names[key_at], keep_upper=True)
    while first and rows[first][0] - rows[first - 1][0] == 1 and _repeats(names):
        joined = _joined(_texts(rows[first - 1]), names, used, names[key_at], keep_upper=False)
        if len(set(joined)) <= len(set(names)):
            break
        first, names = first - 1, joined
    if first < last:
        changed = [name for name in names if name and name not in _texts(rows[start])]
        notice(
            f"{source}: the header is in rows {rows[first][0]} to {rows[last][0]}, and is joined: {first_few(changed)}."
        )
    return names, last + 1, first < last


def _texts(row: Row) -> list[str]:
    return [as_label(cell) for cell in row[1]]


def _repeats(names: Sequence[str]) -> set[str]:
    return {name for name, count in Counter(names).items() if name and count > 1}


def _is_lower_row(names: list[str], cells: list[str], key_at: int, has_codes: bool) -> bool:
    """Whether ``cells`` has no id, and names columns that ``names`` leaves blank or calls alike.

    ``has_codes`` says that ids have digits, so that a word such as "Code" is none.
    """
    numbers, label = [cell for cell in cells if readings(cell)], "".join(cells[key_at : key_at + 1])
    if label not in ("", names[key_at]) and (numbers or not has_codes or re.search(r"\d", label)):
        return False
    first_named = next(at for at, name in enumerate(names) if name)
    unclear = {"", *_repeats(names)}
    if not any(
        cell and (at >= len(names) or names[at] in unclear) for at, cell in enumerate(cells) if at > first_named
    ):
        return False
    # Numbers are a total without an id, unless they are years or recur under each heading, as ages do.
    is_years = all(re.fullmatch(r"(19|20)\d\d", number) for number in numbers)
    return is_years or 2 * len(numbers) < sum(map(bool, cells)) or set(numbers) == _repeats(numbers)


def _joined(upper: list[str], lower: list[str], used: set[int], key_name: str, keep_upper: bool) -> list[str]:
    """Join two rows of names. A name of the row that has the key stays as it is, if it tells its column apart."""
    width = max(len(upper), len(lower))
    upper, lower = ([*row, *[""] * (width - len(row))] for row in (upper, lower))
    # A merged cell has its text in its first column alone.
    for at in sorted(used & set(range(1, width))):
        if not upper[at] and upper[at - 1] != key_name:
            lower[at] = lower[at] or lower[at - 1]
            upper[at] = upper[at - 1]
    kept = upper if keep_upper else lower
    repeated = _repeats(kept)
    return [
        name if name and name not in repeated else f"{above} {below}".strip()
        for name, above, below in zip(kept, upper, lower, strict=True)
    ]
