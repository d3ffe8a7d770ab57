"""How a table is to be read, as plain values."""

from typing import Any, NamedTuple

from hbjax.tables._delimiters import NAMES
from hbjax.tables._options import as_list
from hbjax.tables._table import Table

# The flag that gives each role. Other roles are those of all the columns that remain.
_FLAGS = {"species": "value", "abundance": "value", "unit": "id", "withdrawn": "censored"}
_FLAGS |= {"group": "by", "plan": "by"}
_FLAGS |= {x: x for x in ("time", "count", "value", "start", "end", "entry", "size", "units")}
_FLAGS |= {x: x for x in ("event", "censored", "id", "observed")}


class Plan(NamedTuple):
    """How a file is read. `hb.inspect` gives it.

    Attributes:
        layout: As for `hb.read`.
        delimiter: Its name, such as "commas"; None if the file is not text.
        header: The number of the header's row; None if no row is one.
        row: What one row stands for, which also tells the direction.
        roles: The name and the role of each column, from the left.
        options: Those of `hb.read` that say all this, and so leave nothing to be guessed.
    """

    layout: str
    delimiter: str | None
    header: int | None
    row: str
    roles: tuple[tuple[str, str], ...]
    options: dict[str, Any]


def _naming_the_columns(table: Table) -> dict[str, Any]:
    options, named = table.options, dict[str, list[str]]()
    given = options.given()
    is_triangle = options.as_given.layout == "cohorts" and options.layout == "survivors"
    for column in table.columns:
        role = table.roles.get(column)
        flag = "ignore" if role is None else _FLAGS.get(role)
        if (
            flag
            and column.position not in table.named_by_user
            and (role != "group" or not is_triangle)
        ):
            named.setdefault(flag, as_list(given.get(flag))).append(table.name_of(column))
    flags: dict[str, Any] = {k: x if k in ("by", "ignore") else x[0] for k, x in named.items()}
    if table.all_holding("counts", "presence") and not table.all_holding("group", "unit"):
        no_column = "0" if table.find("by", "none") else "none"
        flags |= {} if table.across else {"by": no_column}  # the rows are samples with no names
    flags |= {"value": "all"} if table.all_holding("series") else {}
    return flags | ({"transpose": True} if table.across else {})


def plan_of(table: Table) -> Plan:
    options = table.options
    given = {name: value for name, value in options.given().items() if name in options.used}
    flags = given | _naming_the_columns(table) | options.settled
    return Plan(
        layout=options.as_given.layout,
        delimiter=None if table.delimiter is None else NAMES.get(table.delimiter, table.delimiter),
        header=flags.get("header") or None,
        row=table.row,
        roles=tuple(
            (column.label, table.roles.get(column, "not used")) for column in table.columns
        ),
        options=flags,
    )
