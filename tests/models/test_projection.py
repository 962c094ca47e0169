"""``A=`` and ``pspline()``: what the rows read, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from frame_cases import space_time, term_problem
from made_up_fits import MAP, made_up, panel
from scipy import sparse
from spline_basis import b_splines

import mbym_jax as mb
from mbym_jax.data.predictor import points_of

from samples import GRAPH, counts, problem

TABLE = space_time(2)
RNG = np.random.default_rng(0)
MIXING = RNG.uniform(size=(len(TABLE), GRAPH.n)) * (RNG.uniform(size=(len(TABLE), GRAPH.n)) < 0.08)
SIGNED = RNG.normal(size=(len(TABLE), 9))
OBJECTS = {"M": sparse.csr_array(MIXING), "D": SIGNED}
AREA = pd.get_dummies(pd.Categorical(TABLE["area"], GRAPH.ids)).to_numpy(float)
CAUSE, YEAR = (pd.get_dummies(TABLE[name]).to_numpy(float) for name in ("cause", "year"))
SPLINE = b_splines(TABLE["x"].to_numpy(), 6)


def by_row(*matrices):
    return np.array([np.einsum("a,b,c->abc", *rows).ravel() for rows in zip(*matrices, strict=True)])


ONE = np.ones((len(TABLE), 1))
# Each term's projection, with its values in the order (column, along, across).
TERMS = {
    "icar(area, A=M)": MIXING,
    "iid(basis, A=D)": SIGNED,
    "t:rw1(knot, A=D, by=cause)": TABLE[["t"]].to_numpy() * by_row(CAUSE, ONE, SIGNED),
    "mbym(area, A=M):rw1(year)": by_row(CAUSE, YEAR, MIXING),
    "pspline(x, k=6)": SPLINE,
    "pspline(x, k=6, order=1):icar(area)": by_row(ONE, SPLINE, AREA),
    "bym2(area, A=M):pspline(x, k=6, free_trend=False)": by_row(ONE, SPLINE, MIXING),
}


def with_term(text):
    return term_problem(f"y ~ 1 + {text}", table=TABLE, objects=OBJECTS)


@pytest.mark.parametrize("text", TERMS)
def test_the_sampler_and_the_stored_draws_both_read_a_term_through_its_matrix(text, x64):
    _, dataset, model = with_term(text)
    (term,), effect = model.terms, RNG.normal(size=model.size)
    (projection,) = model.reads(model.rows)
    np.testing.assert_allclose(projection.times(jnp.array(effect), None), TERMS[text] @ effect, atol=1e-12)
    np.testing.assert_allclose(jax.device_get(projection).to_sparse().toarray(), TERMS[text], atol=1e-12)
    variables = {term.name: (tuple(term.labels), term.stored(effect[None, None]))}
    found = points_of(dataset).effect(variables, model.rows)[:, 0, 0]
    np.testing.assert_allclose(found, TERMS[text] @ effect, atol=1e-12)


def test_the_rows_of_a_follow_those_of_the_table_that_are_left_out_or_stacked(tmp_path):
    wide = counts(1).drop(columns="cause").rename(columns={"y": "lung"}).assign(oral=lambda table: table["n"])
    wide.to_csv(tmp_path / "wide.csv", index=False)
    np.savetxt(tmp_path / "A.csv", SIGNED[:13], delimiter=",")
    columns = {"lung": {"y": "lung"}, "oral": {"y": "oral"}}
    formula = f'y ~ 1 + iid(basis, A="{(tmp_path / "A.csv").as_posix()}")'
    for table in (wide, tmp_path / "wide.csv"):
        (term,) = problem(table, formula=formula, wide=columns, rows="x > 0").model.terms
        kept = SIGNED[:13][wide["x"] > 0]
        np.testing.assert_allclose(term.projection.to_sparse().toarray(), np.vstack([kept, kept]))


def test_named_columns_of_a_go_by_their_names():
    named = pd.DataFrame(MIXING, columns=GRAPH.ids).iloc[:, ::-1]
    (term,) = term_problem("y ~ icar(area, A=M)", table=TABLE, objects={"M": named}).model.terms
    np.testing.assert_array_equal(term.projection.to_sparse().toarray(), MIXING)


@pytest.mark.parametrize(
    ("text", "matrix", "message"),
    [
        ("icar(area, A=M)", MIXING[1:], r"shape \(129, 13\), and the table has 130 rows"),
        ("icar(area, A=M)", SIGNED, "9 columns, and there are 13 levels"),
        ("icar(area, A=M)", pd.DataFrame(MIXING, columns=list("abcdefghijklm")), "Name them alike"),
        ("icar(node, A=M)", MIXING, 'no column "node"'),
        ("iid(node, A=M)", np.where(SIGNED > 2, np.nan, SIGNED), "missing or infinite"),
        ("iid(node, A=M)", 0 * SIGNED, "A is 0 in every row"),
        ("iid(node, A=M)", SIGNED[:, 0], "one column for each level"),
        ("iid(node, A=M) + iid(other, A=M)", SIGNED, "cannot be told apart"),
        ("rw1(node, A=M, sum_to_zero=False)", SIGNED - SIGNED.mean(axis=1, keepdims=True), "improper"),
        ("pspline(region)", None, "needs numbers"),
        ("pspline(x, k=3)", None, "k must be from 4"),
        ("pspline(x, order=3)", None, "order must be 1 or 2"),
    ],
)
def test_mistakes_are_refused(text, matrix, message):
    with pytest.raises(mb.InputError, match=message):
        term_problem(f"y ~ 1 + {text}", table=TABLE, objects={"M": matrix})


def test_a_stored_spline_gives_its_curve_and_predicts_new_rows(tmp_path):
    table = panel()
    made_up("y ~ 1 + pspline(x, k=7, name='f'):iid(region)", table).save(tmp_path / "fit")
    fit, ends = mb.load(tmp_path / "fit"), (table["x"].min(), table["x"].max())
    draws = fit.idata.posterior["f"].sel(region="south").values.reshape(-1, 7)
    curve = fit.effects("f").query("region == 'south'")
    np.testing.assert_allclose(curve["x"], np.linspace(*ends, 101))
    expected = draws @ b_splines(curve["x"].to_numpy(), 7).T
    np.testing.assert_allclose(curve[["mean", "sd"]].T, [expected.mean(0), expected.std(0, ddof=1)], atol=1e-6)
    np.testing.assert_allclose(fit.plot_effect("f").axes[0].lines[1].get_xydata(), curve[["x", "mean"]], atol=1e-9)

    new = table.iloc[:3].assign(x=curve["x"].to_numpy()[[0, 37, 100]], region=["south", "south", "west"])
    risk = np.exp(fit.idata.posterior["beta"].values.reshape(-1, 1) + expected[:, [0, 37]])
    with pytest.raises(mb.InputError, match="flat level or trend"):
        fit.predict(new)
    np.testing.assert_allclose(fit.predict(new[:2]).summary()["mean"], risk.mean(axis=0), rtol=1e-5)
    with pytest.raises(mb.InputError, match="the curve was fitted from"):
        fit.predict(new[:2].assign(x=9.0))


def test_new_rows_are_predicted_with_their_own_weights_and_at_new_levels_of_a_second_factor():
    table = panel()
    fit = made_up("y ~ 0 + iid(basis, A=D, name='g'):rw1(year)", table, objects={"D": SIGNED[: len(table)]})
    new, weights = table[:3].assign(year=[2002, 2004, 2004]), np.array([SIGNED[70], SIGNED[71], -2 * SIGNED[71]])
    with pytest.raises(mb.InputError, match="the new rows need their own A"):
        fit.predict(new)
    effects = np.log(fit.predict(new, objects={"D": weights}).draws().values)
    np.testing.assert_allclose(
        effects[..., 0], fit.idata.posterior["g"].sel(year="2002") @ xr.DataArray(weights[0], dims="basis"), atol=1e-5
    )
    np.testing.assert_allclose(effects[..., 2], -2 * effects[..., 1], atol=1e-4)
    with pytest.raises(mb.InputError, match="cannot be lined up"):
        mb.validate(fit, {})


def test_a_cell_without_a_row_takes_the_weights_of_its_area_or_has_no_risk():
    table = panel().iloc[1:]
    of_areas = dict(zip(MAP["area"], SIGNED, strict=False))
    by_area = np.array([of_areas[area] for area in table["area"]])
    risks = made_up("y ~ iid(basis, A=D)", table, objects={"D": by_area}).areas().groupby("area")["mean"]
    np.testing.assert_allclose(risks.min(skipna=False), risks.max())
    by_rows = made_up("y ~ iid(basis, A=D)", table, objects={"D": SIGNED[: len(table)]})
    assert by_rows.areas()["mean"].isna().sum() == 1
