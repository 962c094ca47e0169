"""Columns of labels, and the words with which they mark a row that adds up others."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from mbym_jax.data.tables.table import Table
from mbym_jax.errors import first_few
from mbym_jax.graph.graph import as_label

_TOTAL = (
    r"(grand |sub.?|sous.)?tota(l|ls|le|les|li|is|ux|al|lt)|tot|totl|(ins)?gesamt\w*|zusammen|summe|ensemble|ogołem"
    r"|razem|celkem|spolu|osszesen|yhteensa|i ?alt|samtliga|ukupno|skupaj|toplam|jumlah|всего|итого|συνολο"
)
_ALL = r"all|alle|alla|tous|toutes|tod[oa]s|tutt[ei]|kaikki|both|amb[oa]s|beide|bada|begge|les deux|entrambi"
_ALONE = (
    r"persons?|people|personen|personas|overall|combined|sum|_?t|national|nacional|btsx|mf|m ?[+&/] ?f"
    r"|(males?|men) ?(and|[&+/]) ?(females?|women)|(females?|women) ?(and|[&+/]) ?(males?|men)|0 ?\+|\(all\)"
    r"|合计|合計|总计|總計|総数|総計|男女計|小计|小計|計|全体|전체|합계|계"
)


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFD", text.casefold())
    return unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c))).strip(" .:*")


_LABEL = re.compile(rf"(.*[ _(-])?({_TOTAL})([ _:,()-].*)?|(\d+ )?({_ALL})([ _:,-].*|ages|sexes)?|.*: all\b.*|{_ALONE}")
_AREA = re.compile(rf"(.*[ _(-])?({_TOTAL})([ _:,()-].*)?|all( \w+s)?|overall|sum|合计|合計|总计|総数|합계")
_WEAK = re.compile(r"t|mf|m/f|national|nacional|person|people|combined|both( .*)?|all[ _]other.*|total \w+ \w+.*")


def marks_total(text: str) -> bool:
    """Whether ``text`` may mark a total, as ``All ages`` and ``Ambos sexos`` do."""
    return not (text[:1].isdigit() and text[-1:].isdigit()) and bool(_LABEL.fullmatch(_plain(text)))


def plainly_total(text: str) -> bool:
    """Whether ``text`` is seldom anything but a total. ``ALL`` is also a leukaemia, and ``T`` is also true."""
    plain = _plain(text)
    return (
        marks_total(text)
        and text != "ALL"
        and (plain.startswith(("both sex", "both gen")) or not _WEAK.fullmatch(plain))
    )


def marks_total_area(text: str) -> bool:
    """Whether an id stands for several areas, as ``Total`` and ``Kent total`` do."""
    return not text.isdigit() and bool(_AREA.fullmatch(_plain(text)))


class LabelColumn(NamedTuple):
    """A column's distinct texts, and each row's position among them."""

    name: str
    codes: np.ndarray
    levels: list[str]

    def rows(self, levels: list[str]) -> np.ndarray:
        """The mask of the rows that have one of ``levels``."""
        chosen = set(levels)
        return np.array([level in chosen for level in self.levels], dtype=bool)[self.codes]

    def marks(self, levels: list[str]) -> str:
        """``levels`` as a message names them."""
        return f'{first_few(levels, 3) if any(levels) else "nothing"} in "{self.name}"'


def label_column(table: Table, name: str, cells: pd.Series) -> LabelColumn:
    """``cells`` as labels, with "" for every kind of missing value."""
    codes, values = pd.factorize(cells)
    texts = ["" if table.is_missing(text) else text for text in map(as_label, values)]
    merged, levels = pd.factorize(np.array([*texts, ""], dtype=object))
    return LabelColumn(name, merged[codes], list(levels))


def crossed(*codes: np.ndarray) -> np.ndarray:
    """A code for each combination of ``codes``."""
    group = codes[0]
    for more in codes[1:]:
        group = pd.factorize(group * (more.max() + 1) + more)[0]
    return group
