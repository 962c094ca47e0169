"""Real fits of the kinds in ``made_up_summed``, each against its log posterior written by hand, and what is refused."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from made_up_inla import AREAS, NORMAL, Hyper, MadeUp, language, to_r
from made_up_models import BESAG, BOTH, IID, ones, scaled, walk
from made_up_summed import ANY_ROWS, BESAG_BY_AR1, MVNORM, OF_RANGE, SPDE, SUMMED, of, spde_object
from scipy import linalg, special, stats
from translated_density import spread_of_gaps

import mbym_jax as mb
from mbym_jax.data.files.r_objects import RValue, read_r_object
from mbym_jax.inla.compare.matching import counterpart_of_object
from mbym_jax.inla.compare.matching.findings import MISMATCH
from mbym_jax.inla.read.finding import FoundFit
from mbym_jax.inla.read.r_terms import inner_frame, matrix_of
from mbym_jax.inla.translate.checks import meshes

from inla_cases import stand_in


def pc(theta):
    """The prior ``pc.prec(1, 0.01)`` of a log precision."""
    return np.log(0.01) * np.exp(-theta / 2) - theta / 2


def besag(structure, theta, x):
    return ((len(x) - 1) * theta - np.exp(theta) * x @ structure @ x) / 2 + pc(theta)


def centred(random, *shape):
    x = 0.3 * random.normal(size=shape)
    return x - x.mean(axis=-1, keepdims=True)


@dataclass
class Real:
    """A file's own data, with a ``model`` that gives the log prior, the linear predictor and the effects."""

    fit: RValue
    model: object

    def __getitem__(self, name):
        return self.fit[".args"]["data"][name].numbers()

    def index(self, name):
        return np.nan_to_num(self[name]).astype(int) - 1

    def argument(self, term=0):
        return list(inner_frame(self.fit).variable("gp")["random.spec"].items())[term][1]

    def laplacian(self, term=0):
        links = matrix_of(self.argument(term)["graph"]).toarray() != 0
        np.fill_diagonal(links, False)
        return np.diag(links.sum(axis=1)) - links

    def log_posterior(self, theta, beta, random):
        prior, eta, effects = self.model(self, theta, beta, random)
        arguments = self.fit[".args"]
        precisions = np.hstack([entry["prior.prec"].numbers() for _, entry in self.fit["all.hyper"]["fixed"].items()])
        prior -= precisions @ np.square(beta) / 2
        if arguments["family"].strings() == ["gaussian"]:
            ((_, family),) = arguments["control.family"].items()
            sd = np.exp(-family["hyper"]["theta1"]["initial"].numbers() / 2)
            return prior + stats.norm.logpdf(self["r"], eta, sd).sum(), effects
        return prior + self["y"] @ eta - arguments["E"].numbers() @ np.exp(eta), effects


def besag2(d, theta, beta, random):
    u, a = centred(random, 100), np.exp(theta[1])
    x = np.append(a * u, u / a)
    prior = besag(scaled(d.laplacian()), theta[0], u) + 10 * (theta[1] - a) - 1e-3 * x[:100] @ x[:100] / 2
    return prior, beta[d.index("node") // 100] + x[d.index("node")], {"node": x}


def bym_with_walk_group(d, theta, beta, random):
    structure, steps, tau, phi = scaled(d.laplacian(1)), scaled(walk(1, 4)), np.exp(theta[0]), special.expit(theta[1])
    x, u, again = 0.3 * random.normal(size=(4, 56)), centred(random, 4, 56), centred(random, 56)
    noise = np.sqrt(tau / (1 - phi)) * (x - np.sqrt(phi / tau) * u)
    squares = np.trace(steps @ (noise @ noise.T + u @ structure @ u.T)) + 1e-4 * np.square([x, u]).sum()
    prior = (3 * 56 * np.log(tau / (1 - phi)) - squares) / 2 + pc(theta[0]) + np.log(phi * (1 - phi))
    eta = beta[0] + x[d.index("year"), d.index("region")] + again[d.index("again")]
    return prior + besag(structure, theta[2], again), eta, {"region": np.hstack([x, u]).ravel(), "again": again}


def copy_range(d, theta, beta, random):
    u, late = centred(random, 100), d.index("period")
    eta = beta[0] + beta[1] * late + u[d.index("area")] * np.exp(theta[1] * late)
    return besag(scaled(d.laplacian()), theta[0], u) - theta[1] ** 2, eta, {"a1": u}


def correlated_slopes(d, theta, beta, random):
    x, sd, rho = 0.3 * random.normal(size=(2, 100)), np.exp(-theta[:2] / 2), np.tanh(theta[2] / 2)
    covariance = np.outer(sd, sd) * [[1, rho], [rho, 1]]
    # The covariance is inverse Wishart. Its entries have the Jacobian (sd1 sd2)^3 (1 - rho^2) / 2.
    prior = stats.invwishart.logpdf(covariance, 4, np.diag([0.2, 0.02])) + 3 * np.log(sd).sum() + np.log1p(-(rho**2))
    eta = beta[0] + x[0, d.index("area")] + (beta[1] + x[1, d.index("area")]) * d["t"]
    return prior + stats.multivariate_normal.logpdf(x.T, cov=covariance).sum(), eta, {"area": x.ravel()}


def extraconstr_on_leroux_or_bym(d, theta, beta, random):
    x, basis = 0.3 * random.normal(size=100), linalg.null_space(np.vstack([ones(100), d["z"]]))
    spatial = basis @ np.linalg.solve(basis.T @ d.laplacian() @ basis, basis.T)
    covariance = np.eye(100) * np.exp(-theta[0]) + spatial * np.exp(-theta[1])
    prior = stats.multivariate_normal.logpdf(x, cov=covariance) + pc(theta).sum()
    return prior, beta[0] + beta[1] * d["z"] + x[d.index("area")], {"area": x}


def matrix_a(d, theta, beta, random):
    u = centred(random, 100)
    inner = np.nan_to_num([d["b0"], d["nw"]]).T @ beta + np.append(u, 0)[d.index("area")]
    eta = matrix_of(d.fit[".args"]["control.predictor"]["A"]) @ inner
    return besag(scaled(d.laplacian()), theta[0], u), eta, {"area": u}


def other_series(d, theta, beta, random):
    u, season = centred(random, 56), 0.3 * random.normal(size=24)
    sums = np.convolve(season, np.ones(4), "valid")
    prior = stats.norm.logpdf(sums, 0, np.exp(-theta[1] / 2)).sum() + pc(theta[1]) + besag(d.laplacian(), theta[0], u)
    return prior, beta[0] + u[d.index("Region")] + season[d.index("m")], {"Region": u, "m": season}


def row_reads_term_and_copy(d, theta, beta, random):
    u = centred(random, 100)
    eta = beta[0] + beta[1] * d["late"] + u[d.index("area")] + theta[1] * np.append(u, 0)[d.index("again")]
    return besag(scaled(d.laplacian()), theta[0], u) - 2 * theta[1] ** 2, eta, {"area": u}


def slm(d, theta, beta, random):
    x, share = 0.3 * random.normal(size=100), special.expit(theta[1])
    operator = np.eye(100) - (2 * share - 1) * matrix_of(d.argument()["args.slm"]["W"]).toarray()
    prior = stats.norm.logpdf(operator @ x, 0, np.exp(-theta[0] / 2)).sum() + np.linalg.slogdet(operator)[1]
    return prior + pc(theta[0]) + np.log(share * (1 - share)), beta[0] + beta[1] * d["nw"] + x, {"area": x}


MODELS = (besag2, bym_with_walk_group, copy_range, correlated_slopes, extraconstr_on_leroux_or_bym, other_series, slm)
BY_HAND = {model.__name__: model for model in (*MODELS, row_reads_term_and_copy)} | {"matrix_A": matrix_a}


@pytest.fixture
def file_of(reference_data):
    return lambda name: reference_data / "reference" / "inla_current" / name / "fit.rds"


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_HAND)
def test_a_real_fit_has_the_posterior_written_by_hand(name, file_of, x64, tmp_path):
    by_hand = Real(read_r_object(file_of(name), "inla"), BY_HAND[name])
    assert spread_of_gaps(by_hand, mb.translate(file_of(name)), tmp_path) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "missing"), [("spde", "spde"), ("spde_in_time", "sp3")])
def test_a_real_fit_does_not_hold_its_spde_and_the_error_says_how_to_save_it(name, missing, file_of):
    with pytest.raises(mb.InputError, match=rf"{missing}, is not in the file. In R, run save\({missing}, "):
        mb.translate(file_of(name))


def on_a_path(size, bases):
    """An SPDE model on a mesh in one dimension."""
    stiffness = walk(1, size)
    matrices = {"M0": np.eye(size), "M1": stiffness, "M2": stiffness @ stiffness}
    return {"param.inla": matrices | {f"B{at}": np.tile(bases[at], (size, 1)) for at in range(3)}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "size", "piece"),
    [("spde", "spde", 300, "range_sigma=True"), ("spde_in_time", "sp3", 151, ":ar1(w_group)")],
)
def test_a_real_spde_fit_is_read_and_another_mesh_is_caught(name, model, size, piece, file_of, monkeypatch):
    objects = {model: RValue(to_r(on_a_path(size, OF_RANGE)))}
    with pytest.raises(mb.InputError, match="does not follow the mesh"):
        mb.translate(file_of(name), objects=objects)
    monkeypatch.setattr(meshes, "WRONG", np.inf)
    translation = mb.translate(file_of(name), objects=objects)
    assert piece in translation.keywords["formula"]
    assert any("add up to its linear predictor in every row" in check for check in translation.checks)


def test_the_mesh_of_a_mode_is_borne_out():
    size, spde = 30, on_a_path(30, OF_RANGE)
    term = replace(SPDE, text="f(both, model=spde)", node=BOTH, size=size, values=None)
    made_up = MadeUp([term], families={"gaussian": ("identity", (Hyper(),))})
    contents = made_up.contents()
    field = RValue(contents["summary.random"]["both"])["mean"].numbers()
    predictor = RValue(contents["summary.linear.predictor"])["mean"].numbers()
    pull = (spde["param.inla"]["M2"] + spde["param.inla"]["M1"] + np.eye(size) / 4) @ field
    contents[".args"]["data"]["y"] = predictor + pull[BOTH]
    contents["mode"] = {"x": np.hstack([predictor, field, 1.0, 0.2])}
    translation = made_up.translated(contents, objects={"spde": RValue(to_r(spde))})
    assert any("mode follows the mesh" in check for check in translation.checks)


def test_an_spde_may_come_from_the_objects():
    translation = of(SPDE).translated(objects={"spde": RValue(to_r(spde_object(OF_RANGE)))})
    assert "spde2(" in translation.keywords["formula"]
    assert "does not show that the SPDE model" in translation.cautions[0]


def test_the_check_of_densities_sees_a_wrong_constant(x64, tmp_path):
    made_up = SUMMED["ar_constr"][0]
    wrong = replace(made_up, terms=[replace(made_up.terms[0], law=SUMMED["ar"][0].terms[0].law)])
    assert spread_of_gaps(wrong, made_up.translated(), tmp_path) > 0.1


def test_the_check_of_the_predictor_sees_another_a():
    made_up = MadeUp([BESAG], projection=ANY_ROWS)
    contents = made_up.contents()
    contents[".args"]["control.predictor"] = {"A": ANY_ROWS.T}
    with pytest.raises(mb.InputError, match="add up to"):
        made_up.translated(contents)


def not_stationary():
    spde = spde_object(OF_RANGE)
    spde["param.inla"]["B0"][0, 0] += 1
    return of(SPDE, spde=spde)


CORRELATED_PRIOR = (replace(MVNORM[0], param=(0, 0, 1, 0.5, 0.5, 1)), MVNORM[1])
REFUSED = {
    'with the model "matern2d"': MadeUp([replace(IID, text="f(area, model='matern2d')", model="Matern2D model")]),
    "an SPDE that is not stationary": not_stationary(),
    "precision is not diagonal": of(replace(SPDE, hyper=CORRELATED_PRIOR), spde=spde_object(OF_RANGE)),
    "in one group or replicate than in another": MadeUp([BESAG_BY_AR1], projection=ANY_ROWS),
    "with a fixed hyperparameter": of(
        replace(SUMMED["iid3d"][0].terms[0], hyper=(*SUMMED["iid3d"][0].terms[0].hyper[:5], Hyper(fixed_at=1.0)))
    ),
    "contradict each other": of(
        replace(BESAG, text="f(area, graph=W, extraconstr=list(A=A, e=1))", hyper=(NORMAL,)), A=ones(AREAS)
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_refused_is_named(words):
    with pytest.raises(mb.InputError, match=words):
        REFUSED[words].translated()


@pytest.mark.parametrize(
    ("likelihood", "mapper", "is_linear"),
    [
        ({"linear": 1}, 1, True),
        ({"pred_expr": {"is_linear": 1}}, 1, True),
        ({"linear": 0, "formula": language("y ~ Intercept + field")}, 1, True),
        ({"linear": 0, "formula": language("y ~ Intercept + exp(field)")}, 1, False),
        ({"linear": 1}, 0, False),
    ],
)
def test_inlabrus_fit_is_translated_if_it_is_linear(likelihood, mapper, is_linear):
    made_up = MadeUp([BESAG], projection=ANY_ROWS)
    effects = {"field": {"mapper": {"is_linear": mapper}}}
    contents = made_up.contents() | {"bru_info": {"lhoods": (likelihood,), "model": {"effects": effects}}}
    if is_linear:
        assert "A=" in made_up.translated(contents).keywords["formula"]
    else:
        with pytest.raises(mb.InputError, match="non-linear predictor from inlabru"):
            made_up.translated(contents)


@pytest.mark.slow
def test_a_fit_with_another_centre_is_another_model():
    made_up = SUMMED["iid_with_e"][0]
    saved, keywords = RValue(to_r(made_up.contents())), dict(made_up.translated().keywords)
    objects = keywords.pop("objects")
    formula, table, graph = (keywords.pop(key) for key in ("formula", "table", "graph"))
    name = formula.partition("centre=")[2].partition(",")[0]
    for factor, is_other in ((1, False), (2, True)):
        fit = stand_in(formula, table, graph, objects=objects | {name: factor * objects[name]}, **keywords)
        findings = counterpart_of_object(fit._result, FoundFit(saved, {}), Path("fit.rds")).findings
        assert any(finding.kind == MISMATCH for finding in findings) == is_other
