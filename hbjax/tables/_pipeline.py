"""The steps from a file or a frame to data."""

import dataclasses
import io
import os
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hbjax.data import SpeciesData, word_on_singletons
from hbjax.tables import _checks as checks
from hbjax.tables import _roles as roles
from hbjax.tables._arrow import is_frame
from hbjax.tables._encoding import as_utf8
from hbjax.tables._formats import load
from hbjax.tables._frame import find_table, transpose
from hbjax.tables._layouts import (
    CURVE_OPTIONS,
    LOG_OPTIONS,
    MODULES,
    LayoutModule,
    prepare_options,
    refuse_other_options,
)
from hbjax.tables._options import SITE_LAYOUTS, Options
from hbjax.tables._questions import read_or_ask
from hbjax.tables._source import RawTable, read_bytes
from hbjax.tables._table import PREVIEW_ROWS, Table
from hbjax.tables.layouts import _log, _text, _triangles
from hbjax.tables.layouts._cohorts.shape import has_periods_across
from hbjax.tables.layouts._covariates import read_covariates
from hbjax.tables.layouts._sample_groups import groups_in
from hbjax.tables.layouts._times import SubjectArrays


class ReadResult(NamedTuple):
    """The data of a file, with the tables that `inspect` describes. A text has no tables."""

    data: Any  # what `read` returns
    table: Table | None = None  # the table with its roles, as reading left it
    first_rows: Table | None = None  # its first rows, before any were merged or left out


class _BufferedStream(io.BytesIO):
    """Our own copy of a stream's bytes. Unlike a caller's stream, it may be rewound."""


def rereadable(path: Any) -> Any:
    """The source in a form that can be read again, to try a hint. A stream's bytes are copied."""
    is_path = isinstance(path, str | os.PathLike)
    is_pipe = is_path and os.path.exists(path) and not os.path.isfile(path)
    is_copied = isinstance(path, _BufferedStream)
    is_stream = hasattr(path, "read") and not is_copied and not is_frame(path)
    return _BufferedStream(read_bytes(path)) if is_pipe or is_stream else path


def _rewound(source: Any) -> Any:
    """Make a result of `rereadable` ready to be read from its start."""
    if isinstance(source, _BufferedStream):
        source.seek(0)
    return source


def _layout_handles_transpose(table: Table) -> bool:
    """Whether this is a site table or a cohort table, which are read either way round.

    They are not swapped, so that messages name the user's own rows and columns.
    """
    options = table.options
    if options.layout in SITE_LAYOUTS:
        return True
    columns_are_named = options.time is not None or options.count is not None
    is_by_period = options.layout in ("counts", "survivors")
    return is_by_period and not columns_are_named and has_periods_across(table)


def _prepared_table(raw: RawTable, options: Options) -> Table:
    """Find the table, and apply --transpose, --where and --ignore."""
    table = find_table(raw, options)
    if options.transpose and not _layout_handles_transpose(table):
        transpose(table)
        options.use("transpose")
        options.transpose = False
    roles.apply_where_and_ignore(table)
    return table


def _cohorts_module(raw: RawTable, options: Options) -> LayoutModule:
    """Tell whether a file in the layout `cohorts` is a log or a triangle.

    This changes `options.layout`, since a log is found in its file as `times` are, and a triangle
    as `survivors` are.
    """
    try:
        table = _prepared_table(raw, dataclasses.replace(options, layout="times"))
    except ValueError:  # if it is no triangle either, reading it as one says why
        table = None
    if table and _log.find_log(table):
        refuse_other_options(options, LOG_OPTIONS, "a log with dates")
        options.layout = "times"
        return _log
    subject = "a table without a column of start dates and one of ends"
    refuse_other_options(options, CURVE_OPTIONS, subject)
    options.layout = "survivors"
    return _triangles


def _finish(data: Any, options: Options) -> Any:
    """Warn of missing singletons and of unused options, and return the data after any --pool."""
    warning = word_on_singletons(data) if isinstance(data, SpeciesData) else None
    if warning and options.filtered is None and options.layout != "text":
        warning = warning.replace("filtered=False", "--filtered no")
        options.warn(warning.replace("filtered=True", "--filtered yes"))
    if data.batch_shape and options.use("pool"):
        options.note(f"The {len(data):,} data sets were pooled: they share their parameters.")
        data = data.pool()
    checks.warn_of_unused_options(options)
    return data


def _read_once(source: Any, options: Options) -> ReadResult:
    """Run every step with one set of options. A question is raised with its offers untried."""
    prepare_options(options)
    if options.layout == "text":
        if is_frame(source):
            raise ValueError("a frame is no text; for a column of words, use `abundances`")
        text = as_utf8(read_bytes(_rewound(source)), options).decode()
        return ReadResult(_finish(_text.read_text(text, options), options))

    raw = load(_rewound(source), options)
    is_cohorts = options.layout == "cohorts"
    layout = _cohorts_module(raw, options) if is_cohorts else MODULES[options.layout]
    table = _prepared_table(raw, options)

    layout.detect(table)
    checks.drop_missing_labels(table)
    first_rows = table.subset(np.arange(min(table.n_rows, PREVIEW_ROWS)))
    # The roles are now frozen, so that the plan tells all that `apply` goes by.
    table.roles = types.MappingProxyType(table.roles)  # type: ignore[assignment]
    data = layout.apply(table)

    checks.warn_of_odd_labels(table)
    checks.warn_of_odd_samples(table, data)
    checks.report_columns(table)
    return ReadResult(_finish(data, options), table, first_rows)


def read_all(path: Any, options: Options) -> ReadResult:
    """Read a file into data, and keep its table. How it was read is added to `options.notes`."""
    source = rereadable(path)
    return read_or_ask(lambda attempt: _read_once(source, attempt), options)


def read_with(path: Any, options: Options) -> Any:
    """Read a file into data. How it was read is added to `options.notes`."""
    return read_all(path, options).data


def read_regression(
    path: Any, options: Options, formulas: Sequence[str]
) -> tuple[SubjectArrays, SubjectArrays]:
    """Read the subjects of a file in the layout `times`, and the columns that the formulas name."""
    source = rereadable(path)

    def read_once(options: Options) -> tuple[SubjectArrays, SubjectArrays]:
        prepare_options(options)
        table = _prepared_table(load(_rewound(source), options), options)
        subjects, covariates = read_covariates(table, formulas)
        checks.report_columns(table, expect_unused=True)
        checks.warn_of_unused_options(options)
        return subjects, covariates

    return read_or_ask(read_once, options)


def read_groups(path: Any, options: Options, column: str, samples: Sequence[str]) -> list[str]:
    """Read what one column of a file says of each of these samples, such as its treatment."""
    table = find_table(load(path, options), options)
    roles.apply_where_and_ignore(table)
    return groups_in(table, column, samples)
