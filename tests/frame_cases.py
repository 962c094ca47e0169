"""A small space-time table on the graph with islands, and models that reach every kind of term."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer.util import log_density

import mbym_jax as mb
from mbym_jax.sampling.standard.sparse_frame import Approximation, Frames
from mbym_jax.sampling.target.density import Expansion, Target
from mbym_jax.sampling.warmup.mean import constant_mean
from mbym_jax.sampling.warmup.root_choice import RootChoice, Roots

import dense
from samples import ADJACENCY, GRAPH, counts, problem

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


def case(name):
    """One of ``TERM_CASES`` or of ``MODELS``."""
    if name in MODELS and name not in TERM_CASES:
        return problem(**MODELS[name])
    formula, settings = (TERM_CASES | AREA_CASES)[name]
    return term_problem(formula, **settings)


def frames_of(given, root, thinning_shift=None):
    """A model's sparse frames, expanded at a predictor of 0."""
    target, zeros = Target(given.model), np.zeros(len(given.model.rows))
    roots = Roots(target)
    root = roots.root(roots.first if root is None else RootChoice(root, thinning_shift))
    expansion = Expansion(target.coordinates.start, zeros, zeros)
    approximation = Approximation.at(target, root, given.model.observations(given.dataset), expansion)
    return Frames(target, root, approximation, constant_mean(target, np.zeros(target.size))._replace(refinements=0))


def model_density(target, observations, hyper, x):
    """Of the NumPyro model, whose arrays have the levels of a second factor last."""
    coordinates, sites = target.coordinates, {}
    values, log_prior = coordinates.decode(jnp.concatenate([x[: coordinates.fixed], hyper]))
    for own in target.components:
        part = "noise" if own.is_noise else "field"
        shape = own.term.distribution(values).standard_parts()[part].shape()
        sites[f"{own.term.site}_{part}"] = x[own.span].reshape(own.term.shape).mT.reshape(shape)

    def effects():
        return jnp.concatenate([term.non_centred(values) for term in target.model.terms])

    effect = handlers.substitute(effects, sites)()
    total = log_density(effects, (), {}, sites)[0] + target.model.log_likelihood(values, effect, observations)
    return log_prior + total, effect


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
# Those whose large terms lie on the areas alone.
AREA_CASES = {
    "with_a_border": ("y ~ 0 + cause + x + mbym(area) + rw1(year, by=cause) + iid(region)", {"outcomes": 2}),
    "two_fields": ("y ~ 0 + cause + icar(area, loading=cause) + leroux(area, by=cause) + iid(area)", {"outcomes": 2}),
    "two_sums": ("y ~ 1 + income + besagproper(area, sum_to_zero=True) + icar(area, diagonal=2)", {}),
}


def awkward_table():
    """Missing and suppressed counts, an area without rows, and two rows in some cells."""
    table = counts().astype({"y": object})
    table.loc[[2, 20], "y"] = ["<5", None]
    return table.iloc[[*range(1, 26), 4, 5]]


# The settings of models with one effect.
MODELS = {
    "iid": {"latent": "iid"},
    "icar": {"latent": "icar"},
    "bym-unscaled": {"latent": "bym", "scale": False},
    "bym2": {"latent": "bym2"},
    "no-edges": {"latent": "bym2", "graph": mb.Graph.from_adjacency(0 * ADJACENCY)},
    "generic2": {"latent": "generic2", "C": dense.car(ADJACENCY, 0.5)},
    "car": {"latent": "car"},
    "leroux": {"latent": "leroux", "sum_to_zero": True},
    "mbym-3": {"latent": "mbym", "preset": "bigdm", "table": counts(3)},
    "mbym-5": {"latent": "mbym", "mixing": "shared", "table": counts(5)},
    "mbym-factor": {"latent": "mbym", "mixing": "factor"},
    "imcar": {"latent": "imcar", "preset": "inlamsm"},
    "pmcar": {"latent": "pmcar", "covariance": "wishart_precision(4)"},
    "mmodel": {"latent": "mmodel", "structure": "leroux"},
    "mmodel-1": {"latent": "mmodel", "structure": "leroux", "table": counts(1)},
    "pmcar-1": {"latent": "pmcar", "preset": "bigdm", "table": counts(1)},
    "mmodel-free": {"latent": "mmodel", "loadings": "free"},
    "negative-binomial": {"family": "negative_binomial", "table": awkward_table()},
    "binomial": {"family": "binomial", "expected": None, "trials": "n"},
    "gaussian": {"family": "gaussian", "expected": None, "formula": "x ~ 1"},
}
