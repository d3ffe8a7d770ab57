"""Waiting times held as a life table whose rows are spans of several periods."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import common_shape, is_traced, is_whole, numbers, require, round_up
from hbjax._core.types import Curve, Numbers, Operand, Pair, Values
from hbjax._numerics.elementary import epsilon, log_complement
from hbjax._numerics.margins import safe_divide
from hbjax._numerics.roots import clipped_root
from hbjax._runtime import LEAST_WIDTH
from hbjax.data._classes import Classes
from hbjax.data._forms.table import CountTable, TableForm, risk_table_of
from hbjax.data._risk import RiskTable

# Each period of a span is visited.
_LAST_PERIOD = 2**14
# Where the spans say little of it, the hazard's time scale is this share of a span: the hazard then
# falls about as t**-0.5, midway in the harmonic range. The spread is that of its logarithm.
_USUAL_SCALE = 0.2
_SCALE_SPREAD = 2.0


class Spans(NamedTuple):
    """Of those still waiting after period `start`, some succeeded within `length` more."""

    start: Array
    successes: Array
    failures: Array
    length: Array

    def log_chances(self, log_failure: Curve, widest: int) -> Pair:
        """Of success and of failure within one span. `log_failure` takes indices."""
        steps = jnp.arange(widest, dtype=self.start.dtype)
        inside = steps < self.length
        logs = log_failure(self.start + jnp.where(inside, steps, 0))
        outlasting = jnp.sum(jnp.where(inside, logs, 0.0))
        return log_complement(outlasting), outlasting


def checked_ends(periods: Numbers, shape: tuple[int, ...], from_0: bool) -> np.ndarray:
    """The last period of each span, for counts of this shape. `from_0` drops the first."""
    if is_traced(periods):
        raise TypeError("periods set the size of the work, so they must be static under jit")
    given = np.asarray(numbers("periods", periods), float)
    if given.shape[-1:] != shape[-1:] or common_shape(periods=given.shape, counts=shape) != shape:
        raise ValueError(f"periods has shape {given.shape}, but the counts have shape {shape}")
    known = is_whole(given, 0) & (given <= _LAST_PERIOD)
    require(known, "periods", given, f"a whole number from 0 to {_LAST_PERIOD:,}")
    steps = np.diff(given, prepend=-1 if from_0 else 0)
    require(steps > 0, "periods", given, "above the one before, and above 0 for events")
    if from_0:
        require(given[..., :1] == 0, "periods", given[..., :1], "0, the start")
    return given[..., int(from_0) :]


class GroupedForm(CountTable):
    """Row j of the table is the periods after `ends[j - 1]`, up to `ends[j]`."""

    _leaves = (*CountTable._leaves, "ends")
    _static = ("extent", "widest")
    ends: Array
    extent: int  # static bounds on the last period, and on the length of a span
    widest: int

    @classmethod
    def of(cls, table: TableForm, ends: np.ndarray) -> Self:
        spread = np.broadcast_to(ends[..., None, :], table.successes.shape).astype(table.dtype)
        widest = np.diff(ends, prepend=0).max(initial=1)
        static = {"extent": round_up(ends.max(initial=1)), "widest": round_up(widest)}
        return cls._make(**vars(table), ends=spread, **static)

    @property
    def most_trials(self) -> float:
        return self.extent

    @property
    def risk_rows(self) -> int:
        return self.replicates * self.extent

    def rounded(self, small: bool) -> Self:
        """Each empty span is one period long."""
        data = super().rounded(small)
        ends = np.asarray(data.ends)
        place = np.arange(1, ends.shape[-1] + 1, dtype=ends.dtype)
        ends = np.maximum.accumulate(np.maximum(ends - place, 0), axis=-1) + place
        return data._replace(ends=ends, extent=max(self.extent, LEAST_WIDTH if small else 1))

    def design_parts(self) -> Sequence[Values]:
        return *super().design_parts(), self.ends

    def spans(self) -> Spans:
        """The spans of one data set, of shape (replicates, spans)."""
        start = jnp.pad(self.ends[:, :-1], ((0, 0), (1, 0)))
        successes = self.successes + jnp.where(self.is_bad(), np.nan, 0.0)
        return Spans(start, successes, self.failures, self.ends - start)

    def span_chances(self, log_failure: Curve) -> Pair:
        """Of success and of failure in each span, given the log-probability of failing a trial."""
        each = jnp.vectorize(lambda *span: Spans(*span).log_chances(log_failure, self.widest))
        success, failure = each(*self.spans())
        return jnp.exp(success), jnp.exp(failure)

    def expected_spans(self, log_failure: Curve) -> Spans:
        """The counts expected in this design."""
        success, failure = self.span_chances(log_failure)
        kept = jnp.concatenate([self.subjects[:, None], self.retention() * failure], axis=1)
        at_risk = jnp.cumprod(kept, axis=1)[:, :-1]
        return self.spans()._replace(successes=at_risk * success, failures=at_risk * failure)

    def classes(self) -> Classes:
        """The spans, with the trials that a constant hazard within each implies."""
        start, successes, failures, length = map(jnp.ravel, self.spans())
        share = successes / jnp.where(successes > 0, successes + failures, 1)
        # Where all succeeded, as if half a subject had not.
        share = jnp.minimum(share, jnp.where(length > 1, 1 - 0.5 / (successes + failures + 1), 1))
        # With 1 - share = (1 - hazard)**length, a subject has share / hazard trials on average.
        hazard = -jnp.expm1(jnp.log1p(-jnp.minimum(share, 1 - epsilon(share))) / length)
        trials_each = jnp.where(share > 0, share / jnp.where(share > 0, hazard, 1), length)
        return Classes(successes, (successes + failures) * trials_each, start + (length - 1) / 2)

    def time_scale(self) -> Array:
        """The c for which a hazard proportional to 1 / (c + t) best explains the spans' events."""
        start, events, _, length = map(jnp.ravel, self.spans())
        exposure = self.classes().trials / length  # the mean number at risk
        lateness = jnp.log(start + length)
        mean = lambda values, weights: safe_divide(jnp.sum(weights * values), weights.sum())
        usual = jnp.log(jnp.maximum(mean(length, events), 1) * _USUAL_SCALE)

        def score(log_scale: Array) -> Array:
            """How much later the expected events fall than those seen. It rises with c."""
            expected = exposure * jnp.log1p(length / (jnp.exp(log_scale) + start))
            excess = events.sum() * (mean(lateness, expected) - mean(lateness, events))
            return excess + (log_scale - usual) / _SCALE_SPREAD**2

        return jnp.exp(clipped_root(score, usual - 8, usual + 12))

    def risk_table(self, tilt: Operand = 0.0) -> RiskTable:
        """Within a span the hazard is taken to fall as it does from span to span.

        `tilt` moves the logit of the share of a span's hazard that has passed by some period. It
        counts in full in the first span, and in others by their length over their last period.
        """
        spans = self.spans()
        periods = jnp.arange(self.extent + 1, dtype=self.dtype)[None]
        span = jnp.sum(self.ends[..., :-1, None] < periods[None], axis=1)
        start, successes, failures, length = (jnp.take_along_axis(x, span, axis=1) for x in spans)
        at_risk = successes + failures
        outlasting = failures / jnp.where(at_risk > 0, at_risk, 1)
        origin = self.time_scale() + start

        def left_after(period: Array) -> Array:
            # The share of the span's cumulative hazard, for a hazard proportional to 1 / (c + t).
            passed = jnp.log1p((period - start).clip(0, length) / origin)
            passed /= jnp.log1p(length / origin)
            passed /= passed + (1 - passed) * jnp.exp(-tilt * length / (start + length))
            # If nobody outlasts the span, that hazard is infinite, and the fall is linear.
            inside = at_risk * jnp.where(failures > 0, outlasting**passed, 1 - passed)
            later = jnp.where(period < start + length, inside, failures)
            return jnp.where(period <= start, at_risk, later)

        followed = (periods <= start + length)[:, 1:]
        before = jnp.where(followed, left_after((periods - 1).clip(0))[:, 1:], 0)
        after = jnp.where(followed, left_after(periods)[:, 1:], 0)
        return risk_table_of(before - after, after, self.unstarted)

    def tilted_hazard(self, tilt: Array) -> Array:
        return self.risk_table(tilt).hazard

    def inside_a_span(self, period: Array) -> Array:
        start, successes, _, length = self.spans()
        return jnp.any((start < period) & (period < start + length) & (successes > 0))

    def shown_by(self, last: Values) -> Values:
        return np.asarray(self.ends) <= last[..., None]
