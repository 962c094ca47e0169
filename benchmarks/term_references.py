"""The arguments of ``mb.fit`` that repeat each of R-INLA's fits with several terms, and Ohio's long MCMC run.

They lie under ``reference/inla_terms/`` and ``reference/mcmc/`` in the folder that MBYM_DATA names.

    MBYM_DATA=... python benchmarks/term_references.py [FIT ...]
"""

import logging
import os
import sys
from pathlib import Path
from typing import Any

import pandas as pd

PC = {"sigma": "pc(1, 0.01)"}
OHIO = {"area": "area", "time": "year", "expected": "E"}
OHIO_OFFSET = {"area": "area", "time": "year"}
SCOTLAND = {"area": "Region", "expected": "E"}
MAIN = "y ~ 1 + bym2(area, name='space') + iid(time, name='yearly')"

TERM_FITS: dict[str, dict[str, Any]] = {
    "germany_covariate_rw2": {
        "formula": "Y ~ 1 + icar(region, scale=False) + iid(region) + rw2(x, scale=False)",
        "area": "region",
        "expected": "E",
    },
    "germany_shared_copy": {
        "formula": "y ~ 0 + cause + icar(region, scale=False, loading=cause, name='shared')"
        " + I(cause == 'larynx'):icar(region, scale=False, name='own')",
        "area": "region",
        "outcome": "cause",
        "wide": {cause: {"y": f"Y.{cause}", "E": f"E.{cause}"} for cause in ("oral", "larynx")},
        "expected": "E",
    },
    "glasgow_besag_ar1": {
        "formula": "observed ~ pm10 + jsa + price + icar(area):ar1(year)",
        **OHIO | {"expected": "expected"},
    },
    "nc_monthly_negbin": {
        "formula": "cases ~ 1 + temp + offset(log(pop)) + rw1(month, cyclic=True):iid(region) + bym2(area):iid(year)",
        "area": "area",
        "family": "negative_binomial",
        "sigma": "pc(0.5, 0.01)",
    },
    "ohio_bernardinelli": {
        "formula": "y ~ idtime + bym(idarea, scale=False) + idtime:iid(idarea)",
        **OHIO,
        "area": "idarea",
    },
    "ohio_kh_none": {"formula": f"{MAIN} + rw1(time, scale=False)", **OHIO},
    "ohio_kh_1": {
        "formula": f"{MAIN} + rw2(time) + iid(area):iid(time)",
        "priors": {"space": {"sigma": f"pc({0.5 / 0.31}, 0.01)", "phi": f"pc(0.5, {2 / 3})"}},
        **OHIO | PC,
    },
    "ohio_kh_2": {
        "formula": f"{MAIN} + offset(log(E)) + rw1(time) + iid(area):rw1(time, sum_to_zero=False)",
        **OHIO_OFFSET | PC,
    },
    "ohio_kh_2_generic0": {"formula": f"{MAIN} + rw1(time) + iid(area):rw1(time)", **OHIO | PC},
    "ohio_kh_3": {
        "formula": f"{MAIN} + offset(log(E)) + rw2(time, scale=False) + iid(time):icar(area, sum_to_zero=False)",
        **OHIO_OFFSET,
    },
    "ohio_kh_4": {"formula": f"{MAIN} + rw1(time) + icar(area):rw1(time, sum_to_zero=False)", **OHIO | PC},
    "ohio_kh_4_generic0": {
        "formula": f"{MAIN} + rw1(time, scale=False) + icar(area, scale=False):rw1(time, scale=False)",
        **OHIO | PC,
    },
    "penn_fay_herriot": {"formula": "direct ~ smoking + bym2(id)", "area": "id", "family": "gaussian", "sd": "sd"},
    "penn_strata": {
        "formula": "cases ~ race + gender * relevel(factor(age), 'Under.40') + smoking + bym2(id) + iid(county_age)",
        "area": "id",
        "family": "binomial",
        "trials": "population",
        "priors": {"iid_county_age": {"sigma": "pc(0.5, 0.05)"}},
    },
    "scotland_besagproper": {"formula": "Counts ~ I(X / 10) + offset(log(E)) + besagproper(Region)", "area": "Region"},
    "scotland_leroux": {"formula": "Counts ~ I(X / 10) + leroux(Region, sum_to_zero=True)", **SCOTLAND},
    "scotland_zip": {"formula": "Counts ~ I(X / 10) + bym2(Region)", "family": "zero_inflated_poisson", **SCOTLAND},
    "sids_binomial_weights": {
        "formula": "y ~ nwprop + bym2(id)",
        "area": "id",
        "family": "binomial",
        "trials": "births",
        "weights": "w",
    },
    "sids_replicate": {"formula": "y ~ factor(period) + nwprop + bym2(id):iid(period)", "area": "id", "expected": "E"},
    "sids_shared_copy": {
        "formula": "y ~ 0 + factor(period) + icar(id, loading=period) + I(period == 2):iid(id)",
        "area": "id",
        "expected": "E",
        **PC,
    },
}
# With R-INLA's flat intercept, nothing holds a level that these share with another term.
IMPROPER = ("ohio_kh_2", "ohio_kh_3")
TYPE_4 = "y ~ 1 + bym2(area, name='space') + rw1(year, name='trend') + icar(area, name='both'):rw1(year)"


def term_folder(name: str) -> Path:
    return Path(os.environ["MBYM_DATA"]) / "reference" / "inla_terms" / name


def term_arguments(name: str) -> dict[str, Any]:
    """Node ``i`` of each graph is the area with the id ``i``."""
    table = pd.read_csv(term_folder(name) / "data.csv")
    if "v" in table:
        table["sd"] = table["v"] ** 0.5
    return {"table": table, "graph": term_folder(name) / "graph.graph", "preset": "inla", **TERM_FITS[name]}


def ohio_folder() -> Path:
    return Path(os.environ["MBYM_DATA"]) / "reference" / "mcmc" / "ohio_type4"


def ohio_arguments() -> dict[str, Any]:
    """Knorr-Held's Type IV on Ohio's 88 counties and 21 years."""
    files = {"table": ohio_folder() / "data.csv", "graph": ohio_folder() / "graph.gal"}
    return {"formula": TYPE_4, **files, **OHIO, **PC, "intercept": "flat", "phi": "uniform"}


def main() -> None:
    """For all fits or those named: the factor, least ESS, divergences, convergence, and largest gap in sds."""
    import mbym_jax as mb

    logging.getLogger("mbym_jax").disabled = True
    for name in sys.argv[1:] or TERM_FITS:
        try:
            fit = mb.fit(**term_arguments(name), progress=False)
        except mb.InputError as error:
            print(f"| `{name}` | Refused: {error} |", flush=True)
            continue
        ours, inla = fit.fitted(), pd.read_csv(term_folder(name) / "summary_fitted_values.csv")
        gap, figures = (abs(inla["mean"] - ours["mean"]) / ours["sd"]).max(), fit.convergence.figures
        cells = f"`{name}`", fit.run["tuning"]["factor"], f"{fit.summary()['ess_bulk'].min():,.0f}"
        verdict = "yes" if fit.converged else f"NO: {fit.convergence.problems}"
        print("|", " | ".join([*cells, f"{figures['divergences']:.0f}", verdict, f"{gap:.2f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
