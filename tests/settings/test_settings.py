"""All that follows from the one declaration of the settings."""

import dataclasses
import inspect
import json
import pickle

import numpy as np
import pytest
from numpyro import distributions as dist

import mbym_jax as mb
from mbym_jax.settings import KEYS, Settings
from mbym_jax.settings.keywords import Keywords

import generate
from samples import problem

NEEDED = {"table": "cases.csv", "area": "id", "formula": "y ~ 1"}


@pytest.mark.parametrize(("path", "text"), generate.files().items(), ids=["keywords", "manual"])
def test_generated_files_are_up_to_date(path, text):
    assert path.read_text("utf-8") == text, "Run `make generated`."


@pytest.mark.parametrize("function", [mb.fit, mb.simulate, mb.calibrate, mb.prior_predictive])
def test_every_key_shows_as_an_argument(function):
    arguments = inspect.signature(function).parameters
    assert set(KEYS) - set(arguments) == {"file"}
    assert (arguments["chains"].default, arguments["chains"].annotation) == (4, int)
    assert set(KEYS) - set(Keywords.__annotations__) == {"formula", "table", "file"}


def test_settings_are_typed_and_frozen():
    settings = Settings.from_keywords(NEEDED | {"chains": np.int64(2), "snap": 1, "strata": "age", "seed": None})
    assert (settings.sampler.chains, settings.graph.snap, settings.data.strata) == (2, 1.0, ("age",))
    assert (type(settings.sampler.chains), type(settings.graph.snap), settings.sampler.seed) == (int, float, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.sampler.chains = 3
    assert pickle.loads(pickle.dumps(settings)) == settings


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"chain": 2}, 'nearest: "chains"'),
        ({"sampler": {"chains": 2}}, "Pass its keys one by one"),
        ({"chains": True}, "should be a whole number"),
        ({"chains": 0}, "from 1 to 1,024"),
        ({"snap": -1}, "at least 0"),
        ({"method": "nut"}, 'nearest: "nuts"'),
        ({"wide": ["a"]}, "a table of keys and values"),
        ({"area": None}, r"area is missing.*\[data\]"),
        ({"method": "nuts", "jumps": 1}, "makes no jumps"),
    ],
)
def test_bad_settings_are_named(given, message):
    with pytest.raises(mb.InputError, match=message):
        Settings.from_keywords(NEEDED | given)


def test_the_record_holds_every_default_and_reads_back():
    recorded = json.loads(json.dumps(problem().settings.record()))
    assert recorded["sampler"] == {
        **{"method": "auto", "chains": 4, "warmup": 400, "draws": 1000, "seed": 1, "target_accept": 0.8},
        **{"max_tree_depth": 10, "device": "cpu", "chain_method": "parallel", "precision": "float64"},
        "max_draws": 10_000,
    }
    assert Settings.from_record(recorded).record() == recorded
    del recorded["sampler"]["device"]
    assert Settings.from_record(recorded).sampler.device == "cpu"


def test_only_a_prior_that_was_an_object_counts_as_lost():
    with_object = Settings.from_keywords(NEEDED | {"sigma": [dist.HalfNormal(), 1]})
    assert (with_object.has_object_prior, with_object.lost_a_prior) == (True, False)
    assert Settings.from_record(with_object.record()).lost_a_prior
    assert not Settings.from_keywords(NEEDED | {"sigma": {"<65": "flat"}}).has_object_prior
