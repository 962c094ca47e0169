"""When a run stops, goes on, or starts again."""

import pandas as pd
import pytest

import mbym_jax as mb
from mbym_jax.results import convergence
from mbym_jax.results.convergence import Convergence, Limits
from mbym_jax.runs import stopping
from mbym_jax.runs.stopping import draws_to_target
from mbym_jax.settings import SamplerSettings, Settings

from samples import GRAPH, counts


@pytest.mark.parametrize(
    ("parameters", "areas", "ess", "have", "more"),
    [
        (1.005, 1.02, 500, 1000, 0),
        (float("nan"), 1.02, 500, 1000, 0),
        (1.02, 1.02, 500, 1000, 500),
        (1.005, 1.06, 500, 1000, 500),
        (1.005, 1.02, 230, 1000, 1000),
        (1.02, 1.02, 500, 2800, 200),
        (1.02, 1.02, 500, 3000, 0),
    ],
)
def test_a_run_goes_on_while_ess_or_r_hat_fails(parameters, areas, ess, have, more, caplog):
    figures = {"parameters_r_hat": parameters, "areas_r_hat": areas, "parameters_ess_bulk": ess, "areas_ess_tail": 900}
    sampler = SamplerSettings(target_ess=400, max_draws=3000)
    assert draws_to_target(sampler, have, Convergence((), figures)) == pytest.approx(more, abs=1)
    assert ("R-hat still fails" in caplog.text) == (have == 3000)


def sampler_with(**given):
    return Settings.from_keywords({"table": "t.csv", "area": "a", "formula": "y ~ 1", **given}).sampler


@pytest.mark.parametrize(
    ("given", "figures", "more"),
    [
        ({}, {}, 0),
        ({}, {"areas_ess_tail": 250}, 0),
        ({}, {"areas_ess_tail": 190}, 500),
        ({}, {"parameters_ess_bulk": 190}, 1500),
        ({}, {"modes_ess_bulk": 390}, 500),
        ({}, {"parameters_r_hat": 1.02}, 500),
        ({}, {"parameters_ess_bulk": 6}, 0),
        ({}, {"parameters_ess_bulk": 190, "divergences": 5}, 0),
        ({"draws": 1000}, {"parameters_ess_bulk": 190}, 0),
        ({"draws": 1000, "max_draws": 1700}, {"parameters_ess_bulk": 190}, 700),
    ],
)
def test_a_fit_without_draws_goes_on_if_it_is_only_short_of_them(given, figures, more):
    figures = {"divergences": 0, "parameters_ess_bulk": 900, "areas_ess_tail": 900} | figures
    assert draws_to_target(sampler_with(**given), 1000, Convergence((), figures)) == more


@pytest.mark.slow
def test_a_default_fit_samples_on_and_takes_smaller_steps_and_can_be_extended(tmp_path, monkeypatch, caplog):
    """The first draws are taken to have diverged, and the areas need more than one chain gives at first."""
    given = {"formula": "y ~ 1", "table": counts(1), "graph": GRAPH, "area": "area", "expected": "E", "latent": "iid"}
    given |= {"chains": 1, "method": "spectral", "progress": False}
    diverged = iter([True])
    monkeypatch.setattr(stopping, "too_many_diverged", lambda *_: next(diverged, False))
    monkeypatch.setattr(convergence, "_GROUPS", convergence._GROUPS | {"areas": ("Areas", Limits(1.05, 1500))})
    fit = mb.fit(**given, out=tmp_path / "fit")
    assert "starts again with smaller steps" in caplog.text
    config = fit.run["config"]["sampler"]
    assert (fit.converged, fit.run["target_accept"], config["target_accept"]) == (True, 0.95, 0.8)
    longer = mb.extend(mb.load(tmp_path / "fit"), config["draws"] + 100, progress=False)
    direct = mb.fit(**given, target_accept=0.95, draws=config["draws"] + 100)
    assert config["draws"] > 1000
    assert longer.run["target_accept"] == 0.95
    pd.testing.assert_frame_equal(longer.summary(), direct.summary())
