"""The frames of general projections and of declared structures, against NumPyro's density of the model."""

import numpy as np
import pytest
import test_spectral_frame
from frame_cases import frames_of, space_time, term_problem
from numpyro import distributions as dist
from scipy import sparse
from test_sparse_frames import check_density

import mbym_jax as mb
from mbym_jax.distributions.weighted import determinants

from samples import GRAPH

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
TABLE, RNG = space_time(2), np.random.default_rng(0)
OBJECTS = {
    "M": sparse.random_array((len(TABLE), GRAPH.n), density=0.08, rng=RNG),
    "D": RNG.normal(size=(len(TABLE), 9)),
}


LAPLACIAN = GRAPH.laplacian.toarray()
PRIORS = {"tau": dist.LogNormal(1, 1), "ratio": dist.LogNormal(0, 1)}
STEPS, PATH = np.diff(np.eye(5), axis=0), np.diff(np.eye(GRAPH.n), axis=0)
STRUCTURES = {
    "proper": ([np.eye(GRAPH.n), LAPLACIAN], None),
    "summed": ([LAPLACIAN, np.diag(1.0 * GRAPH.is_island)], np.eye(6)[GRAPH.component][:, GRAPH.component_sizes > 1].T),
    "two_links": ([LAPLACIAN, PATH.T @ PATH], RNG.normal(size=(2, GRAPH.n))),
    "in_time": ([STEPS.T @ STEPS, np.diag(np.arange(1.0, 6))], None),
}


def with_terms(text):
    structures = {
        name: mb.Structure(matrices, lambda tau, ratio: [tau, tau * ratio], PRIORS, constraints)
        for name, (matrices, constraints) in STRUCTURES.items()
        if f"structure={name}" in text
    }
    return term_problem(f"y ~ 1 + {text}", table=TABLE, objects=OBJECTS | structures)


@pytest.mark.parametrize(
    ("text", "root"),
    [
        ("t:rw1(knot, A=D, by=cause) + mbym(area, A=M):pspline(x, k=4, free_trend=False)", "joint"),
        ("pspline(x, k=6):icar(area)", "lanes"),
        ("bym2(area) + iid(basis, A=D)", "areas"),
        ("custom(area, structure=two_links, by=cause) + mbym(area):custom(year, structure=in_time)", "joint"),
        ("custom(area, structure=summed):ar1(year) + custom(area, structure=proper)", "lanes"),
        ("custom(area, structure=proper, by=cause)", "areas"),
    ],
)
def test_a_sparse_frame_has_the_density_of_the_model(text, root, monkeypatch):
    """The frame takes a structure's determinant from a sparse factor, and the model takes it in plain JAX."""
    monkeypatch.setattr(determinants, "MOST_DIAGONALISED", 0)
    check_density(frames_of(with_terms(text), root))


@pytest.mark.parametrize(
    "text",
    [
        "iid(basis, A=D) + bym2(area, A=M) + pspline(x, k=4, order=1):icar(area)",
        "custom(area, structure=two_links):rw1(year) + custom(area, structure=proper, A=M)",
    ],
)
def test_so_has_the_spectral_frame(text, monkeypatch):
    monkeypatch.setattr(test_spectral_frame, "case", with_terms)
    test_spectral_frame.test_the_frame_has_the_density_of_the_model_with_its_jacobian(text, monkeypatch)
