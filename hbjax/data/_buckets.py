"""Very ragged batches, held as a few batches of like length.

One long data set would otherwise pad all the others to its length, in memory and in time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from hbjax._core.checks import is_traced, namespace
from hbjax._core.labels import resolve
from hbjax._core.types import Output, Shape, Values
from hbjax._runtime import device_of
from hbjax.data._base import Data

# Padding is split off once it has this many cells, and this many for each real one.
_WASTED_CELLS, _WASTE_RATIO = 2**21, 8
# Lengths within this factor share a bucket. Each bucket is a program to compile.
_BUCKET_RATIO, _SHORTEST = 16, 256


def buckets_for(lengths: np.ndarray) -> list[np.ndarray] | None:
    """The members of each bucket, or None if one padded batch will do."""
    cells = len(lengths) * int(lengths.max(initial=0))
    if cells < _WASTED_CELLS or cells < _WASTE_RATIO * lengths.sum():
        return None
    classes = np.ceil(np.log(np.maximum(lengths / _SHORTEST, 1)) / np.log(_BUCKET_RATIO))
    found = [np.flatnonzero(classes == value) for value in np.unique(classes)]
    return found if len(found) > 1 else None


class Buckets(Data):
    """Stands in for a batch of one axis. What cannot go by parts works on the padded batch."""

    _leaves = ("_sizes", "_parts", "_members")
    _static = ("_labels",)
    _parts: tuple[Data, ...]
    _members: tuple[Values, ...]  # for each part, its data sets' places in the batch, as floats

    @staticmethod
    def of(parts: Sequence[Data], members: Sequence[np.ndarray]) -> Data:
        order = np.argsort(np.concatenate(members))
        sizes = np.concatenate([part._marker for part in parts])[order]
        places = tuple(m.astype(sizes.dtype) for m in members)  # floats, so that `grad` takes them
        kind: type = type(parts[0])
        fields = {"_sizes": sizes, "_parts": tuple(parts), "_members": places}
        return _variant(kind)._make(**fields, _labels=None)

    def _places(self) -> list[Values]:
        return [places.astype(np.int32) for places in self._members]

    def _split(self) -> list[tuple[Data, Values]]:
        """Each part, with its data sets' places in the batch."""
        return list(zip(self._parts, self._places(), strict=True))

    def _tightened(self) -> Self:
        return self._replace(_parts=tuple(part._tightened() for part in self._parts))

    @property
    def _most_trials(self) -> float:
        return max(part._most_trials for part in self._parts)  # type: ignore[attr-defined]

    def _by_parts(self, fn: Callable[..., Output], extras: object) -> Output:
        """The batch axis must be the last of the extras, and is the last of the batch's result."""
        rank = max([1, *map(np.ndim, jax.tree.leaves(extras))])

        def of_part(part: Data, places: Values) -> Output:
            shared = lambda x: np.shape(x)[-1:] in ((), (1,))
            pick = lambda x: x if shared(x) else namespace(x, places).asarray(x)[..., places]
            return fn(part, jax.tree.map(pick, extras))

        results = list(map(of_part, self._parts, self._places()))
        xp = jnp if is_traced(results, self._members) else np
        order = xp.argsort(xp.concatenate(self._members))
        join = lambda *leaves: xp.take(xp.concatenate(leaves, rank - 1), order, rank - 1)
        return jax.device_put(jax.tree.map(join, *results), device_of(results))

    def _padded(self) -> Data:
        return _stack(self._parts, self._places())._replace(_labels=self._labels)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_parts" not in vars(self) or name not in vars(self._parts[0]):
            raise AttributeError(name)
        static = name in self._parts[0]._static
        return _shared(self._parts, name) if static else getattr(self._padded(), name)

    def __getitem__(self, index: Any) -> Any:
        where, labels = resolve(self, index)
        chosen = np.arange(len(self))[where]
        wanted = np.unique(chosen)
        masks = [np.isin(places, wanted) for places in self._places()]
        kept = [i for i, mask in enumerate(masks) if mask.any() or not wanted.size]
        parts = [self._parts[i][masks[i]] for i in kept]
        places = [self._places()[i][masks[i]] for i in kept]
        if len(parts) > 1 and chosen.ndim == 1 and len(wanted) == len(chosen):
            position = np.argsort(chosen)
            members = [position[np.searchsorted(wanted, p)] for p in places]
            return Buckets.of(parts, members)._replace(_labels=labels)
        return _stack(parts, places)[np.searchsorted(wanted, chosen)]._replace(_labels=labels)

    def _spread(self, shape: Shape) -> Any:
        return self._padded()._spread(shape)

    def pool(self, axis: int = -1) -> Self:
        return self._padded().pool(axis)  # type: ignore[return-value]


def _shared(parts: Sequence[Data], name: str) -> object:
    """The value of a static field that holds for all the parts."""
    return (min if name == "_complete" else max)(getattr(part, name) for part in parts)


def _stack(parts: Sequence[Data], places: Sequence[Values]) -> Data:
    """One padded batch of all the parts, in the order of their places."""
    xp, first = namespace(*jax.tree.leaves((parts, places))), parts[0]
    order, fields = xp.argsort(xp.concatenate(places)), {}
    for name in first._leaves:
        leaves = [getattr(part, name) for part in parts]
        if leaves[0].ndim == 3:
            width = max(leaf.shape[-1] for leaf in leaves)
            gaps = lambda x, width=width: [(0, 0), (0, 0), (0, width - x.shape[-1])]
            leaves = [xp.pad(x, gaps(x), constant_values=first._padding) for x in leaves]
        fields[name] = xp.concatenate(leaves)[order]
    static = {name: _shared(parts, name) for name in first._static[1:]}
    return first._make(_labels=None, **fields, **static)


@functools.cache
def _variant(kind: type) -> type[Buckets]:
    """The bucketed form of a type of data, which is still an instance of that type."""
    reduce = lambda self: (_restore, (kind, vars(self)))
    return type(kind.__name__, (Buckets, kind), {"__reduce__": reduce})


def _restore(kind: type, fields: dict[str, object]) -> Buckets:
    return _variant(kind)._make(**fields)
