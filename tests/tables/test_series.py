"""Series, in which the order of time decides what is a record."""

import numpy as np
import pandas as pd
import pytest
from reading import assert_same, hints, read

import hbjax as hb
from hbjax import Sequences


@pytest.mark.parametrize(
    "text",
    [
        '"","year","temp"\n"1",2009,24\n"2",2008,23\n"3",2007,22\n"4",2006,21',
        "id,Jahr,temp\n1,2012,24\n2,2008,23\n3,2007,22\n4,1999,21",
        "date,temp\n02/03/2021,24\n15/02/2021,23\n31/12/2020,21\n01/02/2021,22",
        "temp,when\n24,04/01/2021\n23,03/01/2021\n22,02/01/2021\n21,01/01/2021",
        "date,temp\n2021-01-01 13:00,24\n2021-01-01 9:00,23\n2021-1-1 8:00,22\n2020-12-31,21",
        "year,month,temp\n2021,Feb,24\n2021,Jan,23\n2020,Dec,22\n2020,Nov,21",
        "trial,temp\nRun 11,24\nRun 10,23\nRun 9,22\nRun 8,21",
    ],
)
def test_the_order_of_time(text):
    assert read(text, "records").successes == 4


def test_an_order_that_the_dates_leave_open():
    text = "date,temp\n01/03/2021,24\n02/01/2021,22\n01/02/2021,23"
    day_first, month_first = hints(text, "records", "may be")
    assert [read(text, "records", **hint).successes for hint in (day_first, month_first)] == [3, 2]


@pytest.mark.parametrize(
    "code", ["1e20", "-9999", "9999.9", "-99.9", "9.96921e36", "-32768", "-1e+30"]
)
def test_fill_values(code):
    series = [-20.0, 35.0, float(code), 36.0]
    text = "temp\n-20\n35\n" + code + "\n36"
    missing, real = hints(text, "records", "row 4.*looks like a code")
    expected = Sequences.from_records([-20, 35, np.nan, 36])
    assert_same(read(text, "records", "not counted", **missing), expected)
    assert read(text, "records", **real).size == 4
    for values in (series, np.float32(series), [series] * 2):
        with pytest.raises(ValueError, match=r"series\[.*2\].*missing="):
            Sequences.from_records(values)
        assert np.all(Sequences.from_records(values, missing=float(code)).size == 3)
    assert Sequences.from_records(series, missing=[]).size == 4
    with pytest.raises(ValueError, match="missing="):
        hb.hypothesis.records_permutation_test(series, key=None)


def test_nines_among_their_like_are_values():
    assert Sequences.from_records([9990, 9000, 9999]).successes == 2
    assert Sequences.from_records([1, 2, 99]).successes == 3


def test_days_are_compared_with_their_own_kind():
    days = pd.date_range("2001-01-01", "2006-12-31")
    values = np.random.default_rng(0).normal(10 * np.sin(np.arange(len(days)) / 58), 1)
    frame = pd.DataFrame({"date": days, "tx": values})
    by_day = frame.pivot_table("tx", days.strftime("%m-%d"), days.year)
    records = (by_day == by_day.cummax(axis=1)).sum(axis=1)
    parts = pd.DataFrame({"year": days.year, "month": days.month, "day": days.day, "tx": values})
    for source in (
        frame.sample(frac=1, random_state=0),
        frame.to_csv(date_format="%d.%m.%Y"),
        parts,
    ):
        data = read(source, "records", "Each day of the calendar")
        assert (data.labels, data.successes.tolist()) == (list(by_day.index), records.tolist())
    assert read(frame, "records", split="none").size == len(days)
    months = frame[days.day == 1]
    assert read(months, "records", "--split month").size == 72
    assert read(months, "records", split="month").size.tolist() == [6] * 12


@pytest.mark.parametrize("names", ["d001,d002,d003", "1,2,3", "Jun,Jul,Aug", "north,south,west"])
def test_years_by_days(names):
    text = f"year,{names}\n2001,5,6,2\n2002,7,4,3\n2004,9,7,4\n2003,6,8,1"
    options = hints(text, "records", "any of")[-1] if "north" in names else {}
    data = read(text, "records", **options)
    assert (data.labels, data.successes.tolist()) == (names.split(","), [3, 2, 3])


def test_series_on_their_side():
    text = "day,2001,2002,2003\n1,3,4,5\n2,4,3,6\n3,1,2,0"
    hint, _ = hints(text, "records", "named as years")
    assert read(text, "records", **hint).successes.tolist() == [3, 2, 2]
    assert read("year,2003,2002,2001\ntemp,7,6,5", "records", transpose=True).successes == 3


def test_clock_times():
    text = "Year,Time\n2001,1:00:05\n2002,59:30.5\n2003,1:01:00\n2004,0:59:30"
    assert read(text, "records", lower=True).successes == 3
    assert read(text, "records", "--lower").successes == 2
    frame = pd.DataFrame(
        {"best": pd.to_timedelta([3605, 3570.5, 3660, 3570], "s")}, range(2001, 2005)
    )
    assert_same(read(frame, "records", lower=True), read(text, "records", lower=True))


def test_a_missing_outcome_of_a_frame_is_a_trial():
    frame = pd.DataFrame({"hit": [1, np.nan, 0, 1]})
    assert_same(read(frame, "sequence", "not observed"), Sequences.from_outcomes(frame["hit"]))
