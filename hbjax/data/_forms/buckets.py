"""Very ragged batches, held as a few batches of like length.

One long data set would otherwise pad all the others to its length, in memory and in time.
"""

from collections.abc import Callable, Sequence
from typing import Generic, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import float_type, is_traced, namespace
from hbjax._core.labels import Where
from hbjax._core.pytree import Node, leaf_names, static_names
from hbjax._core.types import Output, Shape, Values
from hbjax._runtime import device_of
from hbjax.data._forms.base import AnyForm, Form

# Padding is split off once it has this many cells, and this many for each real one.
_WASTED_CELLS = 2**21
_WASTE_RATIO = 8
# Lengths within this factor share a bucket. Each bucket is a program to compile.
_BUCKET_RATIO = 16
_SHORTEST = 256


def buckets_for(lengths: np.ndarray) -> list[np.ndarray] | None:
    """The members of each bucket, or None if one padded batch will do."""
    cells = len(lengths) * int(lengths.max(initial=0))
    if cells < _WASTED_CELLS or cells < _WASTE_RATIO * lengths.sum():
        return None
    classes = np.ceil(np.log(np.maximum(lengths / _SHORTEST, 1)) / np.log(_BUCKET_RATIO))
    found = [np.flatnonzero(classes == value) for value in np.unique(classes)]
    return found if len(found) > 1 else None


class Buckets(Node, Generic[AnyForm]):
    """A batch of one axis, as several forms. A job runs on each, and its results are joined."""

    _leaves = ("marker", "parts", "members")
    marker: Array  # as in a form, for the whole batch
    parts: tuple[AnyForm, ...]
    # For each part, its data sets' places in the batch. They are floats, so that `grad` takes them.
    members: tuple[Values, ...]

    @classmethod
    def of(cls, parts: Sequence[AnyForm], members: Sequence[Values]) -> Self:
        order = np.argsort(np.concatenate(members))
        marker = np.concatenate([part.marker for part in parts])[order]
        places = tuple(own.astype(marker.dtype) for own in members)
        return cls._make(marker=marker, parts=tuple(parts), members=places)

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.marker)

    @property
    def batch_shape(self) -> Shape:
        return self.marker.shape[:-1]

    @property
    def size(self) -> Array:
        return self.marker.sum(axis=-1)

    def places(self) -> list[Values]:
        """The `members` as integers."""
        return [places.astype(np.int32) for places in self.members]

    def by_parts(self, fn: Callable[..., Output], extras: object) -> Output:
        """`fn(part, its extras)`, joined over the parts.

        The batch axis must be the last of the extras, and is the last of the result's batch.
        """
        axis = max([1, *map(np.ndim, jax.tree.leaves(extras))]) - 1

        def of_part(part: AnyForm, places: Values) -> Output:
            shared = lambda x: np.shape(x)[-1:] in ((), (1,))
            pick = lambda x: x if shared(x) else namespace(x, places).asarray(x)[..., places]
            return fn(part, jax.tree.map(pick, extras))

        results = list(map(of_part, self.parts, self.places()))
        xp = jnp if is_traced(results, self.members) else np
        order = xp.argsort(xp.concatenate(self.members))
        join = lambda *leaves: xp.take(xp.concatenate(leaves, axis), order, axis)
        return jax.device_put(jax.tree.map(join, *results), device_of(results))

    def padded(self) -> AnyForm:
        """All the data sets in one form."""
        return _stack(self.parts, self.places())

    def outline(self) -> AnyForm:
        """`padded`, without any of the data sets."""
        return _stack([part.picked((slice(0),)) for part in self.parts], [np.zeros(0, int)])

    def picked(self, where: Where) -> "AnyForm | Buckets[AnyForm]":
        """The data sets at an index. They stay in buckets if they are distinct and from several."""
        chosen = np.arange(self.batch_shape[0])[where]
        wanted = np.unique(chosen)
        parts = []
        places = []
        for part, own in zip(self.parts, self.places(), strict=True):
            kept = np.isin(own, wanted)
            if kept.any() or not wanted.size:
                parts.append(part.picked((kept,)))
                places.append(own[kept])
        if len(parts) > 1 and chosen.ndim == 1 and len(wanted) == len(chosen):
            position = np.argsort(chosen)
            return Buckets.of(parts, [position[np.searchsorted(wanted, own)] for own in places])
        return _stack(parts, places).picked((np.searchsorted(wanted, chosen),))


def _shared(parts: Sequence[Form], name: str) -> object:
    """The value of a static field that holds for all the parts."""
    return (min if name == "complete" else max)(getattr(part, name) for part in parts)


def _stack(parts: Sequence[AnyForm], places: Sequence[Values]) -> AnyForm:
    """One padded form of all the parts, in the order of their places."""
    xp = namespace(*jax.tree.leaves((parts, places)))
    first = parts[0]
    order = xp.argsort(xp.concatenate(places))
    fields = {name: _shared(parts, name) for name in static_names(first)}
    for name in leaf_names(first):
        leaves = [getattr(part, name) for part in parts]
        has_rows = leaves[0].ndim == 3
        if has_rows:
            width = max(leaf.shape[-1] for leaf in leaves)
            gaps = lambda x, width=width: [(0, 0), (0, 0), (0, width - x.shape[-1])]
            leaves = [xp.pad(x, gaps(x), constant_values=first.padding) for x in leaves]
        fields[name] = xp.concatenate(leaves)[order]
    return first._make(**fields)
