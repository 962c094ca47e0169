"""Which sampler a fit starts with, whatever the spelling of its model."""

import numpy as np
import pytest
from frame_cases import term_problem

import mbym_jax as mb
from mbym_jax.sampling import thresholds
from mbym_jax.sampling.coordinates import Coordinates
from mbym_jax.sampling.plan import plan
from mbym_jax.sampling.standard import spectral_layout

from samples import GRAPH, counts, lattice, problem

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")]


def planned(given):
    return plan(given.model, given.settings.sampler)


@pytest.mark.parametrize(
    ("side", "outcomes", "structure", "settings", "expected"),
    [
        (5, 1, "icar", {}, "spectral"),
        (5, 1, "icar", {"jumps": 3}, "sparse"),
        (5, 1, "icar", {"method": "sparse"}, "sparse"),
        (5, 1, "bym", {}, "sparse"),
        (30, 1, "icar", {}, "sparse"),
        (30, 1, "icar", {"jumps": 0}, "spectral"),
        (30, 1, "icar", {"device": "cpu", "chain_method": "vectorized"}, "spectral"),
        (30, 5, "mbym", {}, "sparse"),
        (30, 5, "mmodel", {"loadings": "free"}, "spectral"),
        (5, 1, "icar", {"method": "whitened_nuts"}, "whitened_nuts"),
    ],
)
def test_auto_takes_the_spectral_sampler_for_small_maps_weak_jumps_and_devices(
    side, outcomes, structure, settings, expected
):
    graph, of_sampler = lattice(side, side), {key: value for key, value in settings.items() if key != "loadings"}
    term = f"{structure}(area, loadings='free')" if "loadings" in settings else f"{structure}(area)"
    as_latent = problem(counts(outcomes, graph), graph, latent=structure, **settings)
    as_term = problem(counts(outcomes, graph), graph, formula=f"y ~ 1 + x + {term}", **of_sampler)
    assert planned(as_latent) == planned(as_term)
    assert planned(as_term).sampler == expected
    assert as_latent.settings.sampler == as_term.settings.sampler


def test_many_hyperparameters_are_moved_by_gradients_unless_the_basis_is_too_large(monkeypatch):
    given = problem(counts(5, lattice(5, 5)), lattice(5, 5))
    assert Coordinates.count(given.model) == Coordinates(given.model).size == 2 + 20
    monkeypatch.setattr(thresholds, "MOST_HYPERPARAMETERS", 19)
    assert planned(given)[:2] == ("spectral", "jumps mix slowly with 20 hyperparameters")
    monkeypatch.setattr(thresholds, "MOST_LEVELS", 12)
    assert planned(given).sampler == "sparse"


def test_a_map_too_large_for_a_dense_basis_stays_on_the_device_and_says_how(monkeypatch, caplog):
    monkeypatch.setattr(spectral_layout, "MOST_BORDER", 0)
    monkeypatch.setattr(thresholds, "MOST_LEVELS", 12)
    assert planned(problem(chain_method="vectorized")).sampler == "whitened_nuts"
    assert planned(term_problem("y ~ 1 + icar(area):rw1(year)", jumps=0)).sampler == "whitened_nuts"
    assert caplog.text.count("a dense basis for 13 levels is too large") == 2
    with pytest.raises(mb.InputError, match="whose limit is 12"):
        problem(method="spectral")


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ({"method": "sparse", "jumps": 0}, "jumps = 0"),
        ({"method": "sparse", "precision": "float32"}, "jumps run only on the CPU"),
        ({"chain_method": "vectorized", "jumps": 2}, "jumps run only on the CPU"),
        ({"method": "whitened_nuts", "jumps": 2}, "makes no jumps"),
    ],
)
def test_settings_that_cannot_all_hold_get_a_notice(settings, told, caplog):
    assert planned(term_problem("y ~ 1 + rw1(year)", **settings)).sampler != "sparse"
    assert told in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "sparse", "whitened_nuts"])
def test_the_spelling_of_a_model_does_not_change_its_draws(method):
    given = {"area": "area", "outcome": "cause", "expected": "E", "method": method, "progress": False}
    given |= {"chains": 2, "warmup": 60, "draws": 30}
    latent = mb.fit("y ~ 1 + x", counts(), GRAPH, latent="mbym", **given)
    term = mb.fit("y ~ 1 + x + mbym(area, name='m')", counts(), GRAPH, **given)
    assert latent.run["plan"] == term.run["plan"]
    assert latent.run["tuning"] == term.run["tuning"]
    for one, other in [("effect", "m"), ("phi", "m_phi"), ("beta", "beta")]:
        np.testing.assert_array_equal(latent.idata["posterior"][one], term.idata["posterior"][other])
