"""Families as users write them."""

import jax.numpy as jnp
from numpyro import distributions as dist

import mbym_jax as mb

STUDENT_T = mb.Family(
    "student_t",
    lambda eta, df, scale: dist.StudentT(df, eta, scale),
    priors={"df": dist.Gamma(2, 0.1), "scale": dist.HalfNormal(1)},
)
POISSON = mb.Family("my_poisson", lambda eta: dist.Poisson(jnp.exp(eta)), {}, inverse_link=jnp.exp)
NEGATIVE_BINOMIAL = mb.Family(
    "my_negative_binomial",
    lambda eta, size: dist.NegativeBinomial2(jnp.exp(eta), size),
    {"size": dist.Gamma(2, 0.1)},
    inverse_link=jnp.exp,
)
# Its inverse link is none of the built-in ones, and its distribution has no cdf.
CAUCHIT = mb.Family(
    "cauchit",
    lambda eta, n: dist.Binomial(n, 0.5 + jnp.arctan(eta) / jnp.pi),
    {},
    inverse_link=lambda eta: 0.5 + jnp.arctan(eta) / jnp.pi,
    columns=["n"],
)
