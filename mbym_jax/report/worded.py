"""A comparison with R-INLA in words: its headline, its statement for a paper, and its advice."""

import pandas as pd

from mbym_jax.errors import counted
from mbym_jax.inla.compare import ordinates, tails
from mbym_jax.inla.compare.agreement import AGREES, CLOSE, DIFFERS, NEGLIGIBLE, UNDECIDED
from mbym_jax.inla.compare.comparison import COMBINATIONS, EFFECTS, FIXED, HYPERPARAMETERS, RISKS, Comparison
from mbym_jax.report import headline, sentences


class Worded(Comparison):
    """The terminal, the JSON and the page all take their words from here."""

    def _worded(self, group: str) -> str:
        """Return a group's verdict, as people are shown it."""
        if group in self.on_limit:
            return headline.ON_LIMIT
        if self.verdicts[group] == AGREES and self._counted(group).empty:
            return NEGLIGIBLE
        return self.verdicts[group]

    @property
    def headline(self) -> str:
        """Return the verdicts in words, the risks and the fixed effects first, and then whatever qualifies them."""
        return " ".join([self._verdicts_in_words(), *self._qualifications()])

    def _verdicts_in_words(self) -> str:
        worded = {group: self._worded(group) for group in self.verdicts}
        return " ".join(headline.of_verdicts(worded, same_posterior=not self._mismatches))

    @property
    def _comparable(self) -> bool:
        """Nothing is said of chains that have not converged, or of another model."""
        return self._sound and not self._mismatches

    def _qualifications(self) -> list[str]:
        if not self._comparable:
            return []
        lines = [headline.of_modes(self._modes)] if self._modes else []
        if names := self._far_tails(tails.TAIL):
            lines.append(f"INLA misjudges the far tail of {sentences.listed(names)}.")
        if names := [term.name for term in self._negligible]:
            lines.append(f"INLA and MCMC both find {sentences.listed(names)} negligible.")
        if ordinates.far_off(self.pointwise):
            differing, rows = self.pointwise["differs"].sum(), counted(len(self.pointwise), "row")
            where = f"in {differing:,} of {rows}" if differing else "in its total"
            lines.append(f"INLA's CPO or PIT is far off, {where}.")
        for name, row in self._criteria_off().iterrows():
            lines.append(f"INLA's {str(name).upper()} is {row['inla']:,.1f}, where MCMC's is {row['mcmc']:,.1f}.")
        return lines

    def _far_tails(self, *rules: str) -> list[str]:
        return list(self.table["quantity"][self.table["rule"].isin(rules)])

    def _criteria_off(self) -> pd.DataFrame:
        gap = abs(self.criteria["inla"] - self.criteria["mcmc"])
        return self.criteria[gap > ordinates.criterion_gap(len(self._fit.dataset.area))]

    def _trusted(self) -> str:
        if not self.unchecked:
            return ""
        return f"Could not be checked against INLA's result: {'; '.join(self.unchecked)}."

    def _method(self) -> str:
        skipped = [line for line in self.checks if "not checked" in line]
        doubts = [*self.unchecked, *self.cautions, *self._remarks, *skipped]
        return sentences.method(self._fit, known_same=not doubts)

    def _statement(self) -> list[tuple[str, str]]:
        """Return sentences with their verdicts."""
        if not self._comparable:
            return []
        table, found = self.table.assign(group=self.table["group"].replace("effect", EFFECTS)), []
        missed = any(mode.missed for mode in self._modes)
        for group in (RISKS, FIXED, EFFECTS, HYPERPARAMETERS, COMBINATIONS):
            if group in self._blocked and not self._blocked[group]:
                rows = self._rows(group)
                for _, row in rows[sentences.has_far_tail(rows)].iterrows():
                    found.append((CLOSE, sentences.far_tail(row, *self._marginals[row["quantity"]])))
                found += sentences.findings(table, [group], self.thresholds, missed and group == HYPERPARAMETERS)
        found += [(NEGLIGIBLE, sentences.negligible(term, self.table.loc[term.rows])) for term in self._negligible]
        if self._modes:
            modes = " ".join([headline.of_modes(self._modes), *map(headline.mode_in_words, self._modes)])
            found.append((DIFFERS if missed else AGREES if self._modes[0].reached else UNDECIDED, modes))
        return found

    def statement(self) -> str:
        """Write a paragraph for a paper: how INLA was checked, what can be trusted, what not, and by how much."""
        found = [sentence for _, sentence in self._statement()]
        if not found:
            return ""
        cpo = sentences.of_ordinates(self.pointwise) if ordinates.far_off(self.pointwise) else []
        return " ".join([self._method(), *found, *cpo, *self.cautions, self._trusted()]).rstrip()

    def _advice(self) -> list[str]:
        if not self._comparable:
            return []
        lines = sentences.advice(self.verdicts, self.on_limit)
        if any(mode.missed for mode in self._modes):
            lines.append(
                "R-INLA integrates around one mode, so report the hyperparameters by MCMC. A gamma prior on a "
                "precision can make a mode at a very small sd, which pc.prec does not."
            )
        if names := self._far_tails(tails.TAIL, tails.UNSURE_TAIL):
            lines.append(f"Take the 95% interval of {sentences.listed(names)} from MCMC, in summary.csv.")
        if ordinates.far_off(self.pointwise):
            lines.append("Take CPO and PIT from MCMC, in validation_cpo.csv, or from inla.cpo(fit, force = TRUE).")
        elif differing := int(self.pointwise["differs"].sum()):
            lines.append(f"Take CPO and PIT from validation_cpo.csv where they differ, in {counted(differing, 'row')}.")
        if names := [str(name).upper() for name in self._criteria_off().index]:
            lines.append(f"Do not choose between models by INLA's {sentences.listed(names)} alone.")
        return lines

    @property
    def _left_out(self) -> list[str]:
        """Return sentences on the checks that take marginals which INLA's result lacks."""
        saved, table, lines = self._saved, self.table, []
        kinds = {"fixed effect": FIXED, "hyperparameter": HYPERPARAMETERS, "predictor": "linear predictors"}
        kinds |= {"level": EFFECTS, "effect": EFFECTS, "combination": COMBINATIONS}
        lacking = [kinds[kind] for kind in table["kind"][table["distance"].isna()].unique() if kind in kinds]
        if lacking:
            lines.append(
                f"INLA's result lacks marginals of: {', '.join(lacking)}. Their summaries were compared. Their "
                "distribution functions were not, nor were the summaries checked against them."
            )
        if HYPERPARAMETERS in lacking:
            lines.append("Two half normals through INLA's quantiles stand in for each hyperparameter's marginal.")
        if saved.predictor is not None and "linear predictors" in lacking:
            lines.append("INLA's probabilities of exceedance were worked out from its quantiles.")
        return lines
