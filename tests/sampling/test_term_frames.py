"""The frames of models with terms, against NumPyro's density of the model and dense algebra."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from frame_cases import TERM_CASES, model_density, term_problem
from scipy import linalg

from mbym_jax.distributions.support import PLAIN
from mbym_jax.sampling.standard.interface import Standard
from mbym_jax.sampling.standard.terms_frame import TermsFactorisation
from mbym_jax.sampling.target.terms_density import Expansion, TermsTarget
from mbym_jax.sampling.warmup.root_choice import Roots
from mbym_jax.sampling.warmup.terms_mean import constant_mean

from samples import jit
from selection import slow_but

pytestmark = pytest.mark.usefixtures("x64")


class Frames:
    """Frames at three values of the hyperparameters, with their maps as dense matrices."""

    def __init__(self, name, path, table=None):
        formula, settings = TERM_CASES[name]
        _, dataset, self.model = term_problem(formula, table=table, **settings)
        self.target = target = TermsTarget(self.model)
        self.observations, root = self.model.observations(dataset), getattr(Roots(target), path)
        frames, rng, start = TermsFactorisation(target, root), np.random.default_rng(1), target.coordinates.start
        centre = np.zeros(len(self.model.rows))
        approximation = frames.approximate(self.observations, Expansion(start, centre, centre))
        regression = constant_mean(target, np.zeros(target.size))._replace(refinements=0)
        standardiser = frames.standardiser(None, approximation, regression, None)

        def study(theta, z):
            frame = standardiser.frame_at(theta)

            def colour(z):
                return root.colour(approximation.arrays, frame.factor, z)

            value, latent = standardiser.evaluate(frame, Standard(None, z, None))
            offset, auxiliary = colour(frame.step + z)
            matrices = jax.lax.map(colour, jnp.eye(root.size))
            return value, latent.effect, frame.mean + offset, auxiliary, *matrices

        study = jit(study)
        self.thetas = start + 0.7 * rng.normal(size=(3, len(start)))
        self.found = [study(theta, rng.normal(size=root.size)) for theta in self.thetas]
        self.model_density = jit(partial(model_density, target, self.observations))


@pytest.mark.parametrize("path", ["joint", "lanes"])
@pytest.mark.parametrize("name", slow_but([], TERM_CASES))
def test_a_frame_has_the_density_of_the_model_with_its_jacobian(name, path):
    frames, gaps, jacobians = Frames(name, path), [], []
    for theta, (value, effect, x, auxiliary, root, to_auxiliary) in zip(frames.thetas, frames.found, strict=True):
        expected, expected_effect = frames.model_density(theta, x)
        jacobians.append(np.log(linalg.svdvals(np.hstack([root, to_auxiliary]))).sum())
        gaps.append(value - (expected - auxiliary @ auxiliary / 2 + jacobians[-1]))
        np.testing.assert_allclose(effect, expected_effect, atol=1e-9)
    assert np.ptp(gaps) < 1e-6
    assert np.ptp(jacobians) > 0.1

    # The map reaches all that the constraints allow, and nothing else.
    dimension = frames.target.coordinates.fixed
    for own in frames.target.components:
        cells = root[:, own.span].reshape(-1, *own.term.shape)
        assert own.across.support(PLAIN)(cells).all()
        assert own.along.support(PLAIN)(cells.swapaxes(-1, -2)).all()
        dimension += own.columns * own.along.dimension * own.across.dimension
    assert np.linalg.matrix_rank(root, tol=1e-9) == dimension == len(root) - to_auxiliary.shape[1]
