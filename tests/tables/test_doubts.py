"""Results that are not plausible, and where each question leads."""

import numpy as np
import pandas as pd
import pytest
from reading import assert_same, follow, hints, read

from hbjax import Abundances, WaitingTimes

NAN = np.nan


def contents(data):
    return np.asarray(data.size).tolist(), np.asarray(data.n_species).tolist()


@pytest.mark.parametrize("header", ["species", "Scientific name"])
def test_a_binomial_stays_whole(header):
    text = f"{header}\nPicea alba\nAbies alba\nAbies alba\nRosa canina"
    assert contents(read(text, "abundances")) == (4, 3)
    assert read("site species\nA oak\nA elm\nB oak", "abundances").labels == ["A", "B"]


def test_rows_that_are_not_species():
    text = (
        "List ID,Bird,Count,Location\nL1,Rook,4,Farm\nL2,Rook,2,Wood\nL1,Jay,1,Farm\nL2,Jay,3,Wood"
    )
    named, each_row = hints(text, "abundances", "is each row another species")
    assert contents(read(text, "abundances", ..., **named)) == (10, 2)
    assert contents(read(text, "abundances", ..., **each_row)) == (10, 4)
    clones = "cdr3,species,count\nCASA,HomoSapiens,5\nCASB,HomoSapiens,3\nCASA,HomoSapiens,1"
    assert contents(read(clones, "abundances", ..., **hints(clones, "abundances", "only")[0])) == (
        9,
        2,
    )
    reads = "sequence_id,junction,count\nr1,CASA,5\nr2,CASB,3\nr3,CASA,1"
    read(reads, "abundances", ["a species of its own.*'junction'", "not used"])
    read("tag\n" + "".join(f"x{c}\n" for c in "abcdefghijkl"), "abundances", "species of its own")


@pytest.mark.parametrize("taxa", [4, 150])
@pytest.mark.parametrize("name", ["Dose", "Sampled_On"])
def test_columns_that_flank_the_species(taxa, name):
    counts = pd.DataFrame(np.arange(3 * taxa).reshape(3, -1) % 4, list("abc")).add_prefix("Bact")
    expected = Abundances.from_counts(counts.to_numpy())
    for place in (0, taxa):
        frame = counts.rename_axis("Sample").copy()
        frame.insert(place, name, [0, 2, 3])
        hint, _ = hints(frame, "abundances", f"'{name}' do not look like counts")
        assert_same(read(frame, "abundances", ..., **hint), expected, list("abc"))
    read(counts.assign(Other=9).rename_axis("Sample"), "abundances", "a species each: 'Other'")


def test_a_column_that_dwarfs_the_rest_and_an_empty_sample():
    text = "species,a,b,c,length\noak,1,2,0,900\nash,0,3,1,1200"
    read(text.replace("length", "x"), "abundances", "'x' holds 99.7%")
    read("site,oak,ash\nA,3,1\nB,0,0", "abundances", "Nothing was found in 'B'")


def test_labels_that_name_no_species():
    expected = Abundances.from_counts([6, 1])
    down = "species,count\nfir,6\nUnidentified,30\nyew,1"
    assert read(down, "abundances", "--missing=Unidentified").size == 37
    assert_same(read(down, "abundances", "Left out", missing="unidentified"), expected)
    across = "site,fir,unknown,yew\nA,6,30,1"
    assert_same(read(across, "abundances", "Left out", missing="unknown")[0], expected)
    assert read("word,count\nother,6\nunknown,1", "abundances").size == 7


def test_labels_that_nearly_agree():
    text = "species,count\nSalix alba,4\nSALIX ALBA,2\nSalix  alba,1\nyew,1"
    assert read(text, "abundances", "kept apart, as were 1 more.*--ignore-case").n_species == 4
    assert_same(read(text, "abundances", ignore_case=True), Abundances.from_counts([7, 1]))
    for plots in (
        "plot,oak,Oak,elm\np1,1,0,1\np2,0,1,0",
        "trap,species\na,oak\na,elm\nb,Oak\nb,oak",
    ):
        assert read(plots, "incidences", ..., ignore_case=True).n_species == 2
    groups = "group,time\nPro,3\npro,4"
    assert read(groups, "times", "'Pro' and 'pro'").labels == ["Pro", "pro"]
    assert read(groups, "times", ignore_case=True).labels == ["Pro"]


def test_shares_show_which_column_counts():
    estimates = (
        "name\ttaxid\tassigned\tadded\testimated\tfraction\n"
        "Aa bb\t817\t40\t20\t60\t0.750\nCc dd\t96\t14\t1\t15\t0.188\nEe ff\t1301\t2\t3\t5\t0.062"
    )
    assert contents(follow(estimates, "abundances", "shares of column 'estimated'")) == (80, 3)
    report = (
        " 20.00\t40\t40\tU\t0\tunclassified\n 80.00\t160\t10\tR\t1\troot\n"
        " 75.00\t150\t5\tG\t7\t  Aa\n"
        " 60.00\t120\t120\tS\t8\t    Aa bb\n 12.50\t25\t25\tS\t9\t    Aa cc"
    )
    (count,) = hints(report, "abundances", "shares of column '2'")
    assert contents(follow(report, "abundances", "count others again", **count)) == (145, 2)


def test_a_delimiter_is_chosen_from_the_whole():
    names = [f"k__Bacteria;p__P{i};c__C{i};o__O{i};f__F{i};g__Genus{i}" for i in range(1500)]
    frame = pd.DataFrame(np.arange(3000).reshape(2, -1) % 3, ["s1", "s2"], names)
    assert read(frame.to_csv(index_label="site"), "abundances", ...).size.tolist() == [1500, 1500]
    assert read(frame.T.to_csv(index_label="taxon"), "abundances", ...).size.tolist() == [
        1500,
        1500,
    ]
    text = "tenure,churned,items\n3,1,a:1|b:2|c:3\n5,0,a:1|b:2|c:3"
    assert read(text, "times", "not used").size == 2
    assert read("time§group\n" + "3§abcdefghij\n" * 90_000, "times", delimiter="§").size == 90_000


COHORTS = ["2025-01", "2025-02", "2025-03"]
ACTIVE = pd.DataFrame([[900, 700, 610], [400, 330, 260], [650, 500, NAN]], COHORTS)
TRIANGLE = WaitingTimes.from_survivors(ACTIVE.to_numpy())


@pytest.mark.parametrize("summary", [ACTIVE.mean().round(), ACTIVE.sum(), ACTIVE.median()])
@pytest.mark.parametrize("shape", ["across", "down", "long"])
def test_a_summary_under_any_label(summary, shape):
    table = pd.concat([ACTIVE, summary.to_frame("Schnitt").T]).rename_axis("cohort", columns=None)
    table.columns.name = "month"
    long = table.stack().dropna().rename("active").reset_index()
    text = {"across": table.to_csv(), "down": table.T.to_csv(), "long": long.to_csv(index=False)}[
        shape
    ]
    if shape == "across" and summary[0] == ACTIVE[0].sum():  # a last row of sums needs no question
        return assert_same(read(text, "survivors", "as totals"), TRIANGLE, COHORTS)
    left_out, kept = hints(text, "survivors", "is 'Schnitt' the sum or an average")
    assert_same(read(text, "survivors", "Left out", **left_out), TRIANGLE, COHORTS)
    assert len(read(text, "survivors", **kept)) == 4


def test_rows_of_zeros_that_a_query_lacks():
    rows = "2025-01,0,5\n2025-01,1,2\n2025-02,0,7\n2025-02,1,4\n2025-02,2,3"
    text = f"cohort,month,active\n{rows}"
    answers = hints(text, "survivors", "'2025-01' has fewer rows")
    for answer, last in zip(answers, (0, NAN), strict=True):
        expected = WaitingTimes.from_survivors([[5, 2, last], [7, 4, 3]])
        assert_same(read(text, "survivors", **answer), expected, COHORTS[:2])


def test_ranges_of_periods():
    text = "Cohort,Week 0,Week 1,Week 2-3,Week 4-7\na,500,400,330,250"
    answers = hints(text, "survivors", "'Week 2-3' is a range")
    for answer, weeks in zip(answers, ([0, 1, 2, 4], [0, 1, 3, 7]), strict=True):
        expected = WaitingTimes.from_survivors([[500, 400, 330, 250]], periods=weeks)
        assert_same(read(text, "survivors", **answer), expected, ["a"])


@pytest.mark.parametrize(
    "labels",
    [
        "Jan 6-12|Jan 13-19|Jan 27 - Feb 2",
        "Dec 23 - Dec 29|Dec 30 - Jan 5|Jan 13 - Jan 19",
        "17-23 Feb|24 Feb - 2 Mar|10-16 Mar",
        "Dec 23-29, 2024|Dec 30 - Jan 5, 2025|Jan 13-19, 2025",
        "2025-01-06/2025-01-12|2025-01-13/2025-01-19|2025-01-27/2025-02-02",
    ],
)
def test_a_range_of_days_is_one_period(labels):
    curve = pd.DataFrame({"active": [90, 70, 50]}, pd.Index(labels.split("|"), name="week"))
    expected = WaitingTimes.from_survivors([90, 70, 50], periods=[0, 1, 3])
    assert_same(read(curve.to_csv(), "survivors"), expected)
    assert_same(read(curve.T.to_csv(index_label="cohort"), "survivors")[0], expected)


def test_a_month_by_name_follows_the_order_given():
    text = "start,end\n25-Jan-05,25-Mar-20\n25-Feb-11,"
    data = read(text, "times", dates="year-first", until="2025-06-30")
    assert_same(data, WaitingTimes.from_times([3, 4], censored=[0, 1]))


@pytest.mark.parametrize("form", ["100%,80%,87.5%,90%,100%", "1,0.8,0.875,0.9,1"])
def test_renewal_rates(form):
    data = follow(f"Cohort,Users,M0,M1,M2,M3,M4\na,1000,{form}", "survivors", "period before")
    assert_same(data, WaitingTimes.from_survivors([[1000, 800, 700, 630, 630]]), ["a"])


def test_two_tables_and_a_code_for_the_future():
    first = (
        "# Retention\nDate,Week 0,Week 1,Week 2\nMay 4 - May 10,70,50,45\nMay 11 - May 17,60,44,-1"
    )
    text = f"{first}\n\n# Plans\nweek,left\n0,15\n1,4"
    expected = WaitingTimes.from_survivors([[70, 50, 45], [60, 44, NAN]])
    assert_same(follow(text, "survivors", "'-1' is negative").with_labels(None), expected)
    assert_same(read(text, "survivors", header=7), WaitingTimes.from_survivors([15, 4]))


ROWS = "7,20010701,21\n7,20020701,25\n7,20030701,23\n7,20040701,26"


@pytest.mark.parametrize(
    "text",
    [
        f"TX = highest, in degrees\n\n# STN,YYYYMMDD,  TX\n\n{ROWS}",
        f"STN,date,TX\n5s,10d,8n\n{ROWS}",
        f"STN,date,TX\n,yyyymmdd,(degC)\n{ROWS}",
        "A station\n STN yyyy TX\n      degC\n" + ROWS.replace(",", " ").replace("0701", ""),
    ],
)
def test_headers_behind_a_mark_or_above_units(text):
    data = read(text, "records", ..., value="TX")
    assert (data.size, data.successes) == (4, 3)


def test_codes_in_series():
    flows = "year,flow\n2001,900\n2002,-999\n2003,2700\n2004,150"
    missing, _ = hints(flows, "records", "looks like a code", lower=True)
    assert read(flows, "records", ..., lower=True, **missing).successes == 2
    rain = "year,rain\n2001,0.3\n2002,T\n2003,T\n2004,0"
    assert read(rain, "records", lower=True).successes == 3
    peaks = "date,peak\n1990-04-00,9\n1989-00-00,5\n1991-03-02,7"
    assert read(peaks, "records").successes == 2


@pytest.mark.parametrize(
    ("text", "layout", "option"),
    [
        ("t\n1\n2", "times", {"missing": "-9"}),
        ("t\n1\n2", "times", {"pool": True}),
        ("t\n1\n2", "times", {"grace": 3}),
        ("who,entry,t\na,0,2\nb,1,3", "times", {"id": "who"}),
        ("t\n1\n2", "times", {"still_active": True}),
        ("t,n\n0,9\n1,5", "survivors", {"ignore_returns": True}),
        ("t,n\n0,9\n1,5", "survivors", {"period": "week"}),
        ("t,n\n0,9\n1,5", "survivors", {"dates": "day-first"}),
        ("t,n\n0,100%\n1,50%", "survivors", {"unit": "counts"}),
        ("species,count\noak,2\nelm,1", "abundances", {"merge": True}),
        ("species,count\noak,2\nelm,1", "abundances", {"ignore_case": True}),
        (pd.DataFrame({"t": [1, 2]}), "times", {"delimiter": ";"}),
        (pd.DataFrame({"t": [1, 2]}), "times", {"header": 2}),
    ],
)
def test_an_option_with_no_effect_is_named(text, layout, option):
    flag = next(iter(option)).replace("_", "-")
    read(text, layout, [f"--{flag}.* had no effect", *["shares"] * ("unit" in option)], **option)


def test_no_message_is_endless():
    names = [f"{'x' * 500}{i}" for i in range(400)]
    with pytest.raises(ValueError, match="which column") as caught:
        read(pd.DataFrame([[3] * 400, [5] * 400], columns=names), "times")
    assert len(str(caught.value)) < 2100


def test_lineages_at_every_level_and_sites_with_shares():
    rows = "k__B,10,8\nk__B|s__a,7,7\nk__B|s__b,3,1"
    read(f"taxon,A,B\n{rows}", "abundances", "'k__B' was counted as a species beside")
    lakes = "lake,species,count,percent\nN,a,3,75.0\nN,b,1,25.0\nS,a,2,50.0\nS,c,2,50.0"
    assert read(lakes, "abundances", ["were added", "not used"]).size == 8


def test_a_segment_that_all_cohorts_share():
    rows = [
        "Overall,1950,1530,870",
        *(f"{x},{ACTIVE.loc[[x]].to_csv(index=False, header=False)}" for x in COHORTS),
    ]
    text = "Segment,Start Date,M0,M1,M2\n" + "\n".join(f"All Users,{x.strip()}" for x in rows)
    assert_same(read(text, "survivors", ["a summary", "not used"]), TRIANGLE, COHORTS)


def test_series_that_may_be_misread():
    read("date,tx\n07/15/30,40\n07/15/40,30\n07/15/50,31", "records", "write the years in full")
    place = "latitude,longitude,elevation\n52.5,13.4,38\n\ntime,tx\n2001-07-01,3\n2002-07-01,5"
    assert read(place, "records", "other tables").successes == 2
    assert read("STN,year,tx\n260,2001,3\n260,2002,5", "records", "not used").successes == 2


def test_what_only_resembles_a_fault_is_still_read():
    regions = "group,time\nNA,3\nEU,NA\nEU,4"
    assert read(regions, "times", "Left out", missing="NA").labels == ["NA", "EU"]
    assert read("tag,count\n#WOW!,3\nplain,1", "abundances").n_species == 2
    assert read("Scientific name\nCarex sp 2\nPoa annua\nPoa annua", "abundances").n_species == 2
    years = "".join(f"\n{2000 + i},{i}" for i in range(9))
    about = f"station,lat,lon,height\nOxford,51,1,63\nKew,51,0,6\n\nyear,tx{years}"
    assert read(about, "records", "other tables").successes == 9
    days = "Kew daily air temperature\nyyyy mm dd tx\n2001 7 1 3\n2002 7 1 5"
    assert read(days, "records", ..., value="tx").successes == 2
