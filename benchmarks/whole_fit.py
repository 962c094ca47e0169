"""One fit in a process of its own, from a cold start, with what it took. It may be by another checkout's code."""

import json
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any


def measured(given: dict[str, Any], source: Path | None = None) -> dict[str, Any]:
    """``given`` are the arguments of ``mbym_jax.fit``. The fit writes its files, and finds no compiled code."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "given").write_bytes(pickle.dumps(given))
        caches = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"), f"{folder}/cache")
        environment = os.environ | caches | {"PYTHONPATH": str(source or Path(__file__).resolve().parents[1])}
        began = time.perf_counter()
        printed = subprocess.check_output([sys.executable, Path(__file__).resolve()], cwd=folder, env=environment)
        return json.loads(printed) | {"seconds": time.perf_counter() - began}


def main() -> None:
    import logging
    import warnings

    import jax

    import mbym_jax as mb

    logging.disable()
    warnings.simplefilter("ignore", mb.ConvergenceWarning)
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # as the command does
    fit = mb.fit(**pickle.loads(Path("given").read_bytes()), out="fit", progress=False)
    used, summary, run = resource.getrusage(resource.RUSAGE_SELF), fit.summary(), fit.run
    figures = {
        "ess": summary["ess_bulk"].min(),
        "r_hat": summary["r_hat"].max(),
        "means": summary["mean"].to_dict(),
        "errors": summary["mcse_mean"].to_dict(),
        "converged": fit.converged,
        "draws": run["config"]["sampler"]["draws"],
        "processor": used.ru_utime + used.ru_stime,
        "peak": used.ru_maxrss * 1024 / 1e9,
        "tuning": run["tuning"],
    }
    print(json.dumps(figures | run["seconds"] | fit.convergence.figures, default=float))


if __name__ == "__main__":
    main()
