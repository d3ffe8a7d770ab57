"""Which data sets each value of a user's function depends on, found by moving some at a time.

Trial j moves the data sets whose position has bit j set, so some trial parts any two. A value that
depends on one data set is, in each trial, what it is when all are moved or when none is.
"""

import math
from collections.abc import Callable, Collection
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from hbjax._core.types import Shape
from hbjax._numerics.elementary import epsilon
from hbjax._parametric import space_of, with_vector
from hbjax._runtime import hosted
from hbjax.models import Model

# Parameters shrink by up to these shares. The small move keeps a mean finite, and the large one
# shifts even a median.
_MOVES = (0.04, 0.5)
# A change below this share of the whole move is put down to rounding.
_NEGLIGIBLE = 1e-3


class Dependence(NamedTuple):
    """Two masks, of the shape of the function's values."""

    mixed: Array  # it depends on several data sets
    misplaced: Array  # it depends on another than the one at its own place on the last axes


def ends_in(shape: Shape, batch_shape: Shape) -> bool:
    return shape[len(shape) - len(batch_shape) :] == batch_shape


def dependence(
    values_at: Callable[[Model], Array], model: Model, held: Collection[str]
) -> Dependence:
    """`values_at` gives the function's values for models that have one more axis, in front."""
    batch_shape = model.batch_shape
    places = np.arange(math.prod(batch_shape)).reshape(batch_shape)
    bits = [places >> j & 1 == 1 for j in range((places.size - 1).bit_length())]
    moved = np.stack([places < 0, places >= 0, *bits])  # none, all, and then the trials

    def probes(xp: ModuleType, model: Model) -> Model:
        parameters = []
        for position, name in enumerate(space_of(model).names):
            value = xp.broadcast_to(getattr(model, name), moved.shape)
            # Each shrinks by less than the one before: ratios change, and w1 stays above -alpha.
            shares = [0 if name in held else move / (1 + position) for move in _MOVES]
            shrunk = [xp.where(value == 0, share, value * (1 - share)) for share in shares]
            parameters.append(xp.concatenate([xp.where(moved, x, value) for x in shrunk]))
        return with_vector(model, parameters)

    def compared(xp: ModuleType, values: Array) -> Dependence:
        shape = values.shape[1:]
        values = values.reshape(len(_MOVES), len(moved), *shape)
        if not np.issubdtype(values.dtype, np.floating):
            values = values.astype(np.float32)
        still = values[:, :1]
        all_moved = values[:, 1:2]
        tried = values[:, 2:]
        rounding = 64 * epsilon(values) * xp.maximum(abs(still), abs(all_moved))
        tolerance = _NEGLIGIBLE * abs(all_moved - still) + rounding
        # A comparison with NaN is false, so a value that is not finite shows nothing.
        left_still = abs(tried - still) > tolerance
        short_of_all = abs(tried - all_moved) > tolerance
        mixed = xp.any(left_still & short_of_all, axis=(0, 1))
        if not ends_in(shape, batch_shape):
            return Dependence(mixed, xp.ones(shape, bool))
        between = (1,) * (len(shape) - len(batch_shape))
        own_moved = moved[2:].reshape(1, len(bits), *between, *batch_shape)
        return Dependence(mixed, xp.where(own_moved, short_of_all, left_still).any(axis=(0, 1)))

    values = values_at(hosted(probes)(lax.stop_gradient(model)))
    return hosted(compared)(lax.stop_gradient(values))
