"""A fit whose draws stay on disk equals one that holds them in memory, whatever stops its run."""

import copy
import errno
import gc
import itertools
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from made_up_fits import COLUMNS, MAP, made_up, panel
from memory import StandIn, standing_in

import mbym_jax as mb
from mbym_jax.results.draws import import_arviz
from mbym_jax.results.stored import lazy, netcdf, scratch, spool
from mbym_jax.results.stored.checksums import CheckedFile
from mbym_jax.runs import chains
from mbym_jax.runs.machine import room

pytestmark = pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")

FORMULA = "y ~ x + iid(area, name='space') + iid(region, name='few') + icar(area):rw1(year, name='both')"
# Sizes that divide nothing evenly. The term "few" stays in memory, and "space" does so up to 18 draws.
SMALL = [(lazy, "LARGE_VALUES", 300), (lazy, "BLOCK_VALUES", 1500), (spool, "TILE_VALUES", 420)]
SMALL += [(chains, "PIECE_VALUES", 300)]
SAMPLERS = {}


def fit(**given):
    with standing_in(SAMPLERS):
        return mb.fit(
            FORMULA, panel(), MAP, **COLUMNS | {"chains": 2, "warmup": 20, "draws": 30} | given, progress=False
        )


def extend(*given, **named):
    with standing_in(SAMPLERS):
        return mb.extend(*given, **named, progress=False)


@pytest.fixture(scope="module")
def in_memory():
    return fit()


@pytest.fixture
def large(in_memory, monkeypatch):
    for change in SMALL:
        monkeypatch.setattr(*change)


def on_disk(own):
    posterior = own._result.posterior
    return [name for name in posterior.data_vars if isinstance(lazy.array_of(posterior[name]), lazy.LazyDraws)]


def assert_same(one, other):
    names = [name for name in other._result.groups if name.endswith(("posterior", "sample_stats"))]
    for name in names:
        xr.testing.assert_identical(one._result.groups[name], other._result.groups[name])


@pytest.mark.portability
@pytest.mark.usefixtures("large")
def test_draws_and_tables_are_those_of_a_fit_in_memory(in_memory, tmp_path):
    written = fit(out=tmp_path / "fit")
    assert not on_disk(in_memory)
    for own in (fit(), written, mb.load(tmp_path / "fit")):
        assert on_disk(own) == ["space", "both"]
        assert_same(own, in_memory)
        for table in ("areas", "fitted", "effects", "summary"):
            pd.testing.assert_frame_equal(getattr(own, table)(), getattr(in_memory, table)())
        assert own.convergence.figures == pytest.approx(in_memory.convergence.figures)
    pd.testing.assert_frame_equal(written.morans_i(), in_memory.morans_i())
    for other in (pickle.loads(pickle.dumps(written._result.posterior)), copy.deepcopy(written._result.posterior)):
        xr.testing.assert_identical(other, in_memory._result.posterior)
    # Other programs read the file as they read any other.
    from_file = import_arviz().from_netcdf(str(tmp_path / "fit" / "posterior.nc"))["posterior"]
    xr.testing.assert_identical(from_file["both"], in_memory._result.posterior["both"])


@pytest.mark.usefixtures("large")
def test_lazy_draws_are_indexed_as_arrays_are(in_memory):
    ours, theirs = (own._result.posterior["both"] for own in (fit(), in_memory))
    pairs = {"area": xr.DataArray([7, 0, 7]), "year": xr.DataArray([1, 1, 3])}
    for key in ({"area": [5, 1, 1], "draw": slice(None, None, -7)}, {"chain": 1, "year": -1}, pairs, {"area": []}):
        xr.testing.assert_identical(ours.isel(key), theirs.isel(key))
    for key in ((..., [3, 0], [1, 2]), ([0, 1, 1], [4, 4, 29]), (1, 2), (..., 2, 1)):
        np.testing.assert_array_equal(lazy.array_of(ours)[key], theirs.values[key], strict=True)


@pytest.mark.usefixtures("large")
def test_no_step_reads_a_large_term_whole(monkeypatch, tmp_path):
    sizes, read_all, read_at = [], scratch.read_all, CheckedFile.read_at
    monkeypatch.setattr(scratch, "read_all", lambda file, values: sizes.append(values.size) or read_all(file, values))

    def watched(file, offset, values):
        if values.dtype == lazy.SINGLE:
            sizes.append(values.size)
        read_at(file, offset, values)

    monkeypatch.setattr(CheckedFile, "read_at", watched)
    monkeypatch.setattr(lazy.LazyDraws, "outer", lambda _, key: pytest.fail(f"xarray read {key}"))
    fit(out=tmp_path / "fit", draws=100)
    sizes.clear()
    mb.load(tmp_path / "fit").effects()
    assert 0 < max(sizes) <= lazy.BLOCK_VALUES


@pytest.mark.usefixtures("large")
def test_a_piece_is_let_go_once_it_is_stored(monkeypatch, tmp_path):
    put, pieces, held = spool.TermSpool.put, [], []

    def watched(*given):
        pieces.append(weakref.ref(given[3]))
        held.append(sum(own() is not None for own in pieces))
        put(*given)

    monkeypatch.setattr(spool.TermSpool, "put", watched)
    gc.disable()
    try:
        fit(out=tmp_path / "fit")
    finally:
        gc.enable()
    assert max(held) <= 2 < len(held)  # one for each chain


@pytest.mark.usefixtures("large")
def test_an_open_fit_outlives_its_folder_and_notices_a_changed_file(in_memory, tmp_path):
    folder = tmp_path / "fit"
    first, loaded = fit(out=folder), mb.load(folder)
    loaded.save(folder, overwrite=True)
    other = fit(out=folder, overwrite=True, seed=2)
    with (folder / "posterior.nc").open("r+b") as file:
        file.truncate(5000)
    with pytest.raises(mb.InputError, match="is damaged, or has been changed"):
        other._result.posterior["both"].load()
    with pytest.raises(mb.InputError, match="is damaged, or has been changed"):
        mb.load(folder)
    shutil.rmtree(folder)
    assert_same(first, in_memory)
    assert_same(loaded, in_memory)


@pytest.mark.usefixtures("large")
def test_thinning_keeps_every_kth_draw_of_the_terms_and_all_of_the_rest(in_memory, tmp_path):
    fit(thin_terms=3, out=tmp_path / "fit")
    thinned = mb.load(tmp_path / "fit")
    for name in ("posterior", "sample_stats"):
        wanted = in_memory._result.groups[name].isel(draw=slice(None, None, 3)).assign_coords(draw=range(10))
        xr.testing.assert_identical(thinned._result.groups[name], wanted)
    pd.testing.assert_frame_equal(thinned.summary(), in_memory.summary())
    np.testing.assert_allclose(thinned.areas()["mean"], in_memory._result.risk(np.arange(64))[..., ::3].mean((1, 2)))
    assert thinned.convergence.figures["divergences"] == 2  # in a draw that is not kept
    assert "2 chains of 30 draws" in repr(thinned)
    assert thinned.idata["unthinned_posterior"]["beta"].shape == (2, 30, 2)
    with pytest.raises(mb.InputError, match="keeps fewer than 10"):
        fit(thin_terms=4)


@pytest.mark.slow
@pytest.mark.usefixtures("large")
@pytest.mark.parametrize(("every", "lengths"), [(None, (10, 13, 30)), (3, (31, 32, 35, 61))])
def test_an_extended_fit_is_the_longer_run(every, lengths, tmp_path):
    """With 3, the step from 31 to 32 draws keeps no draw of the terms."""
    own = fit(draws=lengths[0], thin_terms=every, out=tmp_path / "fit")
    for at, length in enumerate(lengths[1:]):
        own = (
            extend(own, length)
            if at % 2
            else extend(mb.load(tmp_path / "fit"), length, out=tmp_path / "fit", overwrite=True)
        )
    assert on_disk(own) == ["space", "both"]
    assert_same(own, fit(draws=lengths[-1], thin_terms=every))


@pytest.mark.slow
def test_many_short_chains(tmp_path, monkeypatch):
    whole = fit(chains=64, draws=10)
    for change in SMALL:
        monkeypatch.setattr(*change)
    fit(chains=64, draws=10, out=tmp_path / "fit")
    assert_same(mb.load(tmp_path / "fit"), whole)


def full(patch, owner, name, after=0):
    """Every call of a function fails as on a full disk, but for the first few."""
    original, calls = getattr(owner, name), itertools.count()

    def failing(*given, **named):
        if next(calls) >= after:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return original(*given, **named)

    patch.setattr(owner, name, failing)


def without_spare_memory(patch):
    patch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=0, total=2**40))


WRITES = {
    "the run's identity": (Path, "write_bytes", 0),
    "a piece of warm-up": (np, "savez", 3),
    "a piece of the draws": (np, "savez", 15),
    "a flush": (os, "fsync", 16),
    "a new temporary file": (tempfile, "TemporaryFile", 1),
    "warm-up's temporary file": (scratch, "write_all", 1),
    "a term's temporary file": (scratch, "write_all", 20),
    "the head of posterior.nc": (netcdf, "write_all", 0),
    "the middle of posterior.nc": (netcdf, "write_all", 20),
    "a CSV file": (Path, "write_bytes", 2),
    "a Parquet file": (pd.DataFrame, "to_parquet", 1),
    "an npz file": (np, "savez_compressed", 0),
    "the last rename": (Path, "rename", 0),
}


@pytest.mark.slow
@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("write", WRITES)
def test_a_full_disk_loses_nothing(write, in_memory, tmp_path, monkeypatch):
    folder, advance, sampled = tmp_path / "fit", StandIn.advance, []
    monkeypatch.setattr(StandIn, "advance", lambda *given: sampled.append((*given[5], given[6])) or advance(*given))
    with monkeypatch.context() as patch:
        full(patch, *WRITES[write])
        without_spare_memory(patch)
        with pytest.raises(OSError, match="No space left"):
            fit(out=folder)
    assert not folder.exists()
    assert not (tmp_path / "fit.partial" / "new").exists()
    fit(out=folder)
    assert len(sampled) - len(set(sampled)) <= 2  # at most the piece that each chain could not store
    assert_same(mb.load(folder), in_memory)
    assert os.listdir(tmp_path) == ["fit"]


@pytest.mark.slow
@pytest.mark.usefixtures("large")
def test_hdf5_survives_a_failure_at_any_write(in_memory, tmp_path, monkeypatch):
    groups, writes, write_all = {"posterior": in_memory._result.posterior}, [], netcdf.write_all
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "write_all", lambda *given: writes.append(write_all(*given)))
        netcdf.write_groups(groups, tmp_path / "whole.nc")
    for after in (*range(0, len(writes), 9), len(writes) - 1):
        with monkeypatch.context() as patch:
            full(patch, netcdf, "write_all", after)
            with pytest.raises(OSError, match=r"No space left.*cut\.nc"):
                netcdf.write_groups(groups, tmp_path / "cut.nc")


def test_a_stored_table_keeps_the_order_of_a_factor(tmp_path):
    ages = pd.CategoricalDtype(["young", "unused", "old"], ordered=True)
    made_up("y ~ 1", panel(("young", "old")).astype({"age": ages}), latent="none").save(tmp_path / "fit")
    assert mb.load(tmp_path / "fit").table["age"].dtype == ages


def test_a_fit_that_cannot_be_replaced_stays(in_memory, tmp_path, monkeypatch):
    in_memory.save(tmp_path / "fit")
    rename = Path.rename

    def failing(path, target):
        if path.name == "new":
            raise OSError(errno.ENOSPC, "No space left on device")
        rename(path, target)

    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(OSError, match="No space left"):
        in_memory.save(tmp_path / "fit", overwrite=True)
    assert_same(mb.load(tmp_path / "fit"), in_memory)


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("write", [write for write in WRITES if "temporary" in write])
def test_draws_that_the_disk_refuses_move_to_memory(write, in_memory, monkeypatch, caplog):
    full(monkeypatch, *WRITES[write])
    assert_same(fit(), in_memory)
    assert "held in memory" in caplog.text


def test_too_little_room_is_told_before_sampling(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(room, "free_disk", lambda _: 0)
    monkeypatch.setattr(room, "memory_limit", lambda: 2**29)
    full(monkeypatch, StandIn, "start")  # which ends a run that is let through
    with pytest.raises(mb.InputError, match=r"needs about 0\.3 GB of disk"):
        fit(draws=10**6)
    with pytest.raises(OSError, match="No space left"):
        fit(draws=10**6, out=tmp_path / "fit")
    assert "needs about 0.9 GB of disk" in caplog.text


KILLED = """
import os, signal, sys
import test_draws_on_disk as tests
from mbym_jax.results.stored import spool
for change in tests.SMALL:
    setattr(*change)
put = spool.TermSpool.put
spool.TermSpool.put = lambda *given: os.kill(os.getpid(), signal.SIGKILL) if given[2] > 5 else put(*given)
tests.fit(out=sys.argv[1], thin_terms=2)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.usefixtures("large")
def test_a_killed_run_resumes_and_leaves_no_temporary_file(tmp_path, caplog):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "fit"], env=environment, capture_output=True)
    assert done.returncode == -signal.SIGKILL, done.stderr.decode()
    assert {path.suffix for path in (tmp_path / "fit.partial" / "pieces").iterdir()} == {".npz"}
    assert_same(fit(out=tmp_path / "fit", thin_terms=2), fit(thin_terms=2))
    assert "Resuming" in caplog.text
