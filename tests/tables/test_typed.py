"""One table in every form that has types."""

import datetime as dt
import decimal
import gzip
import io
import subprocess
import sys
import uuid
import zoneinfo

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from odf import opendocument, table, text
from reading import assert_same, hints, read

import hbjax as hb

UNTIL = {"until": "2025-06-30"}


def saved(save):
    save(stream := io.BytesIO())
    return stream.getvalue()


def rows_of(columns):
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def as_csv(columns):
    cell = lambda value: "" if value is None else f'"{value}"'
    return "\n".join(",".join(map(cell, row)) for row in rows_of(columns))


def as_xlsx(columns, epoch=openpyxl.utils.datetime.WINDOWS_EPOCH):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in rows_of(columns):
        book.active.append(row)
    return saved(book.save)


def ods_cell(value):
    if isinstance(value, dt.date):
        return table.TableCell(valuetype="date", datevalue=value.isoformat())
    if isinstance(value, dt.timedelta):
        hours, seconds = divmod(int(value.total_seconds()), 3600)
        return table.TableCell(
            valuetype="time", timevalue=f"PT{hours}H{seconds // 60}M{seconds % 60}S"
        )
    if isinstance(value, int | decimal.Decimal):
        return table.TableCell(valuetype="float", value=str(value))
    if value is None:
        return table.TableCell()
    failed = {"formula": "of:=#REF!", "stringvalue": ""} if value.startswith("#") else {}
    cell = table.TableCell(valuetype="string", **failed)
    cell.addElement(text.P(text=value))
    return cell


def as_ods(columns):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="data")
    for row in rows_of(columns):
        sheet.addElement(line := table.TableRow())
        for value in row:
            line.addElement(ods_cell(value))
    book.spreadsheet.addElement(sheet)
    return saved(book.write)


def frames(columns):
    arrow = pa.table(columns)
    yield from (arrow, pl.from_arrow(arrow), arrow.to_pandas(), pd.DataFrame(columns, dtype=object))
    yield arrow.to_pandas(types_mapper=pd.ArrowDtype)


def files(columns, workbooks=True):
    yield as_csv(columns)
    for old_timestamps in (False, True) if workbooks else (False,):
        how = {"use_deprecated_int96_timestamps": old_timestamps}
        yield saved(lambda file, how=how: pq.write_table(pa.table(columns), file, **how))
    if workbooks:
        yield from (as_xlsx(columns), as_xlsx(columns, dt.datetime(1904, 1, 1)), as_ods(columns))


SECONDS = st.integers(0, 500 * 86400)
ZONES = st.sampled_from([None, "date", "UTC", "America/New_York", "Asia/Kolkata"])


@given(st.lists(st.tuples(SECONDS, st.none() | SECONDS), min_size=2, max_size=6), ZONES)
@settings(max_examples=15)
def test_a_log_means_the_same_in_every_form(rows, zone):
    def moment(seconds):
        naive = dt.datetime(2023, 1, 1) + dt.timedelta(seconds=seconds)
        if zone in (None, "date"):
            return naive.date() if zone else naive
        return naive.replace(tzinfo=dt.UTC).astimezone(zoneinfo.ZoneInfo(zone))

    rows = [*rows, (0, 86400), (9, None)]
    starts = [moment(start) for start, _ in rows]
    ends = [None if span is None else moment(start + span) for start, span in rows]
    days = ([x and str(x)[:10] for x in column] for column in (starts, ends))
    terms = {"period": "day", "until": "2026-01-01"}
    expected = hb.WaitingTimes.from_dates(*days, **terms)
    columns = {"start": starts, "end": ends}
    for source in (*frames(columns), *files(columns, workbooks=zone in (None, "date"))):
        assert_same(read(source, "times", ..., **terms), expected)
    for frame in (columns, *frames(columns)):
        assert_same(hb.WaitingTimes.from_dates(frame["start"], frame["end"], **terms), expected)


@given(st.lists(st.tuples(st.integers(1, 9 * 86400), st.integers(1, 999)), min_size=2, max_size=6))
@settings(max_examples=15)
def test_durations_and_decimals_mean_the_same_in_every_form(rows):
    rows = [*rows, (36 * 3600, 150)]
    spans = [dt.timedelta(seconds=seconds) for seconds, _ in rows]
    weights = [decimal.Decimal(cents).scaleb(-2) for _, cents in rows]
    days = [-(-seconds // 86400) for seconds, _ in rows]
    expected = hb.WaitingTimes.from_times(days, weights=list(map(float, weights)))
    columns = {"duration": spans, "weight": weights}
    for source in (*frames(columns), *files(columns)):
        assert_same(read(source, "times", count="weight"), expected)


@pytest.mark.parametrize("copies", [1, 700])
@pytest.mark.parametrize("zone", ["Asia/Shanghai", "Africa/Lagos"])
def test_several_clocks_are_moved_to_utc(zone, copies):
    starts = pd.Series(
        pd.date_range("2024-01-02 23:30", periods=30, freq="9D", tz="UTC").repeat(copies)
    )
    ends = (starts + pd.Timedelta(days=14)).dt.tz_convert(zone)
    ends = ends.where(np.arange(len(ends)) >= copies)
    columns = {"start": [x.to_pydatetime() for x in starts]}
    columns["end"] = [None] * copies + [x.to_pydatetime() for x in ends[copies:]]
    terms = {"period": "week", **UNTIL}
    expected = hb.WaitingTimes.from_dates(starts, ends.dt.tz_convert("UTC"), **terms)
    for source in (*frames(columns), *files(columns, workbooks=False)):
        assert_same(read(source, "times", **terms), expected)
    for frame in (columns, *frames(columns)):
        assert_same(hb.WaitingTimes.from_dates(frame["start"], frame["end"], **terms), expected)


def test_zones_that_differ_within_a_column():
    starts = ["2025-01-01 23:00-05:00", "2025-01-02 01:00+09:00"]
    columns = {"start": list(map(dt.datetime.fromisoformat, starts)), "end": ["2025-01-05", None]}
    expected = hb.WaitingTimes.from_times([3, 9], censored=[0, 1])
    terms = {"period": "day", "until": "2025-01-10"}
    assert_same(read(pd.DataFrame(columns), "times", **terms), expected)
    assert_same(hb.WaitingTimes.from_dates(*columns.values(), **terms), expected)


@pytest.mark.parametrize("size", [4, 4000])
def test_long_ids_and_bytes_stay_apart(size):
    numbers = [10**30 + i % 2 for i in range(size)]
    names = [str(number) for number in numbers[:2]]
    decimals = pa.array(list(map(decimal.Decimal, numbers)), pa.decimal128(38, 0))
    keys = [uuid.UUID(int=number).bytes for number in numbers]
    for frame, labels in [
        (pa.table({"group": decimals, "t": [1] * size}), names),
        (pl.DataFrame({"group": pl.Series(numbers, dtype=pl.Int128), "t": 1}), names),
        (pa.table({"group": [str(x).encode() for x in numbers], "t": [1] * size}), names),
        (pa.table({"group": keys, "t": [1] * size}), [f"0x{key.hex()}" for key in keys[:2]]),
    ]:
        assert read(frame, "times").labels == labels


def test_the_far_future_of_old_parquet():
    columns = {"start": [dt.datetime(2025, 1, 5)] * 2}
    columns["end"] = [dt.datetime(2025, 3, 1), dt.datetime(9999, 12, 31)]
    for file in files(columns):
        assert_same(
            read(file, "times", **UNTIL), hb.WaitingTimes.from_times([2, 5], censored=[0, 1])
        )


@pytest.mark.parametrize("unit", ["D", "W", "M", "Q", "Y"])
def test_periods_keep_their_gaps(unit):
    index = pd.period_range("2021-01-04", periods=4, freq=unit, name="period").delete(2)
    frame = pd.DataFrame({"active": [90, 70, 50]}, index)
    expected = hb.WaitingTimes.from_survivors([90, 70, 50], periods=[0, 1, 3])
    for source in (frame, frame.to_csv(), frame.to_parquet()):
        assert_same(read(source, "survivors"), expected)
    if unit != "Y":
        dates = [(x, [None] * 3) for x in (index, index.start_time)]
        assert_same(*(hb.WaitingTimes.from_dates(*x, period="day", **UNTIL) for x in dates))


def test_numbered_days_follow_their_workbook():
    columns = {"start date": [44200, 44210], "end date": [44250, None]}  # 5 January 2025, and on
    old = xlwt.Workbook()
    old.dates_1904, sheet = 1, old.add_sheet("log")
    for i, row in enumerate(rows_of(columns)):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    for book in (as_xlsx(columns, dt.datetime(1904, 1, 1)), saved(old.save)):
        expected = hb.WaitingTimes.from_times([2, 5], censored=[0, 1])
        assert_same(read(book, "times", "as dates", **UNTIL), expected)


def test_an_error_is_refused_in_every_form():
    columns = {"start": ["2025-01-05"] * 3, "end": ["2025-03-01", "#REF!", "2025-04-01"]}
    for source in (*frames(columns), *files(columns)):
        assert hints(source, "times", "'#REF!' is not a date", **UNTIL) == []
    with pytest.raises(ValueError, match="end holds '#REF!'"):
        hb.WaitingTimes.from_dates(*columns.values(), **UNTIL)
    for options in ({"by": "x"}, {"event": "x=left"}):
        with pytest.raises(ValueError, match="'#DIV/0!'"):
            read("t,x\n3,left\n4,#DIV/0!", "times", ..., **options)


@pytest.mark.parametrize("result", [0, 70])
def test_formulas_that_were_never_computed(result):
    with xlsxwriter.Workbook(stream := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["active", 100, 80])
        sheet.write_formula(3, 0, "=A3-10", value=result)
    if result:
        assert_same(
            read(stream.getvalue(), "survivors"), hb.WaitingTimes.from_survivors([100, 80, 70])
        )
    else:
        assert hints(stream.getvalue(), "survivors", "formula with no saved value") == []


def test_any_cut_or_damaged_file_is_named():
    columns = {"t": list(range(1, 400))}
    old = xlwt.Workbook()
    old.add_sheet("a").write(0, 0, 3)
    rng = np.random.default_rng(0)
    for whole in (
        *list(files(columns))[1:],
        saved(old.save),
        gzip.compress(as_csv(columns).encode()),
    ):
        for length in rng.integers(10, len(whole) // 2, 6):
            with pytest.raises(ValueError, match=r"the file is not|is damaged"):
                read(whole[:length], "times")


def test_nanoseconds_need_no_pandas(tmp_path):
    times = lambda *days: pa.array(np.array(days, "datetime64[ns]") + np.timedelta64(1, "ns"))
    log = pa.table({"start": times("2025-01-05", "2025-01-09"), "end": times("2025-03-01", "NaT")})
    pq.write_table(log, tmp_path / "log.parquet")
    program = (
        "import sys; sys.modules['pandas'] = None; import hbjax as hb; "
        "print(hb.read(sys.argv[1], 'cohorts', until='2025-06-30'))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "log.parquet"], capture_output=True
    )
    assert b"2 joined in 6 months, 1 active" in done.stdout, done.stderr
