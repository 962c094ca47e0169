"""Configs, exit statuses and the folder of results."""

import json
import subprocess
import sys

import pandas as pd
import pytest

import mbym_jax as mb
from mbym_jax.results.stored.storage import fit_destination
from mbym_jax.runs.chains import Chains
from mbym_jax.runs.config_file import read_config

from samples import CONFIGS, SIDS, mbym

CONFIG = (CONFIGS / "sids_bym2.toml").read_text().replace("../mbym_jax/data/sids", SIDS.as_posix())


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(Chains, "warm_up", lambda self: pytest.fail("sampling began"))


def test_help_answers_without_jax():
    script = """
import sys
from mbym_jax.cli import main
try: main(["fit", "--help"])
finally: assert "jax" not in sys.modules
"""
    assert "--out" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_by_windows(tmp_path, encoding):
    (tmp_path / "a.toml").write_text(CONFIG)
    (tmp_path / "b.toml").write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    assert read_config(tmp_path / "b.toml") == read_config(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("latent =", "latnet =", '[model] has no key "latnet" (nearest: "latent")'),
        ("[priors]", "[prior]", '(nearest: "priors")'),
        ("[priors]", "[priors]\nchains = 2", "It belongs under [sampler]"),
        ("[priors]", "[sampler]\ndraws = 1.5\n[priors]", "draws = 1.5 should be a whole number"),
        ("[priors]", "[sampler]\nchains = 0\n[priors]", "chains = 0 is out of range"),
        ("[priors]", "[sampler]\nchains = 1000\ndraws = 10000000\n[priors]", "GB, and this machine has"),
        (
            "[priors]",
            '[sampler]\nmethod = "gibbs"\n[priors]',
            "Choose from auto, spectral, sparse, whitened_nuts, nuts",
        ),
        ('"bym2"', "\u201cbym2\u201d", "straight quotation marks"),
        ('"bym2"', '"bym2"\nscale = "false"', "should be true or false"),
        ('"bym2"', '"bym2"\nfamily = "binomial"', "population does not go with this family"),
        ('area = "FIPS"', "", "area is missing"),
        ("sids.csv", "sid.csv", 'does not exist (nearest: "sids.csv")'),
        ("sids.gpkg", "sids.graph", 'set order = "rows"'),
        ('"SID74"', '"SID75"', 'no column "SID75"'),
    ],
)
@pytest.mark.usefixtures("no_sampling")
def test_bad_input_exits_2_before_any_sampling(tmp_path, capsys, old, new, message):
    (tmp_path / "bad.toml").write_text(CONFIG.replace(old, new), encoding="utf-8")
    assert mbym("fit", tmp_path / "bad.toml", "--out", tmp_path / "out") == 2
    error = capsys.readouterr().err.strip()
    assert message in error
    assert error.startswith(f"error: {tmp_path / 'bad.toml'}")
    assert "\n" not in error
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]


def test_an_unknown_argument_in_python_names_the_nearest():
    with pytest.raises(mb.InputError, match='nearest: "expected"'):
        mb.fit("SID ~ 1", *mb.load_sids(), area="FIPS", expectde="EXP")


@pytest.mark.portability
def test_what_a_fit_writes(shipped):
    folder = shipped("sids_mbym")
    run = json.loads((folder / "run.json").read_text())
    assert run["format_version"] == 1
    assert set(run["seconds"]) == {"setup", "warmup", "sampling", "total"}
    assert run["config"]["priors"]["covariance"] == "wishart(4)"
    assert run["config"]["model"]["mixing"] == "outcome"
    assert run["convergence"]["converged"]
    areas = pd.read_csv(folder / "areas.csv")
    assert " ".join(areas) == "area outcome observed expected mean sd q025 q50 q975 exceedance"
    assert areas.iloc[0, :4].tolist() == [37009, 74, 1, pytest.approx(2.2053964)]
    pd.testing.assert_frame_equal(pd.read_csv(folder / "summary.csv", index_col=0), mb.load(folder).summary())


def test_an_earlier_fit_or_a_users_files_are_not_replaced_unasked(shipped, tmp_path, capsys):
    assert mbym("fit", CONFIGS / "sids_bym2.toml", "--out", shipped("sids_mbym")) == 2
    assert "--overwrite" in capsys.readouterr().err
    (tmp_path / "areas.csv").write_text("mine")
    assert mbym("fit", CONFIGS / "sids_bym2.toml", "--out", tmp_path, "--overwrite") == 2
    assert mbym("fit", CONFIGS / "sids_bym2.toml", "--out", tmp_path / "areas.csv" / "below") == 2
    assert (tmp_path / "areas.csv").read_text() == "mine"


def test_a_kill_between_the_two_renames_loses_nothing(sids_fit, tmp_path):
    sids_fit.save(tmp_path / "fit.partial" / "old")
    fit_destination(tmp_path / "fit", overwrite=True).check()
    assert mb.load(tmp_path / "fit").run == sids_fit.run


def test_overwriting_keeps_a_users_notes_and_drops_the_stale_report(sids_fit, tmp_path):
    sids_fit.save(tmp_path / "fit")
    for name in ("notes.txt", "report.html"):
        (tmp_path / "fit" / name).write_text("text")
    with pytest.raises(mb.InputError, match="already holds results"):
        sids_fit.save(tmp_path / "fit")
    sids_fit.save(tmp_path / "fit", overwrite=True)
    assert (tmp_path / "fit" / "notes.txt").exists()
    assert not (tmp_path / "fit" / "report.html").exists()
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_a_failed_write_leaves_the_earlier_fit_whole(sids_fit, tmp_path, monkeypatch):
    sids_fit.save(tmp_path / "fit")
    before = {path.name: path.read_bytes() for path in (tmp_path / "fit").iterdir()}

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_parquet", full_disk)
    with pytest.raises(OSError, match="No space"):
        sids_fit.save(tmp_path / "fit", overwrite=True)
    assert {path.name: path.read_bytes() for path in (tmp_path / "fit").iterdir()} == before


def test_two_runs_cannot_share_a_folder(tmp_path):
    first, second = (fit_destination(tmp_path / "fit", False) for _ in range(2))
    with first.claimed(), pytest.raises(mb.InputError, match="another process"), second.claimed():
        pass


def test_a_damaged_or_newer_fit_is_named(sids_fit, tmp_path, capsys):
    sids_fit.save(folder := tmp_path / "fit")
    (folder / "posterior.nc").write_bytes((folder / "posterior.nc").read_bytes()[:5000])
    assert mbym("report", folder) == 2
    assert "posterior.nc is damaged" in capsys.readouterr().err
    (folder / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(mb.InputError, match="format version 99"):
        mb.load(folder)
    with pytest.raises(mb.InputError, match="does not hold a fit"):
        mb.load(tmp_path)
