"""Groups of parameters: how they are sampled, and how they are reported."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions as dist

from mbym_jax.errors import InputError, first_few, nearest
from mbym_jax.models.priors.marginals import Marginals, marginal_of
from mbym_jax.models.priors.named import Kind, Prior, is_flat, parse_prior, rescaled, support_bounds

Values = dict[str, Array]
# Each reported variable's dimensions and value.
Report = dict[str, tuple[tuple[str, ...], Array]]
# Log densities ``(draw,)`` up to constants, or None where they do not follow from what is reported.
LogPriors = dict[str, np.ndarray | None]


class Parameters(Protocol):
    """A group of parameters with their priors. ``improper`` names those that cannot be drawn from."""

    improper: list[str]

    def sample(self) -> Values:
        """Run the NumPyro statements. A site's ``infer["start"]`` is a good place to begin a search.

        A scale also has ``infer["vanishes"]``, which is the sign of the change that makes its part of the model vanish.
        """

    def report(self, values: Values) -> Report:
        """The values on the scales that users read."""

    def log_prior(self, draws: Mapping[str, np.ndarray]) -> LogPriors:
        """At ``draws`` ``(draw, value)`` of what it reports. A fixed value or a flat prior adds nothing."""

    def marginals(self) -> Marginals:
        """The prior densities of what it reports."""


def one_for_each(key: str, given: Any, labels: Sequence[str]) -> list[Any]:
    """One prior for each label, from a single prior, a list, or a table by label."""
    if isinstance(given, Mapping):
        for label in given:
            if label not in labels:
                raise InputError(
                    f'{key} names "{label}"{nearest(label, labels)}, but there are {first_few(labels, 10)}.'
                )
        if absent := [label for label in labels if label not in given]:
            raise InputError(f"{key} has no prior for {first_few(absent)}.")
        return [given[label] for label in labels]
    if isinstance(given, Array | np.ndarray):
        given = np.asarray(given).tolist()
    if not isinstance(given, list | tuple):
        return [given] * len(labels)
    if len(given) != len(labels):
        raise InputError(f"{key} lists {len(given)} priors, and it needs {len(labels)}: {first_few(labels, 10)}.")
    return list(given)


def log_densities(priors: Sequence[Any], draws: np.ndarray) -> list[Array]:
    """Of each column of ``draws`` whose prior has a density."""
    pairs = zip(priors, draws.T, strict=True)
    return [
        prior.log_prob(value) for prior, value in pairs if isinstance(prior, dist.Distribution) and not is_flat(prior)
    ]


class ParameterVector:
    """Numbers with independent priors, any of which may be fixed.

    Parameters
    ----------
    dim
        The dimension that the numbers lie along. A single number is reported without it.
    units
        Each is sampled multiplied by its unit, which keeps coefficients of large covariates near 1.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        kind: Kind,
        labels: Sequence[str],
        dim: str = "outcome",
        start: float | np.ndarray | None = None,
        units: np.ndarray | None = None,
    ) -> None:
        self.name, self.dim = name, dim
        specs = one_for_each(name, given, labels)
        parsed = {id(spec): parse_prior(name, spec, kind) for spec in specs}
        self.priors: list[Prior] = [parsed[id(spec)] for spec in specs]
        self.improper = [name] if any(map(is_flat, self.priors)) else []
        self.units = np.ones(len(specs)) if units is None else units
        self._start = None if start is None else np.broadcast_to(start, len(specs)) * self.units
        self._vanishes = kind.vanishes

    def _sites(self) -> list[tuple[list[int], dist.Distribution]]:
        """The free positions, gathered into as few vector-valued sites as possible."""
        groups: dict[Any, list[int]] = {}
        for at, prior in enumerate(self.priors):
            if not isinstance(prior, float):
                flat = is_flat(prior) and support_bounds(prior) == (-np.inf, np.inf)
                key = "normal" if type(prior) is dist.Normal else "flat" if flat else (id(prior), self.units[at])
                groups.setdefault(key, []).append(at)
        sites = []
        for key, members in groups.items():
            priors: list[Any] = [self.priors[at] for at in members]
            units = self.units[members]
            if key == "normal":
                loc, scale = np.array([[prior.loc, prior.scale] for prior in priors], dtype=float).T
                joint = dist.Normal(loc * units, scale * units)
            elif is_flat(priors[0]):
                joint = dist.ImproperUniform(rescaled(priors[0], units[0]).support, (len(members),), ())
            else:
                joint = rescaled(priors[0], units[0]).expand((len(members),))
            sites.append((members, joint.to_event(1)))
        return sites

    @property
    def sampled(self) -> list[int]:
        """The free positions, in the order of their sites."""
        return [at for members, _ in self._sites() for at in members]

    def sample(self) -> Values:
        order = [at for at, prior in enumerate(self.priors) if isinstance(prior, float)]
        parts = [jnp.array([self.priors[at] for at in order])]
        for members, prior in self._sites():
            infer = {"start": None if self._start is None else self._start[members], "vanishes": self._vanishes}
            parts.append(numpyro.sample(f"{self.name}_{members[0]}", prior, infer=infer) / self.units[members])
            order += members
        joined = jnp.concatenate(parts)
        return {self.name: joined if order == sorted(order) else joined[np.argsort(order)]}

    def report(self, values: Values) -> Report:
        value = values[self.name]
        if len(self.priors) == 1 and self.dim != "term":
            return {self.name: ((), value[0])}
        return {self.name: ((self.dim,), value)}

    def log_prior(self, draws: Mapping[str, np.ndarray]) -> LogPriors:
        found = log_densities(self.priors, draws[self.name]) if self.sampled else []
        return {self.name: np.sum(found, axis=0)} if found else {}

    def marginals(self) -> Marginals:
        shared = {id(prior): marginal_of(prior) for prior in self.priors}
        return {self.name: [shared[id(prior)] for prior in self.priors]}


class Reweighted:
    """A ``ParameterVector`` whose prior is multiplied by ``exp(log_weight(value))``, so that it has no exact draws."""

    def __init__(self, vector: ParameterVector, log_weight: Callable[[Array], Array]) -> None:
        self._vector, self._log_weight = vector, log_weight
        self.improper = [vector.name] if vector.sampled else []
        self.name, self.priors = vector.name, vector.priors

    def sample(self) -> Values:
        values = self._vector.sample()
        numpyro.factor(f"{self._vector.name}_weight", self._log_weight(values[self._vector.name]).sum())
        return values

    def report(self, values: Values) -> Report:
        return self._vector.report(values)

    def log_prior(self, draws: Mapping[str, np.ndarray]) -> LogPriors:
        """The weight belongs to the effect's density, and not to the prior that was stated."""
        return self._vector.log_prior(draws)

    def marginals(self) -> Marginals:
        return {}
