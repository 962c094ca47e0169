"""Find the table among a file's rows: under its titles and units, and above its notes."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.data.tables.numerals import MEASURE, numeral, readings
from mbym_jax.data.tables.table import Table
from mbym_jax.errors import InputError, counted, first_few, notice
from mbym_jax.graph.graph import as_label

Row = tuple[int, list[Any]]
RULE = re.compile(r"[\s+|:]*[-=_\u2500\u2014]{3}[-=_\u2500\u2014\s+|:]*|```\w*")
_HEADING = re.compile(
    r"(data )?(sources?|(foot|end)?notes?|notas?|fontes?|fuentes?|quellen?|fonti|bron|källa|kilde|źródło"
    r"|anmerkung(en)?|hinweise?|legenda?|copyright|caveats|special values?|(available|observation) flags)"
    r"( ?\d*\s*([:.]|$)|\s[-\u2013] )|©|(crown )?copyright\b|https?://|www\.|last updated?\b"
    r"|(data )?(generated|extracted|downloaded|accessed|retrieved|prepared|produced|published) (by|on|at|from|\d)",
    re.IGNORECASE,
)
NOTE = re.compile(
    rf"{_HEADING.pattern}|[^\W\d][\w ()/'.-]{{1,40}}:( |$)|#(?!N/A)\s*[^\W\d]|[*†‡¹²³]+ ?[^\W\d]|\(\d+ rows?\)$"
    r"|[(\[](note )?\w\w?[)\]] [^\W\d]|(\d\d?[.)]|[-:.x]+ =) ?\S+( \S+){2}",
    re.IGNORECASE,
)
SHORTENED = re.compile(r"#.* \d[\d,]* more (rows?|variables?)|\[ reached .*omitted|\[\d+ rows x \d+ columns\]")
_UNIT = re.compile(
    rf"[(\[]?({MEASURE}|.*[%‰$€£].*|n|no\.?|#|(in )?(thousands|millions|'000s?)"
    r"|(per ?cent|number|count|rate)(age|s| .*)?"
    r"|persons?|people|cases|deaths|births|inhabitants|(person.)?years?|days|ratio|index|usd|eur|gbp|anzahl|prozent"
    r"|personen|nombre|número|numero|personas|casos|aantal|antal)[)\]]?|[(\[][^\d<>]{3,}[)\]]",
    re.IGNORECASE,
)
_MARKER = re.compile(r"[(\[]?(suppressed|missing|unreliable|not \w+|n/a|#n/a|<.*|>.*)[)\]]?", re.IGNORECASE)


def has_key(cells: Iterable[Any], key: str | None) -> int:
    """2 if a cell is ``key``, 1 if one is in another letter case, and otherwise 0."""
    names = {as_label(cell) for cell in cells if cell is not None}
    return 0 if key is None else 2 if key in names else int(key.casefold() in map(str.casefold, names))


def under_header(rows: list[Row], source: str, key: str | None, split_numbers: bool = False) -> Table:
    """The rows of data. Titles, empty rows, a row of units and closing notes are passed over.

    ``split_numbers`` says that a cell too many may be the second half of a number with a decimal comma.
    """
    rows = [(line, cells) for line, cells in rows if any(as_label(cell) for cell in cells)]
    if not rows:
        raise InputError(f"{source} has no rows.")
    start = _header_position(rows, key)
    header = [as_label(cell) for cell in rows[start][1]]
    body = _above_notes(rows[start + 1 :], header, source, key)
    if has_row_names([cells for _, cells in body], len(header)) and not (
        split_numbers and _is_split(body, header, key)
    ):
        notice(
            f"{source}: the header is one name short, so the first cell of each row is taken as a row name, and "
            f'"{header[0]}" starts with "{as_label(body[0][1][1])}".'
        )
        header = ["", *header]
    if body and _is_units(body, header, key):
        notice(f"{source}, row {body[0][0]}: {first_few(_filled(body[0][1]))} is passed over as a row of units.")
        body = body[1:]
    named = max(at for at, name in enumerate(header) if name) + 1
    width = max(named, min([len(header), *(len(cells) for _, cells in body)]))
    for line, cells in body:
        if len(cells) < named or any(as_label(cell) for cell in cells[len(header) :]):
            raise InputError(
                f"{source}, row {line}: there {'is' if len(cells) == 1 else 'are'} {counted(len(cells), 'cell')}, and "
                f"the header has {named}. Look for a stray separator, a cut-off line or a note among the rows."
            )
    frame = pd.DataFrame([cells[:width] for _, cells in body], columns=header[:width], dtype=object)
    return Table(frame, source, np.array([line for line, _ in body], dtype=int))


def _filled(cells: Iterable[Any]) -> list[str]:
    return [text for cell in cells if (text := as_label(cell))]


def _header_position(rows: list[Row], key: str | None) -> int:
    filled = [len(_filled(cells)) for _, cells in rows[:50]]
    keyed = [has_key(cells, key) * (count > 1) for (_, cells), count in zip(rows, filled, strict=False)]
    wide = [at for at, count in enumerate(filled) if 2 * count > max(filled)]
    # A line about the file, such as "Area, England", may name the key above the header.
    return min(range(len(filled)), key=lambda at: (-keyed[at], at not in wide, at))


def has_row_names(rows: Sequence[list[Any]], width: int) -> bool:
    """Whether every row has one cell more than the header, and a first cell of its own, as R writes them."""
    if not rows or any(len(cells) != width + 1 for cells in rows):
        return False
    return len({cells[0] for cells in rows} - {""}) == len(rows) and any(as_label(cells[-1]) for cells in rows)


def _is_split(body: list[Row], header: list[str], key: str | None) -> bool:
    """Whether the first cells, which are distinct, make better ids than the whole numbers after them."""
    seconds = [as_label(cells[1]) for _, cells in body]
    return bool(has_key(header[:1], key)) and all(map(str.isdigit, seconds)) and len(set(seconds)) < len(seconds)


def _numeric_columns(rows: Sequence[Row]) -> list[int]:
    """The positions that hold a number in many of the first rows."""
    found = [at for _, cells in rows[:60] for at, cell in enumerate(cells) if numeral(as_label(cell)).values]
    counts = np.bincount(found, minlength=1)
    return [at for at, count in enumerate(counts) if 3 * count > counts.max()]


def _above_notes(body: list[Row], header: list[str], source: str, key: str | None) -> list[Row]:
    """``body`` without the notes that follow its last row of numbers, and without ruled lines."""
    numeric, opening = _numeric_columns(body), _filled(body[0][1])[0] if body else ""

    def is_data(cells: list[Any]) -> bool:
        texts = [as_label(cell) for cell in cells]
        first = next(at for at, text in enumerate(texts) if text)
        numbers = [at for at in numeric if at < len(texts) and numeral(texts[at]).values]
        if _HEADING.match(texts[first]) and texts[first] != opening:
            return False
        if len(texts) >= len(header) and len(_filled(texts)) > 1 and len(numbers) == len(numeric) > (first in numbers):
            return True
        return any(at > first for at in numbers) and not NOTE.match(texts[first]) and len(texts[first].split()) < 8

    end = len(body)
    while end and not is_data(body[end - 1][1]):
        end -= 1
    for line, cells in body[end:]:
        if SHORTENED.match(text := " ".join(_filled(cells))):
            raise InputError(f'{source}, row {line}: "{text[:60]}" shows that the printout is not the whole table.')
    start = next((at for at in range(max(end, 1), len(body)) if _opens_notes(body, at, header, key)), len(body))
    if notes := body[start:]:
        texts = [" ".join(_filled(cells)) for _, cells in notes]
        if words := next((text for text in texts if not RULE.fullmatch(text)), None):
            notice(
                f"{source}: the table ends at row {body[start - 1][0]}. What follows is passed over as notes "
                f'({counted(len(notes), "row")}, starting "{words[:60]}").'
            )
    return [row for row in body[:start] if not _is_rule(row[1])]


def _is_rule(cells: list[Any]) -> bool:
    return bool(RULE.fullmatch(" ".join(map(str, cells)).strip()))


def _opens_notes(body: list[Row], at: int, header: list[str], key: str | None) -> bool:
    """Whether a row without data is plainly a note, and not an area whose cells are empty or cut off."""
    line, cells = body[at]
    texts = _filled(cells)
    if _is_rule(cells):
        # A rule may also set off the last rows of data.
        return at + 1 == len(body) or _opens_notes(body, at + 1, header, key) or len(_filled(body[at + 1][1])) == 1
    column = next(place for place, cell in enumerate(cells) if as_label(cell))
    above = [as_label(row[column]) for _, row in body[max(at - 2000, 0) : at] if column < len(row)]
    if texts[0] in above:
        return False
    if NOTE.match(texts[0]) and not any(NOTE.match(text) for text in above):
        return True
    if key is None:
        return False  # in a list of edges, a lone name is an island
    gap = line - body[at - 1][0] > 1 and (at < 2 or body[at - 1][0] - body[at - 2][0] == 1)
    words, longest = len(texts[0].split()), max((len(text.split()) for text in above), default=0)
    coded = all(not text or re.search(r"\d", text) for text in above)
    if gap and len(" ".join(texts).split()) > len(texts) + longest + 1:
        return True
    if coded and (gap or words > longest) and len(texts) == 1 and not re.search(r"\d", texts[0]):
        return True
    if texts[0][0].isdigit() and longest > 1 and all(text[:1].isdigit() for text in above):
        return False
    return words > max(longest, 1) + (1 if coded else 3)


def _is_units(body: list[Row], header: list[str], key: str | None) -> bool:
    """Whether the first row holds no id and no number, and words that stand for units above the numbers."""
    texts = [as_label(cell) for cell in body[0][1]]
    if len(body) < 2 or any((readings(text) and text != "1000") or _MARKER.fullmatch(text) for text in texts):
        return False
    # Words under a cell without a name are the second row of a header, and they tell its columns apart.
    if any(text and (at >= len(header) or (at and not header[at])) for at, text in enumerate(texts)):
        return False
    place = max(range(min(len(header), len(texts))), key=lambda at: has_key([header[at]], key))
    units = [texts[at] for at in _numeric_columns(body[1:]) if at != place and at < len(texts) and texts[at]]
    known = [bool(_UNIT.fullmatch(text)) and not numeral(text).values for text in units]
    if key is None:
        return any(known) and not re.search(r"\d", texts[place])
    if not texts[place].strip("-\u2013\u2014") or _UNIT.fullmatch(texts[place]):
        return any(known) or "1000" not in units
    # The US Census describes each column under its code.
    coded = all(place < len(cells) and re.search(r"\d", as_label(cells[place])) for _, cells in body[1:60])
    described = coded and bool(units) and all(len(re.findall(r"[^\W\d]{3,}", text)) > 1 for text in units)
    return (any(known) or described) and not re.search(r"\d", texts[place])
