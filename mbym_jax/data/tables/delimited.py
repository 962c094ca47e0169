"""Cut text into cells, at a separator or at spaces."""

import csv
import io
import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mbym_jax.data.tables.headers import Row, has_key
from mbym_jax.data.tables.layout import has_row_names, under_header
from mbym_jax.data.tables.notes import NOTE, RULE, SHORTENED
from mbym_jax.data.tables.numerals import readings
from mbym_jax.data.tables.table import MISSING, Table
from mbym_jax.errors import InputError

DELIMITERS = "\t;,|"
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t])|([^ \t]+)')
_TYPES = re.compile(r"(\s*<[a-z][a-z0-9+]*>)+\s*")  # tibbles and data.tables print these under the header


def read_delimited(text: str, source: str, key: str | None) -> Table:
    """A text file's table. The separator is the one that sets the column ``key`` apart."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    top = text[:100_000].split("\n")[:200]
    fitness = {mark: _fitness([_cells(line, mark) for line in top], key) for mark in DELIMITERS}
    delimiter = declared[1] if declared else max(DELIMITERS, key=fitness.__getitem__)
    if delimiter == "\t" and _is_padded_with_tabs([line for line in top[:-1] if line]):
        text = re.sub("\t+", "\t", text)
    if not declared and not fitness[delimiter][0] and (start := _spaced_header(top, key, delimiter)) is not None:
        return under_header(_spaced_rows(text.split("\n"), start), source, key)
    split_numbers = delimiter == "," and not re.search(r'"|\d\.\d', text)
    table = under_header(_separated_rows(text, delimiter, source), source, key, split_numbers, separated=True)
    return replace(table, usual_decimal=None if delimiter == ";" else ".")


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _fitness(rows: list[list[str]], key: str | None) -> tuple[int, int]:
    """Whether the cut sets the key column apart, and how many rows it gives one width."""
    rows = [cells for cells in rows if len(cells) > 1]
    return max((has_key(cells, key) for cells in rows), default=0), max(Counter(map(len, rows)).values(), default=0)


def _is_padded_with_tabs(lines: list[str]) -> bool:
    """Whether rows differ in their tabs but not in their cells, as when tabs line the columns up."""
    rows = [line.rstrip("\t").split("\t") for line in lines]
    padded = len(set(map(len, rows))) > 1 and all(cells[0] for cells in rows)
    return (
        padded and len({line.count("\t") for line in lines}) > 1 and len({sum(map(bool, cells)) for cells in rows}) == 1
    )


def _separated_rows(text: str, delimiter: str, source: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {line}: {error}. A quotation mark may not be closed.") from None
    usual = max((len(cells) for _, cells in rows[:50]), default=0)
    for line, cells in rows:
        # An unclosed quotation mark swallows the rows after it, and their areas would look unobserved.
        width = len(cells) if len(cells) > 1 else usual
        if any(cell.count(delimiter) >= width - 1 > 0 and not _is_prose(cell) for cell in cells if "\n" in cell):
            raise InputError(f"{source}, row {line}: a quotation mark is not closed.")
    return list(rows)


def _is_prose(cell: str) -> bool:
    return bool(NOTE.match(cell)) and not re.search(r"[\t;,|]\S", cell)


def _words(line: str) -> list[str]:
    return [bare or re.sub(r'\\"|""', '"', quoted) for quoted, bare in _WORD.findall(line)]


def _spaced_header(top: list[str], key: str | None, delimiter: str) -> int | None:
    """The header's line, if spaces cut the rows under it to its width and ``delimiter`` does not."""
    lines = {at: line for at, line in enumerate(top) if line.strip() and not RULE.fullmatch(line)}
    found = []
    for at, line in list(lines.items())[: 1 if key is None else 50]:
        header, wide = _words(line.removeprefix("#")), re.split(r"\s{2,}", line.strip())
        below = [other for place, other in lines.items() if place > at and not _TYPES.fullmatch(other)][:10]
        below = [other for other in below if not NOTE.match(other)]
        keyed = max(has_key(header, key), has_key(wide, key))
        cut = len(_cells(line, delimiter)) > 1 and not (keyed and (delimiter == "\t" or '" "' in line))
        if len(header) < 2 or not below or cut or readings(header[0]):
            continue
        fitting = sum(len(_words(other)) - len(header) in (0, 1) for other in below) / len(below)
        # A title is followed by a header, and a header by numbers.
        numbers = any(re.search(r"\d", word) for word in _words(below[0]))
        separated = all(len(_cells(other, delimiter)) > 1 for other in below) and not fitting
        aligned = _aligned([line, *below]) is not None
        if (numbers or keyed) and not separated and (fitting > 0.5 or aligned or (keyed and numbers)):
            found.append((bool(keyed), numbers, aligned or fitting > 0.5, keyed, -at))
    if not found:
        return None
    keyed_best, *_, at = max(found)
    # Without the key to go by, a line that the separator cuts into names is the likelier header.
    named = any(len(cells := _cells(line, delimiter)) > 1 and not re.search(r"\d", cells[-1]) for line in top[:50])
    fits = _fitness([_cells(line, delimiter) for line in top], None)[1] > len(lines) / 2
    return None if named and fits and not (keyed_best and max(found)[1]) else -at


def _spaced_rows(lines: list[str], start: int) -> list[Row]:
    """The rows from the header on. A line of prose stays one cell."""
    lines[start] = re.sub("^#", " ", lines[start])
    width = len(_words(lines[start]))
    rows: dict[int, list[str]] = {}
    prose = {}
    for at, line in enumerate(lines[start:], start):
        words = _words(line)
        if not words or _TYPES.fullmatch(line):
            continue
        fits = len(words) - width in (0, 1)
        note = NOTE.match(line.strip()) and not (fits and readings(words[-1]) and readings(words[-2]))
        if at > start and (
            RULE.fullmatch(line) or SHORTENED.match(line.strip()) or note or (not fits and _is_sentence(line))
        ):
            prose[at] = [line.strip()]
        else:
            rows[at] = words
    body = list(rows.values())[1:]
    # Names of two words also make each row one longer than the header, and then the alignment tells.
    if any(len(words) != width for words in body) and (
        any("  " in lines[at] for at in rows) or not has_row_names(body, width)
    ):
        rows = dict(zip(rows, _aligned([lines[at] for at in rows]) or rows.values(), strict=True))
    return sorted((at + 1, cells) for at, cells in (rows | prose).items())


def _is_sentence(line: str) -> bool:
    """Whether a line is mostly words, and neither starts nor ends as a row of data would."""
    words = line.split()
    if len(words) < 3 or re.search(r'\S {2}|"|\t', line.strip()) or re.search(r"\d", words[0]):
        return False
    numbers = [bool(readings(word)) or word.upper() in MISSING for word in words]
    return 3 * sum(numbers) <= len(words) and not all(numbers[-2:]) and (len(words) > 5 or not any(numbers))


def _aligned(lines: list[str]) -> list[list[str]] | None:
    """Cells cut where all lines have a space, as names with spaces in a printout need. The first line is the header."""
    if any("\t" in line or '"' in line for line in lines) or max(map(len, lines)) > 5000:
        return None
    used = np.zeros(max(map(len, lines)) + 2, dtype=bool)
    for line in lines:
        used[1 : len(line) + 1] |= np.frombuffer(line.encode("utf-32-le"), dtype="<u4") != ord(" ")
    spans = np.flatnonzero(np.diff(used)).reshape(-1, 2).tolist()

    def cells(span: list[int]) -> list[str]:
        return [line[span[0] : span[1]].strip() for line in lines]

    at = 0
    while at < len(spans) and len(spans) > 1:
        name, *body = cells(spans[at])
        if (name and any(body)) or (at == 0 and not name and len(set(body)) == len(body)):
            at += 1
            continue
        # A stretch with no name, or with nothing but a name, is part of the nearer column.
        gaps = [np.inf, *(right[0] - left[1] for left, right in pairwise(spans)), np.inf]
        text_before = at > 0 and cells(spans[at - 1])[0] and not all(map(readings, cells(spans[at - 1])[1:]))
        if gaps[at] < gaps[at + 1] or (gaps[at] == gaps[at + 1] and text_before):
            at -= 1
        spans[at : at + 2] = [[spans[at][0], spans[at + 1][1]]]
    rows = [[line[low:high].strip() for low, high in spans if low < len(line.rstrip())] for line in lines]
    names = [name for name in rows[0] if name]
    if len(names) < 2 or names not in (lines[0].split(), re.split(r" {2,}", lines[0].strip())):
        return None
    # Two numbers in one cell are a ragged row, and "12 345" would pass for thousands.
    return None if any(re.fullmatch(r"[-\d.,]+( +[-\d.,]+)+", cell) for row in rows for cell in row) else rows
