"""The result of `predict`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hbjax._core.labels import Labels, by_label
from hbjax._core.text import Parts
from hbjax._core.types import Shape
from hbjax._results.answer import Answer, Contrast
from hbjax._results.figures import Figures


class _Triple(NamedTuple):
    estimate: Array
    lower: Array
    upper: Array


class Prediction(_Triple, Answer):  # type: ignore[misc]
    """An estimate with its lower and upper limit. It is a named tuple of those three.

    So a number picks one of the three, and a string the data set of that label. To JAX it is those
    three alone: what comes back from `jit` or `tree.map` has no `total` or `difference`, so take
    them before.

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention())
        >>> first_year = fit.predict(lambda model: model.probability(1))
        >>> round(float(first_year.difference("regular", "high_end").estimate), 2)
        0.22
    """

    _shared: Array | None = None
    _rank = None
    _labels = None
    _title = "Estimates with their limits"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Prediction is immutable; build a new one instead")

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of data sets; () if the figures are not one for each."""
        return () if self._rank is None else self._data_set_axes()[1]

    @property
    def _figures(self) -> Figures:
        return Figures(*self, shared=self._shared)

    def _with(self, figures: Figures, rank: int, labels: Labels | None) -> Prediction:
        return prediction_of(figures, rank, labels, self._title)

    def _combined(self, figures: Figures, rank: int, contrast: Contrast | None) -> Prediction:
        what = "The total" if contrast is None else f"{contrast.first} minus {contrast.second}"
        return prediction_of(figures, rank, None, f"{what}. {self._title}")

    def __getitem__(self, index: Any) -> Any:
        if by_label(index):
            return Answer.__getitem__(self, index)
        return tuple.__getitem__(self, index)

    def _columns(self) -> dict[str, np.ndarray]:
        columns = super()._columns()
        if not self._entries:
            return columns
        entry = np.resize(np.arange(np.prod(self._entries)), len(columns["estimate"]))
        return {"entry": entry, **columns}

    def _parts(self) -> Parts:
        return [self._title, *self._listing()]

    __repr__ = Answer.__repr__


def prediction_of(
    figures: Figures, rank: int | None, labels: Labels | None, title: str
) -> Prediction:
    """The figures as a result. Their last `rank` axes are the data sets', if that is known."""
    prediction = Prediction(figures.estimate, figures.lower, figures.upper)
    shared = figures.shared if rank else None
    vars(prediction).update(_shared=shared, _rank=rank, _labels=labels, _title=title)
    return prediction
