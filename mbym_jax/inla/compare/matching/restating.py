"""Whether a fit that was written by hand has the posterior of a translation, and which of its parts is which.

Names do not count. Columns are paired by their values, and terms by the rows that they reach and by their densities.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mbym_jax.data.dataset import Dataset
from mbym_jax.inla.compare.matching.assumed import Matching, about_index, assume_terms, node_order, slope_of
from mbym_jax.inla.compare.matching.densities import Difference, TermPair, draws_of, same_prior
from mbym_jax.inla.compare.matching.differences import described
from mbym_jax.inla.compare.matching.findings import MISMATCH, REMARK, Finding, Restated, mismatch, unchecked
from mbym_jax.inla.compare.matching.fixed_effects import about_fixed_priors, pair_columns
from mbym_jax.inla.compare.matching.links import link_of
from mbym_jax.inla.compare.matching.rows import about_rows, unlike
from mbym_jax.inla.translate.posterior import model_of
from mbym_jax.inla.translate.translation import NOISE, PairedLevels, Translation
from mbym_jax.models.families import with_links
from mbym_jax.models.latent_gaussian import HANDLERS
from mbym_jax.models.model import Model
from mbym_jax.models.terms.term import Term
from mbym_jax.results.result import Result
from mbym_jax.sampling.devices import on_host

_OF_NOISE = (
    "R-INLA's classic mode adds noise to each row's linear predictor, and these data are precise enough to show it. "
    'The fit has none, so what the noise does counts as INLA\'s error. inla.mode = "compact" has none either.'
)


def restated(translation: Translation, fit: Result, earlier: Sequence[Finding] = ()) -> Restated:
    """Put a translation under the names of a fit with as many rows. ``earlier`` findings come first."""
    with on_host(), HANDLERS:
        dataset, model = model_of(translation.keywords)
        our_model, lost = _model_and_lost_priors(fit)
        columns = {name: dataset.design[:, dataset.terms.index(label)] for name, label in translation.fixed.items()}
        fixed, of_columns = pair_columns(fit.dataset, columns)
        found = Matching(fit, translation.saved, fixed, findings=list(earlier))
        found.findings += _about_families(fit, our_model, dataset, model, lost | set(translation.unread_priors))
        _pair_terms(found, our_model.terms, translation, dataset, model, lost)
        findings = [*found.findings, *about_rows(fit, dataset, model.family), *of_columns]
        findings += map(unchecked, translation.unchecked)
        if lost & {"intercept", "fixed"}:
            findings.append(unchecked("the priors of fixed effects"))
        else:
            priors = dict(zip(dataset.terms, model.beta.priors, strict=True))
            theirs = {label: priors[translation.fixed[name]] for name, label in fixed.items()}
            findings += about_fixed_priors(fit, our_model, theirs)

    # Classic mode's noise is R-INLA's own error, so a fit without it has the same model.
    cautions = translation.cautions
    has_noise, needs_noise = (any(term.name == NOISE for term in side.terms) for side in (our_model, model))
    if has_noise and not needs_noise:
        findings.append(mismatch(f"Another model: the fit's {NOISE} has no partner in INLA."))
    if needs_noise and not has_noise:
        cautions = tuple(line for line in cautions if NOISE not in line)
        findings.append(Finding(REMARK, _OF_NOISE))
    is_whole = len(translation.effects) == len(translation.saved.terms)
    is_paired = len(found.effects) == len(translation.effects) >= len(our_model.terms) - has_noise
    if is_whole and (not is_paired or any(finding.kind == MISMATCH for finding in findings)):
        model_there = str(translation).splitlines()[0]
        findings.append(Finding(REMARK, f"R-INLA's model is {model_there}. mbym translate writes it with its priors."))

    outcome = dict(zip(dataset.outcome.tolist(), fit.dataset.outcome.tolist(), strict=True))
    of_families = [
        hyperparameter._replace(index=tuple(outcome[at] for at in hyperparameter.index))
        for hyperparameter in translation.hyperparameters
        if hyperparameter.of is None
    ]
    hyperparameters, effects = (*of_families, *found.hyperparameters), tuple(found.effects)
    renamed = replace(translation, fixed=fixed, hyperparameters=hyperparameters, effects=effects, cautions=cautions)
    # The untranslated terms lead to the file's frames, which may hold the user's environment variables.
    return Restated(replace(renamed, untranslated=()), findings)


def _model_and_lost_priors(fit: Result) -> tuple[Model, set[str]]:
    """A prior that was a Python object is stored by its type alone. The model has the default in its place."""
    if not fit.settings.lost_a_prior:
        return fit.model, set()
    lost = {key for key, prior in vars(fit.settings.priors).items() if "<" in str(prior)}
    fit.settings.require_code()
    settings = with_links(fit.settings.model, fit.dataset.outcomes)
    return Model(fit.dataset, settings, replace(fit.settings.priors, **dict.fromkeys(lost))), lost


def _about_families(
    fit: Result, our_model: Model, dataset: Dataset, model: Model, unknown: set[str]
) -> Iterator[Finding]:
    """A parameter of a family must also be shared by the same rows. The priors of some are ``unknown``."""
    pairs = sorted(set(zip(fit.dataset.outcome.tolist(), dataset.outcome.tolist(), strict=True)))
    for ours, theirs in pairs:
        our_law, their_law = fit.family.of_outcome[ours], model.family.of_outcome[theirs]
        if our_law.name != their_law.name or our_law.is_users:
            whose = "your own " if our_law.is_users else ""
            yield mismatch(f'Another family: INLA has "{their_law.name}" where the fit has {whose}"{our_law.name}".')
            return
        if (our_link := link_of(our_law)) != link_of(their_law):
            yield mismatch(f'Another link: INLA has "{their_law.link.name}" where the fit has "{our_link}".')
            return
    their_priors = {vector.name: vector.priors for vector in model.extra}
    for vector in (vector for vector in our_model.extra if vector.name in their_priors):
        if vector.name in unknown:
            yield unchecked(f"the prior of {vector.name}")
            continue
        draws = draws_of(fit, vector.name)
        for ours, theirs in pairs:
            is_alone = sum(ours == mine or theirs == its for mine, its in pairs) == 1
            prior, their_prior = vector.priors[ours], their_priors[vector.name][theirs]
            if not (same_prior(prior, their_prior, draws[:, ours]) and (is_alone or isinstance(prior, float))):
                yield mismatch(f"Other priors: {vector.name} has another prior in INLA, or serves other rows there.")


def _pair_terms(
    found: Matching, terms: list[Term], translation: Translation, dataset: Dataset, model: Model, lost: set[str]
) -> None:
    """Give each translated term the nearest of our ``terms`` that reaches the rows alike. The others are assumed."""
    fit, saved = found.fit, found.saved
    left = [term for term in terms if term.name != NOISE]
    for theirs in (term for term in model.terms if term.name != NOISE):
        effects = [effect for effect in translation.effects if effect.variable == theirs.name]
        pairs = [TermPair(fit, ours, theirs, translation, lost) for ours in left if _reach_alike(ours, theirs)]
        if not pairs:
            if len(left) == len(saved.terms) == 1 == saved.terms[0].copies and theirs.projection.is_one_each:
                found.findings += about_index(fit, left[0], effects[0].name, theirs.position)
            continue
        pair = min(pairs, key=lambda pair: pair.difference)
        left.remove(pair.ours)
        found.effects.extend(_renamed_levels(effects, pair))
        found.hyperparameters.extend(
            hyperparameter._replace(variable=pair.renamed(hyperparameter.variable))
            for hyperparameter in translation.hyperparameters
            if hyperparameter.of in {effect.name for effect in effects}
        )
        found.findings.extend(unchecked(f"the prior of {pair.ours.key(name)}") for name in pair.unknown_priors)
        if pair.difference != Difference.NONE:
            source = next(term for term in saved.terms if term.name == effects[0].name)
            found.findings.append(mismatch(described(pair, source, dataset)))

    others = [term for term in saved.terms if all(effect.name != term.name for effect in translation.effects)]
    assume_terms(found, left, others, translation.untranslated)


def _reach_alike(ours: Term, theirs: Term) -> bool:
    """Tell whether the same rows share a level, with the same slopes and the same sharing of loadings."""

    def sharing(term: Term) -> list[np.ndarray]:
        reached = slope_of(term) != 0
        loading = np.zeros(len(reached), dtype=int) if term.loadings is None else term.loadings.levels.row
        return [pd.factorize(term.position[reached])[0], loading[reached]]

    # A loading's range is a matter of its prior.
    our_rule, their_rule = (term.projection.rule._replace(low=0, high=0) for term in (ours, theirs))
    if not theirs.projection.is_one_each or our_rule != their_rule:
        return False
    if unlike(slope_of(ours), slope_of(theirs), relative=True).any():
        return False
    return all(map(np.array_equal, sharing(ours), sharing(theirs)))


def _renamed_levels(effects: list[PairedLevels], pair: TermPair) -> Iterator[PairedLevels]:
    """The rows show which level is which. If the terms differ in size, a level without rows has no partner."""
    ours, theirs, reached = pair.ours, pair.theirs, slope_of(pair.ours) != 0
    our_places, their_places = ours.stored_position[reached], theirs.stored_position[reached]
    place = node_order(our_places, their_places, ours.size) if ours.size == theirs.size else None
    if place is None:
        place = np.full(theirs.size, -1)
        place[their_places] = our_places
    for effect in effects:
        position = place[effect.position]
        loading = effect.loading and (pair.renamed(effect.loading[0]), effect.loading[1])
        known = position >= 0
        effect = effect._replace(rows=effect.rows[known], shift=effect.shift_of(np.flatnonzero(known)))
        yield effect._replace(variable=ours.name, position=position[known], loading=loading)
