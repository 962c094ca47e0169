"""Which cases of a parametrised test run in `make test`."""

import pytest


def slow_but(quick, cases):
    """``cases``, with all but those in ``quick`` marked as slow."""
    cases = list(cases)
    assert all(case in cases for case in quick)
    return [
        case if case in quick else pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow)
        for case in cases
    ]


def cases_of(table, quick, names):
    """Runs a test on the named entries of ``table``, as ``case``. All but the ``quick`` ones are marked slow."""
    assert set(quick) <= set(names)
    marked = [pytest.param(table[name], id=name, marks=() if name in quick else pytest.mark.slow) for name in names]
    return pytest.mark.parametrize("case", marked)
