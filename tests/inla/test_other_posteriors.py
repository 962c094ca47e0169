"""A saved fit whose file shows another posterior than the fit's does not pass, however close its numbers are."""

import dataclasses
import gzip
import pickle
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up_inla import closure, language, to_r
from scipy import sparse, special, stats

import mbym_jax as mb
from mbym_jax.data.files.r_objects import read_r_object
from mbym_jax.data.files.r_stream import _unpacked
from mbym_jax.data.files.text import read_bytes
from mbym_jax.inla.compare.agreement import Thresholds
from mbym_jax.inla.read.from_tables import read_tables
from mbym_jax.models.priors.internal import read_log_density
from mbym_jax.runs.validation import Decided

import references
from inla_cases import (
    against,
    edited,
    fails,
    read_file,
    reference_object,
    relabelled,
    says,
    slim,
    stand_in,
    tables,
    with_fixed,
)
from samples import lattice, mbym
from selection import slow_but

HYPER = "hyperparameters"


def test_expressions_are_worked_out_and_never_run(tmp_path):
    def density(text):
        return read_log_density(f"expression: {text}")(theta, np)

    theta = np.linspace(-3, 3, 7)
    beta = """a = 2; b = 3.5e0; p = exp(theta)/(1+exp(theta));
        logdens = lgamma(a+b)-lgamma(a)-lgamma(b)+(a-1)*log(p)+(b-1)*log(1-p); return(logdens+log(p*(1-p)))"""
    np.testing.assert_allclose(
        density(beta), stats.beta.logpdf(special.expit(theta), 2, 3.5) + stats.logistic.logpdf(theta)
    )
    np.testing.assert_allclose(density("lambda = 2; return(-x^2 / lambda);"), -(theta**2) / 2)
    for text in (f"open('{tmp_path / 'x'}', 'w')", "x.real", "x + y", "exp(x, x)", "", "(" * 900):
        with pytest.raises(mb.InputError, match="cannot be read"):
            density(text)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def bym2(shipped, reference_data):
    return mb.load(shipped("sids_bym2")), slim(reference_object("sids74_bym2"))


@pytest.fixture(scope="module")
def leroux(reference_fit):
    return reference_fit("scotland_leroux"), slim(reference_object("scotland_leroux"))


def calling(term, formula="SID74 ~ NWPROP", **variables):
    """The changes that give a saved fit another f(), and these variables in the frame that called inla()."""
    return {".args/formula": language(f"{formula} + f({term})"), ".args/.parent.frame": closure(**variables).tag}


def logging(*components):
    return {"logfile": ["section=[id]", *(f" size[{size}] scale[{scale}]" for size, scale in components)]}


def prior(place, **entries):
    return {f"all.hyper/random/0/hyper/{place}/{key}": value for key, value in entries.items()}


def fixed_at(saved, place, theta):
    """Its first term with the second of two hyperparameters fixed."""
    changes = prior(place, fixed=True, initial=theta)
    for key in ("summary.hyperpar", "internal.summary.hyperpar"):
        columns = {name: column.numbers()[:1] for name, column in saved[key].items()}
        changes[key] = to_r(columns, **{"row.names": saved[key].attribute("row.names").strings()[:1]})
    return edited(saved, changes)


def without_frame(saved):
    """The evaluated arguments of f() are gone, so that the formula is read."""
    return edited(saved, prior(0, **{"to.theta": None}) | prior(1, **{"to.theta": None}) | {"logfile": None})


ZERO_PROBABILITY = {"theta": {"name": "p", "prior": "normal", "param": np.array([0, 1]), "fixed": True, "initial": -9}}
BYM2 = "id, model='bym2', graph=W"


@pytest.mark.slow
class TestSavedFits:
    """The numbers stay those that pass, so only what the file shows can stop them."""

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({".args/family": "zeroinflatedpoisson1", "all.hyper/family/0/hyper": ZERO_PROBABILITY}, "Another family"),
            ({".args/family": "cenpoisson"}, 'the family "cenpoisson"'),
            ({"misc/linkfunctions/names": "identity"}, 'the link "identity"'),
            ({".args/lp.scale": np.ones(100)}, "lp.scale"),
            ({".args/E": np.ones(1)}, "expected count"),
            ({".args/weights": np.full(100, 0.99)}, "the weight differs"),
            ({"all.hyper/fixed/1/prior.prec": 1}, "NWPROP has normal(0, 1) in INLA"),
            (calling(f"{BYM2}, constr=F"), "does not sum to zero"),
            (calling(f"{BYM2}, scale_model=F"), "is not scaled"),
            (calling(f"{BYM2}, diagonal=0.1"), "a diagonal that matters"),
            (calling(f"{BYM2}, extraconstr=A"), "extraconstr as well"),
            (logging((100, 0.59)), "scale factor 0.59"),
            (logging((98, 0.58598), (2, 0.25)), "2 areas with the scale factor 0.25, 98 areas"),
            (calling(BYM2, W=lattice(10, 10).adjacency.toarray()), "linked in only one"),
            ({"model.random": "BYM model"} | prior(1, prior="loggamma", param=np.ones(2)), 'INLA has "BYM model"'),
            ({"size.random/0/nrep": 2}, "do not have the size that size.random states"),
        ],
    )
    def test_another_posterior_is_undecided(self, bym2, change, message):
        result = against(bym2[0], edited(bym2[1], change))
        assert set(result.verdicts.values()) == {"undecided"}
        assert message in result.reasons[0]

    @pytest.mark.parametrize(
        ("options", "advice"),
        [
            ("constr=F, scale_model=T", "set sum_to_zero = false"),
            ("scale_model=F", "set scale = false."),
            ("scale_model=T, rankdef=2", "set rankdef = 2."),
            ("scale_model=T, diagonal=0.1", "set diagonal = 0.1."),
        ],
    )
    def test_the_key_that_would_repeat_inla_is_named(self, reference_data, options, advice):
        """R-INLA's bym2 has no use for rankdef, and ours none for the first two keys, so this is a besag."""
        fit, saved = stand_in(**references.arguments("sids74_besag")), slim(reference_object("sids74_besag"))
        assert not against(fit, saved).obstacles
        result = against(fit, edited(saved, calling(f"id, model='besag', graph=W, {options}")))
        assert advice in " ".join(result.obstacles)

    def test_the_same_graph_and_scale_factor_pass(self, bym2):
        fit, saved = bym2
        result = against(fit, edited(saved, calling(BYM2, W=(fit.graph.adjacency + sparse.eye_array(100)).toarray())))
        assert result.passed
        assert not result.unchecked
        assert against(fit, edited(saved, logging((100, 0.58598)))).passed

    def test_an_extraconstr_may_state_the_usual_sum(self, bym2):
        def stated(sums):
            return edited(bym2[1], calling(f"{BYM2}, constr=F, extraconstr=list(A=A, e=0)", A=sums))

        assert against(bym2[0], stated(np.repeat([[0.0, 2]], 100, axis=1))).passed
        assert says(against(bym2[0], stated(np.ones((1, 200)))), "INLA has constraints of its own")

    def test_what_the_file_lacks_is_taken_on_trust_and_the_rest_is_still_checked(self, bym2):
        saved = edited(bym2[1], calling(f"{BYM2}, constr=flag"))
        result = against(bym2[0], saved)
        assert result.passed
        assert {"the constraints and scaling", "the hyperpriors"} <= set(result.unchecked)
        assert "save(flag" in result.reasons[0]
        assert says(against(bym2[0], edited(saved, {".args/E": np.ones(1)})), "expected count")
        result = against(bym2[0], edited(saved, {".args/family": None}))
        assert result.passed
        assert "the family" in result.unchecked

    def test_the_fits_areas_may_be_in_another_order_than_inlas(self, bym2):
        order, given = np.random.default_rng(0).permutation(100), references.arguments("sids74_bym2")
        table, adjacency = pd.read_csv(given["table"]), mb.read_graph(given["graph"]).adjacency
        graph = mb.Graph(adjacency[order][:, order], table["FIPS"][order])
        assert not against(stand_in(**given | {"graph": graph, "order": None}), bym2[1]).obstacles
        wrong = mb.Graph(adjacency, table["FIPS"][order])
        assert says(against(stand_in(**given | {"graph": wrong, "order": None}), bym2[1]), "It is another graph")

    @pytest.mark.parametrize(
        "priors",
        [{"sigma": "pc(0.8, 0.01)"}, {"sigma": "halfnormal(0.3)"}, {"phi": "pc(0.5, 0.7)"}, {"fixed": "normal(0, 2)"}],
        ids=str,
    )
    def test_other_priors(self, bym2, priors):
        result = against(relabelled(bym2[0], **priors), bym2[1])
        assert set(result.verdicts.values()) == {"undecided"}
        assert result.reasons[0].startswith("Other priors")
        assert f"in INLA and {next(iter(priors.values()))} in the fit" in result.reasons[0]

    def test_a_prior_that_the_fits_files_do_not_hold_is_unchecked(self, bym2):
        result = against(relabelled(bym2[0], sigma="<HalfNormal>"), bym2[1])
        assert result.passed
        assert result.unchecked == ["the prior of sigma"]
        assert says(against(relabelled(bym2[0], sigma="<HalfNormal>", phi="beta(5, 1)"), bym2[1]), "phi has pc(")

    @pytest.mark.parametrize("prior", ["wide", "normal(0, 20)", "flat"])
    def test_wide_priors_pass_with_a_remark(self, bym2, prior):
        result = against(relabelled(bym2[0], intercept=prior, fixed={"NWPROP": prior}, sigma="pc(0.5, 0.1)"), bym2[1])
        assert result.passed
        assert "differ harmlessly" in result.reasons[0]

    def test_hyperparameters_fixed_on_either_side(self, bym2):
        fit = bym2[0]
        assert says(against(with_fixed(fit, "phi", 0.5), bym2[1]), "phi is fixed in the fit")
        saved = fixed_at(bym2[1], 1, 0.0)
        assert says(against(fit, saved), "The fit's phi has no partner", "phi is fixed at 0.5 in INLA")
        assert says(against(with_fixed(fit, "phi", 0.4), saved), "phi is fixed at 0.5 in INLA")
        assert not against(with_fixed(fit, "phi", 0.5), saved).obstacles
        assert not against(with_fixed(fit, "phi", 0.7), fixed_at(bym2[1], 1, 0.847)).obstacles

    def test_the_summary_that_users_read_must_follow_from_the_internal_one(self, bym2):
        medians = bym2[1]["summary.hyperpar"]["0.5quant"].numbers() * [3, 1]
        assert fails(against(bym2[0], edited(bym2[1], {"summary.hyperpar/0.5quant": medians})), HYPER)
        frames = tables(references.inla_folder("sids74_bym2"))
        frames["summary_hyperpar"]["0.5quant"] = medians
        assert fails(mb.validate(bym2[0], frames), HYPER)

    def test_one_terms_precision_is_not_paired_with_anothers(self, bym2):
        frames = tables(references.inla_folder("sids74_bym2"))
        frames["internal_summary_hyperpar"].iloc[0, 0] = "Log precision for year"
        effect = frames.pop("summary_random_term")
        frames["summary_random"] = pd.concat([effect[:5].assign(term="year"), effect.assign(term="id")])
        result = mb.validate(bym2[0], frames)
        assert list(result.table.query("group == @HYPER")["quantity"]) == ["phi"]
        assert says(result, 'random term "year"', "The fit's sigma has no partner")


@pytest.mark.slow
class TestLeroux:
    @staticmethod
    def with_matrix(saved, matrix):
        term = "Region, model='generic1', Cmatrix=C, constr=T"
        return edited(without_frame(saved), calling(term, "Counts ~ X", **matrix))

    def test_generic1_is_lerouxs_model(self, leroux):
        fit, saved = leroux
        result = against(fit, saved)
        assert result.passed
        assert not result.obstacles + result.unchecked
        assert list(result.table.query("group == @HYPER")["quantity"]) == ["sigma", "alpha"]
        assert mb.validate(fit, references.inla_folder("scotland_leroux")).verdicts == result.verdicts
        assert against(fit, self.with_matrix(saved, {"C": 3 * (np.eye(56) - fit.graph.laplacian)})).passed
        result = against(fit, self.with_matrix(saved, {}))
        assert result.passed
        assert result.unchecked == ["Cmatrix"]

    def test_with_another_matrix_or_as_a_copy_it_is_not(self, leroux):
        fit, saved = leroux
        laplacian = fit.graph.laplacian.toarray()
        for matrix in (fit.graph.adjacency.toarray(), laplacian, laplacian - np.eye(56)):
            assert says(against(fit, self.with_matrix(saved, {"C": matrix})), "Cmatrix is not I - (D - W)")
        assert says(against(fit, edited(saved, {"model.random": "Copy"})), "Another model", "a copy")

    def test_the_determinant_is_part_of_the_prior(self, leroux):
        fit, saved = leroux
        constrained = {"determinant": "constrained"}
        assert says(against(relabelled(fit, constrained), saved), 'determinant = "unconstrained"')
        bigdm = prior(0, prior="expression: return(-x/2)") | prior(1, prior="logitbeta", param=np.ones(2))
        saved = edited(saved, bigdm)
        assert against(relabelled(fit, sigma="flat", alpha="uniform"), saved).passed
        assert against(relabelled(fit, constrained, sigma="flat", alpha="beta(1, 1.5)"), saved).passed
        assert says(against(relabelled(fit, alpha="uniform"), saved), "sigma has flat in INLA")
        saved = edited(saved, prior(0, prior="expression: return(-x^2)"))
        assert says(against(relabelled(fit, alpha="uniform"), saved), "sigma has a prior given as an expression")
        saved = edited(saved, prior(0, prior="expression: return(digamma(x))"))
        result = against(relabelled(fit, alpha="uniform"), saved)
        assert result.passed
        assert result.unchecked == ["the prior of sigma"]
        assert says(against(relabelled(fit, alpha="beta(5, 1)"), saved), "alpha has beta(1, 1) in INLA")

    def test_besagproper_is_lined_up_but_has_other_priors(self, leroux):
        saved = slim(reference_object("scotland_besagproper"))
        result = against(relabelled(leroux[0], {"sum_to_zero": False}), saved)
        assert len(result.obstacles) == 1
        assert says(result, "besagproper has independent priors")
        log_tau, log_d = saved["internal.summary.hyperpar"]["0.5quant"].numbers()
        for name, median in {
            "alpha": 1 / (1 + np.exp(log_d)),
            "sigma": (np.exp(log_tau) * (1 + np.exp(log_d))) ** -0.5,
        }.items():
            assert np.median(result._marginals[name][1].x) == pytest.approx(median, rel=0.02)

    def test_besagproper_with_a_fixed_diagonal_is_lerouxs_model(self, leroux):
        """With d = 3, alpha is 1 / 4, and the precision is 4 tau."""
        saved = fixed_at(slim(reference_object("scotland_besagproper")), 1, np.log(3))
        fit = with_fixed(relabelled(leroux[0], {"sum_to_zero": False}), "alpha", 0.25)
        assert not against(relabelled(fit, sigma="gamma_precision(1, 1.25e-4)"), saved).obstacles
        assert says(against(relabelled(fit, sigma="gamma_precision(1, 0.05)"), saved), "Other priors")

    def test_the_users_environment_variables_reach_no_output(self, leroux, tmp_path, capsys, caplog):
        """The secret takes the place of the first value of ``eenv``, in the frame that the Cmatrix is read from."""
        secret, raw = (
            b"planted-secret-7f3a",
            _unpacked(read_bytes(references.inla_folder("scotland_leroux") / "fit.rds")),
        )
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
        said = [*capsys.readouterr(), caplog.text, repr(read_file(path))]
        assert secret.decode() not in "".join(said + [file.read_text() for file in (tmp_path / "out").iterdir()])


@pytest.mark.slow
@pytest.mark.usefixtures("reference_data")
def test_generic2s_constraints_and_rank_deficiencies_are_told_apart():
    fit = stand_in(**references.arguments("generic2_gaussian"))
    structure = fit._result.dataset.structure.toarray()

    def obstacles(options="", variables=(), **model):
        """The mode is left out, and the effects are 0, so that they obey any constraint."""
        changes = calling(f"idx, model='generic2', Cmatrix=C{options}", "y ~ 1", **dict(variables))
        return "".join(against(relabelled(fit, model), edited(saved, changes)).obstacles)

    saved = slim(reference_object("generic2_gaussian"))
    zeros = {"summary.fixed/mean": np.zeros(1), "summary.linear.predictor/mean": np.zeros(50)}
    zeros |= {"summary.random/idx/mean": np.zeros(100), "mode": None}
    saved = edited(saved, zeros | {"marginals.fixed": None, "summary.fixed/sd": np.full(1, 100)})
    assert not obstacles(variables={"C": structure})
    assert "not the fit's C" in obstacles(variables={"C": 2 * structure})
    assert "set rankdef = 0." in obstacles(rankdef=1)
    assert 'set constraint = "joint"' in obstacles(", constr=T", sum_to_zero=True)
    assert 'set sum_to_zero = true, constraint = "joint", rankdef = 1.' in obstacles(", constr=T")
    assert not obstacles(", constr=T", sum_to_zero=True, constraint="joint")
    field = ", extraconstr=list(A=A, e=0)", {"A": np.repeat([[0.0, 1]], 50, axis=1)}
    assert not obstacles(*field, sum_to_zero=True)
    assert 'constraint = "field"' in obstacles(*field, sum_to_zero=True, constraint="joint")
    # The field then has a flat level, which a flat intercept would share.
    saved, fit = edited(saved, {"all.hyper/fixed/0/prior.prec": 1}), relabelled(fit, intercept="normal(0, 1)")
    fit._result.dataset = dataclasses.replace(fit._result.dataset, structure=lattice(1, 50).laplacian)
    assert "rankdef = 0" in obstacles()
    assert not obstacles(rankdef=0)


# What each saved fit has that a BYM2 with Poisson counts lacks.
LACKED = {
    "germany_covariate_rw2": '"x" (RW2 model)',
    "germany_shared_copy": '"s2" (Copy)',
    "glasgow_besag_ar1": '"area" (Besags ICAR model, in 5 groups',
    "nc_monthly_negbin": '"month" (RW1 model',
    "ohio_bernardinelli": '"idarea1" (IID model)',
    "ohio_kh_1": '"area.time" (IID model)',
    "ohio_kh_2": '"area.int" (IID model,',
    "ohio_kh_2_generic0": '"area.time" (Generic0 model)',
    "ohio_kh_3": '"time" (RW2 model)',
    "ohio_kh_4": '"area.int" (Besags ICAR model,',
    "ohio_kh_4_generic0": '"area.time" (Generic0 model)',
    "ohio_kh_none": '"time.iid" (IID model)',
    "penn_fay_herriot": "known standard error",
    "penn_strata": '"county_age" (IID model)',
    "scotland_besagproper": '"Proper version of Besags ICAR model" for "Region"',
    "scotland_leroux": '"Generic1 model" for "Region"',
    "scotland_zip": "zero-probability",
    "sids_binomial_weights": "the weight differs",
    "sids_replicate": '"id" (BYM2 model, in 2 groups or replicates)',
    "sids_shared_copy": '"id2" (Copy)',
}


@pytest.mark.parametrize("name", slow_but(["scotland_leroux", "sids_replicate"], LACKED))
def test_whole_saved_fits_are_read_and_what_the_fit_lacks_is_named(name, reference_data):
    folder = references.inla_folder(name)
    saved, graph = read_file(folder / "fit.rds"), mb.read_graph(folder / "graph.graph")
    rows = np.arange(len(saved.predictor))
    index = next((saved.data[own.name] for own in saved.terms if own.model == "BYM2 model"), rows % graph.n + 1)
    table = pd.DataFrame({"area": np.asarray(index, int), "y": rows % 7, "E": 3.0, "row": rows})
    fit = stand_in("y ~ 1 + row", table, graph, area="area", expected="E", preset="inla", phi="uniform")
    result = against(fit, slim(reference_object(name)))
    assert says(result, LACKED[name])
    assert LACKED[name] in repr(result)
    assert set(read_tables(folder).effects) == set(saved.effects)
