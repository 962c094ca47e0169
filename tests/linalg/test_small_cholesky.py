"""Factors of many small matrices, and conjugate gradients, against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mbym_jax.linalg import conjugate_gradients
from mbym_jax.linalg.small_cholesky import inverse_factors

from samples import jit


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("size", [1, 3, 6])
def test_factors_and_their_gradients_are_those_of_lapack(size):
    rng = np.random.default_rng(size)
    roots, slopes = rng.normal(size=(2, 4, size, size + 1)), rng.normal(size=(size, size, 2, 4))

    def ours(roots):
        return inverse_factors((roots @ roots.mT).transpose(2, 3, 0, 1))

    def lapacks(roots):
        matrices = roots @ roots.mT
        return jnp.linalg.inv(jnp.linalg.cholesky(matrices)).transpose(2, 3, 0, 1), -jnp.linalg.slogdet(matrices)[1] / 2

    def with_gradient(factors):
        return jit(lambda x: (*factors(x), *jax.vjp(factors, x)[1]((slopes, slopes[0, 0]))))(roots)

    expected = with_gradient(lapacks)
    for found, wanted in zip((*with_gradient(ours), *ours(roots)), (*expected, *expected[:2]), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)


def test_conjugate_gradients_solve_within_the_range_of_the_preconditioner():
    rng = np.random.default_rng(0)
    root, basis, given = rng.normal(size=(9, 12)), rng.normal(size=(9, 6)), rng.normal(size=(3, 9))
    matrix, given[1] = root @ root.T, 0
    found = conjugate_gradients.solve(lambda x: x @ matrix, lambda x: x @ basis @ basis.T, given, 1e-12, 50)
    np.testing.assert_allclose(found, given @ basis @ np.linalg.inv(basis.T @ matrix @ basis) @ basis.T, atol=1e-8)
