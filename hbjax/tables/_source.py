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
_BYTES_PER_READ = 2**24
_GZIP_SIGNATURE = b"\x1f\x8b"


class Row(NamedTuple):
    """One row of a file."""

    line: int  # its number, as the user's editor or spreadsheet shows it
    cells: list[Cell]  # from the left; rows may differ in length

    @property
    def filled(self) -> list[Cell]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell != ""]

    def cell(self, position: int) -> Cell:
        """The cell at this position from 0, which is empty if the row ends before it."""
        return self.cells[position] if position < len(self.cells) else ""


class RawTable(NamedTuple):
    """A file of any format as rows of cells, before its header and its data are found.

    Of a large table only the first rows (the head) and the last (the tail) are Python objects.
    The rows between them, the bulk, stay in Arrow.
    """

    rows: list[Row]  # all of them, or the head and then the tail
    delimiter: str | None = None  # None if the file is not text
    names: list[str] | None = None  # of the columns, if the format has a header of its own
    bulk: Any = None  # an Arrow table of the rows between the head and the tail
    head_size: int = 0  # how many of `rows` come before the bulk
    epoch: Any = None  # the date from which a workbook numbers its days, if not the usual one


def refuse_above(size: int, limit: int, unit: str) -> None:
    """Raise a `ValueError` if the input is larger than the limit."""
    if size > limit:
        raise ValueError(f"the input has more than {limit:,} {unit}, the limit")


@contextlib.contextmanager
def failing_as(fault: str) -> Iterator[None]:
    """Turn a library's failure on a damaged file into a `ValueError` that starts with `fault`."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, MemoryError, ModuleNotFoundError):
        raise
    except BaseException as error:  # a panic in Rust is not an `Exception`
        raise ValueError(f"{fault}: {error}") from None


def _read_stream(stream: Any) -> bytes:
    """Read a stream to its end, in pieces so that an endless one meets the limit."""
    parts = []
    size = 0
    while part := stream.read(_BYTES_PER_READ):
        parts.append(part.encode() if isinstance(part, str) else part)
        size += len(part)
        refuse_above(size, MAX_BYTES, "bytes")
    return b"".join(parts)


def read_bytes(path: Any) -> bytes:
    """The bytes of a path or an open file, unpacked if they are gzipped."""
    if hasattr(path, "read"):
        data = _read_stream(path)
    else:
        refuse_above(os.path.getsize(path), MAX_BYTES, "bytes")
        with open(path, "rb") as stream:
            data = stream.read() if os.path.isfile(path) else _read_stream(stream)
    if data.startswith(_GZIP_SIGNATURE):
        with failing_as("the gzip file is damaged or too large"):
            return _read_stream(gzip.GzipFile(fileobj=io.BytesIO(data)))
    return data
