"""Made-up R-INLA fits with the options that the reference fits lack. Their densities follow R-INLA's C source."""

from dataclasses import replace

import numpy as np
from made_up_inla import (
    AREA,
    AREAS,
    LAPLACIAN,
    NORMAL,
    ONE,
    SEX,
    YEAR,
    YEARS,
    F,
    Hyper,
    MadeUp,
    W,
    X,
    Y,
)
from scipy import linalg, optimize, special, stats

CELLS, BOTH = AREAS * YEARS, YEAR * AREAS + AREA
UNEVEN = np.array([1.0, 2, 4, 7, 8]) + 201900


def walk(order, size=YEARS):
    steps = np.diff(np.eye(size), order, axis=0)
    return steps.T @ steps


def scaled(matrix):
    return matrix * np.exp(np.log(np.linalg.pinv(matrix, rcond=1e-10).diagonal()).mean())


def ones(size, copies=1):
    return np.kron(np.eye(copies), np.ones((1, size)))


def plain(matrix, power, diagonal=0.0):
    """The precision ``tau matrix``, with ``tau`` to half this power."""
    return lambda theta, *_: (np.exp(theta) * matrix + diagonal * np.eye(len(matrix)), power * theta / 2)


def ar1(theta, size=YEARS):
    return np.linalg.inv(np.tanh(theta / 2) ** abs(np.subtract.outer(*[np.arange(size)] * 2)))


def ar1_law(rankdef, size=YEARS):
    def law(theta, correlation, mean):
        lost = np.log1p(-(np.tanh(correlation / 2) ** 2))
        return np.exp(theta) * ar1(correlation, size), ((size - rankdef) * (theta - lost) + lost) / 2

    return law


def exchangeable(theta):
    rho = np.expm1(theta) / (np.exp(theta) + YEARS - 1)
    return np.linalg.inv((1 - rho) * np.eye(YEARS) + rho)


def grouped(group, matrix, rank):
    def law(theta, correlation):
        within = group(correlation)
        return np.exp(theta) * np.kron(within, matrix), rank * (YEARS * theta + np.linalg.slogdet(within)[1]) / 2

    return law


def ar1_by_ar1(theta, own, mean, of_group):
    precision = np.exp(theta) * np.kron(ar1(of_group, AREAS), ar1(own))
    return precision, np.linalg.slogdet(precision)[1] / 2


def generic1(theta, logit):
    matrix = np.eye(AREAS) - special.expit(logit) * W / np.linalg.eigvalsh(W)[-1]
    return np.exp(theta) * matrix, ((AREAS - 1) * theta + np.linalg.slogdet(matrix)[1]) / 2


def leroux(theta, logit):
    matrix = np.exp(theta) * (special.expit(logit) * LAPLACIAN + special.expit(-logit) * np.eye(AREAS))
    return matrix, np.linalg.slogdet(matrix)[1] / 2


BESAG = F("f(area, model='besag', graph=W)", "Besags ICAR model", AREA, AREAS, plain(LAPLACIAN, 5), ones(AREAS))
IID = F("f(area, model='iid')", "IID model", AREA, AREAS, plain(np.eye(AREAS), AREAS))
AR1 = F("f(year, model='ar1')", "AR1 model", YEAR, YEARS, ar1_law(0), hyper=(Hyper(), NORMAL, ONE))
TYPE_4 = np.vstack([ones(AREAS, YEARS), np.tile(np.eye(AREAS), YEARS)])
AR1_BY_AREA = "f(year, group=area, control_group=list(model='ar1'))"
WIDE = Hyper("normal", (0, 0.15), lambda theta: -0.075 * theta**2)
ODD = np.cos(np.outer([1, 2], np.arange(AREAS)))
LINE = np.arange(YEARS)[None] * 1.0
FIRST, SECOND = np.where(SEX, np.nan, AREA + 1), np.where(SEX, AREA + 1, np.nan)
SOURCE = replace(BESAG, text="f(first, model='besag', graph=W)", node=np.where(SEX, -1, AREA))
COPY = F("f(second, copy='first')", "Copy", np.where(SEX, AREA, -1), AREAS, copy_of=SOURCE)
SCALE, GRID = np.exp(X), np.linspace(-9, 9, 200)


def besag(more, **changes):
    return replace(BESAG, text=f"f(area, model='besag', graph=W, {more})", **changes)


def over_years(model, law, group=ONE):
    more = f"group=year, control_group=list(model='{model}')"
    return besag(more, node=BOTH, groups=YEARS, law=law, sums=ones(AREAS, YEARS), group=group)


def generic0(matrix, sums, rankdef, more="", hyper=Hyper()):  # noqa: B008
    text = f"f(both, model='generic0', Cmatrix=K, extraconstr=list(A=A, e=0){more})"
    term = F(text, "Generic0 model", BOTH, CELLS, plain(matrix, CELLS - rankdef), sums, (hyper,))
    return MadeUp([term], {"K": matrix, "A": sums})


def with_prior(*prior):
    return MadeUp([replace(IID, hyper=(Hyper(*prior),))])


def gaussian(eta, theta):
    return stats.norm.logpdf(Y, eta, (np.exp(theta) * SCALE) ** -0.5).sum()


def two_families(eta, size, theta):
    counts = stats.nbinom.logpmf(Y, np.exp(size), special.expit(size - eta - np.log(SCALE)))
    return np.where(SEX, counts, stats.norm.logpdf(Y, eta, np.exp(-theta / 2))).sum()


def with_family(name, link, hyper, log_likelihood, y=Y, **arguments):
    return MadeUp([IID], {"y": y}, arguments, {name: (link, hyper)}, log_likelihood)


def probit(eta):
    return stats.binom.logpmf(Y, TRIALS, special.ndtr(eta)).sum()


def gamma(eta, theta):
    return stats.gamma.logpdf(Y / 3, np.exp(theta), scale=np.exp(eta - theta)).sum()


def beta(eta, theta):
    return stats.beta.logpdf(Y / 20, special.expit(eta) * np.exp(theta), special.expit(-eta) * np.exp(theta)).sum()


def beta_binomial(eta, theta):
    p, rho = special.expit(eta), special.expit(theta)
    return stats.betabinom.logpmf(Y, TRIALS, p * (1 - rho) / rho, (p * rho - p - rho + 1) / rho).sum()


def hurdle(eta, theta):
    mean, p = SCALE * np.exp(eta), special.expit(theta)
    return np.log(np.where(WITH_ZEROS, (1 - p) * stats.poisson.pmf(WITH_ZEROS, mean) / -np.expm1(-mean), p)).sum()


def inflated_negative_binomial(eta, log_size, theta):
    size, p = np.exp(log_size), special.expit(theta)
    counts = stats.nbinom.pmf(WITH_ZEROS, size, size / (size + SCALE * np.exp(eta)))
    return np.log(p * (WITH_ZEROS == 0) + (1 - p) * counts).sum()


def pc_mgamma(theta):
    size = np.exp(theta)
    distance = np.sqrt(2 * (theta - special.digamma(size)))
    return -7 * distance - np.log(distance) + np.log(special.polygamma(1, size) - 1 / size) + theta


def pc_cor0(theta):
    """P(|rho| > 0.6) = 0.3. The Jacobian cancels the density's 1 / (1 - rho^2)."""
    rho = np.tanh(theta / 2)
    distance = np.sqrt(-np.log1p(-(rho**2)))
    return np.log(0.3) / np.sqrt(-np.log1p(-0.36)) * distance + np.log(abs(rho) / distance)


def pc_cor1(theta):
    """P(rho > 0.5) = 0.8."""
    rate = optimize.brentq(lambda own: np.expm1(-own * 0.5**0.5) / np.expm1(-own * 2**0.5) - 0.8, 0.01, 50, xtol=1e-14)
    rho = np.tanh(theta / 2)
    return -rate * np.sqrt(1 - rho) - np.log(1 - rho) / 2 + np.log1p(-(rho**2))


def bym2(group=None):
    """R-INLA's density of both halves, with the spatial one integrated out over the vectors that sum to zero.

    Its constant has ``2 n - 1`` times that of the groups' structure.
    """

    def law(theta, logit, of_group=None):
        within = np.eye(1) if group is None else group(of_group)
        tau, phi, basis = np.exp(theta), special.expit(logit), linalg.null_space(ones(AREAS))
        spatial = np.kron(within, basis.T @ (phi / (1 - phi) * np.eye(AREAS) + scaled(LAPLACIAN)) @ basis)
        between = np.kron(within, -np.sqrt(phi * tau) / (1 - phi) * basis)
        precision = np.kron(within, tau / (1 - phi) * np.eye(AREAS)) - between @ np.linalg.solve(spatial, between.T)
        constant = len(within) * AREAS * (theta - np.log(1 - phi)) + (2 * AREAS - 1) * np.linalg.slogdet(within)[1]
        return precision, (constant - np.linalg.slogdet(spatial)[1]) / 2

    return law


def bym2_over_years(model, group, prior):
    text = f"f(area, model='bym2', graph=W, group=year, control_group=list(model='{model}'))"
    hyper = (Hyper(), NORMAL)
    return MadeUp([F(text, "BYM2 model", BOTH, AREAS, bym2(group), None, hyper, prior, YEARS, has_parts=True)])


TRIALS, WITH_ZEROS = Y + 2 + YEAR, Y * (X > -0.3)
PC_COR0, PC_COR1 = Hyper("pc.cor0", (0.6, 0.3), pc_cor0), Hyper("pc.cor1", (0.5, 0.8), pc_cor1)
WEIGHTS, SEEN = 0.5 + SEX + YEAR / 4, np.arange(len(Y)) % 7 > 0

# Each fit, and a piece of its formula or its latent.
CASES = {
    "besag": (MadeUp([BESAG]), "icar"),
    "diagonal": (MadeUp([besag("diagonal=2", law=plain(LAPLACIAN, 5, 2))]), "diagonal=2"),
    "rankdef": (MadeUp([besag("rankdef=3", law=plain(LAPLACIAN, 3))]), "rankdef=3"),
    "ar1": (MadeUp([AR1, IID]), "ar1(year"),
    "ar1_constr": (
        MadeUp([replace(AR1, text="f(year, model='ar1', constr=T)", law=ar1_law(1), sums=ones(YEARS))]),
        "determinant",
    ),
    "generic1_constr": (
        MadeUp(
            [
                F(
                    "f(area, model='generic1', Cmatrix=W, constr=T)",
                    "Generic1 model",
                    AREA,
                    AREAS,
                    generic1,
                    ones(AREAS),
                    (Hyper(), NORMAL),
                )
            ]
        ),
        "generic1(area",
    ),
    "besagproper2": (
        MadeUp(
            [
                F(
                    "f(area, graph=W)",
                    "Proper version of Besags ICAR model version 2",
                    AREA,
                    AREAS,
                    leroux,
                    None,
                    (Hyper(), NORMAL),
                )
            ]
        ),
        "leroux",
    ),
    "uneven_rw1": (
        MadeUp(
            [
                F(
                    "f(t, model='rw1')",
                    "RW1 model",
                    YEAR,
                    YEARS,
                    plain(np.diff(np.eye(5), axis=0).T / np.diff(UNEVEN) @ np.diff(np.eye(5), axis=0), 4),
                    ones(YEARS),
                    values=UNEVEN,
                )
            ],
            {"t": UNEVEN[YEAR]},
        ),
        "rw1(x_t",
    ),
    "level_without_rows": (
        MadeUp([F("f(year, model='rw2', scale_model=T)", "RW2 model", YEAR, 7, plain(scaled(walk(2, 7)), 5), ones(7))]),
        "generic0(year",
    ),
    "rw2_without_its_line": (
        MadeUp(
            [
                F(
                    "f(year, model='rw2', extraconstr=list(A=A, e=0))",
                    "RW2 model",
                    YEAR,
                    YEARS,
                    plain(walk(2), 2),
                    np.vstack([ones(YEARS), LINE]),
                )
            ],
            {"A": LINE},
        ),
        "rankdef=3, free_trend=False",
    ),
    "any_constraints": (
        MadeUp(
            [replace(IID, text="f(area, extraconstr=list(A=A, e=c(0, 0)))", law=plain(np.eye(AREAS), 4), sums=ODD)],
            {"A": ODD},
        ),
        "constraints=",
    ),
    "group_ar1": (MadeUp([over_years("ar1", grouped(ar1, LAPLACIAN, 5), NORMAL)]), ":ar1(year)"),
    "group_exchangeable": (MadeUp([over_years("exchangeable", grouped(exchangeable, LAPLACIAN, 5), NORMAL)]), ":exch"),
    "two_correlations": (
        MadeUp([replace(AR1, text=AR1_BY_AREA, node=AREA * YEARS + YEAR, law=ar1_by_ar1, groups=AREAS, group=WIDE)]),
        "ar1(year, :ar1(area",
    ),
    "second_map": (
        MadeUp(
            [BESAG, F("f(year, graph=V)", BESAG.model, YEAR, YEARS, plain(5 * np.eye(5) - 1, 4), ones(YEARS))],
            {"V": 2 * np.ones((YEARS, YEARS))},
        ),
        "icar(year, graph=",
    ),
    "group_rw2": (MadeUp([over_years("rw2", plain(np.kron(scaled(walk(2)), LAPLACIAN), 15))]), ":rw2(year"),
    "group_and_replicate": (
        MadeUp(
            [
                replace(
                    over_years("iid", plain(np.kron(np.eye(10), LAPLACIAN), 50)),
                    text="f(area, graph=W, group=year, replicate=sex, control_group=list(model='iid'))",
                    node=BOTH + CELLS * SEX,
                    replicates=2,
                    sums=ones(AREAS, 10),
                )
            ]
        ),
        ":iid(year_sex)",
    ),
    "type_4": (generic0(np.kron(walk(1), scaled(LAPLACIAN)), TYPE_4, 10, ", rankdef=10"), ":rw1("),
    "type_4_overcounted": (generic0(np.kron(walk(1), LAPLACIAN), TYPE_4, 11), "rankdef=11"),
    "type_4_times_3": (generic0(3 * np.kron(walk(1), LAPLACIAN), TYPE_4[1:], 10), "generic0(area"),
    "type_3": (generic0(np.kron(np.eye(YEARS), LAPLACIAN), TYPE_4[:YEARS], YEARS), "icar(area"),
    "slope": (MadeUp([replace(IID, text="f(area, x - 1)", slope=X - 1)]), "area_slope:iid"),
    "fixed_copy": (
        MadeUp([SOURCE, replace(COPY, hyper=(Hyper(fixed_at=-2.0),))], {"first": FIRST, "second": SECOND}),
        "slope",
    ),
    "plain_copy": (MadeUp([SOURCE, replace(COPY, hyper=(ONE,))], {"first": FIRST, "second": SECOND}), "icar(area"),
    "free_copy": (MadeUp([SOURCE, replace(COPY, hyper=(NORMAL,))], {"first": FIRST, "second": SECOND}), "loading="),
    "normal_prior": (MadeUp([replace(IID, hyper=(NORMAL,))]), "iid"),
    "half_normal_prior": (with_prior("logtnormal", (0, 4), lambda x: -2 * np.exp(-x) - x / 2), "iid"),
    "expression": (
        with_prior(
            "expression: s = exp(-t/2); return(-log(1 + s^2) - t/2);", (), lambda x: -np.log1p(np.exp(-x)) - x / 2
        ),
        "iid",
    ),
    "flat_sd": (with_prior("expression: d = -log_precision/2; return(d)", (), lambda x: -x / 2), "iid"),
    "table": (with_prior("table: " + " ".join(map(str, [*GRID, *(-(GRID**2) / 3)])), (), lambda x: -(x**2) / 3), "iid"),
    "fixed_precision": (MadeUp([replace(AR1, hyper=(Hyper(fixed_at=1.5), NORMAL, ONE))]), "ar1"),
    "gaussian_scale": (MadeUp([IID], {}, {"scale": SCALE}, {"gaussian": ("identity", (Hyper(),))}, gaussian), "iid"),
    "probit": (with_family("binomial", "probit", (), probit, Ntrials=TRIALS), "iid"),
    "gamma": (with_family("gamma", "log", (Hyper(),), gamma, Y / 3), "iid"),
    "beta": (with_family("beta", "logit", (Hyper(),), beta, Y / 20), "iid"),
    "beta_binomial": (with_family("betabinomial", "logit", (NORMAL,), beta_binomial, Ntrials=TRIALS), "iid"),
    "hurdle": (with_family("zeroinflatedpoisson0", "log", (NORMAL,), hurdle, WITH_ZEROS, E=SCALE), "iid"),
    "inflated_negative_binomial": (
        with_family(
            "zeroinflatednbinomial1",
            "log",
            (Hyper("pc.mgamma", (7,), pc_mgamma), NORMAL),
            inflated_negative_binomial,
            WITH_ZEROS,
            E=SCALE,
        ),
        "iid",
    ),
    "pc_cor0": (MadeUp([replace(AR1, hyper=(Hyper(), PC_COR0, ONE))]), "ar1"),
    "pc_cor1": (MadeUp([replace(AR1, hyper=(Hyper(), PC_COR1, ONE))]), "ar1"),
    "bym2_group_ar1": (bym2_over_years("ar1", ar1, PC_COR1), "bym2(area, :ar1(year)"),
    "bym2_group_exchangeable": (bym2_over_years("exchangeable", exchangeable, NORMAL), "bym2(area, :exch"),
    "flat_sd_by_name": (with_prior("logtnormal", (0, 0), lambda x: -x / 2), "iid"),
    "weights_and_missing": (
        with_family(
            "poisson",
            "log",
            (),
            lambda eta: WEIGHTS * SEEN @ (Y * eta - SCALE * np.exp(eta)),
            np.where(SEEN, Y, np.nan),
            E=np.where(SEEN, SCALE, np.nan),
            weights=WEIGHTS,
        ),
        "iid",
    ),
    "no_terms": (MadeUp([]), "y ~ 1 + x"),
    "known_sd_beside_counts": (
        MadeUp(
            [IID],
            {"y": np.column_stack([np.where(SEX, Y, np.nan), np.where(SEX, np.nan, Y)])},
            {"scale": SCALE},
            {"poisson": ("log", ()), "gaussian": ("identity", (Hyper(fixed_at=1.0),))},
            lambda eta, _: np.where(SEX, Y * eta - np.exp(eta), -np.e * SCALE * (Y - eta) ** 2 / 2).sum(),
        ),
        "iid",
    ),
    "two_families": (
        MadeUp(
            [BESAG],
            {"y": np.column_stack([np.where(SEX, Y, np.nan), np.where(SEX, np.nan, Y)])},
            {"E": SCALE},
            {"nbinomial": ("log", (NORMAL,)), "gaussian": ("identity", (Hyper(),))},
            two_families,
        ),
        "icar(area",
    ),
}
