"""R-INLA's CPO and PIT beside ours."""

import numpy as np
import pandas as pd
import pytest

from mbym_jax.inla.compare.ordinates import ordinates
from mbym_jax.inla.read.from_tables import read_tables
from mbym_jax.report.sentences import of_ordinates
from mbym_jax.results.criteria import information_criteria

import references
from inla_cases import against, read_file, reference_object, tables


def test_rows_that_differ_are_counted(sids_fit):
    ours = sids_fit.criteria().pointwise
    theirs, rows = ours[["cpo", "pit"]].assign(failure=0.0), ours["pareto_k"].nsmallest(4).index
    theirs.loc[rows[0], ["cpo", "failure"]] = theirs.loc[rows[0], "cpo"] / 2, 1.0
    theirs.loc[rows[1], "pit"] += 0.1
    theirs.loc[rows[2], "cpo"] = 0.0
    theirs.loc[rows[3]] = np.nan
    table = ordinates(sids_fit._result, read_tables(tables() | {"pointwise": theirs}))
    assert set(table.loc[table["differs"], "row"]) == set(rows[:3])
    assert "In 3 of 199 rows" in of_ordinates(table)[1]
    assert "flagged 1 of those" in of_ordinates(table)[2]
    assert of_ordinates(ordinates(sids_fit._result, read_tables(tables()))) == []


@pytest.mark.slow
def test_a_saved_fit_and_its_tables_give_the_same_ordinates(sids_fit, reference_data, tmp_path):
    folder = references.inla_folder("sids_mbym_sparse")
    saved, written = read_file(folder / "fit.rds"), pd.read_csv(folder / "pointwise.csv")
    pd.testing.assert_frame_equal(saved.pointwise, written[["cpo", "pit", "failure"]].astype(float))
    validation = against(sids_fit, reference_object("sids_mbym_sparse"))
    validation.save(tmp_path)
    table = pd.read_csv(tmp_path / "validation_cpo.csv")
    np.testing.assert_allclose(table["log_cpo_inla"], np.log(written["cpo"]), rtol=1e-5)
    # INLA is close in most rows, and far off in a few.
    assert 0 < table["differs"].mean() < 0.5
    assert validation.passed
    assert "Sum of log CPO" in str(validation)
    assert "Sum of log CPO" in (tmp_path / "validation.html").read_text()


def test_a_long_fit_gives_its_ordinates_from_fewer_draws_and_its_waic_from_all(sids_fit, monkeypatch):
    monkeypatch.setattr("mbym_jax.inla.compare.ordinates.VALUES", 0)
    result, whole = sids_fit._result, sids_fit.criteria()
    np.testing.assert_array_equal(result.with_about(1000).posterior["effect"], result.posterior["effect"][:, ::4])
    theirs = whole.pointwise[["cpo", "pit"]].assign(failure=0.0)
    table = ordinates(result, read_tables(tables() | {"pointwise": theirs}))
    assert not table["differs"].any()
    assert 0 < (table["log_cpo_mcmc"] - table["log_cpo_inla"]).std() < 0.05
    assert information_criteria(result) == pytest.approx(
        {key: whole.totals()[key] for key in ("waic", "p_waic", "dic", "p_dic")}
    )
