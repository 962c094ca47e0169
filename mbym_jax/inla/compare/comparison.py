"""Hold every quantity of an R-INLA fit against the draws."""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from mbym_jax.data.term_rows import EFFECT
from mbym_jax.errors import InputError, check_choice
from mbym_jax.inla.compare import coherence, tails
from mbym_jax.inla.compare.agreement import (
    AGREES,
    CLOSE,
    DIFFERS,
    NEGLIGIBLE,
    UNDECIDED,
    Thresholds,
    group_verdict,
    growth,
    judged,
    measure,
    on_limit,
)
from mbym_jax.inla.compare.alignment import check_related, effect_positions, match_terms
from mbym_jax.inla.compare.counterpart import Counterpart
from mbym_jax.inla.compare.findings import MISMATCH, REMARK, UNCHECKED, Finding, mismatch, unchecked
from mbym_jax.inla.compare.layouts import LAYOUTS
from mbym_jax.inla.compare.levels import left_out, level_tables, without_partner
from mbym_jax.inla.compare.modes import Mode, modes_against
from mbym_jax.inla.compare.negligible import Negligible, negligible_terms
from mbym_jax.inla.compare.ordinates import ordinates
from mbym_jax.inla.compare.pairing import Pair, Paired, is_free, pair_hyperparameters, partner_of, random_terms
from mbym_jax.inla.compare.risks import Risks
from mbym_jax.inla.compare.same_data import about_data
from mbym_jax.inla.compare.same_model import about_family, about_term
from mbym_jax.inla.compare.same_posterior import Restated
from mbym_jax.inla.compare.same_priors import about_fixed_priors, about_hyperpriors, repeated_priors
from mbym_jax.inla.read.marginals import Marginal
from mbym_jax.inla.read.names import is_custom
from mbym_jax.inla.read.saved_fit import Term
from mbym_jax.inla.translate.translation import Translation
from mbym_jax.results.criteria import information_criteria
from mbym_jax.results.result import Result

FIXED, RISKS, HYPERPARAMETERS = GROUPS = ("fixed effects", "risks", "hyperparameters")
# A translated model has this group too.
EFFECTS = "random effects"
NOT_COMPARED = "not compared"


# Fixed effects, hyperparameters, tables of the effects' levels, and what was found on the way.
LinedUp = tuple[Paired, Paired, list[pd.DataFrame], list[Finding]]


def check_options(layout: str | None, thresholds: Thresholds) -> None:
    """Refuse what a user asked for, before any work is done."""
    thresholds.check()
    if layout is not None:
        check_choice("layout", layout, LAYOUTS)


def _mode_of_draws(fit: Result) -> np.ndarray:
    """For the draws of ``fit.posterior``, which ``thin_terms`` can make fewer than those of ``fit.mode_of_draws``."""
    statistics = fit.groups["sample_stats"]
    return statistics["mode"].values if "mode" in statistics else np.ones(fit.sample_shape, int)


class Comparison:
    """The result of holding an R-INLA fit against a fit by MCMC.

    Against a ``SavedFit``, the fit is lined up by names, and checked for being the same model. Against a
    ``Translation``, which may be ``Restated`` for a fit that was written by hand, it is lined up as that says.

    Attributes
    ----------
    table
        One row for each quantity. docs/validation.md explains the columns.
    verdicts
        For "fixed effects", "risks" and "hyperparameters", and of a translated model for "random effects". Any other
        has that last verdict only if its effect differs.
    obstacles
        What keeps a group from passing, however close its numbers: a parameter or a term without a partner, or
        other data, another model or other priors.
    unchecked
        What INLA's result does not show, and so is taken on trust.
    cautions, checks
        A translation's: where the model is probably not what its author meant, and what was checked against the file.
    notes
        How the two were lined up, where that took a decision.
    """

    def __init__(self, fit: Result, inla: Counterpart, layout: str | None, thresholds: Thresholds) -> None:
        check_options(layout, thresholds)
        self._by_hand = not isinstance(inla, Translation)
        inla, differences = inla if isinstance(inla, Restated) else (inla, [])
        translation, saved = (inla, inla.saved) if isinstance(inla, Translation) else (None, inla)
        check_related(saved, fit.dataset)
        self._fit, self._saved, self._translation, self.thresholds = fit, saved, translation, thresholds
        self.cautions, self.checks = (list(translation.cautions), list(translation.checks)) if translation else ([], [])
        # For the pictures: our draws of each fixed effect and hyperparameter, and INLA's marginal.
        self._marginals: dict[str, tuple[np.ndarray, Marginal]] = {}

        self._risks = risks = Risks(fit, saved, numbered=translation is not None)
        fixed, self._hyper, levels, findings = (
            self._by_names(layout, risks) if translation is None else self._as_translated(translation, layout)
        )
        parts = [
            *self._parameters(FIXED, "fixed effect", fixed.found),
            *self._parameters(HYPERPARAMETERS, "hyperparameter", self._hyper.found),
            *risks.tables(),
            *levels,
        ]
        if not parts:
            raise InputError(f"{saved.source} has nothing that can be lined up with the fit.")
        table = pd.concat(parts, ignore_index=True)
        first = ["group", "kind", "quantity", *["term"] * bool(translation), "area", "outcome"]
        self.table = table.reindex(columns=first + [name for name in table if name not in first])
        self.notes = self._hyper.notes + ["INLA's linear predictor holds an offset, which was taken out."] * bool(
            risks.offset.any()
        )
        self._mismatches, self.unchecked, self._remarks = (
            [text for kind, text in dict.fromkeys(differences + findings) if kind == wanted]
            for wanted in (MISMATCH, UNCHECKED, REMARK)
        )
        # A gap from a model that was read wrongly is no more INLA's fault than one from chains that have not converged.
        self._sound = fit.convergence.converged and not (translation and self._mismatches)
        undefined = (FIXED, EFFECTS) if translation and translation.improper else ()
        self.table = self.table.assign(verdict=UNDECIDED, rule="")
        self._modes: list[Mode] = []
        self._negligible: list[Negligible] = []
        if self._sound:
            self._judge(undefined)

        self._blocked = {FIXED: fixed.unmatched, RISKS: [], HYPERPARAMETERS: self._hyper.unmatched}
        if translation:
            self._blocked[EFFECTS] = list(left_out(translation))
        elif (self._rows(EFFECTS)["verdict"] == DIFFERS).any():
            self._blocked[EFFECTS] = []
        for group in undefined:
            self._blocked[group] += ["The posterior is improper, so the fixed and random effects have no right answer."]
        for group, text in self._contradictions():
            self._blocked[group] += [text] * (group != HYPERPARAMETERS or layout != "none")
        self.obstacles = list(
            dict.fromkeys([*self._mismatches, *(text for own in self._blocked.values() for text in own)])
        )
        self.verdicts = {group: self._verdict(group) for group in self._blocked}

    @property
    def passed(self) -> bool:
        """Whether no verdict is "differs" or "undecided"."""
        return all(verdict in ("agrees", "close", NOT_COMPARED) for verdict in self.verdicts.values())

    @property
    def on_limit(self) -> list[str]:
        """The groups that are undecided only because a gap lies on the limit between close and differing."""
        return [group for group, own in self._judged() if on_limit(own, self.thresholds)]

    @property
    def wants_draws(self) -> bool:
        """Whether Monte Carlo error alone stands in the way of some verdict."""
        return self._growth() > 1

    @cached_property
    def conclusions(self) -> pd.DataFrame:
        """The rows whose ``P(risk > 1)`` is on different sides of 0.95 or 0.05."""
        return self._risks.changed_conclusions()

    @cached_property
    def criteria(self) -> pd.DataFrame:
        """WAIC and DIC, from each."""
        theirs = self._saved.criteria
        ours = information_criteria(self._fit) if theirs else {}
        return pd.DataFrame({"mcmc": {key: ours[key] for key in theirs}, "inla": theirs})

    @cached_property
    def pointwise(self) -> pd.DataFrame:
        """Each row's log CPO and PIT, from each. It is empty if INLA's result has none."""
        return ordinates(self._fit, self._saved)

    @cached_property
    def reasons(self) -> list[str]:
        """The obstacles, and then whatever else the saved fit shows about why the two may differ."""
        # A mode in which an sd vanishes looks like the prior, and is reported as a mode.
        fit, names = self._fit, [] if self._modes else self._counted(HYPERPARAMETERS)["quantity"]
        inla = {name: self._marginals[name][1].x for name in names}
        mcmc = {name: self._marginals[name][0] for name in names}
        # A translation has INLA's own index. Nor can the index be at fault if the risks hold.
        index_in_doubt = self._translation is None and self.verdicts[RISKS] == DIFFERS
        reasons = [
            *self.obstacles,
            *self._remarks,
            *repeated_priors(inla, fit.hyperprior, mcmc, index_in_doubt),
            *(f"INLA warned: {text}" for text in self._saved.setup.get("warnings", [])),
        ]
        if not fit.convergence.converged:
            return ["The chains have not converged, so nothing is decided. " + fit.convergence.problems[0], *reasons]
        if self.on_limit:
            reasons.append(
                f"The largest gap in the {' and in the '.join(self.on_limit)} is on the limit between close and "
                f"differing. An effective sample size of over {self.thresholds.ample_ess:,.0f} does not tell its side, "
                "so go by its size."
            )
        if self.wants_draws and any(group_verdict(own, self.thresholds) == UNDECIDED for _, own in self._judged()):
            mend = "Extend the fit" if self._by_hand else "Raise --max-draws (max_draws= in Python)"
            reasons.append(f"Some differences are within Monte Carlo error of a threshold. {mend} to decide.")
        return reasons

    def _judge(self, undefined: Collection[str]) -> None:
        """Give each row its verdict, but for the groups that are ``undefined``."""
        fit, table, limits = self._fit, self.table, self.thresholds
        labels = _mode_of_draws(fit)
        self._modes = modes_against(labels, {name: self._marginals[name] for name in self._hyper.found})
        self._negligible = negligible_terms(fit, table, self._sources(), labels, limits)
        is_defined = ~table["group"].isin(undefined)
        for term in self._negligible:
            table.loc[is_defined & table.index.isin(term.rows), "verdict"] = NEGLIGIBLE
        for group, rows in table[is_defined & (table["verdict"] != NEGLIGIBLE)].groupby("group"):
            rows = judged(rows, limits)
            rows = tails.rejudged(rows, limits) if group == HYPERPARAMETERS else rows
            table.loc[rows.index, ["verdict", "rule", "ess"]] = rows[["verdict", "rule", "ess"]]

    def _sources(self) -> dict[str, list[str]]:
        """For each of our terms, INLA's names for it and for any copies."""
        if self._translation is None:
            partner = partner_of(self._saved, self._fit.dataset, self._fit.settings.model.latent)
            return {} if partner is None else {EFFECT: [partner.name]}
        sources: dict[str, list[str]] = {}
        for effect in self._translation.effects:
            sources.setdefault(effect.variable, []).append(effect.name)
        return sources

    def _verdict(self, group: str) -> str:
        rows, counted = self._rows(group), self._counted(group)
        if len(counted):
            verdict = group_verdict(counted, self.thresholds)
        elif len(rows):
            verdict = AGREES  # the two agree that all of it is negligible
        else:
            verdict = UNDECIDED if group == RISKS else NOT_COMPARED
        if verdict != DIFFERS and (self._blocked[group] or (self._mismatches and len(rows))):
            return UNDECIDED
        if verdict == AGREES and group == HYPERPARAMETERS and any(mode.missed for mode in self._modes):
            return CLOSE
        return verdict

    def _judged(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """The groups whose verdicts rest on their numbers alone, with the rows that count."""
        for group, obstacles in self._blocked.items():
            if self._sound and not (self._mismatches or obstacles) and len(rows := self._counted(group)):
                yield group, rows

    def _growth(self) -> float:
        """No draws are spent on the tails of hyperparameters."""
        groups = (tails.central(rows) if group == HYPERPARAMETERS else rows for group, rows in self._judged())
        return max((growth(rows, self.thresholds) for rows in groups), default=1.0)

    def _rows(self, group: str) -> pd.DataFrame:
        """The table calls the one effect of a fit that is lined up by names "effect"."""
        return self.table[self.table["group"].replace("effect", EFFECTS) == group]

    def _counted(self, group: str) -> pd.DataFrame:
        rows = self._rows(group)
        return rows[rows["verdict"] != NEGLIGIBLE]

    def _by_names(self, layout: str | None, risks: Risks) -> LinedUp:
        fit, saved, data = self._fit, self._saved, self._fit.dataset
        terms = match_terms(data.terms, [] if saved.fixed is None else list(saved.fixed.index))
        partner = partner_of(saved, data, fit.settings.model.latent)
        hyper = Paired({}, [], [], None) if layout == "none" else pair_hyperparameters(fit, saved, partner, layout)
        nodes: np.ndarray | Finding = unchecked("the effect")
        levels = []
        if partner is not None and partner.name in saved.effects and partner.copies == 1:
            nodes = effect_positions(saved, partner.name, data, terms, risks.offset)
            levels = [] if isinstance(nodes, Finding) else [risks.effect(partner.name, nodes)]
        return self._pair_fixed_effects(terms), hyper, levels, list(self._findings(terms, partner, nodes, hyper))

    def _as_translated(self, translation: Translation, layout: str | None) -> LinedUp:
        """The two are meant to be one model, so whatever has no partner shows that they are not."""
        fit, saved, hyper = self._fit, self._saved, Paired({}, [], [], None)
        theirs = [] if saved.fixed is None else list(saved.fixed.index)
        terms = {ours: name for name, ours in translation.fixed.items() if theirs.count(name) == 1}
        fixed = self._pair_fixed_effects({ours: name for ours, name in terms.items() if ours in fit.dataset.terms})
        if layout != "none":
            written = [term for term in saved.terms if is_custom(term.model)]
            partner = written[0] if translation.layout and len(written) == 1 else None
            hyper = pair_hyperparameters(fit, saved, partner, translation.layout, translation.hyperparameters)
        findings = [*map(mismatch, fixed.unmatched + hyper.unmatched), *without_partner(fit, translation)]
        if translation.layout:
            findings.append(unchecked("the model and priors written in R"))
        return fixed, hyper, [table.assign(group=EFFECTS) for table in level_tables(fit, translation)], findings

    def _parameters(self, group: str, kind: str, found: Mapping[str, Pair]) -> list[pd.DataFrame]:
        if not found:
            return []
        draws, summaries, marginals = zip(*found.values(), strict=True)
        self._marginals |= dict(zip(found, zip(draws, marginals, strict=True), strict=True))
        table = measure(np.stack(draws), pd.DataFrame(summaries), marginals)
        if group == HYPERPARAMETERS:
            table = table.join(tails.measure_centre(draws, marginals))
        return [table.assign(group=group, kind=kind, quantity=list(found))]

    def _pair_fixed_effects(self, terms: Mapping[str, str]) -> Paired:
        saved, found, unmatched = self._saved, {}, []
        for term in self._fit.dataset.terms:
            draws = self._fit.posterior["beta"].sel(term=term).values
            if saved.fixed is None or term not in terms:
                # A coefficient that is fixed at 0 is no part of the model.
                unmatched += [f"The fit's beta[{term}] has no partner in INLA's result."] * bool(draws.any())
            elif is_free(draws):
                summary = saved.fixed.loc[terms[term]]
                name = f"beta[{terms[term] if self._translation else term}]"
                found[name] = draws, summary, Marginal.of(summary, saved.fixed_marginals.get(terms[term]))
            else:
                unmatched.append(f"beta[{term}] is fixed in the fit and free in INLA.")
        theirs = (
            [] if saved.fixed is None else [name for name in saved.fixed.index.unique() if name not in terms.values()]
        )
        return Paired(found, unmatched + [f'INLA\'s "{name}" has no partner in the fit.' for name in theirs], [], None)

    def _findings(
        self, terms: Mapping[str, str], partner: Term | None, nodes: np.ndarray | Finding, hyper: Paired
    ) -> Iterator[Finding]:
        """Whether the two are one posterior, as far as INLA's result shows."""
        fit, saved = self._fit, self._saved
        settings, model = fit.settings, fit.settings.model
        others = [term for term in random_terms(saved) if partner is None or term.name != partner.name]
        for term in others:
            shown = f'"{term.name}" ({term.model or "tables do not give its model"})'
            yield mismatch(f"Another model: INLA's random term {shown} has no partner in the fit.")
        if partner is None and (others or saved.setup):
            yield mismatch(f'Another model: the fit\'s effect (latent = "{model.latent}") has no partner in INLA.')
        yield from about_data(saved, fit.dataset, settings, terms, partner)
        yield from about_family(saved, model.family)
        if partner is not None:
            structure, positions = fit.dataset.structure, None if isinstance(nodes, Finding) else nodes
            yield from about_term(saved, partner, model, fit.dataset.graph, structure, positions)
        else:
            yield from map(unchecked, ("the latent model", "the graph"))
        if hyper.layout and hyper.layout.package in ("inlamsm", "bigdm") and model.scale:
            yield mismatch(
                "Another scaling: INLAMSM and bigDM do not scale their ICAR, and the fit does. Set scale = false."
            )
        yield from [nodes] if isinstance(nodes, Finding) else []
        yield from about_fixed_priors(fit, saved, terms)
        yield from about_hyperpriors(fit, saved, partner)

    def _contradictions(self) -> Iterator[tuple[str, str]]:
        """Each with the group that it concerns."""
        saved = self._saved
        rows = [] if saved.predictor is None else saved.predictor.index
        by_row = dict(zip(rows, saved.predictor_marginals, strict=False))
        by_row = by_row if len(saved.predictor_marginals) == len(rows) else {}
        for group, what, table, densities in (
            (FIXED, FIXED, saved.fixed, saved.fixed_marginals),
            (HYPERPARAMETERS, HYPERPARAMETERS, saved.theta, saved.theta_marginals),
            (RISKS, "linear predictor", saved.predictor, by_row or None),
            (RISKS, "fitted values", saved.fitted, None),
        ):
            if table is not None:
                yield from ((group, text) for text in coherence.broken_quantiles(table, what))
                if densities is not None:
                    yield from ((group, text) for text in coherence.contradicted(table, densities))
        yield from ((HYPERPARAMETERS, text) for text in coherence.about_user_scale(saved))
        if self._translation is not None:
            known = self._translation.hyperparameters
            yield from ((HYPERPARAMETERS, text) for text in coherence.about_reported(saved, known))
            for name, table in saved.effects.items():
                yield from ((EFFECTS, text) for text in coherence.broken_quantiles(table, f'"{name}"'))
