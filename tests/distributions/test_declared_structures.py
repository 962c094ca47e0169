"""``Structure``, against a dense Gaussian on the subspace that its constraints allow."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from made_up_fits import MAP, made_up, panel
from numpyro import distributions as dist
from scipy import linalg

import mbym_jax as mb
from mbym_jax.distributions.weighted import determinants
from mbym_jax.models.terms import SIGNATURES, STRUCTURES
from mbym_jax.models.terms.declared import Declared
from mbym_jax.runs.continuing.reuse import sampler_of

from samples import GRAPH, jit, lattice, problem
from selection import slow_but

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
PRIORS = {"tau": dist.LogNormal(1, 1), "ratio": dist.LogNormal(0, 1)}
LAPLACIAN, IDENTITY = GRAPH.laplacian.toarray(), np.eye(GRAPH.n)
COMPONENTS = np.eye(6)[GRAPH.component].T
# The links of a lattice of 9 by 6 along its rows, and some of those along its columns.
_STEPS = np.diff(np.eye(6), axis=0)
ROWS = np.kron(np.eye(9), _STEPS.T @ _STEPS)
COLUMNS = lattice(9, 6).laplacian.toarray() - ROWS


def two(tau, ratio):
    return [tau, tau * ratio]


def three(tau, ratio):
    return [tau, tau * ratio, 0.05 * tau**2]


# The matrices, weights and constraints of each case. Its parameters are those of PRIORS.
CASES = {
    "one matrix": ([LAPLACIAN], lambda tau, ratio: [tau * ratio], COMPONENTS),
    "proper": ([IDENTITY, LAPLACIAN], two, None),
    "commuting": ([ROWS, COLUMNS, np.eye(54)], three, np.ones(54)),
    "not commuting": ([ROWS, COLUMNS, np.diag(RNG.uniform(size=54))], three, RNG.normal(size=(2, 54))),
    "intrinsic": ([ROWS, COLUMNS], two, RNG.normal(size=(3, 54))),
    "partly flat": ([LAPLACIAN, LAPLACIAN @ LAPLACIAN], two, COMPONENTS[1:3] + COMPONENTS[2:4]),
}


def dense_law(name, tau, ratio):
    """A basis of what is allowed and penalised, and the precision's eigenvalues in it."""
    matrices, weights, constraints = CASES[name]
    precision = sum(weight * matrix for weight, matrix in zip(weights(tau, ratio), matrices, strict=True))
    allowed = np.eye(len(precision)) if constraints is None else linalg.null_space(np.atleast_2d(constraints))
    values, vectors = np.linalg.eigh(allowed.T @ precision @ allowed)
    return allowed @ vectors[:, values > 1e-9], values[values > 1e-9]


def built(name):
    matrices, weights, constraints = CASES[name]
    return mb.Structure(matrices, weights, PRIORS, constraints)


@pytest.mark.parametrize("way", ["diagonal", "blocks", "sparse factor"])
@pytest.mark.parametrize("name", slow_but(["intrinsic"], CASES))
def test_the_density_and_its_gradient_are_those_of_the_dense_gaussian(name, way, monkeypatch):
    if way != "diagonal":
        monkeypatch.setattr(determinants, "MOST_DIAGONALISED", 0)
    structure, basis = built(name), dense_law(name, 1, 1)[0]
    x, at = basis @ RNG.normal(size=basis.shape[1]), np.array([2.5, 0.3])

    def expected(at):
        basis, values = dense_law(name, *at)
        return (np.log(values / (2 * np.pi)).sum() - values @ np.square(x @ basis)) / 2

    def found(at):
        return structure(tau=at[0], ratio=at[1]).log_prob(x)

    if way == "sparse factor":
        with determinants.with_compiled_loops():
            value = jit(found)(at)
    else:
        value, gradient = jit(jax.value_and_grad(found))(at)
        differences = [(expected(at + step) - expected(at - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(gradient, differences, rtol=1e-5)
    assert value == pytest.approx(expected(at), rel=1e-10)


@pytest.mark.parametrize("name", slow_but(["intrinsic"], list(CASES)[:-1]))
def test_draws_meet_the_constraints_and_have_the_covariance(name):
    law = built(name)(tau=jnp.array([2.5, 1.0]), ratio=jnp.array([0.3, 4.0]))
    draws, (basis, values) = jit(lambda key: law.sample(key, (4000,)))(jax.random.key(0))[:, 1], dense_law(name, 1, 4)
    np.testing.assert_allclose(draws @ basis @ basis.T, draws, atol=1e-9)
    standard = draws @ basis * np.sqrt(values)
    np.testing.assert_allclose(standard.T @ standard / 4000, np.eye(len(values)), atol=5 * np.sqrt(2 / 4000))


def test_one_structure_serves_both_precisions():
    structure, x = built("not commuting"), dense_law("not commuting", 1, 1)[0] @ RNG.normal(size=52)

    def with_gradient():
        return jit(jax.value_and_grad(lambda ratio: structure(tau=2.0, ratio=ratio).log_prob(x[...])))(0.4)

    double = with_gradient()
    with jax.enable_x64(False):
        assert structure(tau=2.0, ratio=0.4).weights.dtype == np.float32
        np.testing.assert_allclose(with_gradient(), double, rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"matrices": LAPLACIAN}, "a list of matrices"),
        ({"matrices": [LAPLACIAN, np.eye(3)]}, r"matrices\[1\] has the shape \(3, 3\)"),
        ({"matrices": [np.triu(LAPLACIAN), IDENTITY]}, r"matrices\[0\] is not symmetric"),
        ({"weights": lambda tau, ratio: [tau]}, "one number for each matrix, which makes 2"),
        ({"weights": lambda tau: [tau, tau]}, "must take the names of priors"),
        ({"weights": lambda tau, ratio: [tau, np.exp(ratio)]}, "use jax.numpy"),
        ({"weights": lambda tau, ratio: [tau, jnp.sqrt(ratio - 0.5)]}, "NaN or infinite at tau = "),
        ({"weights": lambda tau, ratio: [tau, tau * (ratio - 0.2)]}, "not positive semi-definite at tau = "),
        ({"priors": PRIORS | {"tau": dist.Poisson(2)}}, "continuous NumPyro distribution"),
        ({"priors": PRIORS | {"tau": dist.ImproperUniform(dist.constraints.positive, (), ())}}, "has no draws"),
        ({"constraints": np.ones(3)}, "needs 13 columns"),
        ({"constraints": IDENTITY}, "no freedom"),
    ],
)
def test_mistakes_are_refused(changes, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Structure(**{"matrices": [LAPLACIAN, IDENTITY], "weights": two, "priors": PRIORS} | changes)


def with_structure(structure, text="custom(area, structure=s, name='u')"):
    return problem(formula=f"y ~ {text}", objects={"s": structure})


def test_other_code_or_priors_make_another_fit():
    matrices, first = CASES["proper"][0], with_structure(built("proper"))
    again = with_structure(cloudpickle.loads(cloudpickle.dumps(built("proper"))))
    assert (again.fingerprint(), sampler_of(again)) == (first.fingerprint(), sampler_of(first))
    for weights, priors in [
        (lambda tau, ratio: [tau, tau * jnp.minimum(ratio, 500)], PRIORS),
        (two, PRIORS | {"ratio": dist.LogNormal(0, 1.01)}),
    ]:
        other = with_structure(mb.Structure(matrices, weights, priors))
        assert other.fingerprint() != first.fingerprint()
        assert sampler_of(other) is not sampler_of(first)


@pytest.mark.slow
def test_leave_one_out_is_that_of_the_built_in_structure_that_it_repeats():
    """The two have the same made-up draws, as their parameters have the same ranges."""
    laplacian, priors = (
        mb.Graph.from_geodataframe(MAP, "area").laplacian,
        {"sigma": dist.HalfNormal(1), "alpha": dist.Uniform()},
    )
    leroux = mb.Structure([np.eye(8), laplacian], lambda sigma, alpha: jnp.array([1 - alpha, alpha]) / sigma**2, priors)
    table = panel().query("cause == 'lung'")
    declared = made_up("y ~ custom(area, structure=s):iid(year)", table, objects={"s": leroux})._result
    built_in = made_up("y ~ leroux(area):iid(year)", table)._result
    rows = np.arange(len(table))
    np.testing.assert_array_equal(declared.integrated.rows, rows)
    np.testing.assert_allclose(
        declared.integrated.log_likelihood(rows), built_in.integrated.log_likelihood(rows), rtol=1e-5
    )


def test_a_parameter_may_not_take_the_name_of_another_term():
    with pytest.raises(mb.InputError, match='"u_tau" would name two things'):
        with_structure(built("proper"), "custom(area, structure=s, name='u') + iid(cause, name='u_tau')")


class Smoothed(Declared):
    """All that a new built-in structure takes, as docs/contributing.md says."""

    title = "a map with a ridge"

    def declare(self):
        return mb.Structure([self.graph.laplacian, np.eye(self.size)], two, {"tau": PRIORS["tau"], "ratio": 0.5})


# A row for each built-in structure that is declared: values of its parameters, and its precision on GRAPH at those.
DECLARED = {"smoothed": ({"tau": 3.0, "ratio": 0.5}, 3 * LAPLACIAN + 1.5 * IDENTITY)}


@pytest.mark.parametrize("name", DECLARED)
def test_a_declared_structure_has_its_precision_in_a_formula(name, monkeypatch):
    monkeypatch.setitem(STRUCTURES, "smoothed", Smoothed)
    monkeypatch.setitem(SIGNATURES, "smoothed", Smoothed.signature())
    assert {key for key, kind in STRUCTURES.items() if issubclass(kind, Declared)} == {*DECLARED, "custom"}
    (values, precision), (term,) = DECLARED[name], problem(formula=f"y ~ {name}(area, name='u')").model.terms
    law, x = (
        term.distribution({f"u_{key}": jnp.array([value]) for key, value in values.items()}),
        RNG.normal(size=GRAPH.n),
    )
    np.testing.assert_allclose(law.log_prob(x), dist.MultivariateNormal(precision_matrix=precision).log_prob(x))
