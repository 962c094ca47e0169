"""The fixed effects ``beta``: their priors, and the coordinates in which they are sampled."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from scipy import linalg

from mbym_jax.data.dataset import Dataset
from mbym_jax.models.priors.book import PriorBook
from mbym_jax.models.priors.named import REAL, Kind, Prior, is_flat, parse_prior, support_bounds
from mbym_jax.models.priors.parameters import LogPriors, ParameterVector, Report, Values, log_densities, one_for_each

# The default prior's sd of the linear predictor, along each direction that the formula spans.
WIDE_SD = 10.0
# Beyond this condition number, flat terms cannot be sampled or checked column by column.
MAX_CONDITION = 3e6


class Wide:
    """Marks a term with the default prior, which is joint: ``beta ~ N(0, 10^2 n (X'X)^-1)``, Zellner's g-prior.

    It gives ``X beta`` one law in every basis of the design, so shifting or scaling a covariate changes no risk.
    Beside terms with priors of their own, the wide terms keep their margin of it.
    """


COEFFICIENT = Kind(REAL.low, REAL.high, {**REAL.builders, "wide": lambda: Wide()})


class FixedEffects:
    """The coefficients, sampled as ``theta``.

    Terms with a stated prior come first, each as ``theta = unit beta``. The wide terms, with any flat ones, follow as
    one block, ``theta = R beta`` for ``X = Q R``, in which their columns are orthonormal.

    Parameters
    ----------
    size
        The rough size of the linear predictor.

    Attributes
    ----------
    priors : (term,)
    sampled : (theta,)
        The term of each entry of ``theta``.
    """

    name = "beta"

    def __init__(self, dataset: Dataset, book: PriorBook, size: float) -> None:
        design, terms = dataset.design[dataset.informative], dataset.terms
        self.priors = _priors_by_term(terms, book)
        self.improper = [self.name] if any(map(is_flat, self.priors)) else []

        wide = [at for at, prior in enumerate(self.priors) if isinstance(prior, Wide)]
        flat = [at for at, prior in enumerate(self.priors) if _is_flat_on_the_line(prior)]
        if not wide and (not flat or np.linalg.cond(design[:, flat] / abs(design[:, flat]).max(0)) < MAX_CONDITION):
            flat = []
        self._flat, self._block = len(flat), flat + wide
        self._single = [at for at in range(len(terms)) if at not in self._block]

        mean, sd = design.mean(axis=0), design.std(axis=0)
        units = np.where(sd > 1e-9 * abs(mean), sd, abs(mean)) / size
        stated = {terms[at]: self.priors[at] for at in self._single}
        self._vector = ParameterVector(self.name, stated, REAL, list(stated), dim="term", units=units[self._single])
        self.sampled = [self._single[at] for at in self._vector.sampled] + self._block

        # The last rows of R belong to the block's columns, once the other terms are regressed out of them.
        triangle = np.linalg.qr(design[:, self._single + self._block], mode="r") / (size * np.sqrt(len(design)))
        triangle = triangle[len(self._single) :, len(self._single) :]
        self._triangle = triangle * np.sign(triangle.diagonal())[:, None]
        self._inverse = linalg.solve_triangular(self._triangle, np.eye(len(self._block)))
        self._units = self._vector.units[self._vector.sampled]

    def sample(self) -> Values:
        beta = self._vector.sample()[self.name]
        if not self._block:
            return {self.name: beta}
        laws = {
            "beta_flat": (dist.ImproperUniform(dist.constraints.real, (), ()), self._flat),
            "beta_wide": (dist.Normal(0.0, WIDE_SD), len(self._block) - self._flat),
        }
        theta = [numpyro.sample(site, law.expand((count,)).to_event(1)) for site, (law, count) in laws.items() if count]
        beta = jnp.concatenate([beta, self._inverse.copy() @ jnp.concatenate(theta)])
        return {self.name: beta[np.argsort(self._single + self._block)]}

    def report(self, values: Values) -> Report:
        return {self.name: (("term",), values[self.name])}

    def log_prior(self, draws: Mapping[str, np.ndarray]) -> LogPriors:
        if not self.sampled:
            return {}
        found: list[Any] = log_densities(self.priors, draws[self.name])
        wide = self.linear_coordinates(draws[self.name])[:, len(self._units) + self._flat :]
        found += list(-0.5 * (wide.T / WIDE_SD) ** 2)
        return {self.name: np.sum(found, axis=0)} if found else {}

    @property
    def gaussian(self) -> list[int]:
        """The entries of ``theta`` whose prior is normal or flat on the whole line. ``beta`` is linear in them."""
        priors = [self.priors[term] for term in self.sampled]
        return [
            at for at, prior in enumerate(priors) if type(prior) in (dist.Normal, Wide) or _is_flat_on_the_line(prior)
        ]

    def gaussian_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior mean and precision ``(theta,)`` of the ``gaussian`` entries, and 0 for the others."""
        mean, precision = np.zeros((2, len(self.sampled)))
        for at, term in enumerate(self.sampled):
            prior: Any = self.priors[term]
            if type(prior) is dist.Normal:
                mean[at], precision[at] = prior.loc * self._units[at], (prior.scale * self._units[at]) ** -2.0
            elif isinstance(prior, Wide):
                precision[at] = WIDE_SD**-2
        return mean, precision

    def columns(self, design: np.ndarray) -> np.ndarray:
        """``X (d beta / d theta)``: the design ``(row, theta)`` in the sampled coordinates."""
        single = self.sampled[: len(self._units)]
        return np.column_stack([design[:, single] / self._units, design[:, self._block] @ self._inverse])

    def linear_coordinates(self, beta: np.ndarray) -> np.ndarray:
        """From ``(..., term)`` to ``(..., theta)``, leaving out the transform of any prior with bounds."""
        single = self.sampled[: len(self._units)]
        return np.concatenate([beta[..., single] * self._units, beta[..., self._block] @ self._triangle.T], axis=-1)


def _is_flat_on_the_line(prior: Any) -> bool:
    return is_flat(prior) and support_bounds(prior) == (-np.inf, np.inf)


def _priors_by_term(terms: tuple[str, ...], book: PriorBook) -> list[Prior | Wide]:
    priors, others = {}, [term for term in terms if term != "Intercept"]
    if "Intercept" in terms:
        priors["Intercept"] = parse_prior("intercept", book.take("intercept", "wide"), COEFFICIENT)
    if others:
        given = book.take("fixed", dict.fromkeys(others, "wide"))
        if isinstance(given, Mapping):
            given = book.used["fixed"] = dict.fromkeys(others, book.preset_value("fixed") or "wide") | dict(given)
        specs = one_for_each("fixed", given, others)
        priors |= {term: parse_prior("fixed", spec, COEFFICIENT) for term, spec in zip(others, specs, strict=True)}
    return [priors[term] for term in terms]
