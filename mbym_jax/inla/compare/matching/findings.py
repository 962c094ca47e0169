"""What a check of R-INLA's model against a fit can find."""

from typing import NamedTuple

from mbym_jax.inla.translate.translation import Translation

MISMATCH, UNCHECKED, REMARK = "mismatch", "unchecked", "remark"


class Finding(NamedTuple):
    """A sentence, and whether it is a ``MISMATCH``, says what stays ``UNCHECKED``, or is a ``REMARK``."""

    kind: str
    text: str


class Restated(NamedTuple):
    """A translation under the names of a fit that was written by hand, and how the two differ."""

    translation: Translation
    findings: list[Finding]


def mismatch(text: str) -> Finding:
    """Record that the two are different posteriors, so that nothing passes, however close the numbers are."""
    return Finding(MISMATCH, text)


def unchecked(what: str) -> Finding:
    """Record something that the result does not show."""
    return Finding(UNCHECKED, what)
