"""From bytes and frames to cells: nothing may be lost on the way."""

import io
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from reading import assert_same, read

from hbjax import Abundances, WaitingTimes
from hbjax.tables import Options, _formats
from hbjax.tables._frame import find_table


@pytest.mark.parametrize("tokens", [['"', '"ox'], ['"', 'ox"'], ['"ox', "yak"], ['"', '"']])
@pytest.mark.parametrize("rows", [3, 120_000])
def test_bare_quotes_are_text(tokens, rows):
    words = ["the", tokens[0], *(f"w{i}" for i in range(rows)), tokens[1], "end"]
    data = read("word\tcount\n" + "".join(f"{word}\t2\n" for word in words), "abundances", ...)
    assert (data.size, data.n_species) == (2 * len(words), len(set(words)))


def test_quotes_that_are_quotes():
    assert read('group\t"time\nin days"\n"a\tb"\t3', "times", ...).labels == ["a\tb"]
    with pytest.raises(ValueError, match=r"row 3 cannot be split.*not closed"):
        read('time,group\n3,a\n4,"b\n5,c\n6,d', "times")


def cells_of(text):
    try:
        table = find_table(
            _formats.load(io.BytesIO(text.encode()), Options("times")), Options("times")
        )
    except ValueError as error:
        return str(error)
    columns = [[column.encoded[1][i] for i in column.encoded[0]] for column in table.columns]
    return table.lines.tolist(), columns, sorted(table.options.notes)


CELLS = [
    "3",
    " 4",
    "a",
    ' "a"',
    '"a"',
    '"a,b"',
    '"a""b"',
    'a"b',
    '"a"b',
    '"a\nb"',
    '"',
    "",
    " ",
    "NA",
]
CELLS += ["Total", "time", "group", "# note", "---", "é", '="7"']


@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=2) | st.just([]), max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n"]),
)
def test_the_two_parsers_agree(rows, delimiter, ending):
    usual = [[str(i), "g"] for i in range(1, 60)]
    text = ending.join(map(delimiter.join, [["time", "group"], *usual, *rows, *usual, []]))
    by_row = cells_of(text)
    with mock.patch.multiple(_formats, _BULK_BYTES=0, _END_BYTES=200):
        assert cells_of(text) == by_row


@pytest.mark.parametrize(
    "text",
    [
        "time  n\n----  --\n1     29\n2     16",
        " time | n\n------+----\n    1 | 29\n    2 | 16\n(2 rows)",
        "| time | n |\n|---:|:---|\n| 1 | 29 |\n| 2 | 16 |",
        "+------+----+\n| time | n  |\n+------+----+\n|    1 | 29 |\n|    2 | 16 |\n+------+----+",
        "time,n\n====,====\n1,29\n2,16",
    ],
)
def test_rules_are_decoration(text):
    assert_same(read(text, "counts", ...), WaitingTimes.from_counts([29, 16]))


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [
        (["Москва", "Казань"], "cp1251"),
        (["Базовый", "Премиум"], "cp1251"),
        (["север", "юг"], "cp1251"),
        (["Αθήνα", "Θεσσαλονίκη"], "cp1253"),
        (["東京都の店舗", "大阪府の店舗"], "cp932"),
        (["Größe", "Ação"], "cp1252"),
    ],
)
def test_code_pages(labels, encoding):
    text = f"group,time\n{labels[0]},3\n{labels[1]},4"
    assert read(text.encode(encoding), "times").labels == labels


def saved(book):
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_error_cells_and_hidden_sheets():
    rows = [["cohort", 0, 1, 2], ["a", 100, 80, 70], ["b", 90, 75, None]]
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    new.active.append([1, 2, 3])
    sheet, legacy = new.create_sheet("shown"), old.add_sheet("shown")
    new.worksheets[0].sheet_state, new.active = "hidden", 1
    for i, row in enumerate(rows):
        sheet.append(row)
        for j, value in enumerate(row[: 3 if i == 2 else 4]):
            legacy.write(i, j, value)
    assert read(saved(new), "survivors").size.tolist() == [100, 90]
    sheet["D3"] = "#REF!"
    legacy.row(2).set_cell_error(3, 0x17)
    for book in (new, old):
        with pytest.raises(ValueError, match="row 3, column '2': '#REF!' is not a count"):
            read(saved(book), "survivors")
    sheet["D3"] = "=C3-5"
    with pytest.raises(ValueError, match="formula with no saved value"):
        read(saved(new), "survivors")


@pytest.mark.parametrize("size", [6, 6000])
def test_what_pandas_puts_in_a_frame(size):
    times = np.arange(size) % 3 + 1
    months = pd.period_range("2020-01", periods=2, freq="M").take(np.arange(size) % 2)
    frame = pd.DataFrame({"time": times, "band": pd.cut(times, [0, 1, 5]), "month_joined": months})
    assert read(frame, "times", ..., by="band").labels == ["(0, 1]", "(1, 5]"]
    frame["lists"], frame["band"] = [[1]] * size, frame["band"].astype("interval")
    for source in (frame, frame.to_parquet(), frame.set_index("month_joined").to_parquet()):
        assert read(source, "times", ..., by="month_joined").labels == ["2020-01", "2020-02"]
        assert read(source, "times", ..., by="band").labels == ["(0, 1]", "(1, 5]"]
    frame["mixed"] = ["a", 1] * (size // 2)
    assert read(frame[frame.time > 1], "times", ..., by="mixed").labels == ["1", "a"]


def test_indexes_series_and_polars():
    counts = pd.Series(list("aaabbc"), name="species").value_counts()
    expected = Abundances.from_counts([3, 2, 1])
    plain = pl.DataFrame({"species": pl.Series(list("aaabbc"), dtype=pl.Categorical)})
    for source in (counts, counts.to_frame().to_parquet(), plain, plain.lazy(), plain["species"]):
        assert_same(read(source, "abundances"), expected)
    shares = pl.DataFrame({"t": [0, 1], "s": np.float32([1, 0.844])})
    assert_same(read(shares, "survivors", size=1000), WaitingTimes.from_survivors([1000, 844]))
    with pytest.raises(ValueError, match="no rows"):
        read(pd.DataFrame({"time": []}), "times")
