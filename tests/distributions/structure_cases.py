"""One table of the structures and their products, each beside the dense Gaussian of its flattened event."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mbym_jax import distributions as md

import dense
from samples import ADJACENCY as W
from samples import GRAPH
from selection import cases_of

N = len(W)
YEARS = np.array([2001, 2002, 2005, 2007, 2008])
DOSES = np.array([-0.4, 0.1, 0.35, 1.9, 2.6, 4.0])
COVARIANCE = np.array([[0.5, 0.2], [0.2, 0.9]])
_ROOT = np.random.default_rng(0).normal(size=(6, 6))


class Case(NamedTuple):
    build: Callable
    oracle: Callable
    parameters: tuple
    shape: tuple


def sums(size, sum_to_zero):
    return np.ones((int(sum_to_zero), size))


def values_of(levels):
    return np.arange(levels, dtype=float) if np.isscalar(levels) else np.asarray(levels, float)


def walk_penalty(t, order, cyclic=False):
    identity, gaps = np.eye(len(t)), np.diff(t)[:, None]
    if cyclic:
        root = np.linalg.matrix_power(np.roll(identity, 1, axis=1) - identity, order)
    elif order == 1:
        root = np.diff(identity, axis=0) / np.sqrt(gaps)
    else:
        root = np.diff(np.diff(identity, axis=0) / gaps, axis=0) * np.sqrt(2 / (gaps[1:] + gaps[:-1]))
    return root.T @ root


def inla_scale(t, order, cyclic=False):
    """The steps of ``GMRFLib_crw_scale`` and ``GMRFLib_rw_scale``, without their jitter on the diagonal."""
    penalty, n = walk_penalty(t, order, cyclic), len(t)
    if cyclic:
        return np.exp(np.log(np.diag(dense.Gaussian(penalty, sums(n, True)).covariance)).mean())
    lengths = np.gradient(t)
    guess = lengths.sum() ** order
    variances = np.diag(dense.Gaussian(guess * penalty, np.array([lengths, lengths.cumsum()][:order])).covariance)
    return guess * np.exp(lengths @ np.log(variances) / (np.ptp(t) * n / (n - 1)))


def fixed(build, precision, constraints):
    return Case(build, lambda sigma: dense.Gaussian(precision / sigma**2, constraints), (0.7,), (len(precision),))


def dependent(distribution, on, precision, value, sum_to_zero=False):
    size = len(precision(value))
    return Case(
        lambda sigma, value: distribution(on, sigma, value, sum_to_zero=sum_to_zero),
        lambda sigma, value: dense.Gaussian(precision(value) / sigma**2, sums(size, sum_to_zero)),
        (0.7, value),
        (size,),
    )


def iid(levels, sum_to_zero=False):
    size = getattr(levels, "n", levels)
    return fixed(lambda sigma: md.IID(levels, sigma, sum_to_zero=sum_to_zero), np.eye(size), sums(size, sum_to_zero))


def walk(order, levels, **options):
    t, cyclic = values_of(levels), options.get("cyclic", False)
    precision = walk_penalty(t, order, cyclic) * (inla_scale(t, order, cyclic) if options.get("scale", True) else 1)
    constraints = sums(len(t), options.get("sum_to_zero", True))
    if not (cyclic or options.get("free_trend", True)):
        constraints = np.vstack([constraints, t - t.mean()])
    return fixed(lambda sigma: (md.RW1, md.RW2)[order - 1](levels, sigma, **options), precision, constraints)


def ar1(levels, rho, **options):
    t = values_of(levels)
    return dependent(md.AR1, levels, lambda rho: np.linalg.inv(rho ** abs(t - t[:, None])), rho, **options)


def exchangeable(size, rho, **options):
    return dependent(md.Exchangeable, size, lambda rho: np.linalg.inv((1 - rho) * np.eye(size) + rho), rho, **options)


def besag_proper(d, **options):
    return dependent(md.BesagProper, GRAPH, lambda d: dense.laplacian(W) + d * np.eye(N), d, **options)


def generic0(matrix, sum_to_zero=False):
    return fixed(lambda s: md.Generic0(matrix, s, sum_to_zero=sum_to_zero), matrix, sums(len(matrix), sum_to_zero))


def constrained(matrix, rows):
    return fixed(lambda s: md.Generic0(matrix, s, constraints=np.vstack([rows, rows.sum(axis=0)])), matrix, rows)


def generic1(matrix, beta, **options):
    normalised, given = matrix / np.linalg.eigvalsh(matrix).max(), sparse.csr_array(matrix)
    return dependent(md.Generic1, given, lambda beta: np.eye(len(matrix)) - beta * normalised, beta, **options)


def icar(**options):
    return fixed(lambda sigma: md.ICAR(GRAPH, sigma, **options), *dense.icar(W, **options))


def area_first(gaussian, outcomes):
    """From the order of ``dense``, in which the areas run fastest, to that of an event."""
    order = np.arange(len(gaussian.precision)).reshape(-1, outcomes, N).swapaxes(1, 2).ravel()
    return dense.Gaussian(gaussian.precision[np.ix_(order, order)], gaussian.constraints[:, order])


def convolution(spatial, noise):
    return area_first(dense.augmented(*dense.icar(W), spatial, noise), len(spatial))


def unscaled_bym(sigma_u, sigma_v):
    """Its islands are flat in ``sigma_u u``, which fixes the constant."""
    precision, constraints = dense.icar(W, scale=False)
    joint = dense.augmented(precision, constraints, np.eye(1) * sigma_u, np.eye(1) * sigma_v)
    peak = dense.Gaussian(precision / sigma_u**2, constraints).log_prob(np.zeros(N))
    peak += (N - len(constraints)) * np.log(sigma_u) - N * np.log(2 * np.pi * sigma_v**2) / 2
    return joint._replace(offset=peak - joint.log_prob(np.zeros(2 * N)))


BYM = Case(lambda u, v: md.BYM(GRAPH, u, v, scale=False), unscaled_bym, (0.7, 0.3), (2, N))
BYM2 = Case(
    lambda sigma, phi: md.BYM2(GRAPH, sigma, phi),
    lambda sigma, phi: convolution(np.eye(1) * sigma * phi**0.5, np.eye(1) * sigma * (1 - phi) ** 0.5),
    (0.7, 0.6),
    (2, N),
)
GENERIC2 = Case(
    lambda v, u: md.Generic2(_ROOT @ _ROOT.T, v, u, sum_to_zero=True),
    lambda v, u: dense.augmented(v * _ROOT @ _ROOT.T, sums(6, True), np.eye(1), np.eye(1) * u**-0.5),
    (2.0, 5.0),
    (2, 6),
)
MBYM = Case(
    lambda covariance, phi: md.MultivariateBYM(GRAPH, covariance, phi),
    lambda covariance, phi: convolution(*(linalg.cholesky(covariance) * np.sqrt(own) for own in (phi, 1 - phi))),
    (COVARIANCE, np.array([0.2, 0.85])),
    (2, N, 2),
)
IMCAR = Case(
    lambda covariance: md.IMCAR(GRAPH, covariance, scale=False),
    lambda covariance: dense.Gaussian(
        *map(np.kron, dense.icar(W, scale=False), (np.linalg.inv(covariance), np.eye(2)))
    ),
    (COVARIANCE,),
    (N, 2),
)
MMODEL = Case(
    lambda covariance, alpha: md.MModel(GRAPH, covariance, alpha, sum_to_zero=True),
    lambda covariance, alpha: area_first(
        dense.mixed([dense.car(W, own) for own in alpha], sums(N, True), dense.eigen_loadings(covariance)), 2
    ),
    (COVARIANCE, np.array([0.2, 0.85])),
    (N, 2),
)


def rank(gaussian):
    return np.linalg.matrix_rank(gaussian.basis.T @ gaussian.precision @ gaussian.basis, rtol=1e-11)


def product(first, second):
    """The second factor's scale is free too, except beside a standard ``u``, which it does not reach."""
    held = (1.0,) * (len(first.shape) > 1 and first.shape[0] == 2)
    split = len(first.parameters)

    def oracle(*parameters):
        a, b = first.oracle(*parameters[:split]), second.oracle(*held, *parameters[split:])
        constraints = np.kron(a.constraints, np.eye(len(b.precision))), np.kron(np.eye(len(a.precision)), b.constraints)
        return dense.Gaussian(np.kron(a.precision, b.precision), np.vstack(constraints), a.offset * rank(b))

    return Case(
        lambda *parameters: md.Kronecker(first.build(*parameters[:split]), second.build(*held, *parameters[split:])),
        oracle,
        first.parameters + second.parameters[len(held) :],
        first.shape + second.shape,
    )


CASES = {
    "iid": iid(4),
    "iid-constrained": iid(GRAPH, True),
    "rw1": walk(1, YEARS),
    "rw1-unscaled-unconstrained": walk(1, DOSES, scale=False, sum_to_zero=False),
    "rw1-cyclic": walk(1, 7, cyclic=True),
    "rw2": walk(2, DOSES),
    "rw2-no-trend": walk(2, YEARS, free_trend=False),
    "rw2-unscaled-level-only": walk(2, DOSES, scale=False, sum_to_zero=False, free_trend=False),
    "rw2-cyclic": walk(2, [3, 6, 9, 12], cyclic=True, scale=False, free_trend=False),
    "ar1-negative": ar1(YEARS, -0.8),
    "ar1-fractional-constrained": ar1(DOSES, 0.6, sum_to_zero=True),
    "ar1-zero": ar1(2, 0.0),
    "exchangeable": exchangeable(5, -0.2),
    "exchangeable-constrained": exchangeable(5, 0.6, sum_to_zero=True),
    "besagproper": besag_proper(0.3),
    "besagproper-constrained": besag_proper(4.0, sum_to_zero=True),
    "generic0": generic0(_ROOT @ _ROOT.T),
    "generic0-singular": generic0(dense.laplacian(W), sum_to_zero=True),
    "generic0-constraints": constrained(_ROOT @ _ROOT.T, np.cos(np.outer([1, 2], np.arange(len(_ROOT))))),
    "generic1-leroux": generic1(np.eye(N) - dense.laplacian(W), 0.9),
    "generic1-constrained": generic1(_ROOT + _ROOT.T, 0.7, sum_to_zero=True),
    "type-1": product(iid(GRAPH), iid(3)),
    "type-2": product(iid(GRAPH), walk(1, YEARS)),
    "type-3": product(icar(), iid(3)),
    "type-4": product(icar(), walk(1, YEARS)),
    "type-4-rw2": product(icar(), walk(2, YEARS, free_trend=False)),
    "both-improper": product(icar(scale=False), walk(2, YEARS, sum_to_zero=False)),
    "rw2-by-icar": product(walk(2, YEARS), icar()),
    "ar1-by-leroux": product(ar1(YEARS, 0.5), dependent(md.Leroux, GRAPH, lambda a: dense.leroux(W, a), 0.8, True)),
    "car-by-exchangeable": product(
        dependent(md.ProperCAR, GRAPH, lambda a: dense.car(W, a), 0.9), exchangeable(3, 0.4)
    ),
    "bym2-replicates": product(BYM2, iid(3)),
    "bym2-by-ar1": product(BYM2, ar1(YEARS, 0.8, sum_to_zero=True)),
    "bym2-by-improper": product(BYM2, walk(2, YEARS)),
    "improper-bym-by-improper": product(BYM, walk(1, YEARS, sum_to_zero=False)),
    "generic2-by-improper": product(GENERIC2, walk(2, YEARS)),
    "mbym-by-rw1": product(MBYM, walk(1, YEARS[:4])),
    "improper-imcar-by-improper": product(IMCAR, walk(2, YEARS[:4])),
    "mmodel-by-ar1": product(MMODEL, ar1(YEARS[:3], 0.7)),
}


def cases(quick, names=CASES):
    return cases_of(CASES, quick, names)


def is_proper(case):
    oracle = case.oracle(*case.parameters)
    return rank(oracle) == oracle.basis.shape[1]


def point(case, seed=1):
    """A flattened event that meets the constraints."""
    basis = case.oracle(*case.parameters).basis
    return basis @ np.random.default_rng(seed).normal(size=basis.shape[1])
