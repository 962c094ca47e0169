"""From a prior as users write it, such as ``"pc(1, 0.01)"``, to a NumPyro distribution."""

import inspect
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from mbym_jax.distributions.hyperpriors.correlation_prior import PCCorrelation
from mbym_jax.distributions.hyperpriors.priors import PCPhi, PowerGamma
from mbym_jax.distributions.hyperpriors.shape_prior import PCShape
from mbym_jax.errors import InputError, naming, nearest, notice
from mbym_jax.graph import Graph
from mbym_jax.models.priors.internal import FORMS, InternalPrior, InternalScale

Prior: TypeAlias = float | dist.Distribution
Builders = Mapping[str, Callable[..., Any]]


class Kind(NamedTuple):
    """The range of a parameter, the priors that can be named for it, and the scale that R-INLA gives it.

    ``vanishes`` is -1 if its part of the model vanishes as it falls, as with an sd, and 1 if as it rises.
    """

    low: float
    high: float
    builders: Builders
    closed: bool = False
    internal: InternalScale | None = None
    vanishes: int = 0


_LOG, _LOGIT = InternalScale("log"), InternalScale("logit")


def require(condition: bool, problem: str) -> None:
    """Refuse a prior's arguments."""
    if not condition:
        raise InputError(problem)


def _positive(*values: float) -> tuple[float, ...]:
    require(min(values) > 0, "its arguments must be above 0.")
    return values


def _exponential_rate(u: float, a: float) -> float:
    require(u > 0 and 0 < a < 1, "it states P(sd > u) = a, so u must be above 0 and a between 0 and 1.")
    return -math.log(a) / u


def _flat(support: constraints.Constraint) -> dist.Distribution:
    return dist.ImproperUniform(support, (), ())


def _uniform(lowest: float) -> Callable[..., dist.Distribution]:
    def uniform(low: float = 0.0, high: float = 1.0) -> dist.Distribution:
        require(lowest <= low < high <= 1, f"it needs {lowest:g} <= low < high <= 1.")
        return dist.Uniform(low, high)

    return uniform


def _beta(a: float, b: float) -> dist.Distribution:
    return dist.Beta(*_positive(a, b))


def _logit_normal(mean: float, sd: float) -> dist.Distribution:
    return dist.TransformedDistribution(dist.Normal(mean, *_positive(sd)), transforms.SigmoidTransform())


def _gamma(shape: float, rate: float) -> dist.Distribution:
    return dist.Gamma(*_positive(shape, rate))


SCALE = Kind(
    0,
    math.inf,
    {
        "pc": lambda u, a: dist.Exponential(_exponential_rate(u, a)),
        "halfnormal": lambda s: dist.HalfNormal(*_positive(s)),
        "gamma_precision": lambda shape, rate: PowerGamma(_positive(shape, rate)[0], rate, power=-2.0),
        "chi": lambda df: PowerGamma(_positive(df)[0] / 2, rate=0.5, power=2.0),
        "flat": lambda: _flat(constraints.positive),
    },
    internal=InternalScale("sd"),
    vanishes=-1,
)
PRECISION = Kind(
    0,
    math.inf,
    {"gamma": _gamma, "pc": lambda u, a: PowerGamma(1.0, _exponential_rate(u, a), power=-0.5)},
    internal=_LOG,
    vanishes=1,
)
POSITIVE = Kind(
    0, math.inf, {"gamma": _gamma, "pc_mgamma": lambda rate: PCShape(*_positive(rate))}, internal=_LOG, vanishes=1
)
PROBABILITY = Kind(0, 1, {"uniform": _uniform(0), "beta": _beta, "logit_normal": _logit_normal}, internal=_LOGIT)
REAL = Kind(
    -math.inf,
    math.inf,
    {"normal": lambda mean, sd: dist.Normal(mean, *_positive(sd)), "flat": lambda: _flat(constraints.real)},
    internal=InternalScale("identity"),
)


def proportion(graph: Graph, closed: bool = True) -> Kind:
    """The kind of ``phi``."""

    def pc(u: float, a: float) -> dist.Distribution:
        if graph.n_edges:
            return PCPhi(graph, u, a)
        notice("The graph has no edges, so phi has no effect and no PC prior. It is uniform. Check the graph.")
        return dist.Uniform()

    return Kind(0, 1, {"pc": pc, "uniform": _uniform(0), "beta": _beta, "logit_normal": _logit_normal}, closed, _LOGIT)


def dependence(lowest: float) -> Kind:
    """The kind of ``alpha``."""
    return Kind(lowest, 1, {"uniform": _uniform(lowest), "beta": _beta, "logit_normal": _logit_normal}, internal=_LOGIT)


def correlation(levels: int, positive: bool = False) -> Kind:
    """The kind of ``rho``, when so many levels are all correlated with each other. An AR(1) has the range of 2."""
    lowest = 0.0 if positive else -1 / (levels - 1)

    def logit_normal(mean: float, sd: float) -> dist.Distribution:
        """Of ``log((1 + (levels - 1) rho) / (1 - rho))``, which is R-INLA's scale."""
        require(not positive, "rho cannot be negative unless the gaps are whole numbers of steps. Use pc(0.9, 0.1).")
        stretch = transforms.AffineTransform(lowest, 1 - lowest, domain=constraints.unit_interval)
        return dist.TransformedDistribution(_logit_normal(mean - math.log(levels - 1), sd), stretch)

    def pc(base: int) -> Callable[[float, float], dist.Distribution]:
        return lambda u, a: PCCorrelation(u, a, base, positive=lowest > -1)

    builders = {"pc": pc(0), "pc1": pc(1), "uniform": _uniform(lowest), "beta": _beta, "logit_normal": logit_normal}
    internal = None if positive else InternalScale("logit", lowest, math.log(levels - 1))
    return Kind(lowest, 1, builders, internal=internal)


def call_by_name(key: str, text: str, builders: Builders) -> Any:
    """Call the builder that ``text`` names with the numbers in its brackets."""
    forms = {name: f"{name}({', '.join(inspect.signature(b).parameters)})" for name, b in builders.items()}
    match = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text)
    name = match[1].lower() if match else text
    if not match or name not in builders:
        choices = ", ".join(form.removesuffix("()") for form in forms.values())
        raise InputError(f'{key} = "{text}" is not known{nearest(name, builders)}. Use {choices}, or a number.')
    try:
        arguments = [float(word) for word in match[2].split(",")] if match[2] and match[2].strip() else []
        inspect.signature(builders[name]).bind(*arguments)
        require(all(map(math.isfinite, arguments)), "")
    except (TypeError, ValueError):
        raise InputError(f'{key} = "{text}" should be {forms[name]}, with a finite number for each.') from None
    try:
        return builders[name](*arguments)
    except InputError as error:
        raise InputError(f'{key} = "{text}": {error}') from None


def is_number(value: object) -> bool:
    """Whether ``value`` is a real number, and not a truth value."""
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def parse_prior(key: str, given: Any, kind: Kind) -> Prior:
    """A distribution, or the number at which the parameter is fixed."""
    if isinstance(given, str) and given.startswith(FORMS) and kind.internal:
        with naming(f"the prior of {key}"):
            return InternalPrior(given, kind.internal)
    if isinstance(given, str):
        return call_by_name(key, given, kind.builders)
    if is_number(given):
        at_zero = given == 0 and kind.high == 1
        if not (
            kind.low < given < kind.high or (kind.closed and given in (0, 1)) or (at_zero and key in ("alpha", "rho"))
        ):
            raise InputError(f"{key} = {given} is out of range: it must lie between {kind.low:g} and {kind.high:g}.")
        return float(given)
    if not isinstance(given, dist.Distribution):
        raise InputError(f"{key} must be a prior's name, a number or a NumPyro distribution, not {given!r}.")
    if given.shape() or given.is_discrete:
        raise InputError(f"{key} needs a continuous distribution of one number. For several, give a list of them.")
    low, high = support_bounds(given)
    if low < kind.low or high > kind.high:
        raise InputError(
            f"{key} must lie between {kind.low:g} and {kind.high:g}, "
            f"but its prior {type(given).__name__} reaches from {low:g} to {high:g}."
        )
    return given


def _support(prior: dist.Distribution) -> constraints.Constraint:
    """ImproperUniform wraps even a scalar's support."""
    return getattr(prior.support, "base_constraint", prior.support)


def support_bounds(prior: dist.Distribution) -> tuple[float, float]:
    """The ends of a scalar distribution's support."""
    support = _support(prior)
    return float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))


def is_flat(prior: object) -> bool:
    """Whether the prior is improper."""
    return isinstance(prior, dist.ImproperUniform)


def rescaled(prior: dist.Distribution, factor: float) -> dist.Distribution:
    """The law of ``factor`` times a draw of ``prior``."""
    if factor == 1:
        return prior
    stretch = transforms.AffineTransform(0.0, factor, domain=_support(prior))
    return _flat(stretch.codomain) if is_flat(prior) else dist.TransformedDistribution(prior, stretch)
