"""The priors of single terms, the two keys called weights, and the files that a formula names."""

import json
import pickle
import re

import numpy as np
import pytest
from term_tables import panel

import mbym_jax as mb
from mbym_jax.data.graph_files.weights import write_gal
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.machine.workers import Parcel
from mbym_jax.runs.problem import prepare
from mbym_jax.settings import Settings

from brought_tables import GRAPH

NEEDED = {"table": "cases.csv", "area": "area", "formula": "y ~ 1"}


def config(folder, formula="y ~ 1", data="", graph="", priors=""):
    text = f'[data]\ntable = "cases.csv"\narea = "area"\n{data}\n[graph]\nfile = "map.gal"\n{graph}\n'
    (folder / "fit.toml").write_text(f'{text}[model]\nformula = "{formula}"\n[priors]\n{priors}')
    return read_config(folder / "fit.toml")


def recorded(settings):
    return Settings.from_record(json.loads(json.dumps(settings.record())))


def test_weights_of_rows_and_of_the_graph(tmp_path):
    both = config(tmp_path, data='weights = "w"', graph="weights = false")
    keywords = Settings.from_keywords(NEEDED | {"weights": "w", "graph_weights": False})
    for settings in (both, keywords, recorded(both), Settings.from_keywords(both.keywords())):
        assert (settings.data.weights, settings.graph.weights) == ("w", False)
    alone = Settings.from_keywords(NEEDED | {"weights": False})
    assert (alone.data.weights, alone.graph.weights) == (None, False)
    for wrong, message in [({"data": "weights = false"}, "text in quotes"), ({"graph": 'weights = "w"'}, "true or")]:
        with pytest.raises(mb.InputError, match=message):
            config(tmp_path, **wrong)


def test_a_table_within_priors_is_a_term_unless_a_prior_has_its_name(tmp_path):
    settings = config(tmp_path, priors='phi = 0.5\n[priors.fixed]\nx = "flat"\n[priors.trend]\nsigma = "pc(1, 0.1)"')
    for own in (settings, recorded(settings), Settings.from_keywords(settings.keywords())):
        assert (own.priors.phi, own.priors.fixed) == (0.5, {"x": "flat"})
        assert own.priors.priors == {"trend": {"sigma": "pc(1, 0.1)"}}


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"trend": "pc(1, 0.01)"}, "needs a table of its priors"),
        ({"sigma": "pc(1, 0.01)"}, "Pass it alone: sigma="),
    ],
)
def test_faulty_priors_of_terms(priors, message):
    with pytest.raises(mb.InputError, match=re.escape(message)):
        Settings.from_keywords(NEEDED | {"priors": priors})


def test_a_formulas_files_lie_beside_the_config_and_travel_without_it(tmp_path):
    panel(causes=["lung"]).to_csv(tmp_path / "cases.csv")
    (tmp_path / "map.gal").write_bytes(write_gal(GRAPH))
    (tmp_path / "regions.gal").write_bytes(write_gal(mb.Graph.from_edges([("west", "east"), ("east", "north")])))
    np.savetxt(tmp_path / "years.csv", np.diag([1, 2, 3, 4]), delimiter=",")
    formula = "y ~ icar(region, graph='regions.gal', name='zone') + generic0(year, C=K)"
    problem = prepare(config(tmp_path, formula, 'objects = { K = "years.csv" }', priors="[priors.zone]\nsigma = 0.25"))
    sent = pickle.dumps(Parcel.of(problem))
    for path in tmp_path.iterdir():
        path.unlink()
    received = pickle.loads(sent).unpack()
    assert received.fingerprint() == problem.fingerprint()
    assert received.settings.priors.priors["zone"]["sigma"] == 0.25
    assert received.dataset.effects[1].factors[0].matrix.diagonal().tolist() == [1, 2, 3, 4]
