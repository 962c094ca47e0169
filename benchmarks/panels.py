"""Counts by area and period for the space-time benchmarks, as arguments of ``mbym_jax.fit``."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.linalg import spsolve
from term_references import ohio_arguments

import mbym_jax as mb

import references

INTERACTIONS = {
    1: "iid(area):iid(year)",
    2: "iid(area):rw1(year)",
    3: "icar(area):iid(year)",
    4: "icar(area):rw1(year)",
}
HARD_CASES = ("epidemic", "waves", "gaps", "late_starts", "binomial", "components")
VALENCIAN = "Comunidad Valenciana"


def arguments_of(table: pd.DataFrame, graph: mb.Graph, kind: int = 4) -> dict[str, Any]:
    """BYM2, RW1 and one of Knorr-Held's interactions, with the priors of the fit to Ohio."""
    both = INTERACTIONS[kind].replace(")", ", name='both')", 1)
    formula = f"y ~ 1 + bym2(area, name='space') + rw1(year, name='trend') + {both}"
    return ohio_arguments() | {"formula": formula, "table": table, "graph": graph, "order": None}


def lung_cancer(region: str | None = None) -> tuple[pd.DataFrame, mb.Graph]:
    """Spain's 25 years, or those of one region."""
    folder = references.data_folder() / "data" / "spain"
    areas, table = pd.read_csv(folder / "areas.csv", dtype=str), pd.read_csv(folder / "lung.csv.gz", dtype={"ID": str})
    kept = np.flatnonzero(areas["region"] == (region or areas["region"]))
    graph = mb.Graph(mb.read_graph(folder / "spain.graph").adjacency[kept][:, kept], areas["ID"][kept])
    table = table[table["ID"].isin(graph.ids)].rename(columns={"ID": "area", "obs": "y", "exp": "E"})
    return table.reset_index(drop=True), graph


def named(name: str, kind: int = 4) -> dict[str, Any]:
    """One of "ohio", "valencian", "spain" and "540x10", which is the panel on which R-INLA was timed."""
    if name == "ohio":
        given = ohio_arguments()
        return arguments_of(pd.read_csv(given["table"], dtype={"area": str}), mb.read_graph(given["graph"]), kind)
    if name == "540x10":
        folder = references.data_folder()
        table = pd.read_csv(folder / "reference" / "inla_terms" / "timing" / "540x10_data.csv", dtype={"area": str})
        graph = mb.read_graph(folder / "data" / "valencia" / "valencia.graph")
        return arguments_of(table, graph, kind) | {"sigma": "pc(0.5, 0.01)", "phi": "pc(0.5, 0.5)"}
    return arguments_of(*lung_cancer({"valencian": VALENCIAN, "spain": None}[name]), kind)


def smooth(graph: mb.Graph, rng: np.random.Generator, count: int) -> np.ndarray:
    """So many smooth fields ``(field, area)``, with sd 1."""
    precision = sparse.csc_array(graph.laplacian + 0.05 * sparse.eye_array(graph.n))
    fields = spsolve(precision, rng.normal(size=(graph.n, count))).reshape(graph.n, count).T
    return (fields - fields.mean(axis=1, keepdims=True)) / fields.std(axis=1, keepdims=True)


def simulated(graph: mb.Graph, expected: np.ndarray, periods: int, case: str = "plain") -> dict[str, Any]:
    """Type IV's like, for ``expected`` ``(area,)`` counts in each period. ``case`` may be one of the ``HARD_CASES``."""
    rng, time = np.random.default_rng(0), np.linspace(0, 1, periods)[:, None]
    if case == "components":
        part, links = np.digitize(smooth(graph, rng, 1)[0], [-1, 0, 1]), sparse.coo_array(graph.adjacency)
        kept = part[links.row] == part[links.col]
        graph = mb.Graph(
            sparse.coo_array((links.data[kept], (links.row[kept], links.col[kept])), links.shape), graph.ids
        )
    space, delay, *steps = smooth(graph, rng, periods + 2)
    eta = 0.25 * space + rng.normal(0, 0.1, graph.n) + 0.1 * np.sin(4 * time) + 0.3 * np.cumsum(steps, 0) / periods**0.5
    if case in ("epidemic", "waves"):  # which peak everywhere at once, or spread over the map
        eta += np.log(100) * np.exp(-np.square((time - 0.5 - 0.15 * delay * (case == "waves")) / 0.12) / 2) - np.log(10)
    table = pd.DataFrame({"area": np.tile(graph.ids, periods), "year": np.repeat(np.arange(periods), graph.n)})
    table["E"] = np.tile(expected, periods)
    table["y"] = rng.poisson(table["E"] * np.exp(eta.ravel())).astype(float)
    if case == "gaps":
        table.loc[rng.random(len(table)) < 0.5, "y"] = np.nan
    if case == "late_starts":
        table.loc[(time < rng.random(graph.n)).ravel(), "y"] = np.nan
    if case != "binomial":
        return arguments_of(table, graph)
    table["n"] = np.ceil(3 * table["E"]).astype(int)
    table["y"] = rng.binomial(table["n"], special.expit(3 * eta.ravel()))
    return arguments_of(table, graph) | {"family": "binomial", "expected": None, "trials": "n"}


def hard(case: str, like: str = "valencian") -> dict[str, Any]:
    """With the map, the periods and each area's mean expected count of a ``named`` panel."""
    table, graph = map(named(like).get, ("table", "graph"))
    expected = table.groupby("area")["E"].mean()[list(graph.ids)].to_numpy()
    return simulated(graph, expected, table["year"].nunique(), case)
