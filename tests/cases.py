"""One table of every distribution, each beside the dense Gaussian that it should equal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbym_jax import distributions as md

import dense
from samples import ADJACENCY as W
from samples import GRAPH

N = len(W)
SIGMA = np.array([[0.5, 0.2, -0.1], [0.2, 0.9, 0.3], [-0.1, 0.3, 0.7]])
SHARES = np.array([0.2, 0.85, 0.6])
LOADINGS = np.array([[0.3, -0.8, 0.1], [0.7, 0.2, 0.4], [-0.2, 0.5, -0.6]])
_ROOT = np.random.default_rng(0).normal(size=(N, N))
DEFINITE, SINGULAR = _ROOT @ _ROOT.T / N + 0.1 * np.eye(N), _ROOT[:, 1:] @ _ROOT[:, 1:].T / N
SECOND_DIFFERENCES = np.diff(np.eye(N), 2, axis=0).T @ np.diff(np.eye(N), 2, axis=0)
FREE, SUM = np.ones((0, N)), np.ones((1, N))


class Case(NamedTuple):
    build: Callable
    oracle: Callable
    parameters: tuple
    proper: bool = True


def one(value):
    return np.full((1, 1), value)


def upper(matrix):
    return np.linalg.cholesky(matrix).T


def icar_case(proper, **options):
    def oracle(sigma):
        precision, constraints = dense.icar(W, **options)
        return dense.Gaussian(precision / sigma**2, constraints)

    return Case(lambda sigma: md.ICAR(GRAPH, sigma, **options), oracle, (0.7,), proper)


def bym_case(proper, **options):
    def oracle(sigma_u, sigma_v):
        # The density of sigma_u u, times that of z given it, changed to u.
        precision, constraints = dense.icar(W, **options)
        spatial = dense.Gaussian(precision / sigma_u**2, constraints)
        joint = dense.augmented(precision, constraints, one(sigma_u), one(sigma_v))
        constant = spatial.log_prob(np.zeros(N)) + (N - len(constraints)) * np.log(sigma_u)
        constant -= N * np.log(2 * np.pi * sigma_v**2) / 2
        return joint if proper else joint._replace(offset=constant - joint.log_prob(np.zeros(2 * N)))

    return Case(lambda u, v: md.BYM(GRAPH, u, v, **options), oracle, (0.7, 0.3), proper)


def generic_case(matrix, constraints, proper=True):
    def oracle(tau_v, tau_u):
        joint = dense.augmented(tau_v * matrix, constraints, one(1.0), one(tau_u**-0.5))
        constant = dense.Gaussian(tau_v * matrix, constraints).log_prob(np.zeros(N)) + N * np.log(tau_u / 2 / np.pi) / 2
        return joint if proper else joint._replace(offset=constant - joint.log_prob(np.zeros(2 * N)))

    given = sparse.csr_array(matrix) if len(constraints) else matrix
    return Case(lambda v, u: md.Generic2(given, v, u, sum_to_zero=bool(len(constraints))), oracle, (2.0, 5.0), proper)


def autoregressive_case(distribution, precision, alpha, constraints):
    return Case(
        lambda sigma, alpha: distribution(GRAPH, sigma, alpha, sum_to_zero=bool(len(constraints))),
        lambda sigma, alpha: dense.Gaussian(precision(W, alpha) / sigma**2, constraints),
        (0.7, alpha),
    )


def mbym_case(mixing, phi):
    def oracle(covariance, phi):
        shares = np.ones(3) * phi, 1 - np.ones(3) * phi
        if mixing == "factor":
            loadings = dense.eigen_loadings(covariance)
            return dense.augmented(*dense.icar(W), *(upper(loadings.T @ np.diag(own) @ loadings) for own in shares))
        return dense.augmented(*dense.icar(W), *(upper(covariance) * np.sqrt(own) for own in shares))

    return Case(lambda covariance, phi: md.MultivariateBYM(GRAPH, covariance, phi, mixing), oracle, (SIGMA, phi))


def kronecker(covariance, precision, constraints):
    return dense.Gaussian(np.kron(np.linalg.inv(covariance), precision), np.kron(np.eye(3), constraints))


def mmodel_case(structure, constraints, free):
    def build(matrix, alpha):
        given = {"loadings" if free else "covariance": matrix}
        return md.MModel(GRAPH, alpha=alpha, structure=structure, sum_to_zero=bool(len(constraints)), **given)

    def oracle(matrix, alpha):
        precisions = [getattr(dense, structure)(W, own) for own in alpha]
        return dense.mixed(precisions, constraints, matrix if free else dense.eigen_loadings(matrix))

    return Case(build, oracle, (LOADINGS if free else SIGMA, SHARES))


CASES = {
    "iid": Case(lambda s: md.IID(GRAPH, s), lambda s: dense.Gaussian(np.eye(N) / s**2, FREE), (0.7,)),
    "icar": icar_case(True),
    "icar-unscaled": icar_case(False, scale=False),
    "icar-global": icar_case(False, per_component=False),
    "icar-unscaled-global": icar_case(False, scale=False, per_component=False),
    "icar-unconstrained": icar_case(False, sum_to_zero=False),
    "bym": bym_case(True),
    "bym-unscaled": bym_case(False, scale=False),
    "bym-global": bym_case(False, per_component=False),
    "bym-unscaled-global": bym_case(False, scale=False, per_component=False),
    "bym2": Case(
        lambda sigma, phi: md.BYM2(GRAPH, sigma, phi),
        lambda sigma, phi: dense.augmented(*dense.icar(W), one(sigma * phi**0.5), one(sigma * (1 - phi) ** 0.5)),
        (0.7, 0.6),
    ),
    "generic2": generic_case(DEFINITE, FREE),
    "generic2-constrained": generic_case(DEFINITE, SUM),
    "generic2-singular-constrained": generic_case(SINGULAR, SUM),
    "generic2-second-differences": generic_case(SECOND_DIFFERENCES, SUM, proper=False),
    "car": autoregressive_case(md.ProperCAR, dense.car, 0.9, FREE),
    "car-negative-constrained": autoregressive_case(md.ProperCAR, dense.car, -0.6, SUM),
    "leroux": autoregressive_case(md.Leroux, dense.leroux, 0.3, FREE),
    "leroux-constrained": autoregressive_case(md.Leroux, dense.leroux, 0.95, SUM),
    "mbym": mbym_case("outcome", SHARES),
    "mbym-factor": mbym_case("factor", SHARES),
    "mbym-shared": mbym_case("shared", 0.6),
    "imcar": Case(lambda c: md.IMCAR(GRAPH, c), lambda c: kronecker(c, *dense.icar(W)), (SIGMA,)),
    "imcar-unscaled": Case(
        lambda c: md.IMCAR(GRAPH, c, scale=False), lambda c: kronecker(c, *dense.icar(W, scale=False)), (SIGMA,), False
    ),
    "pmcar": Case(lambda c, a: md.PMCAR(GRAPH, c, a), lambda c, a: kronecker(c, dense.car(W, a), FREE), (SIGMA, 0.8)),
    "pmcar-constrained": Case(
        lambda c, a: md.PMCAR(GRAPH, c, a, sum_to_zero=True),
        lambda c, a: kronecker(c, dense.car(W, a), SUM),
        (SIGMA, 0.8),
    ),
    "mmodel": mmodel_case("car", FREE, free=False),
    "mmodel-leroux-constrained": mmodel_case("leroux", SUM, free=False),
    "mmodel-free": mmodel_case("car", FREE, free=True),
}
