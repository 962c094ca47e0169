"""Each remedy that predict and aggregate offer is one that they take, and following it gives the right numbers."""

import numpy as np
import pandas as pd
import pytest
from made_up_fits import made_up, panel

import mbym_jax as mb

from samples import mbym

TABLE = panel(ages=("young", "old")).query("cause == 'lung' and year == 2000").reset_index(drop=True)
TABLE["n"], TABLE["people"] = 50, np.where(TABLE["age"] == "old", 950, 1250 + TABLE.index)
STANDARD = pd.Series({"old": 950, "young": 1250}).rename_axis("age")
CENSUS = TABLE[["area", "age", "people"]].assign(people=[f"{people:,}" for people in TABLE["people"]])
PLAIN = {"outcome": None, "time": None, "expected": None, "family": "binomial"}


@pytest.fixture(scope="module")
def fit():
    table = TABLE.assign(written=CENSUS["people"], gappy=TABLE["people"].astype(str).mask(TABLE["area"] == "A", ":"))
    return made_up("cbind(y, n - y) ~ age + iid(area)", table, **PLAIN)


def means(groups, measure="risk"):
    return groups.summary(measure)["mean"]


def test_decimal_reaches_a_standard(fit, tmp_path):
    path = tmp_path / "standard.csv"
    path.write_text("age;size\nold;950\nyoung;1.250\n")
    wanted = means(fit.aggregate("area", standard=STANDARD), "standardised_rate")
    for source in (fit, fit.predict(TABLE)):
        with pytest.raises(mb.InputError, match=r'standard.csv, row 3.*Set decimal = "." or decimal = ","'):
            source.aggregate("area", standard=path)
        np.testing.assert_allclose(
            means(source.aggregate("area", standard=path, decimal=","), "standardised_rate"), wanted
        )

    fit.save(tmp_path / "fit")
    TABLE.to_csv(tmp_path / "new.csv", index=False)
    for at, words in enumerate([["aggregate", tmp_path / "fit"], ["predict", tmp_path / "fit", tmp_path / "new.csv"]]):
        mbym(*words, "--by", "area", "--standard", path, "--decimal", ",", "--out", tmp_path / f"{at}.csv")
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"{at}.csv")["mean"], wanted)


def test_decimal_reaches_the_columns_of_the_table(fit):
    wanted = means(fit.aggregate("area", weights="people"))
    for source, column in ((fit, "written"), (fit.predict(CENSUS), "people")):
        with pytest.raises(mb.InputError, match="Set decimal"):
            source.aggregate("area", weights=column)
        np.testing.assert_allclose(means(source.aggregate("area", weights=column, decimal=".")), wanted)


def test_a_table_that_shows_its_decimal_mark_keeps_it(fit):
    prediction = fit.predict(CENSUS.assign(share=np.where(TABLE["age"] == "old", "0.5", "1.250")))
    found, wanted = (prediction.aggregate(weights="share", decimal=mark) for mark in (",", None))
    np.testing.assert_array_equal(means(found), means(wanted))


def test_missing_is_taken(fit):
    with pytest.raises(mb.InputError, match=r'set missing = \[":"\]'):
        fit.aggregate("area", weights="gappy")
    assert means(fit.aggregate("area", weights="gappy", missing=[":"])).isna().tolist() == [True] + [False] * 7

    new = TABLE.assign(y=TABLE["y"].astype(object).mask(TABLE.index == 0, ".."))
    with pytest.raises(mb.InputError, match=r'declare it: missing = \["\.\."\] for an unknown one'):
        fit.predict(new)
    np.testing.assert_allclose(means(fit.predict(new, missing="..")), fit.fitted()["mean"])


def test_new_trials_need_not_be_whole(fit):
    found = means(fit.predict(TABLE.assign(n=100.5)), "mean_count")
    np.testing.assert_allclose(found, 100.5 * fit.fitted()["mean"])


def test_a_workbook_of_several_standards_is_not_told_to_set_sheet(fit, tmp_path):
    with pd.ExcelWriter(tmp_path / "standards.xlsx") as book:
        for name in ("Europe", "World"):
            STANDARD.rename("size").to_excel(book, sheet_name=name)
    with pytest.raises(mb.InputError, match=r'"Europe", "World"\. Save the one that is meant as a file of its own\.$'):
        fit.aggregate(standard=tmp_path / "standards.xlsx")


def test_options_of_reading_that_have_no_effect_get_a_notice(fit, caplog):
    fit.aggregate("area", decimal=","), fit.predict(TABLE, sheet="2020")
    assert [message.partition(" has no effect")[0] for message in caplog.messages] == ["decimal", "sheet"]
