"""Finding the table among the rows, without its titles, totals or notes."""

import itertools
import re
from typing import Any

import numpy as np

from hbjax._values.cells import any_number, as_label, is_blank, is_datum, is_error
from hbjax.tables._bulk import without_rows
from hbjax.tables._column import Column
from hbjax.tables._delimiters import NAMES, RULE
from hbjax.tables._header import find_header, is_value, one_table
from hbjax.tables._options import SITE_LAYOUTS, Options, listed
from hbjax.tables._source import Row, Source
from hbjax.tables._table import Table
from hbjax.tables._vocabulary import TOTAL

_NOTE = re.compile(r"[#*(]|(notes?|sources?)\b|.*[^\W\d]{2}.*\s.*[^\W\d]{2}", re.I)
_COMMENT = re.compile(r"#\s|#$|##|#q2:|sep=|```")
_SAMPLE = 300


def _sums_the_rest(row: Row, others: list[Row]) -> bool:
    totals = {j: x for j, x in enumerate(map(any_number, row.cells)) if x is not None}
    sums = [sum(any_number(other.cell(j)) or 0 for other in others) for j in totals]
    return bool(totals) and len(others) > 1 and np.allclose(list(totals.values()), sums)


class _Trimmer:
    """Tells the rows that are not data, by one rule for a table's ends and its bulk."""

    def __init__(self, source: Source, options: Options) -> None:
        self.source, self.options = source, options
        self.header: Row | None = None
        self.dropped: dict[str, list[int]] = {"a note": [], "a repeated header": [], "totals": []}

    def is_decoration(self, row: Row) -> bool:
        if not row.filled:  # in a frame of trials, it is one that was not observed
            return self.source.names is None or self.options.layout != "sequence"
        if all(RULE.fullmatch(str(cell)) for cell in row.filled):
            return True
        marked = self.source.delimiter is not None and _COMMENT.match(str(row.cells[0]))
        spaced = self.source.delimiter in (" ", "  ")
        return bool(marked) and (spaced or not any(map(is_datum, row.cells[1:])))

    def is_interruption(self, row: Row, before: list[Row]) -> bool:
        filled = row.filled
        totals = bool(filled) and isinstance(filled[0], str) and bool(TOTAL.fullmatch(filled[0]))
        # Among words, "total" is one more, unless it is their total.
        totals = totals and (self.options.layout not in SITE_LAYOUTS or _sums_the_rest(row, before))
        repeated = self.header is not None and filled == self.header.filled
        if repeated or totals:
            self.dropped["a repeated header" if repeated else "totals"].append(row.line)
        return repeated or totals

    def _drop_closing_notes(self, body: list[Row]) -> None:
        usual = np.median([len(row.cells) for row in body[:_SAMPLE]])
        while len(body) > 1 and (cells := body[-1].filled):
            apart = body[-1].line > body[-2].line + 1
            worded = not is_value(cells[0]) and not is_blank(cells[0])
            prose = worded and _NOTE.match(" ".join(map(str, cells)))
            lone = len(cells) == 1 or not any(map(is_value, cells)) or len(body[-1].cells) != usual
            has_values = any(is_value(c) or is_blank(c) for c in cells)
            if is_error(cells[0]) or not ((prose and lone) or (apart and not has_values)):
                break
            self.dropped["a note"].insert(0, body.pop().line)

    def trim(self, body: list[Row]) -> list[Row]:
        """The rows of data, less repeated headers, totals and closing notes."""
        dated = self.options.layout == "times"
        if any(is_value(cell, dated) for row in body[:_SAMPLE] for cell in row.cells):
            self._drop_closing_notes(body)
        kept: list[Row] = []
        for row in body:
            if not self.is_interruption(row, kept):
                kept.append(row)
        unlabelled = kept and (
            (kept[-1].cells[0] == "" and kept[0].cells[0] != "")
            or (self.options.layout == "survivors" and len(kept[-1].filled) > 2)
        )
        if unlabelled and _sums_the_rest(kept[-1], kept[:-1]):
            self.dropped["totals"].append(kept.pop().line)
        return kept

    def trim_bulk(self, lines: np.ndarray) -> tuple[Any, np.ndarray]:
        titles = self.header.filled[:1] if self.header else []
        named = [re.escape(as_label(title)) for title in titles]
        usual = r"#|sep=|```|[-=_:+|]{3}|grand|sub-?t|row |column |sum|som|tot|gesamt|insg"
        opening = "|".join([usual, *named])
        unwanted = lambda row: self.is_decoration(row) or self.is_interruption(row, [])
        return without_rows(self.source.bulk, lines, opening, unwanted)

    def report(self) -> None:
        for what, lines in self.dropped.items():
            say = self.options.note if what == "a repeated header" else self.options.warn
            if lines:
                say(f"Left out as {what}: row {listed(sorted(lines))}.")


def _names(header: Row | None, body: list[Row], source: Source, options: Options) -> list[str]:
    extent = lambda row: max((j + 1 for j, cell in enumerate(row.cells) if cell != ""), default=0)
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
            f"{len(names)}. Check for a stray delimiter, or pass --delimiter, or --header"
        )
    return names


def _body(source: Source, options: Options, trimmer: _Trimmer) -> list[Row]:
    every = source.rows[options.use("skip") :]
    rows = [row for row in every if not trimmer.is_decoration(row)]
    if not rows:
        raise ValueError("the file has no rows of data")
    if source.names is not None:
        trimmer.header, start = Row(0, list(source.names)), 0
    else:
        rows = rows if source.bulk else one_table(rows, options)
        comments = [row for row in every[:_SAMPLE] if _COMMENT.match(str(row.cell(0)))]
        trimmer.header, start = find_header(
            rows, comments, options, source.delimiter in (" ", "  ")
        )
        line = trimmer.header.line if trimmer.header else np.inf
        if titles := [row.line for row in rows[:start] if row.line < line]:
            options.note(f"Left out as titles: row {listed(titles)}.")
        if units := [row.line for row in rows[:start] if row.line > line]:
            options.warn(f"Left out as the columns' units: row {listed(units)}.")
    if not rows[start:]:
        raise ValueError(f"the file has no rows of data after its header in row {rows[-1].line}")
    if body := trimmer.trim(rows[start:]):
        return body
    raise ValueError("the file has no rows of data, only totals or notes")


def _note_the_rows(table: Table, header: Row | None, passed_over: int) -> None:
    mark, lines, options = table.delimiter, table.lines, table.options
    how = f", split at {NAMES.get(mark, repr(mark))}" if mark else ""
    heading = "no header"
    if header is not None:
        heading = f"the header in row {header.line}" if header.line else "named columns"
    options.notes.insert(0, f"Read {len(lines):,} rows with {heading}{how}.")
    if passed_over > 0:
        say = options.warn if len(table.columns) == 1 else options.note
        say(f"Rows with no data were passed over between rows {lines[0]} and {lines[-1]}.")


def find_table(source: Source, options: Options) -> Table:
    trimmer = _Trimmer(source, options)
    body = _body(source, options, trimmer)
    names = _names(trimmer.header, body, source, options)
    lines, bulk, split = np.array([row.line for row in body]), source.bulk, len(body)
    if bulk is not None:
        last = source.rows[source.split - 1].line
        split = int(np.sum(lines <= last))
        bulk, inner = trimmer.trim_bulk(np.arange(last + 1, last + 1 + len(bulk), dtype=np.int32))
        lines = np.concatenate([lines[:split], inner, lines[split:]], dtype=np.int32)
    trimmer.report()

    def column(j: int, name: str) -> Column:
        cells = [row.cell(j) for row in body]
        if bulk is None or j >= bulk.num_columns:
            return Column(name, j, cells[:split] + [""] * (len(lines) - len(body)) + cells[split:])
        return Column(name, j, cells, lambda: bulk.column(j), split)

    columns = [c for j, name in enumerate(names) if (c := column(j, name)).name or not c.is_empty]
    table = Table(columns, lines, source.delimiter, options)
    table.epoch = source.epoch or table.epoch
    dropped = sum(lines[0] < line < lines[-1] for x in trimmer.dropped.values() for line in x)
    _note_the_rows(table, trimmer.header, lines[-1] - lines[0] + 1 - len(lines) - dropped)
    return table


def turned(table: Table) -> Table:
    """The table with its rows and columns swapped."""
    options = table.options
    cells = [[c.encoded[1][code] for code in c.encoded[0]] for c in table.columns]
    if any(column.name for column in table.columns):
        cells = [[c.name, *row] for c, row in zip(table.columns, cells, strict=True)]
    options.note("Rows and columns were swapped, and are named so from here on.")
    rows = list(itertools.starmap(Row, enumerate(cells, 1)))
    quiet = Options(options.layout)
    found = find_table(Source(rows), quiet)
    for warning in quiet.warnings:
        options.warn(warning)
    table.columns, table.lines = found.columns, found.lines
    return table
