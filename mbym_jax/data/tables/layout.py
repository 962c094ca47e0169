"""Find the table among a file's rows: under its titles and units, and above its notes."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mbym_jax.data.tables.headers import Row, has_key, read_header
from mbym_jax.data.tables.notes import above_notes, filled_cells, numeric_columns
from mbym_jax.data.tables.numerals import MEASURE, numeral, readings
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError, counted, first_few, notice
from mbym_jax.graph.graph import as_label

_UNIT = re.compile(
    rf"[(\[]?({MEASURE}|.*[%‰$€£].*|n|no\.?|#|(in )?(thousands|millions|'000s?)"
    r"|(per ?cent|number|count|rate)(age|s| .*)?"
    r"|persons?|people|cases|deaths|births|inhabitants|(person.)?years?|days|ratio|index|usd|eur|gbp|anzahl|prozent"
    r"|personen|nombre|número|numero|personas|casos|aantal|antal)[)\]]?|[(\[][^\d<>]{3,}[)\]]",
    re.IGNORECASE,
)
_MARKER = re.compile(r"[(\[]?(suppressed|missing|unreliable|not \w+|n/a|#n/a|<.*|>.*)[)\]]?", re.IGNORECASE)


def under_header(
    rows: list[Row], source: str, key: str | None, split_numbers: bool = False, separated: bool = False
) -> Table:
    """The rows of data. Titles, empty rows, a row of units and closing notes are passed over.

    ``split_numbers`` says that a cell too many may be the second half of a number with a decimal comma.
    ``separated`` says that a separator cut the cells, so that a name with a space in it was not taken for two.
    """
    rows = [(line, cells) for line, cells in rows if any(as_label(cell) for cell in cells)]
    if not rows:
        raise InputError(f"{source} has no rows.")
    header, start, is_joined = read_header(rows, _header_position(rows, key), source, key)
    body = above_notes(rows[start:], header, source, key)
    if has_row_names([cells for _, cells in body], len(header)) and not (
        split_numbers and _is_split(body, header, key)
    ):
        notice(
            f"{source}: the header is one name short, so the first cell of each row is taken as a row name, and "
            f'"{header[0]}" starts with "{as_label(body[0][1][1])}".'
        )
        header = ["", *header]
    if body and _is_units(body, header, key):
        notice(f"{source}, row {body[0][0]}: {first_few(filled_cells(body[0][1]))} is passed over as a row of units.")
        body = body[1:]
    named = max(at for at, name in enumerate(header) if name) + 1
    if separated:
        body = _with_last_columns(body, header[:named], source)
    width = max(named, min([len(header), *(len(cells) for _, cells in body)]))
    for line, cells in body:
        if len(cells) < named or any(as_label(cell) for cell in cells[len(header) :]):
            raise InputError(
                f"{source}, row {line}: there {'is' if len(cells) == 1 else 'are'} {counted(len(cells), 'cell')}, and "
                f"the header has {named}. Look for a stray separator, a cut-off line or a note among the rows."
            )
    frame = pd.DataFrame([cells[:width] for _, cells in body], columns=header[:width], dtype=object)
    return Table(frame, source, np.array([line for line, _ in body], dtype=int), has_joined_header=is_joined)


def _with_last_columns(body: list[Row], header: list[str], source: str) -> list[Row]:
    """Add empty cells under the header's last names, if most rows lack the same ones and no row fills them."""
    short = [len(cells) for _, cells in body if len(cells) < len(header)]
    if len(short) < max(2, len(body) / 2 + 1) or len(set(short)) > 1 or (length := short[0]) < 2:
        return body
    if any(filled_cells(cells[length:]) for _, cells in body):
        return body
    notice(
        f"{source}: the header has {len(header)} names and the rows have {length} cells. They are taken to end at "
        f'"{header[length - 1]}", and to leave {first_few(header[length:])} empty.'
    )
    return [(line, [*cells, *[""] * (len(header) - len(cells))]) for line, cells in body]


def _header_position(rows: list[Row], key: str | None) -> int:
    filled = [len(filled_cells(cells)) for _, cells in rows[:50]]
    keyed = [has_key(cells, key) if count > 1 else 0 for (_, cells), count in zip(rows, filled, strict=False)]
    wide = [at for at, count in enumerate(filled) if 2 * count > max(filled)]
    # A line about the file, such as "Area, England", may name the key above the header.
    return min(range(len(filled)), key=lambda at: (-keyed[at], at not in wide, at))


def has_row_names(rows: Sequence[Sequence[object]], width: int) -> bool:
    """Whether every row has one cell more than the header, and a first cell of its own, as R writes them."""
    if not rows or any(len(cells) != width + 1 for cells in rows):
        return False
    return len({cells[0] for cells in rows} - {""}) == len(rows) and any(as_label(cells[-1]) for cells in rows)


def _is_split(body: list[Row], header: list[str], key: str | None) -> bool:
    """Whether the first cells, which are distinct, make better ids than the whole numbers after them."""
    seconds = [as_label(cells[1]) for _, cells in body]
    return bool(has_key(header[:1], key)) and all(map(str.isdigit, seconds)) and len(set(seconds)) < len(seconds)


def _is_units(body: list[Row], header: list[str], key: str | None) -> bool:
    """Whether the first row holds no id and no number, and words for the units of the numbers, or their year."""
    texts = [as_label(cell) for cell in body[0][1]]
    filled = filled_cells(texts)
    is_one_year = len(filled) > 1 and len(set(filled)) == 1 and re.fullmatch(r"(19|20)\d\d", filled[0])
    if is_one_year and has_key([name for name, text in zip(header, texts, strict=False) if not text], key):
        return True
    if len(body) < 2 or any((readings(text) and text != "1000") or _MARKER.fullmatch(text) for text in texts):
        return False
    # Words under a cell without a name are the second row of a header, and they tell its columns apart.
    if any(text and (at >= len(header) or (at and not header[at])) for at, text in enumerate(texts)):
        return False
    place = max(range(min(len(header), len(texts))), key=lambda at: has_key([header[at]], key))
    units = [texts[at] for at in numeric_columns(body[1:]) if at != place and at < len(texts) and texts[at]]
    known = [bool(_UNIT.fullmatch(text)) and not numeral(text).values for text in units]
    if key is None:
        return any(known) and not re.search(r"\d", texts[place])
    if not texts[place].strip("-\u2013\u2014") or _UNIT.fullmatch(texts[place]):
        return any(known) or "1000" not in units
    # The US Census describes each column under its code.
    coded = all(place < len(cells) and re.search(r"\d", as_label(cells[place])) for _, cells in body[1:60])
    described = coded and bool(units) and all(len(re.findall(r"[^\W\d]{3,}", text)) > 1 for text in units)
    return (any(known) or described) and not re.search(r"\d", texts[place])
