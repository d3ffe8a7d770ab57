"""A file's bytes, and the rows of cells that every format is turned into."""

import contextlib
import gzip
import io
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from hbjax._values.cells import Cell

# Far above any real table: 10 million rows of times take about a tenth of this.
MAX_BYTES = 2**31
MAX_CELLS = 10**9


class Row(NamedTuple):
    line: int  # as the user's editor or spreadsheet numbers it
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def cell(self, j: int) -> Cell:
        return self.cells[j] if j < len(self.cells) else ""


class Source(NamedTuple):
    """The middle of a large table is left to Arrow, and only its ends are looked at by row."""

    rows: list[Row]
    delimiter: str | None = None
    names: list[str] | None = None  # if the format has a header of its own
    bulk: Any = None  # an Arrow table of the rows that follow `rows[:split]`
    split: int = 0
    epoch: Any = None  # of a workbook's numbered days


def refuse_above(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"the input has more than {limit:,} {unit}, the limit")


@contextlib.contextmanager
def damage_named(fault: str) -> Iterator[None]:
    """A library fails on a damaged file in any way: one in Rust even with a `BaseException`."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, MemoryError, ModuleNotFoundError):
        raise
    except BaseException as error:
        raise ValueError(f"{fault}: {error}") from None


def _read_all(stream: Any) -> bytes:
    parts, size = [], 0
    while part := stream.read(2**24):
        parts.append(part.encode() if isinstance(part, str) else part)
        size += len(part)
        refuse_above(size, MAX_BYTES, "bytes")
    return b"".join(parts)


def content(path: Any) -> bytes:
    if hasattr(path, "read"):
        data = _read_all(path)
    else:
        refuse_above(os.path.getsize(path), MAX_BYTES, "bytes")
        with open(path, "rb") as stream:
            data = stream.read() if os.path.isfile(path) else _read_all(stream)
    if data.startswith(b"\x1f\x8b"):
        with damage_named("the gzip file is damaged or too large"):
            return _read_all(gzip.GzipFile(fileobj=io.BytesIO(data)))
    return data
