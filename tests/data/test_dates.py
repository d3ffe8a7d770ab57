"""Periods from dates, against the calendar arithmetic of dateutil."""

import collections
import datetime as dt
import itertools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil.relativedelta import relativedelta
from hypothesis import given
from hypothesis import strategies as st
from reference import close

import hbjax as hb
from hbjax import WaitingTimes
from hbjax.data import waits_of_subjects

LENGTHS = {
    "day": relativedelta(days=1),
    "week": relativedelta(weeks=1),
    "month": relativedelta(months=1),
    "quarter": relativedelta(months=3),
    "year": relativedelta(years=1),
}


def assert_same(actual, expected):
    jax.tree.map(close, actual, expected)


# Month ends and leap days are where calendars go wrong.
DAYS = st.builds(
    lambda month, back: dt.date(2023, 1, 1) + relativedelta(months=month, days=-back),
    st.integers(0, 30),
    st.sampled_from([0, 1, 2, 3, 4, 15]),
)


@pytest.mark.parametrize("period", LENGTHS)
@given(st.lists(st.tuples(DAYS, st.none() | DAYS), min_size=1, max_size=20), DAYS)
def test_periods_are_counted_on_the_calendar(period, pairs, until):
    starts = [min(start, end or start, until) for start, end in pairs]
    ends = [end for _, end in pairs]
    times = []
    censored = []
    for start, end in zip(starts, ends, strict=True):
        after = lambda t, start=start: start + LENGTHS[period] * t
        followed = next(t for t in itertools.count() if after(t + 1) > until)
        time = next(t for t in itertools.count(1) if after(t) >= end) if end else np.inf
        times.append(min(time, followed))
        censored.append(time > followed)
    found = WaitingTimes.from_dates(starts, ends, until=until, period=period)
    gone = np.array(censored) & [end is not None and end <= until for end in ends]
    assert_same(found, waits_of_subjects(times, censored, gone=gone))


STARTS = ["2025-01-31 23:30", "2025-02-10 00:10"]
ENDS = ["2025-02-28 23:59", None]
FORMS = {
    "text": lambda x: x,
    "nan": lambda x: [v or np.nan for v in x],
    "numpy": lambda x: np.array(x, "datetime64[ns]"),
    "pandas text": pd.Series,
    "pandas": lambda x: pd.to_datetime(pd.Series(x)),
    "pandas, west": lambda x: pd.to_datetime(pd.Series(x)).dt.tz_localize("America/Denver"),
    "an index, east": lambda x: pd.to_datetime(x).tz_localize("Asia/Tokyo"),
    "timestamps": lambda x: list(pd.to_datetime(x).tz_localize("America/Denver")),
    "arrow": lambda x: pd.to_datetime(pd.Series(x)).astype("timestamp[s][pyarrow]"),
    "polars": lambda x: pl.Series(x).str.to_datetime().dt.date(),
    "polars, west": lambda x: pl.Series(x).str.to_datetime(time_zone="America/Denver"),
}


@pytest.mark.parametrize("name", FORMS)
def test_dates_of_every_library(name):
    form = FORMS[name]
    found = WaitingTimes.from_dates(form(STARTS), form(ENDS), until="2025-05-09", by=["b", "a"])
    assert_same(found, WaitingTimes.from_times([1, 2], censored=[0, 1], by=["b", "a"]))


def test_later_starts_are_left_out_aloud():
    with pytest.warns(UserWarning, match="1 subjects start after"):
        assert WaitingTimes.from_dates(STARTS, ENDS, until="2025-02-01").size == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"end": ["2025-01-30", None]}, r"end\[0\] is 2025-01-30, but must not be before"),
        ({"start": ["2025-01-30", ""]}, r"start\[1\] is NaT"),
        ({"start": ["01/02/2025"] * 2}, "start holds '01/02/2025'.*hb.read"),
        ({"end": [45000, 45001]}, "end holds 45000"),
        ({"until": "2025"}, "until holds '2025'"),
        ({"until": None}, r"until\[0\] is NaT"),
        ({"period": "fortnight"}, "one of day, week"),
        ({"end": [None] * 3}, "shapes do not broadcast"),
    ],
)
def test_doubtful_dates_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        WaitingTimes.from_dates(**{"start": STARTS, "end": ENDS, "until": "2025-06-01"} | changes)


def test_a_mapping_keeps_its_counts():
    counts = collections.Counter("abracadabra")
    assert hb.Abundances.from_labels(counts).spectrum([1, 2, 5]).tolist() == [2, 2, 1]
    with pytest.raises(ValueError, match="has no order"):
        hb.Sequences.from_tokens(counts)


def test_a_list_of_one_is_not_repeated_for_everyone():
    starts = ["2025-01-05", "2025-01-20"]
    with pytest.raises(ValueError, match="end is a list of one, but there are 2 subjects"):
        WaitingTimes.from_dates(starts, ["2025-03-10"], until="2025-06-30")
    with pytest.raises(ValueError, match="until is a list of one"):
        WaitingTimes.from_dates(starts, None, until=["2025-06-30"])
    with pytest.raises(ValueError, match="censored is a list of one"):
        WaitingTimes.from_times([3, 4], censored=[1])
