import os
import shutil
import subprocess
from pathlib import Path

# Each worker has one core, and test problems are too small for BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

import mbym_jax as mb
from mbym_jax.cli import main

from samples import CONFIGS

jax.config.update("jax_num_cpu_devices", 2)  # for sharded chains


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def as_if_large(monkeypatch):
    """Call it, and the sparse sampler treats every model as it does a large one."""

    def patch():
        monkeypatch.setattr("mbym_jax.sampling.thresholds.STEERED_VALUES", 0)
        monkeypatch.setattr("mbym_jax.runs.continuing.reuse._samplers", {})

    return patch


@pytest.fixture(scope="session")
def reference_data():
    if not os.environ.get("MBYM_DATA"):
        pytest.skip("MBYM_DATA does not name the folder of reference data")
    return Path(os.environ["MBYM_DATA"])


@pytest.fixture(scope="session")
def needs_r():
    asked = ["Rscript", "-e", 'quit(status = !nzchar(system.file(package = "Matrix")))']
    if not shutil.which("Rscript") or subprocess.run(asked, capture_output=True).returncode:
        give_up = pytest.fail if os.environ.get("MBYM_NEEDS_R") else pytest.skip
        give_up("Rscript is not on PATH, or R lacks the package Matrix")


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """Makes a fit's folder once for all workers."""
    from filelock import FileLock

    root = tmp_path_factory.getbasetemp()
    root = root if worker_id == "master" else root.parent

    def folder_of(name, make):
        with FileLock(root / f"{name}.lock"):
            if not (root / name).exists():
                make(root / name)
        return root / name

    return folder_of


@pytest.fixture(scope="session")
def shipped(once):
    """The folder that `mbym fit` writes for a shipped config."""

    def folder_of(name):
        def make(folder):
            assert main(["fit", str(CONFIGS / f"{name}.toml"), "--out", str(folder), "--quiet"]) == 0

        return once(name, make)

    return folder_of


@pytest.fixture(scope="session")
def sids_fit(shipped):
    return mb.load(shipped("sids_mbym"))


@pytest.fixture(scope="session")
def reference_fit(once, reference_data):
    """The repeat of a reference fit. It has the default settings."""
    import references

    def make(name, out):
        mb.fit(**references.arguments(name), out=out, progress=False)

    return lambda name: mb.load(once(name, lambda out: make(name, out)))
