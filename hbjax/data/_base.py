"""The base of all data, and the functions by which other layers reach their form.

Data are what a user holds: constructors, labels and a few summaries. The numbers are in a `Form`.
Kernels get the form, and never the data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax
import numpy as np
from jax import Array

from hbjax._core.labels import Labels, resolve
from hbjax._core.pytree import leaf_names
from hbjax._core.types import Shape, Values
from hbjax.data._forms.base import AnyForm, Form
from hbjax.data._forms.buckets import Buckets
from hbjax.data._labelled import LabelledBatch

AnyData = TypeVar("AnyData", bound="Data")


class Data(LabelledBatch, Generic[AnyForm]):
    """A batch of data sets."""

    _leaves = ("_form",)
    _static = ("_labels",)
    _form: AnyForm | Buckets[AnyForm]
    _form_types: ClassVar[tuple[type[Form], ...]]  # those that it may hold
    _unit: ClassVar[str]  # what `size` counts
    _not_a_batch = "this is one data set, not a batch; `size` counts its observations"

    def __init__(self, *args: object, **kwargs: object) -> None:
        routes = ", ".join(f"{name}(...)" for name in dir(self) if name.startswith("from_"))
        raise TypeError(f"build {type(self).__name__} with one of its constructors: {routes}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_form" not in state:  # an old pickle has the form's fields, each with an underscore
            fields = {name.removeprefix("_"): value for name, value in state.items()}
            state = {"_form": _form_with(self._form_types, fields), "_labels": state["_labels"]}
        vars(self).update(state)

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch; () for one data set."""
        return self._form.batch_shape

    @property
    def size(self) -> Array:
        """The number of observations in each data set: subjects, trials, draws or steps."""
        return self._form.size

    def __getitem__(self, index: Any) -> Self:
        """Index the batch as an array, or by a label or a list of labels."""
        where, labels = resolve(self, index)
        return data_with(type(self), self._form.picked(where), labels)

    def pool(self, axis: int = -1) -> Self:
        """Merge the data sets along one batch axis into one whose parts share their parameters.

        The log-likelihood of the result is the sum of those of its parts.

        Args:
            axis: The batch axis.

        Returns:
            Data without that axis.

        Example:
            >>> import hbjax as hb
            >>> hb.WaitingTimes.from_survivors([[100, 80], [50, 41]]).pool()
            WaitingTimes(150 subjects)
        """
        rank = len(self.batch_shape)
        if not -rank <= axis < rank:
            raise ValueError(f"there is no axis {axis} to pool in a batch of {self.batch_shape}")
        axis %= rank
        return data_with(type(self), form_of(self).pooled(axis), self._labels if axis else None)

    def __repr__(self) -> str:
        title = type(self).__name__
        marker = getattr(self._form, "marker", None)  # JAX may have put anything in its place
        if not isinstance(marker, Array | np.ndarray):
            return f"{title}(...)"
        if self.batch_shape or isinstance(marker, jax.core.Tracer):
            return f"{title}(batch_shape={self.batch_shape})"
        return f"{title}({self._contents()})"

    def _contents(self) -> str:
        return f"{float(self.size):,.10g} {self._unit}"


def data_with(kind: type[AnyData], form: Form | Buckets, labels: Labels | None = None) -> AnyData:
    """Data of this class that hold the form."""
    return kind._make(_form=form, _labels=labels)


def batch_of(data: Data[AnyForm]) -> AnyForm | Buckets[AnyForm]:
    """The data as a job takes them: their form, or a very ragged batch's `Buckets` of forms."""
    return data._form


def form_of(data: Data[AnyForm]) -> AnyForm:
    """The form of all the data sets together. A very ragged batch is padded for this."""
    held = data._form
    return held.padded() if isinstance(held, Buckets) else held


def outline_of(data: Data[AnyForm]) -> AnyForm:
    """A form with the type, the widths and the bounds of `form_of`, but perhaps no data set."""
    held = data._form
    return held.outline() if isinstance(held, Buckets) else held


def transformed(data: AnyData, fn: Callable[[Any], Form]) -> AnyData:
    """The same data, with `fn` applied to their form, or to that of each bucket."""
    held = data._form
    if isinstance(held, Buckets):
        return data._replace(_form=held._replace(parts=tuple(map(fn, held.parts))))
    return data._replace(_form=fn(held))


def tightened(data: AnyData) -> AnyData:
    """The same data with close static bounds, if those can be had."""
    return transformed(data, lambda form: form.tightened())


def marked_bad(data: AnyData, bad: Values) -> AnyData:
    """The same data, but bad where this holds. It broadcasts against the batch."""
    return data._replace(_form=form_of(data).marked_bad(bad))


def spread(data: AnyData, shape: Shape) -> AnyData:
    """The same data in one form, repeated over the batch `shape`."""
    labels = data._labels if shape == data.batch_shape else None
    return data_with(type(data), form_of(data).spread(shape), labels)


def in_buckets(parts: Sequence[AnyData], members: Sequence[np.ndarray]) -> AnyData:
    """One batch of several, each of whose data sets has the place that `members` give."""
    return data_with(type(parts[0]), Buckets.of(list(map(form_of, parts)), members))


def unit_of(data: Data) -> str:
    """What their `size` counts, such as "subjects"."""
    return data._unit


def _form_with(kinds: Iterable[type[Form]], fields: dict[str, Any]) -> Form:
    """The first of these kinds of form that has no need of any other leaves."""
    has_leaves = lambda kind: {*leaf_names(kind)} <= {*fields, *kind.optional}
    return next(filter(has_leaves, kinds)).from_fields(fields)
