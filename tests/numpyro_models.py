"""Small hand-written NumPyro models, which between them have every kind of site that a user's may have."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro import handlers, sample

import mbym_jax as mb
from mbym_jax import distributions as ours

from samples import GRAPH

N, YEARS = GRAPH.n, np.array([2001, 2002, 2004, 2005, 2006])
_rng = np.random.default_rng(0)
X, E = _rng.normal(size=N), np.exp(_rng.uniform(1, 4, N))
Y, PANEL = _rng.poisson(E), _rng.poisson(E[:, None], (N, len(YEARS)))
MEASURED, GROUP = X + _rng.normal(size=N) / 2, np.arange(N) // 3
STRUCTURE = mb.Structure([GRAPH.laplacian, np.eye(N)], lambda tau, near: [tau * near, tau], {"tau": 1, "near": 1})


def scale(name="sigma"):
    return sample(name, dist.HalfNormal(0.5))


def share(name="phi"):
    return sample(name, dist.Beta(2, 2))


def coefficient(name="a"):
    return sample(name, dist.Normal(0, 1))


def counts(eta, y=Y, name="y"):
    sample(name, dist.Poisson(E.reshape(-1, *[1] * (y.ndim - 1)) * jnp.exp(eta)), obs=y)


def bym2(y=Y):
    effect, field = sample("effect", ours.BYM2(GRAPH, scale(), sample("phi", ours.PCPhi(GRAPH))))
    numpyro.deterministic("contrast", field[1] - field[2])
    eta = numpyro.deterministic("eta", coefficient() + coefficient("b") * X + effect)
    sample("y", dist.Poisson(E * jnp.exp(eta)), obs=y)


def scaled_by_hand():
    field, noise = sample("field", ours.ICAR(GRAPH)), sample("noise", dist.Normal(0, scale("sd")).expand([N]))
    mean = E * jnp.exp(coefficient() + scale() * field + noise)
    sample("y", dist.NegativeBinomial2(mean, sample("size", dist.Gamma(5, 0.1))), obs=Y)


def two_responses():
    """A parameter multiplies a field in one of them, and the other reads the field of an augmented effect too."""
    exposure = coefficient("mean") + sample("pattern", ours.Leroux(GRAPH, scale("s"), share("alpha")))
    effect, field = sample("effect", ours.BYM(GRAPH, scale("u"), scale("v")))
    sample("measured", dist.StudentT(4, exposure + field / 10, scale("error")), obs=MEASURED)
    counts(coefficient() + coefficient("b") * exposure + effect)


def space_and_time():
    trend = sample("trend", ours.RW2(YEARS, scale("s")))
    rho = sample("rho", dist.Uniform(-1, 1))
    both, _ = sample("both", ours.Kronecker(ours.BYM2(GRAPH, scale(), share()), ours.AR1(YEARS, rho=rho)))
    counts(numpyro.deterministic("eta", coefficient() + trend + both), PANEL)


def in_plates():
    with numpyro.plate("cause", 2):
        each = sample("each", ours.ProperCAR(GRAPH, scale(), share("alpha")))
    sigma = scale("s")
    with numpyro.plate("year", 5):
        alike = sample("alike", ours.ICAR(GRAPH, sigma))
    counts(coefficient() + each[0, :, None] + each[1, :, None] * np.linspace(-1, 1, 5) + alike.T, PANEL)


def several_outcomes():
    root = sample("root", dist.LKJCholesky(2)) * scale()
    phi = sample("phi", dist.Uniform().expand([2]))
    first, _ = sample("first", ours.MultivariateBYM(GRAPH, phi=phi, scale_tril=root))
    alpha = sample("alpha", dist.Uniform().expand([2]))
    second = sample("second", ours.MModel(GRAPH, loadings=root + 0.1, alpha=alpha))
    counts(sample("a", dist.Normal().expand([4])) + jnp.hstack([first, second]), PANEL[:, :4])


def grouped():
    effect = sample("effect", STRUCTURE(tau=sample("tau", dist.Gamma(3, 1)), near=scale("near")))
    frailty = sample("frailty", dist.Gamma(*[sample("k", dist.Gamma(20, 1))] * 2).expand([N]))
    mean = jax.ops.segment_sum(E * frailty * jnp.exp(coefficient() + coefficient("b") * X + effect), GROUP, 5)
    sample("y", dist.Poisson(mean), obs=np.bincount(GROUP, Y).astype(int))


def with_a_factor():
    sigma, phi = scale(), share()
    with handlers.reparam(config={"effect": ours.NonCentred()}):
        effect, _ = sample("effect", ours.BYM2(GRAPH, sigma, phi))
    numpyro.factor("y", dist.Poisson(E * jnp.exp(coefficient() + effect)).log_prob(Y).sum())


def awkward():
    """A support and a prior that depend on other unknowns, a mask, a weight, a soft constraint and an unread site."""
    top = sample("top", dist.Uniform(1, 2))
    effect = sample("effect", ours.ICAR(GRAPH, sample("sigma", dist.Uniform(0, top)), scale=False, sum_to_zero=False))
    sample("sum", dist.Normal(0, 0.5), obs=effect.sum())
    with handlers.scope(prefix="late"), handlers.scale(scale=0.5):
        shift = sample("shift", dist.Normal(effect[1], 1))
    with handlers.scale(scale=top):
        shift += sample("weighted", dist.Normal())
    with handlers.mask(mask=np.arange(N) != 3):
        sample("y", dist.Binomial(Y + 5, logits=shift + effect), obs=Y)
    sample("more", dist.Normal(np.where(np.arange(N) == 2, 0, X) * effect, 1), obs=MEASURED)
    sample("unread", ours.RW1(YEARS))


MODELS = [bym2, scaled_by_hand, two_responses, space_and_time, in_plates, several_outcomes, grouped]
MODELS += [with_a_factor, awkward]
