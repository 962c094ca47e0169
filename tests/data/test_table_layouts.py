"""Tables cut by spaces, with notes and units, and in the files of other programs."""

import bz2
import gzip
import io
import pickle
import sqlite3
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import mbym_jax as mb
from mbym_jax.data.tables.table_files import read_table

from brought_tables import FIXTURES, IDS, agency, brought, read, saved

NAMES = ["Ávila", "La Rioja", "León", "Santa Cruz de Tenerife"]
FRAME = pd.DataFrame(
    {"area": ["01001", "01002", "2", "10"], "name": NAMES, "y": [1203, 0, 7, 12], "E": [1100.5, 2.5, 6, 9.75]}
)
CSV = FRAME.to_csv(index=False, lineterminator="\n")


def assert_clean(path, **options):
    table = read_table(path, "area", **options)
    assert list(table.texts("area")) == ["01001", "01002", "2", "10"]
    assert list(table.numbers("y")) == [1203, 0, 7, 12]
    assert list(table.numbers("E")) == [1100.5, 2.5, 6, 9.75]
    assert table.find("name") is None or list(table.texts("name")) == NAMES


def test_the_brought_tables_have_their_cases():
    spaced, noted = brought("spaced_table_a"), brought("notes_under_table_a")
    assert (len(spaced.lower), spaced.lower.sum()) == (12, 182)
    assert (len(noted.lower), noted.lower.sum()) == (36, 1059)


@pytest.mark.parametrize("path", sorted((FIXTURES / "tables").iterdir()), ids=lambda path: path.name)
def test_files_that_r_and_other_programs_wrote(path):
    assert_clean(path)


BARE = "area y E\n01001 1203 1100.5\n01002 0 2.5\n2 7 6\n10 12 9.75\n"
SPACED = {
    "single spaces": BARE,
    "a title and a source": f"Deaths by area, in 2020\n\n{BARE}\nSource: a register, 2021\nAll figures are invented\n",
    "a commented header": "# " + BARE,
    "pandas": FRAME.to_string(),
    "pandas without an index": FRAME.to_string(index=False),
    "ruled": BARE.replace("E\n", "E\n---- --- ---\n") + "(4 rows)\n",
    "tibble": "# A tibble: 4 x 3\n  area y E\n  <chr> <dbl> <dbl>\n"
    + "".join(f"{at} {line}\n" for at, line in enumerate(BARE.splitlines()[1:], 1)),
    "padded with tabs": BARE.replace(" ", "\t").replace("\n2\t", "\n2\t\t"),
    "a sentence with a date": BARE + "These rows were taken from a register on 3 May 2021\n",
    "markdown": "```\n|area|y|E|\n|:---|--:|--:|\n"
    + "".join(f"|{x.replace(' ', '|')}|\n" for x in BARE.splitlines()[1:])
    + "```\n",
    "left": "".join(f"{a:8}{b:25}{c:6}{d}\n" for a, b, c, d in (line.split(",") for line in CSV.splitlines())),
}


@pytest.mark.parametrize("text", SPACED.values(), ids=SPACED)
def test_tables_cut_by_spaces(tmp_path, text):
    assert_clean(saved(tmp_path, text, "cases.dat"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BARE.replace("2 7 6", "2 7"), "row 4: there are 2 cells"),
        (BARE.replace("2 7 6", "2 7 6 1"), "row 4: there are 4 cells"),
        (BARE.replace("10 12 9.75", "10"), "row 5: there is 1 cell,"),
        (FRAME.to_string()[:-6], "row 5: there are 4 cells"),
        (BARE.replace("area", "code"), 'Its columns are "code", "y", "E"'),
        ("Deaths by area\n" + CSV.replace("area", "code"), 'Its columns are "code", "name"'),
        (BARE + "# i 96 more rows\n", "not the whole table"),
        (BARE + " [ reached 'max' / getOption(\"max.print\") -- omitted 9 rows ]\n", "not the whole table"),
        ("area,y,E\n1,3,2,5\n2,3,3,5\n3,2,4,1\n", "row 2: there are 4 cells"),
        (CSV + "11,Lugo\n", "row 6: there are 2 cells"),
        (CSV + "11,Lugo,4\nSource: a register\n", "row 6: there are 3 cells"),
        (CSV + "11\n\nSource: a register\n", "row 6: there is 1 cell"),
        (CSV + "Source: a register\n11,Lugo,4,3.5\n", "row 6: there is 1 cell"),
        (CSV + "---\n11,Lugo\n", "there (is|are)"),
        (CSV.replace("\n2,", '\n"2,'), "row 4: a quotation mark is not closed"),
    ],
)
def test_a_ragged_or_shortened_table_is_refused(tmp_path, text, message):
    with pytest.raises(mb.InputError, match=message):
        assert_clean(saved(tmp_path, text))


NOTES = {
    "WONDER": '"---"\n"Dataset: Cause of Death, 1999-2020"\n"Query Parameters:"\n"---"\nCaveats:\n"1. Data"\n',
    "ONS": "Source: Office for National Statistics,,,\n,,,\nNotes,,,\n1,Figures are for deaths registered,,\n",
    "Eurostat": "\nSpecial value\n:,not available\nAvailable flags:\np,provisional\n",
    "TabNet": " Fonte: MS/SVS/CGIAE - Sistema de Informações sobre Mortalidade - SIM\n Nota:\n&\n",
    "INE": '\n\nNotas:\n"1) Datos provisionales,\n sujetos a revisión"\n\nFuente: \nInstituto de Estadística\n',
    "Destatis": "__________\n© Statistisches Bundesamt, 2024\nStand: 01.02.2024\n",
    "years in a note": "Source: a register, 2019, 2020\n",
    "a sentence": "Counts under five were rounded by the office.\n",
    "a date": "Last updated,,2021,\n",
    "an address": "https://example.org/deaths\n",
    "a footnote": "* provisional,,,\n",
}


@pytest.mark.parametrize("notes", NOTES.values(), ids=NOTES)
def test_notes_under_a_table_are_passed_over_with_a_notice(tmp_path, notes, caplog):
    assert_clean(saved(tmp_path, CSV + notes))
    assert "the table ends at row 5" in caplog.text


def test_names_of_two_words_are_not_taken_for_row_names(tmp_path):
    table = read_table(saved(tmp_path, "id   name     y\nW01  Shire 1  3\nW02  Shire 2  4\n"), "id")
    assert table.frame.to_numpy().tolist() == [["W01", "Shire 1", "3"], ["W02", "Shire 2", "4"]]


def test_a_last_row_without_numbers_is_data(tmp_path):
    for last in ("Isles of Scilly,,", "\nEast Sussex,,", "Isles of Scilly,NA,NA", "Kent,Suppressed,Suppressed"):
        path = saved(tmp_path, f"area,y,E\nKent,1,2\nEssex,3,4\n{last}\n\nSource: a register\n")
        assert len(read_table(path, "area")) == 3


@pytest.mark.parametrize(
    "units",
    [
        ",,persons,expected deaths",
        "code,text,(n),per year",
        "-,-,count,[cases]",
        ",,-,-",
        ",,2020,2020",
        "Geography,Name,Deaths observed,Deaths expected",
    ],
)
def test_a_row_of_units_is_passed_over(tmp_path, units, caplog):
    assert_clean(saved(tmp_path, CSV.replace("E\n", f"E\n{units}\n")))
    assert "row 2" in caplog.text


@pytest.mark.parametrize("first", ["Kent,Suppressed,Suppressed", "Kent,[c],(X)", "Kent,NA,NA", "Kent,n/a,:", "Kent,,"])
def test_a_first_row_of_markers_is_data(tmp_path, first):
    assert len(read_table(saved(tmp_path, f"area,y,E\n{first}\nEssex,3,4\nAvon,5,6\n"), "area")) == 3


def test_a_workbook_with_units_notes_and_capitals(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Contents", "Table 1"])
    sheet = book.create_sheet("Table 1")
    top = [["Deaths"], ["AREA", "Name", "Y", "E"], [None, None, "Number", "Number"]]
    for row in [*top, *FRAME.to_numpy().tolist(), [], ["Notes:"], [1, "Figures exclude people who live abroad."]]:
        sheet.append(row)
    book.save(tmp_path / "cases.xlsx")
    assert_clean(tmp_path / "cases.xlsx")


def zipped(members):
    raw = io.BytesIO()
    with zipfile.ZipFile(raw, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return raw.getvalue()


def test_an_opendocument_workbook(tmp_path):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    rows = "".join(f"<table:table-row>{''.join(map(cell, x.split(',')))}</table:table-row>" for x in CSV.splitlines())
    content = f'<office:document-content><table:table table:name="S">{rows}</table:table></office:document-content>'
    members = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content}
    assert_clean(saved(tmp_path, zipped(members | {"META-INF/manifest.xml": "<manifest/>"}), "cases.ods"))


WRITERS = {
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": lambda frame, path: pyreadstat.write_por(frame.drop(columns="name"), path),
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_stata_spss_and_sas_files(tmp_path, suffix):
    path = tmp_path / f"cases.{suffix}"
    WRITERS[suffix](FRAME, str(path))
    assert_clean(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 + 1])
    with pytest.raises(mb.InputError, match="cut short"):
        read_table(path, "area")


def test_value_labels_make_factors_and_declared_codes_are_missing(tmp_path, caplog):
    frame = pd.DataFrame({"area": [4, 3, 2, 1], "y": [3, 999, 7, 1], "E": 2.5, "zone": [2, 1, 2, 1], "x": [1, 2, 3, 9]})
    labels = {"area": dict(enumerate(IDS[:4], 1)), "zone": {1: "urban", 2: "rural"}, "x": {9: "not asked"}}
    path = str(tmp_path / "cases.sav")
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"y": [999]})
    dataset = read(path, "y ~ zone + x")
    assert dataset.terms == ("Intercept", "zone[T.rural]", "x")
    assert list(dataset.area) == [3, 2, 1, 0]
    np.testing.assert_array_equal(dataset.lower, [3, np.nan, 7, 1])
    assert '"999" missing in "y" (1 row)' in caplog.text
    assert "9 = not asked" in caplog.text
    pyreadstat.write_dta(frame, path := path[:-3] + "dta", variable_value_labels={"area": dict(enumerate(NAMES, 1))})
    table = read_table(path, "area")
    assert (list(table.texts("area")), list(table.texts("area_label"))) == (list("4321"), NAMES[::-1])


def database(path):
    connection = sqlite3.connect(path)
    FRAME.to_sql("cases", connection)
    connection.close()


def workbook(path):
    with path.open("wb") as file:
        FRAME.to_excel(file, engine="openpyxl")


OTHER_FORMATS = {
    "Feather": FRAME.to_feather,
    "Parquet.*suffix .parquet": FRAME.to_parquet,
    "SQLite": database,
    "Excel workbook.*suffix .xlsx": workbook,
    "Stata.*suffix .dta": lambda path: FRAME.to_stata(path),
    "pickle": pickle.dumps([1, 2]),
    "bzip2": bz2.compress(CSV.encode()),
    "old Excel.*suffix .xls": (FIXTURES / "tables" / "cases.xls").read_bytes(),
    "SAS data set": (FIXTURES / "tables" / "cases.sas7bdat").read_bytes(),
    "R file.*suffix .rds": b"X\n\0\0\0\x03\0\x04\x02\x02",
    "HDF5": b"\x89HDF\r\n\x1a\n\0\0",
    "PDF": b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n",
    "7z": b"7z\xbc\xaf\x27\x1c\0\x04",
    "web page": FRAME.to_html().encode(),
    "not a text file": bytes([7, 0, 0x81, 0x90, 200, 1, 2, 3, 4, 5, 6, 7]),
}


@pytest.mark.parametrize("name", OTHER_FORMATS)
def test_another_format_is_named_and_not_called_bad_text(tmp_path, name):
    path, made = tmp_path / "cases.csv", OTHER_FORMATS[name]
    path.write_bytes(made) if isinstance(made, bytes) else made(path)
    with pytest.raises(mb.InputError, match=name):
        read_table(path, "area")
    with pytest.raises(mb.InputError, match=name):
        mb.read_graph(path.rename(tmp_path / "map.gal"))


def test_what_sites_call_xls(tmp_path):
    assert_clean(saved(tmp_path, CSV.replace(",", "\t"), "cases.xls"))
    with pytest.raises(mb.InputError, match="is a web page"):
        read_table(saved(tmp_path, FRAME.to_html(), "cases.xls"), "area")


@pytest.mark.parametrize(
    ("case", "cases", "told"),
    [
        ("long_header", 472, 'to leave "Against target" empty'),
        ("notes_in_id_column", 253, "the table ends at row 13"),
        ("packed_keys", 3515, 'split into "freq", "unit", "geo"'),
        ("zipped_table", 262, ""),
    ],
)
def test_the_layouts_of_agencies(case, cases, told, caplog):
    dataset = agency(case)
    assert (dataset.area.tolist(), dataset.lower.sum()) == (list(range(12)), cases)
    assert told in caplog.text


def test_a_header_that_is_too_long_for_every_row(tmp_path):
    text = CSV.replace(",", ";").replace(".", ",").replace("E\n", "E;Hinweis;Stand\n")
    assert_clean(saved(tmp_path, f"Gestorbene\n{text}Quelle: ein Register\n"))
    assert_clean(saved(tmp_path, text.replace("9,75", "9,75;;")))
    with pytest.raises(mb.InputError, match="row 2: there are 4 cells"):
        read_table(saved(tmp_path, text.replace("9,75", "9,75;neu;")), "area")
    with pytest.raises(mb.InputError, match="row 2: there are 3 cells"):
        read_table(saved(tmp_path, BARE.replace("area y", "area all y")), "area")


@pytest.mark.parametrize(
    "notes",
    [
        "2020,Source: a register,,,,F\n",
        "2020,Notes,,,,F\n2020,1. Counts are provisional,,,,F\n",
        "2020,Los datos del último año son provisionales,,,,\n",
        ",Quelle: Landesamt,,,,\n",
        "2020,1) Vorläufig,,,,F\n2020,,,,,F\n2020,Quelle: Landesamt,,,,F\n",
    ],
)
def test_notes_in_the_column_of_ids_beside_cells_that_were_filled_down(tmp_path, notes, caplog):
    text = FRAME.assign(year=2020, sex="F")[["year", *FRAME, "sex"]].to_csv(index=False, lineterminator="\n")
    assert_clean(saved(tmp_path, text + notes))
    assert "the table ends at row 5" in caplog.text
    assert len(read_table(saved(tmp_path, f"{text}2020,11,,,,F\n{notes}"), "area")) == 5


@pytest.mark.parametrize(
    ("first", "cell"), [("unit,area,sex\\time", "NR,{},F"), ("area\\TIME_PERIOD", "{}"), ("freq,area", "A,{}")]
)
def test_a_packed_first_column(tmp_path, first, cell):
    frame = FRAME.assign(area=FRAME["area"].map(cell.format)).rename(columns={"area": first})
    frame.to_csv(tmp_path / "bulk.tsv.gz", sep="\t", index=False)
    frame.to_excel(tmp_path / "bulk.xlsx", index=False)
    for table in (tmp_path / "bulk.tsv.gz", tmp_path / "bulk.xlsx", frame, frame.iloc[:, ::-1]):
        assert_clean(table)
    assert first in read_table(frame, first).frame
    frame.iloc[2, 0] += ",more"
    with pytest.raises(mb.InputError, match=r"row 3.*does not have \d parts"):
        read_table(frame, "area")


def test_a_name_in_the_upper_row_of_a_header_is_not_guessed_at():
    with pytest.raises(mb.InputError, match=r'header of two rows.*"First dose Under 50", "First dose 50\+"'):
        agency("two_row_header")
    assert agency("two_row_header", formula="`First dose Under 50` ~ 1").lower.sum() == 3713


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("area;Fälle;;Alle;\n;m;w;m;w", "Fälle m|Fälle w|Alle m|Alle w"),
        ("area;Fälle;Fälle;Alle;Alle\narea;m;w;m;w", "Fälle m|Fälle w|Alle m|Alle w"),
        ("Titel\n;Fälle;;Alle\narea;m;w;m;w", "Fälle m|Fälle w|Alle m|Alle w"),
        ("area;y;;E;E\nCode;m;w;m;w", "y m|y w|E m|E w"),
        ("area;y;;E\n;2019;2020;2019;2020", "y 2019|y 2020|E 2019|E 2020"),
        (";2019;;2020;\narea;y;E;y;E", "2019 y|2019 E|2020 y|2020 E"),
        ("area;y;;E;x\n;m;w;Anzahl;", "y m|y w|E|x"),
        ("area;y;;;\n;m;;w;\n;0-64;65+;0-64;65+", "y m 0-64|y m 65+|y w 0-64|y w 65+"),
        (";Fälle;;Alle;\narea;a;b;c;d", "a|b|c|d"),
    ],
)
def test_headers_of_several_rows(tmp_path, header, names):
    table = read_table(saved(tmp_path, f"{header}\nA01;1;2;3;4\nA02;5;6;7;8\n"), "area")
    assert list(table.frame) == ["area", *names.split("|")]
    assert table.frame.to_numpy().tolist() == [["A01", *"1234"], ["A02", *"5678"]]


def test_a_first_row_without_an_id_is_no_header(tmp_path):
    assert len(read_table(saved(tmp_path, "area,y,\n,12,30\nA01,5,10\nA02,7,20\n"), "area")) == 3


def as_bytes(write):
    raw = io.BytesIO()
    write(raw)
    return raw.getvalue()


README = "Deaths by area\n\nThe column area holds codes, and y the deaths.\nSee our site, and cite us\n"
ARCHIVES = {
    "gzip inside": {"data/cases.csv.gz": gzip.compress(CSV.encode()), "__MACOSX/data/._cases.csv.gz": b"\0\5"},
    "a readme": {"README.txt": README, "cases.tsv": CSV.replace(",", "\t"), "guide.pdf": b"%PDF-1.7"},
    "metadata": {"meta.json": "{}", "columns.csv": "name,label\narea,Code\ny,Deaths\n", "cases.csv": CSV},
    "a readme with the key": {"Leeme.txt": "Datos\narea es el código\nversión 2\n", "cases.txt": CSV},
    "a workbook": {"cases.xlsx": as_bytes(FRAME.to_excel), "Hinweise.txt": README},
    "Stata": {"cases.dta": as_bytes(lambda raw: FRAME.to_stata(raw, version=118))},
    "Parquet": {"cases.parquet": as_bytes(FRAME.to_parquet), "LICENSE": README},
}


@pytest.mark.parametrize("members", ARCHIVES.values(), ids=ARCHIVES)
def test_a_zipped_table(tmp_path, members):
    assert_clean(saved(tmp_path, zipped(members), "download.zip"))


def test_an_archive_with_several_tables_or_a_fault(tmp_path):
    book = as_bytes(lambda raw: FRAME.to_excel(raw, sheet_name="Table 1"))
    members = {"old/2019.csv": CSV.replace("1203", "5"), "new/2020.csv": CSV, "all.xlsx": book}
    path = saved(tmp_path, zipped(members), "download.zip")
    with pytest.raises(mb.InputError, match=r'several tables: "old/2019.csv", "new/2020.csv", "all.xlsx". Set sheet'):
        read_table(path, "area")
    for sheet in ("new/2020.csv", "2020.csv", "2020", "all.xlsx", "all.xlsx/Table 1", "Table 1"):
        assert_clean(path, sheet=sheet)
    faulty = saved(tmp_path, zipped({"a.txt": CSV + "11,Lugo\n", "b.csv": CSV}), "faulty.zip")
    with pytest.raises(mb.InputError, match="several tables"):
        read_table(faulty, "area")
    with pytest.raises(mb.InputError, match=r"faulty.zip/a.txt, row 6"):
        read_table(faulty, "area", sheet="a.txt")
    with pytest.raises(mb.InputError, match=r'has no table "c.csv"'):
        read_table(faulty, "area", sheet="c.csv")
    with pytest.raises(mb.InputError, match=r'holds no table.*"guide.pdf"'):
        read_table(saved(tmp_path, zipped({"guide.pdf": b"%PDF-1.7"}), "guide.zip"), "area")


def test_a_zip_under_another_name_and_a_gzipped_workbook(tmp_path):
    assert_clean(saved(tmp_path, zipped({"cases.csv": CSV})))
    with pytest.raises(mb.InputError, match="zip archive"):
        mb.read_graph(saved(tmp_path, zipped({"cases.csv": CSV}), "map.gal"))
    assert_clean(saved(tmp_path, gzip.compress(as_bytes(FRAME.to_excel)), "cases.xlsx.gz"))
