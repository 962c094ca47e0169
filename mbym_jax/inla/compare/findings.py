"""What a check of a saved fit can find."""

from typing import NamedTuple


class Finding(NamedTuple):
    """A sentence, and whether it is a ``MISMATCH``, says what stays ``UNCHECKED``, or is a ``REMARK``."""

    kind: str
    text: str


MISMATCH, UNCHECKED, REMARK = "mismatch", "unchecked", "remark"


def mismatch(text: str) -> Finding:
    """The two are different posteriors, so nothing passes, however close the numbers are."""
    return Finding(MISMATCH, text)


def unchecked(what: str) -> Finding:
    """``what`` is something that the result does not show."""
    return Finding(UNCHECKED, what)
