"""From a file or a frame to data."""

import dataclasses
import io
import logging
import os
import types
import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from hbjax._values.calendar import ORDERS
from hbjax.data import PERIODS, SpeciesData
from hbjax.tables import _checks as checks
from hbjax.tables import _roles as roles
from hbjax.tables._arrow import is_frame
from hbjax.tables._encoding import as_utf8
from hbjax.tables._formats import load
from hbjax.tables._frame import find_table, turned
from hbjax.tables._options import SITE_LAYOUTS, Options
from hbjax.tables._questions import asking
from hbjax.tables._source import Source, content
from hbjax.tables._table import SHOWN_ROWS, Table
from hbjax.tables.layouts import (
    _abundances,
    _counts,
    _incidences,
    _log,
    _records,
    _sequence,
    _spectrum,
    _survivors,
    _text,
    _times,
    _triangles,
)
from hbjax.tables.layouts._cohorts.shape import has_periods_across
from hbjax.tables.layouts._cohorts.shares import UNITS
from hbjax.tables.layouts._covariates import read_covariates
from hbjax.tables.layouts._sample_groups import groups_in

_OF_FILES = (
    "missing sheet skip header delimiter decimal encoding ignore where transpose ignore_case"
)
_COMMON = f"{_OF_FILES} by value count"
_OF_LOGS = f"{_OF_FILES} by count period dates start end until id grace event censored still_active"
_OF_CURVES = f"{_COMMON} time size unit first period dates ignore_returns ranges"
# Each layout's module, and the options that mean something to it. A module's `detect` gives the
# columns their roles, and its `apply` then makes the data.
_LAYOUTS: dict[str, tuple[Any, str]] = {
    "times": (_times, f"{_OF_LOGS} pool value time entry first observed"),
    "counts": (_counts, f"{_COMMON} pool time censored event size first period dates"),
    "survivors": (_survivors, f"{_OF_CURVES} pool"),
    "cohorts": (None, f"{_OF_LOGS} {_OF_CURVES}"),
    "sequence": (_sequence, f"{_COMMON} pool time first dates"),
    "records": (_records, f"{_COMMON} pool time lower dates split"),
    "abundances": (_abundances, f"{_COMMON} pool merge filtered"),
    "incidences": (_incidences, f"{_COMMON} id units"),
    "spectrum": (_spectrum, f"{_COMMON} pool time filtered"),
    "text": (None, "encoding ordered pool split"),
}


class Outcome(NamedTuple):
    data: Any
    table: Table | None = None
    head: Table | None = None  # its first rows, before any were merged or left out


def _require_choice(flag: str, value: object, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{flag} is {value!r}, but must be one of {', '.join(choices)}")


def _size(flag: str, size: Any, of: str) -> float | str | None:
    """A number, or else the name of a column."""
    try:
        number = float(size)
    except (TypeError, ValueError):
        return size
    if not 0 < number < float("inf"):
        raise ValueError(f"--{flag} is {number:g}, but must be a positive number of {of}")
    return number


def _refuse_others(options: Options, accepted: str, kind: str) -> None:
    for name in options.given():
        if name not in accepted.split():
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {kind}")


def _begin(options: Options) -> None:
    options.as_given = dataclasses.replace(options)
    _require_choice("layout", str(options.layout), _LAYOUTS)
    _refuse_others(options, _LAYOUTS[options.layout][1], f"the layout `{options.layout}`")
    splits: Collection[str] = _text.SPLITS if options.layout == "text" else _records.SPLITS
    choices: dict[str, Collection[str]] = {"decimal": (".", ","), "split": splits}
    choices.update(period=PERIODS, dates=ORDERS, unit=UNITS, ranges=("start", "end"))
    for flag, names in choices.items():
        _require_choice(f"--{flag}", getattr(options, flag), names)
    options.size = _size("size", options.size, "subjects")
    options.units = _size("units", options.units, "units")


def _table(source: Source, options: Options) -> Table:
    table = find_table(source, options)
    # Site tables and cohort tables are read either way round, in the user's own rows and columns.
    by_period = options.layout in ("counts", "survivors") and options.time is options.count is None
    either_way = lambda: options.layout in SITE_LAYOUTS or (by_period and has_periods_across(table))
    if options.transpose and not either_way():
        table = turned(table)
        options.use("transpose")
        options.transpose = False
    roles.narrow(table)
    return table


def _layout_of(source: Source, options: Options) -> Any:
    """A base's log is found in its file as `times` are, and its triangle as `survivors` are."""
    if options.layout != "cohorts":
        return _LAYOUTS[options.layout][0]
    try:
        table = _table(source, dataclasses.replace(options, layout="times"))
    except ValueError:  # if it is no triangle either, reading it as one says why
        table = None
    if table and _log.find_log(table):
        _refuse_others(options, _OF_LOGS, "a log with dates")
        options.layout = "times"
        return _log
    _refuse_others(options, _OF_CURVES, "a table without a column of start dates and one of ends")
    options.layout = "survivors"
    return _triangles


class _Held(io.BytesIO):
    """The bytes of a stream."""


def kept(path: Any) -> Any:
    """What can be read again, to try a hint. A stream cannot, so its bytes are held."""
    is_pipe = (
        isinstance(path, str | os.PathLike) and os.path.exists(path) and not os.path.isfile(path)
    )
    is_stream = hasattr(path, "read") and not isinstance(path, _Held) and not is_frame(path)
    return _Held(content(path)) if is_pipe or is_stream else path


def _opened(path: Any) -> Any:
    if isinstance(path, _Held):
        path.seek(0)
    return path


def _finished(data: Any, options: Options) -> Any:
    word = data._word_on_singletons() if isinstance(data, SpeciesData) else None
    if word and options.filtered is None and options.layout != "text":
        word = word.replace("filtered=False", "--filtered no")
        options.warn(word.replace("filtered=True", "--filtered yes"))
    if data.batch_shape and options.use("pool"):
        options.note(f"The {len(data):,} data sets were pooled: they share their parameters.")
        data = data.pool()
    checks.effects(options)
    return data


def _read(path: Any, options: Options) -> Outcome:
    _begin(options)
    if options.layout == "text":
        if is_frame(path):
            raise ValueError("a frame is no text; for a column of words, use `abundances`")
        text = as_utf8(content(_opened(path)), options).decode()
        return Outcome(_finished(_text.read_text(text, options), options))
    source = load(_opened(path), options)
    layout = _layout_of(source, options)
    table = _table(source, options)
    layout.detect(table)
    checks.without_missing_labels(table)
    head = table.part(np.arange(min(len(table.lines), SHOWN_ROWS)))
    table.roles = types.MappingProxyType(table.roles)  # type: ignore[assignment]
    data = layout.apply(table)
    checks.labels(table)
    checks.draws(table, data)
    checks.columns(table)
    return Outcome(_finished(data, options), table, head)


def read_all(path: Any, options: Options) -> Outcome:
    """How the file was read is added to `options.notes`."""
    source = kept(path)
    return asking(lambda each: _read(source, each), options)


def read_with(path: Any, options: Options) -> Any:
    return read_all(path, options).data


def read_regression(
    path: Any, options: Options, formulas: Sequence[str]
) -> tuple[_times.Columns, _times.Columns]:
    """The subjects of a file in the layout `times`, and the columns that the formulas name."""
    source = kept(path)

    def attempt(options: Options) -> tuple[_times.Columns, _times.Columns]:
        _begin(options)
        table = _table(load(_opened(source), options), options)
        found = read_covariates(table, formulas)
        checks.columns(table, expected=True)
        checks.effects(options)
        return found

    return asking(attempt, options)


def options_for(verb: str, layout: str, options: dict[str, Any]) -> Options:
    known = [field.name for field in dataclasses.fields(Options)][1:]
    if unknown := options.keys() - set(known):
        raise TypeError(f"{verb} has no option {unknown.pop()!r}; it has {', '.join(known)}")
    return Options(layout, **options)


def read_groups(path: Any, options: Options, column: str, samples: Sequence[str]) -> list[str]:
    """What one column of a file says of each of these samples, such as its treatment."""
    table = find_table(load(path, options), options)
    roles.narrow(table)
    return groups_in(table, column, samples)


def read(path: Any, layout: str, **options: Any) -> Any:
    """Read a file or a frame as the command does. It needs the extra `cli`.

    How it was read goes to the logger "hbjax" at the level INFO, and what changes its meaning is a
    warning too. Where two readings fit, a `ValueError` asks which, and names the option.
    `hb.inspect` shows the reading.

    Args:
        path: A path or an open binary file, of delimited text, a spreadsheet, Parquet or BIOM; a
            frame of pandas, Polars or pyarrow; or a sparse matrix of SciPy, of samples by species.
        layout: "times", "counts", "survivors", "cohorts", "sequence", "records", "abundances",
            "incidences", "spectrum" or "text".
        **options: The command's flags, without their dashes, such as `event="status=cancelled"`,
            `size="Users"` or `ignore=["price"]`. `ordered=True` reads a text as `Sequences`.

    Returns:
        `WaitingTimes`, `Cohorts`, `Sequences`, `Abundances` or `Incidences`, as the layout has it.

    Example:
        >>> import io
        >>> file = io.BytesIO(b"Cycle;Smoker;Other\\n1;29;198\\n2;16;107\\n>2;55;181")
        >>> read(file, "counts").labels
        ['Smoker', 'Other']
    """
    settings = options_for("read", layout, options)
    data = read_with(path, settings)
    for note in settings.notes:
        logging.getLogger("hbjax").info("%s", note)
        if note in settings.warnings:
            warnings.warn(note, stacklevel=2)
    if settings.shares:
        message = "the survivors are shares, so standard errors mean nothing; pass size="
        warnings.warn(message, stacklevel=2)
    return data
