"""A base of customers, and its outlook, in a file."""

from typing import Any

import numpy as np

from hbjax._core.checks import is_missing
from hbjax._core.extras import optional
from hbjax._core.frames import names_of
from hbjax._core.labels import labels_of
from hbjax.data import Cohorts, Ledger, Log, cohorts_with, ledger_of
from hbjax.forecasting import Curves, Effects, LateHazard, Renewals, Slopes
from hbjax.storage._arrays import ArrayReader, ArrayWriter, Json
from hbjax.storage._labels import read_plain, write_plain

_OF_CUSTOMERS = ("group", "age", "left_by", "time")
# The parts of `Effects` that hold several arrays.
_NESTED: dict[str, Any] = {
    "curves": Curves,
    "deviations": dict,
    "renewals": Renewals,
    "late": LateHazard,
}


def _write_column(arrays: ArrayWriter, name: Any, column: Any) -> Json:
    """Numbers and dates as they are, and anything else as codes into its distinct values."""
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    if hasattr(categories, "tolist"):  # of pandas
        known = column.cat if hasattr(column, "cat") else column
        entry = {"categories": write_plain(known.categories.tolist()), "ordered": known.ordered}
        return entry | {"codes": arrays.one(np.asarray(known.codes))}
    values = np.asarray(column, object if isinstance(column, list | tuple) else None)
    if values.dtype.kind in "biufmM":
        stored = values if values.dtype.kind == "f" else values.astype(np.int64)
        return {"numbers": arrays.one(stored), "dtype": values.dtype.str}
    places: dict[Any, int] = {}
    try:
        cells = (None if is_missing(cell) else cell for cell in values.ravel().tolist())
        codes = [places.setdefault(cell, len(places)) for cell in cells]
        distinct = write_plain(list(places))
    except (TypeError, ValueError):
        raise TypeError(
            f"the customers' column {name!r} holds values that a file cannot; leave it out of the "
            "frame, or make it text"
        ) from None
    return {"values": distinct, "codes": arrays.one(np.reshape(codes, values.shape).astype(int))}


def _read_column(arrays: ArrayReader, entry: Json) -> Any:
    if "numbers" in entry:
        return arrays.one(entry["numbers"]).astype(entry["dtype"])
    codes = arrays.one(entry["codes"])
    if "categories" in entry:
        categorical = optional("pandas", "frames").Categorical
        return categorical.from_codes(codes, read_plain(entry["categories"]), entry["ordered"])
    values = read_plain(entry["values"])
    return np.fromiter(values, object, len(values))[codes]


def _write_log(arrays: ArrayWriter, log: Log) -> Json:
    entry = {
        "arrays": arrays.named({name: getattr(log, name) for name in _OF_CUSTOMERS}),
        "ids": _write_column(arrays, "id", log.ids),
        "roles": log.roles,
    }
    if log.frame is None:
        return entry
    described = lambda name: [write_plain(name), _write_column(arrays, name, log.frame[name])]
    return entry | {"columns": list(map(described, names_of(log.frame)))}


def _read_log(arrays: ArrayReader, entry: Json) -> Log:
    frame = None
    if "columns" in entry:
        frame = {read_plain(name): _read_column(arrays, how) for name, how in entry["columns"]}
    ids = _read_column(arrays, entry["ids"])
    return Log(**arrays.named(entry["arrays"]), ids=ids, frame=frame, roles=entry["roles"])


def write_cohorts(arrays: ArrayWriter, base: Cohorts) -> Json:
    ledger = ledger_of(base)
    on_dates = ledger.on_dates if ledger.from_log else None
    return {
        "type": "Cohorts",
        "arrays": arrays.named({"survivors": ledger.survivors, "on_dates": on_dates}),
        "period": base.period,
        "until": write_plain(base.until),
        "labels": write_plain(labels_of(base)),
        "log": ledger.log and _write_log(arrays, ledger.log),
    }


def read_cohorts(arrays: ArrayReader, entry: Json) -> Cohorts:
    squares: Any = arrays.named(entry["arrays"])
    ledger = Ledger(
        survivors=squares["survivors"],
        on_dates=squares.get("on_dates", squares["survivors"]),
        period=entry["period"],
        until=read_plain(entry["until"]),
        from_log="on_dates" in squares,
        log=entry["log"] and _read_log(arrays, entry["log"]),
    )
    return cohorts_with(ledger, read_plain(entry["labels"]))


def write_effects(arrays: ArrayWriter, effects: Effects, slopes: Slopes | None) -> Json:
    plain = {name: x for name, x in effects._asdict().items() if name not in _NESTED}
    nested = {name: getattr(effects, name) for name in _NESTED}
    parts = {k: arrays.named(x if isinstance(x, dict) else x._asdict()) for k, x in nested.items()}
    return parts | {
        "arrays": arrays.named(plain),
        "slopes": slopes and arrays.named(slopes._asdict()),
    }


def read_effects(arrays: ArrayReader, entry: Json) -> tuple[Effects, Slopes | None]:
    nested = {name: kind(**arrays.named(entry[name])) for name, kind in _NESTED.items()}
    slopes = entry["slopes"] and Slopes(**arrays.named(entry["slopes"]))
    return Effects(**arrays.named(entry["arrays"]), **nested), slopes
