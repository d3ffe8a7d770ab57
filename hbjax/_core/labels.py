"""The labels of a batch's data sets: picking by them, and naming rows with them."""

import itertools
from collections.abc import Hashable
from typing import Any, Protocol, TypeAlias

import numpy as np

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


def checked_labels(labels: Any, batch_shape: Shape) -> Labels | None:
    """A user's names for the first axis of a batch."""
    if labels is None:
        return None
    names = tuple(labels.tolist() if hasattr(labels, "tolist") else labels)
    if batch_shape[:1] != (len(names),):
        raise ValueError(f"there are {len(names)} labels for a batch of {batch_shape}")
    return names


def first_few(labels: list[Any]) -> str:
    """For an error that lists what could have been asked for."""
    return ", ".join(map(repr, labels[:6])) + ", ..." * (len(labels) > 6)


def place_of(label: Any, labels: list[Any]) -> int:
    """The position of the first data set with this label, or with one that this text spells."""
    if label in labels:
        return labels.index(label)
    if label in (spelled := list(map(str, labels))):
        return spelled.index(label)
    some = first_few(labels)
    raise KeyError(f"no data set is labelled {label!r}; the labels are {some or 'not set'}")


def resolve(batch: Labelled, index: Any) -> tuple[Where, Labels | None]:
    """A user's index as one that spans the batch axes, and the labels that it leaves."""
    labels = batch.labels
    if isinstance(index, str):
        index = place_of(index, labels or [])
    where = index if isinstance(index, tuple) else (index,)
    where = tuple(np.asarray(part) if isinstance(part, list) else part for part in where)
    if not any(part is Ellipsis for part in where):
        where += (Ellipsis,)
    if is_traced(where):
        return where, None
    # JAX would clamp an index that is out of range; NumPy raises.
    picked = np.broadcast_to(0, batch.batch_shape)[where]
    if labels is None or len(batch.batch_shape) > 1 or picked.ndim != 1:
        return where, None
    return where, tuple(labels[i] for i in np.arange(len(labels))[where])


def row_names(batch: Labelled, most: int | None = None) -> list[str]:
    """A name for each data set, or for the first `most`, in the order of the flattened batch."""
    labels = batch.labels or range(batch.batch_shape[0])
    places = itertools.islice(np.ndindex(batch.batch_shape), most)
    return [", ".join(map(printable, (labels[i], *rest))) for i, *rest in places]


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
