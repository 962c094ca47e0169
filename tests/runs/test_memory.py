"""Results that cannot fit in memory are refused before anything is sampled."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from memory import StandIn, standing_in

import mbym_jax as mb
from mbym_jax.runs.machine import memory

pytestmark = pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")

AREAS = [f"a{at}" for at in range(2000)]
GIVEN = {"graph": mb.Graph.from_edges(list(pairwise(AREAS))), "area": "area", "expected": "E"}
SHORT = {"chains": 2, "warmup": 20, "draws": 10, "progress": False}


def events(count):
    """Each row has a time of its own."""
    counts = np.random.default_rng(0).poisson(5, count)
    return pd.DataFrame({"area": np.resize(AREAS, count), "t": np.arange(count) + 1, "E": 5.0, "y": counts})


@pytest.fixture
def machine(monkeypatch):
    """Call it with the GB of memory that there are."""

    def patch(gigabytes):
        found = SimpleNamespace(total=int(gigabytes * 2**30), available=2**30)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: found)

    return patch


def test_too_many_periods_are_refused_and_the_remedy_works(machine, tmp_path, monkeypatch):
    machine(16)
    given = GIVEN | {"formula": "y ~ 1 + rw1(t, bins=20)", "table": events(20_000)}
    with standing_in(), monkeypatch.context() as patch:
        patch.setattr(StandIn, "start", lambda *_: pytest.fail("it sampled"))
        with pytest.raises(mb.InputError, match=r"40,000,000 risks, for 2,000 areas by 20,000 periods.*the key time"):
            mb.fit(**given, **SHORT, time="t", out=tmp_path / "fit")
    assert not list(tmp_path.iterdir())
    with pytest.raises(mb.InputError, match="40,000,000 risks"):
        mb.simulate(**GIVEN, formula="y ~ 1", table=given["table"], time="t", latent="none", intercept=0)
    with standing_in():
        fit = mb.fit(**given, **SHORT)
    assert (len(fit.areas()), len(fit.fitted())) == (2000, 20_000)


def test_too_many_outcomes_are_refused_with_the_number_that_fit(machine):
    machine(0.014)
    table = events(2000).assign(cause=lambda table: table["t"] % 20, group=lambda table: table["t"] % 3)
    given = GIVEN | SHORT | {"formula": "y ~ 1 + iid(group)", "outcome": "cause", "latent": "none"}
    with standing_in():
        with pytest.raises(mb.InputError, match=r"2,000 areas by 20 outcomes.*at most 10 outcomes"):
            mb.fit(table=table, **given)
        assert len(mb.fit(table=table[table["cause"] < 10], **given).areas()) == 20_000


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step\n", {"job/memory.max": "5000\n", "job/step/memory.max": "max\n"}),
        ("0::/\n", {"memory.max": "5000\n"}),
        ("5:cpu:/other\n4:memory:/job\n", {"memory/job/memory.limit_in_bytes": "5000\n"}),
    ],
)
def test_the_limit_of_a_container_or_a_job_counts(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    assert memory.memory_limit() == 5000
