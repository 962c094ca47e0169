"""Periods and other ordered columns are read as people write them, and their gaps count."""

import re
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mbym_jax as mb
from mbym_jax.data.ordering import Cells, in_order
from mbym_jax.data.tables.table import Table
from mbym_jax.data.tables.table_files import read_table

from brought_tables import FIXTURES, agency


def ordered(cells, time_format=None, cyclic=False):
    """The cells are given in order, and read in reverse."""
    table = Table.from_frame(pd.DataFrame({"when": pd.Series(cells)[::-1]}))
    return in_order(Cells(table, "when"), time_format, True, cyclic)


def check(levels, gaps):
    assert levels.row.tolist() == list(range(len(gaps), -1, -1))
    np.testing.assert_allclose(np.diff(levels.values), gaps)


@pytest.mark.parametrize(
    ("cells", "gaps"),
    [
        ("9|10|12", [1, 2]),
        ("2019|2020|2023 (provisional)", [1, 3]),
        ("2019.25|2019.5|2020", [0.25, 0.5]),
        ("0,5|1,5|10,5", [1, 9]),
        ("-2|-1|3", [1, 4]),
        ("2019-11|2019-12|2020-02", [1, 2]),
        ("2019-9|2019-10|2020-1", [1, 3]),
        ("2019M11|2019M12|2020M02", [1, 2]),
        ("2019.09|2019.10|2020.01", [1, 3]),
        ("11/2019|12/2019|2/2020", [1, 2]),
        ("November 2019|Dec. 2019|FEB 2020", [1, 2]),
        ("2019/Out|2019/Dez|2020/Fev", [2, 2]),
        ("März 2019|Mai 2019|Januar 2020", [2, 8]),
        ("Nov-19|Dec-19|Feb-20", [1, 2]),
        ("Dec-99|Jan-00|Mar-00", [1, 2]),
        ("201911|201912|202002", [1, 2]),
        ("2019 Q3|2019 Q4|2020 Q2", [1, 2]),
        ("2019Q3|2019-Q4|Q2 2020", [1, 2]),
        ("20193|20194|20202", [1, 2]),
        ("2019 H2|2020 H1|2021 H1", [1, 2]),
        ("2019-W51|2019-W52|2020-W01", [1, 1]),
        ("2020-W52|2020-W53|2021-W01", [1, 1]),
        ("2020W52|2021W01|2021W07", [2, 6]),
        ("2014-W52|2014-W53|2015-W01", [1, 1]),
        ("2019-51|2019-52|2020-01", [1, 1]),
        ("201951|201952|202001", [1, 1]),
        ("2005-2009|2010\u20132014|2020-2024", [5, 10]),
        ("2010-2012|2011-2013|2012-2014", [1, 1]),
        ("1999/00|2000/01|2002/03", [1, 2]),
        ("2009-10|2010-11|2011-12", [1, 1]),
        ("2018/19|2019/2020|2021/22", [1, 2]),
        ("201819|201920|202122", [1, 2]),
        ("2019-12-30|2019-12-31|2020-01-03", [1, 3]),
        ("20191230|20191231|20200103", [1, 3]),
        ("2019-12-23|2019-12-30|2020-01-13", [1, 2]),
        ("2019-01-01|2019-02-01|2019-03-01|2019-05-01", [1, 1, 2]),
        ("2020-01-31|2020-02-29|2020-04-30", [1, 2]),
        ("2019-01-30|2019-02-28|2019-03-30", [1, 1]),
        ("2019-01-16|2019-02-14|2019-03-16", [1, 1]),
        ("2019-01-31|2019-02-28|2019-03-28", [4, 4]),
        ("2019-03-31|2019-06-30|2019-12-31", [1, 2]),
        ("2019-07-01|2020-07-01|2022-07-01", [1, 2]),
        ("2019-01-01T00:00:00Z|2019-02-01 00:00|2019/04/01", [1, 2]),
        ("2019-01-01 06:00|2019-01-01 18:00|2019-01-02 18:00", [0.5, 1]),
        ("12/03/2019|13/03/2019|01/04/2019", [1, 19]),
        ("3/12/2019|3/13/2019|4/1/2019 12:00:00 AM", [1, 19]),
        ("3/12/19|3/13/19|4/1/19", [1, 19]),
        ("01.02.2019|01.03.2019|01.05.2019", [1, 2]),
        ("1 March 2019|2nd Mar 2019|March 5, 2019", [1, 3]),
        ("01MAR2019|02-Mar-19|05 mar 2019", [1, 3]),
        ("43466|43497|43525|43586", [1, 1, 2]),
        ("February|march|Sept", [1, 6]),
        ("Mon|Tues|Sunday", [1, 5]),
        ("Week 9|Week 10|week 12", [1, 2]),
        ("0-4|5-9|10-14|20-24|25+", [1, 1, 2, 1]),
        ("<5|5 to 9|10-14 years|15 and over", [1, 1, 1]),
        ("[0,5)|[5,10)|[10,15)", [1, 1]),
        ("0|1|2|3+", [1, 1, 1]),
        ("0|1-4|5-9|10-14", [0.5, 0.9, 1]),
        ("98|99|00|02", [1, 1, 2]),
        ("81|91|01|11", [10, 10, 10]),
        ("01|02|12", [1, 10]),
        ("FY98|FY99|FY00|FY02", [1, 1, 2]),
        ("'98|'99|'01", [1, 2]),
        ("Year 98|Year 99|Year 01", [1, 2]),
        ("98/99|99/00|01/02", [1, 2]),
        ("FY67/68|FY68/69|FY70/71", [1, 2]),
        ("31/12/67|31/12/68|31/12/69|31/12/71", [1, 1, 2]),
        ("Nov-68|Dec-68|Feb-69", [1, 2]),
        ("31-Dec-50|31-Dec-70|31-Dec-90|31-Dec-10", [20, 20, 20]),
        ("31/12/70|31/12/21|31/12/22", [51, 1]),
        ("2019.9|2019.10", [1]),
        ("2019.9|2019.10|2019.12|2020.1", [1, 2, 1]),
        ("2019,9|2019,10|2019,11", [1, 1]),
        ("2019.51|2019.52|2020.01|2020.03", [1, 1, 2]),
        ("2019.52|2020.01", [1]),
        ("2019.5|2020.5|2022.5", [1, 2]),
        ("2019.25|2019.33|2019.5", [0.08, 0.17]),
        ("11.2019|12.2019|02.2020", [1, 2]),
        ("2019.1|2019.2|2019.4", [0.1, 0.2]),
        ("2019.04|2019.54|2020.04", [0.5, 0.5]),
        ("2019-01|2020-01|2022-01", [12, 24]),
        ("2030/31 Q3|2030/31 Q4|2031/32 Q2", [1, 2]),
        ("Q4 1999-00|Q1 2000-01|Quarter 3 2000-2001", [1, 2]),
        ("FY99 Q4|FY00 Q1|FY00 Q3", [1, 2]),
        ("99Q4|00Q1|Q3 '00", [1, 2]),
        ("4. Quartal 2019|1. Quartal 2020|3. Quartal 2020", [1, 2]),
        ("4º trimestre de 2019|1er trimestre 2020|3rd quarter 2020", [1, 2]),
        ("4 Q 2019|1Q2020|2020K3", [1, 2]),
        ("IV/2019|I/2020|2020-III", [1, 2]),
        ("2. Halbjahr 2019|2020-S1|2021h1", [1, 2]),
        ("2019-S52|2020-S01|3. KW 2020", [1, 2]),
        ("52/2019|01/2020|03/2020", [1, 2]),
        ("2019MM12|2020MM01|2020MM03", [1, 2]),
        ("2019JJ00|2020JJ00|2022JJ00", [1, 2]),
        ("2016 - 18|2017 - 19|2019 - 21", [1, 2]),
        ("2016/17 - 18/19|2017/18 - 19/20|2019/20 - 2021/22", [1, 2]),
        ("2010 bis 2012|2013 bis 2015|2019 bis 2021", [3, 6]),
        ("Oct-Dec 2019|Jan to Mar 2020|Jul-Sep 2020", [1, 2]),
        ("Oct-Dec 2019|Nov-Jan 2020|Jan-Mar 2020", [1, 2]),
        ("Apr 2018-Mar 2019|Apr 2019 - Mar 2020|April 2021 to March 2022", [1, 2]),
        ("Year ending Dec 2019|Year ending Jan 2020|Year ending Mar 2020", [1, 2]),
        ("Week ending 27/12/2019|Week ending 03/01/2020|Week ending 17/01/2020", [1, 2]),
        ("Mid-2018|Mid-2019|Mid-2021", [1, 2]),
        ("2001 census|2011 census|2021 census", [10, 10]),
        ("2018|2019r|2021 [note 3]|2022p", [1, 2, 1]),
        ("Y_LT5|Y5-9|Y10-14|Y_GE15", [1, 1, 1]),
        ("Y_LT1|Y1|Y2|Y_OPEN", [1, 1, 1]),
        ("unter 5 Jahre|5 bis unter 10 Jahre|10 Jahre und mehr", [1, 1]),
        ("unter 1 Jahr|1-Jährige|2-Jährige|3 Jahre und älter", [1, 1, 1]),
        ("Aged 4 years and under|Aged 5 to 9 years|Aged 10 and over", [1, 1]),
        ("Less than 5 years|From 5 to 9 years|10 years or over", [1, 1]),
        ("De 0 a 4 años|De 5 a 9 años|10 y más años", [1, 1]),
        ("Menor 1 ano|1 a 4 anos|5 a 9 anos|10 a 14 anos|15 anos e mais", [0.5, 0.9, 1, 1]),
        ("Moins de 5 ans|5 à 9 ans|10 ans ou plus", [1, 1]),
        ("fino a 4 anni|5-9 anni|10 anni e più", [1, 1]),
        ("A00-A04|A05-A09|A10+", [1, 1]),
        ("80-84 yrs|85-89 yrs|90+ yrs", [1, 1]),
        ("[0,5)|[5,10)|[10,Inf)", [1, 1]),
        ("Under.40|40.59|60.69|70.79|80+", [2, 1.5, 1, 1]),
    ],
)
def test_spellings(cells, gaps):
    levels = ordered(cells.split("|"))
    check(levels, gaps)
    assert "|".join(levels.names) == cells or cells.startswith("43466")


def test_every_iso_week_of_thirty_years_is_one_step():
    mondays = [date(2000, 1, 3) + timedelta(weeks=week) for week in range(1600)]
    check(ordered([day.strftime("%G-W%V") for day in mondays]), np.ones(1599))


@pytest.mark.parametrize(
    "cells",
    [
        pd.to_datetime(["2019-01-01", "2019-02-01", "2019-04-01"]),
        pd.to_datetime(["2019-01-01", "2019-02-01", "2019-04-01"]).tz_localize("Europe/Madrid"),
        pd.PeriodIndex(["2019-01", "2019-02", "2019-04"], freq="M"),
        pd.PeriodIndex(["2019Q4", "2020Q1", "2020Q3"], freq="Q"),
        pd.PeriodIndex(["2019-12-25", "2020-01-01", "2020-01-15"], freq="W"),
        [date(2019, 1, 1), datetime(2019, 2, 1), "2019-04-01"],
        [43466, 43497, 43556],
        [24837, 25203, 25933],
        [2019.0, 2020.0, 2022.0],
        pd.Categorical(["9", "10", "12"]),
        pd.Categorical(["2019", "2020", "2022"], ordered=True),
        pd.Categorical(["low", "mid", "top"], ["low", "mid", "high", "top"], ordered=True),
        pd.Categorical(["Nov", "Dec", "Feb"], ["Nov", "Dec", "Jan", "Feb"], ordered=True),
        pd.cut([1, 7, 17], [0, 5, 10, 15, 20]),
    ],
    ids=lambda cells: str(cells[0]),
)
def test_typed_columns(cells):
    check(ordered(cells), [1, 2])


@pytest.mark.parametrize(
    ("cells", "time_format", "gaps"),
    [
        ("01/02/2019|01/03/2019|01/05/2019", "%d/%m/%Y", [1, 2]),
        ("01/02/2019|01/09/2019|01/10/2019", "%m/%d/%Y", [7, 1]),
        ("19-03-01|19-03-02|19-03-04", "%y-%m-%d", [1, 2]),
        ("2009-10|2010-11|2011-12", "%Y-%m", [13, 13]),
        ("2001-03|2004-07|2008-09", "years", [3.5, 3]),
        ("202052|202053|202101", "%G%V", [1, 1]),
        ("202003|202004|202101", "weeks", [1, 50]),
        ("2014-W52|2014-W53|2015-W52|2016-W01", "epiweeks", [1, 52, 1]),
        ("67|68|70", "years", [1, 2]),
        ("98-99|99-00|01-02", "years", [1, 2]),
        ("99|0|2", "%y", [1, 2]),
        ("01/02/68|01/02/69|01/02/71", "%d/%m/%y", [1, 2]),
        ("9912|0001|0003", "%y%m", [1, 2]),
        ("99-4|00-1|00-3", "quarters", [1, 2]),
        ("4 of 2019|1 of 2020|3 of 2020", "%q of %Y", [1, 2]),
        ("2019.9|2019.1|2019.11", "%Y.%m", [1, 1]),
        ("1952|2001|2003", "weeks", [1, 2]),
        ("2020w52|2021w1|2021w3", "yearweeks", [1, 2]),
        ("43466|43467|43469", "excel", [1, 2]),
        ("201911|201912|202001", "number", [1, 89]),
    ],
)
def test_a_stated_format(cells, time_format, gaps):
    check(ordered(cells.split("|"), time_format), gaps)


@pytest.mark.parametrize(
    ("cells", "time_format", "message"),
    [
        ("01/02/2019|01/03/2019", None, 'time_format = "%d/%m/%Y" or time_format = "%m/%d/%Y"'),
        ("1/2/19|1/3/19", None, 'time_format = "%d/%m/%y" or time_format = "%m/%d/%y"'),
        ("2001-03|2004-07|2008-09", None, 'time_format = "years" or time_format = "%Y-%m"'),
        ("201903|201904|202001", None, "may end in a month, a quarter or a week"),
        ("Mar-19|Mar-20|Mar-21|Mar-22", None, "may end in a day or in a year"),
        ("13/01/2019|14/01/2019|01/15/2019", None, 'row 1, column "when": "01/15/2019" is not a period like'),
        ("2019-02-27|2019-02-28|2019-02-30", None, '"2019-02-30" is not a period like'),
        ("2019-W01|2019-W02|2019-W53", None, '"2019-W53" does not exist, as 2019 has no week 53'),
        ("2019-01|2019-02|2019-03|2019", None, '"2019" is not a period like'),
        ("2019-01|2019-02|2019-03|2019-13", None, '"2019-13"'),
        ("2018|2019|2020|unknown", None, '"unknown" is not'),
        ("2015|2016|2017|2015-2017", None, '"2015-2017"'),
        ("202152|202153|202201", "%G%V", "Its year has no week 53"),
        ("202152|202153|202201", "weeks", "Its year has no week 53"),
        ("2019/21 Q1|2020/21 Q1|2020/21 Q2", None, '"2019/21 Q1" is not a period like'),
        ("Jan-Mar 2019|Apr-Jun 2019|Jan-Dec 2019", None, "names without an order"),
        ("Year ending Mar 2019|Quarter ending Jun 2019", None, "names without an order"),
        ("0-4|5-9|0-9", None, "names without an order"),
        ("low|mid|high", None, "names without an order"),
        ("R1|R2|R3", None, "names without an order"),
        ("01/02/2019|01/13/2019", "%d/%m/%Y", '"01/13/2019" does not fit time_format'),
        ("01/02/2019|01/03/2019", "dd/mm/yyyy", "should be a pattern such as"),
    ],
)
def test_what_is_refused(cells, time_format, message):
    with pytest.raises(mb.InputError, match=re.escape(message)):
        ordered(cells.split("|"), time_format)


@pytest.mark.parametrize(
    ("cells", "gaps"),
    [
        ([2019.8, 2019.9, 2019.10, 2019.11, 2019.12, 2020.1], [1] * 5),
        ([2019.9, 2019.10], [1]),
        ([11.2019, 12.2019, 2.2020], [1, 2]),
        ([2019.01, 2019.09, 2019.10, 2020.10], [8, 1, 12]),
        ([2019.49, 2019.50, 2019.51, 2019.52, 2020.01], [1] * 4),
        ([2019.49, 2019.50, 2019.51, 2019.52, 2020.1, 2020.2], [1] * 5),
        ([round(year + week / 100, 2) for year in (2018, 2019) for week in range(1, 53)], [1] * 103),
        ([round(2019 + month / 12, 2) for month in (1, 4, 7, 13)], [0.25, 0.25, 0.5]),
        ([0, 5, 30, 60, 95], [5, 25, 30, 35]),
    ],
)
def test_periods_that_the_file_holds_as_numbers(cells, gaps):
    check(ordered(cells), gaps)


@pytest.mark.parametrize("time_format", [None, "months"])
def test_january_and_october_that_have_become_one_number(time_format):
    with pytest.raises(mb.InputError, match=r'both 2019.1 and 2019.10.*"2019-01" and "2019-10"'):
        ordered([float(f"2019.{month}") for month in range(1, 13)], time_format)
    check(ordered([f"2019-{month:02}" for month in range(1, 13)], time_format), [1] * 11)


@pytest.mark.parametrize(
    ("cells", "remedies"),
    [
        ([98, 99, 0, 1], {"years": [1, 1, 1]}),
        ([0, 1, 98, 99], {"number": [1, 97, 1]}),
        ("2019-1|2019-2|2019-3|2019-4|2020-1", {"quarters": [1, 1, 1, 1], "months": [1, 1, 1, 9]}),
        ("2019-03|2019-04|2020-01", {"quarters": [1, 1], "months": [1, 9]}),
        ("3/2019|4/2019|2/2020", {"quarters": [1, 2], "months": [1, 10]}),
        ("2019-1|2019-2|2020-1", {"halves": [1, 1], "quarters": [1, 3], "months": [1, 11]}),
        ("2019KW03|2019KW04|2020KW01", {"quarters": [1, 1], "weeks": [1, 49]}),
        ([2019.3, 2019.4, 2020.1], {"quarters": [1, 1], "months": [1, 9], "number": [0.1, 0.7]}),
        ([2019.2, 2019.7, 2020.3], {"months": [5, 8], "number": [0.5, 0.6]}),
        ([20191, 20192, 20201], {"halves": [1, 1], "quarters": [1, 3]}),
        ([201903, 201904, 202001], {"quarters": [1, 1], "months": [1, 9], "weeks": [1, 49], "number": [1, 97]}),
        ([201911, 201912, 201913, 202001], {"weeks": [1, 1, 40], "number": [1, 1, 88]}),
        ([9811, 9812, 9901], {"%y%m": [1, 1], "number": [1, 89]}),
        ([20199, 201910, 201912, 20201], {"months": [1, 2, 1]}),
        ([202152, 202153, 202201], {"yearweeks": [1, 1]}),
        ([2021.51, 2021.52, 2021.53, 2022.01], {"yearweeks": [1, 1, 1]}),
        ("2018-52|2018-53|2019-01", {"yearweeks": [1, 1]}),
        ("2014-W53|2015-W01|2015-W53|2016-W01", {"yearweeks": [1, 52, 1]}),
        ("01/02/68|01/02/69|01/02/71", {"%d/%m/%y": [1, 2], "%m/%d/%y": [1, 2]}),
    ],
    ids=str,
)
def test_a_doubt_asks_for_a_format_that_then_works(cells, remedies):
    cells = cells.split("|") if isinstance(cells, str) else cells
    with pytest.raises(mb.InputError, match="time_format") as error:
        ordered(cells)
    for time_format, gaps in remedies.items():
        assert f'"{time_format}"' in str(error.value)
        check(ordered(cells, time_format), gaps)


def test_the_periods_of_agencies():
    months = agency("labelled_dates").periods
    assert months.names == tuple(map(str, pd.period_range("2019-11", "2020-10", freq="M")))
    assert np.diff(months.values).tolist() == [1] * 11
    quarters = agency("period_names").periods
    assert (quarters.names[1:3], quarters.values.tolist()) == (("2030/31 Q4", "2031/32 Q1"), [0, 1, 2, 3])
    with pytest.raises(mb.InputError, match="2021 has no week 53"):
        agency("period_as_number")
    assert set(np.diff(agency("period_as_number", time_format="yearweeks").periods.values)) == {1}


@pytest.mark.parametrize(
    ("code", "first"),
    [("tm", "2020-12"), ("tq", "2020-Q4"), ("th", "2020-H2"), ("tw", "2020-W52"), ("td", "2020-12-31")],
)
def test_the_periods_of_stata(tmp_path, code, first):
    days = {"tm": ["01-01", "03-01"], "tq": ["01-01", "07-01"], "tw": ["01-01", "01-15"], "td": ["01-01", "01-03"]}
    later = [f"2021-{day}" for day in days[code]] if code in days else ["2021-01-01", "2022-01-01"]
    frame = pd.DataFrame({"when": pd.to_datetime(["2020-12-25" if code == "tw" else "2020-12-31", *later][::-1])})
    frame.to_stata(tmp_path / "cases.dta", convert_dates={"when": code})
    levels = in_order(Cells(read_table(tmp_path / "cases.dta"), "when"), None, True)
    check(levels, [1, 2])
    assert levels.names[0] == first


@pytest.mark.parametrize(
    ("suffix", "shown_as", "months"),
    [("sav", "MOYR8", 1), ("sav", "QYR8", 3), ("xpt", "MONYY7.", 1), ("xpt", "YYQ6.", 3), ("xpt", "YEAR4.", 12)],
)
def test_the_periods_of_spss_and_sas(tmp_path, suffix, shown_as, months):
    days = [date(2019 + months * step // 12, 1 + months * step % 12, 1) for step in (3, 1, 0)]
    if suffix == "sav":
        write, numbers = pyreadstat.write_sav, [(day - date(1582, 10, 14)).total_seconds() for day in days]
    else:
        write, numbers = pyreadstat.write_xport, [(day - date(1960, 1, 1)).days for day in days]
    write(pd.DataFrame({"when": numbers}), str(tmp_path / f"cases.{suffix}"), variable_format={"when": shown_as})
    table = read_table(tmp_path / f"cases.{suffix}")
    levels = in_order(Cells(table, "when"), None, True)
    check(levels, [1, 2])
    assert levels.names == tuple(map(str, days[::-1]))
    assert table.numbers("when").tolist() == numbers


def test_two_spellings_of_a_period_are_one_level():
    levels = ordered(["2019-3", "2019-03", "2019-04"])
    assert (levels.names, levels.row.tolist()) == (("2019-03", "2019-04"), [1, 0, 0])


def test_numbers_that_are_read_as_dates_get_a_notice(caplog):
    assert ordered([43466, 43497, 43525]).names == ("2019-01-01", "2019-02-01", "2019-03-01")
    assert "read as Excel's dates" in caplog.text


def test_months_that_may_be_quarters_get_a_notice(caplog):
    cells = ["2019-03", "2020-01", "2020-02"]
    check(ordered(cells), [10, 1])
    assert 'set time_format = "quarters"' in caplog.text
    check(ordered(cells, "quarters"), [2, 1])


def test_a_cycle_has_the_names_that_no_row_has():
    levels = ordered(["Feb", "Mar", "Jul"], cyclic=True)
    assert (levels.names[:4], levels.size, levels.row.tolist()) == (("Jan", "Feb", "Mar", "Apr"), 12, [6, 2, 1])
    assert ordered(["Tuesday", "Friday"], cyclic=True).names[-2:] == ("Saturday", "Sunday")


def test_the_dates_and_ordered_factors_of_r():
    """The file holds as.Date and as.POSIXct (in Madrid) of 1 March, January and February, and an ordered factor."""
    table = read_table(FIXTURES / "r_objects" / "dates.rds")
    for column in ("day", "moment", "grade"):
        levels = in_order(Cells(table, column), None, True)
        assert (levels.row.tolist(), np.diff(levels.values).tolist()) == ([2, 0, 1], [1, 1])
        assert levels.names[0] == ("low" if column == "grade" else "2019-01-01")
    assert table.numbers("day")[1] == (date(2019, 1, 1) - date(1970, 1, 1)).days
