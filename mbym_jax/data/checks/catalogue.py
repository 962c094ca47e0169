"""The table of checks. Each gives notices, and changes nothing. docs/inputs.md lists them for users."""

from collections.abc import Callable, Iterator

from mbym_jax.data.checks import coverage, over_time, repeats
from mbym_jax.data.checks.evidence import Evidence
from mbym_jax.errors import notice

CHECKS: tuple[Callable[[Evidence], Iterator[str]], ...] = (
    coverage.absent_areas,
    coverage.shared_risks,
    coverage.absent_periods,
    coverage.absent_strata,
    coverage.missing_responses,
    coverage.numbers_as_levels,
    repeats.repeated_rows,
    repeats.copied_counts,
    over_time.uneven_periods,
    over_time.mixed_spans,
    over_time.running_totals,
    over_time.periods_as_outcomes,
)


def run_checks(evidence: Evidence) -> None:
    """Give notice of all that looks misread."""
    for check in CHECKS:
        for message in check(evidence):
            notice(message)
