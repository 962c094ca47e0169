"""A latent structure, a family and priors, put together."""

import threading
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array

from mbym_jax.data.dataset import Dataset
from mbym_jax.distributions import NonCentred, PCPhi
from mbym_jax.distributions.field import Field
from mbym_jax.distributions.form import Form
from mbym_jax.errors import notice
from mbym_jax.models.families import FAMILIES
from mbym_jax.models.fixed_effects import FixedEffects
from mbym_jax.models.observations import Observations
from mbym_jax.models.priors.book import PriorBook
from mbym_jax.models.priors.parameters import Parameters, Report, Reweighted, Values
from mbym_jax.models.terms import build_latent
from mbym_jax.settings import ModelSettings, PriorSettings

# NumPyro keeps one stack of handlers for all threads. Hold this lock while running a model's statements.
HANDLERS = threading.RLock()


class Model:
    """``y ~ family(X beta + Z)``. The responses are no part of it: they come as ``Observations``.

    Attributes
    ----------
    design, row_outcome
        The covariates and the outcome of each row that enters the likelihood.
    spread
        The rough size of the linear predictor, and of its variation.
    priors
        The prior of every parameter, with the preset and the defaults filled in.
    """

    def __init__(self, dataset: Dataset, settings: ModelSettings, priors: PriorSettings) -> None:
        self.shape = dataset.shape
        self.design, self.row_outcome = dataset.design[dataset.informative], dataset.outcome[dataset.informative]
        self.family = FAMILIES[settings.family]
        size, spread = self.spread = self.family.spread(dataset.lower[dataset.informative])
        book, preset = PriorBook(priors), priors.preset
        self.beta = FixedEffects(dataset, book, size)
        self.latent = build_latent(settings, dataset, book, start=0.3 * spread)
        self.extra = self.family.parameters(book, dataset.outcomes, spread)
        book.refuse_unused()
        self.priors = book.used
        self._groups: list[Parameters] = [self.beta, *self.latent.parameters, *self.extra]
        if preset == "bigdm" and len(dataset.graph.component_sizes) > 1:
            notice(
                "bigDM links each island and component to the nearest area before it fits, and this graph has "
                f"{len(dataset.graph.component_sizes)} components. To repeat its fit, use the graph that its "
                "connect_subgraphs() returns."
            )
        if spread > 3 and not (preset or set(book.given) - {"intercept", "fixed", "noise"}):
            notice(
                f"The response has sd {spread:.3g}, and the default priors expect an effect with sd below 1. "
                "Rescale the response, or set the prior of sigma."
            )

    @property
    def field(self) -> Field:
        """The law of each column of ``F``."""
        return self.latent.field

    @property
    def improper(self) -> list[str]:
        """The parts of the model whose prior cannot be drawn from."""
        effect = ["effect"] * bool(self.field.flat or self.latent.corrected_by)
        return [name for group in self._groups for name in group.improper] + effect

    @property
    def flat_scales(self) -> list[str]:
        """The hyperparameters that have a flat prior."""
        return [name for group in self._groups[1:] if not isinstance(group, Reweighted) for name in group.improper]

    def parameters(self) -> Values:
        """The NumPyro statements for fixed effects and hyperparameters."""
        return self.beta.sample() | self.hyperparameters()

    def hyperparameters(self) -> Values:
        """``parameters``, without the fixed effects."""
        return {name: value for group in self._groups[1:] for name, value in group.sample().items()}

    def report(self, values: Values) -> Report:
        """Fixed effects and hyperparameters on the scales that users read."""
        report = self.beta.report(values) | self.latent.report(values)
        for group in self.extra:
            report |= group.report(values)
        return report

    def prior_notes(self) -> list[str]:
        """What a prior turns out to mean, where that is not what it states."""
        priors = [prior for group in self._groups for prior in getattr(group, "priors", ())]
        return list(dict.fromkeys(prior.note() for prior in priors if isinstance(prior, PCPhi)))

    def form(self, values: Values) -> Form:
        """``A`` and ``B`` for all outcomes at once. Copies of a univariate effect go on the diagonal."""
        effect = self.latent.distribution(values)
        form = effect.form()
        if effect.layout.multivariate:
            return form
        loadings = (None if loading is None else jnp.diag(loading[:, 0, 0]) for loading in form[:2])
        return Form(*loadings, None if form.alpha is None else form.alpha[:, 0])  # type: ignore[arg-type, call-arg]

    def extra_values(self, values: Mapping[str, Any]) -> Values:
        """The hyperparameters that ``log_likelihood`` reads: the family's own, and the correction's."""
        return {name: values[name] for name in (*self.family.parameter_names, *self.latent.corrected_by)}

    def log_likelihood(self, values: Values, effect: Array, observations: Observations) -> Array:
        """The total log likelihood, for an effect ``(outcome, area)``, with the latent's ``log_correction``."""
        extra = self.extra_values(values)
        totals = [
            rows.log_likelihood(self.family, rows.predictor(values["beta"], effect), extra).sum()
            for rows in observations
        ]
        if (correction := self.latent.log_correction(values, effect)) is not None:
            totals.append(correction)
        return sum(totals[1:], totals[0])

    def __call__(self, observations: Observations | None = None) -> tuple[Values, Array]:
        """The non-centred NumPyro model. It returns the parameters and the effect ``(outcome, area)``."""
        values = self.parameters()
        distribution = self.latent.distribution(values)
        with numpyro.handlers.reparam(config={"effect": NonCentred()}):
            event = numpyro.sample("effect", distribution)
        effect = distribution.layout.split(event)[0].reshape(self.shape)
        if observations is not None:
            numpyro.factor("likelihood", self.log_likelihood(values, effect, observations))
        return values, effect
