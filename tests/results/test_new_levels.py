"""Effects at new levels, against the conditional law of a dense Gaussian over old and new levels together."""

import numpy as np
import pandas as pd
import pytest
from made_up_fits import made_up
from scipy import linalg, stats

import mbym_jax as mb
from mbym_jax.models.terms import continuation

import dense
from samples import ADJACENCY, GRAPH
from selection import slow_but

# The variance that stands for a flat direction.
FLAT = 1e4
EVEN, AROUND = [2000, 2001, 2002, 2003, 2004], [2005, 2006, 1999]
UNEVEN, AMONG = [2000, 2002, 2006, 2008], [2004, 2012, 2010, 1996]
REGIONS, MORE_REGIONS = ["n", "s", "e"], ["w", "x"]


def walk_precision(values, order):
    gaps = np.diff(np.sort(values))
    steps = np.diff(np.eye(len(values))[np.argsort(values)], axis=0) / gaps[:, None]
    if order == 1:
        return steps.T @ (gaps[:, None] * steps)
    bends = np.diff(steps, axis=0)
    return bends.T @ (bends / ((gaps[1:] + gaps[:-1]) / 2)[:, None])


def walk(fitted, new, order, scale=True):
    precision = walk_precision(fitted + new, order)
    if scale:
        precision *= stats.gmean(np.diag(np.linalg.pinv(walk_precision(fitted, order), 1e-10)))
    null = linalg.null_space(precision, 1e-10)
    return np.linalg.pinv(precision, 1e-10) + FLAT * null @ null.T


def ar1(values, rho, step=1):
    return rho ** (abs(np.subtract.outer(values, values)) // step)


def summing_to_zero(covariance, count):
    """Given that the first ``count`` levels do."""
    with_sum = covariance[:, :count].sum(axis=1)
    return covariance - np.outer(with_sum, with_sum) / with_sum[:count].sum()


ICAR = dense.Gaussian(*dense.icar(ADJACENCY)).covariance


def bym2(h, copy=()):
    return h["sigma"][copy] ** 2 * (h["phi"][copy] * ICAR + (1 - h["phi"][copy]) * np.eye(13))


def mbym(h):
    return np.kron(h["covariance"], h["phi"] * ICAR + (1 - h["phi"]) * np.eye(13))


def by_cause(h):
    copies = [
        sigma**2 * np.kron(np.eye(13), ar1(EVEN + AROUND, rho)) for sigma, rho in zip(h["sigma"], h["rho"], strict=True)
    ]
    return linalg.block_diag(*copies)


AREAS, CAUSES = {"area": (GRAPH.ids, [])}, {"cause": (["lung", "oral"], [])}
YEARS, GAPS, ZONES = {"year": (EVEN, AROUND)}, {"year": (UNEVEN, AMONG)}, {"region": (REGIONS, MORE_REGIONS)}
# Each term, its fitted and new levels, and its covariance over them, given the hyperparameters.
CASES = {
    "rw1": ("rw1(year)", YEARS, lambda h: h["sigma"] ** 2 * walk(EVEN, AROUND, 1)),
    "rw2": ("rw2(year)", YEARS, lambda h: h["sigma"] ** 2 * walk(EVEN, AROUND, 2)),
    "rw2 in gaps": ("rw2(year, scale=False)", GAPS, lambda h: h["sigma"] ** 2 * walk(UNEVEN, AMONG, 2, False)),
    "ar1 in gaps": ("ar1(year)", GAPS, lambda h: h["sigma"] ** 2 * ar1(UNEVEN + AMONG, h["rho"], 2)),
    "type IV": (
        "icar(area):rw1(year)",
        AREAS | YEARS,
        lambda h: h["sigma"] ** 2 * np.kron(ICAR, walk(EVEN, AROUND, 1)),
    ),
    "bym2 by ar1": (
        "ar1(year, sum_to_zero=True):bym2(area)",
        AREAS | YEARS,
        lambda h: np.kron(bym2(h), summing_to_zero(ar1(EVEN + AROUND, h["rho"]), 5)),
    ),
    "leroux by iid": (
        "leroux(area):iid(year)",
        AREAS | YEARS,
        lambda h: h["sigma"] ** 2 * np.kron(np.linalg.inv(dense.leroux(ADJACENCY, h["alpha"])), np.eye(8)),
    ),
    "mbym by rw1": (
        "mbym(area, mixing='shared'):rw1(year, scale=False)",
        CAUSES | AREAS | GAPS,
        lambda h: np.kron(mbym(h), walk(UNEVEN, AMONG, 1, False)),
    ),
    "copies": ("iid(area):ar1(year, by=cause)", CAUSES | AREAS | YEARS, by_cause),
    "the first grows": (
        "iid(region, sum_to_zero=True):rw1(year)",
        {"region": (REGIONS, [])} | YEARS,
        lambda h: h["sigma"] ** 2 * np.kron(np.eye(3) - 1 / 3, walk(EVEN, AROUND, 1)),
    ),
    "both grow": (
        "exchangeable(region):ar1(year)",
        ZONES | YEARS,
        lambda h: h["sigma"] ** 2 * np.kron(h["rho2"] + (1 - h["rho2"]) * np.eye(5), ar1(EVEN + AROUND, h["rho"])),
    ),
}


def grid(levels):
    table = pd.MultiIndex.from_product([[*old, *new] for old, new in levels.values()], names=list(levels)).to_frame(
        False
    )
    fitted = np.all([table[name].isin(old) for name, (old, _) in levels.items()], axis=0)
    return table.assign(
        **{name: own for name, own in {"area": "1", "cause": "lung"}.items() if name not in table}
    ), fitted


@pytest.mark.parametrize("case", slow_but(["rw2"], CASES))
def test_new_levels_follow_the_conditional_gaussian(case):
    text, levels, covariance_at = CASES[case]
    table, old = grid(levels)
    count, rng = 600 if len(table) < 20 else 100, np.random.default_rng(0)
    more = {"rho2": "beta(2, 2)"} if "exchangeable" in text else {}
    formula = "y ~ 0 + " + text.replace(")", ", name='u')", 1)
    fit = made_up(formula, table[old].assign(y=5, E=5), GRAPH, (1, count), time=None, priors={"u": more})
    posterior = fit._result.posterior
    names = [name for name in posterior.data_vars if name != "u"]
    for name in (name for name in names if "rho" in name):  # made-up draws lie near 0, where any formula would pass
        posterior[name].values = rng.uniform(0.1 if name == "u_rho2" else -0.9, 0.9, posterior[name].shape)
    labels = table[old].astype(str).assign(outcome=table["cause"])
    where = [posterior[dim].to_index().get_indexer(labels[dim]) for dim in posterior["u"].dims[2:]]
    laws = []
    for at in range(count):
        joint = covariance_at({name[2:]: posterior[name].values[0, at] for name in names})
        variances, axes = np.linalg.eigh(joint[np.ix_(old, old)])
        variances, axes = (own[..., variances > 1e-12 * variances.max()] for own in (variances, axes))
        known = axes @ (np.sqrt(np.minimum(variances, 4)) * rng.normal(size=len(variances)))
        posterior["u"].values[(0, at, *where)] = known
        gain = joint[np.ix_(~old, old)] @ (axes / variances) @ axes.T
        laws.append((known, gain @ known, joint[np.ix_(~old, ~old)] - gain @ joint[np.ix_(old, ~old)]))

    drawn = np.log(fit.predict(table).draws().values[0])
    standard = []
    for effect, (known, mean, covariance) in zip(drawn, laws, strict=True):
        np.testing.assert_allclose(effect[old], known, atol=1e-5)
        variances, axes = np.linalg.eigh(covariance)
        free, gap = variances > 1e-7 * variances.max(), axes.T @ (effect[~old] - mean)
        assert abs(gap[~free]).max(initial=0) < 1e-3  # the other factor's constraints hold at each new level
        standard.append(gap[free] / np.sqrt(variances[free]))
    standard = np.array(standard)
    assert abs(standard.mean(axis=0)).max() < 5 / np.sqrt(count)
    assert abs(np.mean(standard**2) - 1) < 4.5 * np.sqrt(2 / standard.size)
    assert abs(standard.T @ standard / count - np.eye(standard.shape[1])).max() < 5.5 * np.sqrt(2 / count)


def moments(own, fitted, rho=0.0):
    """The weights on the fitted levels and the covariance, which a linear ``draw`` shows on unit vectors."""
    size, rho = len(own.anchors), np.array([rho])
    weights = np.zeros((own.innovations, fitted))
    weights[:, own.anchors] = own.draw(np.eye(size), np.zeros((size, own.innovations)), rho).T
    root = own.draw(np.zeros((own.innovations, size)), np.eye(own.innovations), rho)
    return weights, root.T @ root


MANY = [1994, 1996, 2003, 2004, 2010, 2014]


@pytest.mark.parametrize(
    ("own", "precision", "rho"),
    [
        *(
            (continuation.walk(np.array(UNEVEN), np.array(MANY), k, 1.0), walk_precision(UNEVEN + MANY, k), 0)
            for k in (1, 2)
        ),
        *(
            (continuation.autoregression(np.array(UNEVEN), np.array(MANY)), np.linalg.inv(ar1(UNEVEN + MANY, r)), r)
            for r in (-0.8, 0.9)
        ),
        *((continuation.exchangeable(4, 6), np.linalg.inv(r + (1 - r) * np.eye(10)), r) for r in (-0.1, 0.7)),
    ],
)
def test_the_moments_are_exact(own, precision, rho):
    covariance = np.linalg.inv(precision[4:, 4:])
    expected = -covariance @ precision[4:, :4], covariance
    for found, wanted in zip(moments(own, 4, rho), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)


def test_a_forecast_does_not_depend_on_the_periods_before_it_being_asked_for():
    weights, covariance = moments(continuation.walk(np.arange(5.0), np.array([7.0]), 2, 1.0), 5)
    np.testing.assert_allclose(weights, [[0, 0, 0, -3, 4]], atol=1e-12)
    np.testing.assert_allclose(covariance, [[1 + 4 + 9]])


def test_a_correlation_that_the_new_levels_cannot_have_is_refused():
    with pytest.raises(mb.InputError, match=r"5 exchangeable levels cannot have a correlation below -0.25"):
        moments(continuation.exchangeable(3, 2), 3, -0.3)
    with pytest.raises(mb.InputError, match="between two of its steps"):
        moments(continuation.autoregression(np.arange(3.0), np.array([2.5])), 3, -0.3)
