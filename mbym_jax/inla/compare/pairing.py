"""Which of INLA's terms is the fit's effect, and which of its hyperparameters are the fit's."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mbym_jax.data.dataset import Dataset
from mbym_jax.inla.compare.alignment import index_values
from mbym_jax.inla.compare.layouts import Layout, choose_layout
from mbym_jax.inla.read.marginals import Marginal, joint_draws
from mbym_jax.inla.read.names import BESAG_PROPER, FAMILY_SLOTS, MODELS, Scale, Slot, is_custom, number_of, split
from mbym_jax.inla.read.saved_fit import SavedFit, Term
from mbym_jax.inla.translate.translation import Hyperparameter
from mbym_jax.results.diagnostics import QUANTILES
from mbym_jax.results.draws import labelled, scalars
from mbym_jax.results.result import Result
from mbym_jax.settings import ModelSettings, Settings

# Our draws, and INLA's summary and marginal.
Pair = tuple[np.ndarray, pd.Series, Marginal]


def is_free(draws: np.ndarray) -> bool:
    """Whether a parameter varies."""
    return bool(np.ptp(draws) > 1e-12 * abs(draws).max())


def theta_names(saved: SavedFit) -> list[str]:
    """INLA's free hyperparameters."""
    return [] if saved.theta is None else list(saved.theta.index)


def labels_of(saved: SavedFit, term: str | None) -> list[str]:
    """The labels of a term's free hyperparameters, or with None of the family's."""
    return [label for label, owner in map(split, theta_names(saved)) if owner == term]


def random_terms(saved: SavedFit) -> list[Term]:
    """Tables name their terms only through their effects and hyperparameters, and give no models."""
    named = [term.name for term in saved.terms]
    others = [*saved.effects, *(owner for _, owner in map(split, theta_names(saved)) if owner is not None)]
    return [*saved.terms, *(Term(name) for name in dict.fromkeys(others) if name not in named)]


def possible_models(saved: SavedFit, term: Term, latent: str | None) -> list[str]:
    """The built-in models that are our ``latent`` and that this term may have."""
    models = [name for name, model in MODELS.items() if model.latent == latent]
    if term.model:
        return [name for name in models if name.lower() == term.model.lower()]
    labels = set(labels_of(saved, term.name))
    return [name for name in models if labels <= {slot.label for slot in MODELS[name].slots}]


def numbers_only(saved: SavedFit, term: Term) -> bool:
    """Whether the term may be a model written in R."""
    return is_custom(term.model) if term.model else all(map(number_of, labels_of(saved, term.name)))


def partner_of(saved: SavedFit, dataset: Dataset, latent: str | None) -> Term | None:
    """The one term that can stand for the fit's effect. Among several that could, none is guessed at."""
    terms, cells = random_terms(saved), int(np.prod(dataset.shape))

    def reaches_every_cell(term: Term) -> bool:
        index = index_values(saved, term.name, len(dataset.area))
        sized = term.name not in saved.effects or len(saved.effects[term.name]) in (cells, 2 * cells)
        return sized and term.copies == 1 and (index is None or len(set(index)) == len(set(dataset.cell)))

    if len(terms) > 1:
        terms = [term for term in terms if possible_models(saved, term, latent) or numbers_only(saved, term)]
        terms = list(filter(reaches_every_cell, terms))
    return terms[0] if len(terms) == 1 else None


class Paired(NamedTuple):
    """Hyperparameters side by side, and what is left over on either side."""

    found: dict[str, Pair]
    unmatched: list[str]
    notes: list[str]
    layout: Layout | None


def _slots(saved: SavedFit, partner: Term | None, model: ModelSettings) -> Iterator[tuple[int, Slot]]:
    known = {(own.label, None): own for family, own in FAMILY_SLOTS.items() if family == model.family}
    if partner is not None:
        # Where tables show a name that no model has, the names beside it can still be paired.
        models = possible_models(saved, partner, model.latent)[:1] or [
            name for name, own in MODELS.items() if own.latent == model.latent and not partner.model
        ]
        known |= {(slot.label, partner.name): slot for name in models[:1] for slot in MODELS[name].slots}  # type: ignore[misc]
    keys = list(map(split, theta_names(saved)))
    return ((at, known[key]) for at, key in enumerate(keys) if key in known and keys.count(key) == 1)  # type: ignore[index]


def _share_range(settings: Settings, layout: Layout, notes: list[str]) -> tuple[float, float]:
    """INLAMSM stretches its logit over alpha's range, which the saved fit does not show. The fit's is taken."""
    bounds = re.fullmatch(r"uniform\((.+),(.+)\)", str(settings.priors.alpha).replace(" ", ""))
    if bounds is None or layout.package != "inlamsm":
        return 0.0, 1.0
    notes.append(f"INLA's alpha was taken to range from {bounds[1]} to {bounds[2]}, as the fit's does.")
    return float(bounds[1]), float(bounds[2])


def _is_log(scale: Scale) -> bool:
    """Whether ``theta`` is the parameter's logarithm, up to a constant."""
    values = scale.value(np.arange(3.0))
    return bool(np.allclose(values[1:], np.exp(1) * values[:-1], rtol=1e-9, atol=0))


def _translated_values(
    known: Sequence[Hyperparameter], names: list[str], theta: np.ndarray, posterior: xr.Dataset
) -> tuple[dict[str, np.ndarray], set[int]]:
    """INLA's points as our variables, with NaN where it has none, and which entries of ``theta`` have found a place."""
    values: dict[str, np.ndarray] = {}
    used = set()
    for own in known:
        if names.count(own.name) == 1 and own.variable in posterior:
            shape = posterior[own.variable].shape[2:]
            points = values.setdefault(own.variable, np.full((len(theta), *shape), np.nan))
            if own.index in np.ndindex(shape) and np.isnan(points[(0, *own.index)]):
                np.moveaxis(points, 0, -1)[own.index] = own.scale.value(theta[:, names.index(own.name)])
                used.add(names.index(own.name))
    return values, used


def pair_hyperparameters(
    fit: Result, saved: SavedFit, partner: Term | None, asked: str | None, known: Sequence[Hyperparameter] | None = None
) -> Paired:
    """``asked`` is the user's layout. Those with names are ``known`` from a translation, or else paired by name."""
    settings, names, posterior = fit.settings, theta_names(saved), fit.posterior.drop_vars(fit.term_names)
    rows = [] if saved.theta is None else saved.theta.iterrows()
    marginals = [Marginal.of(row, saved.theta_marginals.get(str(name))) for name, row in rows]
    covariance = saved.theta_covariance
    joint = covariance is not None and covariance.shape == (len(names),) * 2 and bool((covariance.diagonal() > 0).all())
    theta = joint_draws(marginals, covariance if joint else None) if names else np.zeros((0, 0))

    slots = dict(_slots(saved, partner, settings.model)) if known is None else {}
    values = {slot.ours: slot.scale.value(theta[:, at]) for at, slot in slots.items()}
    sources, notes, layout = {slot.ours: names[at] for at, slot in slots.items()}, [], None
    used = set(slots)
    if known is not None:
        values, used = _translated_values(known, names, theta, posterior)
        meanings = [f'{own.variable} for "{own.reported_name}"' for own in known]
        notes += [f"Hyperparameters go by their names here, with sds for precisions: {'; '.join(meanings)}."] * bool(
            known
        )
    if partner is not None:
        if "sigma" in values and possible_models(saved, partner, settings.model.latent)[:1] == [BESAG_PROPER]:
            if "alpha" in values and not joint:
                notes.append("Without joint_hyper, the sigma of besagproper cannot be worked out.")
                del values["sigma"]
            else:
                values["sigma"] = values["sigma"] * np.sqrt(values.get("alpha", float(posterior["alpha"].mean())))
        own = [(number_of(label), at) for at, (label, owner) in enumerate(map(split, names)) if owner == partner.name]
        numbered = sorted((number, at) for number, at in own if number)
        if numbered and [number for number, _ in numbered] == list(range(1, len(numbered) + 1)):
            layout = choose_layout(posterior, settings, len(numbered), asked)
        if layout is not None:
            order = [at for _, at in numbered]
            notes.append(f"INLA's hyperparameters were read in the layout {layout}.")
            values |= layout.values(theta[:, order], _share_range(settings, layout, notes), joint)
            used |= set(order)
            if not joint and layout.matrix in ("cholesky", "loadings"):
                notes.append("Without joint_hyper, INLA's sds and correlations cannot be worked out.")

    strangers = [name for at, name in enumerate(names) if at not in used]
    # Under R-INLA's default prior, the negative binomial's size has no mean. Its logarithm has one.
    logged = {own.variable for own in known or () if _is_log(own.scale)}
    exact = all(marginal.exact for marginal in marginals)
    found, unmatched = _side_by_side(fit, posterior, values, exact, sources, logged)
    unmatched += [f'INLA\'s "{name}" has no partner in the fit.' for name in dict.fromkeys(strangers)]
    return Paired(found, unmatched, notes, layout)


def _side_by_side(
    fit: Result,
    posterior: xr.Dataset,
    values: Mapping[str, np.ndarray],
    exact: bool,
    sources: Mapping[str, str],
    logged: Collection[str],
) -> tuple[dict[str, Pair], list[str]]:
    # The covariance follows from the sds and correlations, and generic2's h2 from its two precisions.
    follow = {"beta"}
    if "cholesky" in values:
        covariance = posterior["covariance"]
        posterior = posterior.assign(cholesky=covariance.copy(data=np.linalg.cholesky(covariance.values)))
        follow |= {"sigma", "correlation"}
    for prefix in ("", *(f"{name}_" for name in fit.term_names)):
        follow |= {f"{prefix}covariance", prefix + ("tau_u" if f"{prefix}h2" in values else "h2")}

    variables, unmatched = {}, []
    for name, points in values.items():
        if name in posterior and points[0].size == posterior[name][0, 0].size:
            variables[name] = posterior[name].dims[2:], points.reshape(1, -1, *posterior[name].shape[2:])
        else:
            unmatched.append(f'INLA\'s "{sources.get(name, name)}" has no partner in the fit.')
    ours, found = dict(scalars(posterior, fit.dataset)), {}
    theirs = {name: np.sort(points[0]) for name, points in scalars(labelled(fit.dataset, variables), fit.dataset)}  # type: ignore[arg-type]
    theirs = {name: points for name, points in theirs.items() if not np.isnan(points).all()}
    for name, draws in ours.items():
        if name in theirs and is_free(draws):
            shown, own, points = name, draws, theirs[name]
            if name.partition("[")[0] in logged:
                shown, own, points = f"log {name}", np.log(draws), np.log(points)
            quantiles = dict(zip(QUANTILES, np.quantile(points, list(QUANTILES.values())), strict=True))
            summary = pd.Series({"mean": points.mean(), "sd": points.std(), **quantiles})
            found[shown] = own, summary, Marginal(points, (np.arange(len(points)) + 0.5) / len(points), exact)
        elif not is_free(draws) and (name in theirs or (name == "tau_u" and "h2" in values and "tau_v" in values)):
            unmatched.append(f"{name} is fixed in the fit and free in INLA.")
        elif is_free(draws) and name.partition("[")[0] not in follow:
            unmatched.append(f"The fit's {name} has no partner in INLA's result, which fixes it or lacks it.")
    return found, unmatched
