"""The sparse sampler's target is the NumPyro model's density plus a Jacobian, for every model and family."""

import jax
import numpy as np
import pytest
from frame_cases import MODELS
from numpyro.infer.util import potential_energy

from mbym_jax.distributions.support import GroupZeroSumTransform, Layout
from mbym_jax.models.observations import observations_of
from mbym_jax.sampling.standard.cholesky_frame import SparseFactorisation
from mbym_jax.sampling.standard.fixed_effects import FixedScale
from mbym_jax.sampling.standard.interface import Standard
from mbym_jax.sampling.target.density import Position, Target
from mbym_jax.sampling.warmup.adaptation import constant_mean

import dense
from samples import jit, problem
from selection import slow_but

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", slow_but(["bym2", "mmodel"], MODELS))
def test_target_is_the_numpyro_density_plus_its_jacobian(name):
    _, dataset, model = problem(**MODELS[name])
    target, observations = Target(model), observations_of(dataset, model.family)
    rng, (outcomes, areas) = np.random.default_rng(0), model.shape
    theta = target.coordinates.start + 0.3 * rng.normal(size=target.coordinates.size)
    free_field = rng.normal(size=(outcomes, model.field.dimension))
    residual = rng.normal(size=model.shape) if target.has_noise else None

    @jit
    def both(theta, free_field, residual, beta, expansion):
        approximation = target.approximate(observations, beta, expansion)
        field = GroupZeroSumTransform(model.field.groups, Layout(False, False))(free_field)
        ours, _ = target.log_density(Position(theta, field, residual), approximation)
        sites, jacobian = target.coordinates.split(theta) | {"effect_field": free_field}, np.eye(1)
        if target.has_noise:
            form = model.form(target.coordinates.decode(theta)[0])

            def noise(residual):
                effect = target.log_density(Position(theta, field, residual), approximation)[1]
                return jax.numpy.linalg.solve(form.noise_loading.T, effect - form.field_loading.T @ field)

            sites["effect_noise"] = noise(residual)
            jacobian = jax.jacfwd(noise)(residual).reshape(outcomes * areas, -1)
        shape = model.latent.distribution(target.coordinates.decode(theta)[0]).columns_shape()
        sites = {name: v.reshape(*shape[:-1], -1) if name.startswith("effect") else v for name, v in sites.items()}
        return ours, -potential_energy(model, (observations,), {}, sites), jacobian

    expansion = rng.normal(size=len(dataset.terms)) / 5, rng.normal(size=model.shape) / 5
    ours, numpyros, jacobian = both(theta, free_field, residual, *expansion)
    assert np.isfinite(ours)
    assert ours == pytest.approx(numpyros + np.linalg.slogdet(jacobian)[1], abs=1e-8)


def rough_standardiser(settings, coupled, rng):
    """One whose approximation and regression are arbitrary, and a basis of the fields that meet the constraints."""
    _, dataset, model = problem(**settings)
    target, groups = Target(model), model.field.groups
    expansion = rng.normal(size=len(dataset.terms)) / 5, rng.normal(size=model.shape) / 5
    approximation = target.approximate(observations_of(dataset, model.family), *expansion)
    basis = dense.Gaussian(np.eye(13), groups.indicator.toarray()).basis
    regression = constant_mean(target, rng.normal(size=model.shape) @ basis @ basis.T)
    regression = regression._replace(
        slopes=regression.slopes + rng.normal(size=regression.slopes.shape) @ basis @ basis.T / 9 * groups.count
    )
    others, levels = target.intercepts.others, target.intercepts.directions
    scale = FixedScale(others + levels.sum(axis=1, keepdims=True), others.T, 1.3)
    factorisation = jax.device_put(SparseFactorisation.of(model, coupled is True, relinked=coupled == "relinked"))
    return factorisation.standardiser(target, approximation, regression._replace(refinements=1), scale), basis


@pytest.mark.parametrize(
    ("name", "coupled"),
    slow_but(
        [("mmodel", False), ("imcar", True)],
        [
            (name, False)
            for name in ("bym-unscaled", "no-edges", "generic2", "leroux", "mbym-3", "iid", "negative-binomial")
        ]
        + [("mmodel", False), ("mmodel", True), ("imcar", True), ("mbym-3", True), ("mbym-3", "relinked")],
    ),
)
def test_a_frames_density_is_the_target_plus_the_jacobian_of_its_map(name, coupled):
    rng = np.random.default_rng(0)
    standardiser, basis = rough_standardiser(MODELS[name], coupled, rng)
    target, approximation, model = standardiser.target, standardiser.approximation, standardiser.target.model
    groups, fixed = model.field.groups, target.coordinates.fixed

    @jit
    def both(theta, field, residual, auxiliary):
        frame = standardiser.frame_at(theta.at[:fixed].add(0.3))
        point = standardiser.to_standard(frame, Position(theta, field, residual), auxiliary)
        ours, (beta, rebuilt, effect) = standardiser.evaluate(frame, point)
        ours -= jax.numpy.linalg.slogdet(frame.fixed_scale.axes)[1]
        expected, expected_effect = target.log_density(Position(theta, field, residual), approximation)
        return ours - expected, point.field, (beta - theta[:fixed], rebuilt - field, effect - expected_effect)

    gaps, (outcomes, areas) = [], model.shape
    for theta in target.coordinates.start + 0.4 * rng.normal(size=(3, target.coordinates.size)):
        residual, x = rng.normal(size=model.shape) if target.has_noise else None, rng.normal(size=model.shape)

        def at(x, theta=theta, residual=residual):
            return both(theta, x[:, groups.count :] @ basis.T, residual, x[:, : groups.count])

        gap, standard, errors = at(x)
        assert max(abs(error).max() for error in errors) < 1e-9
        steps = np.eye(x.size).reshape(-1, outcomes, areas)
        inverse_jacobian = [(at(x + step)[1] - standard).ravel() for step in steps]
        gaps.append(gap + np.square(x[:, : groups.count]).sum() / 2 + np.linalg.slogdet(inverse_jacobian)[1])
    np.testing.assert_allclose(gaps, -outcomes * np.log(groups.sizes).sum() / 2, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "coupled"),
    slow_but([("bym2", False)], [("bym2", False), ("mmodel", False), ("negative-binomial", False), ("imcar", True)]),
)
def test_tabulating_a_frame_changes_neither_its_map_nor_its_density(name, coupled):
    """Trajectories use the tabulated frame and jumps the plain one, at the same standard coordinates."""
    rng = np.random.default_rng(0)
    standardiser = rough_standardiser(MODELS[name], coupled, rng)[0]
    target, shape = standardiser.target, standardiser.target.model.shape
    residual = rng.normal(size=shape) if target.has_noise else None
    point = Standard(rng.normal(size=target.coordinates.fixed) / 3, rng.normal(size=shape), residual)

    @jit
    def both(theta, point):
        plain = standardiser.frame_at(theta)
        frames = plain, standardiser.for_trajectory(plain)
        assert frames[1].newton_step is not None
        return [jax.value_and_grad(standardiser.evaluate, 1, has_aux=True)(frame, point) for frame in frames]

    plain, tabulated = both(target.coordinates.start + 0.4 * rng.normal(size=target.coordinates.size), point)
    for expected, found in zip(jax.tree.leaves(plain), jax.tree.leaves(tabulated), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10, equal_nan=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Explicitly requested dtype")
@pytest.mark.parametrize(
    "name",
    slow_but(["bym2", "mmodel"], ["bym2", "generic2", "car", "imcar", "mmodel", "mbym-factor", "negative-binomial"]),
)
def test_one_model_serves_both_precisions_at_once(name):
    priors = {"bym2": {"preset": "inla"}, "mmodel": {"covariance": np.eye(2) + 1}}.get(name, {})
    _, dataset, model = problem(**MODELS[name] | priors)
    target, zeros, programs = Target(model), np.zeros(model.shape), []
    approximation = target.approximate(observations_of(dataset, model.family), np.zeros(2), zeros)
    given = jax.device_get(
        (Position(target.coordinates.start, zeros, zeros if target.has_noise else None), approximation)
    )
    for double in (True, False, True):
        with jax.enable_x64(double):
            gradient = jax.grad(lambda position, approximation: target.log_density(position, approximation)[0])
            programs.append(jax.make_jaxpr(gradient)(*jax.tree.map(np.copy, given)))
        assert ("f32" if double else "f64") not in str(programs[-1])
