"""Which cases of a parametrised test run in `make test`."""

import pytest


def slow_but(quick, cases):
    """``cases``, with all but those in ``quick`` marked as slow."""
    cases = list(cases)
    assert set(quick) <= set(cases)
    return [
        case if case in quick else pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow)
        for case in cases
    ]
