"""Compiled code that was stored and then damaged is made anew, and stored again."""

import importlib
import os
import subprocess
import sys

import pytest

from mbym_jax.linalg.compiled import bridge

DAMAGE = {
    "cut": lambda whole: whole[: len(whole) // 2],
    "empty": lambda whole: b"",
    "zeroed": lambda whole: whole[:200] + bytes(400) + whole[600:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_numbas_cache_heals(damage, tmp_path, monkeypatch):
    (tmp_path / f"{damage}_loops.py").write_text("def loop(call):\n    return 42\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    loop = importlib.import_module(f"{damage}_loops").loop

    def answer_and_hits():
        code = bridge.compiled(loop, "answer")
        return code.ctypes(None), code.cache_hits

    assert answer_and_hits() == (42, 0)
    for suffix in ("nbi", "nbc", "sha256"):
        (file,) = tmp_path.rglob(f"*.{suffix}")
        file.write_bytes(DAMAGE[damage](file.read_bytes()))
        assert [answer_and_hits(), answer_and_hits()] == [(42, 0), (42, 1)]


COMPILING = """
import pathlib, sys, jax
from mbym_jax.cli.process import configure_jax
configure_jax()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))

def double(x):
    return 2 * x

def answer_and_hits():
    jax.clear_caches()
    hits.clear()
    return int(jax.jit(double)(21)), sum(hits)

assert answer_and_hits() == (42, 0)
for length in (100, 100, 0):
    (entry,) = pathlib.Path(sys.argv[1]).glob("jit_double-*")
    entry.write_bytes(entry.read_bytes()[:length])
    assert [answer_and_hits(), answer_and_hits()] == [(42, 0), (42, 1)]
"""


@pytest.mark.slow
def test_jaxs_cache_heals(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", COMPILING, tmp_path], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Error reading" not in done.stderr
