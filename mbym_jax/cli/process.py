"""Global settings that a command may make, and the library may not."""

import os

import jax
from platformdirs import user_cache_path

from mbym_jax.sampling.devices import share_gpu


def configure_jax() -> None:
    """Keep compiled code between runs, and run it on the calling thread, since each chain has its own."""
    share_gpu()
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = user_cache_path("mbym_jax", appauthor=False, ensure_exists=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
