"""Many fits, on this machine and on a Dask cluster of real processes."""

import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import mbym_jax as mb
from mbym_jax.graph import graph as graph_module
from mbym_jax.runs import plans
from mbym_jax.runs.continuing import reuse
from mbym_jax.runs.machine import workers

import calibration
from samples import ADJACENCY, CONFIGS, SIDS, counts, mbym, problem

pytestmark = pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")

CONFIG = """
[data]
table = "sids.csv"
area = "FIPS"
population = "BIR{year}"
[graph]
file = "sids.graph"
order = "rows"
[model]
formula = "SID{year} ~ 1"
[sampler]
chains = 2
seed = {seed}
draws = 2500
"""


def lay_out(folder, count):
    """Configs whose paths are relative to ``folder``, which is not where workers start."""
    for name in ("sids.csv", "sids.graph"):
        shutil.copy(SIDS / name, folder)
    for at in range(count):
        (folder / f"fit{at}.toml").write_text(CONFIG.format(year=(74, 79)[at % 2], seed=at))
    return [f"fit{at}.toml" for at in range(count)]


def assert_same(one, other):
    for group in ("posterior", "sample_stats"):
        xr.testing.assert_identical(one._result.groups[group], other._result.groups[group])
    pd.testing.assert_frame_equal(one.areas(diagnostics=True), other.areas(diagnostics=True))


@pytest.fixture
def cluster(tmp_path_factory):
    """A client of a scheduler and two workers, each a process of its own on loopback."""
    home = tmp_path_factory.mktemp("cluster")
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", str(home / "scheduler.json")]
    scheduler = ["scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "0", "--dashboard-address", "127.0.0.1:0"]
    with open(home / "log", "w") as log:
        processes = [
            subprocess.Popen([sys.executable, "-m", "dask", *own, *shared], cwd=home, stdout=log, stderr=log)
            for own in (scheduler, worker, worker)
        ]
    try:
        with Client(scheduler_file=str(home / "scheduler.json"), timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_six_fits_outlive_a_worker_and_equal_the_local_ones(cluster, tmp_path, monkeypatch):
    configs = lay_out(tmp_path, 6)
    monkeypatch.chdir(tmp_path)
    pids = cluster.run(os.getpid)
    command = [sys.executable, "-c", "import sys, mbym_jax.cli as cli; sys.exit(cli.main())", "fit", *configs]
    with ThreadPoolExecutor() as pool:
        remote = [*command, "--out", "remote", "--scheduler", cluster.scheduler.address]
        ended = pool.submit(subprocess.run, remote, capture_output=True, text=True, timeout=900)
        while not list(tmp_path.glob("remote/*/run.json")) and not ended.done():
            time.sleep(0.02)
        victim = max(cluster.processing().items(), key=lambda entry: len(entry[1]))
        assert victim[1], "no fit was under way"
        os.kill(pids[victim[0]], 9)
    assert ended.result().returncode == 0, ended.result().stderr
    assert len(cluster.nthreads()) == 1

    local = mb.fit_many(configs, progress=False)
    assert list(local) == [f"fit{at}" for at in range(6)]
    for name, fit in local.items():
        assert_same(mb.load(tmp_path / "remote" / name), fit)
    assert pd.read_csv("remote/fits.csv")["status"].tolist() == ["converged"] * 6


@pytest.mark.slow
def test_a_client_in_python_runs_fits_and_calibration(cluster):
    given = calibration.arguments("icar")
    remote = mb.fit_many({"good": given, "bad": given | {"latent": "iCAR"}}, client=cluster, progress=False)
    assert_same(remote["good"], mb.fit(**given, progress=False))
    assert list(remote.failed) == ["bad"]
    studies = [mb.calibrate(**given, simulations=20, client=own, progress=False) for own in (cluster, None)]
    pd.testing.assert_frame_equal(*(study.ranks for study in studies))


@pytest.mark.slow
def test_a_failed_fit_stops_no_other_and_a_second_run_skips_what_is_finished(tmp_path, monkeypatch, capsys):
    configs, run = lay_out(tmp_path, 4), plans.run
    monkeypatch.chdir(tmp_path)
    good = (tmp_path / "fit0.toml").read_text()
    (tmp_path / "fit0.toml").write_text(good.replace("SID74", "`=SID75`"))

    def failing(problem, *rest):
        if problem.settings.sampler.seed == 1:
            raise MemoryError("none is left")
        return run(problem, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plans, "run", failing)
        assert mbym("fit", *configs, "--out", "out", "--quiet", "--workers", 1) == 2
    table = pd.read_csv("out/fits.csv", index_col="fit")
    assert table["status"].tolist() == ["failed", "failed", "converged", "converged"]
    assert 'no column "=SID75"' in table.loc["fit0", "reason"]
    assert "fit1: MemoryError: none is left" in capsys.readouterr().out

    (tmp_path / "fit0.toml").write_text(good)
    assert mbym("fit", *configs, "--out", "out", "--quiet", "--workers", 2) == 0
    assert pd.read_csv("out/fits.csv")["skipped"].tolist() == [False, False, True, True]
    assert_same(mb.load("out/fit1"), mb.fit_many(configs[1:2], progress=False)["fit1"])

    (tmp_path / "fit3.toml").write_text(good)
    (tmp_path / "out" / "fits.csv").write_text("mine")
    batch = mb.fit_many(configs, out="out", progress=False)
    assert "already holds results" in batch.failed["fit3"]
    assert (len(batch), (tmp_path / "out" / "fits.csv").read_text()) == (3, "mine")


@pytest.mark.usefixtures("x64")
def test_fits_share_set_up_and_compilation_only_if_they_share_the_model(monkeypatch):
    first, table = reuse.sampler_of(problem()), counts()
    with monkeypatch.context() as patch:
        patch.setattr(graph_module, "pseudo_inverse_diagonal", lambda *_: pytest.fail("the graph was scaled again"))
        other_counts = problem(table.assign(y=table["y"] + 1, E=2.0), mb.Graph.from_adjacency(ADJACENCY), seed=9)
        assert reuse.sampler_of(other_counts) is first
    others = [
        problem(),
        problem(graph=mb.Graph.from_adjacency(ADJACENCY > 0)),
        problem(table.assign(x=-table["x"])),
        problem(phi="beta(2, 2)"),
        problem(mixing="factor"),
        problem(precision="float32"),
        problem(family="negative_binomial"),
    ]
    assert len({reuse._model_key(own) for own in others}) == len(others)
    assert reuse._model_key(problem(phi=mb.distributions.PCPhi(problem().dataset.graph))) is None


def test_a_worker_with_other_versions_refuses():
    parcel = workers.Parcel.of(problem())
    with pytest.raises(mb.InputError, match=r"the machine that sent the fit has 0\.1"):
        parcel._replace(versions=parcel.versions | {"jax": "0.1"}).unpack()


@pytest.mark.parametrize("names", [["a", "A"], ["../a"], [".."], ["a.partial"], []])
def test_names_that_cannot_be_folders_are_refused(names, tmp_path):
    with pytest.raises(mb.InputError, match=r"name|no fits"):
        mb.fit_many(dict.fromkeys(names, CONFIGS / "sids_bym2.toml"), out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_without_dask_or_a_scheduler_the_message_says_what_is_missing(tmp_path, monkeypatch, capsys):
    command = "fit", CONFIGS / "sids_bym2.toml", "--out", tmp_path / "out", "--scheduler"
    assert mbym(*command, "nonsense://") == 2
    assert "no Dask scheduler answers" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert mbym(*command, "nonsense://") == 2
    assert '".[dask]"' in capsys.readouterr().err
