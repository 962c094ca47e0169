"""Every structure and product of the table, against its dense Gaussian."""

import copy
import pickle

import jax
import numpy as np
import numpyro
import pytest
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import log_density

from mbym_jax import distributions as md

from samples import jit
from structure_cases import CASES, cases, is_proper, point

pytestmark = pytest.mark.usefixtures("x64")

PROPER = [name for name, case in CASES.items() if is_proper(case)]
# One case for each kind of field, support and layout.
KINDS = [
    *("rw1", "rw2-no-trend", "ar1-fractional-constrained", "exchangeable", "besagproper", "generic0"),
    *("generic1-constrained", "type-4-rw2", "both-improper", "bym2-by-ar1", "mbym-by-rw1", "mmodel-by-ar1"),
]


@cases(["rw2", "ar1-fractional-constrained", "exchangeable", "generic0-singular", "type-4"])
def test_density_and_gradient_equal_the_dense_gaussian(case):
    vector, oracle = point(case), case.oracle(*case.parameters)
    value, (by_event, by_parameters) = jit(
        jax.value_and_grad(lambda event, parameters: case.build(*parameters).log_prob(event), (0, 1))
    )(vector.reshape(case.shape), case.parameters)
    assert value == pytest.approx(oracle.log_prob(vector), abs=1e-8)
    np.testing.assert_allclose(by_event.ravel(), -oracle.precision @ vector, atol=1e-8)

    for at, slope in enumerate(by_parameters):
        direction = np.random.default_rng(at).normal(size=np.shape(slope))
        direction = direction + direction.T
        ahead, behind = (
            case.oracle(*(p + step * direction if i == at else p for i, p in enumerate(case.parameters)))
            for step in (1e-6, -1e-6)
        )
        expected = (ahead.log_prob(vector) - behind.log_prob(vector)) / 2e-6
        assert np.sum(slope * direction) == pytest.approx(expected, rel=1e-5, abs=1e-5)


@cases(["type-4-rw2"], [*KINDS, "rw2-unscaled-level-only"])
def test_batches_vmap_support_and_shapes(case):
    vectors = np.stack([point(case, 1), point(case, 2)])
    events = vectors.reshape(2, *case.shape)
    batched = tuple(np.stack([p, 0.9 * np.asarray(p)]) for p in case.parameters)
    expected = [[case.oracle(*(p[i] for p in batched)).log_prob(vector) for i in range(2)] for vector in vectors]
    # Each of these breaks as few constraints as it can.
    constraints = case.oracle(*case.parameters).constraints
    broken = (vectors[0] + np.linalg.pinv(constraints, rtol=1e-10).T).reshape(-1, *case.shape)

    @jit
    def run(batched, events):
        distribution = case.build(*batched)
        transform = biject_to(distribution.support)
        free = transform.inv(events)
        mapped = jax.vmap(lambda own, event: own.log_prob(event))(jax.vmap(case.build)(*batched), events)
        densities = distribution.log_prob(events[:, None]), mapped
        return distribution, densities, free, transform(free), distribution.support(broken)

    distribution, (broadcast, mapped), free, back, allowed = run(batched, events)
    assert (distribution.batch_shape, distribution.event_shape) == ((2,), case.shape)
    np.testing.assert_allclose(broadcast, expected, atol=1e-8)
    np.testing.assert_allclose(mapped, np.diag(expected), atol=1e-8)
    assert not allowed.any()

    transform = biject_to(distribution.support)
    assert transform.inverse_shape(events.shape) == free.shape
    assert transform.forward_shape(free.shape) == events.shape
    assert transform.domain.event_dim == free.ndim - 1
    assert free[0].size == case.oracle(*case.parameters).basis.shape[1]
    np.testing.assert_allclose(back, events, atol=1e-12)
    assert np.linalg.norm(free) == pytest.approx(np.linalg.norm(events))


@cases(["rw2-no-trend", "ar1-fractional-constrained", "type-4"], PROPER)
def test_draws_have_exactly_the_dense_covariance(case, monkeypatch):
    """A draw is linear in its noise, so the draws from all unit vectors are a root of the covariance."""
    count, used = 2 * np.prod(case.shape) + 1, 0

    def unit_vectors(key, shape):
        nonlocal used
        size, axis = np.prod(shape) // count, shape.index(count)
        used += size
        return np.moveaxis(np.eye(count)[:, used - size : used].reshape(count, *np.delete(shape, axis)), 0, axis)

    monkeypatch.setattr(jax.random, "normal", lambda key, shape: jax.numpy.asarray(unit_vectors(key, shape)))
    root = jit(lambda key: case.build(*case.parameters).sample(key, (count,)))(jax.random.key(0)).reshape(count, -1)
    np.testing.assert_allclose(root.T @ root, case.oracle(*case.parameters).covariance, atol=1e-9)


@cases([], ["ar1-negative", "bym2-by-ar1", "mmodel-by-ar1"])
def test_random_draws_of_a_batch_have_each_members_covariance(case):
    count = 1000
    batched = tuple(np.stack([p, 0.5 * np.asarray(p)]) for p in case.parameters)
    draws = jit(jax.vmap(lambda key: case.build(*batched).sample(key, (count // 2,))))(
        jax.random.split(jax.random.key(0))
    )
    assert draws.shape == (2, count // 2, 2, *case.shape)
    for member in range(2):
        oracle = case.oracle(*(p[member] for p in batched))
        root = oracle.basis @ np.linalg.cholesky(oracle.basis.T @ oracle.precision @ oracle.basis)
        white = draws[:, :, member].reshape(count, -1) @ root
        # Whitened, every covariance has a known standard error. 6 of them covers 5,000 entries.
        identity = np.eye(white.shape[1])
        assert (abs(white.T @ white / count - identity) / np.sqrt(1 + identity)).max() < 6 / count**0.5


@cases(["rw2", "bym2-by-improper"], sorted({*KINDS, "rw2", *(name for name in CASES if "improper" in name)}))
def test_the_non_centred_form_is_the_same_density_with_its_jacobian(case):
    def model():
        with numpyro.handlers.reparam(config={"z": md.NonCentred()}):
            numpyro.sample("z", case.build(*case.parameters))

    def at(free):
        sites = {}
        for name, part in case.build(*case.parameters).standard_parts().items():
            transform = biject_to(part.support)
            shape = transform.inverse_shape(part.event_shape)
            sites[f"z_{name}"], free = transform(free[: np.prod(shape)].reshape(shape)), free[np.prod(shape) :]
        value, trace = log_density(model, (), {}, sites)
        return trace["z"]["value"].ravel(), (trace["z"]["value"].ravel(), value)

    oracle = case.oracle(*case.parameters)
    free = np.random.default_rng(3).normal(size=oracle.basis.shape[1])
    jacobian, (drawn, value) = jit(jax.jacfwd(at, has_aux=True))(free)
    np.testing.assert_allclose(oracle.constraints @ jacobian, 0, atol=1e-10)
    assert value == pytest.approx(oracle.log_prob(drawn) + np.linalg.slogdet(oracle.basis.T @ jacobian)[1], abs=1e-8)


@cases(["rw2", "rw2-by-icar"], [name for name in CASES if name not in PROPER])
def test_an_improper_distribution_refuses_to_draw(case):
    with pytest.raises(NotImplementedError, match="improper"):
        jax.eval_shape(lambda key: case.build(*case.parameters).sample(key), jax.random.key(0))


@cases([], ["rw2-no-trend", "exchangeable", "generic1-constrained", "bym2-by-ar1", "type-4-rw2"])
def test_a_used_distribution_can_be_pickled_and_works_in_single_precision(case):
    original = case.build(*case.parameters)
    vector = point(case)
    expected = case.oracle(*case.parameters).log_prob(vector)
    twin = copy.deepcopy(pickle.loads(pickle.dumps(original)))
    assert jit(twin.log_prob)(vector.reshape(case.shape)) == pytest.approx(expected, abs=1e-8)

    def use(key, event):
        single = case.build(*case.parameters)
        return single.log_prob(event), single.log_prob(single.sample(key, (500,)))

    with jax.enable_x64(False):
        value, of_draws = jit(use)(jax.random.key(0), vector.reshape(case.shape).astype(np.float32))
    assert value.dtype == of_draws.dtype == np.float32
    assert value == pytest.approx(expected, rel=1e-4)
    assert np.isfinite(of_draws).all()
