"""The sparse sampler's frames, against NumPyro's density of the model and dense algebra."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from frame_cases import AREA_CASES, MODELS, TERM_CASES, case, frames_of, model_density, space_time, term_problem
from scipy import linalg

from mbym_jax.distributions.support import PLAIN

from samples import jit, lattice, problem
from selection import slow_but

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("root", ["joint", "lanes"])
@pytest.mark.parametrize("name", slow_but([], TERM_CASES))
def test_a_frame_has_the_density_of_the_model_with_its_jacobian(name, root):
    check_density(frames_of(case(name), root))


@pytest.mark.parametrize("name", slow_but(["bym2", "mmodel"], MODELS))
def test_so_has_the_first_frame_of_every_latent_structure_and_family(name):
    check_density(frames_of(problem(**MODELS[name]), None))


@pytest.mark.parametrize("name", slow_but([], AREA_CASES))
def test_so_has_a_frame_with_each_areas_own_block(name):
    check_density(frames_of(case(name), "areas"))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "root"), [("with_a_border", "areas"), ("covariates", "lanes"), ("car", "lanes")])
def test_so_has_a_thinned_frame(name, root):
    frames, whole = frames_of(case(name), root, np.full(13, 8.0)), frames_of(case(name), root)
    assert len(frames.root.arrays["pattern"].rows) < len(whole.root.arrays["pattern"].rows)
    check_density(frames)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "root"), [("y ~ 0 + cause + x + imcar(area)", "areas"), ("y ~ 1 + x + icar(area):iid(year)", "lanes")]
)
def test_a_thinned_frame_is_nearly_standard_for_a_covariate_that_the_field_can_replace(formula, root):
    """The data are strong and the covariate is smooth, so its precision is what a large difference leaves."""
    graph = lattice(12, 12)
    table = space_time(2 if root == "areas" else 1, graph, years=(2001, 2002), separable=True)
    table = table.assign(x=[graph.ids.index(area) // 12 / 12 for area in table["area"]], sd=(20 * table["E"]) ** -0.5)
    given = term_problem(formula, table=table, graph=graph, family="gaussian", expected=None, sd="sd")
    frames = frames_of(given, root, np.full(graph.n, 4.0))
    hyper, fixed = frames.target.coordinates.start[frames.target.coordinates.hyper], frames.target.coordinates.fixed

    @jit
    def curvature(hyper):
        gradient = jax.grad(lambda z: frames.evaluate(frames.frame_at(hyper), z)[0])
        return gradient(jnp.zeros(frames.root.size)) - jax.lax.map(gradient, jnp.eye(fixed, frames.root.size))

    np.testing.assert_allclose(curvature(hyper), np.eye(fixed, frames.root.size), atol=0.15)


def check_density(frames):
    """At three values of the hyperparameters, with each frame's map as a dense matrix."""
    target, rng = frames.target, np.random.default_rng(1)

    @jit
    def study(hyper, z):
        frame = frames.frame_at(hyper)
        colour = partial(frames.root.colour, frames.approximation.arrays, frame.factor)
        (value, mapped), (offset, auxiliary) = frames.evaluate(frame, z), colour(frame.step + z)
        expected = model_density(target, frames.approximation.observations, hyper, frame.mean + offset)
        return value, mapped.effect, auxiliary, *expected, *jax.lax.map(colour, jnp.eye(frames.root.size))

    start, gaps, jacobians = target.coordinates.start[target.coordinates.hyper], [], []
    for hyper in start + 0.7 * rng.normal(size=(3, len(start))):
        value, effect, auxiliary, expected, expected_effect, root, to_auxiliary = study(
            hyper, rng.normal(size=frames.root.size)
        )
        jacobians.append(np.log(linalg.svdvals(np.hstack([root, to_auxiliary]))).sum())
        gaps.append(value - (expected - auxiliary @ auxiliary / 2 + jacobians[-1]))
        np.testing.assert_allclose(effect, expected_effect, atol=1e-9)
    assert np.ptp(gaps) < 1e-6
    assert np.ptp(jacobians) > 0.1

    # The map reaches all that the constraints allow, and nothing else.
    dimension = target.coordinates.fixed
    for own in target.components:
        cells = root[:, own.span].reshape(-1, *own.term.shape)
        assert own.across.support(PLAIN)(cells).all()
        assert own.along.support(PLAIN)(cells.swapaxes(-1, -2)).all()
        dimension += own.columns * own.along.dimension * own.across.dimension
    assert np.linalg.matrix_rank(root, tol=1e-9) == dimension == len(root) - to_auxiliary.shape[1]
