"""``latent`` and a term of the formula are one model, so they get the same checks and the same verdicts."""

import numpy as np
import pandas as pd
import pytest
from term_references import term_arguments

import mbym_jax as mb
from mbym_jax.results.draws import labelled, variables_of
from mbym_jax.results.result import Result
from mbym_jax.runs.problem import prepare
from mbym_jax.settings import Settings

import references
from inla_cases import SHIPPED, against, reference_object, relabelled, says, slim, stand_in, tables

NUMBERS = ["mean_difference", "sd_ratio"]


def as_term(fit, **priors):
    """The same draws, as a fit whose formula holds the term ``space``."""
    result, model = fit._result, fit._result.settings.model
    given = {"area": "FIPS", "expected": "E", "preset": result.settings.priors.preset, **priors}
    given |= {"outcome": "PERIOD"} if len(result.dataset.outcomes) > 1 else {}
    formula, table = (
        f"{model.formula} + {model.latent}(FIPS, name='space')",
        fit.table.assign(E=result.dataset.exposure),
    )
    settings, dataset, model = prepare(Settings.from_call(formula, table, fit.graph, given))
    variables = {
        name if name == "beta" else f"space_{name}": draws for name, draws in variables_of(result.posterior).items()
    }
    labels, effect = model.terms[0].labels, variables.pop("space_effect")[1]
    variables["space"] = tuple(labels), effect.reshape(*result.sample_shape, *map(len, labels.values()))
    groups = {"posterior": labelled(dataset, variables), "sample_stats": result.groups["sample_stats"]}
    return mb.Fit(Result(dataset, groups, result.run, None, settings, model))


def assert_alike(one, other):
    assert one.verdicts == other.verdicts
    assert one.unchecked == other.unchecked
    assert len(one.obstacles) == len(other.obstacles)
    assert list(one.table["verdict"]) == list(other.table["verdict"])
    np.testing.assert_allclose(one.table[NUMBERS], other.table[NUMBERS], atol=1e-9)


def test_against_tables(sids_fit):
    term, frames = as_term(sids_fit), tables()
    result = mb.validate(term, SHIPPED)
    assert result.passed
    assert len(result.verdicts) == 4
    assert {"the family", "the latent model", "the graph", "the hyperpriors"} <= set(result.unchecked)
    assert_alike(result, mb.validate(sids_fit, SHIPPED))
    frames["data"].loc[7, "SID"] += 1
    result = mb.validate(term, frames)
    assert says(result, "the response differs")
    assert_alike(result, mb.validate(sids_fit, frames))


@pytest.mark.slow
@pytest.mark.usefixtures("reference_data")
@pytest.mark.parametrize(("config", "name"), [("sids_bym2", "sids74_bym2"), ("sids_mbym", "sids_mbym_sparse")])
@pytest.mark.parametrize("priors", [{}, {"fixed": "normal(0, 1)"}, {"phi": "beta(3, 1)"}], ids=str)
def test_against_a_saved_fit(shipped, config, name, priors):
    fit, saved = mb.load(shipped(config)), slim(reference_object(name))
    of_latent, of_term = against(relabelled(fit, **priors), saved), against(as_term(fit, **priors), saved)
    # A model that is written in R does not show its hyperpriors.
    assert of_latent.passed == (not priors or ("phi" in priors and config == "sids_mbym"))
    assert_alike(of_latent, of_term)


@pytest.mark.slow
def test_tables_are_lined_up_with_several_terms_but_not_with_a_product(reference_data):
    folder = references.inla_folder("penn_strata")
    fit = stand_in(**term_arguments("penn_strata"))
    from_tables, from_file = mb.validate(fit, folder), against(fit, slim(reference_object("penn_strata")))
    assert not from_tables.obstacles
    columns = ["quantity", "mcmc_mean", "inla_mean"]
    pd.testing.assert_frame_equal(from_tables.table[columns], from_file.table[columns], atol=1e-3)

    table = pd.read_csv(SHIPPED / "data.csv")
    product = stand_in("SID ~ 1 + icar(FIPS):iid(PERIOD)", table, mb.load_sids()[1], area="FIPS", expected="EXP")
    with pytest.raises(mb.InputError, match=r"tables do not show .* icar\(FIPS\):iid\(PERIOD\).*saveRDS"):
        mb.validate(product, SHIPPED)


def test_a_fit_without_an_effect_is_held_against_tables_too():
    fit = stand_in("SID ~ 1 + NWPROP", tables()["data"], mb.load_sids()[1], area="FIPS", expected="EXP", latent="none")
    assert says(mb.validate(fit, SHIPPED), 'random term "ID"')
    frames = {name: frame for name, frame in tables().items() if "hyper" not in name and "random" not in name}
    assert not mb.validate(fit, frames).obstacles
