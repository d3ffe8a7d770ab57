"""What every constructor of data does with a sharded or a very ragged batch."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced
from hbjax._runtime import beside, layout_of, on_host
from hbjax.data._base import Data, in_buckets
from hbjax.data._forms.buckets import buckets_for

Build = TypeVar("Build", bound=Callable[..., Any])


def constructor(build: Build) -> Build:
    """Wrap a constructor whose first array has the batch axes, and then one more."""
    signature = inspect.signature(build)
    first = next(name for name in signature.parameters if name != "cls")

    @functools.wraps(build)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        lengths = _row_lengths(given[first])
        members = None if lengths is None else buckets_for(lengths)
        if members is not None:
            return _built_in_buckets(build, given, len(given[first]), members)
        return _built_in_place(build, given, given[first])

    return cast(Build, wrapped)


def _row_lengths(value: Any) -> np.ndarray | None:
    """None unless the value is a list of rows."""
    is_row = lambda row: isinstance(row, list | np.ndarray) and np.shape(row[:0]) == (0,)
    if isinstance(value, list | tuple) and all(map(is_row, value)):
        return np.array([len(row) for row in value], int)
    return None


def _built_in_buckets(
    build: Callable[..., Data], given: dict[str, Any], size: int, members: list[np.ndarray]
) -> Data:
    """A batch of `size` data sets, built from the rows of each bucket in turn."""

    def has_an_entry_for_each(name: str) -> bool:
        value = given[name]
        is_array = isinstance(value, list | tuple) or getattr(value, "shape", ()) != ()
        # `missing` holds codes, which all rows share.
        return name != "missing" and is_array and len(value) == size

    def part(rows: np.ndarray) -> Data:
        own = {
            name: [given[name][i] for i in rows] for name in filter(has_an_entry_for_each, given)
        }
        return build(**given | own)

    try:
        parts = list(map(part, members))
    except ValueError as error:
        raise ValueError(f"{error} (counting among the data sets of like length)") from None
    return in_buckets(parts, members)


def _built_in_place(build: Callable[..., Data], given: dict[str, Any], main: Any) -> Any:
    """Data that lie on the same devices as the `main` argument, and are sharded as it is."""
    rank = np.ndim(main) - 1 if isinstance(main, Array) else 0
    layout = layout_of(rank, (main, rank))
    # In JAX, each step of a constructor would be compiled for each shape.
    on_the_host = {name: on_host(x) if isinstance(x, Array) else x for name, x in given.items()}
    if layout is None:
        return beside([x for x in given.values() if isinstance(x, Array)], build(**on_the_host))
    if not is_traced(main) and main.is_fully_addressable:
        return layout.place(build(**on_the_host))

    # This process cannot read all the shards, so each device builds its own.
    batch = main.shape[:rank]
    sharded = {name: x for name, x in given.items() if getattr(x, "shape", ())[:rank] == batch}
    on_each = layout.on_each_device(lambda share: build(**given | share))
    return jax.jit(on_each)(layout.place(sharded))


def _restore(kind: type[Data], fields: dict[str, Any]) -> Data:
    """Old pickles of a very ragged batch call this."""
    return in_buckets(fields["_parts"], fields["_members"]).with_labels(fields["_labels"])
