"""R-INLA's constants, the ends of the parameters' ranges, large sizes and bad arguments."""

import jax
import jax.extend
import numpy as np
import numpyro
import pytest
from numpyro.distributions.transforms import biject_to
from scipy import sparse

import mbym_jax as mb
from mbym_jax import distributions as md

import dense
from samples import ADJACENCY as W
from samples import GRAPH, jit, lattice
from structure_cases import CASES, COVARIANCE, DOSES, YEARS, inla_scale, point, walk_penalty

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("build", "logged"),
    [
        (lambda: md.RW1(np.arange(1968, 1989)), 3.16822),
        (lambda: md.RW2(21), 16.0526),
        (lambda: md.RW1(12, cyclic=True), 0.993056),
    ],
)
def test_scale_factors_are_those_that_r_inla_logs(build, logged):
    """``prec_scale`` in the logs of R-INLA 24.12.11, which prints six digits.

    It inverts a nearly singular matrix, so its seventh digit is noise: the RW2's factor is exactly 16.0526575.
    """
    low, high = (float(f"{build().field.scale_factor * (1 + noise):.6g}") for noise in (-1e-6, 1e-6))
    assert low <= logged <= high


@pytest.mark.parametrize(("order", "cyclic"), [(1, False), (2, False), (1, True), (2, True)])
def test_a_walks_sparse_structure_and_flat_directions(order, cyclic):
    t = np.arange(9.0) if cyclic else np.random.default_rng(0).uniform(0.1, 30, 40).cumsum()
    field = (md.RW1, md.RW2)[order - 1](t, cyclic=cyclic, sum_to_zero=False).field
    expected = walk_penalty(t, order, cyclic) * inla_scale(t, order, cyclic)
    np.testing.assert_allclose(field.structure.toarray(), expected, rtol=1e-7)
    assert field.flat == (1 if cyclic else order)
    np.testing.assert_allclose(expected @ field.flat_directions.toarray() / expected.max(), 0, atol=1e-12)


def test_a_notice_says_when_r_inlas_scaling_misses_sigma(caplog):
    md.RW2(DOSES * 3)
    assert not caplog.text
    t = np.append(np.linspace(0, 1, 100), 90)
    md.RW2(t)
    variances = np.diag(np.linalg.pinv(walk_penalty(t, 2), rcond=1e-14, hermitian=True)) / inla_scale(t, 2)
    assert f"typical sd {np.exp(np.log(variances).mean() / 2):.2g} times sigma" in caplog.text


def test_the_two_scales_multiply_and_leave_u_standard():
    event = point(CASES["bym2-by-improper"]).reshape(2, GRAPH.n, -1)
    sigmas = np.array([0.6, 2.0]), np.array([1.0, 0.3])
    densities = jit(lambda a, b: md.Kronecker(md.BYM2(GRAPH, a, 0.4), md.RW2(YEARS, b)).log_prob(event))(*sigmas)
    assert densities[0] == pytest.approx(densities[1], abs=1e-8)


@pytest.mark.slow
def test_a_non_centred_product_in_a_plate_with_one_batched_factor():
    def model():
        with numpyro.plate("copies", 4, dim=-2), numpyro.handlers.reparam(config={"z": md.NonCentred()}):
            numpyro.sample("z", md.Kronecker(md.BYM2(GRAPH, 0.5, 0.5), md.AR1(YEARS, rho=np.array([0.1, 0.5, 0.9]))))

    drawn = jax.eval_shape(lambda key: numpyro.infer.Predictive(model, num_samples=2)(key), jax.random.key(0))
    assert drawn["z"].shape == (2, 4, 3, 2, GRAPH.n, 5)
    assert drawn["z_field"].shape == drawn["z_noise"].shape == (2, 4, 3, 1, GRAPH.n, 5)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1], ids=["icar-first", "icar-second"])
def test_draws_of_a_product_have_a_derivative_by_rho(order):
    def cell(rho):
        return md.Kronecker(*(md.ICAR(GRAPH), md.AR1(YEARS, rho=rho))[::order]).sample(jax.random.key(0))[3, 3]

    values, slopes = jit(jax.vmap(jax.value_and_grad(cell)))(0.6 + np.array([-1e-6, 0, 1e-6]))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-6, rel=1e-6)
    assert md.Kronecker(md.ICAR(GRAPH), md.AR1(3, rho=0.5)).has_rsample
    assert not md.Kronecker(md.BesagProper(GRAPH, d=1.0), md.IID(3)).has_rsample


def test_ar1_keeps_its_digits_near_one_and_gives_nan_for_a_traced_rho_without_meaning():
    gaps, shortfall = np.diff(DOSES), 2.0**-40
    densities = jit(lambda rho: md.AR1(DOSES, rho=rho, validate_args=False).log_prob(np.zeros(6)))
    near_one, negative = densities(np.array([1 - shortfall, -0.5]))
    assert near_one == pytest.approx(-np.log(2 * gaps * shortfall).sum() / 2 - 3 * np.log(2 * np.pi), abs=1e-8)
    assert np.isnan(negative)


@pytest.mark.parametrize(
    "matrix",
    [
        pytest.param(np.diag([0.3, 0.1 + 0.2, -1.0]), id="diagonal"),
        pytest.param(np.kron(np.eye(2), np.eye(4) - walk_penalty(np.arange(4.0), 2)), id="repeated"),
        pytest.param(lattice(26, 26).adjacency.toarray(), id="large", marks=pytest.mark.slow),
    ],
)
def test_the_determinant_of_generic1_up_to_the_end_of_its_range(matrix):
    values, vectors = np.linalg.eigh(matrix)
    shortfalls = np.where(values > values[-1] - 1e-12, 0, 1 - values / values[-1])
    beta = np.array([0, 1e-9, 0.37, 0.9999, 1 - 1e-8, 1 - 1e-12])
    eigenvalues = beta[:, None] * shortfalls + (1 - beta[:, None])
    exact = np.log(eigenvalues).sum(axis=1) + np.log((vectors.sum(axis=0) ** 2 / eigenvalues).mean(axis=1))
    field = md.Generic1(sparse.csr_array(matrix), beta=0.5, sum_to_zero=True).field
    np.testing.assert_allclose(jit(field.log_det)(beta), exact, atol=1e-8, rtol=0)


@pytest.mark.slow
def test_nothing_in_a_products_gradient_is_much_larger_than_its_cells():
    graph, levels = lattice(30, 30), 200

    def density(free, sigma):
        product = md.Kronecker(md.BYM2(graph, sigma, 0.5), md.RW2(levels, free_trend=False))
        return product.log_prob(biject_to(product.support)(free))

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (variable.aval.size for variable in equation.outvars)
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from sizes(inner)

    program = jax.make_jaxpr(jax.grad(density, (0, 1)))(np.zeros((2 * graph.n - 1, levels - 2)), 0.5)
    assert max([*sizes(program.jaxpr), *map(np.size, program.consts)]) == 2 * graph.n * levels


@pytest.mark.slow
def test_single_precision_serves_long_walks_and_small_components():
    seconds = 1.7e9 + 86400 * np.arange(1000)
    small = mb.Graph.from_adjacency(np.kron(np.eye(100), W))

    def use(key):
        walk, product = md.RW2(seconds, free_trend=False), md.Kronecker(md.ICAR(small), md.RW2(3, free_trend=False))
        transform = biject_to(product.support)
        cells = transform(jax.random.normal(key, transform.inverse_shape((200, *product.event_shape))))
        return (drawn := walk.sample(key)), walk.log_prob(drawn), product.support(cells)

    with jax.enable_x64(False):
        drawn, density, allowed = jit(use)(jax.random.key(0))
    assert allowed.all()
    double = jit(md.RW2(1000, free_trend=False).log_prob)(drawn.astype(float))
    assert density == pytest.approx(double, abs=0.1)


def test_a_products_value_must_meet_both_sets_of_sums():
    product, noise = md.Kronecker(md.ICAR(GRAPH), md.RW1(YEARS)), np.random.default_rng(0).normal(size=(GRAPH.n, 5))
    basis = dense.Gaussian(*dense.icar(W)).basis
    on_map, in_time = basis @ basis.T, np.eye(5) - 1 / 5
    values = np.stack([on_map @ noise, noise @ in_time, on_map @ noise @ in_time])
    allowed = jit(lambda values: product.support(values))(values)
    assert allowed.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: md.RW1(2), "at least 3 levels, and has 2"),
        (lambda: md.RW2([]), "at least 3 levels, and has 0"),
        (lambda: md.RW1(10**9), "the limit is"),
        (lambda: md.RW1(5.5), "whole number of levels.*not 5.5"),
        (lambda: md.RW1(GRAPH), "not Graph"),
        (lambda: md.RW1(["a", "b", "c"]), "increasing numbers"),
        (lambda: md.RW1([[1, 2], [3]]), "increasing numbers"),
        (lambda: md.RW1(np.arange("2020-01", "2020-06", dtype="datetime64[M]")), "datetime64"),
        (lambda: md.RW1(np.array([2001, 2003, 2002], np.uint16)), r"2002 \(value 3\) comes after 2003"),
        (lambda: md.AR1([1, 2, 2], rho=0.5), r"2 \(value 3\) is repeated"),
        (lambda: md.RW2([1, np.nan, 3]), "value 2 is nan"),
        (lambda: jax.eval_shape(md.RW1, YEARS), "cannot be traced"),
        (lambda: md.RW1(YEARS, cyclic=True), "evenly spaced.*from 1 to 3"),
        (lambda: md.RW1(5, 0.0), "sigma must be above 0"),
        (lambda: md.AR1(1, rho=0.5), "at least 2 levels"),
        (lambda: md.AR1(5, 0.5), "needs rho"),
        (lambda: md.AR1(5, rho="high"), "a number for rho"),
        (lambda: md.AR1(5, rho=[0.5, 1.0]), "rho must be above -1 and below 1, but it is 1"),
        (lambda: md.AR1(5, rho=np.nan), "but it is nan"),
        (lambda: md.AR1(DOSES, rho=-0.5), "whole numbers"),
        (lambda: md.Exchangeable(5, rho=-0.25), "above -0.25.*5 levels"),
        (lambda: md.Exchangeable(YEARS, rho=0.5), "give its length"),
        (lambda: md.IID(0), "at least 1 level,"),
        (lambda: md.IID(True), "not True"),
        (lambda: md.IID(W), "Graph.from_adjacency"),
        (lambda: md.BesagProper(GRAPH, d=0), "d must be above 0.*ICAR"),
        (lambda: md.Generic0(W), "not positive semi-definite"),
        (lambda: md.Generic1(W, beta=1), "beta must be at least 0 and below 1"),
        (lambda: md.Generic1(np.triu(W), beta=0.5), "not symmetric"),
        (lambda: md.Generic1(-dense.laplacian(W), beta=0.5), "no positive one"),
        (lambda: md.Kronecker(md.RW1(5), md.IMCAR(GRAPH, COVARIANCE)), "Make it the first"),
        (lambda: md.Kronecker(md.BYM2(GRAPH, 1, 0.5), md.BYM2(GRAPH, 1, 0.5)), "Only one factor"),
        (lambda: md.Kronecker(md.Kronecker(md.IID(2), md.IID(2)), md.IID(2)), "first factor.*plate"),
        (lambda: md.Kronecker(md.IID(2), 5), "second factor.*not int"),
        (lambda: md.Kronecker(md.IID(2, np.ones(2)), md.IID(2, np.ones(3))), "do not broadcast"),
        (lambda: md.Kronecker(md.IID(2), md.IID(3)).log_prob(np.zeros((3, 2))), r"shape \(2, 3\)"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(mb.InputError, match=message):
        build()
