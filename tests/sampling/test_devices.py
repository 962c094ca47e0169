"""What can be tested of accelerators without one: lowering, layouts of chains, and single precision."""

import jax
import numpy as np
import pytest
from frame_cases import TERM_CASES, term_problem

import mbym_jax as mb
from mbym_jax.results.diagnostics import ess_of_mean
from mbym_jax.sampling.auto_sampler import AutoKernel
from mbym_jax.sampling.moves.block import SpectralState, SpectralTuning
from mbym_jax.sampling.standard import spectral_layout
from mbym_jax.sampling.standard.spectral_frame import numbered
from mbym_jax.sampling.warmup.spectral_pilot import PilotFitter
from mbym_jax.settings import SamplerSettings

import references
from samples import CONFIGS, STAN_SIDS, lowered, mbym, problem, standard_errors_from

pytestmark = pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
SIDS = {"area": "FIPS", "outcome": "PERIOD", "expected": "EXP", "preset": "bigdm", "progress": False}


def test_the_check_of_a_lowered_program_sees_the_host_and_default_precision():
    def on_the_host(x):
        return jax.pure_callback(np.sin, x, jax.numpy.matmul(x, x, precision="highest"))

    given = [np.eye(2, dtype=np.float32)]
    lowered(jax.jit(lambda x: jax.numpy.matmul(x, x, precision="highest")), given, "cuda", "float32")
    for function in (lambda x: x @ x, on_the_host):
        with pytest.raises((AssertionError, ValueError)):
            lowered(jax.jit(function), given, "cuda", "float32")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mbym", "mmodel"])
@pytest.mark.parametrize("method", ["auto", "whitened_nuts"])
def test_a_whole_block_lowers_for_cuda_and_tpu_without_the_host(name, method, monkeypatch):
    """These have several outcomes, a border, a level, two stages, and a family with a parameter."""
    monkeypatch.setattr(spectral_layout, "MOST_BORDER", 16)
    formula, more = TERM_CASES[name]
    settings, dataset, model = term_problem(formula, **more, method=method, chain_method="vectorized")
    with jax.enable_x64(True):
        kernel, observations = AutoKernel(model, settings.sampler).spectral, numbered(model.observations(dataset))
        pilot, count = PilotFitter(kernel.frame).first(observations), len(kernel.coordinates.hyper)
    state = SpectralState(np.zeros(count + kernel.frame.size), np.ones(()), np.zeros(2, np.uint32))
    chains = jax.tree.map(lambda part: np.stack([part] * 64), (state, kernel.task(settings.sampler, range(20))))
    shared = jax.device_get((observations, SpectralTuning(pilot, np.zeros(count), np.eye(count), np.ones(()))))
    for platform, precision in [("cuda", "float64"), ("cuda", "float32"), ("tpu", "float32")]:
        assert "stablehlo.while" in lowered(kernel.stepper.program(64).function, (chains, shared), platform, precision)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"chain_method": "vectorized", "method": "whitened_nuts", "jumps": 0, "draws": 800},
        pytest.param({"chain_method": "sharded"}, marks=pytest.mark.portability),
        {"chain_method": "sharded", "method": "nuts", "precision": "float32", "draws": 2000},
    ],
    ids=str,
)
def test_chains_that_advance_together_match_stan(settings):
    fit = mb.fit("SID ~ 1 + NWPROP", *mb.load_sids(), **SIDS | {"warmup": 300, "draws": 500} | settings)
    assert fit.summary()["ess_bulk"].min() > 200
    assert abs(standard_errors_from(fit, STAN_SIDS)).max() < 4
    assert len(np.unique(fit.idata["posterior"]["phi"][:, -1, 0])) == 4


def test_sharded_chains_take_as_many_devices_as_divide_them():
    with jax.enable_x64(True):
        stepper = AutoKernel(problem().model, SamplerSettings(chain_method="sharded")).spectral.stepper
    assert len(stepper.program(4).chain_home.device_set) == 2
    assert stepper.program(3).chain_home == jax.devices()[0]


@pytest.mark.slow
def test_single_precision_matches_stan_and_double(reference_fit):
    name, settings = "valencia_mbym_sparse", {"chain_method": "vectorized", "jumps": 0, "warmup": 200, "draws": 500}
    double, single = (
        reference_fit(name),
        mb.fit(**references.arguments(name), **settings, precision="float32", progress=False),
    )
    assert single.idata["sample_stats"]["n_steps"].sum() / single.summary()["ess_bulk"].min() < 40
    assert abs(standard_errors_from(single, references.stan_on_valencia().T.to_dict("list"))).max() < 4

    # Over thousands of areas, the errors of the means and of the variances should look standard normal.
    def moments(fit):
        risk = np.log(fit._result.risk(np.arange(len(fit.areas()))))
        both = np.concatenate([risk, (risk - risk.mean(axis=(1, 2), keepdims=True)) ** 2])
        return both.mean(axis=(1, 2)), both.var(axis=(1, 2)) / ess_of_mean(both)

    (one, one_variance), (other, other_variance) = moments(single), moments(double)
    errors = (one - other) / np.sqrt(one_variance + other_variance)
    assert np.sqrt(np.mean(errors**2)) < 1.2


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('device = "gpu"', 'JAX finds no GPU here. Install the extra, as in pip install ".[cuda]"'),
        ('device = "tpu"', "a TPU has no double precision"),
        ('device = "cuda"', "Choose from cpu, gpu, tpu"),
        ('chain_method = "vectorised"', 'nearest: "vectorized"'),
    ],
)
def test_a_device_that_is_not_there_is_a_clear_error(keys, message, tmp_path, capsys):
    text = (CONFIGS / "sids_bym2.toml").read_text().replace('"../', f'"{CONFIGS.parent.as_posix()}/')
    (tmp_path / "fit.toml").write_text(f"{text.split('[sampler]')[0]}\n[sampler]\n{keys}\n")
    assert mbym("fit", tmp_path / "fit.toml", "--out", tmp_path / "fit") == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["fit.toml"]
