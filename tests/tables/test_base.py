"""The layout `cohorts`: logs and triangles, against the constructors."""

import numpy as np
import pandas as pd
import pytest
from reading import assert_same, read

import hbjax as hb
from hbjax.data import ledger_of

NAN = np.nan
TRIANGLE = [[100, 80, 70], [120, 90, NAN], [110, NAN, NAN]]
LOG = """Customer ID,Signup date,Cancel date,Plan,MRR,Zip
007,2025-01-05,2025-06-10,pro,40,01234
008,2025-01-20,,basic,15.5,
009,2025-03-31,2025-04-02,pro,,99999
010,2025-06-30,,pro,40,01234
"""
UNTIL = {"until": "2025-06-30"}


def test_a_log_keeps_its_ids_groups_and_columns():
    base = read(LOG, "cohorts", by="Plan", **UNTIL)
    frame = pd.read_csv(pd.io.common.StringIO(LOG))
    dates = frame["Signup date"], frame["Cancel date"]
    assert_same(base, hb.Cohorts.from_dates(*dates, by=frame["Plan"], **UNTIL), ["basic", "pro"])
    assert base._log.ids.tolist() == ["007", "008", "009", "010"]
    assert base._log.roles == {"by": "Plan", "id": "Customer ID"}
    assert base._log.frame["Zip"].tolist() == ["01234", None, "99999", "01234"]
    np.testing.assert_array_equal(base._log.frame["MRR"], [40, 15.5, NAN, 40])


def test_whole_numbers_as_ids_stay_exact_and_rows_stand_in_for_none():
    rows = "2025-01-05,2025-06-10\n2025-02-05,\n"
    assert read(f"start,end\n{rows}", "cohorts", **UNTIL)._log.ids.tolist() == [2, 3]
    text = "id,start,end\n9007199254740993,2025-01-05,2025-06-10\n2,2025-02-05,\n"
    assert read(text, "cohorts", **UNTIL)._log.ids.tolist() == [2**53 + 1, 2]


@pytest.mark.parametrize(
    ("header", "rows", "warns", "active", "size"),
    [
        ("n", "2025-01-05,2025-03-01,3\n2025-02-05,,4", (), 4, 7),
        ("id", "2025-01-05,2025-03-01,a\n2025-04-05,,a", "repeat an id", 1, 2),
        ("plan", "2025-01-05,2025-03-01,a\n2025-07-05,,a", "starting after", 0, 1),
        ("churned", "2025-01-05,2025-03-01,1\n2025-02-05,2025-04-01,0", "counted as active", 1, 2),
    ],
)
def test_rows_that_are_not_one_plain_customer(header, rows, warns, active, size):
    base = read(f"start,end,{header}\n{rows}\n", "cohorts", warns, **UNTIL)
    assert (base.active, base.size) == (active, size)


@pytest.mark.parametrize(
    ("text", "period", "until"),
    [
        ("cohort,0,1,2\n2024-01,100,80,70\n2024-02,120,90,\n2024-03,110,,", "month", "2024-03-31"),
        (
            "cohort,0,1,2\nMar 2024,110,,\nFeb 2024,120,90,\nJan 2024,100,80,70",
            "month",
            "2024-03-31",
        ),
        ("cohort,0,1,2\n2023Q4,100,80,70\n2024Q1,120,90,\n2024Q2,110,,", "quarter", "2024-06-30"),
        ("cohort,2021,2022,2023\n2021,100,80,70\n2022,,120,90\n2023,,,110", "year", "2023-12-31"),
        (
            "cohort,W0,W1,W2\n2024-01-07,100,80,70\n2024-01-14,120,90,\n2024-01-21,110,,",
            "week",
            "2024-01-27",
        ),
        (
            "cohort,users,M0,M1,M2\n2024-01,100,100%,80%,70%\n2024-02,120,100%,75%,\n"
            "2024-03,110,100%,,",
            "month",
            "2024-03-31",
        ),
        (
            "cohort_month,activity_month,active\n2024-01,2024-01,100\n2024-01,2024-02,80\n"
            "2024-01,2024-03,70\n2024-02,2024-02,120\n2024-02,2024-03,90\n2024-03,2024-03,110",
            "month",
            "2024-03-31",
        ),
    ],
)
def test_triangles_with_dates(text, period, until):
    base = read(text, "cohorts")
    assert_same(base, hb.Cohorts.from_survivors(TRIANGLE))
    assert (base.period, str(base.until)) == (period, until)


def test_a_triangle_without_dates_or_with_a_gap_says_what_was_assumed():
    text = "cohort,Year 0,Year 1,Year 2\nC,110,,\nB,120,90,\nA,100,80,70"
    base = read(text, "cohorts", "a year apart, from 'A' on")
    assert_same(base, hb.Cohorts.from_survivors(TRIANGLE))
    assert (base.period, base.until) == ("year", None)
    text = "cohort,0,1,2,3\n2024-01,100,80,70,65\n2024-03,120,90,,\n2024-04,110,,,"
    assert ledger_of(read(text, "cohorts", "in 1 periods that have no row")).history.tolist() == [
        265,
        190,
        80,
        100,
    ]


def test_a_triangle_for_each_plan():
    text = (
        "plan,cohort,0,1,2\nx,2024-01,100,80,70\nx,2024-02,120,90,\nx,2024-03,110,,\n"
        "y,2024-02,9,8,\ny,2024-03,5,,"
    )
    base = read(text, "cohorts", by="plan")
    assert (base.labels, base.active.tolist(), str(base.until)) == (
        ["x", "y"],
        [270, 13],
        "2024-03-31",
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("cohort,0,1,2\n2024-01,100%,80%,70%\n2024-02,100%,75%,", {}, "pass --size"),
        ("month,active\n0,100\n1,80\n2,70", {}, "one curve has no calendar"),
        ("cohort,0,1,3\n2024-01,100,80,70\n2024-02,120,90,", {}, "a period that the table lacks"),
        ("cohort,0,1,2\n2024-01,100,80,85\n2024-02,120,90,\n2024-03,9,,", {}, "--ignore-returns"),
        (
            "cohort,0,1,2,3,4\n2024Q1,100,80,70,60,55\n2024Q2,120,90,,,\n2024Q3,9,,,,",
            {},
            "'2024Q2' ends 2 quarters before the last date",
        ),
        ("month,Basic,Pro\n0,100,50\n1,80,45\n2,70,40", {}, "no dates and no staircase"),
        ("id,tenure,churned\n1,3,1\n2,5,0", {}, "use the layout `times`"),
        ("a,b\n2025-01-05,2025-03-01\n2025-02-05,", {}, "--start and --end"),
        (LOG, {"size": 5}, "--size does not apply to a log"),
        (LOG, {"pool": True}, "--pool does not apply"),
        ("cohort,0,1\n2024-01,100,80\n2024-02,120,", UNTIL, "--until does not apply"),
    ],
)
def test_what_has_no_calendar_is_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, "cohorts", ..., **options)
