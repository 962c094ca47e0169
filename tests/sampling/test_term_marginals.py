"""With Gaussian data a frame is exact, so it gives the marginal likelihood. Here that is worked out densely."""

import numpy as np
import pytest
from frame_cases import YEARS, frames_of, space_time, term_problem
from scipy import linalg, stats

from mbym_jax.results.evidence.constants import log_constant
from mbym_jax.sampling.warmup.root_choice import RootChoice

import dense
from samples import ADJACENCY, GRAPH, jit
from selection import slow_but

TABLE = space_time(outcomes=2, separable=True)
TABLE = TABLE.assign(y=np.log((TABLE["y"] + 0.5) / TABLE["E"]), sd=TABLE["E"] ** -0.5)
AREA = np.array([GRAPH.ids.index(area) for area in TABLE["area"]])
CAUSE, YEAR = (np.unique(TABLE[name], return_inverse=True)[1] for name in ("cause", "year"))


def by_row(matrix, index):
    return np.asarray(matrix)[np.ix_(index, index)]


def same(column):
    return TABLE[column].to_numpy()[:, None] == TABLE[column].to_numpy()


STEPS = np.diff(np.eye(len(YEARS)), axis=0) / np.sqrt(np.diff(YEARS))[:, None]
WALK = by_row(np.linalg.pinv(STEPS.T @ STEPS), YEAR)
ICAR = by_row(np.linalg.pinv(dense.icar(ADJACENCY)[0], rcond=1e-12), AREA)
LAGS = abs(np.subtract.outer(*[TABLE["year"].to_numpy()] * 2))


def outer(values):
    return np.outer(values, values)


def mbym(phi, covariance):
    spatial, noise = outer(np.sqrt(phi)) * covariance, outer(np.sqrt(1 - phi)) * covariance
    return by_row(spatial, CAUSE) * ICAR + by_row(noise, CAUSE) * same("area")


def with_diagonal(sigma, diagonal):
    """The covariance, and the log of the mass that R-INLA's determinant leaves this density."""
    precision, constraints = dense.icar(ADJACENCY)
    allowed = np.kron(linalg.null_space(constraints), np.eye(len(YEARS)))
    values, vectors = np.linalg.eigh(allowed.T @ np.kron(precision, STEPS.T @ STEPS) @ allowed / sigma**2)
    root = allowed @ vectors / np.sqrt(values + diagonal)
    log_mass = (np.log(values[values > 1e-8]).sum() - np.log(values + diagonal).sum()) / 2
    log_mass += (values <= 1e-8).sum() * np.log(2 * np.pi) / 2  # a flat direction has the density 1
    return by_row(root @ root.T, AREA * len(YEARS) + YEAR), log_mass


SUMS = np.cos(np.outer([1, 2], np.arange(GRAPH.n)))
OBJECTS = {"K": np.eye(GRAPH.n), "A": SUMS}

# The terms, the root, and the covariance of their sum given the reported hyperparameters.
CASES = {
    "type_4": (
        "bym2(area, name='a') + rw1(year, scale=False, name='b') + rw1(year, scale=False):icar(area, name='c')",
        "joint",
        lambda h: (
            h["a_sigma"] ** 2 * (h["a_phi"] * ICAR + (1 - h["a_phi"]) * same("area"))
            + (h["b_sigma"] ** 2 + h["c_sigma"] ** 2 * ICAR) * WALK
        ),
    ),
    "type_4_in_lanes": (
        "icar(area, name='a') + rw1(year, scale=False, name='b') + icar(area, name='c'):rw1(year, scale=False)",
        "lanes",
        lambda h: h["a_sigma"] ** 2 * ICAR + (h["b_sigma"] ** 2 + h["c_sigma"] ** 2 * ICAR) * WALK,
    ),
    "type_2_in_lanes": (
        "iid(area, name='a') + iid(region, name='b') + iid(area, name='c'):rw1(year, scale=False)",
        "lanes",
        lambda h: (h["a_sigma"] ** 2 + h["c_sigma"] ** 2 * WALK) * same("area") + h["b_sigma"] ** 2 * same("region"),
    ),
    "bym2_by_areas": (
        "bym2(area, name='a') + rw1(year, scale=False, name='b')",
        "areas",
        lambda h: h["a_sigma"] ** 2 * (h["a_phi"] * ICAR + (1 - h["a_phi"]) * same("area")) + h["b_sigma"] ** 2 * WALK,
    ),
    "loading_by_areas": (
        "iid(area, by=cause, name='a') + icar(area, loading=cause, name='b')",
        "areas",
        lambda h: (
            outer(h["a_sigma"][CAUSE]) * same("cause") * same("area")
            + h["b_sigma"] ** 2 * outer(np.append(1, h["b_loading"])[CAUSE]) * ICAR
        ),
    ),
    "diagonal": (
        "icar(area, name='a', diagonal=3):rw1(year, scale=False, sum_to_zero=False)",
        "joint",
        lambda h: with_diagonal(h["a_sigma"], 3),
    ),
    "constraints": (
        "generic0(area, C=K, constraints=A, name='a'):iid(year)",
        "joint",
        lambda h: h["a_sigma"] ** 2 * by_row(np.eye(GRAPH.n) - np.linalg.pinv(SUMS) @ SUMS, AREA) * same("year"),
    ),
    "slope_and_loading": (
        "x:iid(region, name='a') + icar(area, loading=cause, name='b')",
        "joint",
        lambda h: (
            h["a_sigma"] ** 2 * outer(TABLE["x"]) * same("region")
            + h["b_sigma"] ** 2 * outer(np.append(1, h["b_loading"])[CAUSE]) * ICAR
        ),
    ),
    "by_in_lanes": (
        "icar(area, by=cause, name='a'):ar1(year)",
        "lanes",
        lambda h: outer(h["a_sigma"][CAUSE]) * same("cause") * ICAR * h["a_rho"][CAUSE] ** LAGS,
    ),
    "mbym": (
        "mbym(area, mixing='shared', name='a'):exchangeable(year)",
        "joint",
        lambda h: mbym(np.full(2, h["a_phi"]), h["a_covariance"]) * np.where(same("year"), 1, h["a_rho"]),
    ),
    "besagproper": (
        "besagproper(area, name='a'):iid(year)",
        "joint",
        lambda h: (
            h["a_sigma"] ** 2
            * by_row(np.linalg.inv(dense.laplacian(ADJACENCY) + h["a_d"] * np.eye(GRAPH.n)), AREA)
            * same("year")
        ),
    ),
}


@pytest.mark.parametrize("name", slow_but(["type_4"], CASES))
def test_the_frame_gives_the_marginal_likelihood_of_a_dense_gaussian(name, x64):
    terms, path, covariance_of = CASES[name]
    settings = {
        "family": "gaussian",
        "expected": None,
        "sd": "sd",
        "intercept": "normal(0, 2)",
        "fixed": "normal(0, 1)",
        "objects": OBJECTS if name == "constraints" else None,
    }
    frames = frames_of(term_problem(f"y ~ 1 + income + offset(t / 5) + {terms}", table=TABLE, **settings), path)
    coordinates, model = frames.target.coordinates, frames.target.model

    @jit
    def marginal(hyper, z):
        values, log_prior = coordinates.decode_hyper(hyper)
        value, _ = frames.evaluate(frames.frame_at(hyper), z)
        reported = {name: own for term in model.terms for name, (_, own) in term.report(values).items()}
        return value + z @ z / 2 - log_prior, reported

    start, rng, found, expected = coordinates.start[coordinates.hyper], np.random.default_rng(0), [], []
    for hyper in start + 0.5 * rng.normal(size=(4, len(start))):
        value, reported = marginal(hyper, rng.normal(size=frames.root.size))
        covariance, log_mass = covariance_of(reported) if "diagonal" in name else (covariance_of(reported), 0)
        covariance = covariance + 4 + outer(TABLE["income"]) + np.diag(TABLE["sd"] ** 2)
        found.append(value)
        expected.append(stats.multivariate_normal.logpdf(TABLE["y"], TABLE["t"] / 5, covariance) + log_mass)
    assert np.ptp(expected) > 1
    assert np.ptp(np.subtract(found, expected)) < 1e-4  # the lanes' ridge is what is left
    assert found[0] + log_constant(frames.target, RootChoice(path)) == pytest.approx(expected[0], abs=1e-4)
