"""What the estimates of areas are, in words, and the level that they are held against."""

import json
import re
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mbym_jax.data.dataset import Dataset
from mbym_jax.data.response import Response, overall_rates
from mbym_jax.data.risk_grid import RiskGrid
from mbym_jax.errors import first_few
from mbym_jax.models.families import Likelihood
from mbym_jax.results.risks.strata import ignored_strata, offset_columns
from mbym_jax.settings import Settings

# An exposure is taken for expected counts if its total is within this factor of the cases'. Counts from an outside
# standard can be far off, so a column that the user calls expected has more room than any other.
CALLED_EXPECTED, NOT_CALLED_EXPECTED = 20.0, 1.25
_NAME_OF_EXPECTED = re.compile(r"(log|ln)?[._]?(e([._\d].*)?|exp(?!os).*)|.*(expect|esperad|attendu|erwart).*", re.I)
_NAME_OF_PEOPLE = re.compile(r"^pop|population|births|person", re.I)


class Meaning:
    """Says what the inverse link is in a grid whose expected counts are adjusted for ``strata``.

    Attributes
    ----------
    level_of_responses : (outcome,)
        The ``reference``, or NaN where a user's family has its fitted values on another scale than its responses.
    is_relative, is_rate : (outcome,)
        Whether the estimates are relative risks, and whether they are rates because the exposure counts people.
    ignored
        The strata that the relative risks or rates are not adjusted for.
    """

    def __init__(
        self,
        dataset: Dataset,
        settings: Settings,
        family: Likelihood,
        grid: RiskGrid,
        strata: Sequence[str],
        average_fitted: Callable[[], np.ndarray],
    ) -> None:
        self._dataset, self._settings, self._family, self._strata = dataset, settings, family, strata
        has_expected = family.exposures == "expected"
        overall = _overall_levels(dataset, grid, has_expected)
        with np.errstate(divide="ignore"):
            is_far = abs(np.log(np.where(has_expected, overall, 1.0))) > np.log(_room(dataset, settings))
        self.is_rate = is_far & (overall > 0)
        self.is_relative = has_expected & ~self.is_rate
        self.level_of_responses = np.where(self.is_relative, 1.0, np.where(family.fits_response, overall, np.nan))
        self._average_fitted = average_fitted

        # Nothing is known of what the user's own expected counts are adjusted for.
        self.ignored = []
        if settings.data.population is not None or self.is_rate.any():
            self.ignored = ignored_strata(dataset, family, settings, grid, strata)

    @cached_property
    def reference(self) -> np.ndarray:
        """The level ``(outcome,)`` that exceedance refers to: 1 for a relative risk, or else the overall level."""
        if self._family.fits_response.all():
            return self.level_of_responses
        return np.where(self._family.fits_response, self.level_of_responses, self._average_fitted())

    @property
    def quantity(self) -> str:
        """What the estimates are called, in words that fit every outcome."""
        if not (self.is_relative | self.is_rate).all():
            return self._family.quantity
        if self.ignored and not self._strata:
            return f"crude {self._of_counts}"
        return self._of_counts

    @property
    def _of_counts(self) -> str:
        if not self.is_rate.any():
            return "relative risk"
        return "rate or relative risk" if self.is_relative.any() else "rate"

    @property
    def level(self) -> str:
        """What ``reference`` is called."""
        if self.is_relative.all():
            return "1"
        return "the overall rate" if self.is_rate.all() else "the overall level"

    @property
    def notes(self) -> list[str]:
        """What a reader must be told, so as not to take the estimates for something else."""
        notes = []
        if self.is_rate.any():
            notes.append(self._about_rates())
        if self.ignored:
            notes.append(self._about_strata())
        return notes

    def _about_rates(self) -> str:
        data, outcomes = self._settings.data, np.array(self._dataset.outcomes)[self.is_rate]
        source = "The offset" if self._dataset.offset is not None else f'The column "{data.expected}"'
        of_some = "" if self.is_rate.all() else f" of {first_few(outcomes)}"
        overall = f"the overall rate, {self.reference[self.is_rate][0]:.3g}"
        if len(outcomes) > 1:
            overall = "each outcome's overall rate"
        return (
            f"{source} does not add up to the cases, so the estimates{of_some} are rates, and not relative risks. "
            f"Exceedance and the expected counts refer to {overall}."
        )

    def _about_strata(self) -> str:
        ignored = first_few(self.ignored, 10)
        state = f"crude: it is not adjusted for {ignored}"
        if self._strata:
            state = f"adjusted for {first_few(self._strata, 10)}, but not for {ignored}"
        strata = json.dumps([*self._strata, *self.ignored], ensure_ascii=False)
        remedy = f"set strata = {strata} under [data]"
        if self._settings.data.population is None:
            remedy = f"give the people at risk as population instead, with strata = {strata}"
        return (
            f"The {self._of_counts} is {state}, so an area can stand out for its mix of those alone. For adjusted "
            f"risks, {remedy}. In Python, fit.areas(strata={strata}) gives them with no new fit."
        )


def _overall_levels(dataset: Dataset, grid: RiskGrid, has_expected: np.ndarray) -> np.ndarray:
    """Each outcome's responses over its exposure. A rate heeds the weights, as the rates of ``population`` do."""
    response = Response(np.where(dataset.informative, dataset.lower, np.nan), dataset.upper)
    weights = 1.0 if dataset.weights is None else np.where(has_expected[dataset.outcome], dataset.weights, 1.0)
    levels = np.empty(len(dataset.outcomes))
    levels[dataset.outcome] = overall_rates(grid.exposure, response, [dataset.outcome], weights)
    return levels


def _room(dataset: Dataset, settings: Settings) -> float:
    """The factor by which the exposure's total may differ from the cases', and still be taken for expected counts."""
    data = settings.data
    if data.expected is not None and _NAME_OF_PEOPLE.search(data.expected):
        return CALLED_EXPECTED if _NAME_OF_EXPECTED.fullmatch(data.expected) else NOT_CALLED_EXPECTED
    if data.expected is not None or data.population is not None:
        return CALLED_EXPECTED
    if dataset.offset is None:
        return np.inf  # every expected count is 1, of which the user has had notice
    if any(map(_NAME_OF_EXPECTED.fullmatch, offset_columns(settings.model.formula))):
        return CALLED_EXPECTED
    return NOT_CALLED_EXPECTED
