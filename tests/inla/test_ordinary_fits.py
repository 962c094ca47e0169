"""Fits as people save them: in lists and workspaces, without marginals, in classic mode, and with edited graphs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up_inla import AREAS, LAPLACIAN, Hyper, MadeUp, W, graph_object, to_r
from made_up_models import BESAG, IID, scaled, with_prior
from made_up_quirks import HALVES, PIECES_AND_ISLAND, TWO_PIECES, one_scale, stale_besag, sums_over
from scipy import linalg

import mbym_jax as mb
from mbym_jax.cli import main
from mbym_jax.data.files.r_objects import RValue
from mbym_jax.data.files.r_stream import RNode
from mbym_jax.inla.read import finding
from mbym_jax.inla.read.r_terms import matrix_of
from mbym_jax.inla.translate import translate_object
from mbym_jax.inla.translate.source.tables import extrapolated
from mbym_jax.models.priors.internal import read_log_density, shifted, table_of

from inla_cases import against, read_file, says, stand_in

ON_G = MadeUp([replace(BESAG, text="f(area, graph=g)")])


def as_fit(made_up):
    return to_r(made_up.contents(), **{"class": ["inla"]})


@pytest.fixture
def saving(monkeypatch):
    """Makes any path hold these R objects, where the name "" is that of saveRDS()."""

    def save(objects):
        held = {name: RValue(to_r(value)) for name, value in objects.items()}
        monkeypatch.setattr(finding, "read_r_objects", lambda path: held)

    return save


def test_the_one_fit_is_found_at_any_depth(saving):
    saving({"": {"table": np.ones(3), "results": (None, {"fit": as_fit(MadeUp([BESAG]))})}})
    assert list(finding.find_fits(Path("fit.rds"))) == ["results.2.fit"]
    assert mb.translate("fit.rds").keywords["latent"] == "icar"
    assert list(read_file("fit.rds").effects) == ["area"]


def test_several_fits_go_by_their_names(saving):
    besag, iid = as_fit(MadeUp([BESAG])), as_fit(MadeUp([IID]))
    saving({"models": {"besag": besag, "no space/at all": iid}, "older": (besag, {"besag": iid})})
    names = ["models.besag", "models.no_space_at_all", "older.1", "older.2.besag"]
    assert list(finding.find_fits(Path("fits.RData"))) == names
    for name in ("models.besag", "models$besag", 'models[["besag"]]', "older[[1]]"):
        assert mb.translate("fits.RData", name=name).keywords["latent"] == "icar"
    assert "iid(" in mb.translate("fits.RData", name="no space/at all").keywords["formula"]
    for name in (None, "besag"):
        with pytest.raises(mb.InputError, match=r'several.*"models\.besag".*"older\.2\.besag".*--name'):
            mb.translate("fits.RData", name=name)
    with pytest.raises(mb.InputError, match='no inla called "bym"'):
        mb.translate("fits.RData", name="bym")


def test_each_fit_of_a_file_gets_a_row_of_its_own(saving, tmp_path, capsys):
    models = {
        name: as_fit(MadeUp([replace(IID, text=f"f(area, model='{name}')", model=name)])) for name in ("ou", "fgn")
    }
    saving({"": models})
    assert main(["validate", "fits.rds", "--out", str(tmp_path), "--quiet"]) == 2
    printed = capsys.readouterr().out.splitlines()
    assert all(any(line.startswith(f"{name}:") and f'model "{name}"' in line for line in printed) for name in models)


def test_a_graph_beside_the_fit_is_used_unless_another_is_given(saving):
    saving({"fit": as_fit(ON_G), "g": W})
    translation = mb.translate("fit.RData")
    assert np.array_equal(translation.keywords["graph"].adjacency.toarray(), W)
    assert any("saved apart from the fit" in check for check in translation.checks)
    assert mb.translate("fit.RData", graph=1 - np.eye(AREAS)).keywords["graph"].n_edges == 15


def test_the_only_graph_beside_the_fit_is_tried_whatever_its_name(saving):
    others = {"covariance": np.linalg.inv(LAPLACIAN + 1), "coarser": 1 - np.eye(3)}
    saving({"": {"fit": as_fit(ON_G), "graph": W, "again": graph_object(W), **others}})
    translation = mb.translate("fit.rds")
    assert np.array_equal(translation.keywords["graph"].adjacency.toarray(), W)
    assert any("The object graph, which was saved apart" in check for check in translation.checks)
    saving({"": {"fit": as_fit(ON_G), "queen": W, "rook": TWO_PIECES}})
    with pytest.raises(mb.InputError, match="g, is not in the file"):
        mb.translate("fit.rds")


def test_an_edited_graph_beside_the_fit_keeps_its_old_components(saving):
    made_up = stale_besag(HALVES)
    saving({"": {"fit": as_fit(replace(made_up, data={})), "g": made_up.data["g"]}})
    assert np.array_equal(mb.translate("fit.rds").keywords["objects"]["constraints1"].toarray(), sums_over(HALVES))


@pytest.mark.parametrize("written", ["nb", "inla_read_graph(nb)", "nb2mat(nb, style='W')"])
def test_an_nb_is_a_graph(written):
    lists = tuple(np.flatnonzero(row) + 1 if row.any() else np.zeros(1) for row in PIECES_AND_ISLAND)
    sums = sums_over([0, 0, 0, 1, 1, 2])
    term = replace(BESAG, text=f"f(area, graph={written}, scale_model=T)", sums=sums)
    translation = MadeUp([term], {"nb": to_r(lists, **{"class": ["nb"]})}).translated()
    assert np.array_equal(translation.keywords["graph"].adjacency.toarray(), PIECES_AND_ISLAND)


def test_placeholders_are_no_results():
    made_up, nothing = MadeUp([IID]), np.full((3, 2), np.nan)
    density = np.column_stack([np.arange(5), np.ones(5)])
    contents = made_up.contents() | {
        "marginals.fixed": {"(Intercept)": nothing, "x": density},
        "marginals.random": {"area": np.nan},
        "marginals.linear.predictor": {"1": np.nan, "2": density},
        "internal.marginals.hyperpar": {"Theta0 for area": nothing},
        "summary.fitted.values": {"mean": nothing[:, 0], "sd": nothing[:, 0]},
        "waic": {"waic": np.nan},
    }
    saved = made_up.translated(contents).saved
    assert list(saved.fixed_marginals) == ["x"]
    assert not any([saved.effect_marginals["area"], saved.predictor_marginals, saved.theta_marginals, saved.criteria])
    assert saved.fitted is None


def test_a_fit_that_bigdm_merged_is_refused_for_that():
    made_up = MadeUp([BESAG])
    with pytest.raises(mb.InputError, match=r"bigDM merged it.*no one posterior"):
        made_up.translated(made_up.contents() | {"misc": (), "logfile": {"Submodel.1": ["a"], "Submodel.2": ["b"]}})


def test_a_scale_factor_that_the_log_lacks_is_said_to_be_unchecked():
    checks = MadeUp([replace(BESAG, text="f(area, graph=W, scale_model=T)")]).translated().checks
    assert "The scale factors of f(area) are not in R-INLA's log, and were not checked." in checks


def test_one_scale_for_a_map_in_pieces_is_held_against_the_log():
    made_up = one_scale(TWO_PIECES, Hyper())
    with pytest.raises(mb.InputError, match="not the graph that R-INLA had"):
        made_up.translated(made_up.contents() | {"logfile": ["section=[area]", "size[6] scale[0.6]"]})


def test_other_constraints_in_the_log_need_a_graph_that_is_borne_out():
    """An unscaled graph with a link too many looks just like one that was edited."""
    made_up = replace(stale_besag(HALVES, "scale_model=F"), data={})
    log = ["section=[area]"]
    for number, row in enumerate(sums_over(HALVES)):
        log += [f"Constraint[{number}]", *(f" A[{node}] = {weight:f}" for node, weight in enumerate(row))]
    with pytest.raises(mb.InputError, match=r"on 2 groups of areas.*--objects"):
        made_up.translated(made_up.contents() | {"logfile": log}, graph=W)
    objects = {"g": RValue(graph_object(W, HALVES))}
    assert "links were edited" in made_up.translated(made_up.contents() | {"logfile": log}, objects=objects).cautions[0]


def test_means_that_miss_their_constraint_in_classic_mode_are_a_caution_without_the_mode():
    unconstrained = [replace(BESAG, sums=None)]
    (caution,) = MadeUp(unconstrained, arguments={"inla.mode": "classic"}).translated().cautions
    assert "constraints of f(area) could not be checked" in caution
    with pytest.raises(mb.InputError, match="should sum to zero"):
        MadeUp(unconstrained, arguments={"inla.mode": "compact"}).translated()


@pytest.mark.parametrize(("log_precision", "sd"), [(13.8155, None), (6, np.exp(-3))])
def test_the_noise_of_classic_mode_is_a_term_where_it_shows(log_precision, sd):
    noise = {"hyper": {"theta": Hyper(fixed_at=log_precision).entry()}}
    translation = MadeUp([BESAG], arguments={"inla.mode": "classic", "control.predictor": noise}).translated()
    assert translation.keywords.get("priors", {}).get("predictor_noise", {}).get("sigma") == pytest.approx(sd)


def as_table(theta, density):
    return "table: " + " ".join(map(str, [*theta, *density]))


def test_a_table_goes_on_as_in_r_inla():
    """A line is its own spline. R-INLA continues it where it rises, and holds it where it falls."""
    theta, beyond = np.arange(-2.0, 3), np.array([-5.0, 0.5, 6])
    np.testing.assert_allclose(extrapolated(as_table(theta, 2 * theta), beyond), [-10, 1, 12])
    np.testing.assert_allclose(extrapolated(as_table(theta[::-1], 2 * theta), beyond), [4, -1, -4])
    # A natural spline through (0, 0), (1, 1) and (2, 0) is 1.5 x - 0.5 x^3 on its first piece.
    assert read_log_density("table: 0 1 2 0 1 0")(np.array(0.5), np) == pytest.approx(0.6875)


@pytest.mark.parametrize("text", ["table: -3 0 1 4 0 2 1 -2", "expression: a = 2; b = exp(t) * 1e-1; return(a*t - b)"])
def test_a_prior_can_be_shifted(text):
    theta = np.array([-1.0, 2.5])
    np.testing.assert_allclose(read_log_density(shifted(text, -7.0))(theta - 7, np), read_log_density(text)(theta, np))


@pytest.mark.parametrize(("low", "high", "wider"), [(-3, 3, None), (-3, 0.1, (-3, 1.1)), (0.5, 3, (-1, 3))])
def test_a_table_is_extended_to_where_r_inlas_posterior_lies(low, high, wider):
    """That is at 0, with the sd 0.1."""
    theta = np.linspace(low, high, 9)
    translation = with_prior(as_table(theta, theta), ()).translated()
    knots, density = table_of(translation.keywords["priors"]["f_area"]["sigma"])
    np.testing.assert_allclose(knots[[0, -1]], wider or (low, high))
    np.testing.assert_allclose(density, knots, atol=1e-8)
    assert [f"from {low} to {high}" in caution for caution in translation.cautions] == ([True] if wider else [])


def test_draws_that_run_on_to_the_new_end_of_a_table_are_refused():
    theta = np.linspace(-3, 0.1, 9)
    (extension,) = with_prior(as_table(theta, -theta), ()).translated().extensions
    extension.check_draws(np.random.default_rng(0).normal(0, 0.1, 1000))
    with pytest.raises(mb.InputError, match=r"from -3 to 0\.1.*no posterior"):
        extension.check_draws(np.linspace(-0.2, 1.1, 1000))


def test_a_plain_fit_is_not_taken_for_one_on_an_edited_graph():
    made_up = stale_besag(HALVES)
    fresh = replace(made_up, data={"g": graph_object(W)})
    fit = stand_in(**fresh.translated().keywords)
    for saved, expected in ((made_up, True), (fresh, False)):
        result = against(fit, RValue(to_r(saved.contents())))
        assert bool(says(result, "before its graph was edited")) == expected


@pytest.mark.slow
def test_a_bym2_under_given_constraints_has_the_posterior_of_its_closed_form():
    sums, y = sums_over(HALVES), np.array([1.5, 0.2, 0.9, -0.4, -1.8, 0.3])
    formula, table = "y ~ 0 + bym2(area, constraints=A, name='b')", pd.DataFrame({"area": np.arange(AREAS) + 1, "y": y})
    given = {"area": "area", "family": "gaussian", "noise": 0.5, "sigma": 1.0, "phi": 0.8, "objects": {"A": sums}}
    fit = mb.fit(formula, table, mb.Graph(W), **given, progress=False)
    basis = linalg.null_space(sums)
    spatial = 0.8 * basis @ np.linalg.inv(basis.T @ scaled(LAPLACIAN) @ basis) @ basis.T
    prior = spatial + 0.2 * np.eye(AREAS)
    gain = np.linalg.inv(prior + 0.25 * np.eye(AREAS))
    sd, draws = np.sqrt(np.diag(prior - prior @ gain @ prior)), fit._result.posterior["b"].values.reshape(-1, AREAS)
    # Four Monte Carlo errors, at the 400 effective draws that a converged fit has at the least.
    assert (abs(draws.mean(axis=0) - prior @ gain @ y) < 4 * sd / 20).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=4 / np.sqrt(800))
    parts = fit.parts()["spatial"].to_numpy()
    np.testing.assert_allclose(sums @ parts, 0, atol=1e-9)
    assert (abs(parts - spatial @ gain @ y) < 4 * sd / np.sqrt(200)).all()


@pytest.fixture
def current(reference_data):
    return lambda name: next((reference_data / "reference" / "inla_current" / name).glob("fit.*"))


def without(fit, *names):
    """The fit less some of its elements."""
    kept = {name: value._node for name, value in fit.items() if name not in names}
    return RValue(to_r(kept))


def without_graph(fit):
    """As if the graph had been a global of a model that keeps no frame. Returns the fit and its graph."""
    graph = translate_object(fit, Path("fit.rds"), None, None, None).keywords["graph"]
    for _, term in fit["all.hyper"]["random"].items():
        for _, hyper in term["hyper"].items():
            hyper["to.theta"]._node.tag = None
    fit[".args"][".parent.frame"]._node.value = [RNode(RValue().type)] * 3
    return fit, graph


SAVED = {
    "edited_graph": "2 groups of 50, 50 areas",
    "one_scale": "by 584365",
    "table_ends": "from -5 to 5",
    "classic_noise": "noise with the sd 0.001",
    **dict.fromkeys(("fit_in_list", "no_marginals", "classic_means", "fractional_trials"), ""),
    **dict.fromkeys(("workspace", "graph_is_nb", "one_triangle"), ""),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVED)
def test_a_saved_fit_needs_no_flag(name, current):
    cautions = mb.translate(current(name)).cautions
    assert [SAVED[name] in caution for caution in cautions] == ([True] if SAVED[name] else [])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["edited_graph", "one_scale", "table_ends", "classic_noise"])
def test_inla_is_not_blamed_for_what_it_was_told_to_do(name, current):
    verdicts = mb.validate(current(name), progress=False).verdicts
    assert verdicts["fixed effects"] == verdicts["risks"] == "agrees"
    assert verdicts["hyperparameters"] in ("agrees", "close")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["classic_means", "no_marginals"])
def test_a_wrong_graph_is_caught_and_the_right_one_is_not(name, current):
    fit, graph = without_graph(finding.find_fit(current(name), None).fit)

    def translated(fit, adjacency):
        return translate_object(fit, Path("fit.rds"), mb.Graph(adjacency), None, None)

    def reordered(order):
        return graph.adjacency[order][:, order]

    linked = graph.adjacency.tolil()
    linked[0, 99] = linked[99, 0] = 1
    for saved in (fit, without(fit, "mode")):
        assert not [own for own in translated(saved, graph.adjacency).cautions if "graph" in own]
        with pytest.raises(mb.InputError, match="do not follow the neighbours"):
            translated(saved, reordered(np.random.default_rng(0).permutation(graph.n)))
        with pytest.raises(mb.InputError, match="not the graph that R-INLA had"):
            translated(saved, linked)
    assert "If the graph is wrong" in translated(fit, reordered([99, *range(1, 99), 0])).cautions[0]


@pytest.mark.slow
def test_two_areas_out_of_order_are_caught_in_a_bym2(current):
    fit, beside = finding.find_fit(current("workspace"), None)
    order = [99, *range(1, 99), 0]
    with pytest.raises(mb.InputError, match="do not follow the neighbours"):
        translate_object(fit, Path("fit.rds"), None, {"nbrs": matrix_of(beside["nbrs"])[order][:, order]}, None)


@pytest.mark.slow
@pytest.mark.parametrize("islands", [[], [40], [40, 77]])
def test_former_islands_are_found_from_the_log_and_the_mode(islands, current):
    """The mode of a bym2 is moved to where it would be, had those areas been left out of the constraint."""
    fit, beside = finding.find_fit(current("workspace"), None)
    spatial, mainland = fit["mode"]["x"]._node.value[200:300], ~np.isin(np.arange(100), islands)
    shift = np.zeros(len(fit["mode"]["x"].numbers()))
    shift[200:300] = -spatial[mainland].mean()
    fit["mode"]["x"]._node.value = fit["mode"]["x"].numbers() + shift
    keywords = translate_object(fit, Path("fit.rds"), mb.Graph(matrix_of(beside["nbrs"])), None, None).keywords
    found = keywords["objects"]["constraints1"].toarray()[0] if "objects" in keywords else np.ones(100)
    assert np.array_equal(found, mainland)


@pytest.mark.slow
def test_a_phi_beyond_the_table_of_its_pc_prior_is_refused_with_the_range(current):
    fit, beside = finding.find_fit(current("workspace"), None)
    fit = without(fit, "internal.marginals.hyperpar")
    for _, column in fit["internal.summary.hyperpar"].items():
        column._node.value = column.numbers() + np.array([0, 11])
    with pytest.raises(mb.InputError, match=r'"Logit phi for area" is a table from -12\.69 to 12'):
        translate_object(fit, Path("fit.rds"), None, None, None, beside=beside)
