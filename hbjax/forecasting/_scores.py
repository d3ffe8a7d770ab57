"""The result of a backtest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import numpy as np

from hbjax._core.labels import row_names
from hbjax._core.pytree import Node
from hbjax._core.text import Parts, amount, printable
from hbjax._core.types import Names, Shape
from hbjax._results import MOST_LISTED, Batched, Selection
from hbjax.forecasting._sources import AnySource

# From the data that are shown, to a source.
Method: TypeAlias = Callable[[Any], AnySource]


class Score(NamedTuple):
    """Means over what was hidden, for each data set; NaN where nothing could be forecast.

    `error` and `half_width` are shares: of the subjects, of the customers who left, or of the
    species in the whole sample.
    """

    error: np.ndarray
    coverage: np.ndarray
    half_width: np.ndarray


class Backtest(Batched, Node):
    """The `Score` (`error`, `coverage`, `half_width`) of each method on hidden data.

    Attributes:
        forecast: The score of `hb.forecast` of the data.
        fit: The score of the plain fit.

    Example:
        >>> import hbjax as hb
        >>> hb.backtest(hb.datasets.retention()).forecast.coverage.tolist()
        [1.0, 1.0]
    """

    _leaves: ClassVar[Names] = ("forecast", "fit", "_others")
    _static: ClassVar[Names] = ("_title", "_labels", "_names", "_note")
    forecast: Score
    fit: Score
    _title: str
    # The user's own methods, which old pickles lack.
    _others: tuple[Score, ...] = ()
    _names: Names = ()
    _note: str | None = None

    @property
    def scores(self) -> dict[str, Score]:
        """Every method's `Score` by name: "forecast", "fit", any chain ladder, and `methods`."""
        others = dict(zip(self._names, self._others, strict=True))
        return {"forecast": self.forecast, "fit": self.fit, **others}

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of data sets."""
        return np.shape(self.forecast.error)

    def _picked(self, selection: Selection) -> Self:
        picked = jax.tree.map(lambda values: np.asarray(values)[selection.where], self)
        return picked._replace(_labels=selection.labels)

    def _columns(self) -> dict[str, np.ndarray]:
        return {
            f"{method}_{name}": np.ravel(values)
            for method, score in self.scores.items()
            for name, values in score._asdict().items()
        }

    def _parts(self) -> Parts:
        methods = list(map(printable, self.scores))
        if "fit" not in self._names:
            methods[1] = "plain fit"
        # Its axes are the data sets, the methods and the three figures.
        table = np.stack(list(self._columns().values()), axis=1).reshape(-1, len(methods), 3)
        scored = ~np.isnan(table[:, 0, 0])
        if len(table) > MOST_LISTED:
            by_all = table[~np.isnan(table[..., 0]).any(axis=1)]
            names = [f"mean of {len(by_all):,}"]
            table = by_all.mean(axis=0, keepdims=True) if len(by_all) else table[:1] * np.nan
        else:
            names = row_names(self) if self.batch_shape else [""]
        shown = lambda share: "-" if np.isnan(share) else f"{amount(100 * share)}%"
        rows = [["", "method", "error", "coverage", "half-width"]]
        for name, scores in zip(names, table, strict=True):
            for i, (method, score) in enumerate(zip(methods, scores, strict=True)):
                rows.append(["" if i else name, method, *map(shown, score)])
        count = f"{np.sum(~scored):,} of {len(scored):,}"
        lost = f"Too short, too small or too broken to score: {count}."
        parts: Parts = [self._title, rows]
        if not scored.all():
            parts.append(lost)
        if self._note:
            parts.append(self._note)
        return parts
