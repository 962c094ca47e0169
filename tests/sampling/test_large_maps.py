"""What the sampler does only on large maps, brought down to small ones."""

import numpy as np
import pytest
from frame_cases import space_time
from scipy.spatial.distance import cdist

import mbym_jax as mb
from mbym_jax.sampling import thresholds
from mbym_jax.sampling.target.density import Target
from mbym_jax.sampling.warmup.jump_count import Distances, choose_jumps
from mbym_jax.sampling.warmup.root_choice import Roots
from mbym_jax.sampling.warmup.spread import pooled
from mbym_jax.sampling.warmup.surrogate_fit import FIELDS, surrogate_of

from samples import counts, lattice, problem, standard_errors_from

pytestmark = pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")

GRAPH = lattice(18, 18)
GIVEN = {"area": "area", "expected": "E", "chains": 2, "method": "sparse", "progress": False}
SECOND_ORDER = {"latent": "generic2", "tau_v": 0.1, "tau_u": 50.0}
SECOND_ORDER["C"] = (GRAPH.laplacian @ GRAPH.laplacian).toarray() + 0.1 * np.eye(GRAPH.n)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("settings", "thinned"), [({"latent": "icar"}, True), (SECOND_ORDER, False)], ids=["icar", "C"]
)
def test_only_a_structure_with_a_dominant_diagonal_is_thinned(settings, thinned):
    roots = Roots(Target(problem(counts(1, GRAPH), GRAPH, "y ~ 1", **settings).model))
    assert (roots.thinned(roots.first, np.full(GRAPH.n, 3.0)).thinning_shift is not None) == thinned


@pytest.mark.slow
@pytest.mark.parametrize("factor", ["areas", "lanes"])
def test_a_thinned_and_steered_fit_agrees_with_a_plain_one_and_extends(factor, monkeypatch, as_if_large, tmp_path):
    given = {"formula": "y ~ 1 + x", "table": counts(1, GRAPH), "graph": GRAPH, "latent": "icar", "warmup": 200} | GIVEN
    if factor == "lanes":
        table = space_time(graph=GRAPH, years=(2001, 2002, 2003))
        given |= {"formula": "y ~ 1 + x + icar(area):iid(year)", "table": table, "latent": None, "time": "year"}
    whole = mb.fit(**given, seed=2)
    monkeypatch.setattr(thresholds, "WORTH_THINNING", 0)
    as_if_large()
    thinned = mb.fit(**given)
    assert thinned.run["tuning"]["steered"]
    assert thinned.run["tuning"]["factor"] == factor
    assert [fit.run["tuning"]["thinned"] for fit in (whole, thinned)] == [False, True]
    assert thinned.converged
    assert abs(standard_errors_from(thinned, whole.summary()[["mean", "mcse_mean"]].T.to_dict("list"))).max() < 4
    one, other = (fit.areas(diagnostics=True) for fit in (whole, thinned))
    assert (abs(one["mean"] - other["mean"]) / np.hypot(one["mcse_mean"], other["mcse_mean"])).max() < 5

    mb.fit(**given, draws=300, out=tmp_path / "short")
    extended = mb.extend(mb.load(tmp_path / "short"), 1000, progress=False)
    assert extended.idata["posterior"].equals(thinned.idata["posterior"])


@pytest.mark.slow
def test_a_structure_whose_thinned_factor_could_break_down_is_left_whole(monkeypatch):
    monkeypatch.setattr(thresholds, "WORTH_THINNING", 0)
    given = SECOND_ORDER | {"warmup": 10, "draws": 10}
    assert not mb.fit("y ~ 1", counts(1, GRAPH), GRAPH, **GIVEN, **given).run["tuning"]["thinned"]


@pytest.mark.parametrize(("noise", "active"), [(0.0, True), (2.0, False)])
def test_the_surrogate_finds_the_average_over_fields_or_else_is_not_used(noise, active):
    rng, count = np.random.default_rng(0), 90
    field, x = np.arange(count) % FIELDS, rng.normal(size=(2, count, 3))
    typical, tilts = np.arange(count) // FIELDS % 2 == 0, rng.normal(0, 0.15, (FIELDS, 3))

    def truth(x):
        return 8 * (x[:, 0] / 3 - np.exp(x[:, 0] / 3)) - np.square(x[:, 1] - x[:, 0] / 2) / 2 - x[:, 2] ** 2 / 2

    x[0, ~typical] *= 1.4
    values = truth(x[0]) + 100 * field + (x[0] * (tilts - tilts.mean(axis=0))[field]).sum(axis=1)
    values[np.flatnonzero(~typical)[0]] = np.nan
    found = surrogate_of(x[0], 3, field, values + rng.normal(0, noise, count), np.zeros(count), typical)
    assert found.active == active
    if active:
        near = np.exp(-cdist((x[1] - found.centre) * found.scale, found.anchors, "sqeuclidean") / 2)
        assert (near @ found.weights - truth(x[1])).std() < 0.1 < 1 < truth(x[1]).std()


@pytest.mark.parametrize(("steered", "jumps"), [(False, 1), (True, 2)])
def test_one_steered_jump_is_too_few_however_far_it_goes(steered, jumps):
    """With one, Type III on all of Spain had a bulk ESS of 587 in 2,000 draws, but a tail ESS of 228."""
    distances = Distances(by_jumps=np.full(4, 0.7), jumps=1, gradients=2.0)
    assert choose_jumps(distances, 200_000, 1e8, steered=steered) == jumps


def test_laplaces_bias_does_not_spoil_the_proposal():
    """It does not shrink as the map grows, though the posterior does."""
    rng = np.random.default_rng(0)
    hypers = pooled(rng.normal(size=(120, 12)), rng.normal(size=(112, 12)) + np.repeat([17, 1.5], [3, 9]))
    assert abs(hypers.mean(axis=0)).max() < 0.75
    assert hypers.std(axis=0).max() < 1.4


def test_laplaces_draws_stay_where_they_are_if_a_few_of_the_chains_agree():
    rng = np.random.default_rng(0)
    laplace, drawn = rng.normal(size=(112, 12)), rng.normal(size=(9, 12)) + 1
    np.testing.assert_array_equal(pooled(drawn, laplace), np.concatenate([drawn, laplace[:110]]))
