"""An R-INLA fit from its tables: a folder of ``write.csv`` files, or data frames."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mbym_jax.data.tables.table import Table
from mbym_jax.data.tables.table_files import read_table
from mbym_jax.errors import InputError, first_few, nearest
from mbym_jax.inla.read.names import split
from mbym_jax.inla.read.saved_fit import SavedFit, density_tables, medians_of, pointwise_of, summary_table

SUMMARIES = {
    "summary_fixed": "fixed",
    "summary_linear_predictor": "predictor",
    "summary_fitted_values": "fitted",
    "internal_summary_hyperpar": "theta",
}
MARGINALS = {"marginals_fixed": "fixed_marginals", "internal_marginals_hyperpar": "theta_marginals"}
OTHERS = ("summary_random", "summary_random_term", "summary_hyperpar", "joint_hyper", "criteria", "pointwise", "data")
KNOWN = (*SUMMARIES, *MARGINALS, *OTHERS)


def _key(name: str) -> str:
    return name.lower().replace(".", "_")


def read_tables(tables: str | Path | Mapping[str, pd.DataFrame]) -> SavedFit:
    """Read a folder of CSV tables, or a mapping of data frames."""
    if isinstance(tables, Mapping):
        return _read_frames(tables)
    if not isinstance(tables, str | Path):
        raise InputError(f"the INLA result must be a path or a dict of data frames, not {type(tables).__name__}.")
    if not Path(tables).is_dir():
        raise InputError(f"{tables} is one table. Give the folder that holds all of R-INLA's tables.")
    return _read_folder(Path(tables))


def _read_folder(folder: Path) -> SavedFit:
    """Files are named after R-INLA's elements, with dots or underscores."""
    tables = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() == ".csv" and (key := _key(path.stem)) in KNOWN:
            if key in tables:
                raise InputError(f"{folder} has two files for {key}. Remove one.")
            table = read_table(path, "mean" if "summary" in key else None)
            if len(table):
                tables[key] = _frame(table, strict=key not in ("data", "pointwise"))
    return _from_frames(tables, str(folder), "{source}/{key}.csv")


def _frame(table: Table, strict: bool) -> pd.DataFrame:
    columns = {}
    table = replace(table, frame=table.frame.loc[:, ~table.frame.columns.duplicated()])
    for name in table.frame.columns:
        values, other_text = table.parse(name)
        is_text = not (strict and re.search(r"(mean|sd|quant|^x|^y|aic|dic)$|^theta| for ", name.lower()))
        columns[name] = table.texts(name) if is_text and other_text.any() else values
        table.refuse(other_text & (not is_text), name, "is not a number.")
    return pd.DataFrame(columns)


def _read_frames(frames: Mapping[str, pd.DataFrame]) -> SavedFit:
    """Keys are R-INLA's names of its elements."""
    for name, frame in frames.items():
        if _key(name) not in KNOWN:
            raise InputError(f'"{name}" is not one of R-INLA\'s tables{nearest(name, KNOWN)}.')
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{name} must be a data frame, not {type(frame).__name__}.")
    return _from_frames({_key(name): frame for name, frame in frames.items()}, "the INLA tables", "{key}")


def _in_r_inlas_case(frame: pd.DataFrame, key: str) -> pd.DataFrame:
    """Spell R-INLA's columns as it does. "X" beside "x" is R's name for a column of row names."""
    if key in ("data", "joint_hyper"):
        return frame
    known = r"name|x|y" if key in MARGINALS else r"mean|sd|0\.\d+quant|id|term|waic|dic|local_waic"

    def spelled(name: str) -> str:
        match = re.fullmatch(rf"(X|.+\.)??({known})", str(name), re.IGNORECASE)
        usual = match and (match[1] or "") + match[2].lower().replace("id", "ID")
        return usual if usual and usual not in frame else name

    return frame.rename(columns=spelled)


def _named_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """``write.csv`` puts row names in a column without a name, which pandas calls "Unnamed: 0"."""
    nameless = [name for name in frame if re.fullmatch(r"|Unnamed: \d+|X", str(name))]
    nameless = [name for name in nameless if frame[name].notna().any(axis=None)]
    return frame.set_index(nameless[0]) if nameless else frame


def _from_frames(frames: Mapping[str, pd.DataFrame], source: str, pattern: str) -> SavedFit:
    if not set(frames) & set(SUMMARIES):
        raise InputError(f"{source} holds none of R-INLA's tables. It needs {first_few(SUMMARIES)}, as CSV files.")
    if "summary_hyperpar" in frames and "internal_summary_hyperpar" not in frames:
        raise InputError(f"{source} has summary_hyperpar, but the comparison needs internal_summary_hyperpar too.")
    frames = {key: _named_rows(_in_r_inlas_case(frame, key)) for key, frame in frames.items()}
    saved = SavedFit(source, data=frames.get("data"))

    def place(key: str) -> str:
        return pattern.format(source=source, key=key)

    for key in set(SUMMARIES) & set(frames):
        setattr(saved, SUMMARIES[key], summary_table(frames[key], place(key)))
    for key in set(MARGINALS) & set(frames):
        if not {"name", "x", "y"} <= set(frames[key]):
            raise InputError(f"{place(key)} needs the columns name, x and y.")
        groups = frames[key].groupby("name", sort=False)[["x", "y"]]
        marginals = {str(name): points.to_numpy(float) for name, points in groups}
        setattr(saved, MARGINALS[key], density_tables(marginals, f"{place(key)}: "))

    for key in ("summary_random", "summary_random_term"):
        if key in frames:
            effects = {name: summary_table(rows, place(key)) for name, rows in _by_term(frames[key], saved).items()}
            saved.effects |= {name: table for name, table in effects.items() if table is not None}
    if "summary_hyperpar" in frames:
        saved.medians = medians_of(frames["summary_hyperpar"])
    if "joint_hyper" in frames and saved.theta is not None:
        names = list(saved.theta.index)
        spelled = {name.casefold(): name for name in names}
        joint = frames["joint_hyper"].rename(columns=lambda name: spelled.get(str(name).casefold(), name))
        if saved.theta.index.is_unique and set(names) <= set(joint):
            joint = joint[names + [name for name in joint if name not in names]]
        saved.theta_covariance = _covariance_of_design(joint, len(names))
    saved.pointwise = pointwise_of(frames.get("pointwise", {}))
    if "local_waic" in frames.get("pointwise", ()):
        saved.criteria["waic"] = float(pd.to_numeric(frames["pointwise"]["local_waic"], errors="coerce").sum())
    if "criteria" in frames:
        saved.criteria |= {
            key: float(frames["criteria"][key].iloc[0]) for key in ("waic", "dic") if key in frames["criteria"]
        }
    return saved


def _by_term(frame: pd.DataFrame, saved: SavedFit) -> dict[str, pd.DataFrame]:
    """A column ``term`` names each row's. ``write.csv`` of the whole list puts the name before each column's."""
    if "term" in frame:
        return {str(name): rows for name, rows in frame.groupby("term", sort=False)}
    if prefixes := [str(name)[:-4] for name in frame if str(name).endswith(".mean")]:
        return {
            prefix[:-1]: frame.rename(columns=lambda name, p=prefix: str(name).removeprefix(p)) for prefix in prefixes
        }
    owners = [owner for _, owner in map(split, saved.theta_names) if owner]
    return {next(iter([*saved.effects, *owners]), ""): frame}


def _covariance_of_design(joint: pd.DataFrame, size: int) -> np.ndarray | None:
    """INLA's integration points lie on a grid or a sphere in the coordinates where its Gaussian is standard.

    So their scatter has the correlations of that Gaussian.
    """
    points = joint.iloc[:, :size].to_numpy(float)
    if joint.shape[1] <= size or len(points) <= 2 * size or not np.isfinite(points).all():
        return None
    weighted = [name for name in joint if "weight" in str(name).lower()]
    weights = np.nan_to_num(joint[weighted[0]].to_numpy(float)).clip(1e-300) if weighted and size <= 2 else None
    return np.atleast_2d(np.cov(points.T, aweights=weights))
