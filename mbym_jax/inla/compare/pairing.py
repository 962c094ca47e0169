"""R-INLA's hyperparameters as the fit's variables, beside their draws."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mbym_jax.inla.compare.layouts import candidates, choose_layout
from mbym_jax.inla.compare.matching.findings import Finding, mismatch
from mbym_jax.inla.read.marginals import InlaMarginal, joint_draws
from mbym_jax.inla.read.names import ThetaScale, number_of, split
from mbym_jax.inla.translate.translation import Hyperparameter, Translation
from mbym_jax.models.terms.term import Term
from mbym_jax.results.diagnostics import QUANTILES
from mbym_jax.results.draws import labelled, scalars
from mbym_jax.results.result import Result

# Our draws, and INLA's summary and marginal.
Pair = tuple[np.ndarray, pd.Series, InlaMarginal]


def is_free(draws: np.ndarray) -> bool:
    """Tell whether a parameter varies."""
    return bool(np.ptp(draws) > 1e-12 * abs(draws).max())


class Paired(NamedTuple):
    """Parameters side by side, what is left over on either side, and how they were lined up."""

    found: dict[str, Pair]
    unmatched: list[str]
    notes: list[str]
    findings: list[Finding]


def _is_log(scale: ThetaScale) -> bool:
    """Tell whether ``theta`` is the parameter's logarithm, up to a constant."""
    values = scale.value(np.arange(3.0))
    return bool(np.allclose(values[1:], np.exp(1) * values[:-1], rtol=1e-9, atol=0))


def _translated_values(
    known: Sequence[Hyperparameter], names: list[str], theta: np.ndarray, posterior: xr.Dataset
) -> tuple[dict[str, np.ndarray], set[int]]:
    """Turn INLA's points into our variables, with NaN where it has none, and list the entries of ``theta`` used."""
    values: dict[str, np.ndarray] = {}
    used = set()
    for hyperparameter in known:
        name, variable, index = hyperparameter.name, hyperparameter.variable, hyperparameter.index
        if names.count(name) == 1 and variable in posterior and index in np.ndindex(posterior[variable].shape[2:]):
            points = values.setdefault(variable, np.full((len(theta), *posterior[variable].shape[2:]), np.nan))
            if np.isnan(points[(0, *index)]):
                np.moveaxis(points, 0, -1)[index] = hyperparameter.scale.value(theta[:, names.index(name)])
                used.add(names.index(name))
    return values, used


def pair_hyperparameters(fit: Result, translation: Translation, asked: str | None) -> Paired:
    """Pair those that the translation names, and read those that are only numbered in the layout ``asked`` for."""
    saved, known = translation.saved, translation.hyperparameters
    names, posterior = saved.theta_names, fit.posterior.drop_vars(fit.term_names)
    rows = [] if saved.theta is None else saved.theta.iterrows()
    marginals = [InlaMarginal.of(row, saved.theta_marginals.get(str(name))) for name, row in rows]
    covariance = saved.theta_covariance
    joint = covariance is not None and covariance.shape == (len(names),) * 2 and bool((covariance.diagonal() > 0).all())
    theta = joint_draws(marginals, covariance if joint else None) if names else np.zeros((0, 0))

    values, used = _translated_values(known, names, theta, posterior)
    paired = Paired({}, [], [], [])
    if meanings := [f'{entry.variable} for "{entry.reported_name}"' for entry in known]:
        paired.notes.append(f"Hyperparameters go by their names here, with sds for precisions: {'; '.join(meanings)}.")
    for entry in known:
        if split(entry.name)[0] == "log diagonal" and entry.variable.endswith("alpha"):
            _take_as_leroux(values, entry.variable, joint, paired.notes)
    unnamed = [name for name in names if all(entry.name != name for entry in known)]
    for effect in translation.effects:
        numbers = {name: number_of(label) for name, label in saved.labels_of(effect.name).items() if name in unnamed}
        order = sorted((number, at) for at, name in enumerate(names) if (number := numbers.get(name)))
        if not order or [number for number, _ in order] != list(range(1, len(order) + 1)):
            continue
        term = next(term for term in fit.model.terms if term.name == effect.variable)
        columns = [at for _, at in order]
        if of_layout := _in_layout(fit, term, theta[:, columns], joint, asked, paired):
            values |= of_layout
            used |= set(columns)

    # Under R-INLA's default prior, the negative binomial's size has no mean. Its logarithm has one.
    logged = {entry.variable for entry in known if _is_log(entry.scale)}
    found, unmatched = _side_by_side(fit, posterior, values, all(marginal.exact for marginal in marginals), logged)
    strangers = dict.fromkeys(name for at, name in enumerate(names) if at not in used)
    unmatched += [f'INLA\'s "{name}" has no partner in the fit.' for name in strangers]
    return paired._replace(found=found, unmatched=unmatched)


def _take_as_leroux(values: dict[str, np.ndarray], alpha: str, joint: bool, notes: list[str]) -> None:
    """The sd of Leroux's model is that of a ``besagproper`` times the root of ``alpha``."""
    sigma = alpha.removesuffix("alpha") + "sigma"
    if sigma in values and alpha in values and joint:
        values[sigma] = values[sigma] * np.sqrt(values[alpha])
    elif values.pop(sigma, None) is not None:
        notes.append("Without joint_hyper, the sigma of besagproper cannot be worked out.")


def _in_layout(
    fit: Result, term: Term, theta: np.ndarray, joint: bool, asked: str | None, paired: Paired
) -> dict[str, np.ndarray] | None:
    """Turn numbered hyperparameters into the term's variables, and add to the notes and findings of ``paired``."""
    structure, names = term.structure, ("phi", "alpha", "covariance")
    sizes = {name: fit.posterior[term.key(name)][0, 0].size for name in names if term.key(name) in fit.posterior}
    layouts = candidates(sizes, structure.options, len(structure.outcomes))
    layout = choose_layout(layouts, theta.shape[1], asked, fit.settings.priors.preset)
    if layout is None:
        return None
    paired.notes.append(f"INLA's hyperparameters were read in the layout {layout}.")
    # INLAMSM stretches its logit over alpha's range, which the saved fit does not show.
    share_range = 0.0, 1.0
    bounds = re.fullmatch(r"uniform\((.+),(.+)\)", str(structure.book.used.get("alpha")).replace(" ", ""))
    if bounds is not None and layout.package == "inlamsm":
        share_range = float(bounds[1]), float(bounds[2])
        paired.notes.append(f"INLA's alpha was taken to range from {bounds[1]} to {bounds[2]}, as the fit's does.")
    if not joint and layout.matrix in ("cholesky", "loadings"):
        paired.notes.append("Without joint_hyper, INLA's sds and correlations cannot be worked out.")
    if layout.package in ("inlamsm", "bigdm") and structure.options.get("scale"):
        scaled = "Another scaling: INLAMSM and bigDM do not scale their ICAR, and the fit does. Set scale = false."
        paired.findings.append(mismatch(scaled))
    return {term.key(name): points for name, points in layout.values(theta, share_range, joint).items()}


def _side_by_side(
    fit: Result, posterior: xr.Dataset, values: Mapping[str, np.ndarray], exact: bool, logged: Collection[str]
) -> tuple[dict[str, Pair], list[str]]:
    # The covariance follows from the sds and correlations, and generic2's h2 from its two precisions.
    follow, free_in_inla = {"beta"}, set()
    for term in fit.model.terms:
        key = term.key
        follow |= {key(name) for name in term.structure.derived if key("theta1") in values}
        follow |= {key("covariance"), key("tau_u" if key("h2") in values else "h2")}
        if key("h2") in values and key("tau_v") in values:
            free_in_inla.add(key("tau_u"))
        if key("cholesky") in values:
            covariance = posterior[key("covariance")]
            posterior = posterior.assign({key("cholesky"): covariance.copy(data=np.linalg.cholesky(covariance.values))})
            follow |= {key("sigma"), key("correlation")}

    variables, unmatched = {}, []
    for name, points in values.items():
        if name in posterior and points[0].size == posterior[name][0, 0].size:
            variables[name] = posterior[name].dims[2:], points.reshape(1, -1, *posterior[name].shape[2:])
        else:
            unmatched.append(f'INLA\'s "{name}" has no partner in the fit.')
    ours, found = dict(scalars(posterior, fit.dataset)), {}
    theirs = {name: np.sort(points[0]) for name, points in scalars(labelled(fit.dataset, variables), fit.dataset)}  # type: ignore[arg-type]
    theirs = {name: points for name, points in theirs.items() if not np.isnan(points).all()}
    for name, draws in ours.items():
        if name in theirs and is_free(draws):
            shown, points = name, theirs[name]
            if name.partition("[")[0] in logged:
                shown, draws, points = f"log {name}", np.log(draws), np.log(points)
            quantiles = dict(zip(QUANTILES, np.quantile(points, list(QUANTILES.values())), strict=True))
            summary = pd.Series({"mean": points.mean(), "sd": points.std(), **quantiles})
            found[shown] = draws, summary, InlaMarginal(points, (np.arange(len(points)) + 0.5) / len(points), exact)
        elif not is_free(draws) and (name in theirs or name in free_in_inla):
            unmatched.append(f"{name} is fixed in the fit and free in INLA.")
        elif is_free(draws) and name.partition("[")[0] not in follow:
            unmatched.append(f"The fit's {name} has no partner in INLA's result, which fixes it or lacks it.")
    return found, unmatched
