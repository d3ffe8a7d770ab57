"""Rows of one id, against a walk through the days that they cover."""

import datetime as dt
import warnings

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import assert_same

from hbjax import Cohorts, WaitingTimes
from hbjax.data._subscriptions import _sorted

DAY_0 = dt.date(2024, 1, 1)
TERMS = {"until": "2025-01-01", "period": "day"}


def day(number):
    return None if number is None else DAY_0 + dt.timedelta(number)


def stretches(rows, grace):
    """Each id's runs of covered days, where a run may skip up to `grace` days."""
    for who in {who for who, _, _ in rows}:
        spans = [range(a, 400 if n is None else a + n + 1) for x, a, n in rows if x == who]
        days = sorted(set().union(*spans))
        for run in np.split(days, np.flatnonzero(np.diff(days) > max(grace, 1)) + 1):
            yield day(int(run[0])), None if run[-1] == 399 else day(int(run[-1]))


ROW = st.tuples(st.sampled_from("abc"), st.integers(0, 60), st.none() | st.integers(0, 15))


@given(st.lists(ROW, max_size=12), st.integers(0, 6))
def test_rows_that_touch_or_overlap_are_one(rows, grace):
    rows = [*rows, ("z", 3, None)]
    ids = [who for who, _, _ in rows]
    starts = [day(start) for _, start, _ in rows]
    ends = [None if n is None else day(start + n) for _, start, n in rows]
    merged = list(zip(*stretches(rows, grace), strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        base = Cohorts.from_dates(starts, ends, id=ids, grace=grace, **TERMS)
        assert_same(base, Cohorts.from_dates(*merged, **TERMS))
        times = WaitingTimes.from_dates(starts, ends, id=ids, grace=grace, **TERMS)
    seen = lambda data: [leaf[leaf > 0].tolist() for leaf in map(np.asarray, jax.tree.leaves(data))]
    assert seen(times) == seen(WaitingTimes.from_dates(*merged, **TERMS))


@pytest.mark.parametrize("most", [9, 2**61])
def test_either_sort_is_stable(most):
    keys = np.random.default_rng(0).choice([0, 5, most], 50)
    order, ordered = _sorted(keys.copy())
    assert order.tolist() == sorted(range(50), key=keys.__getitem__)
    assert ordered.tolist() == sorted(keys)


LOG = {
    "who": ["a", "b", "a", "a"],
    "start": ["2025-02-05", "2025-01-10", "2025-01-05", "2025-05-01"],
    "end": ["2025-03-05", None, "2025-02-05", None],
    "plan": ["pro", "basic", "basic", "pro"],
    "region": [1, 2, 1, 1],
}


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pa.table])
def test_who_comes_back_is_counted_and_the_first_row_describes(frame):
    terms = {"data": frame(LOG), "until": "2025-06-30", "id": "who"}
    with pytest.warns(UserWarning, match="3 subscriptions of 2 customers.*Came back.*: 1"):
        base = Cohorts.from_dates("start", "end", by=["plan", "region"], **terms)
    assert base.labels == ["basic, 1", "basic, 2", "pro, 1"]
    assert base.active.tolist() == [0, 1, 1]
    assert Cohorts.from_dates("start", "end", grace=dt.timedelta(60), **terms).size == 2


def test_a_frame_of_groups_and_bad_graces():
    dates = LOG["start"], LOG["end"]
    terms = {"until": "2025-06-30"}
    by = pd.DataFrame(LOG)[["plan", "region"]]
    assert WaitingTimes.from_dates(*dates, by=by, **terms).size.tolist() == [1, 1, 2]
    with pytest.raises(ValueError, match="pass id="):
        WaitingTimes.from_dates(*dates, grace=3, **terms)
    with pytest.raises(ValueError, match="grace is -1"):
        WaitingTimes.from_dates(*dates, id=LOG["who"], grace=-1, **terms)
