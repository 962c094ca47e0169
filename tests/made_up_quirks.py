"""Made-up fits in which R-INLA does something other than its user meant, each with the law that its source gives."""

from dataclasses import replace

import numpy as np
from made_up_inla import AREA, AREAS, LAPLACIAN, NORMAL, ONE, YEARS, F, Hyper, MadeUp, W, Y, graph_object
from made_up_models import BESAG, BOTH, TRIALS, ones, plain, scaled
from scipy import linalg, special, stats

HALVES, WITH_ISLAND = [0, 0, 0, 1, 1, 1], [0, 0, 0, 0, 0, 1]
HALF_CAUCHY = Hyper("expression: s = exp(-t / 2); return(-log(1 + s^2) - t / 2)", (), lambda t: -np.log(np.cosh(t / 2)))


def sums_over(labels):
    rows = np.array([np.equal(labels, label) for label in set(labels)]) * 1.0
    return rows[rows.sum(axis=1) > 1]


def with_links(*pairs):
    adjacency = np.zeros((AREAS, AREAS))
    adjacency[tuple(np.transpose(pairs))] = 1
    return adjacency + adjacency.T


def laplacian(adjacency):
    return np.diag(adjacency.sum(axis=1)) - adjacency


def scaled_as_one(adjacency):
    """``inla_besag_scale`` without ``adj``: one constraint on all the linked areas, and a jitter on the diagonal."""
    linked = adjacency.any(axis=1)
    basis, structure = linalg.null_space(ones(linked.sum())), laplacian(adjacency)[linked][:, linked]
    precision = basis.T @ (structure + np.sqrt(np.finfo(float).eps) * np.eye(linked.sum())) @ basis
    factor = stats.gmean(np.diag(basis @ np.linalg.inv(precision) @ basis.T))
    return factor * laplacian(adjacency) + np.diag(~linked * 1.0)


def two_parts(structure, sums, variances):
    """The law of the sum, for the variances of the unstructured and the spatial part at the two thetas."""
    basis = linalg.null_space(sums)
    spatial = basis @ np.linalg.inv(basis.T @ structure @ basis) @ basis.T

    def law(*theta):
        of_noise, of_field = variances(*theta)
        covariance = of_noise * np.eye(len(spatial)) + of_field * spatial
        return np.linalg.inv(covariance), -np.linalg.slogdet(covariance)[1] / 2

    return law


def stale_besag(labels, more="scale_model=T", structure=None, rankdef=None, **changes):
    sums = sums_over(labels)
    law = plain(scaled(LAPLACIAN) if structure is None else structure, AREAS - (rankdef or len(sums)))
    term = replace(BESAG, **{"text": f"f(area, graph=g, {more})", "law": law, "sums": sums} | changes)
    return MadeUp([term], {"g": graph_object(W, labels)})


def stale_bym(model, labels, variances):
    law, hyper = two_parts(scaled(LAPLACIAN), sums_over(labels), variances), (Hyper(), NORMAL)
    term = F("f(area, graph=g, scale_model=T)", model, AREA, AREAS, law, hyper=hyper, has_parts=True)
    return MadeUp([term], {"g": graph_object(W, labels)})


def of_bym2(theta, logit):
    return np.exp(-theta) * special.expit([-logit, logit])


def one_scale(adjacency, hyper):
    text = "f(area, graph=g, scale_model=T, adjust_for_con_comp=F, diagonal=0)"
    term = Small(text, BESAG.model, AREA, AREAS, plain(scaled_as_one(adjacency), AREAS - 2), ones(AREAS), (hyper,))
    return MadeUp([term], {"g": adjacency})


class Small(F):
    """Its effects suit a precision of 1e7."""

    def draw(self, random):
        return super().draw(random) / 3000


def triangle(given, meant):
    term = F("f(area, Cmatrix=K)", "Generic0 model", AREA, AREAS, plain(meant, AREAS))
    return MadeUp([term], {"K": given})


def with_trials(family, hyper, log_likelihood):
    return MadeUp([BESAG], {}, {"Ntrials": TRIALS + 0.7}, {family: ("logit", hyper)}, log_likelihood)


def rounded_beta_binomial(eta, theta):
    total, mean = np.exp(-theta), special.expit(eta)
    return stats.betabinom.logpmf(Y, TRIALS, mean * total, (1 - mean) * total).sum()


PROPER = LAPLACIAN + np.eye(AREAS)
TWO_PIECES, PIECES_AND_ISLAND = with_links((0, 1), (1, 2), (2, 3), (4, 5)), with_links((0, 1), (1, 2), (3, 4))
OVER_YEARS = {
    "node": BOTH,
    "sums": np.kron(np.eye(YEARS), sums_over(HALVES)),
    "law": lambda theta, *_: plain(np.kron(np.eye(YEARS), scaled(LAPLACIAN)), YEARS * (AREAS - 2))(theta),
}
EDITED = "before its links were edited"

# Each fit, and words of its first caution.
QUIRKS = {
    "stale besag": (stale_besag(HALVES), EDITED),
    "stale besag, linked island": (stale_besag(WITH_ISLAND), EDITED),
    "stale besag, linked island, unscaled": (stale_besag(WITH_ISLAND, "scale_model=F", LAPLACIAN, 2), EDITED),
    "stale replicates": (stale_besag(HALVES, "scale_model=T, replicate=year", replicates=YEARS, **OVER_YEARS), EDITED),
    "stale groups": (
        stale_besag(
            HALVES, "scale_model=T, group=year, control_group=list(model='iid')", groups=YEARS, group=ONE, **OVER_YEARS
        ),
        EDITED,
    ),
    "stale bym": (stale_bym("BYM model", HALVES, lambda iid, spatial: np.exp([-iid, -spatial])), EDITED),
    "stale bym2": (stale_bym("BYM2 model", WITH_ISLAND, of_bym2), EDITED),
    "removed link": (
        MadeUp(
            [replace(BESAG, text="f(area, graph=g)", law=plain(laplacian(TWO_PIECES), AREAS - 1))],
            {"g": graph_object(TWO_PIECES, [0] * AREAS)},
        ),
        EDITED,
    ),
    "one scale": (one_scale(TWO_PIECES, Hyper()), "adjust.for.con.comp = FALSE"),
    "one scale, expression": (one_scale(TWO_PIECES, HALF_CAUCHY), "adjust.for.con.comp = FALSE"),
    "one scale, normal": (one_scale(TWO_PIECES, NORMAL), "adjust.for.con.comp = FALSE"),
    "one scale, island": (one_scale(PIECES_AND_ISLAND, Hyper()), "adjust.for.con.comp = FALSE"),
    "upper triangle": (triangle(np.triu(PROPER), PROPER), ""),
    "lower triangle": (triangle(np.tril(PROPER), np.diag(PROPER.diagonal())), "the levels are independent"),
    "unequal triangles": (triangle(PROPER + np.tril(W) / 3, PROPER), "is mirrored"),
    "fractional trials": (
        with_trials("binomial", (), lambda eta: (Y * eta - (TRIALS + 0.7) * np.logaddexp(0, eta)).sum()),
        "",
    ),
    "fractional beta-binomial": (with_trials("betabinomial", (NORMAL,), rounded_beta_binomial), "rounds counts"),
}
