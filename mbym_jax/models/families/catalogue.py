"""From the setting ``family`` to families."""

import copy
import difflib
import pkgutil
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import TypeAlias, TypeVar

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.response import ResponseKind, Responses
from mbym_jax.errors import InputError, check_choice, first_few, naming, nearest, notice
from mbym_jax.graph.graph import as_label
from mbym_jax.models.families import built_in
from mbym_jax.models.families.base import ResponseLaw
from mbym_jax.models.families.built_in.gaussian import KnownGaussian
from mbym_jax.models.families.built_in.student import KnownStudentT, StudentT
from mbym_jax.models.families.built_in.transformed import KnownLogitNormal, KnownLogNormal, LogitNormal, LogNormal
from mbym_jax.models.families.described import PREFIX, Described, Description, StoredLaw
from mbym_jax.models.families.family import Family
from mbym_jax.models.families.from_user import UsersLaw
from mbym_jax.models.families.likelihood import Likelihood
from mbym_jax.models.families.links import IDENTITY, LINKS
from mbym_jax.settings import ModelSettings

FAMILIES: dict[str, ResponseLaw] = {
    family.name: family
    for module in pkgutil.iter_modules(built_in.__path__, f"{built_in.__name__}.")
    for family in import_module(module.name).NAMED
}
# The Gaussian family, by its transform and by whether its standard errors are known.
_GAUSSIANS: dict[tuple[str | None, bool], ResponseLaw] = {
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
    "zeroinflatedpoisson2": "zero_inflated_poisson_2",
    "zeroinflatednbinomial0": "hurdle_negative_binomial",
    "zeroinflatednbinomial1": "zero_inflated_negative_binomial",
    "zeroinflatednbinomial2": "zero_inflated_negative_binomial_2",
    "binomial": "binomial",
    "xbinomial": "binomial",
    "zeroinflatedbinomial0": "hurdle_binomial",
    "zeroinflatedbinomial1": "zero_inflated_binomial",
    "zeroinflatedbinomial2": "zero_inflated_binomial_2",
    "betabinomial": "beta_binomial",
    "zeroinflatedbetabinomial1": "zero_inflated_beta_binomial",
    "lognormal": "lognormal",
    "t": "student_t",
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

Entry = TypeVar("Entry")
# One family for all outcomes, or each outcome's own.
OneFamily: TypeAlias = str | Family | ResponseLaw
FamilySetting: TypeAlias = OneFamily | Mapping[str, OneFamily]


def law_of(family: object) -> ResponseLaw:
    """Return the law that one entry of the setting stands for: a name, a user's family, or the record of one."""
    if isinstance(family, ResponseLaw):
        return family
    if isinstance(family, Family):
        return UsersLaw(family)
    if not isinstance(family, str):
        raise InputError(
            f"family = {family!r} should be text in quotes, an mb.Family, or a table by outcome, "
            'as in { deaths = "poisson", score = "gaussian" }.'
        )
    if family.startswith(PREFIX):
        return StoredLaw(Description.from_record(family))
    return _named(family)


def _named(name: str) -> ResponseLaw:
    """Return the family that has this name, either here or in R-INLA."""
    spellings = INLA_NAMES | {_plain(ours): ours for ours in FAMILIES}
    if _plain(name) in spellings:
        return FAMILIES[spellings[_plain(name)]]
    choices = f"Choose from {', '.join(sorted(FAMILIES))}, or write your own with mb.Family."
    if _OTHER_LIKELIHOODS.fullmatch(_plain(name)):
        raise InputError(f'family = "{name}" is a likelihood that this package does not have. {choices}')
    close = difflib.get_close_matches(_plain(name), spellings, n=1, cutoff=0.5)
    hint = f' (nearest: "{spellings[close[0]]}")' if close else ""
    raise InputError(f'family = "{name}" is not known{hint}. {choices}')


def _plain(name: str) -> str:
    return re.sub(r"[._]", "", name.lower())


def in_our_names(family: FamilySetting) -> FamilySetting:
    """Return the setting ``family`` with our name in place of each of R-INLA's, and a user's family traced."""
    if isinstance(family, Mapping):
        return {outcome: _in_our_name(entry) for outcome, entry in family.items()}
    return _in_our_name(family)


def _in_our_name(family: OneFamily) -> OneFamily:
    law = law_of(family)
    if isinstance(law, UsersLaw):
        return law
    return law.record() if isinstance(law, Described) else law.name


def handed_back(family: FamilySetting, recorded: FamilySetting, same_libraries: bool) -> FamilySetting:
    """Return the setting ``family`` for a stored fit, which must have been made with it.

    Where the fit has a family for each outcome, a table need name only those that are the user's, and one such family
    serves all of them. The digest of its code can be checked only under the ``same_libraries`` that made it.
    """
    if not isinstance(recorded, Mapping):
        if isinstance(family, Mapping):
            raise InputError("this fit has one family for all outcomes. Pass that one as family.")
        return _as_recorded(family, recorded, same_libraries)
    if not isinstance(family, Mapping):
        family = dict.fromkeys([name for name, entry in recorded.items() if law_of(entry).is_users] or recorded, family)
    found = dict(recorded)
    for outcome, entry in family.items():
        if (label := str(outcome)) not in recorded:
            raise InputError(f'family names "{label}", but the outcomes are {first_few(recorded, 10)}.')
        with naming(f'the outcome "{label}"'):
            found[label] = _as_recorded(entry, recorded[label], same_libraries)
    return found


def _as_recorded(family: OneFamily, recorded: OneFamily, same_libraries: bool) -> OneFamily:
    law, stored = law_of(family), law_of(recorded)
    if law == stored:
        return _in_our_name(law)
    if not (isinstance(law, UsersLaw) and isinstance(stored, Described) and law.name == stored.name):
        kind = "mb.Family" if stored.is_users else "built-in family"
        raise InputError(f'this fit was made with another family. Pass the {kind} "{stored.name}".')
    if law.description == stored.description:
        return law
    if same_libraries or law.description._replace(code=stored.description.code) != stored.description:
        raise InputError(
            f'the family "{law.name}" has other code, priors or columns than when this fit was made. Pass it as it was.'
        )
    notice(
        f'The code and the priors of "{law.name}" cannot be checked against those of this fit, which was made with '
        "another version of JAX, NumPyro or mbym_jax. They are taken to be the same."
    )
    law = copy.copy(law)
    law.recorded_as = stored.record()
    return law


def responses_of(family: FamilySetting) -> Responses:
    """Say what the table must hold under the setting ``family``, which is checked here."""
    if not isinstance(family, Mapping):
        return _response_kind(law_of(family))
    return {outcome: _response_kind(law_of(entry)) for outcome, entry in _by_label("family", family).items()}


def _by_label(key: str, table: Mapping[str, Entry]) -> dict[str, Entry]:
    for label, count in Counter(map(as_label, table)).items():
        if count > 1:
            raise InputError(f'{key} names the outcome "{label}" twice.')
    return {as_label(outcome): entry for outcome, entry in table.items()}


def _response_kind(law: ResponseLaw) -> ResponseKind:
    kind = ResponseKind(law.name, law.exposure, law.bounds, law.least_positive, law.takes_sd)
    return kind._replace(columns=law.columns, faults=law.faults) if law.is_users else kind


def _laws(family: FamilySetting, outcomes: Sequence[str]) -> list[ResponseLaw]:
    if not isinstance(family, Mapping):
        return [law_of(family)] * len(outcomes)
    by_label = _by_label("family", family)
    return [law_of(by_label[outcome]) for outcome in outcomes]


def with_links(settings: ModelSettings, outcomes: Sequence[str]) -> ModelSettings:
    """Return the settings with ``link`` taken into ``family``, which is how a ``Model`` reads them."""
    if settings.link is None:
        return settings
    laws = dict(zip(outcomes, _laws(settings.family, outcomes), strict=True))
    by_outcome = isinstance(settings.link, Mapping)
    links = _by_label("link", settings.link) if by_outcome else dict.fromkeys(outcomes, settings.link)
    for outcome, name in links.items():
        if outcome not in laws:
            raise InputError(
                f'link names "{outcome}"{nearest(outcome, outcomes)}, but the outcomes are {first_few(outcomes, 10)}.'
            )
        check_choice("link", name, LINKS)
        try:
            laws[outcome] = laws[outcome].with_link(name)
        except InputError as error:
            if by_outcome or not isinstance(settings.family, Mapping):
                raise
            raise InputError(
                f'link = "{name}" does not go with the family of "{outcome}". Give link as a table of the outcomes '
                f'that it is for, as in link = {{ positive = "{name}" }}.'
            ) from error
    return replace(settings, family=laws, link=None)


def likelihood_of(family: FamilySetting, dataset: Dataset) -> Likelihood:
    """Return the family of each outcome, for a dataset that was read under the same setting."""
    laws = _laws(family, dataset.outcomes)
    transform = None if dataset.transform is None else dataset.transform.name
    for outcome, law in enumerate(laws):
        if not law.takes_sd:
            continue
        has_sd = dataset.sd is not None and not np.isnan(dataset.sd[dataset.outcome == outcome]).all()
        if isinstance(law, StudentT):
            if transform is not None:
                raise InputError('transform does not go with the t family. Use family = "gaussian".')
            laws[outcome] = KnownStudentT() if has_sd else law
            continue
        laws[outcome] = _GAUSSIANS[transform, has_sd]
        if law.link != IDENTITY and transform is not None:
            raise InputError("transform models the transformed response, and link its mean. Set only one of them.")
        if law.link != IDENTITY:
            laws[outcome] = laws[outcome].with_link(law.link.name)
    return Likelihood(laws)
