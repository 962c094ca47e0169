"""Each way in which R-INLA's tables can be wrong, made from ones that pass."""

import html
import json

import numpy as np
import pandas as pd
import pytest

import mbym_jax as mb

from inla_cases import fails, says, tables, with_fixed
from selection import slow_but

FIXED, RISKS, HYPER = "fixed effects", "risks", "hyperparameters"
QUANTILES = ["0.025quant", "0.5quant", "0.975quant"]
SUMMARY = {
    FIXED: "summary_fixed",
    RISKS: "summary_linear_predictor",
    HYPER: "internal_summary_hyperpar",
    "fitted": "summary_fitted_values",
}
MARGINALS = {FIXED: "marginals_fixed", HYPER: "internal_marginals_hyperpar"}
NAME = "Unnamed: 0"


def distort(frames, group, shift=0.0, stretch=1.0, parts=("moments", "quantiles", "marginal")):
    """Move the last row of a group by ``shift`` sds, and stretch it about its mean."""
    table = frames[SUMMARY[group]]
    row = table.index[-1]
    name, mean, sd = table.loc[row, [NAME, "mean", "sd"]]
    if "moments" in parts:
        table.loc[row, ["mean", "sd"]] = mean + shift * sd, stretch * sd
    if "quantiles" in parts:
        table.loc[row, QUANTILES] = mean + shift * sd + stretch * (table.loc[row, QUANTILES] - mean)
    if "marginal" in parts and group in MARGINALS:
        own = frames[MARGINALS[group]]
        own.loc[own["name"] == name, "x"] = mean + shift * sd + stretch * (own["x"] - mean)


class TestTables:
    def test_they_pass_as_they_are_and_say_what_is_taken_on_trust(self, sids_fit):
        result = mb.validate(sids_fit, tables())
        assert result.passed
        assert not result.obstacles
        assert {"the family", "the graph", "the hyperpriors"} <= set(result.unchecked)

    @pytest.mark.parametrize("group", SUMMARY)
    @pytest.mark.parametrize(
        "change",
        slow_but(
            [{"shift": 2}],
            [
                {"shift": 2},
                {"stretch": 0.4},
                {"stretch": 2.5},
                {"shift": 2, "parts": ["moments"]},
                {"shift": 1.2, "parts": ["quantiles"]},
                {"stretch": 0.3, "parts": ["quantiles"]},
            ],
        ),
        ids=str,
    )
    def test_moved_too_narrow_or_too_wide(self, sids_fit, group, change):
        frames = tables()
        distort(frames, group, **change)
        assert fails(mb.validate(sids_fit, frames), RISKS if group == "fitted" else group)

    @pytest.mark.slow
    @pytest.mark.parametrize("group", MARGINALS)
    @pytest.mark.parametrize("change", [{"shift": 1}, {"stretch": 0.5}], ids=str)
    def test_a_wrong_marginal_under_a_right_summary(self, sids_fit, group, change):
        frames = tables()
        distort(frames, group, **change, parts=["marginal"])
        assert fails(mb.validate(sids_fit, frames), group)

    @pytest.mark.slow
    @pytest.mark.parametrize("group", SUMMARY)
    def test_values_that_are_not_numbers(self, sids_fit, group):
        frames = tables()
        frames[SUMMARY[group]].loc[1, "0.975quant"] = np.nan
        assert fails(mb.validate(sids_fit, frames), RISKS if group == "fitted" else group)
        frames[SUMMARY[group]].loc[1, "mean"] = np.nan
        with pytest.raises(mb.InputError, match="no finite mean"):
            mb.validate(sids_fit, frames)

    @pytest.mark.parametrize("key", slow_but([SUMMARY[RISKS]], [*SUMMARY.values(), "summary_random_term", "data"]))
    def test_values_permuted_among_the_rows(self, sids_fit, key):
        frames = tables()
        values = frames[key].columns.difference([NAME, "ID"])
        frames[key][values] = frames[key][values][::-1].reset_index(drop=True)
        assert fails(mb.validate(sids_fit, frames))

    def test_named_rows_may_come_in_any_order(self, sids_fit):
        frames = tables()
        for group in (FIXED, HYPER):
            frames[SUMMARY[group]] = frames[SUMMARY[group]][::-1]
        assert mb.validate(sids_fit, frames).passed

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("group", "name"),
        [(FIXED, "poverty"), (HYPER, "Beta for ID"), (HYPER, "Theta5 for year"), (HYPER, "Theta6 for ID")],
    )
    def test_a_renamed_parameter_is_named_everywhere(self, sids_fit, group, name, tmp_path):
        frames = tables()
        distort(frames, group, shift=6)
        frames[SUMMARY[group]].iloc[-1, 0] = name
        result = mb.validate(sids_fit, frames)
        assert result.verdicts[group] == "undecided"
        assert name in repr(result)
        if name == "poverty":
            result.save(tmp_path)
            said = "".join(json.loads((tmp_path / "validation.json").read_text())["obstacles"])
            top = html.unescape((tmp_path / "validation.html").read_text().partition("<table>")[0])
            assert all(part in text for part in ('"poverty"', "beta[NWPROP]") for text in (said, top))

    @pytest.mark.parametrize("group", [FIXED, HYPER])
    @pytest.mark.parametrize("fault", slow_but(["missing"], ["missing", "added", "twice", "absent"]))
    def test_a_parameter_missing_added_or_given_twice(self, sids_fit, group, fault):
        frames = tables()
        table = frames.pop(SUMMARY[group])
        extra = table[-1:].assign(**{NAME: "Log precision for year"}) if fault == "added" else table[-1:]
        if fault != "absent":
            frames[SUMMARY[group]] = table[:-1] if fault == "missing" else pd.concat([table, extra])
        result = mb.validate(sids_fit, frames)
        assert result.verdicts[group] == "undecided"
        assert says(result, "no partner")

    @pytest.mark.slow
    @pytest.mark.parametrize("layout", [None, "none"])
    def test_a_further_random_term_or_another_family(self, sids_fit, layout):
        frames = tables()
        effect = frames["summary_random_term"]
        frames["summary_random"] = pd.concat([effect.assign(term="ID"), effect[:5].assign(term="year")])
        result = mb.validate(sids_fit, frames, layout=layout)
        assert fails(result, RISKS)
        assert says(result, 'random term "year"')
        frames = tables()
        size = frames[SUMMARY[HYPER]][:1].assign(**{NAME: "log size for the nbinomial observations (1/overdispersion)"})
        frames[SUMMARY[HYPER]] = pd.concat([size, frames[SUMMARY[HYPER]]])
        assert says(mb.validate(sids_fit, frames, layout=layout), "Another family")

    @pytest.mark.slow
    @pytest.mark.parametrize(("column", "named"), [("SID", "response"), ("EXP", "expected"), ("NWPROP", "covariate")])
    def test_other_data_with_the_same_results(self, sids_fit, column, named):
        frames = tables()
        frames["data"].loc[7, column] += 1
        result = mb.validate(sids_fit, frames)
        assert set(result.verdicts.values()) == {"undecided"}
        assert result.reasons[0].startswith(f"Other data: the {named}")

    @pytest.mark.slow
    def test_what_is_left_out_is_not_vouched_for(self, sids_fit, tmp_path):
        frames = tables()
        distort(frames, HYPER, shift=6)
        result = mb.validate(sids_fit, frames, layout="none")
        result.save(tmp_path)
        for text in (repr(result), (tmp_path / "validation.html").read_text()):
            assert "in its fixed effects, risks and random effects. The hyperparameters were not compared." in text
            assert "Could not be checked" in text

    def test_a_parameter_that_only_the_fit_fixes(self, sids_fit):
        result = mb.validate(with_fixed(sids_fit, "phi", 0.5), tables())
        assert result.verdicts[HYPER] == "undecided"
        assert says(result, "phi[74] is fixed in the fit and free in INLA")
