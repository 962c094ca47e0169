"""What the sampler does only on large maps, brought down to small ones."""

import numpy as np
import pytest

import mbym_jax as mb
from mbym_jax.sampling import factoring
from mbym_jax.sampling.proposal import Proposal
from mbym_jax.sampling.tuning import pooled

from samples import counts, lattice, standard_errors_from

pytestmark = pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")

GRAPH = lattice(18, 18)
GIVEN = {"area": "area", "expected": "E", "chains": 2, "progress": False}


def test_a_thinned_fit_agrees_with_a_whole_one_and_extends_from_its_files(monkeypatch, tmp_path):
    given = {"formula": "y ~ 1 + x", "table": counts(1, GRAPH), "graph": GRAPH, "latent": "icar", "warmup": 200} | GIVEN
    whole = mb.fit(**given, seed=2)
    monkeypatch.setattr(factoring, "WORTH_THINNING", 0)
    thinned = mb.fit(**given)
    assert [fit.run["tuning"]["thinned"] for fit in (whole, thinned)] == [False, True]
    assert thinned.converged
    assert abs(standard_errors_from(thinned, whole.summary()[["mean", "mcse_mean"]].T.to_dict("list"))).max() < 4
    one, other = (fit.areas(diagnostics=True) for fit in (whole, thinned))
    assert (abs(one["mean"] - other["mean"]) / np.hypot(one["mcse_mean"], other["mcse_mean"])).max() < 5

    mb.fit(**given, draws=300, out=tmp_path / "short")
    extended = mb.extend(mb.load(tmp_path / "short"), 1000, progress=False)
    np.testing.assert_array_equal(*(fit.idata["posterior"]["effect"] for fit in (extended, thinned)))


def test_a_structure_whose_thinned_factor_could_break_down_is_left_whole(monkeypatch):
    monkeypatch.setattr(factoring, "WORTH_THINNING", 0)
    second_order = (GRAPH.laplacian @ GRAPH.laplacian).toarray() + 0.1 * np.eye(GRAPH.n)
    given = {"latent": "generic2", "C": second_order, "tau_v": 0.1, "tau_u": 50.0, "warmup": 10, "draws": 10}
    assert not mb.fit("y ~ 1", counts(1, GRAPH), GRAPH, **GIVEN, **given).run["tuning"]["thinned"]


def test_a_pilot_with_biased_intercepts_does_not_spoil_the_proposal():
    """On 100,000 areas Laplace's intercepts are 17 standard deviations out, and its hyperparameters 1 or 2."""
    rng = np.random.default_rng(0)
    pilot = rng.normal(size=(112, 12)) + np.repeat([17, 1.5], [3, 9])
    thetas = pooled(rng.normal(size=(120, 12)), pilot)
    proposal, left = Proposal.fit(thetas[:, :3], thetas[:, 3:])
    assert abs(thetas.mean(axis=0)).max() < 0.75
    assert abs(proposal.drag).max() < 0.4
    assert left.std(axis=0).max() < 1.4


def test_a_pilot_that_agrees_with_a_few_draws_stays_where_it_is():
    rng = np.random.default_rng(0)
    pilot, drawn = rng.normal(size=(112, 12)), rng.normal(size=(9, 12)) + 1
    np.testing.assert_array_equal(pooled(drawn, pilot), np.concatenate([drawn, pilot[:110]]))
