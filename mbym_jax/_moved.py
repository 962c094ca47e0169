"""Modules of a release that held a class which users receive. They still import, from where they are now."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "mbym_jax.batch": "mbym_jax.runs.batch",
    "mbym_jax.calibration": "mbym_jax.runs.calibration",
    "mbym_jax.calibration.verdict": "mbym_jax.runs.calibration.verdict",
    "mbym_jax.fitted": "mbym_jax.runs.fit",
    "mbym_jax.simulated": "mbym_jax.runs.simulation",
    **{
        f"mbym_jax.distributions.{name}": f"mbym_jax.distributions.hyperpriors.{name}"
        for name in ("priors", "correlation_prior", "shape_prior", "log_gamma", "orthogonal")
    },
}


class MovedModules(MetaPathFinder, Loader):
    """Answers an import of an old name with the module itself."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
