"""Fixed effects, a list of terms, a family and priors, put together."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from scipy import sparse

from mbym_jax.data.dataset import Dataset
from mbym_jax.distributions import PCPhi
from mbym_jax.errors import notice
from mbym_jax.models.families import likelihood_of
from mbym_jax.models.fixed_effects import FixedEffects
from mbym_jax.models.latent_gaussian import LatentGaussian
from mbym_jax.models.observations import Observations, Rows, blocks_of_rows, observations_of
from mbym_jax.models.priors.book import PriorBook
from mbym_jax.models.priors.parameters import Parameters, Report, Values
from mbym_jax.models.terms.building import build_terms
from mbym_jax.models.terms.term import EFFECT, Term
from mbym_jax.settings import ModelSettings, PriorSettings


class Model(LatentGaussian):
    """``y ~ family(X beta + offset + the terms' effects)``. The responses come apart, as ``Observations``.

    Attributes
    ----------
    priors
        The prior of every parameter, with the preset and the defaults filled in.
    """

    terms: list[Term]

    def __init__(self, dataset: Dataset, settings: ModelSettings, priors: PriorSettings) -> None:
        self.rows = np.flatnonzero(dataset.informative)
        self.design, self.row_outcome = dataset.design[dataset.informative], dataset.outcome[dataset.informative]
        self.family = likelihood_of(settings.family, dataset)
        size, spread = self.spread = self.family.spread(dataset)
        book, preset = PriorBook(priors), priors.preset
        self.beta = FixedEffects(dataset, book, size)
        self.terms = build_terms(settings, dataset, book, start=0.3 * spread)
        self.lay_out_terms()
        self.extra = self.family.parameters(book, dataset)
        self.fixed_columns, self.normal_coefficients = self.beta.columns(self.design), self.beta.gaussian
        # One full step takes a Gaussian row to its mode at any scale. Other measurements need steps of their own size.
        self.step_unit, self.has_extra = 1.0 if self.family.has_plain_shape else spread, bool(self.extra)
        book.refuse_unused()
        self.priors = book.used
        self._groups: list[FixedEffects | Parameters | Term] = [self.beta, *self.terms, *self.extra]
        if preset == "bigdm" and len(dataset.graph.component_sizes) > 1:
            notice(
                "bigDM links each island and component to the nearest area before it fits, and this graph has "
                f"{len(dataset.graph.component_sizes)} components. To repeat its fit, use the graph that its "
                "connect_subgraphs() returns."
            )
        if (
            spread > 3
            and self.terms
            and not (preset or priors.priors or set(book.given) - {"intercept", "fixed", "noise"})
        ):
            notice(
                f"The response has sd {spread:.3g}, and the default priors expect an effect with sd below 1. "
                "Rescale the response, or set the prior of sigma."
            )

    @property
    def improper(self) -> list[str]:
        """The parts of the model whose prior cannot be drawn from."""
        effects = [term.name for term in self.terms if not term.has_draws]
        return [name for group in self._groups for name in group.improper] + effects

    @property
    def flat_scales(self) -> list[str]:
        """The hyperparameters that have a flat prior."""
        of_family = [name for group in self.extra for name in group.improper]
        return [name for term in self.terms for name in term.flat_scales] + of_family

    def structure_arrays(self) -> list[np.ndarray]:
        """Return the numbers in the terms' precisions, and the digests of any code that weighs them.

        They are in single precision, since machines may round scale factors apart.
        """
        factors = [factor for term in self.terms for factor in (term.structure, term.second) if factor is not None]
        fields = [factor.field for factor in factors]
        matrices = [matrix for field in fields for matrix in field.summands]
        if [term.name for term in self.terms] == [EFFECT]:
            matrices = [fields[0].structure]  # as in the fingerprints of stored fits
        matrices = [sparse.csr_array(matrix).sorted_indices() for matrix in matrices]
        arrays = [
            part for matrix in matrices for part in (matrix.indptr, matrix.indices, matrix.data.astype(np.float32))
        ]
        arrays += [term.centre for term in self.terms if term.centre is not None]
        arrays += [np.array(term.projection.rule.ratio) for term in self.terms if term.projection.rule.ratio]
        identities = [factor.identity() for factor in factors]
        return arrays + [np.frombuffer(identity.encode(), np.uint8) for identity in identities if identity]

    def fixed_effects(self) -> Values:
        return self.beta.sample()

    def hyperparameters(self) -> Values:
        return {name: value for group in self._groups[1:] for name, value in group.sample().items()}

    def relabelled(self, sites: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            term.scope + name: values
            for term in self.terms
            for name, values in term.structure.relabelled(term.sites_among(sites)).items()
        }

    def log_easing(self, sites: Mapping[str, Array]) -> Array | float:
        return sum(term.structure.log_easing(term.sites_among(sites)) for term in self.terms)

    def log_normaliser(self, values: Values) -> Array | float:
        return sum(term.distribution(values).log_normaliser().sum() for term in self.terms)

    def report(self, values: Values) -> Report:
        """Fixed effects and hyperparameters on the scales that users read."""
        return {name: entry for group in self._groups for name, entry in group.report(values).items()}

    def prior_notes(self) -> list[str]:
        """What a prior turns out to mean, where that is not what it states."""
        groups = [group for term in self.terms for group in term.groups]
        priors = [prior for group in groups for prior in getattr(group, "priors", ())]
        return list(dict.fromkeys(prior.note() for prior in priors if isinstance(prior, PCPhi)))

    def extra_values(self, values: Mapping[str, Any]) -> Values:
        """The hyperparameters that ``log_likelihood`` reads: the family's own, loadings, and a correction's."""
        of_terms = [name for term in self.terms for name in term.likelihood_reads]
        return {name: values[name] for name in (*self.family.parameter_names, *of_terms)}

    def features(self, extra: Values) -> list[Array]:
        extra = {name: value for name, value in extra.items() if value.ndim < 2}  # not those of each level, from R
        return [jnp.log(value) if name in self.family.positive_parameters else value for name, value in extra.items()]

    def observations(self, dataset: Dataset, width: int | None = None) -> Observations:
        """The likelihood's arguments. ``dataset`` may differ from the model's own in its responses and exposures."""
        blocks = zip(observations_of(dataset, self.family, width), blocks_of_rows(dataset, width), strict=True)
        return tuple(
            block._replace(place=jax.device_put(np.searchsorted(self.rows, rows)), reads=self.reads(rows))
            for block, rows in blocks
        )

    def derivatives(self, rows: Rows, eta: Array, extra: Values) -> tuple[Array, Array]:
        of_family = {name: extra[name] for name in self.family.parameter_names}
        score_at = jax.grad(lambda eta: rows.log_likelihood(self.family, eta, of_family).sum())
        return jax.jvp(score_at, (eta,), (jnp.ones_like(eta),))

    def log_likelihood(self, values: Values, effect: Array, observations: Observations) -> Array:
        extra = {name: values[name] for name in self.family.parameter_names}
        blocks = zip(observations, self.predictors(values, effect, observations), strict=True)
        totals = [rows.log_likelihood(self.family, eta, extra).sum() for rows, eta in blocks]
        totals += self.log_corrections(values, effect)
        return sum(totals[1:], totals[0])

    def log_corrections(self, values: Values, effect: Array) -> list[Array]:
        pairs = zip(self.terms, self.spans, strict=True)
        found = (term.log_correction(values, effect[span]) for term, span in pairs)
        return [correction for correction in found if correction is not None]

    def __call__(self, observations: Observations | None = None) -> tuple[Values, Array]:
        """The non-centred NumPyro model. It returns the parameters and the effect."""
        values = self.parameters()
        effects = [term.non_centred(values) for term in self.terms]
        effect = jnp.concatenate(effects) if effects else jnp.zeros(0)
        if observations is not None:
            numpyro.factor("likelihood", self.log_likelihood(values, effect, observations))
        return values, effect
