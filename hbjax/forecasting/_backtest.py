"""How well a forecast would have done on the user's own data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import confidence_level, is_abstract, is_traced, static_size
from hbjax._core.text import Parts, Reported, amount
from hbjax._core.types import Arrays, Shape
from hbjax._runtime import Cost
from hbjax.data import Abundances, WaitingTimes
from hbjax.forecasting._ask import ask, require_data
from hbjax.forecasting._forecast import figures_at
from hbjax.forecasting._result import MAX_ROWS
from hbjax.forecasting._survival import Survival
from hbjax.inference import expected_after, fit, frame, normal_quantile, row_names
from hbjax.models import HarmonicTrials, Model, SpeciesSampling

_MOST_PERIODS, _LEAST_SHOWN, _SUBSAMPLES = 64, 2, 10
_MOST_SPECIES = 10**7


class Score(NamedTuple):
    """Means over what was hidden, for each data set; NaN where nothing could be forecast.

    `error` and `half_width` are shares: of the subjects, or of the species in the whole sample.
    """

    error: np.ndarray
    coverage: np.ndarray
    half_width: np.ndarray


def _score(figures: Any, truth: np.ndarray, noise: Any = 0.0, unit: Any = 1.0) -> Score:
    """The first axis runs over what was hidden, and a truth of NaN is left out."""
    estimate, lower, upper = (np.asarray(x, float) for x in figures[:3])
    miss = truth - estimate
    reach = np.hypot(np.where(miss > 0, upper - estimate, estimate - lower), noise)
    covered = np.where(np.isnan(reach), np.nan, abs(miss) <= reach)

    def mean(values: np.ndarray) -> np.ndarray:
        used = ~np.isnan(miss + values)
        return np.sum(values, axis=0, where=used) / used.sum(axis=0)

    with np.errstate(invalid="ignore", divide="ignore"):
        return Score(mean(abs(miss) / unit), mean(covered), mean((upper - lower) / 2 / unit))


class Backtest(Reported):
    """The `Score` (`error`, `coverage`, `half_width`) of two methods on hidden data.

    Attributes:
        forecast: That of `hb.forecast`.
        fit: That of the plain fit with `predict`.
    """

    _leaves = ("forecast", "fit")
    _static = ("_title", "_labels")
    forecast: Score
    fit: Score
    _title: str
    _labels: tuple[Any, ...] | None

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of data sets."""
        return np.shape(self.forecast.error)

    @property
    def labels(self) -> list[Any] | None:
        """The labels of the data sets, or None."""
        return None if self._labels is None else list(self._labels)

    def _columns(self) -> dict[str, np.ndarray]:
        scores = ((method, getattr(self, method)._asdict()) for method in self._leaves)
        return {f"{m}_{k}": np.ravel(v) for m, score in scores for k, v in score.items()}

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each data set, indexed by its label."""
        return frame(self, self._columns())

    def _parts(self) -> Parts:
        table = np.stack(list(self._columns().values()), axis=1)
        scored = ~np.isnan(table[:, 0])
        if 2 * len(table) > MAX_ROWS:
            both = table[~np.isnan(table).any(axis=1)]
            names = [f"mean of {len(both):,}"]
            table = both.mean(axis=0, keepdims=True) if len(both) else table[:1] * np.nan
        else:
            names = row_names(self) if self.batch_shape else [""]
        shown = lambda share: "-" if np.isnan(share) else f"{amount(100 * share)}%"
        rows = [["", "method", "error", "coverage", "half-width"]]
        for name, row in zip(names, table, strict=True):
            rows.append([name, "forecast", *map(shown, row[:3])])
            rows.append(["", "plain fit", *map(shown, row[3:])])
        count = f"{np.sum(~scored):,} of {len(scored):,}"
        lost = f"Too short, too small or too broken to score: {count}."
        return [self._title, rows] + [lost] * (not scored.all())

    def __repr__(self) -> str:
        return "Backtest(...)" if is_abstract(self) else self.summary()


def _observed(survival: Survival, period: Array) -> Arrays:
    """The share after a period, or NaN; the variance of its logarithm; and the last period."""
    row = survival.table.row(period)
    share = survival.shares[row]
    known = (share > 0) & (period <= survival.late.last) & (survival.known_from == 0)
    known &= ~survival.empty & ~survival.interpolated[row]
    return jnp.where(known, share, np.nan), survival.greenwood[row], survival.table.time[-1]


def _of_waiting_times(data: WaitingTimes, hidden: float, level: float, model: type) -> list[Score]:
    observed = lambda periods: jax.device_get(ask(_observed, Cost(), data, level, periods))
    last = np.nan_to_num(observed(np.zeros((), data._dtype))[2])
    cut = np.maximum(np.round(last * (1 - hidden)).clip(max=last - 1), _LEAST_SHOWN)
    count = int(np.max(last - cut, initial=1).clip(max=_MOST_PERIODS))
    steps = np.multiply.outer(np.arange(count + 1), np.maximum((last - cut) / _MOST_PERIODS, 1))
    periods = (cut + np.round(steps)).astype(data._dtype)
    share, variance, _ = observed(periods)
    # What was hidden is itself a sample, so its own error widens the limits.
    noise = normal_quantile(level) * share[1:] * np.sqrt(variance[1:] - variance[:1])
    shown, periods = data._spread(data.batch_shape)._censored_at(cut), periods[1:]
    plain = fit(model, shown).predict(lambda m: m.first_success().sf(periods), level)
    return [_score(x, share[1:], noise) for x in (figures_at(shown, periods, level), plain)]


def _subsamples(data: Abundances, share: float, key: Array) -> Abundances:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    draws, missed, abundance, species = map(np.asarray, data._spectrum())
    static_size("the sample size", np.nanmax(draws, initial=0), 0, 10**9 - 1, "it is subsampled")
    most = np.nanmax(data.n_species, initial=0)
    static_size("the number of species", most, 0, _MOST_SPECIES, "each is subsampled in turn")

    def spectrum(index: Shape) -> tuple[np.ndarray, ...]:
        index, counts = (*index[1:], 0), np.zeros(1, np.int64)
        if draws[index] > 0:
            each = np.repeat(abundance[index], species[index].astype(np.int64))
            counts = np.append(missed[index], np.sort(each)).astype(np.int64)
        part = rng.multivariate_hypergeometric(counts, round(share * counts.sum()))
        return part[0], *np.unique(part[1:], return_counts=True)

    shape = _SUBSAMPLES, *data.batch_shape
    spectra = list(map(spectrum, np.ndindex(shape)))
    table = np.zeros((3, len(spectra), max([1, *(len(s[1]) for s in spectra)])), data._dtype)
    for i, (lost, sizes, numbers) in enumerate(spectra):
        table[0, i], table[1:, i, : len(sizes)] = lost, (sizes, numbers)
    lost, sizes, numbers = table.reshape(3, *shape, table.shape[-1])
    unseen = None if data.missed is None else lost[..., 0]
    return Abundances.from_spectrum(sizes, numbers, missed=unseen)


def _of_abundances(
    data: Abundances, hidden: float, level: float, model: type, key: Array
) -> list[Score]:
    shown, total = _subsamples(data, 1 - hidden, key), np.asarray(data.n_species)
    more = np.nan_to_num(np.asarray(data.size)) - shown.size
    truth = np.where(more > 0, total - shown.n_species, np.nan)
    plain = fit(model, shown).predict(lambda m: expected_after(m, shown, more), level)
    return [_score(x, truth, unit=total) for x in (figures_at(shown, more, level), plain)]


def backtest(
    data: WaitingTimes | Abundances,
    hidden: float = 0.5,
    level: float = 0.95,
    *,
    model: type[Model] | None = None,
    key: Array | None = None,
) -> Backtest:
    """Hide part of the data, forecast it from the rest, and score `forecast` and the plain fit.

    Of waiting times the last periods are hidden, and the truth is their Kaplan-Meier share. Of
    abundances, random draws are, ten times over. One data set's errors go together, so its own
    coverage is often 0 or 1; judge coverage over many.

    Args:
        data: One data set or a batch. It must be concrete.
        hidden: The share of the periods or of the draws to hide. At least two periods are shown.
        level: That of the limits.
        model: The plain fit's; by default `HarmonicTrials` or `SpeciesSampling`.
        key: A random key for the hidden draws; by default a fixed one.

    Example:
        >>> import hbjax as hb
        >>> backtest(hb.datasets.retention()).forecast.coverage.tolist()
        [1.0, 1.0]
    """
    require_data("backtest", data, WaitingTimes, Abundances)
    if is_traced(data):
        raise TypeError("backtest cuts the data on the host, so it cannot run under jit")
    if not 0 < hidden < 1:
        raise ValueError(f"hidden is {hidden}, but must be a share between 0 and 1, such as 0.5")
    level = confidence_level(level)
    if isinstance(data, WaitingTimes):
        scores = _of_waiting_times(data._tightened(), hidden, level, model or HarmonicTrials)
        part, unit = f"the last {hidden:.0%} of the periods", "points of the share still waiting"
    else:
        key = jax.random.key(0) if key is None else key
        scores = _of_abundances(data, hidden, level, model or SpeciesSampling, key)
        part, unit = f"{hidden:.0%} of the draws", "percent of the species in the whole sample"
    title = f"Backtest of {100 * level:g}% limits, with {part} hidden. Errors are in {unit}."
    labels = None if data.labels is None else tuple(data.labels)
    return Backtest._make(forecast=scores[0], fit=scores[1], _title=title, _labels=labels)
