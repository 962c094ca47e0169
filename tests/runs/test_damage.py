"""Damage to a stored fit is told, and nothing else is taken for damage."""

import json
import os
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_fits import COLUMNS, MAP, made_up, panel
from memory import standing_in

import mbym_jax as mb
from mbym_jax.results.stored import checksums, lazy, storage

from samples import mbym

FORMULA = "y ~ x + icar(area):rw1(year, name='both')"
DAMAGED = "is damaged, or has been changed"


@pytest.fixture(scope="module")
def original():
    return made_up(FORMULA, panel(), shape=(2, 600))


@pytest.fixture(scope="module")
def written(original, tmp_path_factory):
    """The term "both" stays on disk, and fills several blocks."""
    folder = tmp_path_factory.mktemp("written") / "fit"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lazy, "LARGE_VALUES", 30_000)
        patch.setattr(original._result, "sampler_state", b"state" * 100)
        original.save(folder)
    return folder


@pytest.fixture
def folder(written, tmp_path):
    return shutil.copytree(written, tmp_path / "fit")


def overwrite(path, start, contents):
    """As a failing disk does it, which leaves the size and the time."""
    status = path.stat()
    with path.open("r+b") as file:
        file.seek(start)
        file.write(contents[: status.st_size - start])
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def middle_level(folder):
    with h5py.File(folder / "posterior.nc") as file:
        return file["posterior/both"].id.get_chunk_info_by_coord((0, 0, 4, 0)).byte_offset


def draws_of(fit):
    return {name: group.compute() for name, group in fit._result.groups.items()}


def assert_whole(fit, original):
    xr.testing.assert_identical(draws_of(fit)["posterior"], original._result.posterior)


def as_an_earlier_release_wrote_it(folder):
    (folder / "checksums.json").unlink()
    run = json.loads((folder / "run.json").read_text())
    del run["checksums"]
    (folder / "run.json").write_text(json.dumps(run))


@pytest.mark.portability
def test_zeroed_bytes_are_told_anywhere_in_the_draws_their_labels_and_their_index(folder):
    path = folder / "posterior.nc"
    whole = path.read_bytes()
    starts = [start for start in range(0, len(whole), 5003) if any(whole[start : start + 600])]
    assert len(starts) > 30
    for start in starts:
        overwrite(path, start, bytes(600))
        with pytest.raises(mb.InputError, match=rf"posterior\.nc {DAMAGED}"):
            draws_of(mb.load(folder))
        path.write_bytes(whole)


def test_opening_leaves_the_draws_unread_and_damage_after_it_is_told(folder, tmp_path):
    opened = mb.load(folder)
    overwrite(folder / "posterior.nc", middle_level(folder), bytes(4))
    for fit in (opened, mb.load(folder)):
        with pytest.raises(mb.InputError, match=DAMAGED):
            fit.predict(panel()).summary()
    with pytest.raises(mb.InputError, match=DAMAGED):
        storage.check_whole(folder)


@pytest.mark.parametrize("earlier", [False, True])
def test_touching_and_copying_are_no_damage(earlier, folder, original):
    if earlier:
        as_an_earlier_release_wrote_it(folder)
    opened, path = mb.load(folder), folder / "posterior.nc"
    path.write_bytes(path.read_bytes())
    os.utime(path, (1, 1))
    assert_whole(opened, original)
    assert_whole(mb.load(folder), original)


def test_an_open_fit_without_checksums_tells_a_change_to_what_it_has_read(folder):
    as_an_earlier_release_wrote_it(folder)
    read, unread = mb.load(folder), mb.load(folder)
    draws_of(read)
    overwrite(folder / "posterior.nc", middle_level(folder), bytes(4))
    with pytest.raises(mb.InputError, match=DAMAGED):
        draws_of(read)
    overwrite(folder / "posterior.nc", 100, b"another fit")
    os.utime(folder / "posterior.nc", (1, 1))
    with pytest.raises(mb.InputError, match=DAMAGED):
        unread._result.posterior["both"][:, :, 4, 0].load()


@pytest.mark.parametrize("change", ["zeroed", "cut", "emptied", "lengthened"])
def test_every_file_that_is_read_back_is_checked(change, folder):
    names = sorted({path.name for path in folder.iterdir()} - set(storage.TABLES))
    assert {"run.json", "checksums.json", "map.parquet", "sampler.npz", "terms.npz"} < set(names)
    for name in names:
        whole = (folder / name).read_bytes()
        half = len(whole) // 2 if name != "posterior.nc" else 0
        changed = {
            "zeroed": whole[:half] + bytes(50) + whole[half + 50 :],
            "cut": whole[:-10],
            "emptied": b"",
            "lengthened": whole + b"\0",
        }
        (folder / name).write_bytes(changed[change])
        with pytest.raises(mb.InputError, match=rf"{name} .*damaged"):
            mb.load(folder)
        (folder / name).write_bytes(whole)


@pytest.mark.parametrize("name", [*storage.SPARE, "checksums.json"])
def test_a_file_that_the_message_says_to_delete_can_be_deleted(name, folder, original):
    (folder / name).write_bytes(b"")
    with pytest.raises(mb.InputError, match=r"[Dd]elete it"):
        mb.load(folder)
    (folder / name).unlink()
    assert_whole(mb.load(folder), original)


def test_the_tables_and_the_record_may_be_edited(folder, original):
    (folder / "summary.csv").write_text("saved;by;a;spreadsheet")
    (folder / "areas.csv").unlink()
    run = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(run | {"note": "mine"}))
    storage.check_whole(folder)
    pd.testing.assert_frame_equal(mb.load(folder).summary(), original.summary())


def test_checksums_that_an_earlier_release_left_when_it_replaced_the_fit_do_not_count(folder, original):
    as_an_earlier_release_wrote_it(folder)
    checksums.write_checksums(folder, storage.CHECKED)
    (folder / "sampler.npz").write_bytes(b"of the new fit")
    assert_whole(mb.load(folder), original)


def test_the_checksums_are_the_standard_crc32(tmp_path):
    (tmp_path / "file").write_bytes(bytes(32_768) + b"123456789")
    checksums.write_checksums(tmp_path, ["file"])
    stored = json.loads((tmp_path / "checksums.json").read_text())
    assert stored == {"file": {"bytes": 32_777, "crc32": "011ffca6" + "cbf43926"}}


def test_the_command_names_the_damaged_file(folder, capsys):
    overwrite(folder / "posterior.nc", middle_level(folder), np.float32(0).tobytes())
    assert mbym("report", folder) == 2
    assert f"posterior.nc {DAMAGED}" in capsys.readouterr().err


@pytest.mark.slow
def test_python_ends_in_order_after_hdf5_was_refused_a_read(folder):
    overwrite(folder / "posterior.nc", 0, bytes(8))
    script = "import sys, mbym_jax; mbym_jax.load(sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", script, folder], capture_output=True, text=True)
    assert done.returncode == 1
    assert DAMAGED in done.stderr.splitlines()[-1]


@pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
def test_a_batch_does_not_skip_a_damaged_fit_as_finished(tmp_path):
    given = COLUMNS | {"formula": "y ~ 1", "table": panel(), "graph": MAP, "chains": 2, "warmup": 20, "draws": 20}
    fits = dict.fromkeys(["draws", "record", "whole"], given)
    with standing_in():
        mb.fit_many(fits, out=tmp_path, progress=False)
        overwrite(tmp_path / "draws" / "posterior.nc", 0, bytes(8))
        (tmp_path / "record" / "run.json").write_text('{"format_version": 2}')
        (tmp_path / "fits.csv").write_text("")
        batch = mb.fit_many(fits, out=tmp_path, progress=False)
        assert {name: "damaged" in reason for name, reason in batch.failed.items()} == {"draws": True, "record": True}
        assert pd.read_csv(tmp_path / "fits.csv")["skipped"].tolist() == [False, False, True]
        assert not mb.fit_many(fits, out=tmp_path, overwrite=True, progress=False).failed
