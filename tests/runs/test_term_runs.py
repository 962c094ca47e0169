"""Simulating, calibrating, resuming and sharing out models with terms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from made_up_fits import COLUMNS, MAP, panel

import mbym_jax as mb
from mbym_jax.runs import run
from mbym_jax.runs.calibration import trials

pytestmark = pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")

TABLE = panel()
PRIORS = {"trend": {"sigma": "halfnormal(0.4)", "loading": "normal(1, 1)"}}
MODEL = COLUMNS | {
    "formula": "y ~ 1 + rw1(year, loading=cause, name='trend') + icar(area, name='both'):rw1(year)",
    "table": TABLE,
    "graph": MAP,
    "intercept": "normal(0, 0.3)",
    "sigma": "halfnormal(0.3)",
    "priors": PRIORS,
}


@pytest.mark.slow
def test_simulated_data_follow_the_terms_at_their_own_stated_values():
    formula = "y ~ 1 + iid(year, loading=cause, name='trend') + offset(log(E))"
    model = COLUMNS | {"expected": None, "intercept": 0.5, "sigma": 9.0, "simulations": 50}
    table = TABLE.assign(E=1e6 * TABLE["E"]).drop(columns="y")
    drawn = mb.simulate(formula, table, MAP, **model, priors={"trend": {"sigma": 0.3, "loading": -2.0}})
    assert drawn[0].parameters.to_dict() == {"beta[Intercept]": 0.5, "trend_sigma": 0.3, "trend_loading": -2.0}
    effect = np.array([own.areas["effect"] for own in drawn]).reshape(50, 2, 4, 8)
    np.testing.assert_allclose(effect[:, 1], -2 * effect[:, 0])
    assert effect[:, 0].std() == pytest.approx(0.3, rel=4 / np.sqrt(2 * 50 * 4))
    np.testing.assert_allclose(drawn[0].areas["risk"], np.exp(0.5 + effect[0].ravel()))
    counts = drawn[0].table.sort_values(["cause", "year", "area"])
    np.testing.assert_allclose((counts["y"] / counts["E"]).astype(float), drawn[0].areas["risk"], rtol=0.01)
    with pytest.raises(mb.InputError, match=r'draw one from, for "priors.trend.loading"\.'):
        mb.simulate(formula, table, MAP, **model)


def test_what_has_no_law_to_draw_from_is_refused():
    with pytest.raises(mb.InputError, match=r"For rw2_year, use .*free_trend=False"):
        mb.prior_predictive("y ~ 1 + rw2(year)", TABLE, MAP, **COLUMNS, intercept=0)
    with pytest.raises(mb.InputError, match="without weights"):
        mb.calibrate(**MODEL, weights="E")


@pytest.mark.slow
def test_prior_draws_of_a_type_iv_term_have_both_sets_of_sums():
    prior = mb.prior_predictive(**MODEL, draws=20)
    both = prior["prior"]["both"]
    assert both.dims == ("chain", "draw", "area", "year")
    assert max(abs(both.sum("area")).max(), abs(both.sum("year")).max()) < 1e-9 < both.std()
    assert prior["prior_predictive"]["response"].shape == (1, 20, len(TABLE))


@pytest.mark.slow
def test_calibration_watches_every_term_and_fails_data_from_another_loading(monkeypatch):
    settings = MODEL | {"simulations": 30, "warmup": 150, "draws": 100, "progress": False}
    result = mb.calibrate(**settings)
    assert result.p_value > 0.001, result
    watched = {"trend_loading", "trend[1998]", "both[H, 2002]", "log likelihood", "roughness[trend, year]"}
    assert set(result.ranks) >= watched | {"roughness[both, area]", "roughness[both, year]"}

    def shifted(model, dataset, prior, rng, original=trials.draw_prior_responses):
        parameters = prior.parameters | {"trend_loading": prior.parameters["trend_loading"] - 2}
        return original(model, dataset, prior._replace(parameters=parameters), rng)

    monkeypatch.setattr(trials, "draw_prior_responses", shifted)
    assert mb.calibrate(**settings).p_values["trend_loading"] < 1e-4


@pytest.mark.slow
def test_resumed_extended_and_shared_out_fits_have_the_draws_of_one_run(tmp_path, monkeypatch, caplog):
    short = MODEL | {"chains": 2, "warmup": 100, "draws": 40}
    whole = mb.fit(**short | {"draws": 60}, progress=False)

    def assert_same(other):
        xr.testing.assert_identical(other._result.posterior, whole._result.posterior)
        for table in ("areas", "fitted", "effects"):
            pd.testing.assert_frame_equal(getattr(other, table)(), getattr(whole, table)())

    with monkeypatch.context() as patch:
        patch.setattr(run, "write_result", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            mb.fit(**short, out=tmp_path / "fit", progress=False)
    with pytest.raises(mb.InputError, match="this has changed"):
        mb.fit(**short | {"table": TABLE.replace({"year": {2002: 2001}})}, out=tmp_path / "fit", progress=False)
    mb.fit(**short, out=tmp_path / "fit", progress=False)
    assert "Resuming the unfinished run" in caplog.text
    assert_same(mb.extend(mb.load(tmp_path / "fit"), 60, progress=False))

    fits = {"one": short | {"draws": 60}}
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        assert_same(mb.fit_many(fits, out=tmp_path / "many", client=client, progress=False)["one"])
    again = mb.fit_many(fits, out=tmp_path / "many", progress=False)
    assert again.summary()["skipped"].all()
    assert_same(again["one"])
