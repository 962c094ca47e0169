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
from mbym_jax.sampling.auto_sampler import AutoKernel, cores_for_each
from mbym_jax.sampling.devices import Placement


class Sampler(NamedTuple):
    """The compiled parts of a fit. They take the responses and exposures as arguments."""

    kernel: AutoKernel
    reporter: Reporter


_samplers: LRUCache[str, Sampler] = LRUCache(4)
_lock = threading.Lock()


def _telling(labels: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """A lone label chooses no prior, so fits of one outcome each can share their sampler."""
    return {dim: names if len(names) > 1 else () for dim, names in labels.items()}


def _model_key(problem: Problem) -> str | None:
    """A digest of all that a sampler closes over, or None if a prior is an object, whose contents cannot be told."""
    settings, dataset, model = problem
    if settings.has_object_prior:
        return None
    recorded, sampler = settings.record(), settings.sampler
    parts: list[Any] = [
        {key: value for key, value in recorded["model"].items() if key not in ("formula", "C")},
        recorded["priors"],
        [repr(family.key) for family in model.family.of_outcome],
        [sampler.method, sampler.jumps and 1, sampler.max_tree_depth, Placement.of(sampler)],
        cores_for_each(model, sampler),
        [dataset.graph.digest, dataset.terms, dataset.outcomes if len(dataset.outcomes) > 1 else None, model.spread],
    ]
    arrays = [model.design, model.row_outcome, *model.structure_arrays()]
    structures = [structure for term in model.terms for structure in (term.structure, term.second) if structure]
    parts.append([(term.name, term.shape, _telling(term.labels), term.title, term.diagonal) for term in model.terms])
    for structure in structures:
        parts.append({key: value for key, value in structure.options.items() if key not in MATRICES})
        arrays += [matrix.data for matrix in structure.field.summands]
    parts.append([rows.text for rows in dataset.effects])
    constraints = [factor.constraints for rows in dataset.effects for factor in rows.factors]
    arrays += [matrix.toarray() for matrix in constraints if matrix is not None]
    arrays += [np.asarray(part) for part in jax.tree.leaves(model.reads(model.rows))]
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
        kernel = AutoKernel(problem.model, problem.settings.sampler)
        sampler = Sampler(kernel, Reporter(problem.model, kernel.coordinates))
        if key is not None:
            _samplers[key] = sampler
        return sampler
