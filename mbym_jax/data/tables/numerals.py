"""Numbers as people write them: with either decimal mark, a unit or a footnote mark."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_ASCII = {0x2212: ord("-")} | {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # full-width digits and signs
_PLAIN = re.compile(r"-?\d+(\.\d{4,})?", re.ASCII)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}(?=\.|$))"
    return re.compile(rf"[+-]?({whole}(\{decimal}\d*)?|\{decimal}\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_CURRENCY = (
    r"(?:[A-Z]{0,3}[$\u00a2-\u00a5\u20a0-\u20c0\u0e3f\uffe5]|USD|EUR|GBP|CHF|CAD|AUD|NZD|BRL|MXN|JPY|CNY|INR|SEK|NOK"
    r"|DKK|PLN|CZK|HUF|ZAR|kr\.?|zł|Kč|Ft|Rs\.?|Rp|円|元)"
)
_SHARE = r"(?:[%\u2030\uff05\u066a]|pct|per ?cent)"
MEASURE = (
    r"(?:(?:[kcm]?m|mi|ft)[23²³]?|(?:sq\.? ?)(?:km|mi|m|ft)|miles?|met(?:er|re)s?|ha|acres?|kg|lbs?|pp[mb]"
    r"|[°º] ?[CF]?|dB|kWh|[\w.]*/[\w ²³,.]+|per [\w ²³,.]+)"
)
_SYMBOLS = r"[*†‡§#¹²³\u2070-\u2079\u1d43-\u1d5b]+"
_DOUBT = r"[(\[](?i:unreliable|provisional|preliminary|estimated?|est\.|revised|note ?\d+|[epru])[)\]]"
_WRITTEN = re.compile(
    rf"(?P<open>\()?(?P<sign>[+-])? ?(?P<before>{_CURRENCY}|%)? ?(?P<inner>\()?"
    r"(?P<number>[+-]?[.,]?\d(?:[\d.,]*\d)?(?:[eE][+-]?\d+)?)(?:[.,]-)?(?(inner)\))"
    r"(?P<after>.*?)(?(open)\))"
)
_FLAGS = r"(?<=[ \d%])(?!(?<=\d)[nr]d)(?:[bcdefnprsuz]{1,3}|[EPR])"  # Eurostat's, and Statistics Canada's
_MARK = re.compile(rf"(.*?\S) ?({_SYMBOLS}|\([^()]+\)|\[[^\[\]]+\]|{_FLAGS})")
_PROVISIONAL = r"[a-z]*p[a-z]*|b?e|[EP]"
_CODE = re.compile(r"\d+[^\W\d]+")


def readings(text: str) -> dict[str, float]:
    """The value of ``text`` under each decimal mark that makes it a number."""
    if plain := _PLAIN.fullmatch(text):
        return dict.fromkeys("." if plain[1] else ".,", float(text))
    text = _GROUPING.sub("", text).translate(_ASCII)
    text = re.sub(r"^([\d.,]+[.,]\d+)-$", r"-\1", text)  # as SAP and ledgers write a negative number
    if re.fullmatch(r"[+-]?inf(inity)?", text.lower()):
        return dict.fromkeys(".,", float(text))
    return {
        mark: float(text.replace(other, "").replace(mark, "."))
        for mark, other in (".,", ",.")
        if _NUMBER[mark].fullmatch(text) and text.count(mark) < 2
    }


class Numeral(NamedTuple):
    """A cell's value under each decimal mark, and what is written around it. A text has no values.

    ``like_a_code`` says that it is a whole number with letters glued on, as both 209p and the stage 2b are.
    """

    values: dict[str, float]
    unit: str = ""
    footnote: str = ""
    bracketed: bool = False
    like_a_code: bool = False

    @property
    def is_money(self) -> bool:
        """Whether the unit is a currency."""
        return bool(re.match(rf"{_CURRENCY}( |$)", self.unit))

    @property
    def is_share(self) -> bool:
        """Whether the unit is per cent or per mille."""
        return bool(re.fullmatch(_SHARE, self.unit))


def numeral(text: str) -> Numeral:
    """``text`` taken apart. Whether its unit and footnote are what they seem is for its column to say."""
    if values := readings(text):
        return Numeral(values)
    return _dressed(text)._replace(like_a_code=bool(_CODE.fullmatch(text)))


def _dressed(text: str) -> Numeral:
    if len(text) > 80:
        return Numeral({})
    text = " ".join(_GROUPING.sub("", text).split()).translate(_ASCII)
    footnote = ""
    marked = _MARK.fullmatch(text)
    if marked and re.search(r"\d", marked[1]) and not re.search(r"[a-z][²³]$", text):
        text, footnote = marked[1], marked[2]
    parts = _WRITTEN.fullmatch(text)
    if not parts:
        return Numeral({})
    after = parts["after"].strip()
    known = re.fullmatch(rf"{_CURRENCY}|{_SHARE}|{MEASURE}", after) and not after.startswith("/")
    word = re.fullmatch(r"[^\W\d_]+\.?( [^\W\d_]+)?", after) and (parts["before"] or parts["after"][0] == " ")
    if after and not (known or word or re.fullmatch(r"[kKM]|bn", after)):
        return Numeral({})
    bracketed = bool(parts["open"] or parts["inner"])
    values = readings(("-" if bracketed else "") + (parts["sign"] or "") + parts["number"])
    return Numeral(values, f"{parts['before'] or ''} {after}".strip(), footnote, bracketed) if values else Numeral({})


def as_column(numerals: Sequence[Numeral]) -> list[Numeral]:
    """A column's distinct cells, without the values of those that are more likely names, such as ``1 (low)``."""
    found = [cell for cell in numerals if cell.values]
    if not any(cell.unit or cell.footnote or cell.bracketed for cell in found):
        return list(numerals)
    values = {min(cell.values.values(), key=abs) for cell in found}
    measured = len(values) > 20 or any(value % 1 > 0 for value in values)
    plain = sum(not (cell.unit or cell.footnote) for cell in found) > len(found) / 2
    accounts = any(cell.is_money or cell.is_share for cell in found)
    one_unit = len({cell.unit for cell in found}) == 1
    has_codes = any(cell.like_a_code and not cell.values for cell in numerals)

    def is_number(cell: Numeral) -> bool:
        if has_codes and cell.like_a_code and cell.footnote:
            return False
        if cell.is_money or cell.is_share:
            return True
        unit = not cell.unit or re.fullmatch(MEASURE, cell.unit) or (measured and one_unit)
        is_known = re.fullmatch(f"{_SYMBOLS}|{_DOUBT}|{_PROVISIONAL}", cell.footnote)
        # Beside small numbers a letter may as well make a name, and "d" and "s" are also days and decades.
        is_flag = max(values) >= 20 and re.fullmatch(r"(?![ds]$)[a-zA-Z]{1,3}", cell.footnote)
        footnote = not cell.footnote or is_known or is_flag or measured or plain
        # Outside accounts, brackets more often mark a doubtful value than a negative one.
        return bool(unit and footnote and (accounts or not cell.bracketed))

    return [cell if is_number(cell) else Numeral({}) for cell in numerals]


def marks_shown(numerals: Sequence[Numeral]) -> set[str]:
    """The decimal marks without which some cell is no number."""
    return {mark for cell in numerals if len(cell.values) == 1 for mark in cell.values}
