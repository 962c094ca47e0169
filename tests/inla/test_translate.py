"""Made-up fits with the options that the reference fits lack, against R-INLA's log posterior worked out densely."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from made_up_inla import (
    AREA,
    AREAS,
    LAPLACIAN,
    NORMAL,
    ONE,
    SEX,
    YEAR,
    YEARS,
    F,
    Hyper,
    MadeUp,
    W,
    X,
    Y,
    closure,
    language,
    to_r,
)
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import special, stats

import mbym_jax as mb
from mbym_jax.data.effects.packing import pack, unpack
from mbym_jax.inla.translate.writing import write_translation
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.problem import prepare
from mbym_jax.runs.reuse import _model_key

from selection import slow_but

CELLS, BOTH = AREAS * YEARS, YEAR * AREAS + AREA
UNEVEN = np.array([1.0, 2, 4, 7, 8]) + 201900


def walk(order, size=YEARS):
    steps = np.diff(np.eye(size), order, axis=0)
    return steps.T @ steps


def scaled(matrix):
    return matrix * np.exp(np.log(np.linalg.pinv(matrix, rcond=1e-10).diagonal()).mean())


def ones(size, copies=1):
    return np.kron(np.eye(copies), np.ones((1, size)))


def plain(matrix, power, diagonal=0.0):
    """The precision ``tau matrix``, with ``tau`` to half this power."""
    return lambda theta, *_: (np.exp(theta) * matrix + diagonal * np.eye(len(matrix)), power * theta / 2)


def ar1(theta, size=YEARS):
    return np.linalg.inv(np.tanh(theta / 2) ** abs(np.subtract.outer(*[np.arange(size)] * 2)))


def ar1_law(rankdef, size=YEARS):
    def law(theta, correlation, mean):
        lost = np.log1p(-(np.tanh(correlation / 2) ** 2))
        return np.exp(theta) * ar1(correlation, size), ((size - rankdef) * (theta - lost) + lost) / 2

    return law


def exchangeable(theta):
    rho = np.expm1(theta) / (np.exp(theta) + YEARS - 1)
    return np.linalg.inv((1 - rho) * np.eye(YEARS) + rho)


def grouped(group, matrix, rank):
    def law(theta, correlation):
        within = group(correlation)
        return np.exp(theta) * np.kron(within, matrix), rank * (YEARS * theta + np.linalg.slogdet(within)[1]) / 2

    return law


def ar1_by_ar1(theta, own, mean, of_group):
    precision = np.exp(theta) * np.kron(ar1(of_group, AREAS), ar1(own))
    return precision, np.linalg.slogdet(precision)[1] / 2


def generic1(theta, logit):
    matrix = np.eye(AREAS) - special.expit(logit) * W / np.linalg.eigvalsh(W)[-1]
    return np.exp(theta) * matrix, ((AREAS - 1) * theta + np.linalg.slogdet(matrix)[1]) / 2


def leroux(theta, logit):
    matrix = np.exp(theta) * (special.expit(logit) * LAPLACIAN + special.expit(-logit) * np.eye(AREAS))
    return matrix, np.linalg.slogdet(matrix)[1] / 2


BESAG = F("f(area, model='besag', graph=W)", "Besags ICAR model", AREA, AREAS, plain(LAPLACIAN, 5), ones(AREAS))
IID = F("f(area, model='iid')", "IID model", AREA, AREAS, plain(np.eye(AREAS), AREAS))
AR1 = F("f(year, model='ar1')", "AR1 model", YEAR, YEARS, ar1_law(0), hyper=(Hyper(), NORMAL, ONE))
TYPE_4 = np.vstack([ones(AREAS, YEARS), np.tile(np.eye(AREAS), YEARS)])
AR1_BY_AREA = "f(year, group=area, control_group=list(model='ar1'))"
WIDE = Hyper("normal", (0, 0.15), lambda theta: -0.075 * theta**2)
ODD = np.cos(np.outer([1, 2], np.arange(AREAS)))
LINE = np.arange(YEARS)[None] * 1.0
FIRST, SECOND = np.where(SEX, np.nan, AREA + 1), np.where(SEX, AREA + 1, np.nan)
SOURCE = replace(BESAG, text="f(first, model='besag', graph=W)", node=np.where(SEX, -1, AREA))
COPY = F("f(second, copy='first')", "Copy", np.where(SEX, AREA, -1), AREAS, copy_of=SOURCE)
SCALE, GRID = np.exp(X), np.linspace(-9, 9, 200)


def besag(more, **changes):
    return replace(BESAG, text=f"f(area, model='besag', graph=W, {more})", **changes)


def over_years(model, law, group=ONE):
    more = f"group=year, control_group=list(model='{model}')"
    return besag(more, node=BOTH, groups=YEARS, law=law, sums=ones(AREAS, YEARS), group=group)


def generic0(matrix, sums, rankdef, more="", hyper=Hyper()):  # noqa: B008
    text = f"f(both, model='generic0', Cmatrix=K, extraconstr=list(A=A, e=0){more})"
    term = F(text, "Generic0 model", BOTH, CELLS, plain(matrix, CELLS - rankdef), sums, (hyper,))
    return MadeUp([term], {"K": matrix, "A": sums})


def with_prior(*prior):
    return MadeUp([replace(IID, hyper=(Hyper(*prior),))])


def gaussian(eta, theta):
    return stats.norm.logpdf(Y, eta, (np.exp(theta) * SCALE) ** -0.5).sum()


def two_families(eta, size, theta):
    counts = stats.nbinom.logpmf(Y, np.exp(size), special.expit(size - eta - np.log(SCALE)))
    return np.where(SEX, counts, stats.norm.logpdf(Y, eta, np.exp(-theta / 2))).sum()


# Each fit, and a piece of its formula or its latent.
CASES = {
    "besag": (MadeUp([BESAG]), "icar"),
    "diagonal": (MadeUp([besag("diagonal=2", law=plain(LAPLACIAN, 5, 2))]), "diagonal=2"),
    "rankdef": (MadeUp([besag("rankdef=3", law=plain(LAPLACIAN, 3))]), "rankdef=3"),
    "ar1": (MadeUp([AR1, IID]), "ar1(year"),
    "ar1_constr": (
        MadeUp([replace(AR1, text="f(year, model='ar1', constr=T)", law=ar1_law(1), sums=ones(YEARS))]),
        "determinant",
    ),
    "generic1_constr": (
        MadeUp(
            [
                F(
                    "f(area, model='generic1', Cmatrix=W, constr=T)",
                    "Generic1 model",
                    AREA,
                    AREAS,
                    generic1,
                    ones(AREAS),
                    (Hyper(), NORMAL),
                )
            ]
        ),
        "generic1(area",
    ),
    "besagproper2": (
        MadeUp(
            [
                F(
                    "f(area, graph=W)",
                    "Proper version of Besags ICAR model version 2",
                    AREA,
                    AREAS,
                    leroux,
                    None,
                    (Hyper(), NORMAL),
                )
            ]
        ),
        "leroux",
    ),
    "uneven_rw1": (
        MadeUp(
            [
                F(
                    "f(t, model='rw1')",
                    "RW1 model",
                    YEAR,
                    YEARS,
                    plain(np.diff(np.eye(5), axis=0).T / np.diff(UNEVEN) @ np.diff(np.eye(5), axis=0), 4),
                    ones(YEARS),
                    values=UNEVEN,
                )
            ],
            {"t": UNEVEN[YEAR]},
        ),
        "rw1(x_t",
    ),
    "level_without_rows": (
        MadeUp([F("f(year, model='rw2', scale_model=T)", "RW2 model", YEAR, 7, plain(scaled(walk(2, 7)), 5), ones(7))]),
        "generic0(year",
    ),
    "rw2_without_its_line": (
        MadeUp(
            [
                F(
                    "f(year, model='rw2', extraconstr=list(A=A, e=0))",
                    "RW2 model",
                    YEAR,
                    YEARS,
                    plain(walk(2), 2),
                    np.vstack([ones(YEARS), LINE]),
                )
            ],
            {"A": LINE},
        ),
        "rankdef=3, free_trend=False",
    ),
    "any_constraints": (
        MadeUp(
            [replace(IID, text="f(area, extraconstr=list(A=A, e=c(0, 0)))", law=plain(np.eye(AREAS), 4), sums=ODD)],
            {"A": ODD},
        ),
        "constraints=",
    ),
    "group_ar1": (MadeUp([over_years("ar1", grouped(ar1, LAPLACIAN, 5), NORMAL)]), ":ar1(year)"),
    "group_exchangeable": (MadeUp([over_years("exchangeable", grouped(exchangeable, LAPLACIAN, 5), NORMAL)]), ":exch"),
    "two_correlations": (
        MadeUp([replace(AR1, text=AR1_BY_AREA, node=AREA * YEARS + YEAR, law=ar1_by_ar1, groups=AREAS, group=WIDE)]),
        "ar1(year, :ar1(area",
    ),
    "second_map": (
        MadeUp(
            [BESAG, F("f(year, graph=V)", BESAG.model, YEAR, YEARS, plain(5 * np.eye(5) - 1, 4), ones(YEARS))],
            {"V": 2 * np.ones((YEARS, YEARS))},
        ),
        "icar(year, graph=",
    ),
    "group_rw2": (MadeUp([over_years("rw2", plain(np.kron(scaled(walk(2)), LAPLACIAN), 15))]), ":rw2(year"),
    "group_and_replicate": (
        MadeUp(
            [
                replace(
                    over_years("iid", plain(np.kron(np.eye(10), LAPLACIAN), 50)),
                    text="f(area, graph=W, group=year, replicate=sex, control_group=list(model='iid'))",
                    node=BOTH + CELLS * SEX,
                    replicates=2,
                    sums=ones(AREAS, 10),
                )
            ]
        ),
        ":iid(year_sex)",
    ),
    "type_4": (generic0(np.kron(walk(1), scaled(LAPLACIAN)), TYPE_4, 10, ", rankdef=10"), ":rw1("),
    "type_4_overcounted": (generic0(np.kron(walk(1), LAPLACIAN), TYPE_4, 11), "rankdef=11"),
    "type_4_times_3": (generic0(3 * np.kron(walk(1), LAPLACIAN), TYPE_4[1:], 10), "generic0(area"),
    "type_3": (generic0(np.kron(np.eye(YEARS), LAPLACIAN), TYPE_4[:YEARS], YEARS), "icar(area"),
    "slope": (MadeUp([replace(IID, text="f(area, x - 1)", slope=X - 1)]), "area_slope:iid"),
    "fixed_copy": (
        MadeUp([SOURCE, replace(COPY, hyper=(Hyper(fixed_at=-2.0),))], {"first": FIRST, "second": SECOND}),
        "slope",
    ),
    "plain_copy": (MadeUp([SOURCE, replace(COPY, hyper=(ONE,))], {"first": FIRST, "second": SECOND}), "icar(area"),
    "free_copy": (MadeUp([SOURCE, replace(COPY, hyper=(NORMAL,))], {"first": FIRST, "second": SECOND}), "loading="),
    "normal_prior": (MadeUp([replace(IID, hyper=(NORMAL,))]), "iid"),
    "half_normal_prior": (with_prior("logtnormal", (0, 4), lambda x: -2 * np.exp(-x) - x / 2), "iid"),
    "expression": (
        with_prior(
            "expression: s = exp(-t/2); return(-log(1 + s^2) - t/2);", (), lambda x: -np.log1p(np.exp(-x)) - x / 2
        ),
        "iid",
    ),
    "flat_sd": (with_prior("expression: d = -log_precision/2; return(d)", (), lambda x: -x / 2), "iid"),
    "table": (with_prior("table: " + " ".join(map(str, [*GRID, *(-(GRID**2) / 3)])), (), lambda x: -(x**2) / 3), "iid"),
    "fixed_precision": (MadeUp([replace(AR1, hyper=(Hyper(fixed_at=1.5), NORMAL, ONE))]), "ar1"),
    "gaussian_scale": (MadeUp([IID], {}, {"scale": SCALE}, {"gaussian": ("identity", (Hyper(),))}, gaussian), "iid"),
    "no_terms": (MadeUp([]), "y ~ 1 + x"),
    "known_sd_beside_counts": (
        MadeUp(
            [IID],
            {"y": np.column_stack([np.where(SEX, Y, np.nan), np.where(SEX, np.nan, Y)])},
            {"scale": SCALE},
            {"poisson": ("log", ()), "gaussian": ("identity", (Hyper(fixed_at=1.0),))},
            lambda eta, _: np.where(SEX, Y * eta - np.exp(eta), -np.e * SCALE * (Y - eta) ** 2 / 2).sum(),
        ),
        "iid",
    ),
    "two_families": (
        MadeUp(
            [BESAG],
            {"y": np.column_stack([np.where(SEX, Y, np.nan), np.where(SEX, np.nan, Y)])},
            {"E": SCALE},
            {"nbinomial": ("log", (NORMAL,)), "gaussian": ("identity", (Hyper(),))},
            two_families,
        ),
        "icar(area",
    ),
}


def our_log_posterior(translation, problem, theta, beta, effects):
    """As a density of R-INLA's thetas."""
    model, pairs = problem.model, list(zip(translation.hyperparameters, theta, strict=True))
    given = {own.variable: own.scale.value(value) for own, value in pairs}

    def at(site):
        if site["type"] == "sample" and not site["is_observed"]:
            name = site["name"].removeprefix("term/").replace("/", "_").rpartition("_")[0]
            return jnp.full(site["fn"].shape(), given[name])

    statements = handlers.substitute(model.hyperparameters, substitute_fn=at)
    values, parts = statements() | {"beta": jnp.array(beta)}, []
    total = log_density(statements, (), {}, {})[0] + sum(own.scale.log_slope(value) for own, value in pairs)
    for own, _ in pairs:
        assert model.report(values)[own.variable][1][own.index] == pytest.approx(given[own.variable])
    for term in model.terms:
        own = next(own for own in translation.effects if own.variable == term.name)
        flat = np.zeros(term.size)
        flat[term.stored(np.arange(term.size)).ravel()[own.position]] = effects[own.name][own.rows]
        event = flat.reshape(term.shape).swapaxes(1, 2)
        total += term.distribution(values).log_prob(event if term.second else event[..., 0]).sum()
        parts.append(flat)
    effect = jnp.concatenate([np.zeros(0), *parts]).reshape(model.shape)
    assert model.priors["intercept"] == "flat"
    total += model.beta.priors[1].log_prob(beta[1])
    return float(total + model.log_likelihood(values, effect, model.observations(problem.dataset)))


@pytest.mark.parametrize("name", slow_but(["rankdef"], CASES))
def test_the_written_config_has_r_inlas_posterior(name, x64, tmp_path):
    made_up, piece = CASES[name]
    translation, random, gaps = made_up.translated(), np.random.default_rng(2), []
    assert all(own in str(translation).splitlines()[0] for own in piece.split(", "))
    problem = prepare(read_config(write_translation(translation, tmp_path)))
    for _ in range(3):
        theta, beta = random.normal(size=len(translation.hyperparameters)), random.normal(size=2) / 3
        theirs, effects = made_up.log_posterior(theta, beta, random)
        gaps.append(our_log_posterior(translation, problem, theta, beta, effects) - theirs)
    assert np.ptp(gaps) < 1e-7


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


PC = Hyper("pc.prec", (1, 0.01))
REFUSED = {
    'model "SPDE2 model"': MadeUp([replace(IID, model="SPDE2 model")]),
    "rgeneric or cgeneric model.*--layout": MadeUp([replace(IID, model="RGeneric2")]),
    'family "weibullsurv", for survival': MadeUp([IID], families={"weibull.surv": ("log", ())}),
    'link "probit"': MadeUp([IID], families={"binomial": ("probit", ())}),
    "matrix A": MadeUp([IID], arguments={"control.predictor": {"A": np.eye(2)}}),
    "joint prior": MadeUp([IID], arguments={"control.expert": {"jp": 1}}),
    "variant": MadeUp([IID], arguments={"control.family": ({"variant": 1},)}),
    "argument scale in": MadeUp([replace(IID, text="f(area, scale=x)")]),
    "cyclic ar1": MadeUp([replace(AR1, text="f(year, cyclic=T)")]),
    "ar1.* with the hyperparameters|year. with the hyperparameters": MadeUp(
        [replace(AR1, hyper=(Hyper(), NORMAL, NORMAL))]
    ),
    'group model "ar"': MadeUp([over_years("ar", None)]),
    "group precision that is not fixed": MadeUp([over_years("rw1", None, Hyper())]),
    "e is not 0": MadeUp([replace(IID, text="f(area, extraconstr=list(A=A, e=1))")], {"A": ODD}),
    'prior "pc.dof"': with_prior("pc.dof", (15, 0.5)),
    "no finite integral": with_prior("flat", ()),
    "expression cannot be read": with_prior("expression: return(open(theta))", ()),
    "improper: rankdef = 2 is below the true 10": generic0(np.kron(walk(1), LAPLACIAN), TYPE_4, 2, ", rankdef=2", PC),
    "read both": MadeUp(
        [replace(SOURCE, node=AREA), replace(COPY, hyper=(NORMAL,))], {"first": AREA + 1, "second": SECOND}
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


def test_a_linear_f_is_a_fixed_effect():
    made_up = MadeUp([IID])
    contents = made_up.contents()
    contents[".args"]["formula"] = language("y ~ f(x, model='linear') + f(area)")
    contents["model.matrix"] = to_r(np.ones((len(X), 1)), dimnames=(None, ["(Intercept)"]))
    assert np.array_equal(made_up.translated(contents).keywords["table"]["x"], X)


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
