"""Data frames and Parquet, by way of Arrow."""

from typing import Any

from hbjax._core.extras import optional
from hbjax._values.cells import as_label, tidy
from hbjax._values.columns import from_pandas, from_polars, plain
from hbjax.tables._options import Options
from hbjax.tables._source import MAX_CELLS, RawTable, Row, failing_as, refuse_above

# This many rows at each end become Python objects. The rest stay in Arrow.
_END_ROWS = 1500
# How the name starts under which pandas saves an index that has none.
_UNNAMED_INDEX = "__index_level_"


def is_frame(source: Any) -> bool:
    """Whether this is a frame or a column of pandas, Polars, or a library that exports to Arrow."""
    library = type(source).__module__.partition(".")[0]
    return library in ("pandas", "polars", "pyarrow") or hasattr(source, "__arrow_c_stream__")


def from_arrow(table: Any, options: Options) -> RawTable:
    """Load an Arrow table. The middle of a large one stays in Arrow."""
    size = len(table)
    columns = list(map(plain, table.columns))
    table = optional("pyarrow", "cli").table(columns, table.column_names)

    def rows(start: int, stop: int) -> list[Row]:
        with failing_as("a value has no equal in Python"):
            cells = zip(*(column.to_pylist() for column in table[start:stop].columns), strict=True)
        return [Row(line, list(map(tidy, row))) for line, row in enumerate(cells, start + 1)]

    names = [as_label(tidy(name)) for name in table.column_names]
    if size <= 2 * _END_ROWS or options.transpose:
        return RawTable(rows(0, size), names=names)
    tail_start = size - _END_ROWS
    ends = rows(0, _END_ROWS) + rows(tail_start, size)
    return RawTable(ends, names=names, bulk=table[_END_ROWS:tail_start], head_size=_END_ROWS)


def _index_is_data(frame: Any, options: Options) -> bool:
    """Whether the index of a pandas frame should be read as a column.

    Whole numbers with no name are mostly the rows' old positions. They are taken as periods only
    if they look like years, or rise beside a single column.
    """
    index = frame.index
    if any(name is not None for name in index.names) or index.dtype.kind not in "iu":
        return True
    if options.layout not in ("counts", "survivors", "cohorts", "records") or len(index) == 0:
        return False
    is_default = list(index[[0, -1]]) == [0, len(index) - 1]
    if is_default:
        return False
    are_years = index.min() >= 1000 and index.max() <= 2200
    return are_years or (frame.shape[1] == 1 and index.is_monotonic_increasing)


def _column_name(columns: Any, name: Any) -> str:
    """A pandas column's name as text. Of several levels, only those that vary are joined."""
    if columns.nlevels == 1:
        return as_label(tidy(name))
    varying = [part for part, size in zip(name, columns.levshape, strict=True) if size > 1]
    return " ".join(as_label(tidy(part)) for part in varying or name).strip()


def _pandas_to_arrow(frame: Any, options: Options) -> Any:
    """Convert a pandas frame or series to Arrow, with its index first if that holds data."""
    if frame.ndim == 1:
        frame = frame.to_frame(frame.name or "value")
    levels = frame.index.nlevels if _index_is_data(frame, options) else 0
    index = [frame.index.get_level_values(level) for level in range(levels)]
    names = [as_label(tidy(level.name)) for level in index]
    names += [_column_name(frame.columns, name) for name in frame.columns]
    columns = [*index, *(column for _, column in frame.items())]
    return optional("pyarrow", "cli").table(list(map(from_pandas, columns)), names)


def from_frame(frame: Any, options: Options) -> RawTable:
    """Load anything that `is_frame` accepts."""
    if hasattr(frame, "iloc"):  # pandas
        return from_arrow(_pandas_to_arrow(frame, options), options)
    if hasattr(frame, "to_frame"):  # a single column
        frame = frame.to_frame()
    if hasattr(frame, "collect"):  # a lazy frame
        frame = frame.collect()
    if type(frame).__module__.startswith("polars"):
        frame = from_polars(frame)
    return from_arrow(optional("pyarrow", "cli").table(frame), options)


def _needs_pandas(metadata: dict[str, Any]) -> bool:
    """Whether a Parquet file has periods, intervals or an index that only pandas can restore."""
    # A range index is saved as a description, and not as a column.
    ranges = [index for index in metadata["index_columns"] if isinstance(index, dict)]
    if any(index["name"] or index["start"] for index in ranges):
        return True
    kinds = (column["numpy_type"] for column in metadata["columns"])
    return any(kind.startswith(("period", "interval")) for kind in kinds)


def _with_index_first(table: Any, index_columns: list[Any]) -> Any:
    """Move the index that pandas saved to the front, or drop it if it only numbers the rows."""
    types = optional("pyarrow", "cli").types
    names = table.column_names

    def numbers_the_rows(name: str) -> bool:
        return name.startswith(_UNNAMED_INDEX) and types.is_integer(table[name].type)

    index = [name for name in index_columns if name in names]
    front = [names.index(name) for name in index if not numbers_the_rows(name)]
    rest = [position for position, name in enumerate(names) if name not in index]
    table = table.select(front + rest)
    return table.rename_columns(
        ["" if name.startswith(_UNNAMED_INDEX) else name for name in table.column_names]
    )


def from_parquet(data: bytes, options: Options) -> RawTable:
    """Load the bytes of a Parquet file."""
    arrow = optional("pyarrow", "cli")
    parquet = optional("pyarrow.parquet", "cli")
    with failing_as("the file is not readable Parquet"):
        # In nanoseconds, the old type of timestamp would wrap 9999-12-31 round to 1816.
        file = parquet.ParquetFile(arrow.BufferReader(data), coerce_int96_timestamp_unit="us")
        refuse_above(file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        table = file.read()
    metadata = table.schema.pandas_metadata or {"index_columns": [], "columns": []}
    if _needs_pandas(metadata):
        optional("pandas", "frames")
        return from_frame(table.to_pandas(), options)
    return from_arrow(_with_index_first(table, metadata["index_columns"]), options)
