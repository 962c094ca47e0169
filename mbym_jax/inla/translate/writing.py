"""Write a translation as a config with its table, graphs and matrices."""

import io
import json
import re
from collections.abc import Mapping
from pathlib import Path
from textwrap import wrap

import scipy.io
from scipy import sparse

from mbym_jax.data.graph_files import WRITERS
from mbym_jax.errors import InputError
from mbym_jax.files import refuse_to_replace, write_atomically
from mbym_jax.graph import Graph
from mbym_jax.inla.translate.translation import Translation
from mbym_jax.r_code.structure import RStructure
from mbym_jax.settings import KEYS, SECTIONS

CONFIG = "config.toml"


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(entry)}" for key, entry in value.items()) + " }"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z]\w*", name) else json.dumps(name)


def _comment(text: str) -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return wrap(printable, 118, initial_indent="# ", subsequent_indent="# ")


def has_r_code(translation: Translation) -> bool:
    """Tell whether R evaluates a part of its model."""
    return any(isinstance(value, RStructure) for value in translation.keywords.get("objects", {}).values())


def translation_files(translation: Translation) -> dict[str, bytes]:
    """Return the contents of each file, by its name. The config comes last."""
    keywords, files = dict(translation.keywords), {}

    def filed(name: str, value: Graph | RStructure | sparse.sparray) -> str:
        if isinstance(value, Graph):
            files[name := f"{name}.graph"] = WRITERS[".graph"](value)
        elif isinstance(value, RStructure):
            files[name := f"{name}.rds"] = value.serialised
        else:
            scipy.io.mmwrite(buffer := io.BytesIO(), sparse.coo_array(value), precision=17)
            files[name := f"{name}.mtx"] = buffer.getvalue()
        return name

    files["table.csv"] = keywords["table"].to_csv(index=False, na_rep="NA", lineterminator="\n").encode()
    keywords |= {"table": "table.csv", "file": filed("map", keywords.pop("graph"))}
    if "C" in keywords:
        keywords["C"] = filed("C", keywords["C"])
    if "objects" in keywords:
        keywords["objects"] = {name: filed(name, value) for name, value in keywords["objects"].items()}
    tables = {f"priors.{name}": priors for name, priors in keywords.pop("priors", {}).items()}
    if "fixed" in keywords:
        tables = {"priors.fixed": keywords.pop("fixed")} | tables
    sections = {
        section: {key.name: keywords[name] for name, key in KEYS.items() if key.section == section and name in keywords}
        for section in SECTIONS
    }
    lines = _comment(f"The model of the R-INLA fit {Path(translation.saved.source).name}. Rows are in R-INLA's order.")
    for caution in translation.cautions:
        lines += ["#", *_comment(caution)]
    for section, entries in (sections | tables).items():
        if entries:
            lines += ["", f"[{section}]", *(f"{_key(key)} = {_toml(entry)}" for key, entry in entries.items())]
    return files | {CONFIG: "\n".join([*lines, ""]).encode()}


def write_translation(translation: Translation, folder: str | Path, overwrite: bool = False) -> Path:
    """Write the files, and return the config's path. One that is there must be the same, unless ``overwrite``."""
    folder, files = Path(folder), translation_files(translation)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder.")
    for name, contents in files.items():
        if not (folder / name).is_file() or (folder / name).read_bytes() != contents:
            refuse_to_replace(folder / name, overwrite)
    for name, contents in files.items():
        write_atomically(folder / name, contents)
    return folder / CONFIG
