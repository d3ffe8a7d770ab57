"""The backtest of a base: standing at past dates, and forecasting who left after each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from hbjax._core.checks import static_size
from hbjax._core.labels import labels_of
from hbjax._core.text import Parts, Table, amount, counted
from hbjax._results import Selection
from hbjax.data import PERIODS_IN_A_YEAR, Cohorts, as_it_was, ledger_of
from hbjax.forecasting._scores import Backtest, Method, Score
from hbjax.forecasting._sources import waits_of
from hbjax.forecasting._subscribers import subscribers

LADDER = "chain ladder"
_MOST_DATES = 6
_LEAST_SHOWN = 3
_USUAL_HORIZONS = {"day": 28, "week": 26, "month": 12, "quarter": 8, "year": 5}


class Losses(NamedTuple):
    """Of those active on each past date, how many left within 1, 2, ... periods.

    The axes are the dates, the horizons and the batch's. Forecasts have two more in front: the
    methods; and the estimate, the lower limit and the upper.
    """

    active: np.ndarray  # it has one horizon, the date itself
    actual: np.ndarray
    forecasts: np.ndarray

    def score(self, method: int) -> Score:
        """A numbered method's score over all dates and horizons, relative to the true losses."""
        estimate, lower, upper = self.forecasts[method]
        used = ~np.isnan(estimate + self.actual)
        total = lambda values: np.sum(values, axis=(0, 1), where=used)
        covered = np.where(np.isnan(lower), np.nan, (lower <= self.actual) & (self.actual <= upper))
        lost = np.where(total(self.actual) > 0, total(self.actual), np.nan)
        with np.errstate(invalid="ignore"):
            return Score(
                error=total(abs(estimate - self.actual)) / lost,
                coverage=np.where(lost > 0, total(covered) / used.sum(axis=(0, 1)), np.nan),
                half_width=total((upper - lower) / 2) / lost,
            )


class DatedBacktest(Backtest):
    """A `Backtest` of `Cohorts`. Its errors and half-widths are shares of the true losses."""

    _leaves = (*Backtest._leaves, "_losses", "_in_all")
    _static = (*Backtest._static, "_dates")
    _losses: Losses
    _in_all: Losses | None  # of all data sets together, if there are several and none was picked
    _dates: tuple[str, ...]

    def _scored(self, losses: Losses, in_all: Losses | None, labels: Any) -> Self:
        forecast, fit, *others = map(losses.score, range(len(losses.forecasts)))
        scores = {"forecast": forecast, "fit": fit, "_others": tuple(others)}
        return self._replace(**scores, _losses=losses, _in_all=in_all, _labels=labels)

    def _picked(self, selection: Selection) -> Self:
        # The numbers of axes in front of the batch's.
        skips = Losses(2, 2, 4)  # type: ignore[arg-type]
        pick = lambda x, skip: np.asarray(x)[(slice(None),) * skip + selection.where]
        return self._scored(jax.tree.map(pick, self._losses, skips), None, selection.labels)

    def total(self) -> Self:
        """The backtest of the groups' total, whose limits are those of `subscribers(...).total()`.

        Returns:
            A backtest without the batch's axes.

        Example:
            >>> import hbjax as hb
            >>> log = hb.datasets.made_up_log()
            >>> dates = log["start"], log["end"]
            >>> base = hb.Cohorts.from_dates(*dates, until="2025-06-30", by=log["plan"])
            >>> bool(hb.backtest(base).total().forecast.error < 0.1)
            True
        """
        if not self.batch_shape:
            return self
        if self._in_all is None:
            raise ValueError("this is part of a backtest; for its total, backtest those groups")
        return self._scored(self._in_all, None, None)

    def _parts(self) -> Parts:
        parts = super()._parts()
        if self.batch_shape and self._in_all is None:
            return parts
        whom = "In all groups together, at" if self.batch_shape else "At"
        return [*parts, f"{whom} the end of that horizon:", losses_by_date(self.total())]


def losses_by_date(tried: DatedBacktest) -> Table:
    """For one data set, the losses at the furthest horizon."""
    active, actual, forecasts = tried._losses
    ladder = forecasts[list(tried.scores).index(LADDER), 0]
    figures = active[:, 0], actual[:, -1], *forecasts[0, :, :, -1], ladder[:, -1]
    rows = [["standing on", "active", "then left", "forecast", "lower", "upper", LADDER]]
    for date, *values in zip(tried._dates, *figures, strict=True):
        rows.append([date, *(amount(np.round(value)) for value in values)])
    return rows


def horizon_of(tried: DatedBacktest) -> int:
    """The most periods that it looked ahead."""
    return tried._losses.actual.shape[1]


def chain_ladder(base: Cohorts, horizon: int) -> np.ndarray:
    """The losses within 1, 2, ... periods, if each age keeps its churn of the last year.

    Ages that nobody had then get the churn of the oldest quarter of the ages.
    """
    square = np.asarray(ledger_of(base).on_dates, float)
    size = square.shape[-1]
    periods_ago = np.subtract(*np.indices((size, size - 1))) - 1
    in_last_year = (periods_ago >= 0) & (periods_ago < PERIODS_IN_A_YEAR[base.period])
    seen = in_last_year & ~np.isnan(square[..., 1:])
    events = np.sum(-np.diff(square), axis=-2, where=seen)
    at_risk = np.sum(square[..., :-1], axis=-2, where=seen)

    oldest = lambda counts: counts[..., -max(size // 4, 3) :].sum(axis=-1, keepdims=True)
    late = oldest(events) / np.maximum(oldest(at_risk), 1e-300)
    churn = np.where(at_risk > 0, events / np.maximum(at_risk, 1e-300), late)
    churn = np.concatenate([churn, late.repeat(horizon, axis=-1)], axis=-1)
    staying = np.cumprod(1 - churn[..., np.arange(size)[:, None] + np.arange(horizon)], axis=-1)
    return np.einsum("...k,...kh->h...", np.diagonal(square, 0, -2, -1), 1 - staying)


def _still_active(base: Cohorts, periods_ago: int, horizon: int) -> np.ndarray:
    """Of those active on a past date, how many were 0, 1, ... periods later."""
    square = np.asarray(ledger_of(base).on_dates, float)
    cohorts = np.arange(periods_ago, square.shape[-1])
    ages = cohorts - periods_ago + np.arange(horizon + 1)[:, None]
    return np.moveaxis(square[..., cohorts, ages].sum(axis=-1), -1, 0)


def longest_horizon(base: Cohorts) -> int:
    """The most that a backtest looks ahead by default: a third of the history; 0 if too short."""
    history = ledger_of(base).cohorts - 1
    return (history + 1) // 3 if history > _LEAST_SHOWN else 0


def _dates_and_horizon(base: Cohorts, hidden: float, horizon: int | None) -> tuple[np.ndarray, int]:
    """The dates to stand at, as periods ago."""
    history = ledger_of(base).cohorts - 1
    if not longest_horizon(base):
        raise ValueError(
            f"the base has {counted(history, base.period)} of history, and a backtest needs "
            f"{_LEAST_SHOWN + 1}"
        )
    if horizon is None:
        horizon = min(_USUAL_HORIZONS[base.period], longest_horizon(base))
    why = f"the base has {history:,} {base.period}s, and {_LEAST_SHOWN} must be shown"
    horizon = static_size("horizon", horizon, 1, history - _LEAST_SHOWN, why)
    earliest = np.clip(round(hidden * history), horizon, history - _LEAST_SHOWN)
    return np.unique(np.linspace(horizon, earliest, _MOST_DATES).round().astype(int))[::-1], horizon


def _losses_by(name: str, method: Method, shown: Cohorts, horizon: int, level: float) -> list:
    """The losses that a method forecasts, with limits: for each data set, and for all together."""
    source: Any = waits_of(f"backtest's method {name!r}", method(shown), level).source
    found = subscribers(source, horizon, level)
    if found.batch_shape != shown.batch_shape:
        raise ValueError(
            f"the method {name!r} gave a source of the batch shape {found.batch_shape}, but the "
            f"data that it got have {shown.batch_shape}"
        )
    lost = lambda x: np.asarray(x.start, float) - np.array([x.estimate, x.upper, x.lower], float)
    return [lost(found), lost(found.total())]


def _standing_at(
    base: Cohorts, periods_ago: int, horizon: int, level: float, methods: Mapping[str, Method]
) -> tuple[Losses, Losses]:
    """The `Losses` after one past date: for each data set, and for all together."""
    shown = as_it_was(base, periods_ago)
    active = _still_active(base, periods_ago, horizon)
    batch_axes = tuple(range(-len(base.batch_shape), 0))

    ladder = np.full((3, horizon, *base.batch_shape), np.nan)  # it has no limits
    ladder[0] = chain_ladder(shown, horizon)
    found = [_losses_by(*method, shown, horizon, level) for method in methods.items()]
    found.insert(2, [ladder, ladder.sum(axis=batch_axes)])
    each, together = map(np.stack, zip(*found, strict=True))

    losses = lambda active, forecasts: Losses(active[:1], active[:1] - active[1:], forecasts)
    return losses(active, each), losses(active.sum(axis=batch_axes), together)


def _joined(parts: tuple[Losses, ...]) -> Losses:
    active, actual, forecasts = zip(*parts, strict=True)
    return Losses(np.stack(active), np.stack(actual), np.stack(forecasts, axis=2))


def at_past_dates(
    base: Cohorts, hidden: float, horizon: int | None, level: float, methods: Mapping[str, Method]
) -> DatedBacktest:
    """Backtest a base. The `methods` must start with "forecast" and "fit"."""
    if LADDER in methods:
        raise ValueError(f"the name {LADDER!r} is taken; give your method another")
    dates, horizon = _dates_and_horizon(base, hidden, horizon)
    by_date = [_standing_at(base, ago, horizon, level, methods) for ago in dates]
    each, together = zip(*by_date, strict=True)
    days = ledger_of(base).dates(-dates)
    ago = [f"{counted(periods, base.period)} ago" for periods in dates]
    result = DatedBacktest._make(
        _names=(LADDER, *list(methods)[2:]),
        _dates=tuple(ago if days is None else map(str, days)),
        _title=(
            f"Backtest of {100 * level:g}% limits, standing at {counted(len(dates), 'past date')} "
            f"and looking up to {counted(horizon, base.period)} ahead. Errors are in percent of "
            "the customers who left. The forecasts overlap, so they tend to miss together."
        ),
    )
    return result._scored(_joined(each), _joined(together), labels_of(base))
