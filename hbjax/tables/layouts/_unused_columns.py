"""Columns with no role that may still tell who left or who paid, and so must not be passed over."""

import numpy as np

from hbjax._values import cells as _cells
from hbjax._values.cells import as_label
from hbjax.tables import _roles as roles
from hbjax.tables import _vocabulary as vocabulary
from hbjax.tables._column import FEW_VALUES, Column
from hbjax.tables._options import as_flag, listed
from hbjax.tables._questions import AmbiguousInput, offer
from hbjax.tables._table import Table
from hbjax.tables.layouts._status import status_is_among

# Words in the name of a status.
_STATUS_WORDS = vocabulary.LEFT | vocabulary.STAYED | vocabulary.CENSORED
_STATUS_WORDS |= {"attrition", "delta", "exit", "fail", "status", "stat", "fustat", "outcome"}
_STATUS_WORDS |= {"statut", "estado", "stato", "zustand"}
# The other words that such a name may have. "Marital status" is something else.
_QUALIFIERS = {"is", "has", "was", "flag", "code", "label", "final", "vital", "state", "os"}
_QUALIFIERS |= {"subscription", "sub", "account", "customer", "user", "member", "membership"}
# Words in the name of a flag that says whether a payment arrived.
_PAID_WORDS = {"paid", "captured", "succeeded", "successful"}
# In fewer rows than this, a pattern may be chance.
_LEAST_ROWS = 10


def _unused(table: Table) -> list[Column]:
    """The columns that have no role, or are only kept for a later formula."""
    return table.unassigned + table.columns_for("kept")


def _few_values(column: Column) -> list[str]:
    """A column's distinct values, or an empty list if they are too many for a status."""
    if column.has_many_values:
        return []
    values = [as_label(cell) for cell in column.distinct if not _cells.is_blank(cell)]
    return values if len(values) <= FEW_VALUES else []


def _among(values: list[str], words: frozenset[str]) -> list[str]:
    """The values that start with one of these words."""
    return [value for value in values if status_is_among(value, words)]


def _is_named_as_status(column: Column, values: list[str]) -> bool:
    """Whether a column with these values has a name such as "status" or "is_active"."""
    words = set(column.words)
    if words & _STATUS_WORDS and words <= _STATUS_WORDS | _QUALIFIERS:
        return True
    # "state" is more often a place, whose values have capitals.
    return words == {"state"} and len(values) == 2 and all(map(str.islower, values))


def _looks_like_status(column: Column) -> bool:
    """Whether a column's name or its values say that it tells who left."""
    values = _few_values(column)
    is_named_so = _is_named_as_status(column, values)
    stayed = _among(values, vocabulary.STAYED)
    if len(values) < 2:  # a constant matters only if it says that all are still there
        return is_named_so and bool(stayed)
    has_both_sides = bool(stayed and _among(values, vocabulary.LEFT))
    exact_words = sum(value.casefold() in vocabulary.STAYED | vocabulary.LEFT for value in values)
    return is_named_so or has_both_sides or 2 * exact_words >= len(values)


def _status_question(table: Table, column: Column) -> AmbiguousInput:
    """The question whether a column is the status, with its values sorted if their words tell."""
    name = table.name_of(column)
    values = _few_values(column)
    left = _among(values, vocabulary.LEFT)
    stayed = _among(values, vocabulary.STAYED)
    text = (
        f"does column {column.label!r}, with {listed(values, FEW_VALUES)}, say who had the event?"
    )
    if not left and 2 * len(stayed) > len(values):  # an export of live subscriptions only
        return AmbiguousInput(text, offer("if nobody did", censored=f"{name}={','.join(values)}"))
    if_not = offer("if not", ignore=name)
    if left and len(left) + len(stayed) == len(values):
        return AmbiguousInput(text, offer("if so", event=f"{name}={','.join(left)}"), if_not)
    remedy = f"If so, name the values that mean it: {as_flag('event', f'{name}=VALUE')}"
    return AmbiguousInput(f"{text} {remedy}", if_not, names_a_flag=True)


# Beside dates.


def require_ends(table: Table, has_end: np.ndarray, censored: np.ndarray) -> None:
    """Refuse a row with no end if its status, or an unused one, says that it has left."""

    def require(status: Column, left: np.ndarray) -> None:
        problem = f"must be a date, as {status.label!r} says that it ended"
        table.check(table.columns_for("end")[0], has_end | ~left, problem)

    if used := table.column_for("event", "censored"):
        require(used, censored == 0)
        return
    ending_words = vocabulary.LEFT - vocabulary.UNPAID  # "failed" may be only a payment
    for column in filter(_looks_like_status, _unused(table)):
        require(column, column.where(lambda cell: status_is_among(cell, ending_words)))


def require_agreement(table: Table, has_end: np.ndarray) -> None:
    """Ask about an unused status, unless each of its values always or never comes with an end."""
    for column in filter(_looks_like_status, _unused(table)):
        codes, distinct = column.encoded
        seen_with_end = np.bincount(codes[has_end], minlength=len(distinct)) > 0
        seen_without = np.bincount(codes[~has_end], minlength=len(distinct)) > 0
        if (seen_with_end & seen_without).any() or has_end.all():
            raise _status_question(table, column)
        table.redundant.add(column.position)


def _unpaid_values(column: Column, values: list[str]) -> list[str]:
    """The values of a column that mark a failed payment: "declined", or "no" under "paid"."""
    if column.is_flag and column.name_has(_PAID_WORDS):
        return [value for value in values if _cells.flag(value) == 0]
    return _among(values, vocabulary.UNPAID)


def ask_about_unpaid_rows(table: Table) -> None:
    """Ask about failed payments and unpaid invoices, which cover no time. Warn of refunds."""
    for column in _unused(table):
        is_money = column.name_has(vocabulary.MONEY) and column.is_numeric
        if is_money and (column.sample_numbers < 0).any():
            table.options.warn(
                f"Column {column.label!r} has amounts below 0. Their rows count as paid periods; "
                "if they are refunds, leave them and what they refund out of the file."
            )
        if column.is_numeric and not column.is_flag:
            continue
        values = _few_values(column)
        unpaid = _unpaid_values(column, values)
        paid = [value for value in values if value not in unpaid]
        if paid and unpaid and column.position not in table.named_by_user:
            name = table.name_of(column)
            raise AmbiguousInput(
                f"were the rows with {listed(unpaid)} in column {column.label!r} left unpaid?",
                offer("to leave them out", where=f"{name}={','.join(paid)}"),
                offer("if they count as time subscribed", ignore=name),
            )


# Beside a column of times.


def _ask_about_observation(table: Table, time: Column, other: Column) -> None:
    """Ask about two columns of which one often reaches the other, and never passes it.

    The longer one is then the time under observation, which cuts the shorter one off.
    """
    if not other.is_numeric or other.is_flag:
        return
    if len(other.sample) != len(time.sample) or len(time.sample) < _LEAST_ROWS:
        return
    share_equal = np.mean(time.sample_numbers == other.sample_numbers)
    if not 0.05 <= share_equal < 1:
        return
    for shorter, longer in ((time, other), (other, time)):
        if (shorter.sample_numbers <= longer.sample_numbers).all():
            raise AmbiguousInput(
                f"are those still active whose {shorter.label!r} has reached {longer.label!r}, the "
                "number of the period that they are in now? If not, ignore one of the two.",
                offer("if so", time=table.name_of(shorter), observed=table.name_of(longer)),
            )


def _ask_if_it_censors(table: Table, time: Column, column: Column) -> None:
    """Ask about an unused column if it is flags, a status, ends with gaps, or a time observed."""
    name = table.name_of(column)
    time_is_given = table.options.time is not None or table.options.value is not None
    if column.is_flag and not time_is_given:
        raise AmbiguousInput(
            f"column {column.label!r} holds flags",
            offer("if yes means still waiting", censored=name),
            offer("if it means the event", event=name),
            offer("if neither", ignore=name),
        )
    if _looks_like_status(column) and not column.is_flag:
        raise _status_question(table, column)
    if column.name_has(vocabulary.END) and column.sample and column.has_blanks:
        raise AmbiguousInput(
            f"are those with nothing in column {column.label!r} still waiting?",
            offer("if so", censored=f"{name}="),
            offer("if not", ignore=name),
        )
    if not roles.is_identifier(column):
        _ask_about_observation(table, time, column)


def ask_for_status(table: Table, time: Column) -> None:
    """Where nobody seems to be censored, ask or warn if an unused column may say otherwise."""
    options = table.options
    for column in table.unassigned:
        _ask_if_it_censors(table, time, column)
    taken = "Everyone was taken to have had the event."
    if two_valued := [column for column in table.unassigned if len(_few_values(column)) == 2]:
        label = two_valued[0].label
        remedy = as_flag("event", f"{label}=VALUE")
        options.warn(f"{taken} If column {label!r} says who did, pass {remedy}.")
    elif any(map(roles.names_subjects, table.unassigned)) and table.n_rows >= _LEAST_ROWS:
        options.warn(
            f"{taken} If those still waiting are not in the file, the times are too short."
        )
    options.note("Nobody is censored.")
