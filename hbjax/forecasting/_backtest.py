"""How well a forecast would have done on the user's own data."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, static_size
from hbjax._core.labels import row_names
from hbjax._core.pytree import Node
from hbjax._core.text import Parts, amount, printable
from hbjax._core.types import Arrays, Names, Shape
from hbjax._results import MOST_LISTED, Batched, Figures, Selection
from hbjax._runtime import Cost
from hbjax.data import Abundances, WaitingTimes
from hbjax.forecasting._sources import AnySource, asked, species_of, waits_of
from hbjax.forecasting._waiting.observed import ObservedWaits
from hbjax.forecasting._waiting.survival import Survival
from hbjax.inference import fit
from hbjax.models import HarmonicTrials, Model, SpeciesSampling

# From the data that are shown, to a source.
Method: TypeAlias = Callable[[Any], AnySource]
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


class Backtest(Batched, Node):
    """The `Score` (`error`, `coverage`, `half_width`) of each method on hidden data.

    Attributes:
        forecast: That of `hb.forecast` of the data.
        fit: That of the plain fit.
    """

    _leaves = ("forecast", "fit", "_others")
    _static = ("_title", "_labels", "_names")
    forecast: Score
    fit: Score
    _title: str
    # The user's own methods, which old pickles lack.
    _others: tuple[Score, ...] = ()
    _names: Names = ()

    @property
    def scores(self) -> dict[str, Score]:
        """Every method's `Score` by name: "forecast", "fit", and then those of `methods`."""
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
        return [self._title, rows] + [lost] * (not scored.all())


def _forecast_by(name: str, method: Method, shown: Any, horizon: Any, level: float) -> Figures:
    """`horizon` has one more axis than the batch, or none."""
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
    whole = ObservedWaits(data, level)
    observed = lambda periods: jax.device_get(whole.ask(_observed, Cost(), periods))
    last = np.nan_to_num(observed(np.zeros((), data._dtype))[2])
    cut = np.maximum(np.round(last * (1 - hidden)).clip(max=last - 1), _LEAST_SHOWN)
    count = int(np.max(last - cut, initial=1).clip(max=_MOST_PERIODS))
    steps = np.multiply.outer(np.arange(count + 1), np.maximum((last - cut) / _MOST_PERIODS, 1))
    periods = (cut + np.round(steps)).astype(data._dtype)
    share, variance, _ = observed(periods)
    # What was hidden is itself a sample, so its own error widens the limits.
    noise = whole.z * share[1:] * np.sqrt(variance[1:] - variance[:1])
    shown = data._spread(data.batch_shape)._censored_at(cut).with_labels(data.labels)
    forecasts = (_forecast_by(*method, shown, periods[1:], level) for method in methods.items())
    return [_score(figures, share[1:], noise) for figures in forecasts]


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
    data: Abundances, hidden: float, level: float, methods: Mapping[str, Method], key: Array
) -> list[Score]:
    shown, total = _subsamples(data, 1 - hidden, key), np.asarray(data.n_species)
    more = np.nan_to_num(np.asarray(data.size)) - shown.size
    truth = np.where(more > 0, total - shown.n_species, np.nan)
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
    data: WaitingTimes | Abundances,
    hidden: float = 0.5,
    level: float = 0.95,
    *,
    model: type[Model] | None = None,
    key: Array | None = None,
    methods: Mapping[str, Method] | None = None,
) -> Backtest:
    """Hide part of the data, forecast it from the rest, and score each method side by side.

    Of waiting times the last well-observed periods are hidden, and the truth is their Kaplan-Meier
    share. Of abundances, random draws are, ten times over. One data set's errors go together, so
    its own coverage is often 0 or 1; judge coverage over many.

    Args:
        data: One data set or a batch. It must be concrete.
        hidden: The share of the periods or of the draws to hide. At least two periods are shown.
        level: That of the limits.
        model: The plain fit's; by default `HarmonicTrials` or `SpeciesSampling`.
        key: A random key for the hidden draws; by default a fixed one.
        methods: Functions by name, from the data that are shown to any source. They are scored
            beside "forecast" and "fit". Abundances come with a first axis of ten subsamples.

    Returns:
        A `Backtest`, whose `scores` have each method's error, coverage and half-width.

    Example:
        >>> import hbjax as hb
        >>> pooled = {"pooled": lambda shown: shown.pool()}
        >>> scores = backtest(hb.datasets.retention(), methods=pooled).scores
        >>> scores["forecast"].coverage.tolist(), scores["pooled"].coverage.tolist()
        ([1.0, 1.0], [0.0, 0.0])
    """
    if not isinstance(data, WaitingTimes | Abundances):
        given = getattr(data, "_title", type(data).__name__)
        raise TypeError(
            f"backtest needs WaitingTimes or Abundances, not {given}. It makes its own sources: "
            "say how with methods="
        )
    level = asked("backtest", data, level).level
    if is_traced(data):
        raise TypeError("backtest cuts the data on the host, so it cannot run under jit")
    if not 0 < hidden < 1:
        raise ValueError(f"hidden is {hidden}, but must be a share between 0 and 1, such as 0.5")
    own = _checked({} if methods is None else methods)
    plain = model or (HarmonicTrials if isinstance(data, WaitingTimes) else SpeciesSampling)
    every = {"forecast": lambda shown: shown, "fit": lambda shown: fit(plain, shown), **own}
    if isinstance(data, WaitingTimes):
        scores = _of_waiting_times(data._tightened(), hidden, level, every)
        part, unit = f"the last {hidden:.0%} of the periods", "points of the share still waiting"
    else:
        key = jax.random.key(0) if key is None else key
        scores = _of_abundances(data, hidden, level, every, key)
        part, unit = f"{hidden:.0%} of the draws", "percent of the species in the whole sample"
    by_name = dict(zip(every, scores, strict=True))
    return Backtest._make(
        forecast=by_name["forecast"],
        fit=by_name["fit"],
        _others=tuple(by_name[name] for name in own),
        _names=tuple(own),
        _title=f"Backtest of {100 * level:g}% limits, with {part} hidden. Errors are in {unit}.",
        _labels=None if data.labels is None else tuple(data.labels),
    )
