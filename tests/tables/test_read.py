"""Files as people save them."""

import gzip
import logging

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from reading import assert_same, read
from reference import close

import hbjax as hb
from hbjax import Abundances, Sequences, WaitingTimes
from hbjax.tables import _source

NAN = np.nan


CURVES = WaitingTimes.from_survivors([[12000, 6310, 4680], [1000, 869, 743]])
CLEAN = "year,Básico,Pro\n0,12000,1000\n1,6310,869\n2,4680,743\n"
SAVED = {
    "clean": CLEAN,
    "bom and crlf": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "spaces": "year   Básico  Pro\n 0  12000  1000\n 1   6310   869 \n 2   4680   743",
    "european": "sep=;\nyear;Básico;Pro\n0;12.000;1.000\n1;6.310;869\n2;4.680;743\n",
    "decimal commas": "year;Básico;Pro\n0;12000,0;1000,0\n1;6310,0;869,0\n2;4680,0;743,0\n",
    "thousands": 'year,Básico,Pro\n0,"12,000","1,000"\n1,"6,310",869\n2,"4,680",743\n',
    "trimmings": (
        "Retention report\n\nYEAR,Básico,Pro,Total\n0,12000,1000,13000\n,,,\n1,6310,869,7179\n"
        "2,4680,743,5423\nTotal,22990,2612,25602\n\nSource: our own books\n"
    ),
    "newest first": "year,Básico,Pro\n3,4680,743\n2,6310,869\n1,12000,1000\n",
    "named periods": "when,Básico,Pro\nJan,12000,1000\nFeb,6310,869\nMar,4680,743\n",
    "across": "cohort,Month 0,Month 1,Month 2\nBásico,12000,6310,4680\nPro,1000,869,743\n",
    "long": (
        "cohort,age,active\nBásico,0,12000\nPro,0,1000\nPro,1,869\nBásico,1,6310\n"
        "Básico,2,4680\nPro,2,743"
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_one_table_saved_in_many_ways(name):
    warns = ["as a note", "as totals"] if name == "trimmings" else []
    assert_same(read(SAVED[name], "survivors", warns), CURVES, ["Básico", "Pro"])


def test_spreadsheets_and_parquet(tmp_path):
    rows = [
        [2001, 2002, 2003],
        [100, 80, 70],
        [None, 90, 75],
        [None, None, 60],
        [100, 170, 205],
        [],
        ["Note: made up"],
    ]
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    new.active.append(["A cover sheet"])
    sheets = new.create_sheet("Cohorts"), old.add_sheet("Cohorts")
    for i, row in enumerate(rows):
        sheets[0].append(row)
        for j, value in enumerate(row):
            sheets[1].write(i, j, value)
    expected = WaitingTimes.from_survivors([[100, 80, 70], [90, 75, NAN], [60, NAN, NAN]]).pool()
    for book, name in [(new, "a.xlsx"), (old, "a.xls")]:
        book.save(tmp_path / name)
        assert_same(read(tmp_path / name, "survivors", ["a note", "totals"], pool=True), expected)
        with pytest.raises(ValueError, match=r"no sheet 'x'.*'Cohorts'"):
            hb.read(tmp_path / name, "survivors", sheet="x")
    times, late = np.arange(3000) % 7 + 1, np.arange(3000) % 3 == 0
    pd.DataFrame({"time": times, "churned": ~late}).to_parquet(tmp_path / "a.parquet")
    assert_same(
        hb.read(tmp_path / "a.parquet", "times"), WaitingTimes.from_times(times, censored=late)
    )


def test_shares():
    expected = WaitingTimes.from_survivors([500, 434.5, 371.5])
    for text in [
        "t,s\n0,100%\n1,86.9%\n2,74.3%",
        "t;s\n1;86,9 %\n2;74,3 %",
        "1\n0.869\n0.743",
        "t,s\n0,100\n1,86.9\n2,74.3",
    ]:
        assert_same(read(text, "survivors", size=500), expected)
        assert read(text, "survivors", "shares").size == 1


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("cycle n\n1 29\n2 16\n2+ 55", {}),
        ("cycle,n\n1,29\n2,16\n3+,55", {}),
        ("cycle,n\n1,29\n2,16\n>2,55", {}),
        ("cycle,n\n1,29\n2,16\n3 or more,55", {}),
        ("cycle,n\n1,29\n2,16", {"size": 100}),
        ("cycle,n\n0,29\n1,16", {"size": 100, "first": 0}),
        ("cycle,n\n2001,29\n2002,16", {"size": 100, "first": 2001}),
        ("week,Censored,count\n1,no,29\n2,NO,16\n2,Yes,55", {}),
        ("week,events,censored\n1,29,0\n2,16,55", {}),
    ],
)
def test_the_open_end_of_counts(text, options):
    assert_same(read(text, "counts", **options), WaitingTimes.from_counts([29, 16], 55))


def test_times():
    expected = WaitingTimes.from_times([3, 12, 1], censored=[0, 1, 0], by=[0, 1, 0])
    assert_same(
        read("id,Plan,T\n7,007,3\n8,=x,12+\n9,007,1", "times", by="plan"), expected, ["007", "=x"]
    )
    text = "plan,wait,gone\na,3,TRUE\nb,12,false\nb,-9,true\na,1,y"
    close(
        read(text, "times", "Left out for a missing", by=1, event="gone", missing=[-9]).size, [2, 1]
    )


def test_a_large_file_is_read_as_a_small_one(caplog):
    rng = np.random.default_rng(0)
    times, groups = rng.integers(1, 400, 200_000), np.arange(200_000) % 7
    lines = [
        "Exported today",
        "group;time",
        *(f"g{g};{t}" for g, t in zip(groups, times, strict=True)),
        "Total;0",
    ]
    lines.insert(100_000, "")
    with caplog.at_level(logging.INFO, "hbjax"):
        data = read("\n".join(lines), "times", "as totals")
    assert_same(data, WaitingTimes.from_times(times, by=groups), [f"g{g}" for g in range(7)])
    assert "Read 200,000 rows with the header in row 2, split at semicolons." in caplog.text
    lines[150_000] = "g1;soon"
    with pytest.raises(ValueError, match="row 150001, column 'time': 'soon'"):
        read("\n".join(lines), "times")


def test_repeated_rows_of_a_large_file_are_merged():
    rng = np.random.default_rng(0)
    times, flags, counts = (rng.integers(*ends, 150_000) for ends in [(1, 900), (0, 2), (0, 4)])
    frame = pd.DataFrame({"id": np.arange(150_000), "time": times, "censored": flags, "n": counts})
    data = read(frame.to_csv(index=False), "times", count="n")
    expected = WaitingTimes.from_times(times, censored=flags, weights=counts)
    model = hb.HarmonicTrials(1.0, 2.0)
    close([data.size, hb.loglik(model, data)], [counts.sum(), hb.loglik(model, expected)], 1e-13)


def test_groups_of_a_large_file_keep_their_order():
    data = read("group,time\n" + "z,1\n" * 100_000 + "m,2\n" * 150_000 + "a,3\n" * 50_000, "times")
    assert (data.labels, data.size.tolist()) == (["z", "m", "a"], [100_000, 150_000, 50_000])


def test_categories_of_a_large_parquet_file():
    groups = pd.Categorical(["a", "b"] * 1000, ["unused", "a", "b"])
    frame = pd.DataFrame({"group": groups, "time": 3})
    assert read(frame.to_parquet(), "times").labels == ["a", "b"]
    frame.loc[1500, "group"] = None
    with pytest.raises(ValueError, match="row 1501, column 'group': the empty cell"):
        read(frame.to_parquet(row_group_size=300), "times")


def test_series():
    expected = Sequences.from_outcomes([1, 0, NAN, 1])
    assert_same(read("new\nyes\nno\nNA\nYES", "sequence", "not observed"), expected)
    assert_same(read("trial,hit\n4,1\n1,1\n2,0", "sequence", "not observed"), expected)
    text = (
        "MEAN TEMPERATURE (C)\n1659-1973 MANLEY\n\n   JAN  YEAR\n1659 3.0 8.87\n1660 0.0 9.10\n"
        "1661 5.0 -.19\n1662 5 -99.9"
    )
    assert_same(
        read(text, "records", ["not counted", "not used"], value="YEAR", missing="-99.9"),
        Sequences.from_records([8.87, 9.1, -0.19, NAN], years=range(1659, 1663)),
    )
    assert_same(
        read("temp\n8,87\n9,1\n***\n7,5", "records", "not counted", lower=True),
        Sequences.from_records([8.87, 9.1, NAN, 7.5], lower=True),
    )


def test_species():
    one = Abundances.from_counts([12, 1, 1])
    assert_same(read("species,count\noak,12\ntotal,1\nelm,1", "abundances"), one)
    assert_same(read("species,count\noak,12\nash,1\nelm,1\nTotal,14", "abundances", "totals"), one)
    sites = Abundances.from_counts([[12, 0, 1], [3, 4, 1]])
    assert_same(
        read("plot,oak,ash,elm\n1,12,,1\n2,3,4,1", "abundances", "counts of 0"), sites, ["1", "2"]
    )
    assert_same(
        read("Species,N,S\noak,12,3\nash,0,4\nelm,1,1", "abundances"),
        sites,
        ["N", "S"],
    )
    assert_same(
        read("plot,oak,ash,elm\n1,12,,1\n2,3,4,1", "abundances", "counts of 0", merge=True),
        Abundances.from_counts([15, 4, 2]),
    )
    assert_same(
        read("n_species,abundance\n2,1\n1,12", "spectrum"),
        Abundances.from_spectrum([1, 12], [2, 1]),
    )
    text = "\u201cDon\u2019t,\u201d said _Alice_; don't ALICE 42"
    assert read(text, "text").spectrum([1, 2]).tolist() == [1, 2]
    assert_same(read(text, "text", ordered=True), Sequences.from_outcomes([1, 1, 1, 0, 0]))


@pytest.mark.parametrize(
    ("text", "layout", "message"),
    [
        ("t\n0\n3", "times", "row 2, column 't': '0'.*--first 0"),
        ("t\n1\n2.5", "times", "row 3, column 't': '2.5' is not a whole number"),
        ("t\n1\n2.500", "times", "row 3, column 't': '2.500'.*--decimal"),
        ("t\nabout 4\n2\n3", "times", "row 2, column 't': 'about 4'"),
        ("id,t\n1,\n2,7", "times", "row 2, column 't': the empty cell.*--missing"),
        ("a,b\n3,5\n4,9", "times", "any of 'a', 'b'; name it with --time"),
        ("t,status\n3,1\n4,0", "times", "column 'status' holds flags. Pass --censored"),
        ("t,n\n1,5\n2,1,000\n3,4", "counts", "row 3 has 3 cells"),
        ("t,n\n1,5\n1,6", "counts", "row 3, column 't': '1' occurs twice.*--by"),
        ("t,a,b\n1,5,n/a\n2,6,1", "counts", "row 2, column 'b': 'n/a'"),
        ("year,n\n2001,5\n2002,6", "counts", "calendar year. Pass --first 2001"),
        ("t,n\n0,5\n1,6", "survivors", "row 3, column 'n': '6'.*layout `counts`"),
        ("t,a,b\n0,,9\n1,6,5\n2,5,4", "survivors", "row 2, column 'a'.*size at the start"),
        ("y,v\n1,8.1\n2,-99.9\n3,9.2", "records", "row 3, column 'v'.*--missing=-99.9"),
        ("8,87\n9,10", "records", "--delimiter"),
        ("abundance,n_species\n1,5\n2,3", "abundances", "layout `spectrum`"),
        ("abundance,n_species\n1,5\n2+,3", "spectrum", "row 3.*open-ended"),
        ("", "times", "no rows"),
        (b"PK\x03\x04 broken", "times", "not a readable spreadsheet"),
        ("t\n1", "triangle", "must be one of times, counts"),
    ],
)
def test_doubt_is_named_with_its_remedy(text, layout, message):
    with pytest.raises(ValueError, match=message):
        read(text, layout)


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(_source.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="more than 2,147,483,648 bytes"):
        hb.read(tmp_path / "huge.csv", "times")


cells = st.sampled_from(
    [
        "",
        "0",
        "1",
        "2",
        "3",
        "10",
        "1.5",
        "1,000",
        "-1",
        "2+",
        "yes",
        "NA",
        "a",
        "Total",
        "5%",
        "time",
        '"',
    ]
)


@pytest.mark.parametrize(
    "layout", ["times", "counts", "survivors", "sequence", "records", "abundances", "spectrum"]
)
@given(st.lists(st.lists(cells, min_size=1, max_size=4), max_size=6), st.sampled_from(",; \t"))
@pytest.mark.slow
def test_any_table_gives_data_or_a_message(layout, rows, delimiter):
    try:
        data = read("\n".join(map(delimiter.join, rows)), layout, ...)
    except ValueError as error:
        assert any(word in str(error) for word in ("row", "column", "--", "table"))
    else:
        assert np.isfinite(data.size).all()


def test_a_damaged_gzip_stream_is_named():
    sound = gzip.compress(CLEAN.encode())
    with pytest.raises(ValueError, match="gzip file is damaged"):
        read(sound[:10] + b"\xff" * 8 + sound[18:], "survivors")
