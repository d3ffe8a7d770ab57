"""The result of a question."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self, cast

import numpy as np
from jax import Array

from hbjax._core.checks import is_abstract
from hbjax._core.labels import Labels, row_names
from hbjax._core.pytree import Node
from hbjax._core.text import Parts, amount, number
from hbjax._core.types import Shape
from hbjax._results import MOST_LISTED, Answer, Contrast, Figures, by_data_set
from hbjax._runtime import hosted
from hbjax.forecasting._basis import graded, names_of
from hbjax.forecasting._wording import Question, Wording, asked_text

# A difference is put in words for this many of its last figures.
_MOST_SENTENCES = 3


class Forecast(Answer, Node):
    """Estimates with limits, of shape `horizon's shape + batch`. It unpacks as those three.

    Indexing picks data sets: a number by position, and a string by label.

    Attributes:
        estimate: The figures.
        lower: Their lower limits.
        upper: Their upper limits.
        status: The integers of `basis`, which can also be had under `jit`.
        horizon: What was asked: the periods, draws, sizes, targets or orders; None for a value.
        level: The coverage aimed at.
        size: Of `diversity`, and of `compare_sites` of data at a coverage, the draws or units that
            each figure is for; otherwise None.
        coverage: Of `diversity`, the coverage of a sample of that size; otherwise None.

    Example:
        >>> import hbjax as hb
        >>> found = hb.forecast(hb.datasets.retention(), 20)
        >>> estimate, lower, upper = found["high_end"]
        >>> bool(lower < estimate < upper)
        True
    """

    _leaves = (
        *("estimate", "lower", "upper", "status", "horizon"),
        *("_shared", "_margins", "_start", "size", "coverage"),
    )
    _static = ("level", "_question", "_labels", "_axes", "_contrast")
    estimate: Array
    lower: Array
    upper: Array
    status: Array
    horizon: Array | None
    level: float
    _question: Question
    # The number of its axes as it was made, and how many of the last are the data sets'.
    _axes: tuple[int, int | None]
    # Old pickles lack these.
    _shared: Array | None = None
    _margins: Array | None = None
    _start: Array | None = None
    size: Array | None = None
    coverage: Array | None = None
    _contrast: Contrast | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_axes" not in state:  # without labels, an old value's axes may have been the prices'
            sure = self.horizon is not None or self._labels is not None or self.estimate.ndim < 2
            vars(self)["_axes"] = self.estimate.ndim, len(self.batch_shape) if sure else None

    @property
    def _rank(self) -> int | None:  # type: ignore[override]
        """None if `vmap` has added axes, which may or may not be of data sets."""
        axes, rank = self._axes
        return rank if np.ndim(self.estimate) == axes else None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.estimate, self.lower, self.upper))

    @property
    def basis(self) -> np.ndarray:
        """What each figure rests on: the name of its `Basis`, in an array of `estimate`'s shape.

        Example:
            >>> import hbjax as hb
            >>> hb.forecast(hb.datasets.retention()["regular"], [12, 13]).basis.tolist()
            ['OBSERVED', 'EXTRAPOLATED']
        """
        if is_abstract(self):
            raise TypeError("basis holds text, which jit and vmap cannot; use status there")
        return names_of(self.status)

    @property
    def start(self) -> Array | None:
        """For `subscribers` and `revenue`, each data set's figure today; otherwise None.

        Example:
            >>> import hbjax as hb
            >>> hb.subscribers(hb.datasets.retention(), 3).start.tolist()
            [173.0, 394.0]
        """
        if self._start is None:
            return None
        axis = self._start.ndim - self._axes[0]  # `vmap` puts its own axes first
        return hosted(lambda xp, start: xp.take(start, 0, axis))(self._start)

    @property
    def dates(self) -> np.ndarray | None:
        """The day of each horizon, if the figures are for dates that are known; otherwise None.

        Example:
            >>> import hbjax as hb
            >>> base = hb.Cohorts.from_survivors([[90, 70, 60], [80, 60, None]], start="2025-01")
            >>> hb.subscribers(base, 2).dates.astype(str).tolist()
            ['2025-04-30', '2025-05-31']
        """
        dates = self._question.dates
        return np.array(dates[1:], "datetime64[D]") if dates else None

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of data sets."""
        return self.estimate.shape[0 if self.horizon is None else np.ndim(self.horizon) :]

    @property
    def labels(self) -> list[Any] | None:
        """The labels of the data sets, or None."""
        # A price or a discount may have added axes in front of the data sets'.
        return super().labels if self._axes[1] == len(self.batch_shape) else None

    @property
    def _figures(self) -> Figures:
        limits = self.lower, self.upper
        private = self._shared, self._margins, self._start
        return Figures(self.estimate, *limits, self.status, *private, self.size, self.coverage)

    def _with(self, figures: Figures, rank: int, labels: Labels | None) -> Self:
        words = self._question, rank, labels, self._contrast
        return cast(Self, forecast_of(figures, self.horizon, self.level, *words))

    def _combined(self, figures: Figures, rank: int, contrast: Contrast | None) -> Self:
        whom = "data sets" if self._question.rows == "group" else "customers"
        title = f"{self._question.title}, summed over the {whom}"
        if contrast is not None:
            title = f"{self._question.title}, {contrast.first} minus {contrast.second}"
            title += " in points" if self._question.percent else ""
        question = self._question._replace(title=title)
        if contrast is None and whom == "customers":  # their chances add up to a number
            question = question._replace(percent=False, unit="customers")
        retitled = self._replace(_question=question)
        if contrast is not None:
            retitled = retitled._replace(_contrast=contrast)
        regraded = lambda _, found: graded(found, found.status, has_limits=False)
        return retitled._with(hosted(regraded)(figures), rank, None)

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {**super()._columns(), "status": by_data_set(self, self.basis)}
        if self.horizon is None:
            return columns
        name = "order" if self._question.axis == "order" else "horizon"
        keys = {name: np.asarray(self.horizon), "date": self.dates}
        count = self.estimate.size
        asked = {k: np.resize(x, count) for k, x in keys.items() if x is not None}
        sample = {"size": self.size, "coverage": self.coverage}
        of_sample = {k: by_data_set(self, x) for k, x in sample.items() if x is not None}
        return asked | of_sample | columns

    def to_frame(self) -> Any:
        """The figures as a table, with their limits and what each rests on.

        Returns:
            A pandas data frame with a row for each figure, indexed by its data set's label.

        Example:
            >>> import hbjax as hb
            >>> hb.forecast(hb.datasets.retention(), 20).to_frame().columns.tolist()
            ['horizon', 'estimate', 'lower', 'upper', 'status']
        """
        frame = super().to_frame()
        return frame.rename_axis(self._question.rows) if frame.index.nlevels == 1 else frame

    def _cells(self, name: str, values: np.ndarray) -> list[str]:
        if name in ("horizon", "order"):
            return [self._question.axis, *map(asked_text, values)]
        if name == "status":
            return ["basis", *values]
        if name == "coverage":
            return [name, *(number(x, 4) for x in values)]
        if name == "date":
            return [name, *map(str, values)]
        return [name, *map(wording_of(self).shown, values)]

    def _starting_point(self) -> list[str]:
        """A sentence on today's figure, if there is one."""
        if self.start is None:
            return []
        starts = np.ravel(self.start)
        when = f"On {self._question.dates[0]}" if self._question.dates else "Today"
        if not self.batch_shape:
            return [f"{when}: {amount(starts[0])}."]
        names = row_names(self, MOST_LISTED)
        each = ", ".join(f"{name} {amount(x)}" for name, x in zip(names, starts, strict=False))
        if len(starts) > len(names):
            each += ", ..."
        return [f"{when}: {amount(starts.sum())} in all ({each})."]

    def _parts(self) -> Parts:
        parts: Parts = []
        if self._contrast is not None and not self.batch_shape:
            parts += map(wording_of(self).sentence, range(self.status.size)[-_MOST_SENTENCES:])
        title = f"{self._question.title}, with {100 * self.level:g}% limits"
        return [*parts, title, *self._starting_point(), *self._listing(), *wording_of(self).notes()]

    def __repr__(self) -> str:
        return f"Forecast({self._question.title})" if is_abstract(self) else self.summary()


def forecast_of(
    figures: Figures,
    horizon: Any,
    level: float,
    question: Question,
    rank: int | None,
    labels: Labels | None,
    contrast: Contrast | None = None,
) -> Forecast:
    """The figures as a result. Their last `rank` axes are the data sets', if that is known."""
    return Forecast._make(
        estimate=figures.estimate,
        lower=figures.lower,
        upper=figures.upper,
        status=figures.status,
        horizon=horizon,
        level=level,
        _shared=figures.shared if rank else None,
        _margins=figures.margins if rank else None,
        _start=figures.start,
        size=figures.size,
        coverage=figures.coverage,
        _question=question,
        _axes=(figures.estimate.ndim, rank),
        _labels=labels,
        _contrast=contrast,
    )


def wording_of(result: Forecast) -> Wording:
    """The words of a forecast, and the figures that they are about."""
    return Wording(result._question, result._figures, result.horizon, result._contrast)


def data_sets_of(result: Forecast) -> tuple[int | None, Labels | None]:
    """The `rank` and the `labels` that `forecast_of` got."""
    return result._rank, result._labels
