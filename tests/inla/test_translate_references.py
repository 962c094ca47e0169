"""Each saved reference fit, translated and written out, against the same model written by hand. Nothing is sampled."""

import gzip
import tracemalloc
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import log_density
from term_references import IMPROPER, TERM_FITS, term_arguments

import mbym_jax as mb
from mbym_jax.cli import main
from mbym_jax.data.files.r_objects import RValue, read_r_object
from mbym_jax.data.files.r_stream import RNode
from mbym_jax.inla.compare.matching.densities import effect_from_noise
from mbym_jax.inla.translate import translate_object
from mbym_jax.inla.translate.translation import settings_of
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.problem import prepare

from references import INLA_FITS, UNSOUND, arguments, beside, inla_folder

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("reference_data")]

# The fits whose files hold their graphs.
WHOLE = {
    *("germany_shared_copy", "glasgow_besag_ar1", "ohio_bernardinelli", "penn_strata", "scotland_besagproper"),
    *("scotland_leroux", "ohio_kh_2", "ohio_kh_3", "ohio_kh_4", "ohio_kh_2_generic0", "ohio_kh_4_generic0"),
}
CAUTIONS = {
    "ohio_kh_2": ["f(area.int) absorbs f(area):", "improper"],
    "ohio_kh_3": ["f(time.int) absorbs f(time) and f(time.iid):", "improper"],
    "ohio_kh_4": ["f(area.int) absorbs f(area):"],
}


def given_beside(name):
    return {} if name in WHOLE else beside(name)


def at_point(point):
    """Each hyperparameter's value depends on its own name alone."""

    def value(site):
        if site["type"] == "sample" and not site["is_observed"]:
            transform = biject_to(site["fn"].support)
            random = np.random.default_rng(zlib.crc32(site["name"].rpartition("/")[2].encode()))
            return transform(0.5 * jnp.sin(point * random.uniform(1, 50, transform.inverse_shape(site["fn"].shape()))))

    return value


def log_densities(problem):
    """The hyperprior, the likelihood and each term's density at two points, with effects made from noise on the rows.

    They are one program, since compiling each operation by itself takes far longer.
    """
    _, dataset, model = problem
    noise, effects = np.random.default_rng(0).normal(size=len(dataset.area)) / 20, []
    for term in model.terms:
        effects.append(effect_from_noise(term, noise * (1 if term.slope is None else term.slope)))
    beta, observations = np.linalg.lstsq(dataset.design, noise)[0], model.observations(dataset)

    def at(point):
        statements = handlers.substitute(model.hyperparameters, substitute_fn=at_point(point))
        values, pairs = statements(), zip(model.terms, effects, strict=True)
        of_terms = [term.distribution(values).log_prob(point * event).sum() for term, (_, event) in pairs]
        effect = point * np.concatenate([flat for flat, _ in effects])
        likelihood = model.log_likelihood(values | {"beta": point * beta}, effect, observations)
        likelihood -= sum(model.log_corrections(values, effect))
        return log_density(statements, (), {}, {})[0], likelihood, *of_terms

    compiled = jax.jit(at, compiler_options={"xla_backend_optimization_level": 0})
    found = np.array([compiled(point) for point in (1.0, -0.7)])
    return np.hstack([found[:, :2], np.sort(found[:, 2:])])


def fixed_effects(problem):
    """Each column, with its prior's sd, in an order that does not depend on names."""
    sds = [float(getattr(prior, "scale", np.inf)) for prior in problem.model.beta.priors]
    columns = np.vstack([problem.dataset.design, sds]).T
    return columns[np.argsort(np.cos(np.arange(len(problem.dataset.design))) @ problem.dataset.design)]


@pytest.mark.parametrize("name", TERM_FITS | INLA_FITS)
def test_a_translation_is_the_model_written_by_hand(name, x64, tmp_path):
    translation = mb.translate(inla_folder(name) / "fit.rds", out=tmp_path, **given_beside(name))
    ours = prepare(read_config(tmp_path / "config.toml"))
    by_hand = term_arguments(name) if name in TERM_FITS else arguments(name)
    by_hand |= {"intercept": "normal(0, 1)"} if name in IMPROPER else {}
    theirs = prepare(settings_of(by_hand), check_posterior=name not in IMPROPER)
    np.testing.assert_allclose(fixed_effects(ours), fixed_effects(theirs), rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(log_densities(ours), log_densities(theirs), rtol=1e-7, atol=1e-6)
    # Each diagonal is R-INLA's own. ohio_kh_2 has none on a term with a flat direction.
    assert {term.diagonal for term in ours.model.terms} - {0} == (
        {1e-4} if name in ("ohio_kh_3", "ohio_kh_4") else set()
    )
    cautions = [own for own in translation.cautions if not translation.layout]
    assert len(cautions) == len(CAUTIONS.get(name, []))
    assert all(words in caution for words, caution in zip(CAUTIONS.get(name, []), cautions, strict=True))
    for own in translation.hyperparameters:
        median = translation.saved.theta.loc[own.name, "q50"]
        assert own.scale.theta(own.scale.value(median)) == pytest.approx(median)
        assert own.reported(median) == pytest.approx(translation.saved.medians[own.reported_name], rel=0.1)


@pytest.mark.parametrize(("name", "words"), list(zip(UNSOUND, ("reaches only 2 of", "improper"), strict=True)))
def test_the_unsound_fits_get_cautions(name, words):
    assert words in " ".join(mb.translate(inla_folder(name) / "fit.rds", **given_beside(name)).cautions)


@pytest.mark.parametrize("name", ["ohio_kh_none", "sids_shared_copy", "sids74_besag", "sids74_bym", "sids_imcar"])
def test_a_graph_with_its_areas_in_another_order_is_caught(name):
    graph = mb.read_graph(inla_folder(name) / "graph.graph")
    order = np.random.default_rng(0).permutation(graph.n)
    wrong = {"graph": mb.Graph(graph.adjacency[order][:, order])}
    with pytest.raises(mb.InputError, match="do not follow the neighbours"):
        mb.translate(inla_folder(name) / "fit.rds", **given_beside(name) | wrong)


@pytest.mark.parametrize(("name", "words"), [("scotland_zip", "scale factor"), ("scotland_bym2", "PC prior of phi")])
def test_a_graph_with_one_more_link_is_caught(name, words):
    adjacency = mb.read_graph(inla_folder(name) / "graph.graph").adjacency.tolil()
    adjacency[0, 55] = adjacency[55, 0] = 1
    with pytest.raises(mb.InputError, match=words):
        mb.translate(inla_folder(name) / "fit.rds", graph=mb.Graph(adjacency))


def test_the_command(tmp_path, capsys):
    folder = inla_folder("sids_replicate")
    command = ["translate", str(folder / "fit.rds"), "--out", str(tmp_path)]
    assert main(command) == 2
    assert 'inla.write.graph(inla.read.graph(g), "map.graph")' in capsys.readouterr().err
    assert main([*command, "--graph", str(folder / "graph.graph")]) == 0
    assert "bym2(area, name='f_id'):iid(period)" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["config.toml", "map.graph", "table.csv"]


def outcome_of(attempt):
    """Any error but InputError fails the test, and so does taking half a gigabyte."""
    tracemalloc.start()
    try:
        attempt()
    except mb.InputError as error:
        return str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**29


def test_cut_and_altered_files_give_only_input_errors(tmp_path):
    raw, random = gzip.decompress((inla_folder("scotland_leroux") / "fit.rds").read_bytes()), np.random.default_rng(0)
    for end in random.integers(len(raw), size=3):
        (tmp_path / "fit.rds").write_bytes(raw[:end])
        with pytest.raises(mb.InputError, match=r"fit\.rds"):
            mb.translate(tmp_path / "fit.rds")
    # A false length or type matters where it is read, so the file ends soon after it.
    for at in random.integers(30_000, size=40):
        (tmp_path / "fit.rds").write_bytes(raw[:at] + random.bytes(4) + raw[at + 4 : at + 5000])
        assert outcome_of(lambda: mb.translate(tmp_path / "fit.rds"))
    changed = np.frombuffer(raw, np.uint8).copy()
    changed[random.integers(len(raw), size=3)] = random.integers(256, size=3)
    (tmp_path / "fit.rds").write_bytes(changed.tobytes())
    outcome_of(lambda: mb.translate(tmp_path / "fit.rds"))


def nodes_read(attempt, monkeypatch):
    """The numbers and texts that a translation looks at."""
    seen = {}
    with monkeypatch.context() as patch:
        for method in ("numbers", "strings"):

            def spy(self, read=getattr(RValue, method)):  # noqa: B008
                found = read(self)
                if len(found) and self.type.name in ("INT", "LGL", "REAL", "STR"):
                    seen[id(self._node)] = self._node
                return found

            patch.setattr(RValue, method, spy)
        attempt()
    return [node for node in seen.values() if node.type.name != "STR" or len(node.value) < 3]


def altered(node, random):
    value = node.value[: random.integers(len(node.value))] if random.random() < 0.25 else node.value.copy()
    if len(value) == len(node.value):
        odd = [0, -1, 2, 2**31 - 1, 10**6] + [np.nan, np.inf, 1e300, 0.5] * (node.type.name == "REAL")
        texts = ["", "besag", "table: 1", "expression: 9^9^9", "a\nb"]
        is_text = node.type.name == "STR"
        value[random.integers(len(value))] = (
            RNode(value[0].type, str(random.choice(texts))) if is_text else random.choice(odd)
        )
    return value


@pytest.mark.parametrize("name", ["scotland_leroux", "sids_shared_copy"])
def test_altered_values_give_only_input_errors(name, monkeypatch):
    fit, random = read_r_object(inla_folder(name) / "fit.rds", "inla"), np.random.default_rng(0)

    def attempt():
        translate_object(fit, Path("fit.rds"), given_beside(name).get("graph"), None, None)

    nodes, errors = nodes_read(attempt, monkeypatch), []
    for _ in range(25):
        with monkeypatch.context() as patch:
            for at in random.choice(len(nodes), 4, replace=False):
                patch.setattr(nodes[at], "value", altered(nodes[at], random))
            errors.append(outcome_of(attempt))
    assert any(errors)
    assert not [own for own in errors if own and "as an R-INLA fit" in own]
