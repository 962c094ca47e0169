"""A saved fit whose file shows another posterior than the fit's does not pass, however close its numbers are."""

import copy
import dataclasses
import gzip
import pickle
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import mbym_jax as mb
from mbym_jax.data.files.r_objects import read_r_object
from mbym_jax.data.files.r_stream import _unpacked
from mbym_jax.data.files.text import read_bytes
from mbym_jax.inla.compare.agreement import Thresholds
from mbym_jax.inla.read import read_inla
from mbym_jax.inla.read.densities import log_density
from mbym_jax.inla.read.saved_fit import Hyper, Term
from mbym_jax.runs.validation import Decided

import references
from inla_cases import against, fails, relabelled, says, stand_in, with_fixed
from samples import lattice, mbym
from selection import slow_but

HYPER = "hyperparameters"


def test_expressions_are_worked_out_and_never_run(tmp_path):
    def density(text):
        return log_density(Hyper("", f"expression: {text}", np.zeros(0), None), theta)

    theta = np.linspace(-3, 3, 7)
    beta = """a = 2; b = 3.5e0; p = exp(theta)/(1+exp(theta));
        logdens = lgamma(a+b)-lgamma(a)-lgamma(b)+(a-1)*log(p)+(b-1)*log(1-p); return(logdens+log(p*(1-p)))"""
    np.testing.assert_allclose(
        density(beta), stats.beta.logpdf(special.expit(theta), 2, 3.5) + stats.logistic.logpdf(theta)
    )
    np.testing.assert_allclose(density("lambda = 2; return(-x^2 / lambda);"), -(theta**2) / 2)
    for text in (f"open('{tmp_path / 'x'}', 'w')", "x.real", "x + y", "exp(x, x)", "", "(" * 900):
        assert density(text) is None
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def bym2(shipped, reference_data):
    return mb.load(shipped("sids_bym2")), read_inla(references.inla_folder("sids74_bym2") / "fit.rds")


@pytest.fixture(scope="module")
def leroux(reference_fit):
    return reference_fit("scotland_leroux"), read_inla(references.inla_folder("scotland_leroux") / "fit.rds")


def changed(saved, setup=(), options=(), **fields):
    saved = copy.deepcopy(saved)
    saved.setup |= dict(setup)
    saved.terms[0].options |= dict(options)
    saved.terms[0].written |= set(dict(options))
    vars(saved.terms[0]).update(fields)
    return saved


@pytest.mark.slow
class TestSavedFits:
    """The numbers stay those that pass, so only what the file shows can stop them."""

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"setup": {"family": ["zeroinflatedpoisson1"]}}, "Another family"),
            ({"setup": {"links": ["identity"]}}, "Another link"),
            ({"setup": {"E": np.ones(1)}}, "expected count"),
            ({"setup": {"weights": np.full(100, 0.99)}}, "weights"),
            ({"setup": {"fixed_priors": {"(Intercept)": (0, 0), "NWPROP": (0, 1)}}}, "NWPROP has normal(0, 1) in INLA"),
            ({"options": {"constr": False}}, "sum_to_zero = false"),
            ({"options": {"scale.model": False}}, "scale = false"),
            ({"options": {"rankdef": 2}}, "rankdef = 2"),
            ({"options": {"diagonal": 0.1}}, "diagonal = 0.1"),
            ({"options": {"extraconstr": None}}, "extraconstr as well"),
            ({"scales": [(100, 0.59)]}, "scale factor 0.59"),
            ({"scales": [(98, 0.58598), (2, 0.25)]}, "2 components"),
            ({"matrix": lattice(10, 10).adjacency}, "linked in only one"),
            ({"model": "BYM model"}, 'INLA has "BYM model"'),
            ({"copies": 2}, "groups or replicates"),
        ],
    )
    def test_another_posterior_is_undecided(self, bym2, change, message):
        result = against(bym2[0], changed(bym2[1], **change))
        assert set(result.verdicts.values()) == {"undecided"}
        assert message in result.reasons[0]

    def test_the_same_graph_and_scale_factor_pass(self, bym2):
        fit, saved = bym2
        result = against(fit, changed(saved, matrix=fit.graph.adjacency + sparse.eye_array(100)))
        assert result.passed
        assert not result.unchecked
        assert against(fit, changed(saved, scales=[(100, 0.58598)])).passed

    @pytest.mark.parametrize(
        "priors",
        [{"sigma": "pc(0.8, 0.01)"}, {"sigma": "halfnormal(0.3)"}, {"phi": "pc(0.5, 0.7)"}, {"fixed": "normal(0, 2)"}],
        ids=str,
    )
    def test_other_priors(self, bym2, priors):
        result = against(relabelled(bym2[0], **priors), bym2[1])
        assert set(result.verdicts.values()) == {"undecided"}
        assert result.reasons[0].startswith("Other priors")

    @pytest.mark.parametrize("prior", ["wide", "normal(0, 20)", "flat"])
    def test_wide_priors_pass_with_a_remark(self, bym2, prior):
        result = against(relabelled(bym2[0], intercept=prior, fixed={"NWPROP": prior}, sigma="pc(0.5, 0.1)"), bym2[1])
        assert result.passed
        assert "differ harmlessly" in result.reasons[0]

    def test_hyperparameters_fixed_on_either_side(self, bym2):
        fit, (sigma, phi) = bym2[0], bym2[1].terms[0].hyper
        assert says(against(with_fixed(fit, "phi", 0.5), bym2[1]), "phi is fixed in the fit")
        saved = changed(bym2[1], hyper=[sigma, phi._replace(fixed_at=0.0)])
        saved.theta, saved.medians = saved.theta[:1], saved.medians[:1]
        assert says(against(fit, saved), "The fit's phi has no partner", "phi is fixed at 0.5 in INLA")
        assert says(against(with_fixed(fit, "phi", 0.4), saved), "phi is fixed at 0.5 in INLA")
        assert not against(with_fixed(fit, "phi", 0.5), saved).obstacles

    def test_the_summary_that_users_read_must_follow_from_the_internal_one(self, bym2):
        saved = changed(bym2[1])
        saved.medians.iloc[0] *= 3
        assert fails(against(bym2[0], saved), HYPER)

    def test_one_terms_precision_is_not_paired_with_anothers(self, bym2):
        saved = changed(bym2[1])
        saved.theta = saved.theta.rename(index={"Log precision for id": "Log precision for year"})
        saved.terms.insert(0, Term("year", "RW1 model"))
        result = against(bym2[0], saved)
        assert list(result.table.query("group == @HYPER")["quantity"]) == ["phi"]
        assert says(result, '"year" (RW1 model)', "The fit's sigma has no partner")


@pytest.mark.slow
class TestLeroux:
    def test_generic1_is_lerouxs_model(self, leroux):
        fit, saved = leroux
        result = against(fit, saved)
        assert result.passed
        assert not result.obstacles + result.unchecked
        assert list(result.table.query("group == @HYPER")["quantity"]) == ["sigma", "alpha"]
        assert mb.validate(fit, references.inla_folder("scotland_leroux")).verdicts == result.verdicts
        assert against(fit, changed(saved, matrix=3 * saved.terms[0].matrix)).passed

    def test_with_another_matrix_or_as_a_copy_it_is_not(self, leroux):
        fit, saved = leroux
        for matrix in (fit.graph.adjacency, fit.graph.laplacian, -saved.terms[0].matrix):
            assert says(against(fit, changed(saved, matrix=matrix)), "Cmatrix is not I - (D - W)")
        assert says(against(fit, changed(saved, model="Copy")), '"Beta_intern for Region" has no partner')

    def test_the_determinant_is_part_of_the_prior(self, leroux):
        fit, saved = leroux
        constrained = {"determinant": "constrained"}
        assert says(against(relabelled(fit, constrained), saved), 'determinant = "unconstrained"')
        sigma, alpha = saved.terms[0].hyper
        bigdm = [sigma._replace(prior="expression: return(-x/2)"), alpha._replace(prior="logitbeta", param=[1, 1])]
        saved = changed(saved, hyper=bigdm)
        assert against(relabelled(fit, sigma="flat", alpha="uniform"), saved).passed
        assert against(relabelled(fit, constrained, sigma="flat", alpha="beta(1, 1.5)"), saved).passed
        assert says(against(relabelled(fit, alpha="uniform"), saved), "sigma has a prior given as an expression")
        saved.terms[0].hyper[0] = sigma._replace(prior="expression: return(digamma(x))")
        assert against(relabelled(fit, alpha="uniform"), saved).unchecked == ["the prior of sigma"]

    def test_besagproper_is_lined_up_but_has_other_priors(self, leroux):
        saved = read_inla(references.inla_folder("scotland_besagproper") / "fit.rds")
        result = against(relabelled(leroux[0], {"sum_to_zero": False}), saved)
        assert len(result.obstacles) == 1
        assert says(result, "besagproper has independent priors")
        log_tau, log_d = saved.theta["q50"]
        for name, median in {
            "alpha": 1 / (1 + np.exp(log_d)),
            "sigma": (np.exp(log_tau) * (1 + np.exp(log_d))) ** -0.5,
        }.items():
            assert np.median(result._marginals[name][1].x) == pytest.approx(median, rel=0.02)

    def test_the_users_environment_variables_reach_no_output(self, leroux, tmp_path, capsys, caplog):
        """The secret takes the place of the first value of ``eenv``, in the frame that the Cmatrix is read from."""
        secret, raw = b"planted-secret-7f3a", _unpacked(read_bytes(leroux[1].source))
        at = raw.index(b"\0\0\0\4eenv") + 8 + 12
        (length,) = struct.unpack_from(">i", raw, at)
        path = tmp_path / "fit.rds"
        path.write_bytes(gzip.compress(raw[:at] + struct.pack(">i", len(secret)) + secret + raw[at + 4 + length :], 1))
        scopes = [
            next(next(read_r_object(path, "inla")["all.hyper"]["random"].items())[1]["hyper"].items())[1]["to.theta"]
        ]
        found = []
        for _ in range(4):
            scopes = [outer for scope in scopes for outer in scope.scopes()]
            found += [text for scope in scopes for text in scope.variable("eenv").strings()]
        assert secret.decode() in found

        caplog.set_level("DEBUG", "mbym_jax")
        leroux[0].save(tmp_path / "fit")
        assert mbym("validate", tmp_path / "fit", path, "--out", tmp_path / "out") == 0
        assert mbym("validate", path, "--out", tmp_path / "alone", "--max-draws", 20) == 1
        sent = pickle.dumps(Decided(mb.translate(path), None, Thresholds()))
        assert not any(secret in own for own in (sent, *map(Path.read_bytes, (tmp_path / "alone").iterdir())))
        said = [*capsys.readouterr(), caplog.text, repr(read_inla(path))]
        assert secret.decode() not in "".join(said + [file.read_text() for file in (tmp_path / "out").iterdir()])


@pytest.mark.slow
@pytest.mark.usefixtures("reference_data")
def test_generic2s_constraints_and_rank_deficiencies_are_told_apart():
    fit = stand_in(**references.arguments("generic2_gaussian"))
    saved = read_inla(references.inla_folder("generic2_gaussian") / "fit.rds")

    def obstacles(saved, **model):
        return "".join(against(relabelled(fit, model), saved).obstacles)

    assert not obstacles(changed(saved, matrix=fit._result.dataset.structure))
    assert "not the fit's C" in obstacles(changed(saved, matrix=2 * fit._result.dataset.structure))
    assert "set sum_to_zero = false, rankdef = 0." in obstacles(saved, rankdef=1)
    joint = changed(saved, options={"constr": True})
    assert 'set sum_to_zero = true, constraint = "joint", rankdef = 1.' in obstacles(joint, sum_to_zero=True)
    assert not obstacles(joint, sum_to_zero=True, constraint="joint")
    field = changed(saved, options={"extraconstr": None}, sums=sparse.csr_array(np.repeat([[0.0, 1]], 50, axis=1)))
    assert not obstacles(field, sum_to_zero=True)
    assert 'constraint = "field"' in obstacles(field, sum_to_zero=True, constraint="joint")
    fit._result.dataset = dataclasses.replace(fit._result.dataset, structure=lattice(1, 50).laplacian)
    assert "rankdef = 0" in obstacles(saved)
    assert not obstacles(saved, rankdef=0)


# What each saved fit has that a BYM2 with Poisson counts lacks.
LACKED = {
    "germany_covariate_rw2": '"x" (RW2 model)',
    "germany_shared_copy": '"s2" (Copy)',
    "glasgow_besag_ar1": '"Besags ICAR model" for "area"',
    "nc_monthly_negbin": '"month" (RW1 model)',
    "ohio_bernardinelli": '"idarea1" (IID model)',
    "ohio_kh_1": '"area.time" (IID model)',
    "ohio_kh_2": '"area.int" (IID model)',
    "ohio_kh_2_generic0": '"area.time" (Generic0 model)',
    "ohio_kh_3": '"time" (RW2 model)',
    "ohio_kh_4": '"area.int" (Besags ICAR model)',
    "ohio_kh_4_generic0": '"area.time" (Generic0 model)',
    "ohio_kh_none": '"time.iid" (IID model)',
    "penn_fay_herriot": "given scale",
    "penn_strata": '"county_age" (IID model)',
    "scotland_besagproper": '"Proper version of Besags ICAR model" for "Region"',
    "scotland_leroux": '"Generic1 model" for "Region"',
    "scotland_zip": "zero-probability",
    "sids_binomial_weights": "given weights",
    "sids_replicate": 'repeats "id" over 2',
    "sids_shared_copy": '"id2" (Copy)',
}


@pytest.mark.parametrize("name", slow_but(["scotland_leroux", "sids_replicate"], LACKED))
def test_whole_saved_fits_are_read_and_what_the_fit_lacks_is_named(name, reference_data):
    folder = references.inla_folder(name)
    saved, graph = read_inla(folder / "fit.rds"), mb.read_graph(folder / "graph.graph")
    rows = np.arange(len(saved.predictor))
    index = next((saved.data[own.name] for own in saved.terms if own.model == "BYM2 model"), rows % graph.n + 1)
    table = pd.DataFrame({"area": np.asarray(index, int), "y": rows % 7, "E": 3.0, "row": rows})
    fit = stand_in("y ~ 1 + row", table, graph, area="area", expected="E", preset="inla", phi="uniform")
    saved.criteria, saved.predictor_marginals, saved.effect_marginals = {}, [], {}
    result = against(fit, saved)
    assert says(result, LACKED[name])
    assert LACKED[name] in repr(result)
    assert set(read_inla(folder).effects) == set(saved.effects)
