"""The arguments of ``mb.fit`` that repeat each reference fit.

The folder that MBYM_DATA names holds ``reference/stan/``, ``data/``, and fits by R-INLA 24.12.11: ``reference/inla/``
has ones that were cut down, and ``reference/inla_terms/`` ones as users save them.
"""

import os
from pathlib import Path
from typing import Any

import pandas as pd

SIDS_1974 = {"formula": "SID74 ~ 1 + NWPROP", "area": "FIPS", "preset": "inla"}
SIDS_NOTE = {"formula": "SID ~ 1 + NWPROP", "area": "FIPS", "outcome": "PERIOD", "preset": "bigdm", "latent": "mbym"}
SIDS = {"formula": "OBS ~ 0 + PERIOD", "area": "FIPS", "outcome": "PERIOD"}
VALENCIA = {"formula": "OBS ~ 0 + CAUSE", "area": "CODMUNI", "outcome": "CAUSE"}
IMCAR = {"latent": "imcar", "scale": False, "preset": "inlamsm"}
FREE_MMODEL = {"latent": "mmodel", "loadings": "free", "preset": "inlamsm", "target_accept": 0.95}

INLA_FITS: dict[str, dict[str, Any]] = {
    "sids74_bym2": SIDS_1974,
    "sids74_besag": SIDS_1974 | {"latent": "icar", "sigma": "pc(1, 0.01)"},
    "sids74_bym": SIDS_1974 | {"latent": "bym"},
    "sids74_bym2_missing": SIDS_1974,
    "sids74_bym2_binomial": SIDS_1974 | {"family": "binomial", "expected": None, "trials": "BIR"},
    "sids74_bym2_negbin": SIDS_1974 | {"family": "negative_binomial", "size": "gamma(2, 0.1)"},
    "scotland_bym2": {"formula": "Counts ~ 1 + AFF", "area": "NAME", "preset": "inla"},
    "scotland_leroux": {
        "formula": "Counts ~ 1 + I(X / 10)",
        "area": "Region",
        "expected": "E",
        "latent": "leroux",
        "sum_to_zero": True,
        "preset": "inla",
    },
    "germany_bym2": {"formula": "Y ~ 1", "area": "area", "preset": "inla"},
    "nyc_bym2": {
        "formula": "count ~ 1 + Pct_PrivVeh + log_income + log_traffic + frag_index",
        "area": "ct2010full",
        "preset": "inla",
    },
    "generic2_gaussian": {
        "formula": "y ~ 1",
        "area": "area",
        "expected": None,
        "family": "gaussian",
        "latent": "generic2",
        "preset": "inla",
        "tau_v": "gamma(1, 0.5)",
        "tau_u": "gamma(1, 0.1)",
        "noise": 0.1,
        "target_accept": 0.95,
    },
    "sids_mbym_sparse": SIDS_NOTE,
    "sids_mbym_dense": SIDS_NOTE | {"mixing": "factor"},
    "sids_indimcar": SIDS | IMCAR | {"correlated": False},
    "sids_imcar": SIDS | IMCAR,
    "sids_pmcar": SIDS | {"latent": "pmcar", "preset": "inlamsm"},
    "sids_bigdm_pcar": SIDS | {"latent": "mmodel", "preset": "bigdm"},
    "sids_bigdm_pcar_constr": SIDS | {"latent": "mmodel", "preset": "bigdm", "sum_to_zero": True},
    "sids_mmodel_normalprior": SIDS | FREE_MMODEL,
    "valencia_imcar": VALENCIA | IMCAR,
    "valencia_mbym_sparse": VALENCIA | {"latent": "mbym", "preset": "bigdm"},
    "valencia_mmodel_normalprior": VALENCIA | FREE_MMODEL,
}
# These two are no reference for any posterior. Each is held against the fit that its author meant.
UNSOUND = {"sids_mbym_sparse_id_recycled": "sids_mbym_sparse", "sids_mmodel": "sids_mmodel_normalprior"}


def data_folder() -> Path:
    """The folder of reference data."""
    if not os.environ.get("MBYM_DATA"):
        raise SystemExit("Set MBYM_DATA to the folder of reference data.")
    return Path(os.environ["MBYM_DATA"])


def inla_folder(name: str) -> Path:
    """The files of one R-INLA fit."""
    folders = [data_folder() / "reference" / kind / name for kind in ("inla_terms", "inla_current", "inla")]
    return next((folder for folder in folders if folder.exists()), folders[-1])


def stan_on_valencia() -> pd.DataFrame:
    """Stan's ``mean`` and ``mcse_mean`` for ``valencia_mbym_sparse``, under our names."""
    table, names = pd.read_csv(data_folder() / "reference" / "stan" / "valencia_mbym.csv"), []
    for row in table.itertuples():
        label = {"beta": f"CAUSE[{row.index1}]", "phi": row.index1}.get(row.variable, f"{row.index1}, {row.index2}")
        names.append(f"{row.variable}[{label}]")
    return table.set_axis(names)[["mean", "mcse_mean"]]


def beside(name: str) -> dict[str, Any]:
    """What can be given to the translator beside a fit's file. The models written in R do not show whose they are."""
    folder, packages = inla_folder(name), {"mbym": "note", "bigdm": "bigdm", "mcar": "inlamsm", "mmodel": "inlamsm"}
    files = {"graph.graph": "graph", "C.csv": "objects", "own.RData": "objects"}
    layout = next(({"layout": package} for word, package in packages.items() if word in name), {})
    return {key: folder / file for file, key in files.items() if (folder / file).exists()} | layout


def arguments(name: str) -> dict[str, Any]:
    """For one of ``INLA_FITS``, or for "spain"."""
    if name == "spain":
        folder = data_folder() / "data" / "spain"
        columns = {"area": "ID", "outcome": "disease", "expected": "exp", "order": "rows"}
        return {
            "formula": "obs ~ 0 + disease",
            "table": folder / "cancers.csv",
            "graph": folder / "spain.graph",
        } | columns
    folder = inla_folder(name)
    files = {"table": folder / "data.csv", "graph": folder / "graph.graph", "order": "rows", "expected": "EXP"}
    return files | ({"C": folder / "C.csv"} if (folder / "C.csv").exists() else {}) | INLA_FITS[name]
