import json

import numpy as np
import pytest

import mbym_jax as mb
from mbym_jax.linalg.blocks import inverse_cholesky
from mbym_jax.runs.calibration.uniformity import band, cumulative_counts, p_value
from mbym_jax.sampling.standard import area_root, spectral_layout
from mbym_jax.sampling.standard.lane_root import Mixing

import calibration
from samples import CONFIGS, mbym


def test_p_values_and_bands_hold_their_level_under_uniform_ranks():
    ranks = np.random.default_rng(0).integers(20, size=(20_000, 60))
    low, high = band(60, 20, 0.1)
    counts = np.array([cumulative_counts(own, 20) for own in ranks])
    outside = ((counts < low) | (counts > high)).any(axis=1)
    # Counts are whole numbers, so the level falls a little short of the one asked for.
    assert 0.08 < outside.mean() < 0.1 + 4 * np.sqrt(0.09 / len(ranks))
    assert [p_value(own, 20) < 0.1 for own in ranks[:100]] == list(outside[:100])


def test_bunched_ranks_fail():
    assert p_value(np.random.default_rng(0).binomial(19, 0.5, 100), 20) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("case", "simulations"), [("iid", 20), ("suppressed", 40), ("pmcar", 40), ("type_4", 40)])
def test_the_sparse_sampler_is_calibrated(case, simulations):
    result = mb.calibrate(**calibration.arguments(case), simulations=simulations, progress=False)
    assert result.p_value > 0.001, result
    assert not result.errors


@pytest.mark.slow
def test_the_spectral_sampler_is_calibrated(monkeypatch):
    monkeypatch.setattr(spectral_layout, "MOST_BORDER", 6)
    result = mb.calibrate(**calibration.arguments("bym2", spectral=True), simulations=30, progress=False)
    assert result.p_value > 0.001, result
    assert not result.errors


@pytest.mark.slow
def test_calibration_fails_a_sampler_that_drops_the_whitenings_jacobian(monkeypatch):
    monkeypatch.setattr(area_root, "inverse_cholesky", lambda matrices: (inverse_cholesky(matrices)[0], 0.0))
    result = mb.calibrate(
        **calibration.arguments("bym2") | {"sigma": "halfnormal(0.6)"}, simulations=30, progress=False
    )
    assert not result.passed
    assert "Ranks are not uniform for" in repr(result)


@pytest.mark.slow
def test_calibration_fails_lanes_that_drop_the_jacobian_of_their_mixing(monkeypatch):
    whole = Mixing.of
    monkeypatch.setattr(Mixing, "of", lambda *given: (whole(*given)[0], 0.0))
    result = mb.calibrate(**calibration.arguments("type_2"), simulations=20, progress=False)
    assert "Ranks are not uniform for" in repr(result)


@pytest.mark.slow
def test_the_command_writes_ranks_a_picture_and_a_verdict(tmp_path):
    options = "--simulations", 20, "--workers", 2, "--quiet"
    status = mbym("calibrate", CONFIGS / "sids_calibrate.toml", "--out", tmp_path / "sbc", *options)
    verdict = json.loads((tmp_path / "sbc" / "calibration.json").read_text())
    assert status == (not verdict["passed"])
    assert verdict["simulations"] == 20
    assert verdict["p_value"] > 0.001
    assert (tmp_path / "sbc" / "calibration.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / "sbc" / "ranks.csv").read_text().splitlines()) == 21


def test_a_flat_prior_is_refused(tmp_path, capsys):
    assert mbym("calibrate", CONFIGS / "sids_bym2.toml", "--out", tmp_path / "sbc") == 2
    assert "intercept or fixed is flat" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
