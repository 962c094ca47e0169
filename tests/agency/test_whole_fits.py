"""What is shown of the input, and how the keys carry through a fit."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import mbym_jax as mb
from mbym_jax.runs.chains import Chains
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.machine.workers import Parcel
from mbym_jax.runs.plans import is_finished
from mbym_jax.runs.problem import prepare

from agency_tables import grid, read
from brought_tables import FIXTURES, GRAPH
from samples import ROOT, mbym

MANUAL = (ROOT / "docs" / "inputs.md").read_text(encoding="utf-8")
TABLE = pd.DataFrame({"area": ["A01", "A02", "A03", "A04"], "y": [1200, 30, "<5", None], "n": [4000, 900, 100, 7]})
SECOND_LINES = [
    ({"population": "n"}, "y: 1,230 to 1,234 cases in a population of 5,000, a crude rate of 24,600 to 24,680 per"),
    ({"expected": "n"}, "y: 1,230 to 1,234 cases for 5,000 expected, a crude ratio of 0.246 to 0.2468."),
    ({"trials": "n", "family": "binomial"}, "y: 1,230 to 1,234 cases in 5,000 trials, a crude rate of 24.6 to 24.68%."),
    ({"formula": "y ~ offset(log(n))"}, "y: 1,230 to 1,234 cases in an exposure of 5,000"),
    ({"formula": "n ~ 1", "family": "gaussian"}, "n: 4 values from 7 to 4,000, with the mean 1,252."),
    ({"wide": {"a": {"v": "y"}, "b": {"v": "n"}}, "formula": "v ~ 1"}, "a row. b: 5,007 cases, or 1,252 a row."),
]


@pytest.mark.parametrize(("keys", "line"), SECOND_LINES)
def test_the_totals_suit_the_family(keys, line):
    first, second = read(TABLE, **{"population": None} | keys).read
    assert first.endswith("0 left out. 4 areas of the map's 12.")
    assert line in second


@pytest.fixture
def download(tmp_path):
    for folder in ("examples/agency", "mbym_jax/data/sids"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for config, name in re.findall(r"(# (\w+\.toml)\n.*?)```", MANUAL, re.DOTALL):
        (tmp_path / name).write_text(config, encoding="utf-8")
    return tmp_path


@pytest.mark.parametrize("config", ["counts.toml", "agency.toml"])
def test_check_prints_what_the_manual_shows_and_samples_nothing(config, download, capsys, monkeypatch):
    monkeypatch.setattr(Chains, "warm_up", lambda self: pytest.fail("sampling began"))
    before = set(download.rglob("*"))
    assert mbym("check", download / config) == 0
    assert "\n".join(capsys.readouterr().out.splitlines()[:2]) in MANUAL
    assert set(download.rglob("*")) == before
    assert mbym("check", FIXTURES / "agency" / "year_columns" / "fit.toml") == 2


def test_the_manuals_download_is_read_as_pandas_reads_it(download):
    deaths = pd.read_csv(download / "examples/agency/deaths.csv", na_values=":").query("sex == 'T' and geo != 'ZZXX'")
    long = deaths.melt(["geo", "sex", "age"], var_name="year").astype({"year": int}).query("year >= 2031")
    long = long.merge(pd.read_csv(download / "examples/agency/population.csv"), how="left")
    dataset = prepare(read_config(download / "agency.toml")).dataset
    np.testing.assert_equal(dataset.lower, long["value"].to_numpy())
    assert list(dataset.table["people"]) == list(long["people"])
    assert f"{long['value'].sum():,.0f} cases in a population of {long.dropna()['people'].sum():,}" in dataset.read[1]


def test_a_worker_needs_none_of_the_files(download):
    problem = prepare(read_config(download / "agency.toml"))
    parcel = Parcel.of(problem)
    shutil.rmtree(download / "examples")
    assert (parcel.unpack().fingerprint(), parcel.dataset.read) == (problem.fingerprint(), problem.dataset.read)


def test_simulation_takes_the_rows_that_are_chosen():
    keys = {"area": "area", "expected": "pop", "time": "year", "time_columns": {"y": "y{time}", "pop": "E{time}"}}
    table = grid()[["area"]].assign(E2019=5, E2020=50, E2021=5000)
    stated = {"latent": "iid", "intercept": 0.0, "sigma": 1e-6, "rows": "year > 2019"}
    (simulated,) = mb.simulate("y ~ 1", table, GRAPH, **keys, **stated)
    means = simulated.table.groupby("year")["y"].mean()
    assert means.to_dict() == pytest.approx({"2020": 50, "2021": 5000}, rel=0.2)


def test_a_fit_of_an_earlier_release_has_no_lines():
    assert "read" not in mb.load(FIXTURES / "fit_v1").run


@pytest.mark.slow
def test_a_fit_opens_with_its_lines_keeps_them_and_sees_new_populations(download, capsys):
    config, out, people = download / "agency.toml", download / "out", download / "examples/agency/population.csv"
    text = config.read_text(encoding="utf-8").replace(" + bym2(geo) + rw1(year)", "")
    config.write_text(f"{text}\n[sampler]\nchains = 2\nwarmup = 100\ndraws = 40\n", encoding="utf-8")
    assert mbym("fit", config, "--out", out, "--quiet") < 2
    lines = capsys.readouterr().out.splitlines()[:2]
    assert json.loads((out / "run.json").read_text(encoding="utf-8"))["read"] == lines
    assert is_finished(prepare(read_config(config)), out)
    populations = pd.read_csv(people)
    populations.assign(people=2 * populations["people"]).to_csv(people, index=False)
    assert not is_finished(prepare(read_config(config)), out)

    shutil.rmtree(download / "examples")
    fit = mb.load(out)
    with pytest.warns(mb.ConvergenceWarning):
        assert mb.extend(fit, draws=50, progress=False).run["read"] == lines
    long = fit.table[fit.table["geo"] == "ZZ11"].query("age == 'Y_LT65'")[["geo", "age", "year", "people"]]
    wide = long[:1][["geo", "age", "people"]].assign(**{"2031": 0, "2032": 0, "2033": 0})
    assert len(fit.predict(long).summary()) == len(fit.predict(wide).summary()) == 3
