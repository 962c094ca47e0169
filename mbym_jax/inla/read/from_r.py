"""An R-INLA fit from ``saveRDS`` or ``save``."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mbym_jax.data.files.r_objects import RValue, to_frame
from mbym_jax.errors import naming, reading
from mbym_jax.inla.read.finding import find_fit
from mbym_jax.inla.read.r_terms import as_written, evaluated, hyperparameters, matrix_of, part, read_terms, text_of
from mbym_jax.inla.read.saved_fit import LatentMode, SavedFit, density_tables, medians_of, pointwise_of, summary_table


def read_saved_object(path: Path, name: str | None) -> SavedFit:
    """The object of class "inla" in the file. ``name`` picks one of several."""
    return saved_fit_of(find_fit(path, name).fit, path)


def frame_of(value: RValue, label: str) -> pd.DataFrame:
    """One of the summaries, with the names of its rows as the formula has them."""
    frame = to_frame(value, f"its {label}")
    return frame.rename(index=as_written) if frame.index.inferred_type == "string" else frame


def _is_placeholder(summary: RValue) -> bool:
    """Whether R-INLA left ``NA`` where it was told not to work out a summary."""
    means = summary["mean"].numbers() if summary.type.name == "VEC" else summary.numbers()
    return bool(means.size and np.isnan(means).all())


def saved_fit_of(fit: RValue, path: Path) -> SavedFit:
    """The results in an object of class "inla", which came from ``path``."""

    def summary(value: RValue, label: str) -> pd.DataFrame | None:
        with part(label):
            return summary_table(frame_of(value, label), label) if value and not _is_placeholder(value) else None

    def table(key: str) -> pd.DataFrame | None:
        return summary(fit[key], key)

    def marginals(value: RValue, label: str) -> dict[str, np.ndarray]:
        with part(label):
            return density_tables({as_written(key): own.numbers() for key, own in value.items()}, f"{label}$")

    def in_order(value: RValue, label: str) -> list[np.ndarray]:
        """These go by their position, so some are of no use without the rest."""
        found = marginals(value, label)
        return list(found.values()) if len(found) == len(list(value.items())) else []

    def densities(key: str) -> dict[str, np.ndarray]:
        return marginals(fit[key], key)

    with reading(path, "an R-INLA fit"), naming(path):
        with part("summary.random"):
            effects = {key: summary(value, f"summary.random${key}") for key, value in fit["summary.random"].items()}
        with part("marginals.random"):
            of_effects = {key: in_order(own, f"marginals.random${key}") for key, own in fit["marginals.random"].items()}
        with part("waic, dic or misc$cov.intern"):
            criteria = {key: fit[key][key].numbers() for key in ("waic", "dic")}
            covariance = fit["misc"]["cov.intern"].numbers()
        saved = SavedFit(
            str(path),
            fixed=table("summary.fixed"),
            predictor=table("summary.linear.predictor"),
            fitted=table("summary.fitted.values"),
            theta=table("internal.summary.hyperpar"),
            effects={as_written(key): own for key, own in effects.items() if own is not None},
            fixed_marginals=densities("marginals.fixed"),
            theta_marginals=densities("internal.marginals.hyperpar"),
            predictor_marginals=in_order(fit["marginals.linear.predictor"], "marginals.linear.predictor"),
            effect_marginals={as_written(key): own for key, own in of_effects.items()},
            theta_covariance=covariance if covariance.ndim == 2 and np.isfinite(covariance).all() else None,
            criteria={key: float(value[0]) for key, value in criteria.items() if not np.isnan(value).all()},
            data=_data(fit),
            terms=read_terms(fit),
            medians=medians_of(frame_of(fit["summary.hyperpar"], "summary.hyperpar")),
            setup=_setup(fit),
            pointwise=pointwise_of({key: fit["cpo"][key].numbers() for key in ("cpo", "pit", "failure")}),
        )
        saved.mode = _latent_mode(fit, saved)
        return saved


@part("mode")
def _latent_mode(fit: RValue, saved: SavedFit) -> LatentMode | None:
    """``mode$x`` has no names. It is taken only if it has the length of the summaries, and lies near their means."""
    mode = fit["mode"]["x"].numbers()
    tables = [table for table in (saved.predictor, *saved.effects.values(), saved.fixed) if table is not None]
    if saved.predictor is None or mode.shape != (sum(map(len, tables)),) or not np.isfinite(mode).all():
        return None
    predictor, *parts = np.split(mode, np.cumsum([len(table) for table in tables]))
    effects = dict(zip(saved.effects, parts, strict=False))
    for name, table in saved.effects.items():
        if not np.median(abs(effects[name] - table["mean"]) - 3 * table["sd"]) <= 0:
            return None
    # Whether it includes the offset is told from the means, which do.
    offset = np.nan_to_num(saved.setup["offset"]).ravel()
    if offset.shape == predictor.shape:
        means = saved.predictor["mean"].to_numpy()
        predictor = min(predictor, predictor + offset, key=lambda values: abs(values - means).sum())
    return LatentMode(predictor, effects, parts[len(effects)])


@part(".args$data")
def _data(fit: RValue) -> pd.DataFrame | None:
    """Of a list, the elements that have one value for each row."""
    data = fit[".args"]["data"]
    if "data.frame" in data.classes:
        return to_frame(data, "its .args$data")
    shape = fit["summary.linear.predictor"]["mean"].numbers().shape
    columns = {name: own for name, value in data.items() if np.shape(own := value.vector()) == shape}
    return pd.DataFrame(columns) if columns else None


@part("model.matrix")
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


@part("list of the arguments of inla() (.args)")
def _setup(fit: RValue) -> dict[str, Any]:
    arguments = fit[".args"]
    formula = [own for _, own in arguments["formula"].items()]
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
        # Older versions keep only the argument.
        "offset": (fit["offset.linear.predictor"] or arguments["offset"]).numbers(),
        "fixed_priors": {
            text_of(entry["label"]): (*entry["prior.mean"].numbers(), *entry["prior.prec"].numbers()) for entry in fixed
        },
        "family_hyper": [hyperparameters(own) for _, own in fit["all.hyper"]["family"].items()],
        "warnings": [" ".join(text.split()) for text in warnings if text.strip()],
    }
