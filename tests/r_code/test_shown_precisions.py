"""What misc$configs shows: a layout is held against its precision, and its graph needs no flag. R is not needed."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from made_up_inla import AREA, AREAS, LAPLACIAN, NORMAL, YEAR, F, MadeUp, W
from r_cases import translated, with_configs
from scipy import linalg, special

import mbym_jax as mb
from mbym_jax.data.files.r_objects import RValue, read_r_objects
from mbym_jax.inla.translate import translate_object

K, IDENTITY, DEGREES = 3, np.eye(AREAS), np.diag(W.sum(axis=1))
SPATIAL = np.linalg.pinv(LAPLACIAN) / np.exp(np.log(np.linalg.pinv(LAPLACIAN).diagonal()).mean())
BELOW = [1, 2, 2], [0, 0, 1]
SUMS = np.kron(np.eye(2 * K)[K:], np.ones((1, AREAS)))


def of_inlamsm(theta):
    correlation = np.eye(K)
    if len(theta) > K:
        correlation[BELOW] = correlation.T[BELOW] = np.tanh(theta[K:] / 2)
    return np.linalg.inv(correlation) * np.exp((theta[:K, None] + theta[:K]) / 2)


def loadings(theta):
    lower = np.diag(np.exp(theta[:K]))
    lower[BELOW] = theta[K:]
    vectors, values, _ = np.linalg.svd(lower)
    return values[:, None] * vectors.T


def m_model(matrix, theta, precision):
    factors = linalg.block_diag(*(np.linalg.inv(precision(share)) for share in special.expit(theta[:K])))
    mixing = np.kron(matrix.T, IDENTITY)
    return np.linalg.inv(mixing @ factors @ mixing.T)


def car(alpha):
    return DEGREES - alpha * W


def sparse_bym(theta):
    phi, matrix = special.expit(theta[:K]), loadings(theta[K:])
    noise = np.hstack([np.eye(K), -(matrix * np.sqrt(phi)).T])
    noise = np.linalg.solve((matrix * np.sqrt(1 - phi)).T, noise)
    spatial = np.kron(np.diag([0] * K + [1] * K), np.linalg.pinv(SPATIAL, 1e-10))
    return np.kron(noise.T @ noise, IDENTITY) + spatial + 1e-4 * np.eye(2 * K * AREAS)


# Each model's number of hyperparameters, and its precision.
PRECISIONS = {
    "inlamsm:imcar": (6, lambda theta: np.kron(of_inlamsm(theta), LAPLACIAN)),
    "inlamsm:indimcar": (3, lambda theta: np.kron(of_inlamsm(theta), LAPLACIAN)),
    "inlamsm:pmcar": (7, lambda theta: np.kron(of_inlamsm(theta[1:]), car(special.expit(theta[0])))),
    "inlamsm:indpmcar": (4, lambda theta: np.kron(of_inlamsm(theta[1:]), car(special.expit(theta[0])))),
    "inlamsm:mmodel": (12, lambda theta: m_model(theta[K:].reshape(K, K, order="F"), theta, car)),
    "bigdm:pcar": (9, lambda theta: m_model(loadings(theta[K:]), theta, car)),
    "bigdm:lcar": (9, lambda theta: m_model(loadings(theta[K:]), theta, lambda a: a * LAPLACIAN + (1 - a) * IDENTITY)),
    "bigdm:icar": (6, lambda theta: np.kron(np.linalg.inv(loadings(theta).T @ loadings(theta)), LAPLACIAN)),
    "note:sparse": (9, sparse_bym),
    "note:dense": (
        9,
        lambda theta: m_model(loadings(theta[K:]), theta, lambda a: np.linalg.inv(a * SPATIAL + (1 - a) * IDENTITY)),
    ),
}


def shown(name, change=lambda theta: theta):
    count, precision = PRECISIONS[name]
    term = F("f(cell, model=m)", "RGeneric2", AREA + AREAS * (YEAR % K), K * AREAS, hyper=(NORMAL,) * count)
    if name == "note:sparse":
        term = replace(term, text="f(cell, model=m, extraconstr=sums)", size=2 * K * AREAS, sums=SUMS)
    made_up, thetas = MadeUp([term], {"cell": term.node + 1}), np.random.default_rng(0).normal(0, 0.5, (2, count))

    def without_rounding(theta):
        matrix = precision(change(theta))
        return np.where(abs(matrix) < 1e-9, 0, matrix)

    return made_up, with_configs(made_up, thetas, without_rounding)


@pytest.mark.parametrize("name", PRECISIONS)
def test_the_precision_picks_the_model_and_gives_its_graph(name):
    package, given = name.partition(":")[0], {"graph": W if name == "note:dense" else None, "run_r": False}
    translation = translated(*shown(name), layout=package, **given)
    assert np.array_equal(translation.keywords["graph"].adjacency.toarray(), W)
    assert "The precision of f(cell), from misc$configs, is that of" in str(translation)
    assert (translation.keywords.get("structure") == "leroux") == (name == "bigdm:lcar")
    with pytest.raises(mb.InputError, match=r"differs from that model's by .* --run-r without --layout"):
        translated(*shown(name, lambda theta: np.roll(theta, 1)), layout=package, **given)


def test_a_layout_that_names_another_model_is_refused():
    with pytest.raises(mb.InputError, match="is not bigDM's M-model of proper CARs"):
        translated(*shown("bigdm:lcar"), layout="bigdm:pcar", run_r=False)


def test_a_bym_has_its_graph_in_its_second_half():
    term = F("f(area, model='bym', graph='map.adj')", "BYM model", AREA, AREAS, hyper=(NORMAL,) * 2, has_parts=True)
    made_up = MadeUp([term])
    joint = np.block([[IDENTITY, -IDENTITY], [-IDENTITY, IDENTITY + LAPLACIAN]])
    with pytest.raises(mb.InputError, match="Pass that file with --graph"):
        made_up.translated()
    contents = with_configs(made_up, [np.zeros(2)], lambda theta: joint)
    assert np.array_equal(made_up.translated(contents).keywords["graph"].adjacency.toarray(), W)
    with pytest.raises(mb.InputError, match="not the one that the file holds"):
        made_up.translated(contents, graph=1 - IDENTITY)


@pytest.mark.slow
def test_the_graph_in_r_inlas_own_configs_is_the_one_that_it_was_given(reference_data, monkeypatch):
    fit = read_r_objects(reference_data / "reference/inla_current/combinations/fit.rds")[""]
    whole = translate_object(fit, Path("fit.rds"), None, None, None)
    monkeypatch.setattr("mbym_jax.inla.translate.source.scope.inner_frame", lambda fit: RValue())
    monkeypatch.setattr(RValue, "variable", lambda self, name: RValue())
    without = translate_object(fit, Path("fit.rds"), None, None, None)
    assert "R-INLA's precision shows the graph of f(area)." in without.checks
    assert without.keywords["graph"].digest == whole.keywords["graph"].digest
