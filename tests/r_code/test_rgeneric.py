"""R evaluates an rgeneric: its density under R-INLA's rules, its failures, and that nothing is run unasked."""

import pickle
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from made_up_inla import AREA, AREAS, LAPLACIAN, ONE, SEX, Hyper, X, Y
from numpyro.infer.util import log_density
from r_cases import fit_with, made_in_r, translated, with_configs
from r_models import gaps, in_r, mbym_quantities, own_model_by_hand, sparse_mbym
from scipy import linalg, special, stats

import mbym_jax as mb
from mbym_jax.cli import main
from mbym_jax.data.files.r_objects import RValue, read_r_objects
from mbym_jax.data.files.r_writing import serialised_list
from mbym_jax.inla.translate.writing import write_translation
from mbym_jax.results.diagnostics import summarise
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.problem import prepare
from mbym_jax.runs.with_r import cautions_on_refusals
from mbym_jax.sampling.coordinates import Coordinates

pytestmark = pytest.mark.usefixtures("needs_r")

LEVELS = np.arange(1.0, AREAS + 1)
ODD = np.array([[1.0, 0, 2, 0, -1, 3]])


def leroux(theta):
    return np.exp(theta[0]) * (special.expit(theta[1]) * LAPLACIAN + special.expit(-theta[1]) * np.eye(AREAS))


def of_distances(theta):
    return np.exp(theta[0]) * np.linalg.inv(np.exp(-(abs(LEVELS[:, None] - LEVELS) ** 0.7) / np.exp(theta[1])))


def when(condition, then):
    return f"from_parts(function(theta) if ({condition}) {then} else leroux(theta))"


DISTANCES = "exp(theta[1]) * solve(exp(-abs(outer(1:6, 1:6, '-'))^0.7 / exp(theta[2])))"
MODELS = {
    "plain": "from_parts(leroux)",
    "mean": "from_parts(leroux, mu = function(theta) theta[2] * 1:6)",
    "constant": "from_parts(leroux, constant = function(theta) 2 * theta[1])",
    "lopsided": "from_parts(function(theta) triu(leroux(theta)) + 7 * tril(W, -1))",
    "diagonal_graph": "from_parts(leroux, graph = matrix(0, 6, 6))",
    "optimized": """from_parts(function(theta) as.matrix(leroux(theta))[upper.tri(L, TRUE) & as.matrix(L) != 0],
        graph = W, optimize = TRUE)""",
    "distances": f"from_parts(function(theta) {DISTANCES})",
    "intrinsic": "L <- L; from_parts(function(theta) exp(theta[1]) * L)",
    "uses_inla": """from_parts(function(theta) {
        library(INLA); require("INLA"); cat("@ chatter without a new line"); message("more")
        INLA::inla.as.sparse(inla.as.sparse(leroux(theta)))
    }, graph = W)""",
    "truncated": """from_parts(function(theta) if (theta[1] > 0.4) stop("not asked") else leroux(theta),
        prior = function(theta) if (theta[1] > 0.4) -Inf else 0)""",
    "stops": when("theta[1] > 0.4", "stop('no such \"thing\"\\nhere')"),
    "quits": when("theta[1] > 0.4", "{ cat('goodbye\\n'); quit(status = 3) }"),
    "hangs": when("theta[1] > 0.4", "Sys.sleep(600)"),
    "indefinite": when("theta[1] > 0.4", "leroux(theta) - 2 * Diagonal(6)"),
    "missing": when("theta[1] > 0.4", "leroux(theta) * NaN"),
    "larger": when("theta[1] > 0.4", "Diagonal(7)"),
    "text": when("theta[1] > 0.4", "'Q'"),
    "short_mean": "from_parts(leroux, mu = function(theta) if (theta[1] > 0.4) 1:2 else numeric(0))",
    "random": "from_parts(function(theta) leroux(theta) * runif(1))",
}


@pytest.fixture(scope="module")
def models(once):
    def make(folder):
        folder.mkdir()
        helpers = "leroux <- leroux; W <- W; L <- L;"  # R-INLA's own R process has no globals either
        made_in_r(folder, **{name: helpers + code for name, code in MODELS.items()})

    return dict(read_r_objects(once("rgeneric_models", make) / "models.rds")[""].items())


def structure(model):
    return translated(fit_with(model)).keywords["objects"]["model1"]


def our_density(problem, theta, effect):
    """The hyperprior and the term's density, as the samplers put them together."""
    (term,) = problem.model.terms
    values, total = Coordinates(problem.model).decode_hyper(jnp.array(theta))
    effect = jnp.array(effect)
    return float(total + term.distribution(values).log_prob(effect[None])[0] + term.log_correction(values, effect))


def by_hand(theta, effect, precision=leroux, mean=0.0, sums=None, diagonal=0.0, constant=None):
    matrix, total = precision(theta) + diagonal * np.eye(AREAS), stats.norm.logpdf(theta).sum()
    allowed = np.eye(AREAS) if sums is None else linalg.null_space(sums)
    if constant is None:
        constant = np.linalg.slogdet(allowed.T @ matrix @ allowed / (2 * np.pi))[1] / 2
    return total + sum(constant - (x - mean) @ matrix @ (x - mean) / 2 for x in effect.reshape(-1, AREAS))


THETA, SUM = np.array([0.7, -1.3]), np.ones((1, AREAS))
REPLICATED = {"replicates": 2, "node": AREA + AREAS * SEX, "sums": np.kron(np.eye(2), SUM)}
# The model, the arguments of its f(), what those make of the fit, and the density.
DENSITIES = {
    "plain": ("plain", "", {}, {}),
    "a mean": ("mean", "diagonal=0.3", {}, {"mean": THETA[1] * LEVELS, "diagonal": 0.3}),
    "its own constant": ("constant", "constr=T", {"sums": SUM}, {"constant": 1.4, "diagonal": 1e-4}),
    "the upper triangle": ("lopsided", "", {}, {}),
    "the graph": ("diagonal_graph", "", {}, {"precision": lambda theta: np.diag(leroux(theta).diagonal())}),
    "optimize": ("optimized", "", {}, {}),
    "inla.as.sparse": ("uses_inla", "", {}, {}),
    "dense": ("distances", "", {}, {"precision": of_distances}),
    "singular": (
        "intrinsic",
        "constr=T, diagonal=0",
        {"sums": SUM},
        {"precision": lambda theta: np.exp(theta[0]) * LAPLACIAN, "sums": SUM},
    ),
    "constraints": (
        "mean",
        "constr=T, extraconstr=list(A=A, e=0)",
        {"sums": np.vstack([SUM, ODD])},
        {"mean": THETA[1] * LEVELS, "sums": np.vstack([SUM, ODD]), "diagonal": 1e-4},
    ),
    "replicates": (
        "mean",
        "constr=T, replicate=sex",
        REPLICATED,
        {"mean": THETA[1] * LEVELS, "sums": SUM, "diagonal": 1e-4},
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "plain")) for name in DENSITIES]
)
def test_the_written_config_has_r_inlas_density(name, models, x64, tmp_path):
    model, arguments, of_fit, of_density = DENSITIES[name]
    made_up = fit_with(models[model], arguments, {"A": ODD}, **of_fit)
    translation = translated(made_up)
    assert any("graph lacks" in caution for caution in translation.cautions) == (name == "the graph")
    problem = prepare(read_config(write_translation(translation, tmp_path), run_r=True))
    effect = made_up.terms[0].draw(np.random.default_rng(0))
    assert our_density(problem, THETA, effect) == pytest.approx(by_hand(THETA, effect, **of_density), abs=1e-6)


@pytest.mark.slow
def test_constraints_whose_e_is_not_zero_give_the_conditional_density(models, x64):
    made_up = fit_with(models["plain"], "extraconstr=list(A=A, e=2), diagonal=0", {"A": ODD}, sums=ODD)
    anchor, draw = 2 * ODD[0] / np.square(ODD).sum(), made_up.terms[0].draw
    made_up.terms[0].draw = lambda random: anchor + draw(random)
    problem, effect = prepare(translated(made_up).settings()), draw(np.random.default_rng(0))
    covariance, length = np.linalg.inv(leroux(THETA)), np.linalg.norm(ODD)
    of_sum = stats.norm.logpdf(2 / length, scale=np.sqrt(ODD[0] @ covariance @ ODD[0]) / length)
    assert our_density(problem, THETA, effect) == pytest.approx(by_hand(THETA, anchor + effect) - of_sum)
    assert np.allclose(problem.dataset.offset, anchor[AREA])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("stops", 'cmd = "Q", R says: no such "thing" here'),
        ("quits", 'R ended with the status 3, after it printed "goodbye"'),
        ("hangs", "no answer in 2 seconds.* MBYM_R_TIMEOUT"),
        ("indefinite", "not positive semi-definite"),
        ("missing", "missing or infinite"),
        ("larger", "Q is 7 by 7, and its graph has 6 nodes"),
        ("text", "returned no matrix"),
        ("short_mean", r"mu must be numeric\(0\) or 6"),
    ],
)
def test_a_failure_is_named_and_r_can_be_asked_again(name, words, models, monkeypatch):
    own = structure(models[name])
    before = own.density(np.zeros(2))
    monkeypatch.setenv("MBYM_R_TIMEOUT", "2" if name == "hangs" else "60")
    with pytest.raises(mb.InputError, match=rf"failed at theta = c\(0.5, 0\): .*{words}"):
        own.density(np.array([0.5, 0.0]))
    monkeypatch.delenv("MBYM_R_TIMEOUT")
    assert own.density(np.zeros(2)).log_factor == before.log_factor


def test_a_failure_far_out_is_impossible_and_is_told_if_draws_come_near(models):
    translation = translated(fit_with(models["stops"]))
    own, dataset = translation.keywords["objects"]["model1"], prepare(translation.settings()).dataset
    assert own.density(np.array([3.0, 0.0])).log_factor == -np.inf

    class Drawn:
        def __init__(self, sd):
            draws = np.random.default_rng(0).normal(0, sd, (2, 1000))
            self.dataset, self.parameters = dataset, {"f_area_theta1": draws[0], "f_area_theta2": draws[1]}

    assert not cautions_on_refusals(Drawn(0.1))
    assert "failed at theta = c(3, 0)" in cautions_on_refusals(Drawn(1.5))[0]


@pytest.mark.slow
def test_nothing_more_is_asked_where_the_prior_is_zero_and_a_worker_gets_the_model(models):
    own = structure(models["truncated"])
    assert own.density(np.array([0.5, 0.0])).log_factor == -np.inf
    assert pickle.loads(pickle.dumps(own)).record() == own.record()


@pytest.mark.slow
def test_what_cannot_be_fitted_is_refused(models, monkeypatch):
    with pytest.raises(mb.InputError, match="two different answers"):
        structure(models["random"])
    with pytest.raises(mb.InputError, match="2 hyperparameters and 6 nodes, and the fit has 1 and 6"):
        translated(fit_with(models["plain"], hyper=(Hyper(),)))
    grouped = {"groups": 2, "group": Hyper(), "node": AREA + AREAS * SEX}
    with pytest.raises(mb.InputError, match='group model "exchangeable"'):
        translated(fit_with(models["plain"], "group=sex", **grouped))
    translation = translated(fit_with(models["plain"]))
    for keywords in ({"method": "nuts"}, {"method": "spectral"}, {"jumps": 0}):
        with pytest.raises(mb.InputError, match="only the sparse sampler"):
            prepare(translation.settings(**keywords))
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("R_HOME", raising=False)
    with pytest.raises(mb.InputError, match="Rscript is not on the PATH"):
        translated(fit_with(models["plain"], "diagonal=0.123"))


@pytest.mark.slow
def test_code_is_held_against_the_precision_in_the_file(models):
    made_up = fit_with(models["plain"])
    assert "does not show that the R code" in translated(made_up).cautions[0]
    assert not translated(made_up, with_configs(made_up, [THETA], leroux)).cautions
    with pytest.raises(mb.InputError, match="does not give the precision in misc"):
        translated(made_up, with_configs(made_up, [THETA], lambda theta: 1.01 * leroux(theta)))


def test_without_the_flag_nothing_is_run(tmp_path, capsys):
    mark = tmp_path / 'it "ran" $(here)'
    code = "leroux <- leroux; mark <- file.path(dirname(given[1]), 'it \"ran\" $(here)');"
    code += "from_parts(function(theta) { file.create(mark); leroux(theta) }, graph = W)"
    made_up = fit_with(made_in_r(tmp_path, own=code)["own"])
    with pytest.raises(mb.InputError, match=r"add --run-r .* runs the file's code"):
        translated(made_up, run_r=False)
    assert not mark.exists()
    config = str(write_translation(translated(made_up), tmp_path / "model"))
    mark.unlink()
    for command in (["check", config], ["fit", config, "--out", str(tmp_path / "fit")]):
        assert main(command) == 2
        assert "--run-r. That runs the file's code" in capsys.readouterr().err
    assert not mark.exists()


def test_r_reads_what_is_written_for_it(tmp_path):
    code = """
        options(keep.source = TRUE)
        shared <- new.env(); shared$itself <- shared
        text <- "function(x, by = c(a = 2)) sapply(x, function(y) if (y > 1) y * by else stats::sd(1:3))"
        f <- eval(parse(text = text))
        objects <- list(c("é", NA), c(1.5, NA, NaN), c(NA, 1:3), 2i, as.raw(7), factor(c("b", NA)), L, W, sum,
                        quote(a[, 1]), data.frame(x = 1:3), NULL, asNamespace("stats"))
        saveRDS(list(objects = objects, f = compiler::cmpfun(f), shared = shared), given[1])
    """
    made_in_r(tmp_path, all=code + "; readRDS(given[1])")
    (tmp_path / "again.rds").write_bytes(serialised_list({"all": read_r_objects(tmp_path / "models.rds")[""]["all"]}))
    checks = """
        before <- readRDS(given[1])$all; after <- readRDS(given[2])$all
        stopifnot(identical(before$objects, after$objects), identical(before$f(0:3), after$f(0:3)),
                  identical(after$shared, after$shared$itself), is.null(attr(after$f, "srcref")))
        cat("same")
    """
    assert in_r(checks, tmp_path / "models.rds", tmp_path / "again.rds") == "same"
    assert not RValue().has_code


@pytest.mark.slow
def test_a_broken_run_resumes_and_a_poor_stand_in_is_exact(tmp_path, monkeypatch, capfd):
    """A Gaussian response has a posterior by quadrature. With two matrices, the stand-in is not the precision."""
    monkeypatch.setattr("mbym_jax.r_code.stand_in.MOST_MATRICES", 2)
    code = f"""
        calls <- 0; broken <- file.path(dirname(given[1]), "broken")
        from_parts(function(theta) {{
            calls <<- calls + 1
            if (calls > 1200 && file.exists(broken)) stop("out of order")
            {DISTANCES}
        }}, mu = function(theta) 0.3 * theta[2] * 1:6)
    """
    y = 0.3 * (Y - 6) + 0.2 * AREA
    made_up = fit_with(made_in_r(tmp_path, own=code)["own"], data={"y": y})
    made_up = replace(made_up, families={"gaussian": ("identity", (ONE,))})
    keywords = dict(translated(made_up).keywords) | {"intercept": "normal(0, 1)", "chains": 2, "warmup": 300}
    keywords |= {"draws": 1000, "jumps": 3, "out": tmp_path / "fit", "progress": False}
    assert abs(keywords["objects"]["model1"].density(np.ones(2)).rest).max() > 0.01
    (tmp_path / "broken").touch()
    with pytest.raises(mb.InputError, match=r"R says: out of order\. What was finished is kept"):
        mb.fit(**keywords)
    assert "Traceback" not in capfd.readouterr().err
    assert list((tmp_path / "fit.partial").rglob("*chain*"))
    (tmp_path / "broken").unlink()
    posterior = mb.fit(**keywords).idata.posterior

    reads, grid = np.eye(AREAS)[AREA], np.stack(np.meshgrid(*[np.linspace(-4.5, 4.5, 31)] * 2), axis=-1).reshape(-1, 2)
    rest = np.eye(len(y)) + 1 + 1000 * np.outer(X, X)

    def log_posterior(theta):
        lower = np.linalg.cholesky(rest + reads @ np.linalg.inv(of_distances(theta)) @ reads.T)
        standard = linalg.solve_triangular(lower, y - 0.3 * theta[1] * (AREA + 1), lower=True)
        return -(standard @ standard + theta @ theta) / 2 - np.log(lower.diagonal()).sum()

    weights = special.softmax([log_posterior(theta) for theta in grid])
    draws = np.stack([posterior["f_area_theta1"], posterior["f_area_theta2"]])
    ours = summarise(np.concatenate([draws, draws**2]))
    assert (abs(ours["mean"] - weights @ np.hstack([grid, grid**2])) < 4 * ours["mcse_mean"]).all()
    assert ours["ess_bulk"].min() > 100

    monkeypatch.setenv("PATH", "")  # so R cannot be started
    assert len(mb.load(tmp_path / "fit").summary()) >= 4
    assert main(["report", str(tmp_path / "fit")]) == 2
    assert "needs the code of your model" in capfd.readouterr().err


@pytest.mark.slow
def test_an_authors_own_model_has_the_density_that_was_written_by_hand(reference_data, x64, tmp_path):
    folder = reference_data / "reference/inla_current/own_model_in_r"
    translation = mb.translate(folder / "fit.rds", objects=folder / "own.RData", run_r=True)
    assert "R-INLA's mode is a mode under the precision" in str(translation)
    problem, random = prepare(translation.settings()), np.random.default_rng(0)
    model, written = problem.model, own_model_by_hand(folder, translation.keywords["table"])
    found = []
    for theta1, theta2, *beta in random.normal(size=(3, 4)):
        point = {"theta1": theta1, "theta2": theta2, "intercept": beta[0], "slope": beta[1]}
        theirs, trace = log_density(written, (), {}, point | {"noise": random.normal(size=100) / 3})
        effect, values = trace["effect"]["value"], {"beta": jnp.array(beta)}
        values |= Coordinates(model).decode_hyper(jnp.array([theta1, theta2]))[0]
        ours = our_density(problem, [theta1, theta2], effect) - model.log_corrections(values, effect)[0]
        ours += model.log_likelihood(values, effect, model.observations(problem.dataset))
        found.append(ours + model.beta.priors[1].log_prob(beta[1]) - theirs - trace["log_jacobian"]["value"])
    assert np.ptp(found) < 1e-8

    change = "load(given[1]); scope <- environment(own$f$rgeneric$definition); scope$inside <- 2 * scope$inside"
    in_r(f"{change}; save(own, file = given[2])", folder / "own.RData", tmp_path / "changed.RData")
    with pytest.raises(mb.InputError, match="mode is not a mode under the R code"):
        mb.translate(folder / "fit.rds", objects=tmp_path / "changed.RData", run_r=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
def test_the_sparse_multivariate_bym_in_r_has_the_posterior_of_the_built_in_one(reference_data, tmp_path):
    through_r, built_in = sparse_mbym(reference_data, tmp_path)
    assert "from its R code, is that of the note's sparse multivariate BYM" in str(built_in)
    short = {"chains": 2, "warmup": 300, "draws": 700, "jumps": 3, "progress": False}
    ours, theirs = mbym_quantities(mb.fit(**through_r.keywords, **short), mb.fit(**built_in.keywords, progress=False))
    for name, draws in ours.items():
        assert abs(gaps(draws, theirs[name])[0]).max() < 5, name
    assert abs(gaps(ours["Sigma"] + 0.1, theirs["Sigma"])[0]).max() > 5
