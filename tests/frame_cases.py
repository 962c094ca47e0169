"""A small space-time table on the graph with islands, and formulas that reach every kind of term."""

import numpy as np
import pandas as pd
from numpyro import distributions as dist

from samples import GRAPH, problem

YEARS = (2001, 2002, 2004, 2005, 2008)
MAIN = "y ~ 1 + bym2(area) + rw1(year)"


def space_time(outcomes=1, graph=GRAPH, years=YEARS, separable=False, seed=0):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([list("abc")[:outcomes], graph.ids, years], names=["cause", "area", "year"])
    table = index.to_frame(index=False)
    area, period = np.divmod(np.arange(len(table)) % (graph.n * len(years)), len(years))
    table["t"], table["region"] = period - 2.0, np.array(list("pqr"))[area % 3]
    table["x"], table["income"] = rng.normal(size=len(table)), rng.normal(size=graph.n)[area]
    table["E"] = np.exp(rng.uniform(1, 4, graph.n))[area] * np.linspace(0.7, 1.4, len(years))[period]
    table["E"] *= 1 if separable else np.exp(0.2 * rng.normal(size=len(table)))
    table["y"] = rng.poisson(table["E"] * np.exp(0.3 * rng.normal(size=len(table))))
    return table


def term_problem(formula, outcomes=1, table=None, **settings):
    table = space_time(outcomes) if table is None else table
    return problem(table, formula=formula, time="year", **settings)


# Each case's formula and further settings.
TERM_CASES = {
    "type_1": (f"{MAIN} + iid(area):iid(year)", {}),
    "type_2": (f"{MAIN} + iid(area):rw1(year)", {}),
    "type_3": (f"{MAIN} + icar(area):iid(year)", {}),
    "type_4": (f"{MAIN} + icar(area):rw1(year)", {}),
    "covariates": ("y ~ 1 + x + income + iid(region) + bym2(area):iid(year) + offset(x / 10)", {}),
    "ar1": ("y ~ 1 + ar1(year):icar(area) + ar1(year, sum_to_zero=True)", {}),
    "leroux_beside_icar": ("y ~ 1 + leroux(area) + rw2(year) + icar(area):rw2(year, free_trend=False)", {}),
    "one_sum": ("y ~ 1 + besagproper(area, sum_to_zero=True) + icar(area):exchangeable(year)", {}),
    "car": ("y ~ 1 + car(area):rw1(year, sum_to_zero=False) + rw2(t, cyclic=True)", {}),
    "diagonal": ("y ~ 1 + icar(area, diagonal=2) + iid(area, diagonal=1):rw1(year, sum_to_zero=False)", {}),
    "many_lanes": ("y ~ 0 + cause + icar(area, by=cause):iid(year, region)", {"outcomes": 3}),
    "bounded_prior": (f"{MAIN} + x + iid(area):iid(year)", {"fixed": dist.HalfNormal(1.0)}),
    "slope": ("y ~ 1 + t + bym(area) + t:icar(area) + x:iid(region)", {}),
    "by": ("y ~ 0 + cause + leroux(area, by=cause):ar1(year) + rw1(year, by=region)", {"outcomes": 2}),
    "loading": ("y ~ 0 + cause + icar(area, loading=cause):rw1(year) + iid(area)", {"outcomes": 3, "latent": "icar"}),
    "mbym": ("y ~ 0 + cause + mbym(area):ar1(year)", {"outcomes": 2, "family": "negative_binomial"}),
    "mmodel": ("y ~ 0 + cause + mmodel(area):rw1(year) + imcar(area)", {"outcomes": 2}),
    "two_rhos": ("y ~ 1 + ar1(year):exchangeable(region) + iid(area)", {}),
}
