"""Whether a fit that was written by hand, with any terms, has the posterior of a translation.

Names do not count. Columns are paired by their values, and terms by the rows that they reach and by their densities.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import log_density
from scipy.sparse.linalg import spsolve

from mbym_jax.data.dataset import Dataset
from mbym_jax.distributions.field import Field
from mbym_jax.inla.compare.findings import MISMATCH, REMARK, Finding, mismatch
from mbym_jax.inla.compare.same_priors import NEGLIGIBLE, about_fixed_priors, largest_move
from mbym_jax.inla.translate.posterior import model_of
from mbym_jax.inla.translate.translation import NOISE, Effect, Hyperparameter, Translation
from mbym_jax.models.directions import called
from mbym_jax.models.model import HANDLERS, Model
from mbym_jax.models.priors.named import support_bounds
from mbym_jax.models.priors.parameters import Values
from mbym_jax.models.terms.term import Term
from mbym_jax.results.result import Result
from mbym_jax.sampling.devices import on_host

# The number of the fit's draws at which priors are compared.
POINTS = 500
# Tables that went through a text file keep about this many digits.
ROUNDING = 1e-6
_OF_NOISE = (
    "R-INLA's classic mode adds noise to each row's linear predictor, and these data are precise enough to show it. "
    'The fit has none, so what the noise does counts as INLA\'s error. inla.mode = "compact" has none either.'
)
Points = Mapping[str, np.ndarray]


class Restated(NamedTuple):
    """A translation under the names of a fit that was written by hand, and how the two differ."""

    translation: Translation
    findings: list[Finding]


def restated(translation: Translation, fit: Result) -> Restated:
    """The fit must have as many rows as R-INLA's."""
    if fit.settings.lost_a_prior:
        return Restated(translation, [mismatch("The fit has a prior that its files do not hold, so it is not known.")])
    with on_host(), HANDLERS:
        dataset, model = model_of(translation.keywords)
        findings = list(_about_rows(fit, dataset, model))
        fixed = _fixed_effects(translation, fit.dataset, dataset)
        findings += _about_fixed_priors(translation, fit, dataset, model, fixed)
        hyperparameters = [own for own in translation.hyperparameters if own.of is None]
        findings += _about_families(fit, dataset, model)
        outcome = dict(zip(dataset.outcome.tolist(), fit.dataset.outcome.tolist(), strict=True))
        hyperparameters = [own._replace(index=tuple(outcome[at] for at in own.index)) for own in hyperparameters]
        effects: list[Effect] = []
        # Classic mode's noise is R-INLA's own error, so a fit without it has the same model.
        our_terms, their_terms = ([term for term in side.terms if term.name != NOISE] for side in (fit.model, model))
        left = list(our_terms)
        for theirs in their_terms:
            source = next(own.name for own in translation.effects if own.variable == theirs.name)
            alike = {own: _difference(fit, own, theirs, translation) for own in left if _reach_alike(own, theirs)}
            if alike:
                ours = min(alike, key=lambda own: _DIFFERENCES.index(alike[own]))
                left.remove(ours)
                effects += _effects(translation, ours, theirs)
                hyperparameters += _hyperparameters(translation, ours, theirs)
                if alike[ours]:
                    findings.append(mismatch(alike[ours].format(f"{called(ours, fit.dataset)} and f({source})")))
    if any(kind == MISMATCH for kind, _ in findings) or left or len(our_terms) != len(their_terms):
        model_there = str(translation).splitlines()[0]
        findings.append(Finding(REMARK, f"R-INLA's model is {model_there}. mbym translate writes it with its priors."))
    renamed = replace(translation, fixed=fixed, hyperparameters=tuple(hyperparameters), effects=tuple(effects))
    has_noise, needs_noise = (any(term.name == NOISE for term in side.terms) for side in (fit.model, model))
    if has_noise and not needs_noise:
        findings.append(mismatch(f"Another model: the fit's {NOISE} has no partner in INLA."))
    if needs_noise and not has_noise:
        renamed = replace(renamed, cautions=tuple(line for line in renamed.cautions if NOISE not in line))
        findings.append(Finding(REMARK, _OF_NOISE))
    return Restated(renamed, findings)


def _unlike(one: Any, other: Any) -> np.ndarray:
    return ~np.isclose(one, other, rtol=ROUNDING, atol=ROUNDING / 1000, equal_nan=True)


def _likelihood(dataset: Dataset, model: Model) -> dict[str, Any]:
    """What each row's likelihood takes. An offset may stand for an expected count."""
    offset = np.zeros(len(dataset.area)) if dataset.offset is None else dataset.offset
    relative = (model.family.exposures == "expected")[dataset.outcome]
    exposure = np.where(dataset.informative, dataset.exposure * np.exp(np.where(relative, offset, 0)), 0)
    return {
        "response": np.where(dataset.informative, dataset.lower, np.nan),
        "range of a suppressed count": np.where(dataset.informative, dataset.upper - dataset.lower, 0),
        "expected count, with any offset, or the number of trials": exposure,
        "offset": np.where(relative, 0, offset),
        "weight": np.where(dataset.informative, 1 if dataset.weights is None else dataset.weights, 1),
        "known standard error": np.where(dataset.informative, np.nan if dataset.sd is None else dataset.sd, np.nan),
    }


def _about_rows(fit: Result, dataset: Dataset, model: Model) -> Iterator[Finding]:
    ours, theirs = _likelihood(fit.dataset, fit.model), _likelihood(dataset, model)
    for what in ours:
        for row in np.flatnonzero(_unlike(ours[what], theirs[what]))[:1]:
            yield mismatch(f"Other data: the {what} differs in row {row + 1}. The rows must be in R-INLA's order.")


def _about_families(fit: Result, dataset: Dataset, model: Model) -> Iterator[Finding]:
    """A parameter of a family must also be shared by the same rows."""
    pairs = sorted(set(zip(fit.dataset.outcome.tolist(), dataset.outcome.tolist(), strict=True)))
    for ours, theirs in pairs:
        if (name := model.family.of_outcome[theirs].name) != (own := fit.family.of_outcome[ours].name):
            yield mismatch(f'Another family: INLA has "{name}" where the fit has "{own}".')
            return
    others = {vector.name: vector for vector in model.extra}
    for vector in fit.model.extra:
        draws = _draws(fit, vector.name)
        for ours, theirs in pairs if vector.name in others else ():
            one, other = vector.priors[ours], others[vector.name].priors[theirs]
            if isinstance(one, float) or isinstance(other, float):
                same = isinstance(one, float) and isinstance(other, float) and not _unlike(one, other)
            else:
                alone = sum(ours == mine or theirs == its for mine, its in pairs) == 1
                ratio = np.asarray(other.log_prob(draws[:, ours]) - one.log_prob(draws[:, ours]))
                same = alone and _covers(one, other) and largest_move(ratio) <= NEGLIGIBLE
            if not same:
                yield mismatch(f"Other priors: {vector.name} has another prior in INLA, or serves other rows there.")


def _fixed_effects(translation: Translation, ours: Dataset, theirs: Dataset) -> dict[str, str]:
    """Our label for each of R-INLA's effects whose column the fit has."""
    found = {}
    for name, label in translation.fixed.items():
        column = theirs.design[:, [theirs.terms.index(label)]]
        gaps = abs(ours.design - column).max(axis=0) / abs(column).max()
        if gaps.min() < ROUNDING:
            found[name] = ours.terms[gaps.argmin()]
    return found


def _about_fixed_priors(
    translation: Translation, fit: Result, dataset: Dataset, model: Model, fixed: Mapping[str, str]
) -> Iterator[Finding]:
    """Against the translation's, which pin a direction that is flat in R-INLA's posterior."""
    priors = dict(zip(dataset.terms, model.beta.priors, strict=True))
    stated = {
        name: (float(getattr(priors[label], "loc", 0)), float(getattr(priors[label], "scale", np.inf)) ** -2)
        for name, label in translation.fixed.items()
    }
    saved = replace(translation.saved, setup={"fixed_priors": stated})
    return about_fixed_priors(fit, saved, {ours: name for name, ours in fixed.items()})


def _slope(term: Term) -> np.ndarray:
    return np.ones(len(term.position)) if term.slope is None else term.slope


def _reach_alike(ours: Term, theirs: Term) -> bool:
    """Whether the same rows share a level, with the same slopes and the same sharing of loadings."""

    def sharing(term: Term) -> list[np.ndarray]:
        reached = _slope(term) != 0
        loading = np.zeros(len(reached), dtype=int) if term.loadings is None else term.loadings.levels.row
        return [pd.factorize(term.position[reached])[0], loading[reached]]

    return not _unlike(_slope(ours), _slope(theirs)).any() and all(map(np.array_equal, sharing(ours), sharing(theirs)))


def _draws(fit: Result, variable: str) -> np.ndarray:
    """``(point, entry)``."""
    chain, draw = fit.thinned(POINTS)
    return fit.posterior[variable].values[chain, draw].reshape(len(chain), -1).astype(float)


def _site(name: str) -> str:
    return name.rpartition("/")[2]


def _points(fit: Result, term: Term) -> dict[str, np.ndarray]:
    """Values ``(point, ...)`` for each site of its hyperparameters: the fit's draws, or else arbitrary ones."""
    found, count = {}, len(fit.thinned(POINTS)[0])

    def note(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, shape = _site(site["name"]), site["fn"].shape()
        parameter, _, first = name.rpartition("_")
        if first.isdigit() and term.key(parameter) in fit.posterior and len(shape) == 1:
            found[name] = _draws(fit, term.key(parameter))[:, int(first) :][:, : shape[0]]
        else:
            transform, random = biject_to(site["fn"].support), np.random.default_rng(zlib.crc32(name.encode()))
            found[name] = np.asarray(transform(jnp.array(random.normal(size=(count, *transform.inverse_shape(shape))))))
        return found[name][0]

    handlers.substitute(term.sample, substitute_fn=note)()
    return found


class _OtherSitesError(Exception):
    """Two terms do not have the same free hyperparameters."""


def _at(term: Term, point: Points) -> Callable[[], Values]:
    def value(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if _site(site["name"]) not in point or point[_site(site["name"])].shape != site["fn"].shape():
            raise _OtherSitesError
        return point[_site(site["name"])]

    return handlers.substitute(term.sample, substitute_fn=value)


def _projected(field: Field, x: np.ndarray) -> np.ndarray:
    """On what the constraints allow, along the first axis."""
    basis, flat = field.basis, x.reshape(len(x), -1)
    return (basis @ spsolve((basis.T @ basis).tocsc(), basis.T @ flat).reshape(field.dimension, -1)).reshape(x.shape)


def effect_from_noise(term: Term, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An effect that the constraints allow, flat and as an event, which does not depend on how levels are numbered."""
    x = np.bincount(term.position, noise, term.size).reshape(term.shape)
    for axis, factor in ((2, term.structure), (1, term.second)):
        x = x if factor is None else _projected(factor.field, x.swapaxes(0, axis)).swapaxes(0, axis)
    event = x.swapaxes(1, 2) if term.second else x[:, 0].T if term.structure.multivariate else x[:, 0]
    if term.structure.has_parts:
        event = np.stack([event, event / 2], axis=int(not term.structure.multivariate))
    return x.ravel(), event


def _log_densities(term: Term, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The hyperprior at all the points, and an effect's density at two."""
    x, event = effect_from_noise(term, np.random.default_rng(0).normal(size=len(term.position)) * (_slope(term) != 0))

    def of_effect(at: int) -> float:
        values = _at(term, {name: own[at] for name, own in points.items()})()
        correction = term.log_correction(values, jnp.asarray(x))
        beside_diagonal = 0 if correction is None else correction + term.diagonal * np.square(x).sum() / 2
        return float(term.distribution(values).log_prob(event).sum() + beside_diagonal)

    def of_hyperparameters(point: Points) -> Any:
        return log_density(_at(term, point), (), {}, {})[0]

    of_effects = np.array([of_effect(0), of_effect(-1)])
    return np.asarray(jax.jit(jax.vmap(of_hyperparameters))(points)) if points else np.zeros(1), of_effects


# From the least to the greatest.
_DIFFERENCES = _SAME, _PRIORS, _DIAGONAL, _STRUCTURE = (
    "",
    "Other priors: the hyperpriors or the rankdef of {} differ.",
    "Another model: the diagonals of {} differ.",
    "Another model: {} differ in their structure, graph, scaling, constraints or fixed hyperparameters.",
)


def _difference(fit: Result, ours: Term, theirs: Term, translation: Translation) -> str:
    """One of ``_DIFFERENCES``, for two terms that reach the rows alike."""
    points = _points(fit, ours)
    try:
        (our_prior, our_density), (their_prior, their_density) = (_log_densities(own, points) for own in (ours, theirs))
    except _OtherSitesError:
        return _STRUCTURE
    if ours.size != theirs.size or _unlike(our_density, their_density).any():
        return _STRUCTURE
    effect = next(own for own in translation.effects if own.variable == theirs.name)
    squares, variances = np.square(translation.saved.effects[effect.name].iloc[effect.rows][["mean", "sd"]]).sum()
    if abs(ours.diagonal - theirs.diagonal) * np.sqrt(squares * variances + variances**2 / 2) > NEGLIGIBLE:
        return _DIAGONAL
    priors = ([prior for group in own.groups for prior in getattr(group, "priors", ())] for own in (ours, theirs))
    return _SAME if largest_move(their_prior - our_prior) <= NEGLIGIBLE and all(map(_covers, *priors)) else _PRIORS


def _covers(ours: Any, theirs: Any) -> bool:
    """Reweighting the draws cannot show values that the fit's prior rules out."""
    if isinstance(ours, float) or isinstance(theirs, float):
        return True
    (low, high), (their_low, their_high) = support_bounds(ours), support_bounds(theirs)
    return low <= their_low + ROUNDING and high >= their_high - ROUNDING


def _renamed(variable: str, ours: Term, theirs: Term) -> str:
    return ours.key(variable.removeprefix(theirs.key("")))


def _effects(translation: Translation, ours: Term, theirs: Term) -> Iterator[Effect]:
    """The rows show which level is which. Levels that no row reaches are paired only if all the others are in order."""
    reached = _slope(ours) != 0
    mine, its = ours.stored_position[reached], theirs.stored_position[reached]
    place = np.arange(theirs.size) if np.array_equal(mine, its) else np.full(theirs.size, -1)
    place[its] = mine
    for own in (own for own in translation.effects if own.variable == theirs.name):
        position = place[own.position]
        loading = own.loading and (_renamed(own.loading[0], ours, theirs), own.loading[1])
        known = position >= 0
        yield own._replace(rows=own.rows[known], variable=ours.name, position=position[known], loading=loading)


def _hyperparameters(translation: Translation, ours: Term, theirs: Term) -> list[Hyperparameter]:
    source = {own.name for own in translation.effects if own.variable == theirs.name}
    return [
        own._replace(variable=_renamed(own.variable, ours, theirs))
        for own in translation.hyperparameters
        if own.of in source
    ]
