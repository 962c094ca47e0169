"""What a latent structure has to say about itself."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from jax import Array

from mbym_jax.data.term_rows import LevelKind, Levels, Signature, Sources
from mbym_jax.distributions.base import SpatialEffect
from mbym_jax.distributions.fields.field import Field, intrinsic_field
from mbym_jax.distributions.weighted.structure import Structure
from mbym_jax.errors import InputError, check_choice
from mbym_jax.graph import Graph
from mbym_jax.models.priors.book import PriorBook
from mbym_jax.models.priors.covariance import Covariance
from mbym_jax.models.priors.marginals import Marginals
from mbym_jax.models.priors.named import SCALE, Kind
from mbym_jax.models.priors.parameters import Parameters, ParameterVector, Report, Reweighted, Values
from mbym_jax.models.terms.continuation import Continuation
from mbym_jax.settings import ModelSettings, PriorSettings

INTRINSIC_OPTIONS = {"scale": True, "per_component": True, "sum_to_zero": True}
INLA_SCALE = "gamma_precision(1, 5e-5)"
# The types of the options whose default is None.
_OPTION_TYPES = {"determinant": str, "constraint": str, "rankdef": int}
MATRICES = ("C", "constraints")


class Latent:
    """A structure for the effect ``Z``. A subclass sets ``field`` and ``parameters`` in ``build``.

    A univariate structure has an independent copy, with hyperparameters of its own, for each of ``outcomes``.

    Parameters
    ----------
    beside
        The first factor, if this is the second of a product. It then has no scale.
    given_structure
        What ``structure=`` names.
    sources
        The matrices that it is written with, if it has several.

    Attributes
    ----------
    on, fewest
        As in its ``Signature``.
    aliases
        The name that each of its ``share`` parameters has in the term, where both factors may have a ``rho``.
    repeats
        How many times a product repeats its density.
    defaults
        The options that the structure takes.
    start
        A plausible standard deviation of the effect, at which searches begin.
    """

    title: ClassVar[str]
    on: ClassVar[LevelKind] = "map"
    fewest: ClassVar[int] = 1
    defaults: ClassVar[Mapping[str, Any]] = {}
    # Whether the effect is the sum of a spatial and an unstructured part.
    has_parts: ClassVar[bool] = False
    multivariate: ClassVar[bool] = False
    # Whether the posterior of its hyperparameters is apt to be one hill, which a jump's proposal can follow.
    suits_jumps = True
    # Whether it has two scales, either of which can vanish. Their logs then have an L-shaped posterior, which jumps
    # cross sooner than gradients do.
    has_two_scales: ClassVar[bool] = False
    # Whether its scale is in parameters of its own, which it keeps as the second factor of a product.
    has_own_scale: ClassVar[bool] = False
    field: Field
    parameters: list[Parameters]
    # The parameters of its ``log_correction``. With one, the effect has no exact draws.
    corrected_by: tuple[str, ...] = ()
    # Whether its density has another normalising constant than the true one, by ``log_weight``.
    is_reweighted = False
    # Whether it is the first factor of any product, since it cannot give up its scale.
    leads: ClassVar[bool] = False
    # Whether it takes ``normalised``, to count a term's diagonal and centre in its normalising constant.
    may_be_normalised: ClassVar[bool] = False
    # The reported variables that follow from others.
    derived: tuple[str, ...] = ()

    def __init__(
        self,
        levels: Levels,
        graph: Graph | None,
        outcomes: Sequence[str],
        options: Mapping[str, Any],
        book: PriorBook,
        start: float,
        beside: "Latent | None" = None,
        given_structure: Structure | None = None,
        sources: Sources | None = None,
    ) -> None:
        self.size, self.outcomes, self.book, self.start = levels.size, outcomes, book, start
        self.options = {**self.defaults, **options}
        self.aliases: dict[str, str] = {}
        self.repeats = 1
        self._levels, self._graph, self._beside = levels, graph, beside
        self.given_structure, self.sources = given_structure, sources or {}
        size = len(outcomes)
        # bigDM's CAR_INLA is flat on each sd. Its M-models have Wishart(p + 2, I), which for one sd is chi(3).
        scales = dict.fromkeys(("sigma", "sigma_u", "sigma_v"), "chi(3)" if self.multivariate else "flat")
        uniform = {"phi": "uniform", "alpha": "uniform"}
        book.add_presets({"bigdm": {"covariance": f"wishart({size + 2})", **scales, **uniform}})
        book.add_presets(self.presets(size))
        self.build()
        if beside is not None and not self.has_own_scale:
            self.parameters = self.parameters[1:]

    @classmethod
    def signature(cls) -> Signature:
        """What a formula may write it with."""
        options = {
            key: _OPTION_TYPES.get(key, type(value)) for key, value in cls.defaults.items() if key not in MATRICES
        }
        if cls.may_be_normalised:
            options["normalised"] = bool
        return Signature(cls.on, options | {"diagonal": float, "rankdef": int}, cls.fewest, cls.multivariate)

    @property
    def graph(self) -> Graph:
        """Of a structure on a map."""
        assert self._graph is not None
        return self._graph

    @property
    def values(self) -> np.ndarray:
        """Of a structure on ordered levels."""
        assert self._levels.values is not None
        return self._levels.values

    @property
    def parameter_names(self) -> list[str]:
        """Return the names of the values that ``distribution`` reads."""
        return [group.name for group in self.parameters if isinstance(group, ParameterVector | Reweighted)]

    def presets(self, outcomes: int) -> Mapping[str, Mapping[str, Any]]:
        """The hyperpriors that other packages give this structure."""
        return {}

    @classmethod
    def preset_options(cls, model: ModelSettings, priors: PriorSettings) -> Mapping[str, Any]:
        """The options that it takes to repeat the prior of the preset."""
        return {}

    def build(self) -> None:
        raise NotImplementedError

    def distribution(self, values: Values) -> SpatialEffect:
        """The effect's distribution at these hyperparameters."""
        raise NotImplementedError

    def identity(self) -> str:
        """Return a digest of any code that the structure runs, and that its options and matrices do not show."""
        return ""

    def report(self, values: Values) -> Report:
        """The hyperparameters on the scales that users read."""
        return {name: entry for group in self.parameters for name, entry in group.report(values).items()}

    def marginals(self) -> Marginals:
        """The prior densities of what it reports."""
        return {name: marginal for group in self.parameters for name, marginal in group.marginals().items()}

    def continuation(self, new: np.ndarray) -> Continuation:
        """The law of ``new`` levels given the fitted ones. They come as rising values, if the levels have an order."""
        raise InputError("its structure has no levels beyond those that it was fitted on.")

    def relabelled(self, sites: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """New draws of some unconstrained ``sites``, which give the same effect and are an easier place to sample."""
        return {}

    def log_easing(self, sites: Mapping[str, Any]) -> Any:
        """What a sampler may add to its log density, since it bears only on variables that reach nothing."""
        return 0.0

    def log_correction(self, values: Values, effect: Array) -> Array | None:
        """``log p(Z) - log q(Z)``, if the effect ``(outcome, area)`` has a law ``p`` other than ``distribution``."""
        return None

    def log_weight(self, values: Values) -> Array:
        """Return the log of its stated normalising constant over the true one ``(outcome,)``, if ``is_reweighted``."""
        raise NotImplementedError

    def log_per_constraint(self, values: Values) -> Array | float:
        """Return what each constraint adds to the determinant that R-INLA takes, with ``sigma`` at 1."""
        return 0.0

    def field_sums(self, effect: np.ndarray, field_loading: np.ndarray) -> np.ndarray:
        """What the constraints make each column of ``F`` sum to ``(outcome,)``, given the effect."""
        return np.zeros(len(effect))

    def with_determinant(self, share: ParameterVector, log_ratio: Callable[[Array], Array]) -> Parameters:
        """``share``, under the option ``determinant``. ``log_ratio`` is R-INLA's log determinant less the exact one."""
        check_choice("determinant", self.options["determinant"] or "constrained", ("constrained", "unconstrained"))
        if self.options["determinant"] == "unconstrained" and self.options["sum_to_zero"]:
            return Reweighted(share, lambda value: self.repeats * log_ratio(value) / 2)
        return share

    def scaled_field(self) -> Field:
        """The ICAR of the models with a ``phi``, which is a share of variance only if ``u`` has variance 1."""
        for key in INTRINSIC_OPTIONS:
            if not self.options[key]:
                raise InputError(
                    f"{key} = false does not go with this model: phi is a share of the variance only when the ICAR "
                    "is scaled and sums to zero on each component. bym has that option."
                )
        return intrinsic_field(self.graph, True, True, True)

    def scale(self, name: str = "sigma") -> ParameterVector:
        """A standard deviation for each outcome. It comes first among the ``parameters``."""
        given = 1.0 if self._beside else self.book.take(name, shorthand="sigma")
        return ParameterVector(name, given, SCALE, self.outcomes, start=self.start)

    def covariance(self) -> Covariance:
        """The covariance between outcomes."""
        return Covariance(self.book.take, self.outcomes, self.start)

    def share(self, name: str, kind: Kind, by: str | None = "outcome", default: str | None = None) -> ParameterVector:
        """``phi``, ``alpha`` or ``rho``: one for each outcome or factor, or one for all."""
        labels = {"outcome": self.outcomes, "factor": factor_labels(len(self.outcomes)), None: ["all outcomes"]}
        alias = self.aliases[name] = f"{name}2" if self._beside and name in self._beside.aliases else name
        given = self.book.take(alias, default, shorthand=name, like=name)
        return ParameterVector(alias, given, kind, labels[by], dim=by or "")


def factor_labels(count: int) -> list[str]:
    """The names of the directions that are not outcomes."""
    return [str(number) for number in range(1, count + 1)]
