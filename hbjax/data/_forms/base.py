"""What every form has: a batch of data sets, each made of replicates that share parameters."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import float_type, is_traced, namespace, narrow
from hbjax._core.labels import Where
from hbjax._core.pytree import Node
from hbjax._core.types import Output, Shape, Tree, Values
from hbjax._runtime import beside, on_host, rounded_width, widened

_NARROWED = (
    "these data hold float64, but are computed with in float32. Call hb.setup() first, in each "
    "worker process too"
)


class Form(Node):
    """The sufficient statistics of a batch of data sets, in arrays of one width.

    Every leaf has the batch axes, then an axis of replicates, and then at most one more, of rows.
    The first leaf, the `marker`, has no rows, and is NaN where traced input was bad. Leaves made
    from host arrays stay NumPy arrays, so that building data compiles nothing.

    The names of the fields are those in saved files and old pickles, so they must stay.
    """

    padding: ClassVar[float] = 0.0  # fills the rows that a data set does not use
    # The last leaves, which old files lack too: what a replicate holds if they are not given.
    optional: ClassVar[dict[str, float | list[float]]] = {}

    @classmethod
    def blanks(cls, like: Values) -> dict[str, Values]:
        """The optional leaves, for replicates of the shape of `like`."""
        xp = namespace(like)
        return {
            name: xp.full(like.shape + np.shape(value), xp.asarray(value, like.dtype))
            for name, value in cls.optional.items()
        }

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """From stored fields by name, which may lack the optional leaves."""
        if not fields.keys() >= cls.optional.keys():
            fields = cls.blanks(fields[cls._leaves[0]]) | fields
        return cls._make(**{name: fields[name] for name in cls._leaves + cls._static})

    @classmethod
    def single(cls, dtype: np.dtype, sound: Values, leaves: tuple, **static: object) -> Self:
        """Data sets of one replicate each; where `sound` is false, they are marked as bad."""
        xp = namespace(sound, *leaves)
        marker = xp.where(sound, leaves[0], np.nan)
        given = dict(zip(cls._leaves, (marker, *leaves[1:]), strict=False))
        fields = dict(static)
        for name, leaf in (cls.blanks(marker) | given).items():
            narrowed = narrow("a value", xp.asarray(leaf), dtype, xp)
            fields[name] = leaf = xp.expand_dims(narrowed, marker.ndim)
            if xp is np:
                leaf.flags.writeable = False
        return cls._make(**fields)

    @property
    def marker(self) -> Array:
        """The number of observations in each replicate, or NaN."""
        return getattr(self, self._leaves[0])

    @property
    def dtype(self) -> np.dtype:
        return float_type(self.marker)

    @property
    def batch_shape(self) -> Shape:
        return self.marker.shape[:-1]

    @property
    def replicates(self) -> int:
        return self.marker.shape[-1]

    @property
    def size(self) -> Array:
        """The number of observations in each data set."""
        return self.marker.sum(axis=-1)

    def is_bad(self) -> Array:
        """Whether traced input to one data set was bad."""
        return jnp.isnan(self.marker).any()

    def marked_bad(self, bad: Values) -> Self:
        """The same data, but bad where this holds. It broadcasts against the batch."""
        marker, bad = on_host((self.marker, bad))
        if not is_traced(bad) and not bad.any():
            return self
        xp = namespace(marker, bad)
        marker = xp.where(xp.broadcast_to(bad, self.batch_shape)[..., None], np.nan, marker)
        return self._replace(**{self._leaves[0]: marker})

    def by_parts(self, fn: Callable[[Self, Tree], Output], extras: Tree) -> Output:
        """`fn(self, extras)`: a form is its own only part, where `Buckets` have several."""
        if self.marker.dtype == np.float64 and self.dtype != np.float64:
            warnings.warn(_NARROWED, stacklevel=1)
        return fn(self, extras)

    def tightened(self) -> Self:
        """The same data with a close static bound on their trials, if that can be had."""
        return self

    def rounded(self, small: bool) -> Self:
        """Concrete data, filled up with empty rows and replicates to the shape of like data."""
        rank = len(self.batch_shape)
        replicates = rounded_width(self.replicates, small, least=16)
        leaves = {}
        for name in self._leaves:
            leaf = np.asarray(getattr(self, name))
            has_rows = leaf.ndim > rank + 1
            if has_rows:
                leaf = widened(leaf, rounded_width(leaf.shape[-1], small), self.padding)
            leaves[name] = widened(leaf, replicates, self.padding if has_rows else 0, rank)
        return beside(self, self._replace(**leaves))

    def design_parts(self) -> Sequence[Values]:
        """Arrays that settle what a model expects of concrete data, whatever their outcomes."""
        raise NotImplementedError

    def design(self) -> np.ndarray:
        """The `design_parts` of each data set, in a row."""
        size = math.prod(self.batch_shape)
        return np.hstack([np.reshape(part, (size, -1)) for part in on_host(self).design_parts()])

    def picked(self, where: Where) -> Self:
        """The data sets at an index of the batch axes."""
        where, form = on_host((where, self))
        xp = namespace(form.marker, *where)
        rank = len(self.batch_shape)

        def pick(leaf: Values) -> Values:
            trailing = (slice(None),) * (leaf.ndim - rank)
            return xp.asarray(xp.asarray(leaf)[(*where, *trailing)])

        return beside(self, jax.tree.map(pick, form))

    def spread(self, shape: Shape) -> Self:
        """The same data, repeated over the larger batch `shape`."""
        if shape == self.batch_shape:
            return self
        rank = len(self.batch_shape)
        spread = lambda leaf: namespace(leaf).broadcast_to(leaf, shape + leaf.shape[rank:])
        return jax.tree.map(spread, self)

    def pooled(self, axis: int) -> Self:
        """With the data sets along one batch axis, counted from 0, as replicates."""
        last = len(self.batch_shape) - 1

        def merge(leaf: Values) -> Values:
            moved = namespace(leaf).moveaxis(leaf, axis, last)
            shape = moved.shape
            return moved.reshape(*shape[:last], shape[last] * shape[last + 1], *shape[last + 2 :])

        return jax.tree.map(merge, self)


AnyForm = TypeVar("AnyForm", bound=Form)
