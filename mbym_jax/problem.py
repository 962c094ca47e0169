"""From settings to checked data and a model. Every fault in the input shows here, before any sampling."""

import hashlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil
from scipy import sparse

from mbym_jax.config import SECTIONS, Config
from mbym_jax.data.dataset import Dataset, build_dataset
from mbym_jax.data.formula import response_name
from mbym_jax.data.graph_files import POLYGON_FORMATS, read_graph
from mbym_jax.data.graph_files.matrices import read_structure_matrix
from mbym_jax.data.ids import join, with_geometry
from mbym_jax.data.maps import read_map
from mbym_jax.data.table_files import read_table
from mbym_jax.data.text import format_of
from mbym_jax.distributions.field import generic_field
from mbym_jax.errors import InputError, check_choice, first_few, naming, notice
from mbym_jax.graph import Graph
from mbym_jax.graph.islands import link_islands
from mbym_jax.models.families import FAMILIES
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
    reading = {key: config[key] for key in ("sheet", "decimal", "encoding")}
    table = read_table(config["table"], config["area"], **reading)
    if not len(table):
        raise InputError(f"{table.source} has no rows.")
    if config["area_name"] is not None:
        table.column(config["area_name"])
    if config["wide"] is not None:
        config["outcome"] = config["outcome"] or "outcome"
        table = table.stack(config["wide"], config["outcome"])
    if not needs_response and (name := response_name(config["formula"])) not in table.frame.columns:
        table = replace(table, frame=table.frame.assign(**{name: 0}))

    source = config["file"]
    if source is None and structure is not None:
        pattern = abs(generic_field(structure, False).structure).sign()
        graph = Graph(pattern - sparse.diags_array(pattern.diagonal()))
    else:
        graph = _graph_from(source, config)
    graph, areas = join(table, config["area"], graph, config["order"], _name(source, "the graph"))
    if config["geometry"] is not None:
        polygons = _graph_from(config["geometry"], config, polygons=True)
        graph = with_geometry(graph, polygons, _name(config["geometry"], "the geometry"))
    if config["link_islands"]:
        graph = link_islands(graph)
    if len(graph.component_sizes) > 1:
        islands = f", of which {len(graph.islands)} are islands ({first_few(graph.islands)})" if graph.islands else ""
        notice(f"The graph has {len(graph.component_sizes)} components{islands}.")

    columns = {key: config[key] for key in ("outcome", "expected", "population", "trials", "strata", "suppressed")}
    return build_dataset(config["formula"], table, graph, areas, FAMILIES[config["family"]].exposure, **columns)


def _name(source: Any, otherwise: str) -> str:
    return str(source) if isinstance(source, str | Path) else otherwise


def _graph_from(source: Any, config: Config, polygons: bool = False) -> Graph:
    column = config["id"] or config["area"]
    # With a separate geometry, the options for neighbours are the graph's.
    options = {} if polygons else {key: config[key] for key in ("contiguity", "snap")}
    layer = config["layer"] if polygons or config["geometry"] is None else None
    if isinstance(source, Graph):
        graph = source
        if config["snap"] or config["contiguity"] != "queen":
            raise InputError("snap and contiguity are for polygons. Pass them to Graph.from_geodataframe.")
    elif isinstance(source, str | Path) and format_of(Path(source)) not in POLYGON_FORMATS:
        graph = read_graph(source, layer=layer, **options)
    elif isinstance(source, str | Path) or hasattr(source, "geometry"):
        with naming(_name(source, "the map")):
            frame = read_map(source, layer) if isinstance(source, str | Path) else source
            # A join by position needs no ids, but they are checked if the map has them.
            if config["order"] == "rows" and not (polygons or config["id"] or column in frame.columns):
                frame, column = frame.reset_index(drop=True), None
            graph = Graph.from_geodataframe(frame, column, **options)
    elif source is None:
        raise InputError("the graph is missing. In a config file it is the key file, under [graph].")
    else:
        raise InputError(
            f"the graph must be a Graph, a GeoDataFrame or a file's path, not {type(source).__name__}. "
            "For a matrix, use Graph.from_adjacency."
        )
    if polygons and graph.geometry is None:
        raise InputError(f"{_name(source, 'geometry')} holds no polygons.")
    return graph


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
