"""Times to a first success, as a life table or as rows of distinct times."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from hbjax._checks import (
    common_shape,
    float_type,
    is_traced,
    is_whole,
    namespace,
    numbers,
    require,
)
from hbjax.data._base import Labels, last_axis, row_labels
from hbjax.data._exposure import Exposure, TrialData
from hbjax.data._tally import distinct_rows, factorize, padded, tally
from hbjax.special._elementary import epsilon
from hbjax.special._grid import Grid

# Nearly all real times lie below this, and share one compiled grid.
_ORDINARY_EXTENT = 1e18


def _is_count(values: Any) -> Any:
    return (values >= 0) & (values < np.inf)


class WaitingTimes(TrialData):
    """Observed times K = 1, 2, ... to a first success, some perhaps censored.

    Leading axes are separate data sets. Weights and counts may be fractional.
    """

    _title = "WaitingTimes"
    _unit = "subjects"

    @staticmethod
    def from_times(
        times: ArrayLike,
        *,
        censored: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        by: Any = None,
    ) -> "WaitingTimes":
        """One time for each subject, along the last axis.

        Args:
            times: The trial of the first success, counted from 1.
            censored: True where only K > time is known.
            weights: How many subjects each entry stands for. Entries of weight 0 are ignored,
                so they can pad a batch.
            entry: The subject was seen only because K > entry.
            by: A label for each time, which splits them into a batch of groups in sorted order.
                The input must then be concrete and have one axis.

        Example:
            >>> WaitingTimes.from_times([1, 4, 2, 9], by=["b", "a", "b", "a"]).labels
            ['a', 'b']
        """
        dtype = float_type(times, weights)
        columns, sound = time_columns(times, censored, weights, entry)
        if by is not None:
            if is_traced(columns, by):
                raise TypeError("`by` sets the shape of the batch, so it cannot be used under jit")
            return _grouped(dtype, columns, by, sound.shape)
        if not is_traced(columns):
            columns = tally(columns[0], columns[1:])
        return TimeRows.of(dtype, sound.all(axis=-1), columns, row_labels(times))

    @staticmethod
    def from_counts(events: ArrayLike, censored: ArrayLike = 0) -> "WaitingTimes":
        """A table of how many first successes fell on each of T trials.

        Args:
            events: `events[..., t - 1]` first successes at trial t.
            censored: The number with K > T in each data set, or an array shaped as `events`
                whose entry t - 1 counts those last seen with K > t.

        Example:
            >>> WaitingTimes.from_counts([29, 16, 17], censored=38)
            WaitingTimes(100 subjects)
        """
        dtype, labels = float_type(events, censored), row_labels(events)
        counts, lost = (
            last_axis("events", numbers("events", events), "the trials"),
            numbers("censored", censored),
        )
        xp = namespace(counts, lost)
        if counts.shape[-1] == 0:
            raise ValueError("events has no trials on its last axis")
        sound = require(_is_count(counts), "events", counts, "a finite count >= 0").all(axis=-1)
        lost_sound = require(_is_count(lost), "censored", lost, "a finite count >= 0")
        if lost.shape == counts.shape:
            sound = sound & lost_sound.all(axis=-1)
            staying = xp.cumsum(lost[..., ::-1], axis=-1)[..., ::-1]
        elif lost.shape in ((), counts.shape[:-1]):
            sound = sound & lost_sound
            staying = xp.broadcast_to(lost[..., None], counts.shape)
        else:
            raise ValueError(
                f"censored has shape {lost.shape}, but must be one number, one for each data set "
                f"{counts.shape[:-1]}, or shaped as events {counts.shape}"
            )
        later = xp.cumsum(counts[..., :0:-1], axis=-1)[..., ::-1]
        failures = staying + xp.concatenate([later, xp.zeros_like(counts[..., :1])], axis=-1)
        return LifeTable._single(
            dtype,
            sound,
            labels,
            _subjects=counts[..., 0] + failures[..., 0],
            _horizon=np.full(counts.shape[:-1], float(counts.shape[-1])),
            _successes=counts.copy(),
            _failures=failures,
        )

    @staticmethod
    def from_survivors(active: ArrayLike) -> "WaitingTimes":
        """A survival curve in counts, or a cohort triangle.

        Args:
            active: `active[..., t]` subjects without a success after t = 0, ..., T trials.
                Trailing NaN means not yet observed.

        Example:
            >>> WaitingTimes.from_survivors([[100, 80, 70], [50, 41, np.nan]]).pool()
            WaitingTimes(150 subjects)
        """
        dtype, labels = float_type(active), row_labels(active)
        curve = last_axis("active", numbers("active", active), "the periods 0, 1, ...")
        xp = namespace(curve)
        if curve.shape[-1] < 2:
            raise ValueError("active needs at least the periods 0 and 1 on its last axis")
        with np.errstate(invalid="ignore"):
            successes, failures = curve[..., :-1] - curve[..., 1:], curve[..., 1:].copy()
        subjects = curve[..., 0]
        horizon = np.full(subjects.shape, curve.shape[-1] - 1.0)
        sound: Any = np.ones(subjects.shape, bool)
        # A complete falling curve, the usual case, passes these three quick tests.
        if xp is not np or not (
            successes.min(initial=0) >= 0
            and curve[..., -1].min(initial=0) >= 0
            and subjects.max(initial=0) < np.inf
        ):
            seen = ~xp.isnan(curve)
            first = xp.ones_like(seen[..., :1])
            after_seen = xp.concatenate([first, seen[..., :-1]], axis=-1)
            falling = xp.concatenate([first, ~(successes < 0)], axis=-1)
            sound = (
                require(~seen | _is_count(curve), "active", curve, "a finite count >= 0")
                & require(
                    ~seen | after_seen, "active", curve, "NaN, as only trailing NaN is allowed"
                )
                & require(falling, "active", curve, "at most the one before: survivors cannot rise")
            ).all(axis=-1)
            observed = seen[..., 1:]
            successes, failures = xp.where(observed, successes, 0), xp.where(observed, failures, 0)
            subjects, horizon = xp.where(observed[..., 0], subjects, 0), observed.sum(axis=-1)
        return LifeTable._single(
            dtype,
            sound,
            labels,
            _subjects=subjects,
            _horizon=horizon,
            _successes=successes,
            _failures=failures,
        )


class LifeTable(WaitingTimes):
    """Successes and failures at each of the trials 1, ..., T; followed for `_horizon` trials."""

    _leaves = ("_subjects", "_horizon", "_successes", "_failures")
    _subjects: Array
    _horizon: Array
    _successes: Array
    _failures: Array

    def _grid(self, fine: bool) -> Grid:
        return Grid(self._successes.shape[-1])

    def _exposure(self) -> Exposure:
        return Exposure.dense(self._successes.sum(axis=0), self._failures.sum(axis=0))

    def _retention(self) -> Array:
        """For each replicate and trial, the share of its survivors who are followed to the next."""
        followed = (self._successes + self._failures)[..., 1:]
        survivors = self._failures[..., :-1]
        share = jnp.where(survivors > 0, followed / jnp.where(survivors > 0, survivors, 1), 1.0)
        trials = jnp.arange(1, self._failures.shape[-1] + 1, dtype=share.dtype)[None]
        return jnp.where(trials < self._horizon[:, None], jnp.pad(share, ((0, 0), (0, 1))), 0.0)

    def _expected_trials(self, grid: Grid, log_success: Array, log_failure: Array) -> Array:
        followed = jnp.cumprod(jnp.concatenate([self._subjects[:, None], self._retention()], 1), 1)
        return followed[:, :-1].sum(axis=0) * jnp.exp(grid.cumulate(log_failure))


class TimeRows(WaitingTimes):
    """The weight of events, of censorings and of late entries at each of some times."""

    _leaves = ("_subjects", "_times", "_events", "_censored", "_entered")
    _static = ("_labels", "_extent")
    _subjects: Array
    _times: Array
    _events: Array
    _censored: Array
    _entered: Array
    _extent: float

    @classmethod
    def of(
        cls, dtype: np.dtype, sound: Any, columns: list[Any], labels: Labels | None = None
    ) -> "TimeRows":
        times, events, censored, entered = columns
        if times.shape[-1] == 0:
            times = events = censored = entered = np.zeros((*times.shape[:-1], 1))
        ordinary = not is_traced(times) and times.max(initial=0) < _ORDINARY_EXTENT
        return cls._single(
            dtype,
            sound,
            labels,
            _subjects=(events + censored).sum(axis=-1),
            _times=times,
            _events=events,
            _censored=censored,
            _entered=entered,
            _extent=_ORDINARY_EXTENT if ordinary else np.inf,
        )

    def _grid(self, fine: bool) -> Grid:
        return Grid.covering(self._extent, self._dtype, fine)

    def _exposure(self) -> Exposure:
        before = jnp.maximum(self._times - 1, 0)
        return Exposure.sparse(
            before,
            self._events,
            jnp.zeros_like(before),
            jnp.stack([before, self._times]),
            jnp.stack([self._events, self._censored - self._entered]),
        )

    def _design_grid(self) -> Grid:
        return Grid.covering(np.inf, self._dtype, fine=True)

    def _follow_up(self) -> tuple[Array, Array, Array]:
        """For each replicate, by rising time: the times, who enters then, and who is kept.

        The last is the share of those still followed who are not censored in that row. Within
        one time, events come first, then censorings, then entries.
        """
        zero = jnp.zeros_like(self._times)
        times = jnp.tile(self._times, (1, 3))
        order = jnp.argsort(times, axis=1, stable=True)
        leaving, lost, entering = (
            jnp.take_along_axis(jnp.concatenate(parts, axis=1), order, axis=1)
            for parts in [
                (self._events, self._censored, -self._entered),
                (zero, self._censored, zero),
                (zero, zero, self._entered),
            ]
        )
        followed = jnp.cumsum(leaving[:, ::-1], axis=1)[:, ::-1]
        # Where everyone is censored, rounding must not leave a few to be followed for ever.
        kept = jnp.where(lost > 0, 1 - lost / jnp.where(lost > 0, followed, 1), 1.0)
        kept = jnp.where(kept < 8 * epsilon(kept), 0.0, kept)
        return jnp.take_along_axis(times, order, axis=1), entering, kept

    def _expected_trials(self, grid: Grid, log_success: Array, log_failure: Array) -> Array:
        # The first trial is left out of the logarithm, since it may be impossible to fail.
        log_later = grid.cumulate(log_failure.at[0].set(0))
        times, entering, kept = self._follow_up()
        since = grid.interpolate(log_later, times.ravel()).reshape(times.shape)
        joining = entering * jnp.exp(-jnp.where(entering > 0, since, 0.0))
        present = jnp.maximum(self._subjects - self._entered.sum(axis=1), 0)

        def thin(followed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            after = followed * row[0] + row[1]
            return after, followed - after

        first = jnp.exp(log_failure[0])
        start = present * jnp.prod(jnp.where(times == 0, kept, 1.0), axis=1)
        kept = jnp.where(times == 0, 1.0, kept)
        always, ending = lax.scan(thin, start * first, (kept.T, joining.T))
        ends = jnp.append(times.T, jnp.asarray(grid.top, times.dtype))
        weights = grid.runs(ends, jnp.append(ending, always.sum())).at[0].set(start.sum())
        trials = weights * jnp.exp(log_later)
        # Under a harmonic hazard all who outlast the grid succeed later, and tell only about w1.
        fall = (log_success[-1] - log_success[-2]) / jnp.diff(
            jnp.log(grid.nodes(times.dtype)[-2:])
        )[0]
        beyond = always.sum() * jnp.exp(grid.interpolate(log_later, ends[-1:])[0] - log_success[-1])
        return trials.at[-1].add(
            jnp.where((jnp.abs(fall + 1) < 0.01) & (beyond < np.inf), beyond, 0.0)
        )


def checked_times(times: Any, censored: Any, weights: Any, entry: Any) -> tuple[list[Any], Any]:
    """The four arguments of `from_times` as arrays of one shape, and which entries are sound."""
    defaults = {"times": 1.0, "censored": 0.0, "weights": 1.0, "entry": 0.0}
    arrays = {
        name: numbers(name, default if value is None else value)
        for (name, default), value in zip(
            defaults.items(), (times, censored, weights, entry), strict=True
        )
    }
    xp = jnp if is_traced(arrays) else np
    shape = common_shape(**{name: a.shape for name, a in arrays.items() if a.shape})
    last_axis("times", arrays["times"], "the subjects")
    # A column beside a row would broadcast to a square, which nobody means.
    if shape[-1] != arrays["times"].shape[-1] or shape not in [a.shape for a in arrays.values()]:
        listed = ", ".join(f"{name} has shape {a.shape}" for name, a in arrays.items() if a.shape)
        raise ValueError(f"shapes differ: {listed}")
    time, flag, weight, start = (xp.broadcast_to(xp.asarray(a), shape) for a in arrays.values())
    sound = require(_is_count(weight), "weights", weight, "finite and >= 0")
    unused = weight == 0
    if censored is not None:
        sound = sound & require(
            unused | (flag == 0) | (flag == 1), "censored", flag, "true or false"
        )
    sound = sound & require(unused | is_whole(time, 0), "times", time, "a finite whole number >= 1")
    hint = "at least 1. Does your count start at 0? Then add 1 to every time"
    sound = sound & require(unused | (time + flag > 0), "times", time, hint)
    if entry is not None:
        sound = sound & require(unused | is_whole(start, 0), "entry", start, "a whole number >= 0")
        sound = sound & require(
            unused | (start < time + flag), "entry", start, "before the subject's time"
        )
    # Rows of weight 0 keep a usable time, so that a derivative in their weight means something.
    usable = is_whole(time, 0) & (time + flag > start) & (start >= 0) & (flag * (1 - flag) == 0)
    if xp is jnp or not usable.all():
        time, flag, start = (
            xp.where(usable, a, fill) for a, fill in [(time, 1), (flag, 0), (start, 0)]
        )
    return [time, flag, weight, start], sound


def time_columns(times: Any, censored: Any, weights: Any, entry: Any) -> tuple[list[Any], Any]:
    """Times, with the weight of the events, censorings and entries at each."""
    (time, flag, weight, start), sound = checked_times(times, censored, weights, entry)
    xp = namespace(time)
    zero = xp.broadcast_to(xp.zeros((), time.dtype), time.shape)
    columns = [time, weight * (1 - flag), weight * flag, zero]
    if entry is not None:
        late = [start, zero, zero, xp.where(start > 0, weight, 0)]
        columns = [xp.concatenate(pair, axis=-1) for pair in zip(columns, late, strict=True)]
    return columns, sound


def _grouped(dtype: np.dtype, columns: list[Any], by: Any, shape: tuple[int, ...]) -> WaitingTimes:
    codes, labels = factorize("by", by)
    if codes.shape != shape:
        raise ValueError(f"by has shape {codes.shape}, but times has shape {shape}")
    codes = np.resize(codes, columns[0].shape)  # late entries are rows of their own
    group, times, totals = distinct_rows(codes, columns[0], columns[1:], len(labels))
    tables = padded(group, [times, *totals], len(labels), len(codes))
    return TimeRows.of(dtype, np.ones(len(labels), bool), tables, labels)
