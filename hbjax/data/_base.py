"""The base of all data: a batch of data sets, each made of replicates that share parameters."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import float_type, is_traced, namespace, narrow, numbers
from hbjax._core.labels import Labels, checked_labels, resolve
from hbjax._core.pytree import Node
from hbjax._core.types import Numbers, Output, Shape, Tree, Values
from hbjax._parametric import Condition, argument_in
from hbjax._runtime import beside, on_host, rounded_width, widened

_NARROWED = (
    "these data hold float64, but are computed with in float32. Call hb.setup() first, in each "
    "worker process too"
)


class Data(Node):
    """A batch of data sets.

    Every leaf has the batch axes, then an axis of replicates, and then at most one more. The
    first leaf has none more, and is NaN where traced input was bad. Leaves made from host arrays
    stay NumPy arrays, so that building data compiles nothing.
    """

    _static: ClassVar[tuple[str, ...]] = ("_labels",)
    _labels: Labels | None
    _title: ClassVar[str]
    _unit: ClassVar[str]  # what `size` counts
    _padding: ClassVar[float] = 0.0  # fills the rows that a data set does not use
    # The last leaves, which old pickles lack too: what a replicate holds if they are not given.
    _optional: ClassVar[dict[str, float | list[float]]] = {}

    def __init__(self, *args: object, **kwargs: object) -> None:
        routes = ", ".join(f"{name}(...)" for name in dir(self) if name.startswith("from_"))
        raise TypeError(f"build {self._title} with one of its constructors: {routes}")

    @classmethod
    def _blanks(cls, like: Values) -> dict[str, Values]:
        """The optional leaves, for replicates of the shape of `like`."""
        xp, values = namespace(like), cls._optional.items()
        return {k: xp.full(like.shape + np.shape(v), xp.asarray(v, like.dtype)) for k, v in values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        complete = state.keys() >= self._optional.keys()
        self.__dict__.update(state if complete else self._blanks(state[self._leaves[0]]) | state)

    @classmethod
    def _single(
        cls, dtype: np.dtype, sound: Values, labels: Labels | None, leaves: tuple, **static: object
    ) -> Self:
        """Data sets of one replicate each; where `sound` is false, they are marked as bad."""
        xp = namespace(sound, *leaves)
        marker, fields = xp.where(sound, leaves[0], np.nan), dict(static)
        given = dict(zip(cls._leaves, (marker, *leaves[1:]), strict=False))
        for name, leaf in (cls._blanks(marker) | given).items():
            narrowed = narrow("a value", xp.asarray(leaf), dtype, xp)
            fields[name] = leaf = xp.expand_dims(narrowed, marker.ndim)
            if xp is np:
                leaf.flags.writeable = False
        return cls._make(_labels=labels, **fields)

    @property
    def _marker(self) -> Array:
        return getattr(self, self._leaves[0])

    @property
    def _dtype(self) -> np.dtype:
        return float_type(self._marker)

    @property
    def _replicates(self) -> int:
        return self._marker.shape[-1]

    def _is_bad(self) -> Array:
        """Whether traced input to one data set was bad."""
        return jnp.isnan(self._marker).any()

    def _marked_bad(self, bad: Values) -> Self:
        """The same data, but bad where this holds. It broadcasts against the batch."""
        marker, bad = on_host((self._marker, bad))
        if not is_traced(bad) and not bad.any():
            return self
        xp = namespace(marker, bad)
        marker = xp.where(xp.broadcast_to(bad, self.batch_shape)[..., None], np.nan, marker)
        return self._replace(**{self._leaves[0]: marker})

    def _by_parts(self, fn: Callable[[Self, Tree], Output], extras: Tree) -> Output:
        """`fn(part, its extras)`, joined over the padded batches in which the data are held."""
        if self._marker.dtype == np.float64 and self._dtype != np.float64:
            warnings.warn(_NARROWED, stacklevel=1)
        return fn(self.with_labels(None), extras)

    def _argument(self, name: str, value: Numbers, condition: Callable[..., Condition]) -> Any:
        """A checked argument of a question about these data, in their float type."""
        return argument_in(self._dtype, name, value, condition)

    def _tightened(self) -> Self:
        """The same data with a close static bound on their trials, if that can be had."""
        return self

    def _rounded(self, small: bool) -> Self:
        """Concrete data, filled up with empty rows and replicates to the shape of like data."""
        rank = len(self.batch_shape)
        replicates = rounded_width(self._replicates, small, least=16)
        leaves = {}
        for name in self._leaves:
            leaf = np.asarray(getattr(self, name))
            has_rows = leaf.ndim > rank + 1
            if has_rows:
                leaf = widened(leaf, rounded_width(leaf.shape[-1], small), self._padding)
            leaves[name] = widened(leaf, replicates, self._padding if has_rows else 0, rank)
        return beside(self, self._replace(**leaves))

    def _design_parts(self) -> Sequence[Values]:
        """Arrays that settle what a model expects of concrete data, whatever their outcomes."""
        raise NotImplementedError

    def _design(self) -> np.ndarray:
        """Those of each data set, in a row."""
        size = math.prod(self.batch_shape)
        return np.hstack([np.reshape(part, (size, -1)) for part in on_host(self)._design_parts()])

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch; () for one data set."""
        return self._marker.shape[:-1]

    @property
    def labels(self) -> list[Any] | None:
        """The name of each data set along the first axis, or None."""
        if self._labels is None or self.batch_shape[:1] != (len(self._labels),):
            return None
        return list(self._labels)

    def with_labels(self, labels: Sequence[Any] | None) -> Self:
        """The same data, with a name for each data set along the first axis."""
        return self._replace(_labels=checked_labels(labels, self.batch_shape))

    @property
    def size(self) -> Array:
        """The number of observations in each data set: subjects, trials, draws or steps."""
        return self._marker.sum(axis=-1)

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("this is one data set, not a batch; `size` counts its observations")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        """Index the batch as an array, or by a label or a list of labels."""
        index, labels = resolve(self, index)
        index, data = on_host((index, self))
        xp = namespace(data._marker, *index)
        kept = len(self.batch_shape)

        def pick(leaf: Values) -> Values:
            trailing = (slice(None),) * (leaf.ndim - kept)
            return xp.asarray(xp.asarray(leaf)[(*index, *trailing)])

        return beside(self, jax.tree.map(pick, data)._replace(_labels=labels))

    def _spread(self, shape: Shape) -> Self:
        """The same data, repeated over the larger batch `shape`."""
        if shape == self.batch_shape:
            return self
        rank = len(self.batch_shape)
        spread = lambda leaf: namespace(leaf).broadcast_to(leaf, shape + leaf.shape[rank:])
        return jax.tree.map(spread, self).with_labels(None)

    def pool(self, axis: int = -1) -> Self:
        """Merge one batch axis into single data sets whose parts share their parameters.

        The log-likelihood of the result is the sum of those of its parts.
        """
        rank = len(self.batch_shape)
        if not -rank <= axis < rank:
            raise ValueError(f"there is no axis {axis} to pool in a batch of {self.batch_shape}")
        axis %= rank

        def merge(leaf: Values) -> Values:
            moved = namespace(leaf).moveaxis(leaf, axis, rank - 1)
            shape = moved.shape
            merged = shape[rank - 1] * shape[rank]
            return moved.reshape(*shape[: rank - 1], merged, *shape[rank + 1 :])

        return jax.tree.map(merge, self)._replace(_labels=self._labels if axis else None)

    def __repr__(self) -> str:
        if not isinstance(self._marker, Array | np.ndarray):
            return f"{self._title}(...)"
        if self.batch_shape or isinstance(self._marker, jax.core.Tracer):
            return f"{self._title}(batch_shape={self.batch_shape})"
        return f"{self._title}({self._contents()})"

    def _contents(self) -> str:
        return f"{float(self.size):,.10g} {self._unit}"


def last_axis(name: str, array: Any, meaning: str) -> Any:
    if array.ndim == 0:
        raise ValueError(f"{name} must be an array whose last axis is {meaning}, not one number")
    return array


def row_labels(table: Numbers) -> Labels | None:
    """The row labels of a data frame whose rows are data sets."""
    index: Any = getattr(table, "index", None)
    is_frame = hasattr(index, "tolist") and getattr(table, "ndim", 0) == 2
    return tuple(index.tolist()) if is_frame else None


def is_sparse(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.sparse")


def sparse_rows(name: str, matrix: Any) -> Any:
    """A copy of one of SciPy's matrices, by rows, with one stored entry for each that is not 0."""
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}, but a sparse one needs two axes")
    rows = matrix.tocsr().astype(float)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def ragged(name: str, value: Any, fill: float) -> Any:
    """`value` as a float array; sequences of unequal length are filled up to the longest."""
    is_row = lambda row: hasattr(row, "__len__") and getattr(row, "ndim", 1) > 0
    nested = isinstance(value, list | tuple) and all(map(is_row, value))
    uneven = nested and len(set(map(len, value))) > 1
    if uneven and not is_traced([row for row in value if isinstance(row, Array)]):
        rows = [np.asarray(numbers(name, row)) for row in value]
        if all(row.ndim == 1 for row in rows):
            table = np.full((len(rows), max(map(len, rows))), float(fill))
            for line, row in zip(table, rows, strict=True):
                line[: len(row)] = row
            return table
    array = numbers(name, value)
    return array if is_traced(array) else np.asarray(array)


def positions(array: Any, first: int = 0) -> Any:
    """The position along the last axis, for every entry."""
    xp = namespace(array)
    places = xp.arange(first, first + array.shape[-1], dtype=float_type())
    return xp.broadcast_to(places, array.shape)
