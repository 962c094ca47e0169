"""Keep the compiled sampler of the last few models, for fits that differ in their responses alone."""

import hashlib
import json
import threading
from typing import NamedTuple

from cachetools import LRUCache

from mbym_jax.config import has_object_prior, record
from mbym_jax.problem import Problem
from mbym_jax.results.layout import Reporter
from mbym_jax.sampling import kernel_of
from mbym_jax.sampling.devices import Placement
from mbym_jax.sampling.kernel import Kernel


class Sampler(NamedTuple):
    """The compiled parts of a fit. They take the responses and exposures as arguments."""

    kernel: Kernel
    reporter: Reporter


_samplers: LRUCache[str, Sampler] = LRUCache(4)
_lock = threading.Lock()


def _model_key(problem: Problem) -> str | None:
    """A digest of all that a sampler closes over, or None if a prior is an object, whose contents cannot be told."""
    config, dataset, model = problem
    recorded = record(config)
    if has_object_prior(recorded):
        return None
    settings = [
        {key: value for key, value in recorded["model"].items() if key not in ("formula", "C")},
        recorded["priors"],
        [config[key] for key in ("method", "max_tree_depth", *Placement._fields)],
        [dataset.graph.digest, dataset.terms, dataset.outcomes if model.shape[0] > 1 else None, model.spread],
    ]
    digest, structure = hashlib.sha256(json.dumps(settings).encode()), model.field.structure
    for array in (model.design, model.row_outcome, structure.indptr, structure.indices, structure.data):
        digest.update(array.tobytes())
    return digest.hexdigest()


def sampler_of(problem: Problem) -> Sampler:
    """The sampler that the config names, for its model. JAX must be in double precision."""
    config, key = problem.config, _model_key(problem)
    with _lock:
        if key is not None and key in _samplers:
            return _samplers[key]
        placement = Placement(*(config[name] for name in Placement._fields))
        kernel = kernel_of(config["method"], problem.model, config["max_tree_depth"], placement)
        sampler = Sampler(kernel, Reporter(problem.model, kernel.coordinates))
        if key is not None:
            _samplers[key] = sampler
        return sampler
