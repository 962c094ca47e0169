"""Tell a file's format by its first bytes, so that a message can name it."""

import re
from pathlib import Path
from typing import NamedTuple

from mbym_jax.errors import InputError


class Format(NamedTuple):
    """How a format starts, its name, the suffixes under which it is read, and what to do if there are none."""

    start: bytes
    name: str
    suffixes: tuple[str, ...] = ()
    mend: str = "Export its data as CSV."


_UNPACK = "Unpack it first."
ZIP_ARCHIVE = Format(rb"PK(\x03\x04|\x05\x06)", "a zip archive", mend=_UNPACK)
FORMATS = (
    Format(rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis.opendocument.spreadsheet", "an ODS workbook", (".ods",)),
    Format(rb"PK\x03\x04.*xl/workbook\.bin", "a binary Excel workbook", (".xlsb",)),
    Format(rb"PK\x03\x04.*xl/(workbook|worksheets|_rels|theme)", "an Excel workbook", (".xlsx", ".xlsm")),
    Format(rb"PK\x03\x04.*word/(document|_rels)", "a Word document"),
    Format(rb"PK\x03\x04.*Index/[\w/-]+\.iwa", "an Apple Numbers document"),
    Format(rb"PK\x03\x04.{26}\w+\.npy", "a NumPy or SciPy archive", (".npz",)),
    Format(rb"PK\x03\x04.*\.shp", "a zipped Shapefile", (".zip",)),
    ZIP_ARCHIVE,
    Format(
        rb"\xd0\xcf\x11\xe0.*E\0n\0c\0r\0y\0p\0t\0e\0d\0P\0",
        "a workbook with a password",
        mend="Save it without the password.",
    ),
    Format(rb"\xd0\xcf\x11\xe0", "an old Excel workbook or another old Office file", (".xls",)),
    Format(rb"PAR1[\0-\x1f]", "a Parquet file", (".parquet",)),
    Format(rb"ARROW1\0|FEA1.{0,3}\0|\xff{4}..\0\0\x10\0", "a Feather (Arrow) file", mend="Save it as Parquet or CSV."),
    Format(rb"SQLite format 3\0.{52}GP", "a GeoPackage", (".gpkg",)),
    Format(rb"SQLite format 3\0", "an SQLite database"),
    Format(rb".{8}DUCK.{0,3}\0", "a DuckDB database"),
    Format(rb"\0\x01\0\0Standard (Jet|ACE) DB", "an Access database"),
    Format(rb"MATLAB \d\.\d MAT-file", "a MATLAB file"),
    Format(rb"\x89HDF\r\n", "an HDF5 or NetCDF file"),
    Format(rb"CDF[\x01\x02\x05]", "a NetCDF file"),
    Format(rb"\x93NUMPY", "a NumPy array"),
    Format(rb"\x80[\x02-\x05]", "a Python pickle", mend="Loading one can run code, so export its data as CSV."),
    Format(rb"RD[XAB][23]\r?\n", "an R workspace", (".RData", ".rda")),
    Format(rb"X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n", "an R file", (".rds",)),
    Format(rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0", "a Stata file", (".dta",)),
    Format(rb"\$FL[23]@\(#\)", "an SPSS file", (".sav", ".zsav")),
    Format(rb".{40}ASCII SPSS PORT FILE", "an SPSS portable file", (".por",)),
    Format(rb"\0{12}\xc2\xea\x81\x60", "a SAS data set", (".sas7bdat",)),
    Format(rb"HEADER RECORD\*{7}LIB", "a SAS transport file", (".xpt",)),
    Format(rb"\0\0\x27\x0a\0{20}", "a Shapefile", (".shp",)),
    Format(rb"fgb\x03fgb", "a FlatGeobuf map", (".fgb",)),
    Format(rb"[\x03\x30\x83].[\x01-\x0c][\x01-\x1f].{8}\0\0.{18}[A-Za-z_]", "a dBase table", (".dbf",)),
    Format(rb"7z\xbc\xaf\x27\x1c", "a 7z archive", mend=_UNPACK),
    Format(rb"Rar!\x1a\x07", "a RAR archive", mend=_UNPACK),
    Format(rb".{257}ustar(\x0000|  \0)", "a tar archive", mend=_UNPACK),
    Format(rb"BZh[1-9]1AY&SY", "compressed with bzip2", mend="Unpack it or, if R saved it, call it .rds or .RData."),
    Format(rb"\xfd7zXZ\0", "compressed with xz", mend="Unpack it or, if R saved it, call it .rds or .RData."),
    Format(rb"\x28\xb5\x2f\xfd", "compressed with zstd", mend=_UNPACK),
    Format(rb"%PDF-\d", "a PDF document"),
    Format(rb"\{\\rtf1", "a Rich Text document"),
    Format(rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*", "an image", mend="Give the data themselves."),
    Format(
        rb"(\xef\xbb\xbf)?\s*<\?xml.{0,1000}urn:schemas-microsoft-com:office:spreadsheet",
        "an Excel 2003 XML workbook",
        mend="Open it in a spreadsheet and save it as .xlsx or CSV.",
    ),
    Format(
        rb"(?i)(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body|table|meta|style|div)[\s>]",
        "a web page (HTML)",
        mend="If it shows a table, open it in a spreadsheet and save it as .xlsx or CSV. If not, download it again.",
    ),
    Format(rb"version https://git-lfs", "a Git LFS pointer", mend="Fetch the file itself with git lfs pull."),
)


def recognise(raw: bytes) -> Format | None:
    """The format that ``raw`` starts like, if it is a known one other than plain text."""
    # A zip file lists its members at its end.
    ends = raw if len(raw) < 2**17 else raw[: 2**16] + raw[-(2**16) :]
    return next((known for known in FORMATS if re.match(known.start, ends, re.DOTALL)), None)


def check_signature(raw: bytes, source: str | Path, suffix: str | None = None) -> None:
    """Refuse a known format, unless it is the one that is read under ``suffix``."""
    known = recognise(raw)
    if known is None or suffix in [usual.lower() for usual in known.suffixes]:
        return
    if not known.suffixes:
        raise InputError(f"{source} is {known.name}, which is not read. {known.mend}")
    if str(source).lower().endswith(tuple(map(str.lower, known.suffixes))):
        raise InputError(f"{source} is {known.name}, and a text file is needed here.")
    raise InputError(f"{source} is {known.name}, whatever its name says. Give it the suffix {known.suffixes[0]}.")
