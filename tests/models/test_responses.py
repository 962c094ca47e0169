"""Markers that match nothing, and standard errors that are rounding noise."""

import numpy as np
import pytest

import mbym_jax as mb
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.problem import prepare

from samples import ROOT, counts, problem

AGENCY = ROOT / "tests" / "fixtures" / "agency"
GAUSSIAN = {"family": "gaussian", "expected": None, "sd": "se", "latent": "iid"}


def about_markers(caplog):
    return [message for message in caplog.messages if "has the marker" in message]


def test_a_marker_that_matches_nothing_is_named_with_a_remedy_that_works(caplog):
    settings = read_config(AGENCY / "unused_marker" / "fit.toml")
    prepare(settings)
    (message,) = about_markers(caplog)
    assert 'no cell of "deaths" has the marker "NA"' in message
    assert '3 cells are empty, and "" names an empty cell' in message
    assert 'suppressed = { "" = [0, 9] }' in message

    caplog.clear()
    dataset = prepare(settings.updated(suppressed={"": [0, 9]})).dataset
    assert ((dataset.lower == 0) & (dataset.upper == 9)).sum() == 3
    assert not about_markers(caplog)


def test_a_marker_that_is_spelt_otherwise_in_a_text_file(caplog, tmp_path):
    table = counts().astype({"y": object})
    table.loc[2, "y"], table.loc[5, "y"] = "N/A", "*"
    table.to_csv(tmp_path / "cases.csv", index=False)
    problem(tmp_path / "cases.csv", suppressed={"*": [1, 4], "NA": [5, 9]})
    (message,) = about_markers(caplog)
    assert '1 cell is "N/A"' in message
    dataset = problem(tmp_path / "cases.csv", suppressed={"*": [1, 4], "N/A": [5, 9]}).dataset
    assert (dataset.lower[2], dataset.upper[2]) == (5, 9)


@pytest.mark.parametrize(
    ("markers", "unused"), [([9999], ["9999"]), ([99999, ":"], []), (["99999.0", "..", "NA"], [".."])]
)
def test_a_marker_of_missing_values_may_be_in_any_column(markers, unused, caplog):
    table = counts().assign(note="")
    table.loc[1, "y"], table.loc[4, "note"] = 99999, ":"
    problem(table, missing=markers)
    assert [message.split('"')[1] for message in about_markers(caplog)] == unused


def test_a_standard_error_that_is_rounding_noise_is_named():
    with pytest.raises(mb.InputError, match=r'row 5, column "se": "2.1e-17" would make the response exact'):
        prepare(read_config(AGENCY / "vanishing_se" / "fit.toml"))


@pytest.mark.parametrize(("y", "se", "rows"), [(0.0, 5e-16, [3]), (52000.0, 7.3e-12, [3]), (0.4, 1e-17, range(3, 26))])
def test_rounding_noise_is_known_on_any_scale(y, se, rows):
    table = counts().assign(y=y + np.arange(26) - 3, se=0.2)
    table.loc[rows, "se"] = se
    with pytest.raises(mb.InputError, match=r"row 4.*would make the response exact"):
        problem(table, **GAUSSIAN)


def test_small_standard_errors_that_may_be_meant_are_fitted(caplog):
    table = counts().assign(y=np.repeat([5e4, 2e-5], 13) * np.linspace(1, 2, 26), se=np.repeat([3e3, 1e-6], 13))
    problem(table, **GAUSSIAN)
    assert "all but exact" not in caplog.text
    table.loc[3, "se"] = 1e-3
    problem(table[table["cause"] == "a"], **GAUSSIAN)
    assert 'row 4, column "se": 0.001 is under a millionth' in caplog.text
