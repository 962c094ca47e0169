"""An R-INLA fit from ``saveRDS`` or ``save``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.data.r_files import RValue, read_r_object, to_frame
from mbym_jax.errors import reading
from mbym_jax.inla.saved_fit import SavedFit, density_table, summary_table


def read_saved_object(path: Path, name: str | None) -> SavedFit:
    """The object of class "inla" in the file. ``name`` picks one of several."""
    fit = read_r_object(path, "inla", name)

    def summary(value: RValue, label: str) -> pd.DataFrame | None:
        return summary_table(to_frame(value, path), f"{path}: {label}") if value else None

    def marginals(value: RValue) -> dict[str, np.ndarray]:
        return {key: density_table(own.numbers(), f"{path}: {key}") for key, own in value.items() if own.numbers().size}

    with reading(path, "an R-INLA fit"):
        effects = {key: summary(value, key) for key, value in fit["summary.random"].items()}
        criteria = {key: fit[key][key].numbers() for key in ("waic", "dic")}
        covariance, data = fit["misc"]["cov.intern"].numbers(), fit[".args"]["data"]
        return SavedFit(
            str(path),
            fixed=summary(fit["summary.fixed"], "summary.fixed"),
            predictor=summary(fit["summary.linear.predictor"], "summary.linear.predictor"),
            fitted=summary(fit["summary.fitted.values"], "summary.fitted.values"),
            theta=summary(fit["internal.summary.hyperpar"], "internal.summary.hyperpar"),
            effects={key: table for key, table in effects.items() if table is not None},
            fixed_marginals=marginals(fit["marginals.fixed"]),
            theta_marginals=marginals(fit["internal.marginals.hyperpar"]),
            predictor_marginals=list(marginals(fit["marginals.linear.predictor"]).values()),
            effect_marginals={key: list(marginals(own).values()) for key, own in fit["marginals.random"].items()},
            theta_covariance=covariance if covariance.ndim == 2 else None,
            criteria={key: float(value[0]) for key, value in criteria.items() if value.size},
            data=to_frame(data, path) if "data.frame" in data.classes else None,
            setup=_setup(fit),
        )


def _setup(fit: RValue) -> dict[str, Any]:
    arguments = fit[".args"]
    formula = [part for _, part in arguments["formula"].items()]
    fixed = [entry for group in ("fixed", "linear") for _, entry in fit["all.hyper"][group].items()]
    hyper = [own for _, term in fit["all.hyper"]["random"].items() for _, own in term["hyper"].items()]
    hyper += [own for _, term in fit["all.hyper"]["family"].items() for _, own in term["hyper"].items()]
    warnings = fit["misc"]["warnings"].strings()
    if (fit["ok"].numbers() == 0).any():
        warnings.append("the fit is marked as not ok")
    if (fit["mode"]["mode.status"].numbers() != 0).any():
        warnings.append("the search for the mode did not end cleanly (mode.status is not 0)")
    return {
        "response": "".join(formula[1].strings()) if len(formula) == 3 else "",
        "family": arguments["family"].strings(),
        "models": fit["model.random"].strings(),
        "terms": list(_random_terms(arguments["formula"])),
        **{key: arguments[key].numbers() for key in ("E", "Ntrials")},
        "offset": fit["offset.linear.predictor"].numbers(),
        "fixed_priors": {
            "".join(entry["label"].strings()): (*entry["prior.mean"].numbers(), *entry["prior.prec"].numbers())
            for entry in fixed
        },
        "hyperpriors": [
            {
                "name": "".join(own["name"].strings()),
                "prior": "".join(own["prior"].strings()),
                "param": own["param"].numbers(),
                "fixed": bool(own["fixed"].numbers().any()),
            }
            for own in hyper
        ],
        "warnings": [" ".join(text.split()) for text in warnings if text.strip()],
    }


def _random_terms(expression: RValue) -> Iterator[dict[str, bool | None]]:
    """The named arguments of each ``f()``: true or false where they are written so, and otherwise None."""
    parts = list(expression.items())
    if parts and parts[0][1].strings() == ["f"]:
        spelled = {"T": True, "F": False}
        yield {
            key: bool(value.numbers()[0]) if value.numbers().size == 1 else spelled.get("".join(value.strings()))
            for key, value in parts[1:]
        }
    else:
        for _, part in parts[1:]:
            yield from _random_terms(part)
