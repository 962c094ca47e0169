"""From the setting ``family`` to families."""

from collections.abc import Mapping

import numpy as np

from mbym_jax.data.dataset import Dataset, Exposure
from mbym_jax.errors import check_choice
from mbym_jax.models.families.base import Family
from mbym_jax.models.families.binomial import Binomial
from mbym_jax.models.families.gaussian import Gaussian, KnownGaussian
from mbym_jax.models.families.likelihood import Likelihood
from mbym_jax.models.families.poisson import NegativeBinomial, Poisson

FAMILIES: dict[str, Family] = {
    family.name: family for family in (Poisson(), NegativeBinomial(), Binomial(), Gaussian())
}
_KNOWN_GAUSSIAN = KnownGaussian()


def responses_of(family: str) -> Exposure:
    """What the table must hold."""
    check_choice("family", family, FAMILIES)
    return FAMILIES[family].exposure


def likelihood_of(family: str | Mapping[str, str], dataset: Dataset) -> Likelihood:
    """The family of each outcome, for a dataset that was read under the same setting."""

    def of_outcome(at: int, outcome: str) -> Family:
        known = dataset.sd is not None and not np.isnan(dataset.sd[dataset.outcome == at]).all()
        return _KNOWN_GAUSSIAN if known else FAMILIES[family if isinstance(family, str) else family[outcome]]

    return Likelihood([of_outcome(at, outcome) for at, outcome in enumerate(dataset.outcomes)])
