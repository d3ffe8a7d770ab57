"""How well a forecast would have done on the user's own data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import confidence_level, dtype_of, is_traced
from hbjax._core.labels import labels_of
from hbjax._core.types import Arrays
from hbjax._results import Figures
from hbjax._runtime import Cost
from hbjax.data import (
    Abundances,
    Cohorts,
    Incidences,
    SpeciesData,
    WaitingTimes,
    data_with,
    form_of,
    lacks_singletons,
    tightened,
    unit_of,
)
from hbjax.forecasting._past_dates import at_past_dates
from hbjax.forecasting._scores import Backtest, Method, Score
from hbjax.forecasting._sources import asked, species_of, waits_of
from hbjax.forecasting._species.subsamples import subsamples, word_on_hiding
from hbjax.forecasting._waiting.observed import ObservedWaits
from hbjax.forecasting._waiting.survival import Survival
from hbjax.inference import fit
from hbjax.models import HarmonicTrials, Model, SpeciesSampling

_MOST_PERIODS = 64
_LEAST_SHOWN = 2


def _score(figures: Any, truth: np.ndarray, noise: Any = 0.0, unit: Any = 1.0) -> Score:
    """Score forecasts against a `truth` that itself has the margin `noise`; errors are in `unit`s.

    The first axis runs over what was hidden, and a truth of NaN is left out.
    """
    estimate, lower, upper = (np.asarray(x, float) for x in figures[:3])
    miss = truth - estimate
    reach = np.hypot(np.where(miss > 0, upper - estimate, estimate - lower), noise)
    covered = np.where(np.isnan(reach), np.nan, abs(miss) <= reach)

    def mean(values: np.ndarray) -> np.ndarray:
        used = ~np.isnan(miss + values)
        return np.sum(values, axis=0, where=used) / used.sum(axis=0)

    with np.errstate(invalid="ignore", divide="ignore"):
        return Score(mean(abs(miss) / unit), mean(covered), mean((upper - lower) / 2 / unit))


def _forecast_by(name: str, method: Method, shown: Any, horizon: Any, level: float) -> Figures:
    """A method's forecast from the data `shown`. `horizon` has one more axis than the batch."""
    of_its_kind = waits_of if isinstance(shown, WaitingTimes) else species_of
    source = of_its_kind(f"backtest's method {name!r}", method(shown), level)
    if source.batch_shape not in ((), shown.batch_shape):
        raise ValueError(
            f"the method {name!r} gave a source of the batch shape {source.batch_shape}, but the "
            f"data that it got have {shown.batch_shape}"
        )
    return source.at(horizon)


def _observed(survival: Survival, period: Array) -> Arrays:
    """The share after a period, or NaN; the variance of its logarithm; and the last period."""
    row = survival.table.row(period)
    share = survival.shares[row]
    known = (share > 0) & (period <= survival.late.last) & (survival.known_from == 0)
    known &= ~survival.empty & ~survival.interpolated[row]
    return jnp.where(known, share, np.nan), survival.greenwood[row], survival.late.last


def _of_waiting_times(
    data: WaitingTimes, hidden: float, level: float, methods: Mapping[str, Method]
) -> list[Score]:
    """Each method's score, with the last well-observed periods hidden."""
    whole = ObservedWaits(data, level)
    observed = lambda periods: jax.device_get(whole.ask(_observed, Cost(), periods))
    *_, last = observed(np.zeros((), dtype_of(data)))
    last = np.nan_to_num(last)
    cut = np.maximum(np.round(last * (1 - hidden)).clip(max=last - 1), _LEAST_SHOWN)
    # The last period shown, and then up to `_MOST_PERIODS` hidden ones that are evenly spaced.
    count = int(np.max(last - cut, initial=1).clip(max=_MOST_PERIODS))
    steps = np.multiply.outer(np.arange(count + 1), np.maximum((last - cut) / _MOST_PERIODS, 1))
    periods = (cut + np.round(steps)).astype(dtype_of(data))
    share, variance, _ = observed(periods)
    # What was hidden is itself a sample, so its own error widens the limits.
    noise = whole.z * share[1:] * np.sqrt(variance[1:] - variance[:1])
    shown = data_with(WaitingTimes, form_of(data).censored_at(cut), labels_of(data))
    forecasts = (_forecast_by(*method, shown, periods[1:], level) for method in methods.items())
    return [_score(figures, share[1:], noise) for figures in forecasts]


def _of_species(
    data: SpeciesData, hidden: float, level: float, methods: Mapping[str, Method], key: Array
) -> list[Score]:
    """Each method's score, with random draws or units hidden."""
    shown = subsamples(data, 1 - hidden, key)
    total = np.asarray(data.n_species)
    more = np.nan_to_num(np.asarray(data.size)) - shown.size
    # Hiding draws makes singletons anew, so a filtered sample would seem easy to forecast.
    scored = (more > 0) & ~np.asarray(lacks_singletons(data))
    truth = np.where(scored, total - shown.n_species, np.nan)
    forecasts = (_forecast_by(*method, shown, more, level) for method in methods.items())
    return [_score(figures, truth, unit=total) for figures in forecasts]


def _checked(methods: object) -> dict[str, Method]:
    pairs = methods.items() if isinstance(methods, Mapping) else [(None, None)]
    for name, method in pairs:
        if not isinstance(name, str) or not callable(method) or isinstance(method, type):
            raise TypeError(
                "methods must map names to functions that make a source of data, as in "
                '{"weibull": lambda data: hb.fit(hb.WeibullTrials, data)}'
            )
    return dict(pairs)  # type: ignore[arg-type]


def backtest(
    data: Cohorts | WaitingTimes | Abundances | Incidences,
    hidden: float = 0.5,
    level: float = 0.95,
    *,
    model: type[Model] | None = None,
    key: Array | None = None,
    methods: Mapping[str, Method] | None = None,
    horizon: int | None = None,
) -> Backtest:
    """Hide part of the data, forecast it from the rest, and score each method side by side.

    For `Cohorts` it stands at up to six past dates, and forecasts how many of those then active
    would leave; the chain ladder is scored too. Of waiting times the last well-observed periods are
    hidden, and the truth is their Kaplan-Meier share. Of species, random draws or units are, ten
    times over; a sample that lacks its singletons is not scored. One data set's errors go together,
    so its own coverage is often 0 or 1; judge coverage over many.

    Args:
        data: One data set or a batch. It must be concrete.
        hidden: The share of the periods, draws or units to hide; for `Cohorts`, at the earliest
            date. At least two periods are shown.
        level: The coverage that the limits aim at.
        model: The plain fit's; by default `HarmonicTrials` or `SpeciesSampling`. `Incidences`
            have no plain fit, so its score is NaN.
        key: A random key for the hidden draws; by default a fixed one.
        methods: Functions by name, from the data that are shown to any source. They are scored
            beside "forecast" and "fit". Species come with a first axis of ten subsamples.
        horizon: For `Cohorts`, the periods to look ahead. By default 12 months, 8 quarters, 5
            years, 26 weeks or 28 days; but a third of the history at most.

    Returns:
        A `Backtest`, whose `scores` have each method's error, coverage and half-width.

    Example:
        >>> import hbjax as hb
        >>> pooled = {"pooled": lambda shown: shown.pool()}
        >>> scores = backtest(hb.datasets.retention(), methods=pooled).scores
        >>> scores["forecast"].coverage.tolist(), scores["pooled"].coverage.tolist()
        ([1.0, 1.0], [0.0, 0.0])
    """
    if not isinstance(data, Cohorts | WaitingTimes | SpeciesData):
        given = type(data).__name__
        raise TypeError(
            f"backtest needs Cohorts, WaitingTimes, Abundances or Incidences, not {given}. "
            "It makes its own sources: say how with methods="
        )
    level = confidence_level(level)
    if is_traced(data):
        raise TypeError("backtest cuts the data on the host, so it cannot run under jit")
    if not 0 < hidden < 1:
        raise ValueError(f"hidden is {hidden}, but must be a share between 0 and 1, such as 0.5")
    own = _checked({} if methods is None else methods)
    if isinstance(data, Cohorts):
        pooled = lambda shown: fit(model or HarmonicTrials, shown.pool())
        every = {"forecast": lambda shown: shown, "fit": pooled, **own}
        return at_past_dates(data, hidden, horizon, level, every)
    if horizon is not None:
        raise TypeError("horizon is for Cohorts; for other data, `hidden` says how far to look")
    asked("backtest", data, level)  # it refuses pooled samples
    plain = model or (HarmonicTrials if isinstance(data, WaitingTimes) else SpeciesSampling)
    every = {"forecast": lambda shown: shown, "fit": lambda shown: fit(plain, shown), **own}
    if isinstance(data, Incidences):
        if model is not None:
            raise TypeError("model is that of the plain fit, which Incidences do not have")
        every = {"forecast": every["forecast"], **own}
    note = None
    if isinstance(data, WaitingTimes):
        scores = _of_waiting_times(tightened(data), hidden, level, every)
        part = f"the last {hidden:.0%} of the periods"
        unit = "points of the share still waiting"
        unit += ". This hides late ages, and so cannot see churn move with the calendar"
    else:
        key = jax.random.key(0) if key is None else key
        scores = _of_species(data, hidden, level, every, key)
        part = f"{hidden:.0%} of the {unit_of(data)}"
        unit = "percent of the species in the whole sample"
        note = word_on_hiding(data)
    by_name = dict(zip(every, scores, strict=True))
    return Backtest._make(
        forecast=by_name["forecast"],
        fit=by_name.get("fit", Score(*(np.nan * x for x in by_name["forecast"]))),
        _others=tuple(by_name[name] for name in own),
        _names=tuple(own),
        _title=f"Backtest of {100 * level:g}% limits, with {part} hidden. Errors are in {unit}.",
        _note=note,
        _labels=labels_of(data),
    )
