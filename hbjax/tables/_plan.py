"""How a table is to be read, as plain values."""

from typing import Any, NamedTuple

from hbjax.tables._delimiters import DELIMITER_NAMES
from hbjax.tables._options import as_list
from hbjax.tables._table import Table

# The option that gives a column each role. Other roles go to all the columns that remain.
_OPTION_FOR_ROLE = {
    "abundance": "value",
    "censored": "censored",
    "count": "count",
    "end": "end",
    "entry": "entry",
    "event": "event",
    "group": "by",
    "id": "id",
    "observed": "observed",
    "plan": "by",
    "size": "size",
    "species": "value",
    "start": "start",
    "time": "time",
    "unit": "id",
    "units": "units",
    "value": "value",
    "withdrawn": "censored",
}


class Plan(NamedTuple):
    """How a file is read. It is the `plan` of the `Reading` that `hb.inspect` returns.

    Attributes:
        layout: The layout that was asked for, such as "times".
        delimiter: The delimiter's name, such as "commas"; None if the file is not text.
        header: The number of the header's row; None if no row is one.
        row: What one row stands for, which also tells the direction.
        roles: The name and the role of each column, from the left.
        options: The options of `hb.read` that say all this, and so leave nothing to be guessed.
    """

    layout: str
    delimiter: str | None
    header: int | None
    row: str
    roles: tuple[tuple[str, str], ...]
    options: dict[str, Any]


def _options_for_roles(table: Table) -> dict[str, Any]:
    """The options that would give the columns the roles that were detected."""
    options = table.options
    given = options.given()
    # In a triangle of the layout `cohorts`, --by names groups of cohorts and not the cohorts.
    is_triangle = options.as_given.layout == "cohorts" and options.layout == "survivors"
    columns_of: dict[str, list[str]] = {}
    for column in table.columns:
        role = table.roles.get(column)
        option = "ignore" if role is None else _OPTION_FOR_ROLE.get(role)
        if option is None or column.position in table.named_by_user:
            continue
        if is_triangle and role == "group":
            continue
        names = columns_of.setdefault(option, as_list(given.get(option)))
        names.append(table.name_of(column))
    return {
        option: names if option in ("by", "ignore") else names[0]
        for option, names in columns_of.items()
    }


def _options_for_shape(table: Table) -> dict[str, Any]:
    """The options that would say which way a wide table runs."""
    options: dict[str, Any] = {}
    is_site_table = table.columns_for("counts", "presence")
    if is_site_table and not table.columns_for("group", "unit"):
        # The position 0 also means no column, in case one is called "none".
        no_column = "0" if table.find("by", "none") else "none"
        if not table.across:  # the rows are samples with no names
            options["by"] = no_column
    if table.columns_for("series"):
        options["value"] = "all"
    if table.across:
        options["transpose"] = True
    return options


def plan_of(table: Table) -> Plan:
    """The plan of a table that has been read."""
    options = table.options
    given = {name: value for name, value in options.given().items() if name in options.used}
    explicit = given | _options_for_roles(table) | _options_for_shape(table) | options.settled
    delimiter = table.delimiter
    roles = [(column.label, table.roles.get(column, "not used")) for column in table.columns]
    return Plan(
        layout=options.as_given.layout,
        delimiter=None if delimiter is None else DELIMITER_NAMES.get(delimiter, delimiter),
        header=explicit.get("header") or None,
        row=table.row_meaning,
        roles=tuple(roles),
        options=explicit,
    )
