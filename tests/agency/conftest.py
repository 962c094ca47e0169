import pytest

from agency_tables import advice, agency


@pytest.fixture
def as_advised(caplog):
    """Read an agency's table again with the ``key`` that the notices so far advise. That must leave no notice."""

    def read_again(case, key, **changes):
        advised = advice(caplog.text, key)
        caplog.clear()
        dataset = agency(case, **changes, **advised)
        assert not caplog.text
        return dataset

    return read_again
