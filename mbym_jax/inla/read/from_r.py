"""An R-INLA fit from ``saveRDS`` or ``save``."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.data.files.r_objects import RValue, read_r_object, to_frame
from mbym_jax.errors import reading
from mbym_jax.inla.read.r_terms import evaluated, hyperparameters, matrix_of, read_terms, text_of
from mbym_jax.inla.read.saved_fit import SavedFit, density_table, medians_of, pointwise_of, summary_table


def read_saved_object(path: Path, name: str | None) -> SavedFit:
    """The object of class "inla" in the file. ``name`` picks one of several."""
    return saved_fit_of(read_r_object(path, "inla", name), path)


def saved_fit_of(fit: RValue, path: Path) -> SavedFit:
    """The results in an object of class "inla", which came from ``path``."""

    def summary(value: RValue, label: str) -> pd.DataFrame | None:
        return summary_table(to_frame(value, path), f"{path}: {label}") if value else None

    def marginals(value: RValue) -> dict[str, np.ndarray]:
        return {key: density_table(own.numbers(), f"{path}: {key}") for key, own in value.items() if own.numbers().size}

    with reading(path, "an R-INLA fit"):
        effects = {key: summary(value, key) for key, value in fit["summary.random"].items()}
        criteria = {key: fit[key][key].numbers() for key in ("waic", "dic")}
        covariance = fit["misc"]["cov.intern"].numbers()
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
            data=_data(fit, path),
            terms=read_terms(fit),
            medians=medians_of(to_frame(fit["summary.hyperpar"], path)),
            setup=_setup(fit),
            pointwise=pointwise_of({key: fit["cpo"][key].numbers() for key in ("cpo", "pit", "failure")}),
        )


def _data(fit: RValue, path: Path) -> pd.DataFrame | None:
    """Of a list, the elements that have one value for each row."""
    data = fit[".args"]["data"]
    if "data.frame" in data.classes:
        return to_frame(data, path)
    shape = fit["summary.linear.predictor"]["mean"].numbers().shape
    columns = {name: own for name, value in data.items() if np.shape(own := value.vector()) == shape}
    return pd.DataFrame(columns) if columns else None


def _design(fit: RValue) -> pd.DataFrame | None:
    value = fit["model.matrix"]
    matrix, names = matrix_of(value), list((value.attribute("Dimnames") or value.attribute("dimnames")).items())
    if matrix is None or len(names) != 2 or len(names[1][1].strings()) != matrix.shape[1]:
        return None
    design = pd.DataFrame(matrix.toarray(), columns=names[1][1].strings())
    return design.loc[:, ~design.columns.duplicated()]


def _extras(arguments: RValue) -> list[str]:
    """Arguments that change the model in ways that no fit has."""
    families = [own for _, own in arguments["control.family"].items()]
    given = {
        "a matrix A in control.predictor": arguments["control.predictor"]["A"],
        "a variant of its family": any(own["variant"].numbers().any() for own in families),
        "control.mix": any(own["control.mix"]["model"] for own in families),
        "lp.scale": arguments["lp.scale"],
        "its hyperparameters, by control.mode": arguments["control.mode"]["fixed"].numbers().any(),
    }
    return [what for what, value in given.items() if value]


def _setup(fit: RValue) -> dict[str, Any]:
    arguments = fit[".args"]
    formula = [part for _, part in arguments["formula"].items()]
    response = formula[1] if len(formula) == 3 else RValue()
    responses = evaluated(response, fit).numbers()
    fixed = [entry for group in ("fixed", "linear") for _, entry in fit["all.hyper"][group].items()]
    warnings = fit["misc"]["warnings"].strings()
    if (fit["ok"].numbers() == 0).any():
        warnings.append("the fit is marked as not ok")
    if (fit["mode"]["mode.status"].numbers() != 0).any():
        warnings.append("the search for the mode did not end cleanly (mode.status is not 0)")
    return {
        "response": text_of(response),
        # With several likelihoods, each has a column, and each row a value in one of them.
        "responses": np.fmax.reduce(responses, axis=1) if responses.ndim == 2 else responses,
        "design": _design(fit),
        "family": arguments["family"].strings(),
        "links": fit["misc"]["linkfunctions"]["names"].strings(),
        "extras": _extras(arguments),
        **{key: arguments[key].numbers().ravel() for key in ("E", "Ntrials", "weights", "scale")},
        "offset": fit["offset.linear.predictor"].numbers(),
        "fixed_priors": {
            text_of(entry["label"]): (*entry["prior.mean"].numbers(), *entry["prior.prec"].numbers()) for entry in fixed
        },
        "family_hyper": [hyperparameters(own) for _, own in fit["all.hyper"]["family"].items()],
        "warnings": [" ".join(text.split()) for text in warnings if text.strip()],
    }
