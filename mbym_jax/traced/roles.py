"""Find the sites of a user's model, choose those that become latent terms, and learn what depends on what."""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, Unit, constraints
from numpyro.distributions.transforms import biject_to
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from mbym_jax.errors import InputError
from mbym_jax.linalg import AnyArray
from mbym_jax.linalg.constants import viewed
from mbym_jax.models.latent_gaussian import HANDLERS
from mbym_jax.sampling.coordinates import has_long_tail
from mbym_jax.sampling.devices import quickly
from mbym_jax.traced.latent_sites import EffectSite, LatentSite, LevelsSite, effect_in, factors_of, unwrapped
from mbym_jax.traced.statements import Arrays, Evaluated, Message, Point, distribution_of, evaluate

# A site of the user's own is a latent term if it has more than the first number of levels, or if it has more than the
# second and its prior has unknown parameters.
MANY_LEVELS, FEW_LEVELS = 40, 2


class Found(NamedTuple):
    """What does not change about one statement.

    Attributes
    ----------
    kind
        "unknown", "observed", "factor" or "deterministic".
    plates
        The name of the plate of some axes of its value, counted from the first.
    free_shape
        That of an unknown's unconstrained value.
    effect, periods
        If it has one of this package's distributions: that as a site, and the ``periods`` of its two factors.
    """

    kind: str
    shape: tuple[int, ...]
    plates: dict[int, str]
    free_shape: tuple[int, ...] = ()
    is_real: bool = False
    long_tailed: bool = False
    effect: EffectSite | None = None
    periods: tuple[tuple[float, ...] | None, ...] = ()


class _Finding(Messenger):
    """Puts every unknown at the origin of its unconstrained space, and refuses what cannot be sampled."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[str, Found] = {}

    def process_message(self, message: Message) -> None:
        name, kind = message.get("name"), message["type"]
        if kind == "plate" and message["args"][1] not in (None, message["args"][0]):
            raise InputError(f'the plate "{name}" takes a subsample, which MCMC cannot use. Leave subsample_size out.')
        if kind not in ("sample", "deterministic"):
            return
        if name in self.found:
            raise InputError(f'the model has two sites named "{name}". Give each its own name.')
        if kind == "deterministic":
            self.found[message["name"]] = Found(kind, jnp.shape(message["value"]), {})
        elif message["value"] is None:
            self.found[message["name"]] = self._unknown(message, distribution_of(message))
        elif message.get("_control_flow_done") and not message["is_observed"]:
            raise InputError(f'the site "{name}" is drawn inside scan or cond. Sample it beforehand, as one array.')
        else:
            kind = "factor" if isinstance(unwrapped(message["fn"]), Unit) else "observed"
            self.found[message["name"]] = Found(kind, jnp.shape(message["value"]), _plates(message, message["fn"]))

    def _unknown(self, message: Message, fn: Distribution) -> Found:
        name = message["name"]
        if fn.support.is_discrete:
            raise InputError(
                f'the site "{name}" is discrete and is not observed, so gradients cannot sample it. Give it obs=, or '
                "else sum it out of the model, as MixtureGeneral does."
            )
        transform, effect = biject_to(fn.support), effect_in(fn)
        free_shape = transform.inverse_shape(fn.shape())
        message["value"] = transform(jnp.zeros(free_shape))
        is_real = unwrapped(fn).support in (constraints.real, constraints.real_vector)
        found = Found("unknown", fn.shape(), _plates(message, fn), free_shape, is_real, has_long_tail(fn))
        if effect is None or message["scale"] is not None:
            return found
        periods = tuple(None if factor is None else factor.periods for factor in factors_of(effect))
        return found._replace(effect=EffectSite(name, fn), periods=periods)


def _plates(message: Message, fn: Distribution) -> dict[int, str]:
    return {len(fn.batch_shape) + frame.dim: frame.name for frame in message["cond_indep_stack"]}


class Sources(NamedTuple):
    """The unknown sites that each of a statement's ``leaves`` depends on, and those that its value and scale do."""

    leaves: list[frozenset[str]]
    value: frozenset[str]
    scale: frozenset[str] | None

    @property
    def parents(self) -> frozenset[str]:
        """Those that its density depends on, beside its value."""
        return frozenset().union(*self.leaves, self.scale or ())

    @property
    def all_leaves(self) -> list[frozenset[str]]:
        """With the value's last."""
        return [*self.leaves, self.value]

    @property
    def all(self) -> frozenset[str]:
        return self.parents | self.value


class Vector:
    """Some sites' unconstrained values, end to end."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        ends = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
        self.spans = {name: slice(ends[at], ends[at + 1]) for at, name in enumerate(shapes)}
        self.size: int = ends[-1]

    def split(self, vector: AnyArray) -> dict[str, AnyArray]:
        return {name: vector[span].reshape(self.shapes[name]) for name, span in self.spans.items()}

    def joined(self, values: Arrays) -> np.ndarray:
        """The inverse of ``split``, on the host."""
        return np.concatenate([np.zeros(0), *(np.ravel(values[name]) for name in self.shapes)])

    def of(self, names: Iterable[str]) -> "Vector":
        """Return the vector of some of its sites."""
        return Vector({name: self.shapes[name] for name in names})


class UserModel:
    """A NumPyro function with its arguments. JAX must be in double precision.

    Attributes
    ----------
    latent, small
        The sites that become terms, and the other unknowns.
    """

    def __init__(self, call: Callable[[], object]) -> None:
        self.call, finding = call, _Finding()
        with HANDLERS:
            jax.eval_shape(lambda key: handlers.seed(lambda: _within(finding, call), key)(), jax.random.key(0))
        self.found = finding.found
        unknown = {name: site.free_shape for name, site in self.found.items() if site.kind == "unknown"}
        self.latent: list[LatentSite] = []
        self.small = Vector(unknown)
        self.latent = self._latent_sites(self._sources())
        taken = {name for site in self.latent for name in site.statements}
        self.small = self.small.of(name for name in unknown if name not in taken)
        self.sources = self._sources()

    def _latent_sites(self, sources: Mapping[str, Sources]) -> list[LatentSite]:
        """What the parameters of an effect depend on has to be a hyperparameter, however many levels it has."""
        candidates = [site.effect for site in self.found.values() if site.effect is not None]
        above = frozenset().union(*(sources[site.name].parents for site in candidates))
        effects = [site for site in candidates if above.isdisjoint(site.statements)]
        settled = above.union(*(site.statements for site in effects))
        latent: list[LatentSite] = list(effects)
        for name, shape in self.small.shapes.items():
            if name not in settled and math.prod(shape) > (FEW_LEVELS if sources[name].parents else MANY_LEVELS):
                latent.append(LevelsSite(name, shape, {site.field.n for site in effects}))
        return latent

    def _sources(self) -> dict[str, Sources]:
        """They are read from the traced program, so no dependence is missed at any value."""

        def statements(**given: Array) -> dict[str, Sources]:
            parts = {site.name: [given[site.name]] * site.part_count for site in self.latent}
            sites = self.evaluate(Point({name: given[name] for name in self.small.shapes}, parts))
            return {name: Sources(jax.tree.leaves(site.fn), site.value, site.scale) for name, site in sites.items()}

        shapes = self.small.shapes | {site.name: site.shape for site in self.latent}
        return eval_provenance(statements, **{name: np.zeros(shape) for name, shape in shapes.items()})

    def evaluate(self, point: Point, observed: Arrays | None = None) -> dict[str, Evaluated]:
        """Return every statement at a point."""
        return evaluate(self.call, self.latent, point, observed)

    def shifted(self, free: Arrays, shifts: Arrays, observed: Arrays | None = None) -> dict[str, Evaluated]:
        """Return every statement, where the latent sites' effects are the ``shifts``."""
        parts = {site.name: [jnp.zeros(site.shape)] * site.part_count for site in self.latent}
        return self.evaluate(jax.tree.map(viewed, Point(dict(free), parts, dict(shifts))), observed)

    def log_priors(self, point: Point, sites: Mapping[str, Evaluated]) -> list[Array]:
        """Return the log densities of all that a point holds, given the ``sites`` that it leads to."""
        found = [sites[name].log_density() for name in self.small.shapes]
        for site in self.latent:
            if isinstance(site, EffectSite):
                found.append(site.log_density(sites[site.name].fn, point.parts[site.name]))
            else:
                found.append(sites[site.name].log_density())
        return found

    def fingerprint(self) -> str:
        """Return a digest of the sites, and of their values and log densities at two fixed points."""

        def measured(free: Arrays) -> list[Array]:
            sites = evaluate(self.call, (), Point(free, {})).values()
            return [jnp.sum(site.value) for site in sites] + [
                site.log_density() for site in sites if site.fn is not None
            ]

        rng, compiled, numbers = np.random.RandomState(0), quickly(measured), []
        for _ in range(2):
            free = {name: rng.uniform(-0.3, 0.3, self.found[name].free_shape) for name in self.names("unknown")}
            # The sum of a constrained field is rounding error, which is not the same on every machine.
            numbers += [f"{round(float(number), 7) + 0.0:.11g}" for number in compiled(free)]
        shapes = [(name, site.kind, site.shape) for name, site in self.found.items()]
        return hashlib.sha256(repr((shapes, numbers)).encode()).hexdigest()

    def names(self, *kinds: str) -> list[str]:
        """Return the statements of these kinds, in the model's order."""
        return [name for name, site in self.found.items() if site.kind in kinds]

    @property
    def shapes_of_likelihood(self) -> frozenset[str]:
        """The unknowns behind those parameters of observed sites that no latent site reaches, such as a noise's sd."""
        leaves = (leaf for name in self.names("observed") for leaf in self.sources[name].all_leaves)
        return frozenset().union(*(leaf for leaf in leaves if leaf.isdisjoint(self.latent_names)))

    @property
    def latent_names(self) -> frozenset[str]:
        return frozenset(site.name for site in self.latent)


def _within(handler: Messenger, call: Callable[[], object]) -> None:
    with handler:
        call()
