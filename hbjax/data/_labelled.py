"""The labels and the length of a batch, which data and `Cohorts` have alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

from hbjax._core.labels import Labels, checked_labels
from hbjax._core.pytree import Node
from hbjax._core.types import Shape


class LabelledBatch(Node):
    """A batch whose first axis may have labels. A subclass gives `batch_shape` and indexing."""

    _labels: Labels | None
    _not_a_batch: ClassVar[str]  # the error of `len`

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch; () for one data set."""
        raise NotImplementedError

    @property
    def labels(self) -> list[Any] | None:
        """The name of each data set along the first axis, or None."""
        if self._labels is None or self.batch_shape[:1] != (len(self._labels),):
            return None
        return list(self._labels)

    def with_labels(self, labels: Sequence[Any] | None) -> Self:
        """Name the data sets, so that they and the results from them can be picked by name.

        Args:
            labels: One for each entry of the first axis, or None for no names.

        Returns:
            A copy that has these labels.

        Example:
            >>> import hbjax as hb
            >>> hb.WaitingTimes.from_survivors([[9, 8], [5, 4]]).with_labels(["a", "b"])["b"]
            WaitingTimes(5 subjects)
        """
        return self._replace(_labels=checked_labels(labels, self.batch_shape))

    def __getitem__(self, index: Any) -> Self:
        raise NotImplementedError

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(self._not_a_batch)
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))
