"""What `outlook.at(rows)` gives."""

from typing import Self

import numpy as np

from hbjax._core.pytree import Node
from hbjax._core.text import Parts, counted
from hbjax._core.types import Names, Shape, Values
from hbjax._results import Batched, Selection
from hbjax.data import Cohorts
from hbjax.forecasting._calendar.covariates import Slopes
from hbjax.forecasting._calendar.effects import Effects


class OutlookRows(Batched, Node):
    """Customers who join now, each with their own covariates.

    Attributes:
        data: The base that the outlook was fitted to.
    """

    _leaves = ("data", "_effects", "_slopes", "_covariates")
    _static = ("_labels", "_names")
    data: Cohorts
    _effects: Effects
    _slopes: Slopes
    _covariates: Values  # less their means
    _names: Names  # of those columns

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of rows."""
        return self._covariates.shape[:-1]

    def _kinds(self, price: str | None) -> None:
        return None

    def _picked(self, selection: Selection) -> Self:
        return self._replace(_covariates=selection.of(self._covariates), _labels=selection.labels)

    def _columns(self) -> dict[str, np.ndarray]:
        matrix = np.asarray(self._covariates) + np.asarray(self._slopes.means)
        return {name: matrix[..., i].ravel() for i, name in enumerate(self._names)}

    def _parts(self) -> Parts:
        rows = counted(int(np.prod(self.batch_shape)), "new customer")
        return [f"{rows} of an outlook. Pass it to forecast or lifetime_value."]
