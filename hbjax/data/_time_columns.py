"""Checking of times that come one for each subject."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from hbjax._core.checks import (
    common_shape,
    is_count,
    is_traced,
    is_whole,
    namespace,
    numbers,
    refuse_list_of_one,
    require,
)
from hbjax.data._arrays import last_axis


def checked_times(times: Any, censored: Any, weights: Any, entry: Any) -> tuple[list[Any], Any]:
    """The four arguments of `from_times` as arrays of one shape, and which entries are sound."""
    defaults = {"times": 1.0, "censored": 0.0, "weights": 1.0, "entry": 0.0}
    given = {"times": times, "censored": censored, "weights": weights, "entry": entry}
    arrays = {k: numbers(k, defaults[k] if v is None else v) for k, v in given.items()}
    xp = jnp if is_traced(arrays) else np
    shape = common_shape(**{name: a.shape for name, a in arrays.items() if a.shape})
    last_axis("times", arrays["times"], "the subjects")
    for name, array in arrays.items():
        refuse_list_of_one(name, array.shape, shape)
    # A column beside a row would broadcast to a square, which nobody means.
    if shape[-1] != arrays["times"].shape[-1] or shape not in [a.shape for a in arrays.values()]:
        listed = ", ".join(f"{name} has shape {a.shape}" for name, a in arrays.items() if a.shape)
        raise ValueError(f"shapes differ: {listed}")
    time, is_censored, weight, start = (
        xp.broadcast_to(xp.asarray(a), shape) for a in arrays.values()
    )
    sound = require(is_count(weight), "weights", weight, "finite and >= 0")
    unused = weight == 0
    if censored is not None:
        known = unused | (is_censored == 0) | (is_censored == 1)
        sound = sound & require(known, "censored", is_censored, "true or false")
    sound = sound & require(unused | is_whole(time, 0), "times", time, "a finite whole number >= 1")
    hint = "at least 1. Does your count start at 0? Then add 1 to every time"
    sound = sound & require(unused | (time + is_censored > 0), "times", time, hint)
    if entry is not None:
        sound = sound & require(unused | is_whole(start, 0), "entry", start, "a whole number >= 0")
        earlier = unused | (start < time + is_censored)
        sound = sound & require(earlier, "entry", start, "before the subject's time")
    # Rows of weight 0 keep a usable time, so that a derivative in their weight means something.
    usable = (
        is_whole(time, 0)
        & (time + is_censored > start)
        & (start >= 0)
        & (is_censored * (1 - is_censored) == 0)
    )
    if xp is jnp or not usable.all():
        time, is_censored, start = map(
            functools.partial(xp.where, usable), (time, is_censored, start), (1, 0, 0)
        )
    return [time, is_censored, weight, start], sound


def time_columns(
    times: Any, censored: Any, weights: Any, entry: Any, gone: Any = None
) -> tuple[list[Any], Any]:
    """Times, with the weight of the events, censorings and entries at each; and of the `gone`."""
    (time, is_censored, weight, start), sound = checked_times(times, censored, weights, entry)
    xp = namespace(time)
    zero = xp.broadcast_to(xp.zeros((), time.dtype), time.shape)
    columns = [time, weight * (1 - is_censored), weight * is_censored, zero]
    if entry is not None:
        late = [start, zero, zero, xp.where(start > 0, weight, 0)]
        columns = [xp.concatenate(pair, axis=-1) for pair in zip(columns, late, strict=True)]
    if gone is not None and np.any(gone):  # dates give these, and no entries
        columns.append(weight * gone)
    return columns, sound
