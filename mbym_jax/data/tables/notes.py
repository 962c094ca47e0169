"""Tell the notes under a table from its last rows."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from mbym_jax.data.tables.headers import Row, has_key
from mbym_jax.data.tables.numerals import numeral
from mbym_jax.errors import InputError, counted, notice
from mbym_jax.graph.graph import as_label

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
    r"|([(\[](note )?\w\w?[)\]]|\d\d?\)) [^\W\d]|(\d\d?[.)]|[-:.x]+ =) ?\S+( \S+){2}",
    re.IGNORECASE,
)
SHORTENED = re.compile(r"#.* \d[\d,]* more (rows?|variables?)|\[ reached .*omitted|\[\d+ rows x \d+ columns\]")


def filled_cells(cells: Iterable[object]) -> list[str]:
    """The texts of the cells that are not empty."""
    return [text for cell in cells if (text := as_label(cell))]


def numeric_columns(rows: Sequence[Row]) -> list[int]:
    """The positions that hold a number in many of the first rows."""
    found = [at for _, cells in rows[:60] for at, cell in enumerate(cells) if numeral(as_label(cell)).values]
    counts = np.bincount(found, minlength=1)
    return [at for at, count in enumerate(counts) if 3 * count > counts.max()]


def above_notes(body: list[Row], header: list[str], source: str, key: str | None) -> list[Row]:
    """``body`` without the notes that follow its last row of numbers, and without ruled lines."""
    numeric, opening = numeric_columns(body), filled_cells(body[0][1])[0] if body else ""

    def is_data(cells: Sequence[object]) -> bool:
        texts = [as_label(cell) for cell in cells]
        first = next(at for at, text in enumerate(texts) if text)
        numbers = [at for at in numeric if at < len(texts) and numeral(texts[at]).values]
        if _HEADING.match(texts[first]) and texts[first] != opening:
            return False
        if (
            len(texts) >= len(header)
            and len(filled_cells(texts)) > 1
            and len(numbers) == len(numeric) > (first in numbers)
        ):
            return True
        return any(at > first for at in numbers) and not NOTE.match(texts[first]) and len(texts[first].split()) < 8

    key_at = max(range(len(header)), key=lambda at: has_key([header[at]], key)) if has_key(header, key) else None
    body, seen, end = list(body), list(body), len(body)
    while end:
        if key_at is not None and _is_filled_down(body, end - 1, key_at, numeric):
            line, cells = body[end - 1]
            if as_label(cells[key_at]):
                seen[end - 1] = line, [cell if at == key_at else "" for at, cell in enumerate(cells)]
            elif end < len(body):  # an empty line among the notes
                del body[end - 1], seen[end - 1]
                end -= 1
                continue
        if is_data(seen[end - 1][1]):
            break
        end -= 1
    for line, cells in body[end:]:
        if SHORTENED.match(text := " ".join(filled_cells(cells))):
            raise InputError(f'{source}, row {line}: "{text[:60]}" shows that the printout is not the whole table.')
    start = next((at for at in range(max(end, 1), len(body)) if _opens_notes(seen, at, key)), len(body))
    if notes := seen[start:]:
        texts = [" ".join(filled_cells(cells)) for _, cells in notes]
        if words := next((text for text in texts if not RULE.fullmatch(text)), None):
            notice(
                f"{source}: the table ends at row {body[start - 1][0]}. What follows is passed over as notes "
                f'({counted(len(notes), "row")}, starting "{words[:60]}").'
            )
    return [row for row in body[:start] if not _is_rule(row[1])]


def _is_filled_down(body: list[Row], at: int, key_at: int, numeric: list[int]) -> bool:
    """Whether a row lacks numbers and, but for its id, only repeats those above, as a year dragged too far does."""
    texts = dict(enumerate(map(as_label, body[at][1])))
    if key_at not in texts or all(texts.get(place) for place in numeric):
        return False
    above = {(place, as_label(cell)) for _, cells in body[max(at - 5, 0) : at] for place, cell in enumerate(cells)}
    return all((place, text) in above for place, text in texts.items() if text and place != key_at)


def _is_rule(cells: Sequence[object]) -> bool:
    return bool(RULE.fullmatch(" ".join(map(str, cells)).strip()))


def _opens_notes(body: list[Row], at: int, key: str | None) -> bool:
    """Whether a row without data is plainly a note, and not an area whose cells are empty or cut off."""
    line, cells = body[at]
    texts = filled_cells(cells)
    if _is_rule(cells):
        # A rule may also set off the last rows of data.
        return at + 1 == len(body) or _opens_notes(body, at + 1, key) or len(filled_cells(body[at + 1][1])) == 1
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
