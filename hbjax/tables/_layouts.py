"""The layouts, and the options that each of them takes."""

import dataclasses
from collections.abc import Collection
from typing import Any, Protocol

from hbjax._values.calendar import ORDERS
from hbjax.data import PERIODS
from hbjax.tables._options import Options
from hbjax.tables._table import Table
from hbjax.tables.layouts import (
    _abundances,
    _counts,
    _incidences,
    _records,
    _sequence,
    _spectrum,
    _survivors,
    _text,
    _times,
)
from hbjax.tables.layouts._cohorts.shares import EVERYONE_IN


class LayoutModule(Protocol):
    """What the module of a layout provides."""

    def detect(self, table: Table) -> None:
        """Give the columns their roles, and say what a row stands for."""

    def apply(self, table: Table) -> Any:
        """Parse the cells by those roles, and return the data."""


# "text" has no table, and "cohorts" has one module for a log and another for a triangle.
MODULES: dict[str, LayoutModule] = {
    "times": _times,
    "counts": _counts,
    "survivors": _survivors,
    "sequence": _sequence,
    "records": _records,
    "abundances": _abundances,
    "incidences": _incidences,
    "spectrum": _spectrum,
}


def _names(text: str) -> set[str]:
    return set(text.split())


_TABLE_OPTIONS = _names(
    "missing sheet skip header delimiter decimal encoding ignore where transpose ignore_case "
    "by count"
)
LOG_OPTIONS = _TABLE_OPTIONS | _names(
    "period dates start end until id grace event censored still_active"
)
CURVE_OPTIONS = _TABLE_OPTIONS | _names(
    "value time size unit first period dates ignore_returns ranges"
)
# Every layout, with the options that mean something to it.
ACCEPTED_OPTIONS = {
    "times": LOG_OPTIONS | _names("pool value time entry first observed"),
    "counts": _TABLE_OPTIONS | _names("pool value time censored event size first period dates"),
    "survivors": CURVE_OPTIONS | _names("pool"),
    "cohorts": LOG_OPTIONS | CURVE_OPTIONS,
    "sequence": _TABLE_OPTIONS | _names("pool value time first dates"),
    "records": _TABLE_OPTIONS | _names("pool value time lower dates split"),
    "abundances": _TABLE_OPTIONS | _names("pool value merge filtered"),
    "incidences": _TABLE_OPTIONS | _names("value id units"),
    "spectrum": _TABLE_OPTIONS | _names("pool value time filtered"),
    "text": _names("encoding ordered pool split"),
}


def refuse_other_options(options: Options, accepted: Collection[str], subject: str) -> None:
    """Refuse any option that is given but not `accepted`, as not applying to `subject`."""
    for name in options.given():
        if name not in accepted:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {subject}")


def _require_choice(flag: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is neither None nor one of the choices."""
    if value is not None and value not in choices:
        raise ValueError(f"{flag} is {value!r}, but must be one of {', '.join(choices)}")


def _number_or_column(flag: str, value: Any, counted: str) -> float | str | None:
    """The value as a positive number if it is a number, and otherwise as the name of a column."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return value
    if not 0 < number < float("inf"):
        raise ValueError(f"--{flag} is {number:g}, but must be a positive number of {counted}")
    return number


def prepare_options(options: Options) -> None:
    """Keep a copy of the options as given, check them against their layout, and parse the sizes."""
    options.as_given = dataclasses.replace(options)
    layout = options.layout
    _require_choice("layout", str(layout), ACCEPTED_OPTIONS)
    refuse_other_options(options, ACCEPTED_OPTIONS[layout], f"the layout `{layout}`")
    _require_choice("--decimal", options.decimal, (".", ","))
    _require_choice("--split", options.split, _text.SPLITS if layout == "text" else _records.SPLITS)
    _require_choice("--period", options.period, PERIODS)
    _require_choice("--dates", options.dates, ORDERS)
    _require_choice("--unit", options.unit, EVERYONE_IN)
    _require_choice("--ranges", options.ranges, ("start", "end"))
    options.size = _number_or_column("size", options.size, "subjects")
    options.units = _number_or_column("units", options.units, "units")
