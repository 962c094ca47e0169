"""From the setting ``family`` to families."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.response import ResponseKind, Responses, for_each_outcome
from mbym_jax.errors import InputError, check_choice
from mbym_jax.graph.graph import as_label
from mbym_jax.models.families.base import Family
from mbym_jax.models.families.binomial import BetaBinomial, Binomial
from mbym_jax.models.families.bounded import Beta, Gamma
from mbym_jax.models.families.extra_zeros import HurdlePoisson, ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from mbym_jax.models.families.gaussian import Gaussian, KnownGaussian
from mbym_jax.models.families.likelihood import Likelihood
from mbym_jax.models.families.poisson import NegativeBinomial, Poisson

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Poisson(),
        NegativeBinomial(),
        ZeroInflatedPoisson(),
        ZeroInflatedNegativeBinomial(),
        HurdlePoisson(),
        Binomial(),
        BetaBinomial(),
        Gaussian(),
        Gamma(),
        Beta(),
    )
}
_KNOWN_GAUSSIAN = KnownGaussian()


def responses_of(family: Any) -> Responses:
    """What the table must hold under the setting ``family``, which is checked here."""

    def kind(name: Any) -> ResponseKind:
        if not isinstance(name, str):
            raise InputError(
                f"family = {family!r} should be text in quotes, or a table by outcome, "
                'as in { deaths = "poisson", score = "gaussian" }.'
            )
        check_choice("family", name, FAMILIES)
        own = FAMILIES[name]
        return ResponseKind(name, own.exposure, own.bounds, own.least_positive, name == _KNOWN_GAUSSIAN.name)

    if not isinstance(family, Mapping):
        return kind(family)
    for label, count in Counter(map(as_label, family)).items():
        if count > 1:
            raise InputError(f'family names the outcome "{label}" twice.')
    return {as_label(outcome): kind(name) for outcome, name in family.items()}


def likelihood_of(family: Any, dataset: Dataset) -> Likelihood:
    """The family of each outcome, for a dataset that was read under the same setting."""
    families = [FAMILIES[kind.family] for kind in for_each_outcome(responses_of(family), dataset.outcomes)]
    for at in () if dataset.sd is None else np.unique(dataset.outcome[~np.isnan(dataset.sd)]):
        families[at] = _KNOWN_GAUSSIAN
    return Likelihood(families)
