"""The frames of terms whose rows read several levels, against NumPyro's density of the model."""

import numpy as np
import pytest
import test_spectral_frame
from frame_cases import frames_of, space_time, term_problem
from scipy import sparse
from test_sparse_frames import check_density

from samples import GRAPH

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
TABLE, RNG = space_time(2), np.random.default_rng(0)
OBJECTS = {
    "M": sparse.random_array((len(TABLE), GRAPH.n), density=0.08, rng=RNG),
    "D": RNG.normal(size=(len(TABLE), 9)),
}


def with_terms(text):
    return term_problem(f"y ~ 1 + {text}", table=TABLE, objects=OBJECTS)


@pytest.mark.parametrize(
    ("text", "root"),
    [
        ("t:rw1(knot, A=D, by=cause) + mbym(area, A=M):pspline(x, k=4, free_trend=False)", "joint"),
        ("pspline(x, k=6):icar(area)", "lanes"),
        ("bym2(area) + iid(basis, A=D)", "areas"),
    ],
)
def test_a_sparse_frame_has_the_density_of_the_model(text, root):
    check_density(frames_of(with_terms(text), root))


@pytest.mark.parametrize("text", ["iid(basis, A=D) + bym2(area, A=M) + pspline(x, k=4, order=1):icar(area)"])
def test_so_has_the_spectral_frame(text, monkeypatch):
    monkeypatch.setattr(test_spectral_frame, "case", with_terms)
    test_spectral_frame.test_the_frame_has_the_density_of_the_model_with_its_jacobian(text, monkeypatch)
