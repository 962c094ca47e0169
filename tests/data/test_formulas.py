"""Formulas against R's model.matrix, formulaic's own reading and closed forms."""

import json
import re
import time
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import mbym_jax as mb
from mbym_jax.data.formula import build_design, check_rank, failures_name, response_name
from mbym_jax.data.formula.functions import FUNCTIONS
from mbym_jax.data.rows import build_dataset
from mbym_jax.data.tables.table import Table
from mbym_jax.data.tables.table_files import read_table
from mbym_jax.models.families import responses_of
from mbym_jax.settings import DataSettings

from samples import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
FROM_R = json.loads((FIXTURES / "formulas" / "r.json").read_text())
FRAME = pd.read_csv(FIXTURES / "formulas" / "table.csv", dtype={"flag": str})
RANDOM = np.random.default_rng(0)
WIDE = pd.DataFrame(RANDOM.normal(size=(600, 499))).add_prefix("v").assign(y=1)


def design(right, frame=FRAME, **categories):
    return build_design(f"y ~ {right}", Table.from_frame(frame), categories)


def ranked(right, frame=FRAME):
    made = design(right, frame)
    check_rank(made, np.ones(len(frame), dtype=bool))
    return made


def dataset(formula, frame, family="binomial", **settings):
    graph = mb.Graph.from_edges([], ids=[str(at) for at in range(len(frame))])
    columns = DataSettings(table=frame, area="", **settings)
    return build_dataset(formula, Table.from_frame(frame), graph, np.arange(len(frame)), responses_of(family), columns)


def columns(count, operator="+"):
    return operator.join(WIDE.columns[:count])


def assert_same_span(one, other):
    ranks = [np.linalg.matrix_rank(matrix, 1e-8) for matrix in (one, other, np.c_[one, other])]
    assert ranks == [one.shape[1]] * 3


def natural_splines(x, count):
    knots = np.quantile(np.unique(x), np.linspace(0, 1, count))
    return CubicSpline(knots, np.eye(count), bc_type="natural")(x)


@pytest.mark.parametrize("right", FROM_R)
def test_columns_are_those_of_r(right):
    def plain(name):
        return sorted(re.sub(r"\[T\.|[][() ]", "", name).split(":"))

    made = design(right)
    assert [plain(term) for term in made.terms] == [plain(name) for name in FROM_R[right]]
    np.testing.assert_allclose(made.matrix.T, list(FROM_R[right].values()), rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(
    "right",
    [
        *("x*z*g", "0 + g:x", "g:C(band)", "0 + C(band)*g", "(g + x + z)**3 - x:z", "(x + z):(g + ties)", "g/x/z"),
        *("z:x + x*z", "x + 0", "0", "1", "", "0 + x + 1", "x*z + -x:z", "2.5:x", "(1 + x):z", "{x+1}", "I(x>4)"),
        *("I( (x+1)**2/1e3 )", 'I(g=="low")', "I(g)", "x:I(z > 0)", "C(x > 4)", "C(g, levels=['mid', 'low', 'high'])"),
        *("C(band, levels=[10, 2, 1])", "C(g, [[1, 0], [0, 1], [-1, -1]])", "0 + C(g, spans_intercept=False)"),
        *("poly(x,degree = 3)", "poly(x, 2, raw=True)", "bs(x, df = 5)", "bs(x, knots=[3, 6], degree=1)"),
        *("bs(x, df=5, include_intercept=True)", "bs(x, df=4, lower_bound=2, extrapolation='clip')", "center(x)"),
        *("bs(x, 4, upper_bound=8, extrapolation='extend')", "scale(x, ddof=0)", "scale(x, center=False)"),
        *("0 + cr(x, df=3)", "0 + g:cr(x, df=3)", "cr(x, df=3):z", "0 + cr(x, 3) + cr(x, 3):g", "0 + cr(x, knots=[4])"),
        *("abs(poly(x, 2))", "I(10 * poly(x, 2))", "poly(x, 1)"),
        *("cr(x, df=3, constraints='center')", "0 + cr(x, df=3, cyclic=True)", "(x:z + g + ties + z)**4"),
    ],
)
def test_what_formulaic_reads_keeps_its_names_and_columns(right):
    theirs = formulaic.model_matrix(right, FRAME.astype({"band": float}), context={})
    made = design(right)
    assert made.terms == tuple(theirs.columns)
    np.testing.assert_array_equal(made.matrix, theirs.to_numpy(dtype=float))


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("factor(band)", ["factor(band)[T.2]", "factor(band)[T.10]"]),
        ("ns(x, df = 2)", ["ns(x, df = 2)[1]", "ns(x, df = 2)[2]"]),
        ("poly(x, 2, raw = TRUE)", ["poly(x, 2, raw = TRUE)[1]", "poly(x, 2, raw = TRUE)[2]"]),
        ("\n  I(`x`^2) +  # a comment (\n  log(x,\n      base = 2)\n", ["I(x^2)", "log(x, base = 2)"]),
        ("I(x^2) * z - z:I(x ^ 2)", ["I(x^2)", "z"]),
        ("I(x > 2 & z < 1)", ["I(x > 2 & z < 1)[T.TRUE]"]),
    ],
)
def test_terms_are_named_as_typed(right, terms):
    assert design(right).terms == ("Intercept", *terms)


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("formula_message_a", lambda frame: np.log10(frame[["x"]])),
        ("r_formula_a", lambda frame: np.c_[frame["band"] == 2, frame["band"] == 3]),
        ("r_formula_c", lambda frame: natural_splines(frame["x"], 4)[:, 1:]),
        ("cr_spline_a", lambda frame: natural_splines(frame["x"], 4)[:, 1:]),
    ],
)
def test_brought_cases(case, expected):
    folder = FIXTURES / "brought" / case
    formula = re.search(r'formula = "(.*)"', (folder / "fit.toml").read_text())[1]
    made = build_design(formula, read_table(folder / "counts.csv", "id"), {})
    check_rank(made, np.ones(12, dtype=bool))
    right = np.c_[np.ones(12), expected(pd.read_csv(folder / "counts.csv"))]
    if right.shape[1] < 4:
        np.testing.assert_allclose(made.matrix, right)
    assert_same_span(made.matrix, right)


def test_cr_is_centred_wherever_another_term_gives_the_constant():
    frame = WIDE[["y", "v0", "v1"]].assign(g=["a", "b", "c"] * 200)
    first, second = (natural_splines(frame[name], 4) for name in ("v0", "v1"))
    groups = pd.get_dummies(frame["g"]).to_numpy(float)

    def crossed(one, other):
        return (one[:, :, None] * other[:, None]).reshape(len(frame), -1)

    for right, span in {
        "cr(v0, df=3) + cr(v1, df=3)": np.c_[first, second],
        "0 + cr(v0, df=4) + cr(v1, df=3)": np.c_[first, second],
        "0 + g + cr(v0, df=3)": np.c_[groups, first],
        "0 + cr(v0, df=4) + g": np.c_[groups, first],
        "cr(v0, df=3) * cr(v1, df=3)": crossed(first, second),
        "g * cr(v0, df=3)": crossed(groups, first),
        "0 + g + g:cr(v0, df=3)": crossed(groups, first),
        "cr(v0, df=3) + g:cr(v0, df=3)": crossed(groups, first),
        "g:cr(v0, df=3)": crossed(groups, first),
    }.items():
        assert_same_span(ranked(right, frame).matrix, span)
    np.testing.assert_array_equal(design("cr(x, df=3)").matrix, design("cr(x, df=3, constraints='center')").matrix)
    assert len(ranked("cr(x, knots = c(3, 6))").terms) == 4


@pytest.mark.parametrize(("function", "df"), [("ns", 4), ("bs", 6)])
def test_knots_on_the_boundary_move_an_eighth_of_the_way_to_the_next(function, df, caplog):
    stated = design(f"{function}(ties, knots = c(1.5 / 8, 1.5, 4.5))")
    np.testing.assert_allclose(ranked(f"{function}(ties, df = {df})").matrix, stated.matrix)
    assert "moved inside" in caplog.text


def test_the_outcome_column_is_a_factor_alone_and_numbers_in_arithmetic():
    band = pd.Categorical(FRAME["band"].astype(str), ["2", "10", "1"])
    assert design("0 + band", band=band).terms == ("band[2]", "band[10]", "band[1]")
    assert design("0 + factor(band)", band=band).terms == tuple(f"factor(band)[{level}]" for level in (1, 2, 10))
    made = design("0 + as.numeric(band) + I(band == 10) + I(band == '2')", band=band)
    np.testing.assert_array_equal(made.matrix.T, [FRAME["band"], FRAME["band"] == 10, FRAME["band"] == 2])


def test_columns_of_other_types():
    frame = FRAME.assign(
        T=FRAME["x"], f=1, on=FRAME["z"] > 0, g=pd.Categorical(FRAME["g"], ["low", "mid", "high"], ordered=True)
    )
    made = design("T + on + I(g > 'low') + as.numeric(g) + ifelse(on, 2, 0) + scale(x, F, F)", frame)
    codes = frame["g"].cat.codes
    expected = [frame["x"], frame["on"], codes > 0, codes + 1, 2 * frame["on"], frame["x"]]
    np.testing.assert_array_equal(made.matrix.T[1:], expected)
    assert design("g", frame).terms[1:] == ("g[T.mid]", "g[T.high]")
    assert design("factor(k)", FRAME.assign(k=["1", "2", "3+"] * 4)).terms[1:] == ("factor(k)[T.2]", "factor(k)[T.3+]")


@pytest.mark.parametrize(
    ("right", "said"),
    [
        ("x^2", "write I(x^2)"),
        ("x*x", "The square is I(x^2)"),
        ("x - z", "removes no term"),
        ("x:I(z > 0)", "R may also give FALSE a column"),
        ("x:z + x:g", "x:g keeps the first level of g, which R drops. Add x,"),
        ("I(g %in% c('low', 'Mid'))", '"Mid", which no row has'),
        ("factor(band, levels = c(0, 1, 2, 10))", '1 level that no row has: "0"'),
        ("relevel(factor(band), ref = 1) + relevel(factor(ties), ref = 2)", 'the reference is "1"'),
        ("factor(x > 0)", "adds no term"),
    ],
)
def test_readings_that_may_surprise_get_a_notice(right, said, caplog):
    design(right)
    assert said in caplog.text
    caplog.clear()
    design("(x + z)^2 + I(x^2) + factor(band) * I(z > 0)")
    assert not caplog.text


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("sqrt(x, z)", "2 arguments, which is too many. sqrt() takes x."),
        ("log()", "x is not given. log() takes x, base."),
        ("log(x, out = z)", 'no argument "out"'),
        ("ns(x, dof = 3)", "ns() takes x, df, knots, intercept, Boundary.knots."),
        ("ns(x, df = 2.5)", "df must be a whole number"),
        ("ns(x, knots = c(3, 20))", "between the boundary knots, 1.48 and 8.46"),
        ("poly(band, 3)", "needs 4 different values"),
        ("poly(x, z)", "degree must be one number"),
        ("log(g)", 'holds names such as "low"'),
        ("factor(ns(x, 2))", "a term of its own"),
        ("factor(band, levels = 1:2)", 'row 2: factor(band, levels = 1:2) is given "10"'),
        ("factor(band, labels = c('a', 'b'))", "2 labels for 3 levels"),
        ("relevel(g, ref = 'none')", '"none" is not a level'),
        ("relevel(factor(band), ref = 10)", 'write ref = "10"'),
        ("cut(x, quantile(x))", "row 9: cut(x, quantile(x)) is given 1.48"),
        ("I(log(z) > 0)", "row 2: the term I(log(z) > 0) comes to nan"),
        ("I(band == c(1, 2))", "write %in%"),
        ("I(1 < x < 3)", "Join them with &"),
        ("x/10", "Put arithmetic in I()"),
        ("x^0.5", "I(x^0.5)"),
        ("x > 3", "inside I()"),
        ("x + (1 | g)", "write iid(group)"),
        ("d$x", "without its table"),
        ("log(x", 'lacks a closing ")"'),
        ("x z", "Put + between terms"),
        ("'x'", "backticks"),
        (".", "Name the terms"),
        ("facter(g)", 'nearest: "factor"'),
        ("offset(log(x)):z", "an offset is a term of its own"),
        ("f(g, model = 'iid')", "Write the model as the function"),
        ("__import__('os')", "calls __import__()"),
        ("base::system('true')", "calls base::system()"),
        ("I(x.__class__)", "no column"),
        ("I((log)(x))", "no column"),
        ("I(`x`(1))", "may hold only"),
        ("poly(x, 2, _python = 1)", "no argument"),
        ("bs(x, _state = 1)", "no argument"),
        ("I('a' * 999999999)", "must be numbers"),
        ("I(x %in% 1:1e12)", "under 10,000 steps"),
    ],
)
def test_faults_are_named(right, message):
    with pytest.raises(mb.InputError, match=re.escape(message)):
        design(right)


def test_text_in_a_formula_or_a_table_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('written', 'w')"
    made = design(
        f'`{code}` + ifelse(x > 4, "{code}", "a") + factor(g)', FRAME.assign(**{code: 1, "g": [code, "a"] * 6})
    )
    assert (made.terms[1], made.terms[3]) == (code, f"factor(g)[T.{code}]")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("function", FUNCTIONS)
def test_any_arguments_give_columns_or_a_plain_message(function):
    pool = ["x", "x", "g", "flag", "log(z)", "factor(band)", "2", "0", "-1", "Inf", "'low'", "T", "NULL", "c(3, 6)"]
    pool += ["[[1, 2], [3, 4]]", "df = 3", "knots = 4", "levels = 1:2", "x > 'a'", "g %in% z", "!g", "x == [[1], [2]]"]
    random, table = np.random.default_rng(list(function.encode())), Table.from_frame(FRAME)
    for _ in range(25):
        arguments = [*random.choice(pool[:6], random.integers(2)), *random.choice(pool, random.integers(3))]
        try:
            outcome = build_design(f"y ~ {function}({', '.join(arguments)})", table, {}).matrix.shape[0]
        except mb.InputError as error:
            outcome = str(error)
        assert outcome == 12 or not re.search(r"Error|numpy|object|operand|cannot be made", outcome)


@pytest.mark.slow
@pytest.mark.parametrize(
    "right",
    [
        f"({columns(9)})^9",
        f"({columns(400)})^400",
        columns(60, "*"),
        "factor(v0):factor(v1):factor(v2)",
        "+".join(f"ns(v{at}, df = 400)" for at in range(20)),
        ":".join(f"factor(v{at} > 0)" for at in range(40)),
        "(" * 5000 + "v0" + ")" * 5000,
        "I(" + "-" * 5000 + "v0)",
        "v0+" * 50_000 + "v0",
    ],
    ids=lambda right: right[:20],
)
def test_huge_formulas_are_refused_before_they_are_made(right):
    began = time.process_time()
    tracemalloc.start()
    try:
        with pytest.raises(mb.InputError, match="limit"):
            design(right, WIDE)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    assert time.process_time() - began < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "count"),
    [
        (columns(499), 500),
        (f"({columns(8)})^999999999", 256),
        (f"({columns(9)})^9 - ({columns(4)})^4", 497),
        (f"I({columns(499)})", 2),
        ("0 + " + ":".join(f"factor(v{at} > 0)" for at in range(8)), 256),
    ],
    ids=lambda right: str(right)[:20],
)
def test_large_formulas_within_the_limit_are_read(right, count):
    assert len(design(right, WIDE).terms) == count


PAIRS = pd.DataFrame({"y": ["3", "", "<5", "0"], "n": [10, 20, 3, 7], "others": [7, 15, 1, 7]})


@pytest.mark.parametrize("left", ["cbind(y, n - y)", "cbind(a = `y`, b = (n-y))", "cbind(y, -y + 2 * n / 2)"])
@pytest.mark.parametrize("trials", [None, "n"])
def test_cbind_is_a_response_with_its_trials(left, trials):
    data = dataset(f"{left} ~ 1", PAIRS, trials=trials)
    assert data.response_name == response_name(f"{left} ~ 1") == "y"
    np.testing.assert_array_equal([data.lower, data.upper], [[3, np.nan, 0, 0], [3, np.nan, 3, 0]])
    np.testing.assert_array_equal(data.exposure, PAIRS["n"])


def test_cbind_adds_cases_and_others():
    np.testing.assert_array_equal(dataset("cbind(y, others) ~ 1", PAIRS.drop(2)).exposure, [10, np.nan, 7])
    np.testing.assert_array_equal(dataset("cbind(y, others) ~ 1", PAIRS, trials="n").exposure, PAIRS["n"])
    np.testing.assert_array_equal(dataset("cbind(y, 9 - y) ~ 1", PAIRS).exposure, 9)
    assert [failures_name(f"{left} ~ 1") for left in ("cbind(y, k)", "cbind(y, n - y)", "y")] == ["k", None, None]


@pytest.mark.parametrize(
    ("left", "changes", "settings", "message"),
    [
        ("cbind(y, n - y)", {}, {"family": "poisson"}, 'needs family = "binomial"'),
        ("cbind(y, n)", {}, {"trials": "n"}, "trials is 10, but cbind(y, n) adds up to 13"),
        ("cbind(y, others)", {}, {}, "row 3: a count in cbind(y, others) is suppressed"),
        ("cbind(y, others)", {"y": 1, "others": ["<5", 1, 1, 1]}, {}, "row 1: a count in"),
        ("cbind(y, others)", {"others": -1}, {}, '"-1" is negative'),
        ("cbind(y, others)", {"others": np.nan}, {}, "is missing, but the row has a count"),
        ("cbind(y, n - y)", {"n": 2}, {}, 'row 1, column "y": "3" is above the number of trials in "n"'),
        ("cbind(y, n / 4 - y)", {}, {}, "not a whole number of trials"),
        ("cbind(y, n - y)", {"n": [np.nan, 1, 1, 1]}, {}, 'column "n": the empty cell is missing'),
        ("cbind(n - y, y)", {}, {}, "takes the column of cases"),
        ("cbind(y, n, others)", {}, {}, "takes the column of cases"),
        ("cbind(y, eval(n))", {}, {}, "calls eval()"),
    ],
)
def test_faults_in_cbind(left, changes, settings, message):
    with pytest.raises(mb.InputError, match=re.escape(message)):
        dataset(f"{left} ~ 1", PAIRS.assign(**changes), **settings)


FAR = WIDE[["y", "v0"]].assign(year=2015 + np.arange(600) % 5, x=1e4 + WIDE["v1"] / 10, z=1e4 + WIDE["v2"] / 10)
FAR = FAR.assign(sex=["f", "m"] * 300, third=(FAR["v0"] / 3).round(10))


@pytest.mark.parametrize("right", ["year + I(year^2) + I(year^3)", "x * z", "sex * poly(year, 3, raw = TRUE)"])
def test_uncentred_covariates_are_not_collinear(right):
    matrix = ranked(right, FAR).matrix
    assert 1e-12 < np.linalg.svd(matrix / np.linalg.norm(matrix, axis=0), compute_uv=False)[-1] < 1e-9


@pytest.mark.parametrize(
    ("right", "named"),
    [
        ("year + I(year^2) + I(year^3) + v0 + I(2 * v0)", '"v0", "I(2 * v0)"'),
        ("x * z + I(x + z)", '"x", "z", "I(x + z)"'),
        ("year + I(year - 2017) + v0 + I(-v0)", '"Intercept", "year", "I(year - 2017)"'),
        ("v0 + x + third", '"v0", "third"'),
    ],
)
def test_collinear_terms_are_named(right, named):
    with pytest.raises(mb.InputError, match=re.escape(f"the terms {named} are collinear")):
        ranked(right, FAR)


def test_columns_are_found_in_another_letter_case():
    frame = PAIRS.assign(Cause=[7, 3, 7, 3], x=[1, 2, 4, 8], t=0, share=["12.5%", "3%", "40%", "7.25%"])
    data = dataset(
        "cbind(Y, N - y) ~ 0 + CAUSE + scale(X, T, F) + x - X", frame.assign(y=[3, 1, 2, 0]), outcome="cause"
    )
    assert (data.response_name, data.outcomes) == ("y", ("7", "3"))
    assert data.terms == ("CAUSE[7]", "CAUSE[3]", "scale(X, T, F)")
    np.testing.assert_array_equal(data.exposure, frame["n"])
    np.testing.assert_array_equal(design("0 + Share", frame).matrix[:, 0], [12.5, 3, 40, 7.25])


def test_a_factor_of_numbers_with_units_keeps_their_spelling():
    assert design("C(band)", FRAME.assign(band=np.resize(["10%", "20%"], len(FRAME)))).terms[1] == "C(band)[T.20%]"
