"""A fit with terms opens without its input files."""

import json

import numpy as np
import pytest
from term_tables import dataset, panel

import mbym_jax as mb
from mbym_jax.results.storage import format_version, read_result
from mbym_jax.runs.problem import assemble

from brought_tables import GRAPH
from samples import squares


def test_only_a_fit_that_needs_version_2_has_it():
    assert format_version(dataset("x")) == 1
    assert {format_version(own) for own in (dataset("iid(area)"), dataset("offset(x)"), dataset("1", time="year"))} == {
        2
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mbym_jax.ConvergenceWarning")
def test_a_saved_fit_makes_the_same_model(tmp_path):
    regions, folder = tmp_path / "regions.gpkg", tmp_path / "fit"
    squares(["west", "east", "north"]).rename(columns={"area": "region"}).to_file(regions)
    fit = mb.fit(
        f"y ~ offset(log(E)) + icar(region, graph='{regions}', name='zone') + generic0(year, C=K)",
        panel(causes=["lung"]),
        GRAPH,
        area="area",
        time="year",
        objects={"K": np.diag([1, 2, 3, 4])},
        priors={"zone": {"sigma": "pc(0.5, 0.1)"}},
        method="nuts",
        chains=1,
        warmup=10,
        draws=10,
    )
    fit.save(folder)
    regions.unlink()
    loaded, run = read_result(folder), json.loads((folder / "run.json").read_text())
    assert run["format_version"] == 2
    assert assemble(loaded.settings, loaded.dataset).fingerprint() == run["fingerprint"]
    assert len(loaded.dataset.effects[0].factors[0].graph.geometry) == 3
    (folder / "terms.npz").unlink()
    with pytest.raises(mb.InputError, match=r'lacks "terms\.npz"'):
        mb.load(folder)
