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


def _lengths(value: Any) -> np.ndarray | None:
    is_row = lambda row: isinstance(row, list | np.ndarray) and np.shape(row[:0]) == (0,)
    if isinstance(value, list | tuple) and all(map(is_row, value)):
        return np.array([len(row) for row in value], int)
    return None


def constructor(build: Build) -> Build:
    """Wrap a constructor whose first array has the batch axes, and then one more."""
    signature = inspect.signature(build)
    name = next(name for name in signature.parameters if name != "cls")

    @functools.wraps(build)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        main = given[name]
        lengths = _lengths(main)
        if lengths is not None and (members := buckets_for(lengths)) is not None:
            has_rows = lambda v: isinstance(v, list | tuple) or getattr(v, "shape", ()) != ()
            rowwise = [k for k, v in given.items() if has_rows(v) and len(v) == len(main)]
            rowwise = [k for k in rowwise if k != "missing"]  # codes, which all rows share
            try:
                picked = lambda rows: {k: [given[k][i] for i in rows] for k in rowwise}
                parts = [build(**given | picked(rows)) for rows in members]
            except ValueError as error:
                raise ValueError(f"{error} (counting among the data sets of like length)") from None
            return in_buckets(parts, members)
        rank = np.ndim(main) - 1 if isinstance(main, Array) else 0
        layout = layout_of(rank, (main, rank))
        # In JAX, each step of a constructor would be compiled for each shape.
        on_the_host = {k: on_host(v) if isinstance(v, Array) else v for k, v in given.items()}
        if layout is None:
            return beside([v for v in given.values() if isinstance(v, Array)], build(**on_the_host))
        if not is_traced(main) and main.is_fully_addressable:
            return layout.place(build(**on_the_host))
        batch = main.shape[:rank]
        split = {k: v for k, v in given.items() if getattr(v, "shape", ())[:rank] == batch}
        on_each = layout.on_each_device(lambda share: build(**given | share))
        return jax.jit(on_each)(layout.place(split))

    return cast(Build, wrapped)


def _restore(kind: type[Data], fields: dict[str, Any]) -> Data:
    """Old pickles of a very ragged batch call this."""
    return in_buckets(fields["_parts"], fields["_members"]).with_labels(fields["_labels"])
