"""A formula's structured terms and offsets, to the levels of each row."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from term_tables import dataset, of_rows, panel, term

import mbym_jax as mb
from mbym_jax.data.effects.packing import digest_parts, pack, unpack

from brought_tables import GRAPH, IDS
from samples import squares

TABLE = panel()
REGIONS = mb.Graph.from_edges([("west", "east"), ("east", "north"), ("north", "far")], ["west", "far", "east", "north"])


def test_terms_leave_the_fixed_effects_as_they_are():
    plain = dataset("x:cause + 0 + cause")
    data = dataset("x:cause + bym2(area) + 0 + offset(log(E)) + rw1(year):iid(area) + cause + offset(-x)")
    assert data.terms == plain.terms
    np.testing.assert_array_equal(data.design, plain.design)
    np.testing.assert_allclose(data.offset, np.log(TABLE["E"]) - TABLE["x"])
    assert (plain.effects, plain.offset, plain.periods) == ((), None, None)


def test_a_column_may_have_the_name_of_a_structure():
    data = dataset(
        "car + iid + iid(iid) + I(2 * offset)", TABLE.assign(car=TABLE["x"], iid=TABLE["year"], offset=TABLE["E"])
    )
    assert data.terms == ("Intercept", "car", "iid", "I(2 * offset)")
    assert [own.name for own in data.effects] == ["iid_iid"]


@pytest.mark.parametrize(
    ("right", "fixed", "names"),
    [
        ("icar(area):rw1(year) + rw1(year, name='trend')", [], ["icar_area_rw1_year", "trend"]),
        ("icar(area):rw1(year, name='both')", [], ["both"]),
        ("icar(area) * rw1(year)", [], ["icar_area", "rw1_year", "icar_area_rw1_year"]),
        ("icar(area) * rw1(year) - icar( area )", [], ["rw1_year", "icar_area_rw1_year"]),
        ("x * iid(area)", ["x"], ["iid_area", "x_iid_area"]),
        ("(iid(area) + icar(area)):ar1(year)", [], ["iid_area_ar1_year", "icar_area_ar1_year"]),
        ("rw1(year) + rw1(year, by=cause)", [], ["rw1_year", "rw1_year_2"]),
        ("rw1(year) + iid(area, name='rw1_year')", [], ["rw1_year_2", "rw1_year"]),
        ("iid(`a/b c`) + iid(area, year)", [], ["iid_a_b_c", "iid_area_year"]),
    ],
)
def test_operators_and_names(right, fixed, names):
    data = dataset(right, TABLE.assign(**{"a/b c": TABLE["region"]}))
    assert (list(data.terms[1:]), [own.name for own in data.effects]) == (fixed, names)


def test_a_product():
    data = dataset("rw2(year, scale=FALSE, free_trend=True):icar(area, sum_to_zero=F)")
    walk, field = data.effects[0].factors
    assert (walk.structure, walk.options, walk.graph) == ("rw2", {"scale": False, "free_trend": True}, None)
    assert (walk.levels.values.tolist(), of_rows(walk.levels)) == (
        [2016, 2017, 2019, 2021],
        list(map(str, TABLE["year"])),
    )
    assert (field.options, field.levels.labels) == ({"sum_to_zero": False}, {"area": tuple(IDS)})
    assert field.graph is data.graph
    assert of_rows(field.levels) == list(TABLE["area"])


def test_slopes():
    np.testing.assert_allclose(term("I(year - 2019):iid(area):x").slope, (TABLE["year"] - 2019) * TABLE["x"])
    np.testing.assert_array_equal(term("I(cause == 'lung'):iid(area)").slope, TABLE["cause"] == "lung")
    np.testing.assert_array_equal(term("on:iid(area)", TABLE.assign(on=TABLE["x"] > 0)).slope, TABLE["x"] > 0)


@pytest.mark.parametrize("call", ["icar(copy)", "iid(copy)", "rw1(step)", "iid(step, region)", "icar(zone, graph=g)"])
def test_rows_that_are_switched_off_need_no_level(call):
    on = TABLE["cause"] == "colon"
    table = TABLE.assign(
        on=on * 1, copy=TABLE["area"].where(on), step=TABLE["year"].where(on), zone=TABLE["region"].where(on)
    )
    levels = term(f"on:{call}", table, objects={"g": REGIONS}).factors[0].levels
    for (column, labels), at in zip(levels.labels.items(), np.unravel_index(levels.row, levels.shape), strict=True):
        assert np.array(labels)[at][on].tolist() == table[column][on].astype(str).str.removesuffix(".0").tolist()
    with pytest.raises(mb.InputError, match="row 1 has no value of"):
        term(call, table, objects={"g": REGIONS})


def test_the_order_of_names():
    table = TABLE.assign(
        band=TABLE.index % 3 * 5 + 5, kind=pd.Categorical(TABLE["region"], ["west", "-", "north", "east"])
    )
    for column, labels in {
        "cause": ("lung", "colon"),
        "region": ("east", "north", "west"),
        "band": ("5", "10", "15"),
        "kind": ("west", "north", "east"),
    }.items():
        copies, loaded, plain = dataset(
            f"ar1(year, by={column}) + ar1(year, loading='{column}') + iid({column})", table
        ).effects
        for levels in (copies.by, loaded.loading, plain.factors[0].levels):
            assert (levels.labels, of_rows(levels)) == ({column: labels}, list(map(str, table[column])))
    assert term("ar1(year, loading=relevel(region, 'west'))").loading.names == ("west", "east", "north")


def test_iid_of_several_columns():
    data = dataset("iid(area, year) + iid(region, year) + iid(area, region) + iid(area, year, sum_to_zero=True)")
    split, (grid,), (nested,), (summed,) = (own.factors for own in data.effects)
    assert [(own.levels.shape, own.graph is data.graph) for own in split] == [((12,), True), ((4,), False)]
    assert (grid.levels.shape, summed.levels.shape) == ((3, 4), (12, 4))
    cells = [f"{region} {year}" for region in grid.levels.labels["region"] for year in grid.levels.labels["year"]]
    assert np.array(cells)[grid.levels.row].tolist() == list(TABLE["region"] + " " + TABLE["year"].astype(str))
    assert (list(nested.levels.labels), nested.levels.size) == (["area_region"], 12)
    assert of_rows(nested.levels) == list(TABLE["area"] + ":" + TABLE["region"])


def test_a_dimension_always_has_the_same_labels_and_no_other_use():
    table = TABLE.rename(columns={"area": "id", "region": "area"}).assign(draw=TABLE["year"], zone=TABLE["region"])
    right = "rw1(x, bins=5) + rw1(x, bins=9) + iid(area) + ar1(draw) + rw1(year) + iid(year)"
    right += " + iid(zone, name='zone'):iid(id)"
    dims = [name for own in dataset(right, table, area="id").effects for name in own.factors[0].levels.labels]
    assert dims == ["x", "x_2", "area_2", "draw_2", "year", "year", "zone_2"]


def test_bins_are_those_of_r():
    """ave(x, cut(x, 5), FUN = median) in R, as inla.group has it. 2 and 4 lie on edges, and a bin is empty."""
    x = [0, 1, 2, 2, 2.5, 4, 4.5, 5, 5.5, 8.5, 10, 10]
    levels = term("rw1(x, bins=5)", TABLE.assign(x=np.resize(x, len(TABLE)))).factors[0].levels
    assert levels.values[levels.row[:12]].tolist() == [1.5] * 4 + [3.25] * 2 + [5] * 3 + [10] * 3
    assert levels.names == ("1.5", "3.25", "5", "10")


def test_an_order_that_the_formula_states():
    levels = term("rw1(factor(region, levels = c('west', 'north', 'south', 'east')))").factors[0].levels
    assert (levels.labels, levels.values.tolist()) == ({"region": ("west", "north", "east")}, [1, 2, 4])
    levels = term("rw1(factor(year, levels = 2015:2022), cyclic=TRUE)").factors[0].levels
    assert (levels.size, of_rows(levels)) == (8, list(map(str, TABLE["year"])))
    assert term("rw1(factor(year))").factors[0].levels.values.tolist() == [2016, 2017, 2019, 2021]
    assert term("rw1(cut(x, c(-9, -1, 0, 9)))").factors[0].levels.names == ("(-9,-1]", "(-1,0]", "(0,9]")


def test_a_second_map(tmp_path):
    squares(["west", "far", "east", "north"]).rename(columns={"area": "code"}).to_file(tmp_path / "regions.gpkg")
    for written in ("graph=g", "graph='g'", f"graph='{tmp_path / 'regions.gpkg'}', id='code'"):
        (factor,) = term(f"icar(region, {written})", objects={"g": REGIONS}).factors
        assert factor.levels.names == factor.graph.ids == ("west", "far", "east", "north")
        assert of_rows(factor.levels) == list(TABLE["region"])


def test_a_second_graph_of_the_same_areas_is_put_in_their_order():
    line = list(pairwise(IDS))
    graphs = {"same": mb.Graph.from_edges(line, IDS[::-1]), "more": mb.Graph.from_edges([*line, IDS[0:3:2]], IDS[::-1])}
    data = dataset("icar(area, graph=same) + icar(area, graph=more)", objects=graphs)
    same, more = (own.factors[0] for own in data.effects)
    assert same.graph is data.graph
    assert np.argwhere((more.graph.adjacency - GRAPH.adjacency).toarray()).tolist() == [[0, 2], [2, 0]]
    assert (more.levels.labels, of_rows(more.levels)) == ({"area": tuple(IDS)}, list(TABLE["area"]))


def test_the_rows_of_a_matrix(caplog):
    objects = {"areas": GRAPH.laplacian, "five": np.diag([1, 2, 3, 4, -5]), "four": np.eye(4)}
    table = TABLE.assign(node=TABLE["year"] - 2015 - (TABLE["year"] > 2020))
    data = dataset("generic0(area, C=areas) + generic1(node, C=five) + generic0(year, C=four)", table, objects=objects)
    areas, nodes, years = (own.factors[0] for own in data.effects)
    assert areas.graph is data.graph
    assert (nodes.levels.size, nodes.levels.row.tolist()) == (5, (table["node"] - 1).tolist())
    assert of_rows(years.levels) == list(map(str, table["year"]))
    assert 'in this order: "2016", "2017"' in caplog.text
    without_map = dataset("generic0(area, C=areas)", objects=objects, file=None, order="rows")
    assert (without_map.graph.adjacency != GRAPH.adjacency).nnz == 0


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("icar(region)", "a spatial structure on a column that is not the map's"),
        ("icar(shifted)", "a spatial structure on a column that is not the map's"),
        ("rw1(region)", "names without an order"),
        ("rw1(factor(region))", "names without an order"),
        ("rw1(area)", "names without an order"),
        ("rw1(I(year > 2018) * 1)", "has 2 levels"),
        ("rw1(year, cyclic=True)", 'from "2017" to "2019" is longer than others. Name every level'),
        ("rw2(close)", "are too close"),
        ("rw1(x, bins=2)", "bins must be from 3"),
        ("rw1(x, bins=2.5)", "bins must be a whole number"),
        ("rw1(x, bins=year)", "bins must be a whole number"),
        ("iid(x, bins=5)", 'no argument "bins"'),
        ("rw1(year, cylic=True)", 'no argument "cylic" (nearest: "cyclic")'),
        ("rw1(year, scale.model=TRUE)", 'it is "scale" here'),
        ("rw1(year, hyper=list(prec=pc))", "priors go under"),
        ("rw1(year, replicate=area)", ":iid(column)"),
        ("rw1(year, cyclic='yes')", "cyclic must be True or False"),
        ("rw1(year, scale=T, scale=F)", "scale is given twice"),
        ("rw1(year, name=trend)", "name must be text in quotes"),
        ("rw1(yaer)", 'no column "yaer" (nearest: "year")'),
        ("rw1()", "needs a column"),
        ("rw1(3)", "3 is not a column"),
        ("rw1(year, x)", "takes one column"),
        ("rw3(year)", "or a structure: "),
        ("f(year, model='rw1')", "rw1(year) for f("),
        ("I(iid(area))", "iid() cannot be part of an expression"),
        ("iid(iid(area))", "iid() cannot be part of an expression"),
        ("iid(eval('1'))", "calls eval()"),
        ("iid(area, by=open('x'))", "calls open()"),
        ("offset(exec('1'))", "calls exec()"),
        ("icar(area, graph=open('x'))", "must be a file's path in quotes"),
        ("iid(area):rw1(year):iid(cause)", "at most two structures"),
        ("rw1(year):iid(year)", 'the column "year" twice'),
        ("rw1(year, by=year)", 'the column "year" twice'),
        ("cause:rw1(year)", "write by=cause"),
        ("factor(year):iid(area)", "holds names"),
        ("poly(x, 2):iid(area)", "one value for each row"),
        ("2:iid(area)", "one value for each row"),
        ("I(0 * x):iid(area)", "slope is 0 in every row"),
        ("log(x):iid(area)", "the slope comes to nan"),
        ("icar(area, by=cause, loading=region)", "not both"),
        ("mbym(area):rw1(year, by=region)", "takes no by="),
        ("mbym(area):iid(cause)", 'each level of "cause" already'),
        ("icar(area, by=x)", "the limit is 64"),
        ("iid(area, name='a'):rw1(year, name='b')", "one name="),
        ("iid(area, name='a') * rw1(year)", 'both named "a"'),
        ("iid(area, name='a') + rw1(year, name='a_sigma')", "which clash"),
        *((f"iid(area, name='{name}')", "has another use") for name in ("beta", "effect", "sigma", "chain", "fixed")),
        *((f"iid(area, name='{name}')", "starts with a letter") for name in ("", "a/b", "a.b", "1", "_a", "a b")),
        ("icar(region, graph=h)", '"h" is not among objects'),
        ("icar(region, graph='absent.gpkg')", "absent.gpkg"),
        ("icar(cause, graph=g)", 'area "lung" is not in'),
        ("generic0(area)", "needs its matrix"),
        ("generic0(area, C=m)", "C has 2 rows, and there are 12 areas"),
        ("generic0(year, C=m)", "C has 2 rows, and year has 4 levels"),
        ("x - offset(x)", "subtracts offset(x)"),
        ("offset(log(0 * E))", "row 1: it comes to -inf"),
        ("offset(region)", "an offset must be numbers"),
        ("offset(x, E)", "takes one argument"),
        (" + ".join(f"I(x^{power}):iid(area)" for power in range(33)), "the limit is 32"),
    ],
    ids=lambda text: text[:40],
)
def test_faults_are_named(right, message):
    table = TABLE.assign(
        copy=TABLE["area"], shifted=np.roll(TABLE["area"], 4), close=TABLE["year"] + 1e-9 * TABLE.index
    )
    with pytest.raises(mb.InputError, match=re.escape(message)):
        dataset(right, table, objects={"g": REGIONS, "m": np.eye(2)}, totals="keep")


def test_sizes_past_the_limits():
    table = pd.DataFrame({"area": IDS[0], "cause": "a", "E": 1, "y": 1, "x": np.arange(10_001)})
    table["z"] = table["x"]
    for right, message in [("rw1(x)", "the limit is 10,000"), ("iid(x):iid(z)", "the limit is 5,000,000")]:
        with pytest.raises(mb.InputError, match=message):
            dataset(right, table, totals="keep")


RICH = "x:icar(area, by=cause):rw1(year, scale=False) + bym2(region, graph=g) + generic0(year, C=m, loading=cause)"


def rich(table=TABLE, right=RICH, regions=("west", "far", "east", "north"), matrix=(1, 2, 3, 4)):
    objects = {
        "g": squares(regions).rename(columns={"area": "region"}),
        "m": sparse.diags_array(np.array(matrix, float)),
    }
    return dataset(f"{right} + offset(z)", table.assign(z=table.get("z", 1)), time="year", objects=objects)


def test_packed_terms_come_back(tmp_path):
    data = rich()
    np.savez(tmp_path / "terms.npz", **pack(data))
    with np.load(tmp_path / "terms.npz", allow_pickle=False) as arrays:
        back = unpack(arrays, GRAPH)

    def plain(value):
        if isinstance(value, mb.Graph):
            return value is GRAPH or [value.digest, list(value.geometry), value.geometry.crs]
        if isinstance(value, np.ndarray | sparse.sparray):
            return (value.toarray() if sparse.issparse(value) else value).tolist()
        if isinstance(value, tuple):
            return tuple(map(plain, value))
        return {key: plain(own) for key, own in vars(value).items()} if hasattr(value, "__dict__") else value

    assert set(back) == {"effects", "periods", "offset", "weights", "sd"}
    assert all(plain(value) == plain(getattr(data, name)) for name, value in back.items())


def test_the_digest_covers_what_the_terms_hold():
    changes = [
        {},
        {"table": TABLE.assign(x=TABLE["x"] + 1)},
        {"table": TABLE.assign(z=2)},
        {"table": TABLE.replace({"year": {2021: 2022}})},
        {"right": RICH.replace("False", "True")},
        {"regions": ("far", "west", "east", "north")},
        {"matrix": (1, 2, 3, 5)},
    ]
    digests = [b"".join(digest_parts(rich(**change))) for change in [*changes, {}]]
    assert len(set(digests)) == len(changes)
    assert digest_parts(dataset("x")) == []
