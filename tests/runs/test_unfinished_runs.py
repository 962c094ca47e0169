"""Whatever becomes of the files of an unfinished run, only its own pieces are taken up, and nothing else is lost."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from made_up_fits import COLUMNS, MAP, panel
from memory import StandIn, standing_in

import mbym_jax as mb
from mbym_jax.results.stored.folder import Destination
from mbym_jax.runs import run
from mbym_jax.runs.continuing.checkpoint import Checkpoints

pytestmark = pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")

SAMPLERS = {}
OTHER_DATA = panel().assign(y=lambda table: table["y"] + 1)
DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:40]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "not text": lambda path: path.write_bytes(b"\xff\xfe\xfa"),
    "a list": lambda path: path.write_text("[1]"),
    "no keys": lambda path: path.write_text("{}"),
    "another value": lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | {"seed": 77})),
}


def fit(table=None, **given):
    given = COLUMNS | {"chains": 2, "warmup": 20, "draws": 20, "progress": False} | given
    with standing_in(SAMPLERS):
        return mb.fit("y ~ x", panel() if table is None else table, MAP, **given)


def stopped(folder, **given):
    """The work folder of a run that has all its pieces, and was interrupted while it wrote its results."""

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "write_result", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fit(out=folder / "fit", **given)
    return folder / "fit.partial"


@pytest.fixture(scope="module")
def unbroken():
    return fit()


@pytest.fixture(scope="module")
def unfinished(tmp_path_factory):
    return stopped(tmp_path_factory.mktemp("unfinished"))


@pytest.fixture
def work(unfinished, tmp_path):
    return shutil.copytree(unfinished, tmp_path / "fit.partial")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != "lock"}


def assert_same(one, other):
    xr.testing.assert_identical(one._result.posterior, other._result.posterior)


@pytest.mark.parametrize("damage", DAMAGE)
def test_without_its_identity_a_run_is_refused_to_others_and_resumes(damage, work, unbroken, tmp_path, monkeypatch):
    DAMAGE[damage](work / "identity.json")
    before = contents(work)
    with pytest.raises(mb.InputError, match=r"not known to be of this run.*Move or delete"):
        fit(OTHER_DATA, out=tmp_path / "fit")
    assert contents(work) == before
    monkeypatch.setattr(StandIn, "advance", lambda *_: pytest.fail("a finished piece was sampled again"))
    assert_same(fit(out=tmp_path / "fit"), unbroken)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_the_pieces_of_another_run_are_refused_under_this_runs_identity(work, tmp_path):
    other = stopped(tmp_path / "other", table=OTHER_DATA)
    shutil.copy(other / "pieces" / "start.npz", work / "pieces")
    with pytest.raises(mb.InputError, match="not known to be of this run"):
        fit(out=tmp_path / "fit")


def test_pieces_that_name_no_run_are_never_taken_up(work, unbroken, tmp_path, caplog):
    """An earlier release wrote such pieces. These hold the draws of another seed."""
    for piece in (stopped(tmp_path / "other", seed=5) / "pieces").iterdir():
        with np.load(piece) as arrays:
            np.savez(work / "pieces" / piece.name, **{key: arrays[key] for key in {*arrays} - {"origin", "name"}})
    (work / "identity.json").rename(tmp_path / "identity.json")
    with pytest.raises(mb.InputError, match="not known to be of this run"):
        fit(out=tmp_path / "fit")
    (tmp_path / "identity.json").rename(work / "identity.json")
    assert_same(fit(out=tmp_path / "fit"), unbroken)
    assert "sampled again" in caplog.text


def test_damaged_and_misnamed_pieces_and_a_lost_mark_leave_the_draws_as_they_were(work, unbroken, tmp_path):
    pieces = work / "pieces"
    shutil.copy(pieces / "chain0-20-40.npz", pieces / "chain1-20-40.npz")
    DAMAGE["empty"](pieces / "start.npz")
    DAMAGE["cut"](pieces / "chain0-0-10.npz")
    DAMAGE["zeroed"](pieces / "refresh-10.npz")
    (work / "mbym").unlink()
    assert_same(fit(out=tmp_path / "fit"), unbroken)


def test_a_piece_with_any_byte_changed_is_the_same_or_is_not_used(tmp_path):
    values, store = np.arange(3000.0), Checkpoints(tmp_path, tuple)
    store.keep("piece", {"values": values})
    whole, refused = (tmp_path / "piece.npz").read_bytes(), 0
    shorter = whole.index(b"(3000,)") + 1
    for at in (shorter, *range(0, 900, 3), *range(len(whole) - 400, len(whole))):
        (tmp_path / "piece.npz").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        if (piece := store.stored("piece")) is None:
            refused += 1
        else:
            np.testing.assert_array_equal(piece["values"], values)
    assert refused > 200


def test_a_calibration_keeps_its_simulations_from_another_one(tmp_path):
    out = Destination(tmp_path / "study", False, "calibration.json", ["calibration.json"])
    with pytest.raises(KeyboardInterrupt), out.claimed():  # noqa: PT012
        Checkpoints(out.pieces({"simulations": 20}), tuple).keep("simulation-0", {"ranks": 3})
        raise KeyboardInterrupt
    (out.work / "identity.json").unlink()
    with pytest.raises(mb.InputError, match="not known to be of this run"):
        out.pieces({"simulations": 40})
    assert Checkpoints(out.pieces({"simulations": 20}), tuple).stored("simulation-0") == {"ranks": 3}


def test_a_users_file_in_the_work_folder_stays(work, unbroken, tmp_path):
    (work / "log.txt").write_text("mine")
    fit(out=tmp_path / "fit").save(tmp_path / "fit", overwrite=True)
    assert contents(work) == {work / "log.txt": b"mine", work / "mbym": b""}


def test_a_fit_that_a_kill_left_aside_comes_back_though_its_folder_was_made_again(unbroken, tmp_path):
    old, folder = tmp_path / "fit.partial" / "old", tmp_path / "fit"
    unbroken.save(old)
    (old.parent / "mbym").touch()
    folder.mkdir()
    (folder / "notes.txt").write_text("later")
    (old / "notes.txt").write_text("earlier")
    with pytest.raises(mb.InputError, match=r'both have "notes\.txt"'):
        fit(out=folder, seed=5)
    (old / "notes.txt").rename(old / "earlier.txt")
    with pytest.raises(mb.InputError, match="already holds results"):
        fit(out=folder, seed=5)
    assert_same(mb.load(folder), unbroken)
    assert [(folder / name).read_text() for name in ("earlier.txt", "notes.txt")] == ["earlier", "later"]
