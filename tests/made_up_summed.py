"""Made-up R-INLA fits with a matrix A, copies, any constraints, and models of several matrices.

Their densities follow R-INLA's C source.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from made_up_inla import AREA, AREAS, LAPLACIAN, NORMAL, ONE, SEX, YEAR, YEARS, F, Hyper, MadeUp, W, X
from made_up_models import (
    AR1,
    BESAG,
    BOTH,
    COPY,
    FIRST,
    IID,
    ODD,
    SECOND,
    SOURCE,
    UNEVEN,
    ar1,
    ar1_law,
    generic1,
    grouped,
    ones,
    over_years,
    plain,
    scaled,
    walk,
)
from scipy import linalg, special, stats

ROWS, EYE, DIAGONAL = len(X), np.eye(AREAS), 0.7
RANDOM = np.random.default_rng(3)
E = np.array([0.4, -0.3])
UNUSED = Hyper("none", (), lambda theta: 0.0)
# Each observation mixes the areas of one year and sex, or any rows at all.
WITHIN_YEARS = np.kron(np.eye(2 * YEARS), EYE + W * RANDOM.uniform(size=W.shape)) / 3
ANY_ROWS = np.eye(ROWS) / 2 + (RANDOM.uniform(size=(ROWS, ROWS)) < 0.05) / 4


def conditioned(precision, sums=None, totals=None):
    """The precision with the constant of its Gaussian, given ``sums @ x = totals``."""
    constant = np.linalg.slogdet(precision)[1] / 2
    if sums is not None:
        covariance = sums @ np.linalg.solve(precision, sums.T)
        constant -= stats.multivariate_normal.logpdf(np.zeros(len(sums)) if totals is None else totals, cov=covariance)
    return precision, constant


def constrained(term, more="", totals=None, **changes):
    """The term under the two constraints ``ODD``, with a diagonal that matters."""
    e = "c(0, 0)" if totals is None else "e"
    text = f"{term.text[:-1]}, extraconstr=list(A=A, e={e}), diagonal={DIAGONAL}{more})"
    return replace(term, text=text, sums=ODD, totals=totals, **changes)


def with_diagonal(law):
    def added(*theta):
        precision, constant = law(*theta)
        return precision + DIAGONAL * np.eye(len(precision)), constant

    return added


def exactly(precision, totals=None):
    return lambda *theta: conditioned(precision(*theta) + DIAGONAL * EYE, ODD, totals)


def of(*terms, **data):
    return MadeUp(list(terms), {"A": ODD, "e": E, "first": FIRST, "second": SECOND, "again": AREA + 1} | data)


# An SPDE on a path of six nodes.
MASS = np.diag([0.5, 1, 1.2, 0.8, 1, 0.5])
STIFFNESS = walk(1, AREAS)
SQUARED = STIFFNESS @ np.linalg.solve(MASS, STIFFNESS)
OF_RANGE = np.array([[-np.log(32 * np.pi) / 2, 1, -1], [np.log(8), -2, 0], [1, 0, 0]])
PLAIN_BASES = np.array([[0.0, 1, 0], [0, 0, 2], [1, 0, 0]])


def spde_object(bases, transform="identity", **of_f):
    matrices = {"M0": MASS, "M1": STIFFNESS, "M2": SQUARED} | {
        f"B{at}": np.tile(bases[at], (AREAS, 1)) for at in range(3)
    }
    return {"param.inla": matrices | {"transform": transform}, "f": {"model": "spde2", **of_f}}


def matern(log_range, log_sigma):
    kappa = np.sqrt(8) / np.exp(log_range)
    operator = kappa**2 * MASS + STIFFNESS
    return operator @ np.linalg.solve(MASS, operator) / (4 * np.pi * kappa**2 * np.exp(2 * log_sigma))


def by_tau_and_kappa(log_tau, log_kappa, c=1.0):
    return np.exp(2 * log_tau) * (np.exp(4 * log_kappa) * MASS + 2 * c * np.exp(2 * log_kappa) * STIFFNESS + SQUARED)


PC_RANGE = Hyper("pcmatern", (1.7, 2.3, 2), lambda theta: -theta - 1.7 * np.exp(-theta))
PC_SIGMA = Hyper("none", (), lambda theta: theta - 2.3 * np.exp(theta))
MVNORM = Hyper("mvnorm", (0.3, -1, 0.5, 0, 0, 2), NORMAL.log_density), Hyper("none", (), lambda x: -((x + 1) ** 2))
SPDE = F("f(area, model=spde)", "SPDE2 model", AREA, AREAS, lambda *theta: conditioned(matern(*theta)))
SPDE = replace(SPDE, hyper=(PC_RANGE, PC_SIGMA), values=np.arange(AREAS) * 1.0)


def spde_in_time(log_tau, log_kappa, of_group):
    return conditioned(np.kron(ar1(of_group), by_tau_and_kappa(log_tau, log_kappa)))


def lag(theta, logit):
    rho, covariates = -0.4 + 1.3 * special.expit(logit), np.column_stack([np.ones(4), np.arange(4)])
    residual = np.hstack([np.eye(4) - rho * LAG_W, -covariates])
    return np.exp(theta) * residual.T @ residual + np.diag([0, 0, 0, 0, 0.5, 2])


LAG_W = W[:4, :4] / W[:4, :4].sum(axis=1, keepdims=True)
LAG_DATA = {"V": LAG_W, "Z": np.column_stack([np.ones(4), np.arange(4)]), "Q": np.diag([0.5, 2])}
BETA = Hyper("logitbeta", (2, 3), lambda x: 2 * x - 5 * np.logaddexp(0, x))
LAG = "f(area, model='slm', args_slm=list(rho_min=-0.4, rho_max=0.9, W=V, X=Z, Q_beta=Q))"
SLM = F(LAG, "SLM model", AREA, AREAS, lambda *theta: conditioned(lag(*theta)), hyper=(Hyper(), BETA))


def weighted_sum(first, second, common):
    return np.exp(common) * (np.exp(first) * LAPLACIAN + np.exp(second) * MASS)


GENERIC3 = F("f(area, Cmatrix=list(K, M))", "Generic3 model", AREA, AREAS, hyper=(Hyper(), NORMAL, Hyper(fixed_at=0.5)))


def autoregression(size, first, second):
    """The correlations of an AR(2), by the Yule-Walker equations, and the variance of its innovations."""
    one, two = np.tanh(np.array([first, second]) / 2)
    correlations = [1, one]
    while len(correlations) < size:
        correlations.append(one * (1 - two) * correlations[-1] + two * correlations[-2])
    return np.linalg.inv(linalg.toeplitz(correlations)), (1 - one**2) * (1 - two**2)


def ar_law(size, rankdef):
    def law(theta, *partial):
        structure, innovation = autoregression(size, *partial)
        precision, constant = conditioned(np.exp(theta) * structure)
        return precision, constant - rankdef * (theta - np.log(innovation)) / 2

    return law


def besag_by_ar(theta, one, *partial):
    return grouped(lambda _: autoregression(YEARS, *partial)[0], LAPLACIAN, 5)(theta, None)


AR = F("f(year, order=2)", "AR(p) model", YEAR, YEARS, ar_law(YEARS, 0), hyper=(Hyper(), NORMAL, NORMAL))


def wishart_law(of_theta, df, rate, rankdef=0):
    """The prior is in the constant, with a Jacobian by differences."""
    upper = np.triu_indices(len(rate))

    def law(*theta):
        steps = 1e-3 * np.eye(len(theta))
        near, far = (
            [(of_theta(theta + k * step) - of_theta(theta - k * step))[upper] for step in steps] for k in (1, 2)
        )
        jacobian, within = (8 * np.array(near) - far) / 12e-3, of_theta(np.array(theta))
        prior = stats.wishart.logpdf(within, df, np.linalg.inv(rate)) + np.linalg.slogdet(jacobian)[1]
        units = AREAS // len(rate)
        return np.kron(within, np.eye(units)), prior + (units - rankdef) * np.linalg.slogdet(within)[1] / 2

    return law


def from_correlations(theta):
    order = 2 if len(theta) == 3 else 3
    correlation = np.eye(order)
    for (j, k), value in zip(combinations(range(order), 2), theta[order:], strict=True):
        correlation[j, k] = correlation[k, j] = np.tanh(value / 2)
    return np.linalg.inv(correlation * np.exp(-np.add.outer(theta[:order], theta[:order]) / 2))


def from_factor(theta):
    factor = np.diag(np.exp(theta[:3]))
    factor[[1, 2, 2], [0, 0, 1]] = theta[3:]
    return factor @ factor.T


def correlated(model, of_theta, param, rate, more="", rankdef=0, sums=None):
    hyper = (replace(UNUSED, prior="wishart", param=param), *[UNUSED] * (len(rate) * (len(rate) + 1) // 2 - 1))
    return F(f"f(area{more})", model, AREA, AREAS, wishart_law(of_theta, param[0], rate, rankdef), sums, hyper)


RATE = np.array([[1, 0.1, 0.2], [0.1, 2, -0.3], [0.2, -0.3, 3]])
IID2D = correlated("IID2D model", from_correlations, (4, 1, 2, 0.1), RATE[:2, :2])
IID2D_OF_UNITS = replace(IID2D, text="f(unit)", node=AREA // 2)
SLOPES = F("f(slope, x, copy='unit')", "Copy", AREA // 2 + 3, AREAS, hyper=(ONE,), slope=X, copy_of=IID2D_OF_UNITS)


def seasonal(size, scale=False):
    def structure(size):
        sums = np.array([np.isin(np.arange(size), range(at, at + 3)) for at in range(size - 2)]) * 1.0
        return sums.T @ sums

    return structure(size) * (scaled(structure(9))[0, 0] if scale else 1)


SEASON = (BOTH + SEX) % 10
Z = RANDOM.normal(size=(AREAS, 4))
Z_MATRIX = walk(1, 4) + np.eye(4)


def z_model(more, law, sums=None):
    expand = lambda effect, theta: np.append(Z @ effect, effect)  # noqa: E731
    term = F(f"f(area, Z=Z, Cmatrix=K{more})", "Z model", AREA, AREAS + 4, law, sums, expand=expand, implied=AREAS)
    return of(term, Z=Z, K=Z_MATRIX)


def z_summing_to_zero(theta):
    return conditioned(np.exp(theta) * Z_MATRIX + DIAGONAL * (np.eye(4) + Z.T @ Z), ones(4))


def besag2(more, free, sums):
    """R-INLA's density is that of ``a u``, which has ``free`` dimensions."""

    def law(theta, log_a):
        precision = np.exp(theta) * LAPLACIAN + np.exp(2 * log_a) * DIAGONAL * EYE
        return precision, (AREAS - 1) * (theta - 2 * log_a) / 2 + free * log_a

    def expand(effect, theta, log_a):
        return np.append(effect * np.exp(log_a), effect / np.exp(log_a))

    scaling = Hyper("loggamma", (10, 10), lambda x: 10 * x - 10 * np.exp(x))
    text, model = f"f(node, graph=W, diagonal={DIAGONAL}{more})", "Besags ICAR model for joint models"
    term = F(text, model, AREA + AREAS * SEX, 2 * AREAS, law, sums, (Hyper(), scaling), expand=expand, implied=AREAS)
    return of(term, node=AREA + AREAS * SEX + 1)


def both_halves(model, rankdef, groups=None, repeats=1):
    """The law of both halves, times the structure ``groups``, of which ``repeats`` count."""

    def law(first, second, *_):
        if model == "bym":
            noise, part, loading, structure = np.exp(first), np.exp(second), 1, LAPLACIAN
        else:
            phi, structure = special.expit(second), scaled(LAPLACIAN)
            noise, part, loading = np.exp(first) / (1 - phi), 1, np.sqrt(phi / np.exp(first))
        residual = np.hstack([EYE, -loading * EYE])
        precision = noise * residual.T @ residual + linalg.block_diag(0 * EYE, part * structure)
        constant = (AREAS * np.log(noise) + (AREAS - rankdef) * np.log(part)) / 2
        return np.kron(np.eye(1) if groups is None else groups, precision), repeats * constant

    return with_diagonal(law)


def whole(model, more, law, sums, node=AREA, **changes):
    text = f"f(area, graph=W, diagonal={DIAGONAL}{more})"
    return F(
        text, f"{model} model", node, AREAS, law, sums, (Hyper(), NORMAL), has_parts=True, is_whole=True, **changes
    )


SECOND_HALF = np.hstack([0 * ones(AREAS), ones(AREAS)])
ON_FIRST = np.hstack([ODD, 0 * ODD])


def walking(model, order):
    law = both_halves(model.lower(), 1, scaled(walk(order)), YEARS - order)
    more, sums = f", group=year, control_group=list(model='rw{order}')", np.kron(np.eye(YEARS), SECOND_HALF)
    return of(whole(model, more, law, sums, 2 * AREAS * YEAR + AREA, groups=YEARS, group=ONE))


def bym_orthogonal(theta_v, theta_u):
    """With the spatial part integrated out over what its three constraints allow."""
    basis = linalg.null_space(np.vstack([ones(AREAS), ODD]))
    covariance = EYE / np.exp(theta_v) + basis @ np.linalg.solve(np.exp(theta_u) * basis.T @ LAPLACIAN @ basis, basis.T)
    return conditioned(np.linalg.inv(covariance))


def ranged(low, high, loading, hyper=NORMAL):
    text = f"f(second, copy='first', range=c({low}, {high}))"
    return of(SOURCE, replace(COPY, text=text, hyper=(hyper,), loading=loading), Inf=np.inf)


def proper(theta, log_d):
    return np.exp(theta) * (LAPLACIAN + np.exp(log_d) * EYE)


def leroux(theta, logit):
    return np.exp(theta) * (special.expit(logit) * LAPLACIAN + special.expit(-logit) * EYE)


def generic1_less_two(theta, logit):
    precision, constant = generic1(theta, logit)
    return precision, constant - theta / 2


AGAIN = F("f(again, copy='area')", "Copy", AREA, AREAS, hyper=(NORMAL,), copy_of=BESAG)
PROPER = F("f(area, graph=W)", "Proper version of Besags ICAR model", AREA, AREAS, hyper=(Hyper(), Hyper()))
LEROUX = replace(PROPER, model=f"{PROPER.model} version 2", hyper=(Hyper(), NORMAL))
GENERIC1 = F("f(area, Cmatrix=W)", "Generic1 model", AREA, AREAS, hyper=(Hyper(), NORMAL))
UNEVEN_STEPS = np.diff(np.eye(5), axis=0).T / np.diff(UNEVEN) @ np.diff(np.eye(5), axis=0)
UNEVEN_WALK = F("f(t)", "RW1 model", YEAR, YEARS, plain(UNEVEN_STEPS, 4), ones(YEARS), values=UNEVEN)
BESAG_BY_AR1 = over_years("ar1", grouped(ar1, LAPLACIAN, 5), NORMAL)
IN_TIME = "f(area, model=spde, group=year, control_group=list(model='ar1'))"

# Each fit, and pieces of its formula.
SUMMED = {
    "A": (MadeUp([BESAG, AR1, UNEVEN_WALK], {"t": UNEVEN[YEAR]}, projection=ANY_ROWS), "A=weights, generic0("),
    "A_that_only_scales": (MadeUp([BESAG], projection=np.diag(1 + X**2)), "area_slope:icar(area"),
    "A_within_groups": (MadeUp([BESAG_BY_AR1], projection=WITHIN_YEARS), "A=weights, :ar1(year)"),
    "spde_with_A": (MadeUp([SPDE], {"spde": spde_object(OF_RANGE)}, projection=ANY_ROWS), "spde2(, range_sigma=True"),
    "spde_with_fixed_range": (
        of(replace(SPDE, hyper=(replace(PC_RANGE, fixed_at=0.7), PC_SIGMA)), spde=spde_object(OF_RANGE)),
        "spde2(",
    ),
    "spde_with_its_own_constraints": (
        of(
            replace(SPDE, text=f"f(area, model=spde, diagonal={DIAGONAL})", law=exactly(matern, E), sums=ODD, totals=E),
            spde=spde_object(OF_RANGE, extraconstr={"A": ODD, "e": E}),
        ),
        "centre=, constraints=",
    ),
    "spde_that_oscillates": (
        of(
            replace(
                SPDE,
                hyper=MVNORM,
                law=lambda *theta: conditioned(by_tau_and_kappa(*theta, np.cos(np.pi * special.expit(1)))),
            ),
            spde=spde_object(PLAIN_BASES, "logit"),
        ),
        "spde2(",
    ),
    "spde_in_time": (
        MadeUp(
            [replace(SPDE, text=IN_TIME, node=BOTH, law=spde_in_time, hyper=MVNORM, groups=YEARS, group=NORMAL)],
            {"spde": spde_object(PLAIN_BASES)},
            projection=WITHIN_YEARS,
        ),
        "spde2(, :ar1(year)",
    ),
    "spde_replicated": (
        of(
            replace(
                SPDE,
                text="f(area, model=spde, replicate=sex)",
                node=AREA + AREAS * SEX,
                law=lambda *theta: conditioned(np.kron(np.eye(2), matern(*theta))),
                replicates=2,
            ),
            spde=spde_object(OF_RANGE),
        ),
        ":iid(sex)",
    ),
    "slm": (of(SLM, **LAG_DATA), "slm(, rho_min=-0.4"),
    "slm_constrained": (of(constrained(SLM, totals=E, law=exactly(lag, E)), **LAG_DATA), "centre="),
    "generic3": (
        of(replace(GENERIC3, law=lambda *theta: conditioned(weighted_sum(*theta))), K=LAPLACIAN, M=MASS),
        "generic3(",
    ),
    "generic3_constrained": (of(constrained(GENERIC3, law=exactly(weighted_sum)), K=LAPLACIAN, M=MASS), "diagonal="),
    "z": (z_model("", lambda theta: conditioned(np.exp(theta) * Z_MATRIX)), "generic0(, A="),
    "z_constr": (z_model(f", constr=T, diagonal={DIAGONAL}", z_summing_to_zero, ones(4)), "generic3("),
    "ar": (of(AR), "ar(year, order=2"),
    "ar_constr": (
        of(replace(AR, text="f(year, order=2, constr=T)", law=ar_law(YEARS, 1), sums=ones(YEARS))),
        "rankdef=1",
    ),
    "ar_with_levels_to_spare": (of(replace(AR, size=7, law=ar_law(7, 0))), "A="),
    "group_ar": (
        of(
            replace(
                BESAG_BY_AR1,
                text="f(area, graph=W, group=year, control_group=list(model='ar', order=2))",
                law=besag_by_ar,
                group=(ONE, NORMAL, NORMAL),
            )
        ),
        ":ar(year",
    ),
    "seasonal": (
        of(F("f(s, season_length=3)", "Seasonal model", SEASON, 10, plain(seasonal(10), 8)), s=SEASON + 1),
        "generic0(",
    ),
    "seasonal_scaled": (
        of(
            F("f(s, season_length=3, scale_model=T)", "Seasonal model", SEASON, 10, plain(seasonal(10, True), 8)),
            s=SEASON + 1,
        ),
        "generic0(",
    ),
    "iid2d_with_slopes": (of(IID2D_OF_UNITS, SLOPES, unit=AREA // 2 + 1, slope=AREA // 2 + 4), "iidkd(, A="),
    "iid2d_constr": (
        of(correlated("IID2D model", from_correlations, (4, 1, 2, 0.1), RATE[:2, :2], ", constr=T", 1, ones(AREAS))),
        "rankdef=1",
    ),
    "iid3d": (of(correlated("IID3D model", from_correlations, (7, 1, 2, 3, 0.1, 0.2, -0.3), RATE)), "order=3"),
    "iidkd": (of(correlated("IIDKD model", from_factor, (9, *[2**20] * 10), np.eye(3), ", order=3")), "report_theta"),
    "besag2": (besag2("", AREAS - 1, ones(AREAS)), "sharing='balanced'"),
    "besag2_unconstrained": (besag2(", constr=F", AREAS, None), "sharing='balanced'"),
    "copy_above_a_bound": (ranged(0.5, "Inf", lambda theta: 0.5 + np.exp(theta)), "loading_min=0.5"),
    "copy_in_a_range": (ranged(-1, 3, lambda theta: 4 * special.expit(theta) - 1), "loading_max=3.0"),
    "fixed_copy_with_a_range": (ranged(0, "Inf", np.exp, Hyper(fixed_at=0.3)), "slope"),
    "term_and_free_copy": (of(BESAG, AGAIN), "sharing='added'"),
    "term_and_weighted_copy": (
        of(
            replace(BESAG, text="f(area, some, graph=W)", slope=YEAR / 2),
            replace(AGAIN, text="f(again, x, copy='area')", slope=X),
            some=YEAR / 2,
        ),
        "sharing='added'",
    ),
    "term_and_fixed_copy_elsewhere": (
        of(BESAG, replace(AGAIN, node=5 - AREA, hyper=(Hyper(fixed_at=-2.0),)), again=6 - AREA),
        "A=",
    ),
    "bym2_group_rw1": (walking("BYM2", 1), "both_parts(, :rw1("),
    "bym_group_rw2": (walking("BYM", 2), "both_parts(, :rw2("),
    "bym_orthogonal": (
        of(
            F(
                "f(area, graph=W, extraconstr=list(A=A, e=c(0, 0)))",
                "BYM model",
                AREA,
                AREAS,
                bym_orthogonal,
                hyper=(Hyper(), NORMAL),
                has_parts=True,
            ),
            A=np.hstack([0 * ODD, ODD]),
        ),
        "bym(area, constraints=",
    ),
    "bym2_with_e_on_its_first_half": (
        of(
            whole(
                "BYM2",
                ", extraconstr=list(A=A, e=e)",
                both_halves("bym2", 3),
                np.vstack([SECOND_HALF, ON_FIRST]),
                totals=np.append(0, E),
            ),
            A=ON_FIRST,
        ),
        "both_parts(, centre=",
    ),
    "rows_on_the_second_half": (
        of(whole("BYM", "", both_halves("bym", 1), SECOND_HALF, AREA + AREAS * SEX), area=AREA + AREAS * SEX + 1),
        "both_parts(",
    ),
    "iid_with_e": (of(constrained(IID, totals=E, law=plain(EYE, 4, DIAGONAL))), "centre="),
    "besag_with_e": (
        of(
            replace(
                constrained(BESAG, totals=E, law=plain(LAPLACIAN, 3, DIAGONAL)),
                sums=np.vstack([ones(AREAS), ODD]),
                totals=np.append(0, E),
            )
        ),
        "centre=",
    ),
    "groups_with_e": (
        of(
            replace(
                BESAG_BY_AR1,
                text=f"{BESAG_BY_AR1.text[:-1]}, constr=F, rankdef=1, extraconstr=list(A=A, e=2))",
                totals=np.full(YEARS, 2.0),
            ),
            A=ones(AREAS),
        ),
        "centre=, :ar1(",
    ),
    "besagproper_with_e": (of(constrained(PROPER, totals=E, law=exactly(proper, E))), "besagproper(, normalised=True"),
    "leroux_constrained": (of(constrained(LEROUX, law=exactly(leroux))), "leroux(, normalised=True"),
    "leroux_with_a_diagonal": (
        of(
            replace(
                LEROUX,
                text=f"f(area, graph=W, diagonal={DIAGONAL})",
                law=lambda *theta: conditioned(leroux(*theta) + DIAGONAL * EYE),
            )
        ),
        "normalised=True",
    ),
    "generic1_constrained": (of(constrained(GENERIC1, law=with_diagonal(generic1_less_two))), "generic1("),
    "ar1_with_e": (
        of(
            constrained(
                replace(AR1, text="f(area, model='ar1')", node=AREA, size=AREAS),
                totals=E,
                law=with_diagonal(ar1_law(2, AREAS)),
            )
        ),
        "ar1(, centre=",
    ),
}
