"""From the setting ``family`` to families."""

import difflib
import re
from collections import Counter
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.response import ResponseKind, Responses, for_each_outcome
from mbym_jax.errors import InputError
from mbym_jax.graph.graph import as_label
from mbym_jax.models.families.base import Family
from mbym_jax.models.families.binomial import BetaBinomial, Binomial
from mbym_jax.models.families.bounded import Beta, Gamma
from mbym_jax.models.families.extra_zeros import HurdlePoisson, ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from mbym_jax.models.families.gaussian import Gaussian, KnownGaussian
from mbym_jax.models.families.likelihood import Likelihood
from mbym_jax.models.families.poisson import NegativeBinomial, Poisson
from mbym_jax.models.families.transformed import KnownLogitNormal, KnownLogNormal, LogitNormal, LogNormal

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
# The Gaussian family, by its transform and by whether its standard errors are known.
_GAUSSIANS: dict[tuple[str | None, bool], Family] = {
    (None, False): FAMILIES["gaussian"],
    (None, True): KnownGaussian(),
    ("log", False): LogNormal(),
    ("log", True): KnownLogNormal(),
    ("logit", False): LogitNormal(),
    ("logit", True): KnownLogitNormal(),
}

# From R-INLA's name to ours, where the likelihood is the same. R-INLA ignores letter case, dots and underscores.
INLA_NAMES = {
    "poisson": "poisson",
    "xpoisson": "poisson",
    "nbinomial": "negative_binomial",
    "zeroinflatedpoisson0": "hurdle_poisson",
    "zeroinflatedpoisson1": "zero_inflated_poisson",
    "zeroinflatednbinomial1": "zero_inflated_negative_binomial",
    "binomial": "binomial",
    "betabinomial": "beta_binomial",
    "gaussian": "gaussian",
    "normal": "gaussian",
    "gamma": "gamma",
    "beta": "beta",
}
# Other likelihoods of R-INLA and R. Their names are close to ours, so the nearest name would be another model.
_OTHER_LIKELIHOODS = re.compile(
    r"zeron?inflated\w+\d|(0|c|x|g|q|n|cen|cont|qcont|quasi|log|inverse)(poisson|binomial|normal|gaussian)2?"
    r"|betabinomialna|gamma(count|surv|jw)\w*"
)

# One family for all outcomes, or each outcome's own.
FamilySetting: TypeAlias = str | Mapping[str, str]


def family_named(name: object) -> Family:
    """The family that has this name, either here or in R-INLA."""
    if not isinstance(name, str):
        raise InputError(
            f"family = {name!r} should be text in quotes, or a table by outcome, "
            'as in { deaths = "poisson", score = "gaussian" }.'
        )
    spellings = INLA_NAMES | {_plain(ours): ours for ours in FAMILIES}
    if _plain(name) in spellings:
        return FAMILIES[spellings[_plain(name)]]
    choices = f"Choose from {', '.join(FAMILIES)}."
    if _OTHER_LIKELIHOODS.fullmatch(_plain(name)):
        raise InputError(f'family = "{name}" is a likelihood that this package does not have. {choices}')
    close = difflib.get_close_matches(_plain(name), spellings, n=1, cutoff=0.5)
    hint = f' (nearest: "{spellings[close[0]]}")' if close else ""
    raise InputError(f'family = "{name}" is not known{hint}. {choices}')


def _plain(name: str) -> str:
    return re.sub(r"[._]", "", name.lower())


def in_our_names(family: FamilySetting) -> FamilySetting:
    """The setting ``family``, with our name in place of each of R-INLA's."""
    if isinstance(family, Mapping):
        return {outcome: family_named(name).name for outcome, name in family.items()}
    return family_named(family).name


def handed_back(family: FamilySetting, recorded: FamilySetting) -> FamilySetting:
    """Return the setting ``family`` for a stored fit, which must have been made with it."""
    if in_our_names(family) != in_our_names(recorded):
        raise InputError("family is not the one that this fit was made with. Pass that one.")
    return in_our_names(family)


def responses_of(family: FamilySetting) -> Responses:
    """What the table must hold under the setting ``family``, which is checked here."""
    if not isinstance(family, Mapping):
        return _response_kind(family_named(family))
    for label, count in Counter(map(as_label, family)).items():
        if count > 1:
            raise InputError(f'family names the outcome "{label}" twice.')
    return {as_label(outcome): _response_kind(family_named(name)) for outcome, name in family.items()}


def _response_kind(family: Family) -> ResponseKind:
    takes_sd = isinstance(family, Gaussian)
    return ResponseKind(family.name, family.exposure, family.bounds, family.least_positive, takes_sd)


def likelihood_of(family: FamilySetting, dataset: Dataset) -> Likelihood:
    """The family of each outcome, for a dataset that was read under the same setting."""
    families = [FAMILIES[kind.family] for kind in for_each_outcome(responses_of(family), dataset.outcomes)]
    transform = None if dataset.transform is None else dataset.transform.name
    for outcome, family_of_outcome in enumerate(families):
        if isinstance(family_of_outcome, Gaussian):
            has_sd = dataset.sd is not None and not np.isnan(dataset.sd[dataset.outcome == outcome]).all()
            families[outcome] = _GAUSSIANS[transform, has_sd]
    return Likelihood(families)
