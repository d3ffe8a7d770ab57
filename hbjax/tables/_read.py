"""From a file to data."""

import dataclasses
import logging
import warnings
from typing import Any

from hbjax.data import Data
from hbjax.tables._frame import find_table
from hbjax.tables._options import LAYOUTS, Options
from hbjax.tables._source import as_utf8, content, load
from hbjax.tables.layouts._abundances import read_abundances
from hbjax.tables.layouts._counts import read_counts
from hbjax.tables.layouts._records import read_records
from hbjax.tables.layouts._sequence import read_sequence
from hbjax.tables.layouts._spectrum import read_spectrum
from hbjax.tables.layouts._survivors import read_survivors
from hbjax.tables.layouts._text import read_text
from hbjax.tables.layouts._times import read_times

NO_SIZE = (
    "The survivors are shares of an unknown number of subjects, so there are no standard errors or "
    "intervals, and the log-likelihood is that of one subject. Give the number with --size."
)

_OF_FILES = ("missing", "sheet", "skip", "delimiter", "decimal", "encoding")
_COMMON = (*_OF_FILES, "pool", "by", "value", "count")
# Each layout's reader, and the options that mean something to it.
_READERS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "times": (read_times, (*_COMMON, "time", "censored", "event", "entry", "first")),
    "counts": (read_counts, (*_COMMON, "time", "censored", "event", "size", "first")),
    "survivors": (read_survivors, (*_COMMON, "time", "size")),
    "sequence": (read_sequence, (*_COMMON, "time", "first")),
    "records": (read_records, (*_COMMON, "time", "lower")),
    "abundances": (read_abundances, (*_COMMON, "merge")),
    "spectrum": (read_spectrum, (*_COMMON, "time")),
    "text": (None, ("encoding", "ordered", "pool")),
}


def read_with(path: Any, options: Options) -> Data:
    """The data of a file. How it was read is added to `options.notes`."""
    if options.layout not in LAYOUTS:
        raise ValueError(f"layout is {options.layout!r}, but must be one of {', '.join(LAYOUTS)}")
    reader, accepted = _READERS[options.layout]
    for field in dataclasses.fields(options)[1:]:
        if field.name not in (*accepted, "notes") and getattr(options, field.name) != field.default:
            raise ValueError(f"--{field.name} does not apply to the layout `{options.layout}`")
    if options.size is not None and not 0 < options.size < float("inf"):
        raise ValueError(f"--size is {options.size:g}, but must be a positive number of subjects")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal is {options.decimal!r}, but must be . or ,")
    if reader is None:
        return read_text(as_utf8(content(path), options).decode(), options)
    table = find_table(load(path, options), options)
    data = reader(table)
    table.report()
    if options.pool and data.batch_shape:
        options.note(f"The {len(data):,} data sets were pooled: they share their parameters.")
        return data.pool()
    return data


def read(path: Any, layout: str, **options: Any) -> Data:
    """Read a file as `hbjax fit` does. It needs the extra `cli`.

    How the file was read goes to the logger "hbjax" at the level INFO. What is ambiguous raises a
    `ValueError` that names the row, the column and the option that settles it.

    Args:
        path: A path, or an open binary file: delimited text, a spreadsheet or Parquet.
        layout: "times", "counts", "survivors", "sequence", "records", "abundances", "spectrum"
            or "text".
        **options: The command's flags, without their dashes: the columns `time`, `count`,
            `value`, `censored`, `event`, `entry` and `by`; and `sheet`, `size`, `first`,
            `missing`, `lower`, `pool`, `merge`, `skip`, `delimiter`, `decimal` and `encoding`.
            `ordered=True` reads a text as `Sequences` instead of `Abundances`.

    Example:
        >>> import io
        >>> file = io.BytesIO(b"Cycle;Smoker;Other\\n1;29;198\\n2;16;107\\n>2;55;181")
        >>> read(file, "counts").labels
        ['Smoker', 'Other']
    """
    known = [field.name for field in dataclasses.fields(Options)][1:-2]
    if unknown := options.keys() - set(known):
        raise TypeError(f"read has no option {unknown.pop()!r}; it has {', '.join(known)}")
    settings = Options(layout, **options)
    data = read_with(path, settings)
    for note in settings.notes:
        logging.getLogger("hbjax").info("%s", note)
    if settings.shares:
        message = "the survivors are shares, so standard errors mean nothing; pass size="
        warnings.warn(message, stacklevel=2)
    return data
