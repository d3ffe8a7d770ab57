"""The labels of a batch's data sets: picking by them, and naming rows with them."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from types import EllipsisType, NoneType
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from jax import Array

from hbjax._core.checks import is_traced
from hbjax._core.extras import optional
from hbjax._core.text import printable
from hbjax._core.types import Shape

Labels: TypeAlias = tuple[Hashable, ...]
# An index with an entry for each batch axis, or an ellipsis for some.
Where: TypeAlias = tuple[Any, ...]


class Labelled(Protocol):
    """Data, or a result for each of their data sets."""

    @property
    def batch_shape(self) -> Shape: ...

    @property
    def labels(self) -> list[Any] | None: ...


class BatchAxes(NamedTuple):
    """A batch's shape and labels alone, for where a `Labelled` is needed."""

    batch_shape: Shape
    labels: list[Any] | None


def labels_of(batch: Labelled) -> Labels | None:
    """The labels as a tuple, which can be a static field."""
    labels = batch.labels
    return None if labels is None else tuple(labels)


def checked_labels(labels: Any, batch_shape: Shape) -> Labels | None:
    """A user's names for the first axis of a batch, after a check of their number."""
    if labels is None:
        return None
    names = tuple(labels.tolist() if hasattr(labels, "tolist") else labels)
    if batch_shape[:1] != (len(names),):
        raise ValueError(f"there are {len(names)} labels for a batch of {batch_shape}")
    return names


def first_few(labels: list[Any]) -> str:
    """The first six labels as text, for an error that lists what could have been asked for."""
    return ", ".join(map(repr, labels[:6])) + ", ..." * (len(labels) > 6)


def _places_of(wanted: Iterable[Any], labels: list[Any]) -> list[int]:
    """The position of the first data set with each label. A label's text also finds it."""
    last_first = list(enumerate(labels))[::-1]
    places = {str(label): i for i, label in last_first} | {label: i for i, label in last_first}
    try:
        return [places[label] for label in wanted]
    except KeyError as error:
        some = first_few(labels) or "not set"
        raise KeyError(f"no data set is labelled {error}; the labels are {some}") from None


def place_of(label: Any, labels: list[Any]) -> int:
    return _places_of([label], labels)[0]


def _is_label(item: Any) -> bool:
    """Whether one item of an index is a label. A whole number never is: it is a position."""
    is_array = isinstance(item, list | np.ndarray | Array) or np.ndim(item) > 0
    is_position = isinstance(item, Integral | np.bool_ | slice | NoneType | EllipsisType)
    return isinstance(item, tuple) or not (is_array or is_position)


def by_label(index: Any) -> bool:
    """Whether one axis's part of an index is a label, or a list of labels."""
    if isinstance(index, list):
        return any(map(_is_label, index))
    if isinstance(index, Array | tuple):
        return False
    if np.ndim(index) == 1:  # a column, whose first entry tells its kind
        return any(map(_is_label, np.asarray(index)[:1].tolist()))
    return _is_label(index)


def _as_positions(part: Any, labels: list[Any]) -> Any:
    """One axis's part of an index, with any labels replaced by their positions."""
    if by_label(part):
        if not isinstance(part, list) and np.ndim(part) == 0:
            return place_of(part, labels)
        return np.array(_places_of(part.tolist() if isinstance(part, np.ndarray) else part, labels))
    if isinstance(part, list):
        return np.asarray(part, None if part else int)
    return part


def resolve(batch: Labelled, index: Any) -> tuple[Where, Labels | None]:
    """A user's index as positions on all batch axes, and the labels of what it picks."""
    labels = batch.labels
    parts = index if isinstance(index, tuple) else (index,)
    if any(map(by_label, parts[1:])):
        raise IndexError("labels name the first axis of a batch; list several as [['a', 'b']]")
    where = tuple(_as_positions(part, labels or []) for part in parts)
    if not any(part is Ellipsis for part in where):
        where += (Ellipsis,)
    if is_traced(where):
        return where, None
    # JAX would clamp an index that is out of range; NumPy raises.
    try:
        picked = np.broadcast_to(0, batch.batch_shape)[where]
    except IndexError as error:
        if labels and isinstance(labels[0], Integral):
            hint = f"Whole numbers are positions; write a label as text, as in ['{labels[0]}']"
            raise IndexError(f"{error}. {hint}") from None
        raise
    if labels is None or not picked.ndim:
        return where, None
    return where, _labels_left(labels, batch.batch_shape, where)


def _labels_left(labels: list[Any], batch_shape: Shape, where: Where) -> Labels | None:
    """The labels of the result's first axis, if that comes from the labelled axis."""
    first, *others = where
    if len(batch_shape) == 1:
        kept = np.arange(len(labels))[where]
    elif first is None or first is Ellipsis or np.ndim(first) > 1 or any(map(np.ndim, others)):
        return None
    else:
        kept = np.arange(len(labels))[first]
    return tuple(labels[i] for i in kept) if kept.ndim == 1 else None


def row_names(batch: Labelled, most: int | None = None) -> list[str]:
    """A name for each data set, or for the first `most`, in the order of the flattened batch."""
    labels = batch.labels or range(batch.batch_shape[0])
    places = itertools.islice(np.ndindex(batch.batch_shape), most)
    return [", ".join(map(printable, (labels[i], *rest))) for i, *rest in places]


def one_for_each(name: str, given: Any, labels: list[Any] | None, count: int) -> Any:
    """An entry for each of `count` samples, in their order.

    A dict goes by the samples' labels. So does a pandas column whose index is not just positions.
    """
    has_own_index = hasattr(given, "keys") and list(given.keys()) != list(range(len(given)))
    if isinstance(given, Mapping) or has_own_index:
        if labels is None:
            raise ValueError(
                f"{name} goes by label, but the samples have no labels. Label them, or give a list "
                "in their order"
            )
        found = {str(key): value for key, value in given.items()}
        if lacking := [label for label in labels if str(label) not in found]:
            raise ValueError(f"{name} goes by label, but has none for {first_few(lacking)}")
        if len(found) < len(given):
            raise ValueError(f"{name} goes by label, but some label occurs twice; give a list")
        return [found[str(label)] for label in labels]
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != count:
        raise ValueError(f"{name} must have an entry for each of the {count:,} samples")
    return given


def some_of(batch: Labelled, chosen: np.ndarray | np.bool_) -> str:
    """The samples for which `chosen` holds, as a sentence names them."""
    if not batch.batch_shape:
        return "this sample"
    names = [name for name, x in zip(row_names(batch), np.ravel(chosen), strict=True) if x]
    return f"{len(names):,} of {chosen.size:,} samples ({first_few(names)})"


def frame(batch: Labelled, columns: dict[str, np.ndarray]) -> Any:
    """A data frame of columns that are flattened over the batch, indexed by its labels."""
    pandas = optional("pandas", "frames")
    axes: list[Any] = [range(size) for size in batch.batch_shape or (1,)]
    if batch.labels is not None:
        axes[0] = pandas.Index(batch.labels, tupleize_cols=False)
    if len(axes) == 1:
        return pandas.DataFrame(columns, index=pandas.Index(axes[0], name="group"))
    names = ["group", *(f"axis_{i}" for i in range(1, len(axes)))]
    return pandas.DataFrame(columns, index=pandas.MultiIndex.from_product(axes, names=names))
