"""The density in standard coordinates is NumPyro's own for the user's function, times the Jacobian of the map."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro_models as models
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import distributions as dist
from numpyro import handlers, sample
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import log_density, potential_energy
from numpyro_models import N
from own_models import without_jacobian
from scipy import spatial

import mbym_jax as mb
from mbym_jax import distributions as ours
from mbym_jax.distributions.base import Effect
from mbym_jax.runs.own_model.preparing import traced
from mbym_jax.runs.own_model.standardising import in_standard_coordinates
from mbym_jax.sampling.moves.block import SpectralTuning
from mbym_jax.sampling.standard import spectral_layout
from mbym_jax.sampling.standard.spectral_frame import SpectralFrame
from mbym_jax.sampling.target.density import Target
from mbym_jax.sampling.warmup.spectral_pilot import PilotFitter
from mbym_jax.traced.call import ModelCall

from samples import GRAPH, jit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def misfits(function, monkeypatch, other_arguments=()):
    """How far from constant the excess over NumPyro's density is: of the standardised model, and of the sampler's."""
    monkeypatch.setattr(spectral_layout, "MOST_BORDER", 6)  # or so small a map would lie wholly in the border
    model = traced(ModelCall(function, (), {}))
    frame, observations = SpectralFrame(Target(model)), model.observations()
    pilot, count = PilotFitter(frame).first(observations), model.hyper.size
    centre = pilot.expansion.theta[model.fixed.size :]
    standard = in_standard_coordinates(function, model, frame, SpectralTuning(pilot, centre, np.eye(count) / 4, 1))

    def unconstrained(position):
        ours = handlers.trace(handlers.substitute(standard, {"standard": position})).get_trace(*other_arguments)
        values = {name: ours[name]["value"] for name in model.user.names("unknown")}
        theirs = handlers.trace(handlers.substitute(function, values)).get_trace(*other_arguments)
        free = {name: biject_to(theirs[name]["fn"].support).inv(value) for name, value in values.items()}
        return ravel_pytree(free)[0], free

    def excesses(position):
        jacobian, free = jax.jacrev(unconstrained, has_aux=True)(position)
        wanted = jnp.linalg.slogdet(jacobian)[1] - potential_energy(function, other_arguments, {}, free)
        hyper, log_stretch = SpectralTuning(pilot, centre, np.eye(count) / 4, 1).hyperparameters(
            position, frame.target.coordinates.long_tailed
        )
        of_sampler, _ = frame.log_density(observations, pilot, hyper, position[count:])
        of_standard, _ = log_density(standard, other_arguments, {}, {"standard": position})
        return jnp.array([of_standard, of_sampler + log_stretch]) - wanted

    compiled, rng = jit(excesses), np.random.default_rng(0)
    return np.ptp([compiled(rng.normal(size=count + frame.size)) for _ in range(4)], axis=0)


@pytest.mark.parametrize("function", models.MODELS, ids=lambda function: function.__name__)
def test_both_densities_are_numpyros_times_the_jacobian(function, monkeypatch):
    assert misfits(function, monkeypatch).max() < 1e-7


_POINTS = np.random.default_rng(0).uniform(size=(N, 2))
MESH = mb.Mesh(_POINTS, spatial.Delaunay(_POINTS).simplices)


def the_rest_of_ours():
    sigma, share, matrix = models.scale(), models.share(), GRAPH.laplacian + np.eye(N)
    root = sigma * np.array([[1, 0], [0.5, 1]])
    vectors = [
        ours.IID(GRAPH, sigma, sum_to_zero=True),
        ours.RW1(N, sigma, cyclic=True),
        ours.Exchangeable(N, sigma, share),
        ours.BesagProper(GRAPH, sigma, share),
        ours.Generic0(matrix, sigma, constraints=models.X[None]),
        ours.Generic1(GRAPH.adjacency, sigma, share),
        ours.Matern(MESH, 2 * share, sigma),
    ]
    columns = [sample(type(effect).__name__, effect) for effect in vectors]
    columns.append(sample("Generic2", ours.Generic2(matrix, 1 / sigma, 1 / share))[0])
    columns += list(sample("IMCAR", ours.IMCAR(GRAPH, scale_tril=root)).T)
    columns += list(sample("PMCAR", ours.PMCAR(GRAPH, scale_tril=root, alpha=share)).T)
    sample("y", dist.Normal(jnp.array(columns), 0.5), obs=np.cos(np.arange(12 * N)).reshape(12, N))


def test_so_they_are_for_every_other_distribution_of_ours(monkeypatch):
    used = "BYM BYM2 ICAR Leroux RW2 AR1 Kronecker ProperCAR MultivariateBYM MModel"
    used += " IID RW1 Exchangeable BesagProper Generic0 Generic1 Generic2 IMCAR PMCAR Matern"
    assert set(used.split()) == {name for name in ours.__all__ if issubclass(getattr(ours, name), Effect)}
    assert misfits(the_rest_of_ours, monkeypatch).max() < 1e-7


def test_a_standardised_model_follows_the_data_of_each_call(monkeypatch):
    of_standard, of_sampler = misfits(models.bym2, monkeypatch, (models.Y[::-1],))
    assert of_standard < 1e-7
    assert of_sampler > 1  # which has the first data


def test_the_check_fails_without_the_jacobian(monkeypatch):
    with without_jacobian():
        assert misfits(models.bym2, monkeypatch).min() > 0.1
