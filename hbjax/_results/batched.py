"""A result with a part for each data set: its labels, its indexing and its frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from hbjax._core.checks import namespace
from hbjax._core.labels import Labels, Where, frame, resolve
from hbjax._core.text import Printable, Table, number
from hbjax._core.types import Params, Shape, Tree, Values
from hbjax._runtime import device_of, on_host

# A report lists this many data sets one by one, and describes more by their quantiles.
MOST_LISTED = 20
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Selection(NamedTuple):
    """Some data sets of a batch."""

    batch_shape: Shape
    where: Where
    labels: Labels | None  # those of the data sets that were picked

    def of(self, tree: Tree, skip: int = 0) -> Tree:
        """Their part of each array. Its batch axes come after `skip` others."""
        where, arrays = on_host((self.where, tree))
        xp = namespace(*jax.tree.leaves((where, arrays)))
        whole = (slice(None),)

        def pick(leaf: Values) -> Values:
            after = leaf.ndim - skip - len(self.batch_shape)
            return xp.asarray(xp.asarray(leaf)[whole * skip + where + whole * after])

        return jax.device_put(jax.tree.map(pick, arrays), device_of(tree))

    def of_fixed(self, fixed: Params) -> Params:
        """Their part of values that broadcast against the batch. Single numbers stay so."""
        spread = lambda value: namespace(value).broadcast_to(value, self.batch_shape)
        return {k: self.of(spread(on_host(v))) if v.ndim else v for k, v in fixed.items()}


class Batched(Printable):
    """A subclass gives `batch_shape`, `_labels`, `_picked`, `_columns` and `_parts`."""

    _labels: Labels | None

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch; () for one data set."""
        raise NotImplementedError

    @property
    def labels(self) -> list[Any] | None:
        """The labels of the data sets, or None."""
        if self._labels is None or self.batch_shape[:1] != (len(self._labels),):
            return None
        return list(self._labels)

    def _picked(self, selection: Selection) -> Self:
        """The same result for some of its data sets."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        """Index the batch as an array, or by a label or a list of labels."""
        return self._picked(Selection(self.batch_shape, *resolve(self, index)))

    def _columns(self) -> dict[str, np.ndarray]:
        """The figures by name, each flattened over the batch."""
        raise NotImplementedError

    def to_frame(self) -> Any:
        """The result as a pandas data frame. It needs the extra `frames`.

        Returns:
            A row for each data set, indexed by its label.

        Example:
            >>> import hbjax as hb
            >>> frame = hb.fit(hb.HarmonicTrials, hb.datasets.retention()).to_frame()
            >>> frame["status"].to_dict()
            {'regular': 'INTERIOR', 'high_end': 'INTERIOR'}
        """
        return frame(self, self._columns())


def frame_columns(result: Batched) -> dict[str, np.ndarray]:
    """The columns of `to_frame`, without the need of pandas."""
    return result._columns()


def quantile_table(title: str, columns: Mapping[str, np.ndarray]) -> Table:
    """A row of quantiles for each column, leaving out NaN."""
    rows = [[title, *(f"{share:.0%}" for share in _QUANTILES)]]
    for name, column in columns.items():
        values = column[~np.isnan(column)]
        points = np.quantile(values if values.size else [np.nan], _QUANTILES)
        rows.append([name, *(number(point, 4) for point in points)])
    return rows
