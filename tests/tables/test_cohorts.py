"""Cohort tables and life tables, as they are exported."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import assert_same, hints, read

from hbjax import WaitingTimes
from hbjax.data import form_of

NAN = np.nan
COHORTS = ["2025-01", "2025-02", "2025-03"]
ACTIVE = np.array([[2000, 1690, 1474, 1316], [500, 421, 369, NAN], [1000, 844, NAN, NAN]])
TRIANGLE = WaitingTimes.from_survivors(ACTIVE)
SIZES, SHARES = ACTIVE[:, :1], ACTIVE / ACTIVE[:, :1]


def cells(values, form="{:g}", blank=""):
    return np.array([[blank if np.isnan(x) else form.format(x) for x in row] for row in values])


def wide(header, *blocks):
    rows = np.column_stack([COHORTS, *blocks])
    return "\n".join([header, *map(",".join, rows)])


def long(header, line):
    seen = zip(*np.nonzero(~np.isnan(ACTIVE)), strict=True)
    return "\n".join([header, *(line(COHORTS[i], j, int(ACTIVE[i, j]), i) for i, j in seen)])


def by_calendar(blank):
    return cells([np.roll(row, i) for i, row in enumerate(ACTIVE)], blank=blank)


COUNTS, SIZE, PERCENT = cells(ACTIVE), cells(SIZES), cells(100 * SHARES, "{:g}%")
BARE, FRACTIONS = cells(100 * SHARES), cells(SHARES)
LEADING = "first value of each data set was read as its size"
SHAPES = {
    "size and percent": (wide("Cohort,Users,Month 0,Month 1,Month 2,Month 3", SIZE, PERCENT), ()),
    "from month 1": (wide("Cohort,Customers,M1,M2,M3", SIZE, PERCENT[:, 1:]), ()),
    "size and counts": (wide("Cohort,Size,1,2,3", COUNTS), ()),
    "size repeats month 0": (wide("Cohort,Neukunden,0,1,2,3", SIZE, COUNTS), ()),
    "fractions": (wide("signup,cohort_size,p0,p1,p2,p3", SIZE, FRACTIONS), ()),
    "named percent": (wide("c,n,month_1_pct,month_2_pct,month_3_pct", SIZE, BARE[:, 1:]), ()),
    "size headed 0": (wide("Cohort,0,1,2,3", SIZE, PERCENT[:, 1:]), LEADING),
    "size headed 0, fractions": (wide("Cohort,0,1,2,3", SIZE, FRACTIONS[:, 1:]), LEADING),
    "size headed 0, bare": (wide("Cohort,0,1,2,3", SIZE, BARE[:, 1:]), LEADING),
    "under a month": (
        wide("Date,Total Profiles,< 1 Month,Month 1,Month 2,Month 3", SIZE, PERCENT),
        (),
    ),
    "with an average": (
        wide("Cohort,0,1,2,3", COUNTS) + "\nAverage,1167,985,921,1316",
        "a summary",
    ),
    "any wording": (
        wide("Kohorte,Abrechnung 0,Abrechnung 1,Abrechnung 2,Abrechnung 3", COUNTS),
        (),
    ),
    "ordinals": (wide("Cohort,Start,1st month,2nd month,3rd month", COUNTS), ()),
    "newest period first": (wide("Cohort,M3,M2,M1,M0", COUNTS[:, ::-1]), ()),
    "counts beside percent": (
        wide("Cohort,M0,M1,M2,M3,M0 %,M1 %,M2 %,M3 %", COUNTS, PERCENT),
        "not used: 'M0 %'",
    ),
    "the future is 0": (wide("Cohort,0,1,2,3", cells(ACTIVE, blank="0")), "staircase of zeros"),
    "by calendar": (wide("Cohort,Jan 2025,Feb 2025,Mar 2025,Apr 2025", by_calendar("")), ()),
    "by month ends": (
        wide("Cohort,31/01/2025,28/02/2025,31/03/2025,30/04/2025", by_calendar("0")),
        "not yet begun",
    ),
    "long by calendar": (
        long(
            "cohort_month,activity_month,active_users",
            lambda c, j, n, i: f"{c},2025-0{i + j + 1},{n}",
        ),
        (),
    ),
    "long in other words": (
        long("debut,vu,clients", lambda c, j, n, i: f"{c},2025-0{i + j + 1}-01,{n}"),
        (),
    ),
    "long in any order": (
        long("n,vu,debut", lambda c, j, n, i: f"{n},2025-0{i + j + 1}-01,{c}"),
        (),
    ),
    "european": (
        wide("Kohorte,Users,0,1,2,3", cells(SIZES, "{:_.0f}"), PERCENT).translate(
            str.maketrans(",._", ";,.")
        ),
        (),
    ),
    "long with sizes": (
        long(
            "cohort,cohort_size,month_number,retained,retention_rate",
            lambda c, j, n, i: f"{c},{SIZE[i, 0]},{j},{n},{FRACTIONS[i, j]}",
        ),
        "not used: 'retention_rate'",
    ),
    "long in shares": (
        long(
            "cohort,users,age,retention", lambda c, j, n, i: f"{c},{SIZE[i, 0]},{j},{PERCENT[i, j]}"
        ),
        (),
    ),
    "long by both": (
        long(
            "cohort,month,months_since,active", lambda c, j, n, i: f"{c},2025-0{i + j + 1},{j},{n}"
        ),
        "not used: 'month'",
    ),
    "down": (
        "\n".join(
            [
                "month," + ",".join(COHORTS),
                *(f"M{j}," + ",".join(x) for j, x in enumerate(COUNTS.T)),
            ]
        ),
        (),
    ),
    "down under a row of sizes": (
        "\n".join(
            ["month," + ",".join(COHORTS), "Users," + ",".join(SIZE[:, 0])]
            + [f"{j}," + ",".join(x) for j, x in enumerate(PERCENT.T)]
        ),
        (),
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_one_triangle_in_many_shapes(name):
    text, warns = SHAPES[name]
    assert_same(read(text, "survivors", warns), TRIANGLE, COHORTS)


def test_a_pivot_of_pandas():
    frame = pd.DataFrame(ACTIVE, index=pd.PeriodIndex(COHORTS, freq="M", name="cohort"))
    assert_same(read(frame, "survivors"), TRIANGLE, COHORTS)
    assert_same(read(frame.T.rename_axis("age"), "survivors"), TRIANGLE, COHORTS)
    assert_same(read(frame.to_parquet(), "survivors"), TRIANGLE, COHORTS)
    curve = pd.Series([1000, 844, 658], [0, 1, 3])
    assert_same(read(curve, "survivors"), WaitingTimes.from_survivors(curve, periods=[0, 1, 3]))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("month,active\nMonth 0,1000\nMonth 1,844\nMonth 3,658\nMonth 12,361", {}),
        ("t,active\n12,361\n3,658\n1,844\n0,1000", {}),
        ("t,left\n1,84.4%\n3,65.8%\n12,36.1%", {"size": 1000}),
        ("t,left\n1,844\n3,658\n12,361", {"size": 1000}),
        ("when,left\nStart,1000\n1 month,844\n1 quarter,658\n1 year,361", {}),
        ("date,left\n2024-01-31,1000\n2024-02-29,844\n2024-04-30,658\n2025-01-31,361", {}),
        ("month,left\n202401,1000\n202402,844\n202404,658\n202501,361", {}),
        (
            "t,left\n"
            + "".join(
                f"{t},{ {0: 1000, 1: 844, 3: 658, 12: 361}.get(t, '') }\n" for t in range(13)
            ),
            {},
        ),
        ("t,0,1,3,12\nleft,1000,844,658,361", {}),
    ],
)
def test_a_period_is_the_number_in_its_label(text, options):
    data = read(text, "survivors", **options)
    expected = WaitingTimes.from_survivors([1000, 844, 658, 361], periods=[0, 1, 3, 12])
    assert_same(data[0] if data.batch_shape else data, expected)


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize(
    "labels",
    [
        "Week 51|Week 52|Week 1",
        "2011/12|2012/13|2013/14",
        "Q4 2020|Q1 2021|Q2 2021",
        "Nov|Dec|Jan",
        "FY20|FY21|FY22",
        "2010|2011|2012",
    ],
)
def test_periods_of_the_calendar(labels, across):
    active = [[1000, 844, 737], [100, 66, 48], [2000, 1500, 1400]]
    table = np.column_stack([["", "lower", "high risk", "n"], [labels.split("|"), *active]])
    data = read("\n".join(map(",".join, table if across else table.T)), "survivors")
    assert_same(data, WaitingTimes.from_survivors(active), ["lower", "high risk", "n"])


def test_a_heading_that_is_unlike_the_others():
    text = "cohort,Month 0,Month 1,Month 2,Mnth 3x4\na,100,80,70,65"
    assert read(text, "survivors", **hints(text, "survivors", "not worded as")[0]).size == 100


def test_days_beside_months():
    text = "Cohort,Users,Day 1,Week 1,Month 1\na,1000,40%,20%,10%"
    (hint,) = hints(text, "survivors", "mix days")
    expected = WaitingTimes.from_survivors([[1000, 400, 200, 100]], periods=[0, 1, 7, 30])
    assert_same(read(text, "survivors", "30 days", **hint), expected, ["a"])


@pytest.mark.parametrize(
    ("text", "question"),
    [
        (wide("Cohort,Bestand,M1,M2,M3", COUNTS), "'Bestand' hold the sizes"),
        (wide("Cohort,Size,M1,M2,M3,M4", SIZE, PERCENT), "whole cohort, as in every row"),
        (wide("Cohort,Size,M0,M1,M2", COUNTS), "less than the cohort's size"),
    ],
)
def test_following_the_question(text, question):
    hint = hints(text, "survivors", question)[0]
    assert_same(read(text, "survivors", **hint), TRIANGLE, COHORTS)


def test_rounded_percentages_or_counts():
    for header in ("Cohort,Size,1,2", "Cohort,0,1,2"):
        text = f"{header}\na,2000,84,74\nb,500,85,73\nc,1000,84,"
        counts, percent = hints(text, "survivors", "counts or percentages")
        assert form_of(read(text, "survivors", **counts)).failures[:, 0, 0].tolist() == [84, 85, 84]
        assert form_of(read(text, "survivors", ..., **percent)).failures[:, 0, 0].tolist() == [
            1680,
            425,
            840,
        ]


def test_counts_and_shares_are_never_mixed():
    with pytest.raises(ValueError, match="row 2, column '2': '700' has no percent sign"):
        read("Cohort,0,1,2\na,100%,80%,700", "survivors")
    one = WaitingTimes.from_survivors([1000, 844, 737])
    for name, cells_ in [("retention", ["100%", "84.4%", "73.7%"]), ("churned", [0, 156, 107])]:
        rows = (
            f"{t},{n},{x}" for t, (n, x) in enumerate(zip([1000, 844, 737], cells_, strict=True))
        )
        assert_same(
            read("\n".join([f"t,n,{name}", *rows]), "survivors", f"not used: '{name}'"), one
        )


def test_zeros():
    text = "t,active\n0,1000\n1,844\n2,0\n3,0"
    future, ended = hints(text, "survivors", "row 4, column 'active': '0' says that a whole cohort")
    assert_same(read(text, "survivors", **future), WaitingTimes.from_survivors([1000, 844]))
    assert_same(read(text, "survivors", **ended), WaitingTimes.from_survivors([1000, 844, 0, 0]))
    small = [[9, 4, 1, 0], [9, 3, 0, 0], [2, 0, 0, 0]]
    assert_same(
        read(wide("c,0,1,2,3", cells(small)), "survivors"),
        WaitingTimes.from_survivors(small),
        COHORTS,
    )


def test_a_rise_spoils_only_its_cohort():
    risen = ACTIVE.copy()
    risen[0, 3] = 1480
    text = wide("Cohort,0,1,2,3", cells(risen))
    data = read(text, "survivors", "Left empty: '2025-01'.*row 2, column '3'.*--ignore-returns")
    assert data.size.tolist() == [0, 500, 1000]
    alone = "\n".join(text.split("\n")[:2])
    (hint,) = hints(alone, "survivors", "came back")
    held = WaitingTimes.from_survivors([[2000, 1690, 1474, 1474]])
    assert_same(read(alone, "survivors", "too high", **hint), held, COHORTS[:1])
    assert hints("t,churned_pct\n1,10\n2,18.5\n3,25", "survivors", "layout `counts`") == []
    buyers = cells(
        [[900, 320, 280, 340, 320, 350], [400, 90, 110, 95, 130, 120], [380, 70, 75, 108, 103, 90]]
    )
    assert hints(wide("Cohort,1,2,3,4,5,6", buyers), "survivors", "activity.*not survival") == []


def test_cohorts_that_began_before_the_table():
    text = "cohort,2025-02,2025-03,2025-04\n2025-01,80,70,65\n2025-02,100,85,75"
    data = read(text, "survivors", "began before")
    times = {"censored": [[0, 0, 1]] * 2, "weights": [[10, 5, 65], [15, 10, 75]]}
    expected = WaitingTimes.from_times([[2, 3, 3], [1, 2, 2]], entry=[[1], [0]], **times)
    assert_same(data, expected, COHORTS[:2])


def test_the_direction_is_asked_only_if_both_fit():
    text = "x,R1,R2\n2025-01,1000,800\n2025-02,900,700"
    down, across = hints(text, "survivors", "down column 'x', or across")
    assert read(text, "survivors", ..., **down).labels == ["R1", "R2"]
    assert read(text, "survivors", ..., **across).labels == COHORTS[:2]
    assert read(text.replace("900", "1100"), "survivors", ...).labels == COHORTS[:2]
    words = "plan,first,second,third\nbasic,100,80,70\npro,50,45,42"
    assert read(words, "survivors", "no numbers", transpose=True).labels == ["basic", "pro"]


def test_groups_of_two_columns():
    text = "plan,region,age,active\n" + "".join(
        f"{plan},{region},{age},{100 - 9 * age}\n"
        for plan in "ab"
        for region in "yz"
        for age in (0, 1)
    )
    assert read(text, "survivors", by="plan,region").labels == ["a, y", "a, z", "b, y", "b, z"]
    assert read(text, "survivors", by="plan", where="region=z").labels == ["a", "b"]


LIFE = WaitingTimes.from_counts([59, 41, 16], [4, 3, 77])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("cycle,at_risk,pregnant,withdrew\n1,200,59,4\n2,137,41,3\n3,93,16,77", {}),
        ("cycle,at_risk,pregnant,withdrew\n1,200,59,4\n2,137,41,3\n3,93,16,5", {}),
        ("cycle,at_risk,pregnant\n1,200,59\n2,137,41\n3,93,16", {}),
        ("time,n.risk,n.event,n.censor\n1,200,59,4\n2,137,41,3\n3,93,16,77", {}),
        ("cycle,pregnant,withdrew\n1,59,4\n2,41,3\n3,16,77", {}),
        ("cycle,pregnant,withdrew,remaining\n1,59,4,137\n2,41,3,93\n3,16,0,77", {}),
        ("Zyklus,Frauen,schwanger,weg\n1,200,59,4\n2,137,41,3\n3,93,16,5", {"count": "schwanger"}),
    ],
)
def test_life_tables(text, options):
    assert_same(read(text, "counts", ..., **options), LIFE)


def test_roles_are_not_taken_for_groups():
    text = "Zyklus,Frauen,schwanger,weg\n1,200,59,4\n2,137,41,3\n3,93,16,5"
    with pytest.raises(ValueError, match="any of 'schwanger', 'weg'; name it with --count"):
        read(text, "counts")
    with pytest.raises(ValueError, match="use the layout `counts`"):
        read(text.replace("weg", "withdrew"), "survivors")
    events = WaitingTimes.from_counts([59, 41, 16])
    assert_same(read("t,a,b\n1,59,59\n2,41,100\n3,16,116", "counts", "not used: 'b'"), events)
    assert_same(read("t,cum_trials\n1,59\n2,100\n3,116", "counts", "running totals"), events)


@pytest.mark.parametrize(
    "labels",
    [
        "1|2|3-6|7-12|>12",
        "1|2|3 to 6|7\u201312|13+",
        "0-1|1-2|2-6|6-12|12+",
        "Cycle 1|Cycle 2|Cycles 3-6|Cycles 7-12|>12",
    ],
)
def test_grouped_cycles(labels):
    labels, counts = labels.split("|"), ["227", "123", "187", "51", "19"]
    expected = WaitingTimes.from_counts([227, 123, 187, 51], 19, periods=[1, 2, 6, 12])
    down = "\n".join(["cycle,n", *map(",".join, zip(labels, counts, strict=True))])
    assert_same(read(down, "counts"), expected)
    assert_same(read(f"group,{','.join(labels)}\na,{','.join(counts)}", "counts")[0], expected)


def test_overlapping_ranges_and_triangles_of_events():
    with pytest.raises(ValueError, match="'1-4' overlaps"):
        read("t,n\n1-4,5\n3-6,2", "counts")
    text = "group,1,2,never\na,29,16,55"
    rest, _ = hints(text, "counts", "still waiting at the end")
    assert_same(read(text, "counts", **rest), WaitingTimes.from_counts([[29, 16]], 55), ["a"])
    events = cells(-np.diff(ACTIVE))
    data = read(wide("Cohort,Size,M1,M2,M3", SIZE, events), "counts", ["staircase", "counts of 0"])
    assert np.array_equal(form_of(data).failures, form_of(TRIANGLE).failures)


@given(
    st.lists(st.integers(1, 40), min_size=2, max_size=6, unique=True).map(sorted),
    st.sampled_from(["{}", "Month {}", "m{}", "month_{}_active", "{} weeks", "Mes {}"]),
    st.booleans(),
    st.integers(0, 2**32),
)
def test_any_periods_in_any_wording_either_way(periods, wording, across, seed):
    rng, periods = np.random.default_rng(seed), [0, *periods]
    active = np.sort(rng.integers(200, 9000, (3, len(periods))))[:, ::-1]
    table = np.column_stack([["cohort", *COHORTS], [list(map(wording.format, periods)), *active]])
    table[0, 0] = "cohort" if across else "period"
    text = "\n".join(map(",".join, table if across else table.T))
    assert_same(
        read(text, "survivors"), WaitingTimes.from_survivors(active, periods=periods), COHORTS
    )
