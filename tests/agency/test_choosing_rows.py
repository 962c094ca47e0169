"""``rows``, ``[graph] rows`` and ``off_map``, and maps or tables with several levels of areas."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import mbym_jax as mb

from agency_tables import AGES, WEEKS, advice, agency, counts_by, grid, read, true_counts
from brought_tables import GRAPH, IDS, saved
from samples import squares

TABLE = grid(sex=["M", "F"], age=AGES, year=[2009, 2010, 2011]).assign(
    flag=lambda frame: np.where(frame.index % 7 == 0, "p", ""), share=lambda frame: frame.index / 100 - 1
)
KEEPS = {
    "sex == 'F' & year >= 2010": "sex == 'F' and year >= 2010",
    '!(age %in% c("0-14", "65+")) | year == 2009': "age not in ['0-14', '65+'] or year == 2009",
    "year %in% 2010:2011 & flag != 'p'": "year > 2009 and flag != 'p'",
    "is.na(flag)": "flag == ''",
    "year == max(year) & y > median(y)": "year == 2011 and y > y.median()",
    "age >= '45-64'": "age in ['45-64', '65+']",
    "year == '2010' | share > -0.5 & share < 0.5": "year == 2010 or -0.5 < share < 0.5",
    "`SEX` == 'M' & y / pop > 2e-3": "sex == 'M' and y / pop > 2e-3",
}


@pytest.mark.parametrize(("rows", "query"), KEEPS.items())
@pytest.mark.parametrize("as_file", [False, True])
def test_rows_keeps_what_pandas_does(rows, query, as_file, tmp_path):
    table = saved(tmp_path, TABLE.to_csv(index=False, sep=";", decimal=",")) if as_file else TABLE
    kept, dataset = TABLE.query(query), read(table, rows=rows)
    assert list(dataset.lower) == list(kept["y"])
    assert f"{len(kept)} used, {len(TABLE) - len(kept)} left out" in dataset.read[0]


@pytest.mark.parametrize(
    ("periods", "rows"),
    [
        (WEEKS[:4], "t >= '2020-11-10'"),
        (list(pd.to_datetime(WEEKS[:4])), "'2020-11-16' <= t"),
        (["13/11/2020", "28/12/2020", "02/01/2021", "21/01/2021"], "t > '31/12/2020'"),
        (["Nov 2020", "Dec 2020", "Jan 2021", "Feb 2021"], "t > 'Dec 2020'"),
        (["Total", "2019", "2020", "2021"], "t != 'Total' & t >= 2020"),
    ],
)
def test_periods_are_compared_in_their_order(periods, rows):
    table = grid(t=periods)
    assert list(read(table, time="t", rows=rows).lower) == list(table[table["t"].isin(periods[2:])]["y"])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("sex = 'F'", "Write == to compare"),
        ("sex == 'F' and year > 2009", 'write & for "and"'),
        ("sexe == 'F'", 'no column "sexe" .nearest: "sex"'),
        ("year", "is not true or false in each row"),
        ("year > 2020", "keeps no row"),
        ("sex > 2", "holds no numbers"),
        ("", "it is empty"),
        ("year >=", "lacks a term"),
        ("year > 'spring'", "cannot be put in order"),
        ("system('date') == 1", "which is not known"),
        ("sex.str.len() > 0", "which is not known"),
    ],
)
def test_a_faulty_condition_is_named(rows, message):
    with pytest.raises(mb.InputError, match=f'rows = ".*{message}'):
        read(TABLE, rows=rows)


def test_a_misspelt_value_and_a_missing_cell_get_a_notice(caplog):
    assert len(read(TABLE, rows="age %in% c('0-14', '65 +')").lower) == len(TABLE) / 4
    assert 'looks for "65 +" (nearest: "65+")' in caplog.text
    assert len(read(TABLE.assign(share=TABLE["share"].mask(TABLE.index < 3)), rows="share < 9").lower) == len(TABLE) - 3
    assert "leaves out 3 such rows" in caplog.text


def test_rows_that_are_left_out_may_hold_anything_and_the_others_keep_their_numbers(tmp_path):
    text = "area,unit,y,pop\nEU,rate,1.5%,\n" + "".join(f"{area},NR,{at},100\n" for at, area in enumerate(IDS))
    assert read(saved(tmp_path, text), rows="unit == 'NR'").lower.sum() == 66
    with pytest.raises(mb.InputError, match="row 14, column"):
        read(saved(tmp_path, text.replace(",11,", ",-3,")), rows="unit == 'NR'")


def test_regions_among_the_districts(caplog):
    assert agency("rows_off_map").lower.sum() == 4673
    assert '4 rows with "N0", "R1", "R2" and 1 more in "Code" (rows 2, 3, 8, 13) are totals' in caplog.text
    assert agency("rows_off_map", rows="Kind == 'District'", totals="keep").lower.sum() == 4673


DISTRICTS = grid(300, year=[2020, 2021]).assign(parent=lambda frame: "R" + (frame.index // 2 % 3).astype(str))
REGIONS = DISTRICTS.groupby(["parent", "year"], as_index=False)[["y", "pop"]].sum().rename(columns={"parent": "area"})
TIERS = {
    "shuffled": pd.concat([DISTRICTS, REGIONS]).drop(columns="parent").sample(frac=1, random_state=0),
    "one region, by a column": pd.concat([REGIONS[:2], DISTRICTS]),
    "under their districts": pd.concat([DISTRICTS, REGIONS[2:].assign(parent=REGIONS["area"])])
    .sort_values("parent", kind="stable")
    .drop(columns="parent"),
    "by the start of the id": pd.concat(
        [DISTRICTS[:18].groupby("year", as_index=False)[["y", "pop"]].sum().assign(area="A0"), DISTRICTS[::-1]]
    ),
    "rounded": pd.concat([DISTRICTS, REGIONS.assign(y=REGIONS["y"].round(-1))]),
}


@pytest.mark.parametrize("table", TIERS.values(), ids=TIERS)
def test_regions_are_found_wherever_they_stand(table):
    assert counts_by(read(table, time="year"), "area", "year") == true_counts(DISTRICTS, "area", "year")


@pytest.mark.parametrize("mean", [0.3, 3, 300])
@pytest.mark.parametrize("population", ["pop", None])
def test_a_slip_in_an_id_is_never_taken_for_a_region(mean, population):
    for seed in range(12):
        table = grid(mean, seed).replace({IDS[seed]: "A99"}).assign(pop=100 if seed % 2 else lambda frame: frame["pop"])
        with pytest.raises(mb.InputError, match='area "A99" is not in'):
            read(table, population=population)


def test_off_map_says_how_many_cases_went(caplog):
    table = pd.concat([grid(), pd.DataFrame({"area": ["abroad", None], "y": [7, 5]})])
    with pytest.raises(mb.InputError, match="leaves out 2 rows, with 12 cases") as refusal:
        read(table.fillna({"area": "unknown"}))
    dataset = read(table, **advice(refusal.value, "off_map"))
    assert list(dataset.lower) == list(grid()["y"])
    assert "off_map leaves out 2 rows, with 12 cases" in caplog.text
    assert "2 left out (2 off the map)" in dataset.read[0]


def test_off_map_does_not_hide_the_wrong_column():
    table = grid().assign(area=lambda frame: "X" + frame["area"].str[1:] + "b")
    for keys in ({}, {"off_map": "drop"}):
        with pytest.raises(mb.InputError, match="is not in the graph") as refusal:
            read(table, **keys)
        assert "off_map" not in str(refusal.value)


def tiered_map():
    """Three rows of four districts. Two rows are a region, drawn roughly, and so is the district A12 alone."""
    regions = [shapely.box(0.05, 0, 4, 1.95), shapely.box(0, 2, 3, 3), shapely.box(3, 2, 4, 3)]
    upper = geopandas.GeoDataFrame({"area": ["Süd", "Nord", "Stadt"], "Ebene": "Land"}, geometry=regions, crs=3857)
    return pd.concat([upper, squares(IDS).assign(Ebene="Kreis")], ignore_index=True)


def test_polygons_that_contain_others_are_left_out_by_name(caplog):
    graph = agency("nested_areas").graph
    assert (graph.n, graph.n_edges) == (12, 29)
    assert '"ZZ", "ZZ1", "ZZ2"' in caplog.text
    caplog.clear()
    assert agency("nested_areas", graph_rows="tier == 2").graph.digest == graph.digest
    assert not caplog.text


def test_the_table_shows_which_level_of_a_map_is_meant(tmp_path, caplog):
    tiered_map().to_file(tmp_path / "map.gpkg")
    plain = mb.Graph.from_geodataframe(squares(IDS), "area")
    assert read(grid(), graph=tmp_path / "map.gpkg").graph.digest == plain.digest
    assert read(grid()[:7], graph=tiered_map()).graph.n == 12
    assert read(grid(ids=["Süd", "Nord", "Stadt"]), graph=tiered_map()).graph.ids == ("Süd", "Nord", "Stadt")
    caplog.clear()
    mb.Graph.from_geodataframe(tiered_map(), "area")
    assert '"Süd", "Nord", "Stadt", "A12" contains other areas' in caplog.text


def test_a_table_and_a_map_that_both_have_two_levels():
    regions = grid().groupby(np.repeat(["Süd", "Nord", "Stadt"], [8, 3, 1]))[["y", "pop"]].sum()
    table = pd.concat([regions.rename_axis("area").reset_index(), grid()])
    with pytest.raises(mb.InputError, match=r'contains "A0.", and the table has rows for both') as refusal:
        read(table, graph=tiered_map())
    dataset = read(table, graph=tiered_map(), graph_rows=advice(refusal.value, "rows")["rows"])
    assert (dataset.graph.n, list(dataset.lower)) == (12, list(grid()["y"]))


@pytest.mark.parametrize("has_hole", [True, False])
def test_enclaves_and_areas_in_several_parts_are_no_levels(has_hole, caplog):
    town, county = shapely.box(1, 1, 2.8, 2.8), shapely.box(0, 0, 3, 3)
    islands = shapely.MultiPolygon([shapely.box(-1, 0, 0, 3), shapely.box(3, 0, 4, 3)])
    shapes = [county - town if has_hole else county, town, islands]
    frame = geopandas.GeoDataFrame({"area": IDS[:3]}, geometry=shapes)
    assert read(grid(ids=IDS[:3]), graph=frame).graph.n_edges == 2
    assert not caplog.text
    assert read(grid(ids=IDS[:3]).drop(index=1), graph=frame).graph.n == 3


def test_graph_rows_needs_a_map_and_also_serves_a_geometry():
    with pytest.raises(mb.InputError, match="chooses by a map's attributes"):
        read(grid(), graph_rows="tier == 2")
    vintages = pd.concat([squares(IDS).assign(year=year) for year in (2016, 2021)])
    graph = mb.Graph.from_adjacency(mb.Graph.from_geodataframe(squares(IDS), "area").adjacency, GRAPH.ids)
    assert len(read(grid(), graph=graph, geometry=vintages, graph_rows="year == 2021").graph.geometry) == 12
