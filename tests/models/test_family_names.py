"""The names that ``family`` takes, and what a fit records of it."""

import pytest

import mbym_jax as mb
from mbym_jax.models.families import in_our_names, responses_of

from samples import counts, problem


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("nbinomial", "negative_binomial"),
        ("zeroinflatedpoisson0", "hurdle_poisson"),
        ("zeroinflated.poisson.1", "zero_inflated_poisson"),
        ("zeroinflatednbinomial1", "zero_inflated_negative_binomial"),
        ("betabinomial", "beta_binomial"),
        ("zeroinflatednbinomial0", "hurdle_negative_binomial"),
        ("zeroinflatedpoisson2", "zero_inflated_poisson_2"),
        ("zeroinflatedbinomial1", "zero_inflated_binomial"),
        ("T", "student_t"),
        ("Normal", "gaussian"),
    ],
)
def test_r_inlas_names_are_taken(theirs, ours):
    assert responses_of(theirs) == responses_of(ours)
    assert in_our_names({"a": theirs, "b": "poisson"}) == {"a": ours, "b": "poisson"}


@pytest.mark.parametrize(
    "name",
    ["zeroinflatedbetabinomial0", "zeroinflatedcenpoisson1", "zeroninflatedbinomial2", "nbinomial2", "quasipoisson"],
)
def test_another_likelihood_is_not_pointed_to_its_nearest_name(name):
    with pytest.raises(mb.InputError, match=f'"{name}" is a likelihood that this package does not have. Choose'):
        responses_of(name)


@pytest.mark.parametrize("name", ["negbinomial", "negbin", "negative binomial", "nbinom"])
def test_a_misspelt_negative_binomial_is_not_pointed_to_the_binomial(name):
    with pytest.raises(mb.InputError, match='nearest: "negative_binomial"'):
        responses_of(name)


def test_a_fit_records_our_name_for_its_family():
    assert problem(family="nbinomial").settings.model.family == "negative_binomial"


def test_a_table_may_have_a_column_named_record():
    assert problem(counts().assign(record=1)).settings.record()["data"]["table"] == "<DataFrame>"
