"""What the translator reads, refuses and writes, on made-up fits."""

from dataclasses import replace

import numpy as np
import pytest
from made_up_inla import (
    AREA,
    AREAS,
    LAPLACIAN,
    NORMAL,
    YEAR,
    F,
    Hyper,
    MadeUp,
    W,
    X,
    closure,
    language,
    to_r,
)
from made_up_models import (
    AR1,
    BESAG,
    BOTH,
    CASES,
    CELLS,
    COPY,
    IID,
    ODD,
    SECOND,
    SOURCE,
    TYPE_4,
    generic0,
    over_years,
    scaled,
    walk,
    with_prior,
)

import mbym_jax as mb
from mbym_jax.inla.translate.writing import write_translation

from inla_cases import against, stand_in

PC = Hyper("pc.prec", (1, 0.01))
REFUSED = {
    'model "Matern2D model"': MadeUp([replace(IID, text="f(area, n=6)", model="Matern2D model")]),
    "rgeneric or cgeneric model.*--layout": MadeUp([replace(IID, model="RGeneric2")]),
    'family "weibull.surv", for survival': MadeUp([IID], families={"weibull.surv": ("log", ())}),
    'link "robit"': MadeUp([IID], families={"binomial": ("robit", ())}),
    "A of control.predictor is not": MadeUp([IID], arguments={"control.predictor": {"A": np.eye(2)}}),
    "joint prior": MadeUp([IID], arguments={"control.expert": {"jp": 1}}),
    "variant": MadeUp([IID], arguments={"control.family": ({"variant": 1},)}),
    "argument scale in": MadeUp([replace(IID, text="f(area, scale=x)")]),
    "cyclic ar1": MadeUp([replace(AR1, text="f(year, cyclic=T)")]),
    "ar1.* with the hyperparameters|year. with the hyperparameters": MadeUp(
        [replace(AR1, hyper=(Hyper(), NORMAL, NORMAL))]
    ),
    'group model "exchangeablepos"': MadeUp([over_years("exchangeablepos", None)]),
    "group precision that is not fixed": MadeUp([over_years("rw1", None, Hyper())]),
    "e of the extraconstr.*one number for each": MadeUp(
        [replace(IID, text="f(area, extraconstr=list(A=A, e=1))")], {"A": ODD}
    ),
    'prior "pc.dof"': with_prior("pc.dof", (15, 0.5)),
    "no finite integral": with_prior("flat", ()),
    "expression cannot be read": with_prior("expression: return(open(theta))", ()),
    "improper: rankdef = 2 is below the true 10": generic0(np.kron(walk(1), LAPLACIAN), TYPE_4, 2, ", rankdef=2", PC),
    "at one level and its free copy": MadeUp(
        [replace(SOURCE, node=5 - AREA), replace(COPY, hyper=(NORMAL,))], {"first": 6 - AREA, "second": SECOND}
    ),
    r"graph of f\(area\), g, is not.*inla.write.graph\(inla.read.graph\(g\)": MadeUp(
        [replace(BESAG, text="f(area, graph=g)")]
    ),
    'read it from "map.adj"': MadeUp([replace(BESAG, text="f(area, graph='map.adj')")]),
    r'save\(R, file = "objects.RData"\)': MadeUp([replace(IID, text="f(area, Cmatrix=R)", model="Generic0 model")]),
    "should sum to zero": MadeUp([replace(BESAG, sums=None)]),
    "effects add up to": MadeUp([IID], {"area": np.roll(AREA, 1) + 1}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_translated_is_refused_by_name(message):
    with pytest.raises(mb.InputError, match=message):
        REFUSED[message].translated()


def test_a_graph_that_is_given_must_be_the_fits():
    made_up = MadeUp([replace(BESAG, text="f(area, graph=g, scale_model=T)")])
    scale = scaled(LAPLACIAN)[0, 0] / LAPLACIAN[0, 0]
    contents = made_up.contents() | {"logfile": ["section=[area]", f"size[6] scale[{scale:.6g}]"]}
    assert "does not show" in made_up.translated(contents, graph=W).cautions[0]
    assert made_up.translated(contents, objects={"g": W}).keywords["graph"].n_edges == 7
    with pytest.raises(mb.InputError, match="not the graph that R-INLA had"):
        made_up.translated(contents, graph=1 - np.eye(AREAS))
    with pytest.raises(mb.InputError, match=r"has 3 areas, and R-INLA's graph .* had 6"):
        made_up.translated(contents, graph=1 - np.eye(3))
    with pytest.raises(mb.InputError, match="not the one that the file holds"):
        MadeUp([BESAG]).translated(graph=1 - np.eye(AREAS))


def test_a_multivariate_model_that_the_formula_makes_needs_no_layout():
    text = "f(both, model=inla_MCAR_model(k=5, W=W, alpha_min=0, alpha_max=1))"
    term = F(text, "RGeneric2", BOTH, CELLS, hyper=(NORMAL,) * 16)
    translation = MadeUp([term]).translated()
    assert (translation.layout, translation.keywords["latent"]) == ("inlamsm", "pmcar")
    assert np.array_equal(translation.keywords["table"]["outcome"], YEAR + 1)
    with pytest.raises(mb.InputError, match="min other than 0"):
        MadeUp([replace(term, text=text.replace("min=0", "min=0.5"))]).translated()
    with pytest.raises(mb.InputError, match="no model with 16 hyperparameters"):
        MadeUp([term]).translated(layout="bigdm")


def test_a_multivariate_model_in_the_file_gives_its_graph():
    def translated(weights):
        model = {"f": {"rgeneric": {"definition": closure(W=weights)}}}
        term = F("f(both, model=m)", "RGeneric2", BOTH, CELLS, hyper=(NORMAL,) * 20)
        return MadeUp([term], {"m": model}).translated(layout="bigdm:lcar")

    assert np.array_equal(translated(W).keywords["graph"].adjacency.toarray(), W)
    with pytest.raises(mb.InputError, match="not all 0 and 1"):
        translated(2 * W)


def test_an_expression_that_is_uniform_is_named_so():
    text = """expression: a = 1; beta = exp(theta) / (1 + exp(theta));
        logdens = lgamma(2 * a) - 2 * lgamma(a) + (a - 1) * log(beta * (1 - beta));
        return(logdens + log(beta * (1 - beta)))"""
    term = replace(CASES["generic1_constr"][0].terms[0], hyper=(Hyper(), Hyper(text, ())))
    assert MadeUp([term]).translated().keywords["priors"]["f_area"]["alpha"] == "uniform"


def test_other_files_in_the_folder_are_not_replaced(tmp_path):
    write_translation(MadeUp([BESAG]).translated(), tmp_path)
    config = write_translation(MadeUp([BESAG]).translated(), tmp_path).read_text()
    with pytest.raises(mb.InputError, match="--overwrite"):
        write_translation(MadeUp([IID]).translated(), tmp_path)
    assert (tmp_path / "config.toml").read_text() == config


def test_a_linear_f_is_a_fixed_effect_and_leaves_a_hole_among_the_priors():
    made_up = MadeUp([IID])
    contents = made_up.contents()
    contents[".args"]["formula"] = language("y ~ f(x, model='linear') + f(area)")
    contents["model.matrix"] = to_r(np.ones((len(X), 1)), dimnames=(None, ["(Intercept)"]))
    contents["all.hyper"]["random"] = (None, *contents["all.hyper"]["random"])
    assert np.array_equal(made_up.translated(contents).keywords["table"]["x"], X)


def lined_up(translation):
    """The comparison, with noise for draws."""
    return against(stand_in(**translation.keywords), translation)


def test_a_copy_with_a_fixed_loading_is_compared_as_that_multiple():
    result = lined_up(CASES["fixed_copy"][0].translated())
    assert not [own for own in result.obstacles if "partner" in own]
    first, second = (own[["mcmc_mean", "inla_mean"]].to_numpy() for _, own in result.table.groupby("term"))
    np.testing.assert_allclose(second, -2 * first)


def test_levels_and_columns_that_no_row_has_are_named_and_stand_in_no_verdicts_way():
    made_up = MadeUp([replace(IID, size=AREAS + 2)])
    contents, names = made_up.contents(), ["(Intercept)", "x", "groupC"]
    contents["model.matrix"] = to_r(np.column_stack([X**0, X, 0 * X]), dimnames=(None, names))
    contents["summary.fixed"] = to_r({"mean": np.array([1, 0.2, 0]), "sd": np.ones(3)}, **{"row.names": names})
    contents["all.hyper"]["fixed"] += ({"label": "groupC", "prior.mean": 0, "prior.prec": 0.001},)
    translation = made_up.translated(contents)
    assert '"groupC", 2 levels of f(area).' in translation.checks[-1]
    assert not [own for own in lined_up(translation).obstacles if "partner" in own]


def test_columns_may_be_named_through_their_data_frame():
    """R-INLA's results have |S| for the $."""
    made_up = MadeUp([replace(IID, text="f(d.id, model='iid')")], {"d": {"id": AREA + 1}})
    contents = made_up.contents()
    contents["summary.random"] = {"d|S|id": contents["summary.random"]["d.id"]}
    contents["model.matrix"] = to_r(np.column_stack([X**0, X]), dimnames=(None, ["(Intercept)", "d$x"]))
    contents["all.hyper"]["fixed"][1]["label"] = "d$x"
    for key, names, mean in (
        ("summary.fixed", ["(Intercept)", "d|S|x"], [1, 0.2]),
        ("summary.hyperpar", ["Precision for d|S|id"], [1]),
        ("internal.summary.hyperpar", ["Log precision for d|S|id"], [0]),
    ):
        contents[key] = to_r({"mean": np.array(mean), "sd": np.ones(len(mean))}, **{"row.names": names})
    translation = made_up.translated(contents)
    assert (translation.fixed["d$x"], translation.effects[0].name) == ("d_x", "d$id")


def test_each_fixed_effect_has_its_own_prior():
    made_up = MadeUp([IID])
    contents = made_up.contents()
    contents["all.hyper"]["fixed"] = tuple(
        {"label": label, "prior.mean": mean, "prior.prec": precision}
        for label, mean, precision in (("x", -1, 4), ("(Intercept)", 2, 0.01))
    )
    keywords = made_up.translated(contents).keywords
    assert (keywords["intercept"], keywords["fixed"]) == ("normal(2, 10)", {"x": "normal(-1, 0.5)"})


def test_summaries_may_have_other_quantiles():
    made_up = MadeUp([IID])
    contents = made_up.contents()
    table = {"mean": np.zeros(1), "sd": np.ones(1), "0.05quant": -np.ones(1)}
    contents["summary.hyperpar"] = to_r(table, **{"row.names": ["Precision for area"]})
    assert made_up.translated(contents).hyperparameters[0].reported_name == "Precision for area"


def test_an_older_fit_has_its_offset_among_the_arguments_alone():
    made_up = MadeUp([IID], arguments={"offset": np.full(len(X), 0.01)})
    assert (made_up.translated().keywords["table"]["log_offset"] == 0.01).all()


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        ("size.random", ({"n": 6},), r"size.random or summary.random for f\(area\)"),
        ("model.matrix", to_r(X, dim=np.array([7, 2]), dimnames=(None, ["a", "b"])), "model.matrix"),
        ("marginals.fixed", {"x": to_r(X, dim=np.array([7, 2]))}, "marginals.fixed"),
    ],
)
def test_a_damaged_part_is_named(key, value, named):
    made_up = MadeUp([IID])
    with pytest.raises(mb.InputError, match=f"^fit.rds: its {named} cannot be read"):
        made_up.translated(made_up.contents() | {key: value})
