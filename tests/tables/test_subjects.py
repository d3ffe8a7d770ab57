"""A row for each subject: who left, and when."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reading import assert_same, hints, read

from hbjax import WaitingTimes
from hbjax.data import waits_of_subjects

TIMES = WaitingTimes.from_times([3, 12, 1, 5], censored=[0, 1, 0, 1])


def with_status(name, left, stayed):
    return f"id,tenure,{name}\n1,3,{left}\n2,12,{stayed}\n3,1,{left}\n4,5,{stayed}"


@pytest.mark.parametrize(
    "status",
    [
        ("status", "cancelled", "active"),
        ("Lage", "Dead", "Alive"),
        ("sub state", "Lapsed", "Current"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"time": "tenure"}])
def test_a_status_in_words_is_asked_for(status, options):
    text = with_status(*status)
    hint, _ = hints(text, "times", "say who had the event", **options)
    assert_same(read(text, "times", **options, **hint), TIMES)


def test_the_values_of_a_status():
    text = with_status("status", 2, 1)
    assert hints(text, "times", "'2', '1'") == [{"event": "status=VALUE"}, {"ignore": "status"}]
    assert hints(text, "times", "'2' is not yes or no", event="status") == [
        {"event": "status=VALUE"}
    ]
    assert_same(read(text, "times", event="status=2.0"), TIMES)
    text = with_status("status", "cancelled", "active").replace("5,active", "5,Paused")
    assert_same(read(text, "times", censored="status=active,paused"), TIMES)
    read(text, "times", "'Paused' as the event", censored="status=active")
    read(text, "times", "names 'expired'", event="status=cancelled,expired")
    with pytest.raises(ValueError, match="names 'canceled', but column 'status' holds 'cancelled'"):
        read(text, "times", event="status=canceled")
    with pytest.raises(ValueError, match="row 5, column 'status': the empty cell"):
        read(text.replace("Paused", ""), "times", event="status=cancelled")


def test_other_columns_that_may_tell_who_left():
    text = with_status("cancelled_at", "2025-03-01", "")
    assert_same(read(text, "times", **hints(text, "times", "nothing in column")[0]), TIMES)
    everyone = WaitingTimes.from_times([3, 12, 1, 5])
    for covariate in [("sex", "f", "m"), ("marital_status", "single", "married")]:
        warns = [f"If column '{covariate[0]}' says who did", "not used"]
        assert_same(read(with_status(*covariate), "times", warns), everyone)
    assert_same(
        read(with_status("smoker", 1, 0), "times", ["says who", "not used"], time=2), everyone
    )
    assert_same(read(with_status("smoker", 1, 0), "times", ignore="smoker"), everyone)


def test_a_tally_is_asked_about():
    text = "tenure,churned,customers\n1,1,40\n2,1,20\n2,0,90"
    assert read(text, "times", **hints(text, "times", "stand for the number")[0]).size == 150


@pytest.mark.parametrize("cell", ["2.5", "4-6", "about 4", "3 or 4"])
def test_no_hint_drops_a_real_event(cell):
    assert hints(f"t\n1\n2\n{cell}\n5", "times", f"'{cell}' is") == []


def test_hints_that_are_right():
    assert hints("id,joined,price\n1,2025-01-05,39", "times", "only numbers") == [{"time": "price"}]
    assert hints("t\n1\n-1\n5", "times", "is negative") == [{"missing": "-1"}]
    text = "t,churned\n0,1\n0,0\n1,0"
    with pytest.raises(ValueError, match=r"completed periods.*--start and --end"):
        read(text, "times")
    assert read(text, "times", "--start and --end", first=0).size == 3
    assert read("t\n0\n1", "times", **hints("t\n0\n1", "times", "starts at 0")[0]).size == 2


STARTS = [dt.date(2025, 1, 31), dt.date(2025, 1, 20), dt.date(2025, 2, 2), dt.date(2025, 3, 15)]
ENDS = [dt.date(2025, 3, 1), None, dt.date(2025, 2, 2), dt.date(2025, 6, 20)]
# The last one left in a month that was unfinished on 30 June.
GONE = [0, 0, 0, 1]
LOG = waits_of_subjects([2, 5, 1, 3], [0, 1, 0, 1], gone=GONE)
UNTIL = {"until": "2025-06-30"}


def log(form="%Y-%m-%d", header="id,start_date,end_date", blank=""):
    shown = lambda day: f'"{day:{form}}"' if day else blank
    rows = (f"{i},{shown(a)},{shown(b)}" for i, (a, b) in enumerate(zip(STARTS, ENDS, strict=True)))
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%d/%m/%Y", "%m-%d-%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y"),
        *("%B %d, %Y", "%Y-%m-%dT23:30:00-05:00", "%m/%d/%Y 1:05 PM", "%Y-%m-%d 00:00:01 UTC"),
    ],
)
def test_dates_in_any_form(form):
    assert_same(read(log(form), "times", **UNTIL), LOG)


def test_the_options_of_a_log():
    expected = WaitingTimes.from_dates(STARTS, ENDS, until="2025-06-20", period="week")
    assert_same(
        read(log(blank="NULL"), "times", "until 2025-06-20, its latest", period="week"), expected
    )
    assert_same(read(log("%d/%m/%Y"), "times", until="30/06/2025"), LOG)
    assert (
        read(log(), "times", "starting after 2025-03-01: 1 rows", until=dt.date(2025, 3, 1)).size
        == 3
    )
    with pytest.raises(ValueError, match=r"'von', 'bis'.*--start and --end"):
        read(log(header="id,von,bis"), "times")
    assert_same(read(log(header="id,von,bis"), "times", start="von", **UNTIL), LOG)
    priced = log(header="price,created_at,canceled_at").replace("\n0", "\n39")
    assert_same(read(priced, "times", "not used: 'price'", **UNTIL), LOG)
    for name in ("age in years", "contract_months"):
        assert_same(
            read(priced.replace("price", name), "times", "not used", period="month", **UNTIL), LOG
        )
        assert read(priced.replace("price", name), "times", ["not used", "latest date"]).size == 4
    serial = "start,end\n45688,45717\n45677,\n45690,45690\n45731,45828"
    assert_same(read(serial, "times", "as dates", start="start", end="end", **UNTIL), LOG)
    assert_same(
        read(serial.replace("start,end", "start date,end date"), "times", "as dates", **UNTIL), LOG
    )


def test_the_order_of_day_and_month():
    text = "start,end\n01/02/2025,03/04/2025\n05/01/2025,"
    day_first, month_first = hints(text, "times", "'01/02/2025' may be 2025-02-01 or 2025-01-02")
    for hint, times in [(day_first, [3, 5]), (month_first, [3, 1])]:
        expected = WaitingTimes.from_times(times, censored=[0, 1])
        assert_same(read(text, "times", **hint, **UNTIL), expected)
    with pytest.raises(
        ValueError, match="row 5, column 'end': '13/02/2025' is not a date when read month"
    ):
        read(f"{text}\n01/20/2025,01/25/2025\n01/01/2025,13/02/2025", "times")
    assert {"dates": "year-first"} in hints(
        "start,end\n25-01-05,25-03-20\n25-01-28,", "times", "may be"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (log(blank="9999-12-31"), "row 3, column 'end_date'.*long after.*--until"),
        (log(blank="1900-01-01"), "row 3, column 'end_date'.*before its start"),
        (log(blank="2025-02-30"), "row 3, column 'end_date': '2025-02-30' is not a date$"),
        (
            log().replace('"2025-01-20"', ""),
            "row 3, column 'start_date': the empty cell must be a date",
        ),
    ],
)
def test_faults_of_a_log(text, message):
    with pytest.raises(ValueError, match=message):
        read(text, "times")


def test_a_status_beside_the_dates():
    frame = pd.DataFrame(
        {"start": STARTS, "end": ENDS, "status": ["cancelled", "active"] + ["cancelled"] * 2}
    )
    assert_same(read(frame, "times", **UNTIL), LOG)
    frame.loc[0, "status"] = "active"  # its end is only when it was last seen
    hint, _ = hints(frame, "times", "say who had the event", **UNTIL)
    expected = waits_of_subjects([1, 5, 1, 3], [1, 1, 0, 1], gone=GONE)
    assert_same(read(frame, "times", **hint, **UNTIL), expected)


@pytest.mark.parametrize("copies", [1, 9000])
def test_frames_and_files_of_timestamps(copies):
    late = pd.to_timedelta(np.arange(4 * copies) % 3600 + 23 * 3600, "s")
    stamps = lambda days: (pd.to_datetime(days * copies) + late).tz_localize("America/New_York")
    frame = pd.DataFrame({"signup": stamps(STARTS), "churn_date": stamps(ENDS)})
    times, censored = [2, 5, 1, 3] * copies, [0, 1, 0, 1] * copies
    expected = waits_of_subjects(times, censored, gone=GONE * copies)
    for source in (frame, pl.from_pandas(frame), frame.to_parquet(), frame.to_csv()):
        assert_same(read(source, "times", **UNTIL), expected)


def test_durations():
    spans = pd.to_timedelta(["2 days 3:00:00", "12 days 20:00:00", "0 days", "5 days"])
    frame = pd.DataFrame({"lasted": spans, "churned": [True, False, True, False]})
    for source in (frame, pl.from_pandas(frame), frame.to_csv(index=False), frame.to_parquet()):
        assert_same(read(source, "times"), TIMES)
    weeks = WaitingTimes.from_times([1, 1, 1, 0], censored=[0, 1, 0, 1])
    assert_same(read(frame, "times", "unfinished", period="week"), weeks)
    worded = "tenure,churned\n3 months,yes\n1 year,no\n1 month,yes\n5 months,no"
    assert_same(read(worded, "times"), TIMES)
