"""From a file or a frame to data."""

import dataclasses
import logging
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

from hbjax.data import PERIODS, Cohorts, Data, SpeciesData
from hbjax.tables import _roles as roles
from hbjax.tables._arrow import is_frame
from hbjax.tables._calendar import ORDERS
from hbjax.tables._encoding import as_utf8
from hbjax.tables._formats import load
from hbjax.tables._frame import find_table, turned
from hbjax.tables._options import SITE_LAYOUTS, Options
from hbjax.tables._source import Source, content
from hbjax.tables._table import Table
from hbjax.tables.layouts import _records, _text
from hbjax.tables.layouts._abundances import read_abundances
from hbjax.tables.layouts._base import is_log, read_base
from hbjax.tables.layouts._cohorts.shape import has_periods_across
from hbjax.tables.layouts._cohorts.shares import UNITS
from hbjax.tables.layouts._counts import read_counts
from hbjax.tables.layouts._covariates import read_covariates
from hbjax.tables.layouts._incidences import read_incidences
from hbjax.tables.layouts._sample_groups import groups_in
from hbjax.tables.layouts._sequence import read_sequence
from hbjax.tables.layouts._spectrum import read_spectrum
from hbjax.tables.layouts._survivors import read_survivors
from hbjax.tables.layouts._times import Columns, read_times

_OF_FILES = "missing sheet skip delimiter decimal encoding ignore where transpose"
_COMMON = f"{_OF_FILES} pool by value count"
# Each layout's reader, and the options that mean something to it.
_READERS: dict[str, tuple[Callable[[Table], Data | Cohorts] | None, str]] = {
    "times": (
        read_times,
        f"{_COMMON} time censored event entry first start end until period dates",
    ),
    "counts": (read_counts, f"{_COMMON} time censored event size first period dates"),
    "survivors": (read_survivors, f"{_COMMON} time size unit first period dates ignore_returns"),
    "cohorts": (
        read_base,
        f"{_OF_FILES} by value count period dates "
        "start end until id event censored time size unit first ignore_returns",
    ),
    "sequence": (read_sequence, f"{_COMMON} time first dates"),
    "records": (_records.read_records, f"{_COMMON} time lower dates split"),
    "abundances": (read_abundances, f"{_COMMON} merge filtered"),
    "incidences": (read_incidences, f"{_OF_FILES} by value count id units"),
    "spectrum": (read_spectrum, f"{_COMMON} time filtered"),
    "text": (None, "encoding ordered pool split"),
}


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


def _check(options: Options) -> None:
    _require_choice("layout", str(options.layout), _READERS)
    accepted = _READERS[options.layout][1].split()
    for field in dataclasses.fields(options)[1:]:
        value = getattr(options, field.name)
        if field.name not in accepted and value not in (field.default, None, (), []):
            flag = field.name.replace("_", "-")
            raise ValueError(f"--{flag} does not apply to the layout `{options.layout}`")
    splits: Collection[str] = _text.SPLITS if options.layout == "text" else _records.SPLITS
    choices: dict[str, Collection[str]] = {"decimal": (".", ","), "split": splits}
    choices.update(period=PERIODS, dates=ORDERS, unit=UNITS)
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
        table, options.transpose = turned(table), False
    roles.narrow(table)
    return table


def _layout_of_base(source: Source, options: Options) -> str:
    """A log is found in its file as `times` are, and a triangle as `survivors` are."""
    try:
        table = _table(source, dataclasses.replace(options, layout="times"))
    except ValueError:  # if it is no triangle either, reading it as one says why
        return "survivors"
    return "times" if is_log(table) else "survivors"


def read_with(path: Any, options: Options) -> Any:
    """The data of a file. How it was read is added to `options.notes`."""
    _check(options)
    if (reader := _READERS[options.layout][0]) is None:
        if is_frame(path):
            raise ValueError(
                "a frame is no text; for a column of words, use the layout `abundances`"
            )
        return _text.read_text(as_utf8(content(path), options).decode(), options)
    source = load(path, options)
    if options.layout == "cohorts":
        options.layout = _layout_of_base(source, options)
    table = _table(source, options)
    data = reader(table)
    roles.account(table)
    word = data._word_on_singletons() if isinstance(data, SpeciesData) else None
    if word and options.filtered is None:
        word = word.replace("filtered=False", "--filtered no")
        options.warn(word.replace("filtered=True", "--filtered yes"))
    if options.pool and data.batch_shape:
        options.note(f"The {len(data):,} data sets were pooled: they share their parameters.")
        return data.pool()
    return data


def read_regression(
    path: Any, options: Options, formulas: Sequence[str], id: str | None = None
) -> tuple[Columns, Columns]:
    """The subjects of a file in the layout `times`, and the columns that the formulas name."""
    _check(options)
    table = _table(load(path, options), options)
    found = read_covariates(table, formulas, id)
    roles.account(table, expected=True)
    return found


def read_groups(path: Any, options: Options, column: str, samples: Sequence[str]) -> list[str]:
    """What one column of a file says of each of these samples, such as its treatment."""
    table = find_table(load(path, options), options)
    roles.narrow(table)
    return groups_in(table, column, samples)


def read(path: Any, layout: str, **options: Any) -> Any:
    """Read a file or a frame as the command does. It needs the extra `cli`.

    How it was read goes to the logger "hbjax" at the level INFO, and what changes its meaning is a
    warning too. Where two readings fit, a `ValueError` asks which, and names the option.

    Args:
        path: A path or an open binary file, of delimited text, a spreadsheet or Parquet; or a
            pandas or Polars frame.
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
    known = [field.name for field in dataclasses.fields(Options)][1:]
    if unknown := options.keys() - set(known):
        raise TypeError(f"read has no option {unknown.pop()!r}; it has {', '.join(known)}")
    settings = Options(layout, **options)
    data = read_with(path, settings)
    for note in settings.notes:
        logging.getLogger("hbjax").info("%s", note)
        if note in settings.warnings:
            warnings.warn(note, stacklevel=2)
    if settings.shares:
        message = "the survivors are shares, so standard errors mean nothing; pass size="
        warnings.warn(message, stacklevel=2)
    return data
