"""Keep the compiled sampler of the last few models, for fits that differ in their responses alone."""

import hashlib
import json
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from cachetools import LRUCache

from mbym_jax.models.terms.base import MATRICES
from mbym_jax.results.draws import Reporter
from mbym_jax.runs.problem import Problem
from mbym_jax.sampling import cores_for_each, kernel_of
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
    parts: list[Any] = [
        {key: value for key, value in recorded["model"].items() if key not in ("formula", "C")},
        recorded["priors"],
        [family.reads_sd for family in model.family.of_outcome],
        [sampler.method, sampler.max_tree_depth, Placement.of(sampler)],
        cores_for_each(model, sampler),
        [dataset.graph.digest, dataset.terms, dataset.outcomes if len(dataset.outcomes) > 1 else None, model.spread],
    ]
    arrays = [model.design, model.row_outcome, *model.structure_arrays()]
    if model.one_effect:
        arrays.append(model.field.structure.data)
    else:
        fields = [own for term in model.terms for own in (term.structure, term.second) if own is not None]
        parts.append([(term.name, term.shape, term.labels, term.title, term.diagonal) for term in model.terms])
        parts.append([{key: value for key, value in own.options.items() if key not in MATRICES} for own in fields])
        sums = [factor.constraints for rows in dataset.effects for factor in rows.factors]
        arrays += [own.toarray() for own in sums if own is not None]
        parts.append([rows.text for rows in dataset.effects])
        arrays += [np.asarray(part) for part in jax.tree.leaves(model.reads(model.rows))]
        arrays += [matrix.data for own in fields for matrix in own.field.summands]
    digest = hashlib.sha256(json.dumps(parts).encode())
    for array in arrays:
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
