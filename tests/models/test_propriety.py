"""Improper posteriors, and terms that the data cannot tell apart. Nothing here samples."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, sparse

import mbym_jax as mb
from mbym_jax.linalg.subspaces.span import Span
from mbym_jax.models import separation

import dense
from samples import ADJACENCY, GRAPH, lattice, problem

YEARS = np.array([2001, 2002, 2004, 2005, 2009])
LATTICE = lattice(3, 3)
FLAT = {"intercept": "flat"}


def panel(graph=LATTICE):
    table = pd.MultiIndex.from_product([graph.ids, YEARS, ["a", "b"]], names=["area", "year", "sex"]).to_frame(
        index=False
    )
    rng = np.random.default_rng(0)
    return table.assign(
        y=rng.poisson(9, len(table)) + 1.0,
        E=10,
        x=rng.normal(size=len(table)),
        copy="c" + table["area"],
        region=table["area"].astype(int) % 3,
        cell=table["area"] + " " + table["year"].astype(str),
        male=(table["sex"] == "b") * 1,
        one="all",
    )


TABLE = panel()


def prepared(right, table=TABLE, graph=LATTICE, **settings):
    return problem(table, graph, f"y ~ {right}", **{"outcome": None, "totals": "keep", "time": "year"} | settings)


def changed(rows, value):
    return TABLE.assign(y=TABLE["y"].mask(TABLE.eval(rows), value))


def walk(order, sum_to_zero=True, free_trend=True):
    """A matrix with the null space of a walk's precision, and its constraints."""
    differences = np.diff(np.eye(5), axis=0) / np.diff(YEARS)[:, None]
    root = differences if order == 1 else np.diff(differences, axis=0)
    return root.T @ root, np.array([np.ones(5), YEARS - YEARS.mean()])[[sum_to_zero, not free_trend]]


def icar(sum_to_zero=True, scale=True, per_component=True):
    islands = ADJACENCY.sum(axis=1) == 0
    labels = sparse.csgraph.connected_components(ADJACENCY)[1]
    sums = np.array([labels == own for own in np.unique(labels[~islands])]) if per_component else np.ones((1, 13))
    return dense.laplacian(ADJACENCY) + scale * np.diag(islands), sums[: 13 * sum_to_zero] * 1.0


FACTORS = {
    "iid(area)": (np.eye(13), np.zeros((0, 13))),
    "icar(area)": icar(),
    "icar(area, sum_to_zero=F)": icar(sum_to_zero=False),
    "icar(area, scale=F, per_component=F)": icar(scale=False, per_component=False),
    "iid(year)": (np.eye(5), np.zeros((0, 5))),
    "rw1(year)": walk(1),
    "rw1(year, sum_to_zero=F)": walk(1, sum_to_zero=False),
    "rw2(year)": walk(2),
    "rw2(year, sum_to_zero=F)": walk(2, sum_to_zero=False),
    "rw2(year, free_trend=F)": walk(2, free_trend=False),
}


def dense_flat_directions(across, along):
    """An orthonormal basis ``(year and area, direction)``."""
    (first, on_first), (second, on_second) = FACTORS[across], FACTORS[along]
    return linalg.null_space(
        np.vstack([np.kron(second, first), np.kron(np.eye(5), on_first), np.kron(on_second, np.eye(13))]), 1e-10
    )


@pytest.mark.parametrize("across", list(FACTORS)[:4])
def test_a_products_flat_directions_are_a_basis_of_the_dense_null_space(across):
    for along in list(FACTORS)[4:]:
        (term,) = prepared(f"0 + {across}:{along[:-1]}, by=sex)", panel(GRAPH), GRAPH).model.terms
        ours, expected = term.flat_directions().toarray(), np.kron(np.eye(2), dense_flat_directions(across, along))
        assert ours.shape == expected.shape
        if ours.size:
            assert np.linalg.matrix_rank(ours) == ours.shape[1]
            np.testing.assert_allclose(expected @ (expected.T @ ours), ours, atol=1e-9)


def is_proper(moves, y):
    """By Stiemke's theorem: the zeros' moves have a positive combination that the other rows' moves cancel."""
    moves, y = moves[~np.isnan(y)], y[~np.isnan(y)]
    bounds = [(1, None) if own == 0 else (None, None) for own in y]
    balance = optimize.linprog(np.zeros(len(y)), A_eq=moves.T, b_eq=np.zeros(moves.shape[1]), bounds=bounds)
    return np.linalg.matrix_rank(moves, 1e-9) == moves.shape[1] and balance.success


@pytest.mark.parametrize(
    ("across", "along", "dense_limit"),
    [
        ("iid(area)", "rw2(year)", 300),
        ("icar(area)", "rw2(year, sum_to_zero=F)", 0),
        ("icar(area, scale=F, per_component=F)", "rw1(year)", 300),
        ("icar(area, sum_to_zero=F)", "rw1(year)", 0),
    ],
)
def test_refusals_agree_with_a_dense_criterion_on_sparse_data(across, along, dense_limit, monkeypatch):
    monkeypatch.setattr(separation, "DENSE_LIMIT", dense_limit)
    table, rng, verdicts = panel(GRAPH).query("sex == 'a'"), np.random.default_rng(1), []
    cells = np.searchsorted(YEARS, table["year"]) * 13 + pd.factorize(table["area"])[0]
    moves = np.column_stack([np.ones(65), dense_flat_directions(across, along)[cells]])
    for share in np.linspace(0.02, 0.85, 8):
        y = rng.choice([np.nan, 0, 3], 65, p=[share / 2, share / 2, 1 - share])
        try:
            verdicts.append(bool(prepared(f"{across}:{along}", table.assign(y=y), GRAPH, **FLAT)))
        except mb.InputError as error:
            verdicts.append("improper" not in str(error))
        assert verdicts[-1] == is_proper(moves, y)
    assert len(set(verdicts)) == 2


def test_a_dependence_is_found_among_columns_that_are_nearly_dependent():
    differences = sparse.csr_array(sparse.eye_array(5000, 4999) - sparse.eye_array(5000, 4999, k=-1))
    ramp = np.linspace(-1, 1, 5000)[:, None]
    assert Span(sparse.hstack([differences, ramp + 1])).dependence() is None
    columns = sparse.hstack([differences, ramp])
    weights = Span(columns).dependence()
    assert abs(columns @ weights).max() < 1e-6 * abs(weights[-1])


TYPE_2 = "iid(area):rw2(year)"
ZIP = {"family": "zero_inflated_poisson"}


@pytest.mark.parametrize(
    ("right", "settings", "message"),
    [
        (
            "bym2(area) + rw1(year) + iid(area):rw1(year, sum_to_zero=F)",
            FLAT,
            r'improper: iid\(area\):rw1.*"iid_area_rw1_year"\) and the fixed effect "Intercept" share.*=True',
        ),
        (
            "x + rw2(year) + icar(area, sum_to_zero=F):iid(year)",
            {},
            r'improper: rw2\(year\) .*"icar_area_iid_year"\) share',
        ),
        ("rw2(year) + icar(area, sum_to_zero=F):iid(year)", FLAT, r'"Intercept" share.*also runs through rw2\(year\)'),
        (
            "icar(area):rw1(year, sum_to_zero=F)",
            FLAT | {"table": changed("area == '4'", 0)},
            '"Intercept" share a flat direction that moves only rows in area "4"',
        ),
        ("x + year + rw2(year)", FLAT | {"fixed": "flat"}, r'"rw2_year"\) and the fixed effect "Intercept", "year" sh'),
        (f"rw2(year) + {TYPE_2}", {}, 'free_trend=False in "rw2_year", or set free_trend=False in "iid_area_rw2_year"'),
        (TYPE_2, {"table": changed("area == '4'", np.nan)}, 'in area "4" has a flat level or trend'),
        (TYPE_2, {"table": changed("area == '4'", 0).query("area != '4' or year == 2001")}, 'in area "4" has a flat'),
        (TYPE_2, {"table": changed("area == '4'", 0)} | ZIP, 'in area "4" has a flat'),
        (
            "0 + iid(area):rw2(year, sum_to_zero=F)",
            {"table": changed("area == '4' and year > 2001", np.nan)},
            'in area "4" has a flat',
        ),
        ("0 + iid(area):rw1(year, sum_to_zero=F)", {"table": changed("area == '4'", 0)}, 'in area "4" has a flat'),
        ("rw2(year, by=sex)", {"table": changed("sex == 'b'", np.nan)}, 'in sex "b" has a flat'),
        ("x + x:icar(area, sum_to_zero=F)", {"fixed": "flat"}, 'and the fixed effect "x" share'),
        ("icar(area, sum_to_zero=F, loading=sex)", FLAT, 'where the loading of "b" nears 1'),
        ("icar(area, loading=sex)", {"loading": "flat"}, "the loadings of icar.* have a flat prior"),
        ("iid(sex)", FLAT | {"sigma": "flat"}, "may be improper: iid_sex_sigma has a flat prior.*only 1 contrast "),
        ("iid(region) + rw1(region)", FLAT | {"sigma": "flat"}, "have flat priors.*only 2 contrasts"),
        (
            "iid(area, by=sex)",
            {"sigma": "flat", "table": changed("sex == 'b' and area != '4'", 0)},
            'iid_area_sigma for "b" has a flat prior',
        ),
        ("iid(area) + iid(copy)", {}, r'iid\(area\) \("iid_area"\) and iid\(copy\) .* cannot be told apart'),
        ("iid(area):iid(year) + iid(cell)", {}, "cannot be told apart"),
        ("rw1(year) + rw1(I(2 * year), scale=F)", {}, "cannot be told apart"),
        ("x:iid(area) + I(-3 * x):iid(copy)", {}, "cannot be told apart"),
        ("bym(area) + bym2(area)", {}, "cannot be told apart"),
        ("icar(area)", {"latent": "icar"}, "the effect of latent and icar.*cannot be told apart"),
        ("icar(area) + generic0(area, C=C, sum_to_zero=T)", {"objects": {"C": 2 * LATTICE.laplacian}}, "told apart"),
        ("icar(area):ar1(year) + ar1(year):icar(area, scale=F)", {}, "cannot be told apart"),
        ("iid(year) + ar1(year)", {"rho": 0}, "cannot be told apart"),
        ("iid(area) + iid(area, sex)", {"table": changed("sex == 'b'", np.nan)}, "cannot be told apart"),
        ("iid(one)", {}, "has one level"),
        ("male:iid(sex)", {}, "has one level"),
    ],
)
def test_refusals_name_their_terms(right, settings, message):
    with pytest.raises(mb.InputError, match=message):
        prepared(right, **settings)


ABOUT_ROWS = "rows for one|predicted|uneven"
GAUSSIAN = {"family": "gaussian", "expected": None, "sigma": "pc(1, 0.01)"}


@pytest.mark.parametrize(
    ("right", "settings", "message"),
    [
        (
            "bym2(area) + rw1(year) + icar(area):rw1(year, sum_to_zero=F)",
            FLAT,
            r"The structured part of bym2\(area\) .* is absorbed by icar\(area\):rw1",
        ),
        ("year + rw2(year)", {}, r'only the sum of rw2\(year\) .*"year", which a wide prior alone'),
        ("year + rw2(year)", {"preset": "inla"}, "which a wide prior alone"),
        ("iid(area):rw1(year, sum_to_zero=F)", {}, '"Intercept", which a wide prior alone'),
        ("iid(area) + bym2(area)", {}, "Part of the covariance of iid.* and bym2.* is the same"),
        ("icar(area):rw1(year) + bym2(area):rw1(year)", {}, "Part of the covariance"),
        ("iid(area, year, sex)", GAUSSIAN, "only the priors tell that from the noise"),
        ("factor(region) + iid(region)", {}, r"All of iid\(region\) .* is absorbed by the fixed effects"),
        ("sex + iid(area)", {"table": changed("sex == 'b'", 0)} | ZIP, 'The level "b" of "sex" has no cases'),
        ("sex + iid(area)", {"table": changed("sex == 'b'", 1), "family": "hurdle_poisson"}, '"sex" has no count'),
    ],
)
def test_overlaps_get_one_notice(right, settings, message, caplog):
    prepared(right, **settings)
    (said,) = (text for text in caplog.messages if not re.search(ABOUT_ROWS, text))
    assert re.search(message, said)


MAIN = "x + icar(area) + iid(area) + rw1(year) + iid(year)"


@pytest.mark.parametrize(
    ("right", "settings"),
    [
        *((f"{MAIN} + {one}(area):{other}(year)", FLAT) for one in ("iid", "icar") for other in ("iid", "rw1")),
        ("bym2(area) + rw2(year) + iid(year) + icar(area):rw2(year)", FLAT),
        ("year + rw2(year, free_trend=F) + year:iid(area) + iid(area)", FLAT | {"fixed": "flat"}),
        ("year + rw2(year)", {"fixed": "normal(0, 0.1)"}),
        ("sex + icar(area, loading=sex) + male:icar(area) + ar1(year) + iid(year)", {}),
        ("0 + icar(area, sum_to_zero=F, loading=sex)", {}),
        ("iid(area) + iid(copy)", {"priors": {"iid_copy": {"sigma": 0.1}}}),
        ("ar1(year, name='a') + ar1(year, name='b')", {"priors": {"a": {"rho": 0.9}, "b": {"rho": 0.2}}}),
        ("iid(region) + icar(area) + rw1(year)", FLAT | {"sigma": "flat"}),
        ("iid(area, year)", GAUSSIAN | {"noise": "flat"}),
        ("iid(area, year, sex)", GAUSSIAN | {"sd": "E"}),
        # Either way that its trend goes, it raises the risk of some years, in which counts of 0 then hold it.
        (TYPE_2, {"table": changed("area == '4'", 0)}),
        # The trend turns about the middle of all the years, so one count holds it.
        (TYPE_2, {"table": changed("area == '4' and year > 2001", np.nan)}),
        ("iid(year) + rw1(year)", {"table": changed("year not in [2002, 2005]", np.nan)}),
    ],
)
def test_sound_models_pass_in_silence(right, settings, caplog):
    prepared(right, **settings)
    assert not [text for text in caplog.messages if not re.search(ABOUT_ROWS, text)]
