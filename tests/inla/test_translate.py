"""A translation, written out and read again, against R-INLA's log posterior worked out densely."""

from dataclasses import replace

import numpy as np
import pytest
from made_up_inla import (
    YEAR,
    YEARS,
    F,
    Hyper,
    MadeUp,
    Y,
)
from made_up_models import (
    BOTH,
    CASES,
    ODD,
    besag,
)
from made_up_quirks import QUIRKS
from made_up_summed import SUMMED
from translated_density import spread_of_gaps

import mbym_jax as mb
from mbym_jax.data.effects.packing import pack, unpack
from mbym_jax.runs.continuing.reuse import _model_key
from mbym_jax.runs.problem import prepare

from selection import slow_but


@pytest.mark.parametrize("name", slow_but(["rankdef", "spde_with_A"], CASES | SUMMED))
def test_the_written_config_has_r_inlas_posterior(name, x64, tmp_path):
    made_up, piece = (CASES | SUMMED)[name]
    translation = made_up.translated()
    assert all(own in str(translation).splitlines()[0] for own in piece.split(", "))
    assert spread_of_gaps(made_up, translation, tmp_path) < 1e-7


@pytest.mark.parametrize("name", slow_but(["stale besag"], QUIRKS))
def test_r_inlas_quirks_are_repeated_with_a_caution(name, x64, tmp_path):
    made_up, words = QUIRKS[name]
    translation = made_up.translated()
    assert [words in caution for caution in translation.cautions][:1] == ([True] if words else [])
    assert spread_of_gaps(made_up, translation, tmp_path) < 1e-6


def test_a_wrong_rank_deficiency_gets_a_caution():
    (caution,) = CASES["type_4_overcounted"][0].translated().cautions
    assert "to be 11, and with its constraints it is 10" in caution
    assert not CASES["type_4"][0].translated().cautions


def test_constraints_are_part_of_a_fit_and_of_its_sampler():
    translation = CASES["any_constraints"][0].translated()
    problem = prepare(translation.settings())
    other = prepare(translation.settings(objects=translation.keywords["objects"] | {"constraints2": ODD**2}))
    assert problem.fingerprint() != other.fingerprint()
    assert _model_key(problem) != _model_key(other)
    dataset = problem.dataset
    (term,) = unpack(pack(dataset), dataset.graph)["effects"]
    assert np.array_equal(term.factors[0].constraints.toarray(), ODD)


FREE_LEVEL = besag("constr=F", sums=None)


def flat_level_of_years(size):
    walks = F("f(year, model='rw1', constr=F)", "RW1 model", YEAR, YEARS)
    return MadeUp([FREE_LEVEL, walks], {"y": size * Y}, families={"gaussian": ("identity", (Hyper(),))}).translated()


def test_an_intercept_that_a_flat_level_can_replace_is_pinned_and_no_term_changes():
    translation = MadeUp([FREE_LEVEL]).translated()
    assert translation.improper
    assert (translation.keywords["intercept"], translation.keywords["sum_to_zero"]) == ("normal(0, 1)", False)
    assert "diagonal" not in translation.keywords["formula"]
    assert 'f(area) can take the place of "(Intercept)"' in translation.cautions[0]


def test_r_inlas_own_diagonal_holds_a_flat_level_however_small():
    translation = MadeUp([besag("constr=F, diagonal=1e-7", sums=None)]).translated()
    assert not translation.improper
    assert translation.keywords["intercept"] == "flat"
    assert "diagonal=1e-07" in translation.keywords["formula"]


@pytest.mark.parametrize("size", [1, 1e4])
def test_a_diagonal_that_r_inla_lacks_is_stated_and_is_wide_in_any_units(size):
    translation = flat_level_of_years(size)
    assert translation.improper
    assert translation.keywords["intercept"] == "flat"
    for term in prepare(translation.settings()).model.terms:
        assert 20 < (term.diagonal * term.size) ** -0.5 / np.sqrt(np.mean((size * Y) ** 2)) < 40
        assert f"{term.diagonal:g}" in translation.cautions[0]


def test_a_flat_level_that_moves_fitted_values_is_refused():
    by_year = replace(FREE_LEVEL, text="f(area, graph=W, constr=F, replicate=year)", node=BOTH, replicates=YEARS)
    with pytest.raises(mb.InputError, match="the posterior is improper"):
        MadeUp([by_year], {"y": Y * (YEAR > 0)}).translated()
