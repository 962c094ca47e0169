"""An R-INLA fit from ``saveRDS`` or ``save``."""

from pathlib import Path

import numpy as np
import pandas as pd

from mbym_jax.data.files.r_objects import RValue, to_frame
from mbym_jax.errors import naming, reading
from mbym_jax.inla.read.combinations import read_combinations
from mbym_jax.inla.read.r_terms import as_written, matrix_of, part, read_terms, text_of
from mbym_jax.inla.read.saved_fit import LatentMode, SavedFit, density_tables, medians_of, pointwise_of, summary_table


def frame_of(value: RValue, label: str) -> pd.DataFrame:
    """Return one of the summaries, with the names of its rows as the formula has them."""
    frame = to_frame(value, f"its {label}")
    return frame.rename(index=as_written) if frame.index.inferred_type == "string" else frame


def _is_placeholder(summary: RValue) -> bool:
    """Tell whether R-INLA left ``NA`` where it was told not to work out a summary."""
    means = summary["mean"].numbers() if summary.type.name == "VEC" else summary.numbers()
    return bool(means.size and np.isnan(means).all())


def saved_fit_of(fit: RValue, path: Path) -> SavedFit:
    """Read the results in an object of class "inla", which came from ``path``."""

    def summary(value: RValue, label: str) -> pd.DataFrame | None:
        with part(label):
            return summary_table(frame_of(value, label), label) if value and not _is_placeholder(value) else None

    def table(key: str) -> pd.DataFrame | None:
        return summary(fit[key], key)

    def marginals(value: RValue, label: str) -> dict[str, np.ndarray]:
        with part(label):
            return density_tables({as_written(key): density.numbers() for key, density in value.items()}, f"{label}$")

    def in_order(value: RValue, label: str) -> list[np.ndarray]:
        """These go by their position, so some are of no use without the rest."""
        found = marginals(value, label)
        return list(found.values()) if len(found) == len(list(value.items())) else []

    with reading(path, "an R-INLA fit"), naming(path):
        with part("summary.random"):
            effects = {key: summary(value, f"summary.random${key}") for key, value in fit["summary.random"].items()}
        with part("marginals.random"):
            of_effects = {
                key: in_order(levels, f"marginals.random${key}") for key, levels in fit["marginals.random"].items()
            }
        with part("waic, dic or misc$cov.intern"):
            criteria = {key: fit[key][key].numbers() for key in ("waic", "dic")}
            covariance = fit["misc"]["cov.intern"].numbers()
        predictor = table("summary.linear.predictor")
        count = 0 if predictor is None else _observations(predictor.index)
        saved = SavedFit(
            str(path),
            fixed=table("summary.fixed"),
            predictor=predictor,
            fitted=table("summary.fitted.values"),
            theta=table("internal.summary.hyperpar"),
            effects={as_written(key): levels for key, levels in effects.items() if levels is not None},
            fixed_marginals=marginals(fit["marginals.fixed"], "marginals.fixed"),
            theta_marginals=marginals(fit["internal.marginals.hyperpar"], "internal.marginals.hyperpar"),
            predictor_marginals=in_order(fit["marginals.linear.predictor"], "marginals.linear.predictor"),
            effect_marginals={as_written(key): densities for key, densities in of_effects.items()},
            theta_covariance=covariance if covariance.ndim == 2 and np.isfinite(covariance).all() else None,
            criteria={key: float(value[0]) for key, value in criteria.items() if not np.isnan(value).all()},
            data=_data(fit, count),
            terms=read_terms(fit),
            medians=medians_of(frame_of(fit["summary.hyperpar"], "summary.hyperpar")),
            # Older versions keep only the argument.
            offset=(fit["offset.linear.predictor"] or fit[".args"]["offset"]).numbers(),
            design=_design(fit),
            fixed_priors=_fixed_priors(fit),
            warnings=_warnings(fit),
            combinations=read_combinations(fit),
            marginal_likelihood=fit["mlik"].numbers().ravel(),
            pointwise=pointwise_of({key: fit["cpo"][key].numbers() for key in ("cpo", "pit", "failure")}),
        )
        saved.mode = _latent_mode(fit, saved)
        _keep_observations(saved, count)
        return saved


def _observations(labels: pd.Index) -> int:
    """Count the rows of a summary of predictors that are observations: with a matrix ``A``, its first ones."""
    return int(labels.astype(str).str.contains("APredictor").sum()) or len(labels)


def _keep_observations(saved: SavedFit, count: int) -> None:
    """With ``A``, R-INLA also reports the predictor that ``A`` multiplies. No response belongs to its rows."""
    if saved.predictor is None or count == len(saved.predictor):
        return
    saved.predictor, saved.offset = saved.predictor[:count], saved.offset[:count]
    saved.predictor_marginals = saved.predictor_marginals[:count]
    saved.fitted = None if saved.fitted is None else saved.fitted[:count]
    saved.mode = None if saved.mode is None else saved.mode._replace(predictor=saved.mode.predictor[:count])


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
    offset = np.nan_to_num(saved.offset).ravel()
    if offset.shape == predictor.shape:
        means = saved.predictor["mean"].to_numpy()
        predictor = min(predictor, predictor + offset, key=lambda values: abs(values - means).sum())
    return LatentMode(predictor, effects, parts[len(effects)])


@part(".args$data")
def _data(fit: RValue, count: int) -> pd.DataFrame | None:
    """Read the data. Of a list, the elements that have one value for each row are taken."""
    data = fit[".args"]["data"]
    if "data.frame" in data.classes:
        return to_frame(data, "its .args$data")
    columns = {name: column for name, value in data.items() if np.shape(column := value.vector()) == (count,)}
    return pd.DataFrame(columns) if columns else None


@part("model.matrix")
def _design(fit: RValue) -> pd.DataFrame | None:
    value = fit["model.matrix"]
    matrix, names = matrix_of(value), list((value.attribute("Dimnames") or value.attribute("dimnames")).items())
    if matrix is None or len(names) != 2 or len(names[1][1].strings()) != matrix.shape[1]:
        return None
    design = pd.DataFrame(matrix.toarray(), columns=names[1][1].strings())
    return design.loc[:, ~design.columns.duplicated()]


@part("all.hyper$fixed")
def _fixed_priors(fit: RValue) -> dict[str, tuple[float, ...]]:
    entries = [entry for group in ("fixed", "linear") for _, entry in fit["all.hyper"][group].items()]
    return {
        text_of(entry["label"]): (*entry["prior.mean"].numbers(), *entry["prior.prec"].numbers()) for entry in entries
    }


@part("misc$warnings")
def _warnings(fit: RValue) -> list[str]:
    warnings = fit["misc"]["warnings"].strings()
    if (fit["ok"].numbers() == 0).any():
        warnings.append("the fit is marked as not ok")
    if (fit["mode"]["mode.status"].numbers() != 0).any():
        warnings.append("the search for the mode did not end cleanly (mode.status is not 0)")
    return [" ".join(text.split()) for text in warnings if text.strip()]
