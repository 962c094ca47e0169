"""Keep the compiled sampler of the last few models, for fits that differ in their responses alone."""

import hashlib
import json
import threading
from typing import NamedTuple

from cachetools import LRUCache

from mbym_jax.results.draws import Reporter
from mbym_jax.runs.problem import Problem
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
    settings, dataset, model = problem
    if settings.has_object_prior:
        return None
    recorded, sampler = settings.record(), settings.sampler
    parts = [
        {key: value for key, value in recorded["model"].items() if key not in ("formula", "C")},
        recorded["priors"],
        [sampler.method, sampler.max_tree_depth, Placement.of(sampler)],
        [dataset.graph.digest, dataset.terms, dataset.outcomes if model.shape[0] > 1 else None, model.spread],
    ]
    digest, structure = hashlib.sha256(json.dumps(parts).encode()), model.field.structure
    for array in (model.design, model.row_outcome, structure.indptr, structure.indices, structure.data):
        digest.update(array.tobytes())
    return digest.hexdigest()


def sampler_of(problem: Problem) -> Sampler:
    """The sampler that the settings name, for its model. JAX must be in double precision."""
    key = _model_key(problem)
    with _lock:
        if key is not None and key in _samplers:
            return _samplers[key]
        kernel = kernel_of(problem.model, problem.settings.sampler)
        sampler = Sampler(kernel, Reporter(problem.model, kernel.coordinates))
        if key is not None:
            _samplers[key] = sampler
        return sampler
