"""From settings to checked data and a model. Every fault in the input shows here, before any sampling."""

import hashlib
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil
from scipy import sparse

from mbym_jax.config import SECTIONS, Config
from mbym_jax.data.coverage import describe_coverage, describe_factors
from mbym_jax.data.dataset import Dataset, build_dataset
from mbym_jax.data.graph_files.matrices import read_structure_matrix
from mbym_jax.data.loading import joined_rows, long_table
from mbym_jax.distributions.field import generic_field
from mbym_jax.errors import InputError, check_choice, naming
from mbym_jax.models.families import FAMILIES
from mbym_jax.models.latents import LATENTS
from mbym_jax.models.model import Model
from mbym_jax.models.propriety import check_proper
from mbym_jax.sampling import METHODS, default_warmup
from mbym_jax.sampling.devices import Placement, devices_of, on_host


class Problem(NamedTuple):
    """A config with every default filled in, its data and its model."""

    config: Config
    dataset: Dataset
    model: Model

    @property
    def structure(self) -> sparse.csr_array | None:
        """generic2's ``C``, for ``assemble``."""
        return None if self.config["C"] is None else self.model.field.structure

    def fingerprint(self) -> str:
        """A digest of the numbers that the posterior depends on."""
        data, digest = self.dataset, hashlib.sha256()
        structure = self.model.field.structure.sorted_indices()
        arrays = (data.area, data.outcome, data.design, data.lower, data.upper, data.exposure)
        # The structure is rounded, because its scale factors may differ in the last digit between machines.
        for array in (*arrays, structure.indptr, structure.indices, structure.data.astype(np.float32)):
            digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        digest.update(repr((data.graph.ids, data.outcomes, data.terms)).encode())
        for leaf in jax.tree.leaves([self.config[key] for key in SECTIONS["priors"]]):
            digest.update(repr(np.asarray(leaf).tolist()).encode())
        return digest.hexdigest()


def prepare(config: Config, check_posterior: bool = True, needs_response: bool = True) -> Problem:
    """Read and check everything that ``config`` names. A response that is not needed may be absent, and is then 0."""
    check_choice("family", config["family"], FAMILIES)
    check_choice("method", config["method"], METHODS)
    config = dict(config)
    if config["jumps"] is not None and config["method"] == "nuts":
        raise InputError('method = "nuts" makes no jumps. Leave jumps out, or use method = "auto".')
    if config["max_draws"] is not None and config["target_ess"] is None:
        raise InputError("max_draws is the cap for target_ess, which is not set.")
    config |= Placement.checked(*(config[key] for key in Placement._fields))._asdict()

    structure = config["C"]
    if isinstance(structure, str | Path):
        with naming(config["C"]):
            structure = generic_field(read_structure_matrix(structure), False).structure
    dataset = _read_dataset(config, structure, needs_response or config["population"] is not None)
    config["warmup"] = config["warmup"] or default_warmup(config["method"], math.prod(dataset.shape))
    config["latent"] = config["latent"] or ("bym2" if len(dataset.outcomes) == 1 else "mbym")
    check_choice("latent", config["latent"], LATENTS)
    config |= LATENTS[config["latent"]].preset_options(config)
    problem = assemble(config, dataset, structure)
    if check_posterior:
        check_proper(problem.model, dataset)
    return problem


def assemble(config: Config, dataset: Dataset, structure: Any) -> Problem:
    """The model that ``config`` describes, for data that are already checked. ``structure`` is generic2's ``C``."""
    options = {key: config[key] for key in SECTIONS["model"] if key not in ("formula", "family", "latent")}
    priors = {key: config[key] for key in SECTIONS["priors"] if key != "preset"}
    with on_host():
        model = Model(dataset, config["family"], config["latent"], options | {"C": structure}, config["preset"], priors)
    filled = {key: value for key, value in model.latent.options.items() if key != "C"}
    return Problem(config | dict.fromkeys(priors) | model.priors | filled, dataset, model)


def _read_dataset(config: Config, structure: Any, needs_response: bool) -> Dataset:
    kind = FAMILIES[config["family"]].exposure
    table, graph, areas = joined_rows(long_table(config, needs_response), config, structure, kind != "none")
    columns = {key: config[key] for key in ("outcome", "expected", "population", "trials", "strata", "suppressed")}
    dataset = build_dataset(config["formula"], table, graph, areas, kind, **columns)
    describe_coverage(dataset, table.source, bool(config["strata"]))
    describe_factors(dataset, table, config["outcome"])
    return dataset


def draw_cap(config: Config) -> int:
    """The most draws that a chain may come to."""
    return (
        max(config["max_draws"] or 10 * config["draws"], config["draws"]) if config["target_ess"] else config["draws"]
    )


def check_machine(problem: Problem) -> None:
    """Refuse a run whose device is not here, or whose draws would not fit in memory, before it starts."""
    devices_of(problem.config["device"])
    config, cells = problem.config, int(np.prod(problem.dataset.shape))
    draws = draw_cap(config)
    # Draws are single precision, and are held twice while they are put together.
    needed = 4 * cells * config["chains"] * max(2 * draws, config["warmup"]) + 2000 * cells * len(
        problem.dataset.outcomes
    )
    available = psutil.virtual_memory().total
    if needed > available:
        raise InputError(
            f"{config['chains']} chains of {draws:,} draws of {cells:,} effects need about {needed / 2**30:,.1f} GB, "
            f"and this machine has {available / 2**30:.1f} GB. Lower draws, max_draws or chains."
        )
