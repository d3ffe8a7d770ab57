"""The result of a forecast."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from hbjax._core.checks import is_abstract, namespace
from hbjax._core.text import Parts, Reported, Table, amount, number
from hbjax._core.types import Operand, Shape
from hbjax.data import Data
from hbjax.forecasting._basis import Basis
from hbjax.inference import frame, row_names

# A report shows this many rows at most.
MAX_ROWS = 40


class Figures(NamedTuple):
    estimate: Array
    lower: Array
    upper: Array
    status: Array

    @classmethod
    def of(cls, estimate: Array, lower: Array, upper: Array, basis: Operand) -> Self:
        """The limits enclose the estimate, and the figures are NaN just where they are unknown."""
        xp = namespace(estimate, lower, upper)
        unknown = (basis == Basis.UNKNOWN) | xp.isnan(estimate + lower + upper)
        values = estimate, xp.minimum(lower, estimate), xp.maximum(upper, estimate)
        estimate, lower, upper = (xp.where(unknown, np.nan, value) for value in values)
        return cls(estimate, lower, upper, xp.where(unknown, Basis.UNKNOWN, basis).astype(np.int32))


class Question(NamedTuple):
    """The words of a forecast."""

    title: str
    axis: str = ""  # what `horizon` counts
    percent: bool = False


class Forecast(Reported):
    """Estimates with limits, of shape `horizon's shape + batch`. It unpacks as those three.

    Attributes:
        estimate: The figures.
        lower: Their lower limits.
        upper: Their upper limits.
        status: A `Basis` for each figure, as integers: what it rests on.
        horizon: What was asked: the periods, draws, sizes or targets; None for a value.
        level: The coverage aimed at.
    """

    _leaves = ("estimate", "lower", "upper", "status", "horizon")
    _static = ("level", "_question", "_labels")
    estimate: Array
    lower: Array
    upper: Array
    status: Array
    horizon: Array | None
    level: float
    _question: Question
    _labels: tuple[Any, ...] | None

    @classmethod
    def _of(
        cls, figures: Figures, data: Data, horizon: Any, level: float, question: Question
    ) -> Self:
        batch = figures.status.shape[np.ndim(horizon) :]
        labels = tuple(data.labels) if data.labels and batch == data.batch_shape else None
        words = {"level": level, "_question": question, "_labels": labels}
        return cls._make(**figures._asdict(), horizon=horizon, **words)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.estimate, self.lower, self.upper))

    @property
    def _horizons(self) -> Shape:
        return () if self.horizon is None else np.shape(self.horizon)

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of data sets."""
        return self.estimate.shape[len(self._horizons) :]

    @property
    def labels(self) -> list[Any] | None:
        """The labels of the data sets, or None."""
        return None if self._labels is None else list(self._labels)

    def _columns(self) -> dict[str, np.ndarray]:
        """Each has the shape (data sets, horizons)."""
        shape = int(np.prod(self._horizons)), int(np.prod(self.batch_shape))
        table = {k: np.asarray(getattr(self, k)).reshape(shape).T for k in Figures._fields}
        table["status"] = np.array([basis.name for basis in Basis])[table["status"]]
        if self.horizon is None:
            return table
        return {"horizon": np.broadcast_to(np.ravel(self.horizon), shape[::-1]), **table}

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each data set and horizon, indexed by the label."""
        columns = self._columns()
        sets, each = columns["status"].shape
        table = frame(self, {}).iloc[np.repeat(np.arange(sets), each)]
        return table.assign(**{name: column.ravel() for name, column in columns.items()})

    def _shown(self, value: float) -> str:
        percent = self._question.percent and not np.isnan(value)
        return f"{amount(100 * value)}%" if percent else amount(value)

    def _table(self) -> Table:
        columns = self._columns()
        each = columns["status"].shape[1]
        first = {name: column.ravel()[:MAX_ROWS] for name, column in columns.items()}
        table = [[name, *map(self._shown, first[name])] for name in Figures._fields[:3]]
        table.append(["status", *first["status"]])
        if self.horizon is not None:
            asked = (f"{x:,.0f}" if x % 1 == 0 else number(x) for x in first["horizon"])
            table.insert(0, [self._question.axis, *asked])
        if self.batch_shape:
            names = row_names(self)
            table.insert(0, ["", *(names[i // each] for i in range(len(first["status"])))])
        return list(zip(*table, strict=True))

    def _parts(self) -> Parts:
        size, title = self.status.size, f"{self._question.title}, with {100 * self.level:g}% limits"
        parts: Parts = [title, self._table()]
        if size > MAX_ROWS:
            parts.append(f"These are the first {MAX_ROWS} of {size:,} rows; to_frame() has all.")
        for code, count in zip(*np.unique(self.status, return_counts=True), strict=True):
            share = f" ({count:,} of {size:,})" if count < size else ""
            parts.append(f"{Basis(code).name}{share}: {Basis(code).message}")
        return parts

    def __repr__(self) -> str:
        return f"Forecast({self._question.title})" if is_abstract(self) else self.summary()
