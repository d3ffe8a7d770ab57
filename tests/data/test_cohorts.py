"""Cohorts against a count, customer by customer, of who was active on each day."""

import pickle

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
from hbjax import Cohorts
from hbjax.data import as_it_was, ledger_of

NAN = np.nan
TRIANGLE = [[100, 80, 70], [120, 90, NAN], [110, NAN, NAN]]
LOG = {
    "who": ["a", "b", "c", "d", "e"],
    "start": ["2025-01-05", "2025-01-20", "2025-03-31", "2025-06-30", "2025-06-02"],
    "end": ["2025-06-10", None, "2025-09-01", None, "2025-06-02"],
    "plan": ["y", "x", "y", "y", "x"],
}


def of_log(data=LOG, **options):
    return Cohorts.from_dates("start", "end", data=data, until="2025-06-30", **options)


def random_log(seed, count=60):
    rng = np.random.default_rng(seed)
    start = np.datetime64("2023-01-01") + rng.integers(0, 400, count).astype("m8[D]")
    end = start + rng.geometric(0.006, count).astype("m8[D]") - np.timedelta64(1, "D")
    return start, np.where(rng.random(count) < 0.2, np.datetime64("NaT", "D"), end)


@given(st.integers(0, 1000), st.sampled_from(["2024-02-29", "2024-03-15", "2024-06-30"]), st.data())
def test_the_active_on_each_date(seed, until, data):
    period, step = data.draw(
        st.sampled_from(
            [("week", {"days": 7}), ("month", {"months": 1}), ("quarter", {"months": 3})]
        )
    )
    start, end = random_log(seed)
    base = Cohorts.from_dates(start, end, until=until, period=period)
    last = pd.Timestamp(until)
    month_end = {"day": 31} if last.is_month_end and period != "week" else {}
    for ago, active in enumerate(ledger_of(base).history):
        day = np.datetime64(last - ago * relativedelta(**step) + relativedelta(**month_end), "D")
        assert ledger_of(base).dates(-ago) == day
        assert active == np.sum((start <= day) & ~(end <= day))
        if ago < len(ledger_of(base).history) - 1:
            assert (
                as_it_was(base, ago).active
                == ledger_of(as_it_was(base, ago)).log.is_active.sum()
                == active
            )


@pytest.mark.slow
@pytest.mark.parametrize("period", ["week", "month"])
def test_pooled_it_is_the_waiting_times_of_the_same_dates(period):
    start, end = random_log(1, 300)
    terms = {"until": "2024-03-15", "period": period, "by": np.arange(300) % 2}
    base = Cohorts.from_dates(start, end, **terms)
    direct = hb.WaitingTimes.from_dates(start, end, **terms)
    model = hb.HarmonicTrials(0.8, 3.0)
    for pooled in (base.pool(), base.by_cohort().pool(), jax.jit(Cohorts.pool)(base)):
        close(hb.loglik(model, pooled), hb.loglik(model, direct))
        close(hb.base_value(pooled, 1, 0, horizon=1).estimate, base.active)
    assert base.pool().labels == [0, 1]


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_groups_and_ids_of_any_frame(frame):
    base = of_log(frame(LOG), by="plan", id="who")
    assert (base.labels, base.active.tolist(), base.size.tolist()) == (["x", "y"], [1, 2], [2, 3])
    assert (
        ledger_of(base["y"]).log.ids.tolist()
        == list(ledger_of(base["y"]).log.frame["who"])
        == ["a", "c", "d"]
    )
    assert base[::-1].labels == ["y", "x"]
    assert ledger_of(base[::-1]).log.group.tolist() == [0, 1, 0, 0, 1]
    assert repr(pickle.loads(pickle.dumps(base))["x"]) == repr(base[0])


def test_later_changes_to_the_frame_do_not_reach_it():
    frame = pd.DataFrame(LOG)
    base = of_log(frame)
    frame.loc[0, "plan"] = "changed"
    assert ledger_of(base).log.frame["plan"][0] == "y"


def test_what_is_left_out_or_repeated_is_said():
    with pytest.warns(UserWarning, match="2 subjects start after"):
        base = Cohorts.from_dates("start", "end", data=LOG, until="2025-05-31", id="who")
    assert ledger_of(base).log.ids.tolist() == ledger_of(base).log.frame["who"] == ["a", "b", "c"]
    with pytest.warns(UserWarning, match="3 of 5 rows repeat an id"):
        of_log(id="plan")
    with pytest.warns(UserWarning, match="Nobody starts or ends after 2025-06-28"):
        Cohorts.from_dates("start", "end", data=hb.datasets.made_up_log(), until="2025-08-31")


def test_triangles_of_other_shapes():
    assert Cohorts.from_survivors(TRIANGLE).active == 270
    assert ledger_of(Cohorts.from_survivors(TRIANGLE[:2])).history.tolist() == [160, 200, 100]
    assert Cohorts.from_survivors([[5, 0, NAN, NAN], [NAN] * 4, [9, 8, NAN, NAN]]).active == 8
    cut = Cohorts.from_survivors([row[:2] for row in TRIANGLE])
    close(ledger_of(cut).history, [NAN, 200, 100])
    ragged = [TRIANGLE, [[7, 6, NAN], [5, NAN, NAN], [NAN] * 3]]
    assert Cohorts.from_survivors(ragged).active.tolist() == [270, 11]


def test_under_jit_a_bad_triangle_spoils_only_itself():
    rising = [[100, 80, 90], *TRIANGLE[1:]]
    active = jax.jit(lambda x: Cohorts.from_survivors(x).active)
    close(active(np.array([TRIANGLE, rising, TRIANGLE[::-1]])), [270, NAN, NAN])


@pytest.mark.parametrize(
    ("index", "period", "until"),
    [
        (pd.period_range("2023-12", periods=3, freq="M"), "month", "2024-02-29"),
        (pd.date_range("2023-12-31", periods=3, freq="ME"), "month", "2024-02-29"),
        (["2023Q4", "2024Q1", "2024Q2"], "quarter", "2024-06-30"),
        ([2021, 2022, 2023], "year", "2023-12-31"),
        (["2024-01-01", "2024-01-08", "2024-01-15"], "week", "2024-01-21"),
        (["a", "b", "c"], "month", "None"),
    ],
)
def test_the_index_of_a_frame_gives_the_dates(index, period, until):
    base = Cohorts.from_survivors(pd.DataFrame(TRIANGLE, index), period=period)
    assert str(base.until) == until


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Cohorts.from_survivors(TRIANGLE[::-1]), "row 0 of the triangle ends 4 periods"),
        (lambda: Cohorts.from_survivors(np.nan_to_num(TRIANGLE)), "Write NaN for the periods"),
        (lambda: Cohorts.from_survivors([100, 80]), "One curve has no calendar"),
        (lambda: Cohorts.from_survivors([[9, 10], [5, NAN]]), "cannot rise"),
        (lambda: Cohorts.from_survivors(TRIANGLE, period="months"), "period is 'months'"),
        (lambda: Cohorts.from_survivors(TRIANGLE, start="soon"), "start holds 'soon'"),
        (lambda: Cohorts.from_survivors(pd.DataFrame(TRIANGLE, [2020, 2021, 2022])), "one month"),
        (lambda: of_log(by="tier"), "no column 'tier'"),
        (lambda: of_log(by=["x"]), "by has 1 entries, but start has 5"),
        (lambda: of_log(id=[1, 2, None, 4, 5]), r"id\[2\] is missing"),
        (lambda: of_log(None), "pass data=frame"),
        (lambda: of_log(LOG | {"start": ["1700-01-01"] * 5}), "stands for 'unknown'"),
        (lambda: Cohorts.from_dates(["2025-01-01"], [None], until=["2025-02-01"]), "one last date"),
        (lambda: of_log(by="plan")[[0, 0]], "picked twice"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
