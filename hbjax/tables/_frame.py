"""Finding the table among the rows: its header, and not its titles, totals or notes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax.tables._cells import Cell, any_number, as_label, is_blank, is_datum, open_ended, tidy
from hbjax.tables._delimiters import NAMES
from hbjax.tables._options import Options, listed
from hbjax.tables._source import Row, Source, decoded
from hbjax.tables._table import Column, Table, encode

_TOTALS = "totals?|sums?|summe|gesamt|insgesamt|totale|somme"
TOTAL = re.compile(rf"(grand |sub-?|row |column )?({_TOTALS})\b[\s:.]*(\(.*\))?", re.I)
_NOTE = re.compile(r"[#*(]|(notes?|sources?)\b|.*[^\W\d]{2}.*\s.*[^\W\d]{2}", re.I)
# Signs of a number gone wrong, which the name of a column seldom has.
_NO_NAME = re.compile(r"\d|^#|^[-+]?inf(inity)?$", re.I)
_COMMENT = re.compile(r"#\s|#$|##|sep=|```")
_SAMPLE = 300


def _filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if cell != ""]


def _cell(row: Row, j: int) -> Cell:
    return row.cells[j] if j < len(row.cells) else ""


def counts_up(cells: Sequence[Cell], least: int = 3) -> bool:
    """Whether these are periods: numbers that rise by 1, perhaps with an open end."""
    plain = (cell for cell in cells if not open_ended(cell)[1] and not TOTAL.fullmatch(str(cell)))
    values = list(map(any_number, plain))
    return len(values) >= least and None not in values and bool((np.diff(values) == 1).all())  # type: ignore[arg-type]


def _numeric_columns(columns: list[list[Cell]]) -> list[int]:
    return [j for j, cells in enumerate(columns) if 2 * sum(map(is_datum, cells)) >= len(cells) > 0]


def _first_data_row(rows: list[Row], columns: list[list[Cell]], usual: float) -> int | None:
    """The first row that has mostly numbers where the later rows have them."""
    numeric = _numeric_columns(columns)
    # "n" and "t" are flags only in a table that uses such flags, and else the names of columns.
    letters = {"n", "t", "y", "f"}
    lettered = any(str(cell).lower() in letters for j in numeric for cell in columns[j][1:])
    for i, row in enumerate(rows if numeric else []):
        cells = [cell for j in numeric if not is_blank(cell := _cell(row, j))]
        data = sum(is_datum(c) and (lettered or str(c).lower() not in letters) for c in cells)
        all_missing = len(_filled(row)) >= usual and all(map(is_blank, _filled(row)))
        if 2 * data > len(cells) or all_missing:
            return i
    return None


def _is_faulty_data(row: Row, columns: list[list[Cell]], spaced: bool) -> bool:
    """Whether a row just under a possible header is data with a fault, and not the header."""
    if any(_cell(row, j) in cells for j, cells in enumerate(columns)):
        return True
    names = [_cell(row, j) for j in _numeric_columns(columns)]
    return not spaced and any(is_blank(name) or _NO_NAME.search(str(name)) for name in names)


def _find_header(rows: list[Row], options: Options, spaced: bool) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first row of data."""
    rows = rows[:_SAMPLE]
    later = rows[len(rows) // 3 :]
    width = max(len(row.cells) for row in later)
    usual = float(np.median([len(_filled(row)) for row in later]))
    columns = [[c for row in later if not is_blank(c := _cell(row, j))] for j in range(width)]
    start = _first_data_row(rows, columns, usual)
    if start is None:
        return 0, 1
    # A header may itself be numbers: the periods of a table whose rows are cohorts.
    corner = rows[start].cells[0]
    labelled = any_number(corner) is None
    across = options.layout in (
        ("survivors", "counts", "abundances") if labelled else ["survivors"]
    )
    unheaded = start == 0 or len(_filled(rows[start - 1])) < usual / 2 + 1
    if across and unheaded and counts_up(_filled(rows[start])[labelled and corner != "" :]):
        return start, start + 1
    full = [i for i in range(start) if len(_filled(rows[i])) >= max(min(usual, 2), usual / 2)]
    if not full:
        return None, start
    header = full[-1]
    while header - 1 in full and (usual > 1 or " " not in str(rows[header - 1].cells[0])):
        others = [[_cell(row, j) for row in rows[start:]] for j in range(width)]
        others = [[cell for cell in cells if cell != ""] for cells in others]
        if not _is_faulty_data(rows[header], others, spaced):
            break
        header -= 1
    return header, header + 1


def _sums_the_rest(row: Row, others: list[Row]) -> bool:
    totals = {j: x for j, x in enumerate(map(any_number, row.cells)) if x is not None}
    sums = [sum(any_number(_cell(other, j)) or 0 for other in others) for j in totals]
    return bool(totals) and len(others) > 1 and np.allclose(list(totals.values()), sums)


def _without_trimmings(
    body: list[Row], header: Row | None, options: Options, wordy: bool
) -> list[Row]:
    """The rows of data, less repeated headers, totals and closing notes."""
    dropped: dict[str, list[int]] = {"a note": [], "a repeated header": [], "totals": []}
    usual = np.median([len(row.cells) for row in body[:_SAMPLE]])
    while len(body) > 1 and not wordy:
        cells, apart = _filled(body[-1]), body[-1].line > body[-2].line + 1
        worded = not is_datum(cells[0]) and not is_blank(cells[0])
        prose = worded and _NOTE.match(" ".join(map(str, cells)))
        lone = len(cells) == 1 or not any(map(is_datum, cells)) or len(body[-1].cells) != usual
        if not ((prose and lone) or (apart and not any(is_datum(c) or is_blank(c) for c in cells))):
            break
        dropped["a note"].insert(0, body.pop().line)
    kept: list[Row] = []
    for row in body:
        label = next(cell for cell in row.cells if cell != "")
        # Among words, "total" is one more, unless it is their total.
        totals = isinstance(label, str) and bool(TOTAL.fullmatch(label))
        totals = totals and (options.layout != "abundances" or _sums_the_rest(row, kept))
        if header is not None and _filled(row) == _filled(header):
            dropped["a repeated header"].append(row.line)
        elif totals:
            dropped["totals"].append(row.line)
        else:
            kept.append(row)
    unlabelled = kept and (
        (kept[-1].cells[0] == "" and kept[0].cells[0] != "")
        or (options.layout == "survivors" and len(_filled(kept[-1])) > 2)
    )
    if unlabelled and _sums_the_rest(kept[-1], kept[:-1]):
        dropped["totals"].append(kept.pop().line)
    for what, lines in dropped.items():
        if lines:
            options.note(f"Left out as {what}: row {listed(lines)}.")
    return kept


def _names(header: Row | None, body: list[Row], source: Source, options: Options) -> list[str]:
    extent = lambda row: max(j + 1 for j, cell in enumerate(row.cells) if cell != "")
    width = max(map(extent, body))
    if header is None:
        return [""] * max(width, len(source.bulk.columns) if source.bulk else 0)
    names = list(map(as_label, header.cells))
    # R, and many a table in plain text, give the first column no name.
    if len(names) == width - 1 and all(len(row.cells) == width for row in body[:_SAMPLE]):
        options.note("The header is one name short, so the first column is taken to have none.")
        return ["", *names]
    if width > len(names):
        row = next(row for row in body if extent(row) > len(names))
        raise ValueError(
            f"row {row.line} has {extent(row)} cells, but the header in row {header.line} has "
            f"{len(names)}. Check for a stray delimiter, or pass --delimiter, or --skip for titles"
        )
    return names


def _with_bulk(cells: list[Cell], split: int, bulk: Any) -> tuple[np.ndarray, list[Cell]]:
    if optional("pyarrow", "cli").types.is_dictionary(bulk.type):
        chunks = bulk.unify_dictionaries().chunks
    else:
        chunks = [bulk.combine_chunks().dictionary_encode(null_encoding="encode")]
    found = chunks[0].dictionary.to_pylist() if chunks else []
    codes, values = encode([*cells[:split], *map(tidy, found), *cells[split:]])
    joined, recoded, end = np.empty(len(cells) + len(bulk), np.int32), codes[split:], split
    for chunk in chunks:
        joined[end : end + len(chunk)] = recoded[chunk.indices.fill_null(0).to_numpy()]
        end += len(chunk)
    joined[:split], joined[end:] = codes[:split], recoded[len(found) :]
    return joined, values


def _without_empty_rows(bulk: Any, lines: np.ndarray) -> tuple[Any, np.ndarray]:
    compute = optional("pyarrow.compute", "cli")
    for column in bulk.columns:
        if all(chunk.dictionary.index("").as_py() < 0 for chunk in column.chunks):
            return bulk, lines
    bulk = decoded(bulk)
    filled = np.any([compute.not_equal(c, "").to_numpy() for c in bulk.columns], axis=0)
    return bulk.filter(filled), lines[filled]


def _header_and_body(source: Source, options: Options) -> tuple[Row | None, list[Row]]:
    spaced = source.delimiter in (" ", "  ")

    def is_comment(row: Row) -> bool:
        marked = source.delimiter is not None and _COMMENT.match(str(row.cells[0]))
        return bool(marked) and (spaced or not any(map(is_datum, row.cells[1:])))

    rows = [row for row in source.rows[options.skip :] if _filled(row) and not is_comment(row)]
    if not rows:
        raise ValueError("the file has no rows of data")
    header: Row | None
    if source.names is not None:
        header, start = Row(0, list(source.names)), 0
    else:
        position, start = _find_header(rows, options, spaced)
        header = None if position is None else rows[position]
        if titles := [row.line for row in rows[: start - (header is not None)]]:
            options.note(f"Left out as titles: row {listed(titles)}.")
    if not rows[start:]:
        raise ValueError(f"the file has no rows of data after its header in row {rows[-1].line}")
    wordy = not any(is_datum(cell) for row in rows[start:][:_SAMPLE] for cell in row.cells)
    body = _without_trimmings(rows[start:], header, options, wordy)
    if not body:
        raise ValueError("the file has no rows of data, only totals or notes")
    return header, body


def find_table(source: Source, options: Options) -> Table:
    header, body = _header_and_body(source, options)
    names, lines = _names(header, body, source, options), np.array([row.line for row in body])
    gaps = int(np.diff(lines).sum() - len(lines) + 1)
    if gaps > 0 and source.bulk is None:
        options.note(f"Rows with no data were passed over between rows {lines[0]} and {lines[-1]}.")

    bulk, split = source.bulk, len(body)
    if bulk is not None:
        last = source.rows[source.split - 1].line
        split = int(np.sum(lines <= last))
        inner = np.arange(last + 1, last + 1 + len(bulk), dtype=np.int32)
        if source.delimiter is not None:
            bulk, inner = _without_empty_rows(bulk, inner)
        lines = np.concatenate([lines[:split], inner, lines[split:]], dtype=np.int32)

    def column(j: int, name: str) -> Column:
        cells = [_cell(row, j) for row in body]
        if bulk is None:
            sample = cells[:_SAMPLE] + cells[_SAMPLE:][-_SAMPLE:]
            return Column(name, j, sample, lambda: encode(cells))
        load = lambda: _with_bulk(cells, split, bulk.column(j))
        return Column(name, j, cells[: 10 * _SAMPLE], load)

    used = lambda j: names[j] or any(_cell(row, j) != "" for row in body)
    columns = [column(j, name) for j, name in enumerate(names) if used(j)]
    mark = source.delimiter
    how = f", split at {NAMES.get(mark, repr(mark))}" if mark else ""
    heading = "no header"
    if header is not None:
        heading = f"the header in row {header.line}" if header.line else "named columns"
    options.notes.insert(0, f"Read {len(lines):,} rows with {heading}{how}.")
    return Table(columns, lines, source.delimiter, options)
