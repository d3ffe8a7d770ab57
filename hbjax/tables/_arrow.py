"""Data frames and Parquet, by way of Arrow."""

from typing import Any

from hbjax._core.extras import optional
from hbjax._values.cells import as_label, tidy
from hbjax._values.columns import from_pandas, from_polars, plain
from hbjax.tables._options import Options
from hbjax.tables._source import MAX_CELLS, Row, Source, damage_named, refuse_above

_END_ROWS = 1500
_UNNAMED = "__index_level_"


def is_frame(thing: Any) -> bool:
    library = type(thing).__module__.partition(".")[0]
    return library in ("pandas", "polars", "pyarrow") or hasattr(thing, "__arrow_c_stream__")


def from_arrow(table: Any, options: Options) -> Source:
    arrow, names = optional("pyarrow", "cli"), table.column_names
    table, size = arrow.table(list(map(plain, table.columns)), names), len(table)

    def rows(start: int, stop: int) -> list[Row]:
        with damage_named("a value has no equal in Python"):
            cells = zip(*(x.to_pylist() for x in table[start:stop].columns), strict=True)
        return [Row(line, list(map(tidy, row))) for line, row in enumerate(cells, start + 1)]

    names = [as_label(tidy(name)) for name in names]
    if size <= 2 * _END_ROWS or options.transpose:
        return Source(rows(0, size), None, names)
    ends = rows(0, _END_ROWS) + rows(size - _END_ROWS, size)
    return Source(ends, None, names, table[_END_ROWS : size - _END_ROWS], _END_ROWS)


def _index_matters(frame: Any, options: Options) -> bool:
    """Whole numbers with no name are mostly the rows' old positions, but may be periods."""
    index = frame.index
    if any(name is not None for name in index.names) or index.dtype.kind not in "iu":
        return True
    timed = options.layout in ("counts", "survivors", "cohorts", "records") and len(index) > 0
    if not timed or list(index[[0, -1]]) == [0, len(index) - 1]:
        return False
    years = index.min() >= 1000 and index.max() <= 2200
    return years or (frame.shape[1] == 1 and index.is_monotonic_increasing)


def _heading(columns: Any, name: Any) -> str:
    """Of several levels, those that tell the columns apart."""
    if columns.nlevels == 1:
        return as_label(tidy(name))
    parts = [part for part, n in zip(name, columns.levshape, strict=True) if n > 1] or name
    return " ".join(as_label(tidy(part)) for part in parts).strip()


def _with_index(frame: Any, options: Options) -> Any:
    frame = frame.to_frame(frame.name or "value") if frame.ndim == 1 else frame
    levels = range(frame.index.nlevels if _index_matters(frame, options) else 0)
    index = [frame.index.get_level_values(i) for i in levels]
    names = [as_label(tidy(level.name)) for level in index]
    names += [_heading(frame.columns, name) for name in frame.columns]
    columns = [*index, *(column for _, column in frame.items())]
    return optional("pyarrow", "cli").table(list(map(from_pandas, columns)), names)


def from_frame(frame: Any, options: Options) -> Source:
    if hasattr(frame, "iloc"):
        return from_arrow(_with_index(frame, options), options)
    frame = frame.to_frame() if hasattr(frame, "to_frame") else frame
    frame = frame.collect() if hasattr(frame, "collect") else frame
    table = from_polars(frame) if type(frame).__module__.startswith("polars") else frame
    return from_arrow(optional("pyarrow", "cli").table(table), options)


def _needs_pandas(saved: dict[str, Any]) -> bool:
    """Whether the file has periods, intervals or an index that only pandas can restore."""
    ranged = any(isinstance(x, dict) and (x["name"] or x["start"]) for x in saved["index_columns"])
    kinds = (column["numpy_type"] for column in saved["columns"])
    return ranged or any(kind.startswith(("period", "interval")) for kind in kinds)


def from_parquet(data: bytes, options: Options) -> Source:
    arrow, parquet = optional("pyarrow", "cli"), optional("pyarrow.parquet", "cli")
    with damage_named("the file is not readable Parquet"):
        # In nanoseconds, the old type of timestamp would wrap 9999-12-31 round to 1816.
        file = parquet.ParquetFile(arrow.BufferReader(data), coerce_int96_timestamp_unit="us")
        refuse_above(file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        table = file.read()
    saved = table.schema.pandas_metadata or {"index_columns": [], "columns": []}
    if _needs_pandas(saved):
        optional("pandas", "frames")
        return from_frame(table.to_pandas(), options)
    index = [name for name in saved["index_columns"] if name in table.column_names]
    rest = [j for j, name in enumerate(table.column_names) if name not in index]
    positions = lambda name: name.startswith(_UNNAMED) and arrow.types.is_integer(table[name].type)
    table = table.select([table.column_names.index(x) for x in index if not positions(x)] + rest)
    names = ["" if name.startswith(_UNNAMED) else name for name in table.column_names]
    return from_arrow(table.rename_columns(names), options)
