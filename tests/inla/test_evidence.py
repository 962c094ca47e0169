"""R-INLA's marginal likelihood on our footing."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from made_up_inla import AREA, AREAS, YEAR, YEARS, F, Hyper, MadeUp
from scipy import optimize, stats

import mbym_jax as mb
from mbym_jax.data.files.r_objects import read_r_object
from mbym_jax.inla.translate import normalisers
from mbym_jax.inla.translate.posterior import model_of
from mbym_jax.results.evidence import constants
from mbym_jax.sampling.standard.sparse_frame import Approximation, Frames
from mbym_jax.sampling.target.density import Expansion, Target
from mbym_jax.sampling.warmup.mean import constant_mean
from mbym_jax.sampling.warmup.root_choice import JOINT, Roots

from inla_cases import against
from samples import jit


def by_laplace(translation, mode):
    """What R-INLA does for its Gaussian estimate, at its own ``mode`` and Hessian, but with our density."""
    dataset, model = model_of(translation.keywords)
    target = Target(model)
    coordinates, root, observations = target.coordinates, Roots(target).root(JOINT), model.observations(dataset)

    def as_inla_has_them(hyper):
        values, _ = coordinates.decode_hyper(hyper)
        reported = {
            name: own for part in [*model.terms, *model.extra] for name, (_, own) in part.report(values).items()
        }
        return jax.numpy.array(
            [
                own.scale.scale.theta(reported[own.variable][own.index], jax.numpy) - own.scale.shift
                for own in translation.hyperparameters
            ]
        )

    both = jit(lambda hyper: (as_inla_has_them(hyper) - mode, jax.jacfwd(as_inla_has_them)(hyper)))
    hyper = optimize.root(both, coordinates.start[coordinates.hyper], jac=True, method="lm").x

    @jit
    def at_centre(approximation):
        regression = constant_mean(target, np.zeros(target.size))._replace(refinements=0)
        frames = Frames(target, root, approximation, regression)
        return frames.evaluate(frames.frame_at(hyper), np.zeros(root.size))

    theta = np.append(coordinates.start[: coordinates.fixed], hyper)
    predictor = translation.saved.predictor["mean"].to_numpy()[model.rows]
    for _ in range(6):
        approximation = Approximation.at(target, root, observations, Expansion(theta, predictor, 0 * predictor))
        value, mapped = at_centre(approximation)
        predictor = target.predictor(observations, np.append(mapped.fixed, hyper), mapped.effect)
    value = float(value) + constants.log_constant(target, JOINT)
    value += constants.log_unit_of_flat_priors(model, np.asarray(approximation.fixed.slopes))
    gaussian = np.linalg.slogdet(2 * np.pi * translation.saved.theta_covariance)[1] / 2
    return value + gaussian - np.linalg.slogdet(both(hyper)[1])[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "inla/generic2_gaussian",
        "inla/sids74_bym",
        "inla_current/one_scale",
        "inla_current/classic_noise",
        "inla_terms/scotland_leroux",
        "inla_terms/sids_replicate",
        "inla_terms/sids_shared_copy",
    ],
)
def test_with_the_omitted_constants_r_inla_has_our_laplace_approximation(name, reference_data, x64):
    folder = reference_data / "reference" / name
    files = {"graph": folder / "graph.graph", "objects": folder / "C.csv"}
    translation = mb.translate(folder / "fit.rds", **{key: path for key, path in files.items() if path.exists()})
    mode = read_r_object(folder / "fit.rds", "inla")["mode"]["theta"].numbers()
    omitted = sum(amount for _, amount in translation.omitted.amounts)
    assert translation.saved.marginal_likelihood[1] + omitted == pytest.approx(by_laplace(translation, mode), abs=0.01)


def walk(*hyper):
    return F("f(year, model='ar1')", "AR1 model", YEAR, YEARS, hyper=hyper)


@pytest.mark.parametrize(
    ("hyper", "omitted"),
    [
        (Hyper(), 0),
        (Hyper("expression: return(-x^2 / 2)"), -np.log(2 * np.pi) / 2),
        (Hyper("expression: return(3 - x / 2)"), -3 - np.log(2)),  # which is flat in the sd
        (Hyper("table: -4 -2 0 2 4 1 1 1 1 1"), -1 - np.log(8)),
    ],
)
def test_a_prior_that_r_inla_does_not_normalise_is_put_right(hyper, omitted):
    translation = MadeUp([F("f(area, model='iid')", "IID model", AREA, AREAS, hyper=(hyper,))]).translated()
    assert sum(amount for _, amount in translation.omitted.amounts) == pytest.approx(omitted, abs=1e-4)


def test_pc_cor0_counts_twice_in_r_inla():
    translation = MadeUp([walk(Hyper(), Hyper("pc.cor0", (0.5, 0.5)))]).translated()
    assert dict(translation.omitted.amounts)["the prior of rho in f(year)"] == pytest.approx(-np.log(2))


def test_a_gaussian_scale_that_became_weights_is_put_right():
    scale = np.linspace(0.5, 3, len(AREA))
    made = MadeUp([], arguments={"scale": scale}, families={"gaussian": ("identity", (Hyper(),))})
    translation = made.translated()
    noise, weights = translation.hyperparameters[0].scale.value(0.0), translation.keywords["table"]["weight"]
    ours, theirs = (
        weights @ stats.norm.logpdf(np.ones(len(scale)), 0, noise),
        stats.norm.logpdf(1, 0, scale**-0.5).sum(),
    )
    assert dict(translation.omitted.amounts)["the likelihood"] == pytest.approx(ours - theirs)


def test_a_model_that_is_not_listed_has_no_known_constant(monkeypatch):
    monkeypatch.setattr(normalisers, "WITH_DETERMINANT", ())
    omitted = MadeUp([walk(Hyper(), Hyper("normal", (0, 1)))]).translated().omitted
    assert omitted.unknown == 'the constant that R-INLA gives the model "ar1" of f(year) is not known here'


@pytest.mark.slow
def test_a_fit_with_combinations_and_a_marginal_likelihood_goes_from_its_file_to_a_verdict(reference_data, tmp_path):
    path = reference_data / "reference" / "inla_current" / "combinations" / "fit.rds"
    result = mb.validate(path, out=tmp_path, progress=False)
    record = json.loads((tmp_path / "validation.json").read_text())
    assert record["verdicts"]["linear combinations"] in ("agrees", "close")
    assert (result.table["kind"] == "combination").sum() == len(mb.translate(path).saved.combinations.summary)
    assert "linear combinations" in result.headline

    evidence = record["marginal_likelihood"]
    # Laplace's method is good to a few tenths here, and the structure's determinant is 39.
    assert abs(evidence["inla"][1] - evidence["mcmc"]) < 0.3 < 30 < abs(evidence["reported"][1] - evidence["mcmc"])
    assert evidence["improper"] == ["(Intercept)"]
    for text in (repr(result), (tmp_path / "validation.html").read_text()):
        assert f"Log marginal likelihood: {evidence['mcmc']:.2f} by MCMC" in text
        assert "The prior of (Intercept) does not integrate to 1" in text

    translation = mb.translate(path)
    unknown = against(result.fit, replace(translation, omitted=translation.omitted._replace(unknown="it is new")))
    assert "The marginal likelihood is not compared: it is new." in repr(unknown)
    assert unknown.verdicts == result.verdicts
