"""The likelihood of times known only to a span of periods: S(from) - S(to) for each.

It has no structure to exploit, so every model goes through the search of the custom ones.
"""

from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Arrays, Curve, Params
from hbjax._likelihoods.base import Estimate
from hbjax._likelihoods.cells import Cells
from hbjax._likelihoods.custom.likelihood import CustomLikelihood
from hbjax._likelihoods.custom.surface import CustomSurface, StartingPoints, listed
from hbjax._likelihoods.custom.table import Rows
from hbjax._numerics.elementary import log, times_log
from hbjax._solver import Optimum, Point, Status
from hbjax.data import GroupedForm, Spans, class_edges, class_totals
from hbjax.laws import rule_of
from hbjax.models import CustomTrials, HarmonicTrials, Model, Weighted


def _log_failure(model: Model) -> Curve:
    return lambda index: rule_of(model).log_chances(index, quick=True)[1]


def _term(model: Model, span: Spans, widest: int) -> Array:
    success, failure = span.log_chances(_log_failure(model), widest)
    return times_log(span.successes, success) + times_log(span.failures, failure)


def _flat(spans: Spans) -> Spans:
    """In one row. An empty span becomes the first period, where any model has a probability."""
    start, successes, failures, length = map(jnp.ravel, spans)
    empty = (successes == 0) & (failures == 0)
    return Spans(jnp.where(empty, 0, start), successes, failures, jnp.where(empty, 1, length))


class _GroupedSurface(CustomSurface):
    """Its rows hold the start of a span as their trial, and its length as their runs."""

    _static = (*CustomSurface._static, "widest")
    widest: int

    @classmethod
    def of_spans(cls, model: Any, data: GroupedForm, fixed: Params, guesses: tuple) -> Self:
        start, successes, failures, length = _flat(data.spans())
        used = (successes != 0) | (failures != 0)
        surface = cls.of(model, Rows(start, successes, failures, length * used), fixed, guesses)
        ends = jnp.sort(jnp.where(used, start + length, 0))
        distinct = jnp.sum(jnp.diff(ends, prepend=0) > 0, dtype=np.int32)
        return surface._replace(widest=data.widest, distinct=distinct)

    def row_logs(self, row: Rows, model: Any) -> Arrays:
        start, successes, failures, length = cast(Arrays, row)
        span = Spans(start, successes, failures, jnp.maximum(length, 1))
        return span.log_chances(_log_failure(model), self.widest)

    def usual_starts(self) -> StartingPoints:
        """For the harmonic model: hazards that fall fast, moderately and hardly at all."""
        if self.model is not HarmonicTrials or self.fixed:
            return super().usual_starts()
        start, successes, failures, length = cast(Arrays, self.table)
        last = jnp.max(start + length, axis=0)
        trials = successes / 2 + failures

        def of_the_right_level(w2: Array) -> Point:
            expected = jnp.sum(trials * jnp.log1p(length / (w2[None] + start)), axis=0)
            return self.locate((self.scale / expected, w2))[1]

        weights = 10 * last, jnp.full_like(last, 0.1), jnp.sqrt(last)
        return listed(*((~self.bad, of_the_right_level(w2)) for w2 in weights))

    def verdict(self, best: Optimum) -> Optimum:
        best = super().verdict(best)
        if self.model is not HarmonicTrials or self.fixed:
            return best
        endless = (best.covariance[0] == 0) & (best.covariance[2] == 0) & (best.parameters[0] > 1)
        endless &= (best.parameters[1] > 1) & (self.distinct > 1) & (self.table.failures.sum(0) > 0)
        constant = endless & (best.status == Status.DEGENERATE)
        return best._replace(status=jnp.where(constant, Status.CONSTANT_RATE, best.status))


class GroupedLikelihood(CustomLikelihood):
    def statistics(self, model: Any, data: Any) -> Any:
        return _flat(data.spans()), data.widest

    def loglik(self, model: Model, statistics: Any) -> Array:
        spans, widest = statistics
        return jax.vmap(lambda span: _term(model, span, widest))(spans).sum()

    def expected_statistics(self, model: Model, data: Any) -> Any:
        expected = data.expected_spans(_log_failure(model))
        return _flat(expected), data.widest

    def cells(self, model: Model, data: Any) -> Cells:
        spans = _flat(data.spans())
        edges = class_edges(data.most_trials, data.dtype)
        success, failure = map(jnp.ravel, data.span_chances(_log_failure(model)))
        ends = spans.start + spans.length
        trials = spans.successes + spans.failures
        expected = trials * success
        total = lambda count: class_totals(edges, ends - 1, jnp.where(trials == 0, 0, count))
        last = jnp.minimum(edges[1:], ends.max())
        return Cells(total(spans.successes), total(expected), total(expected * failure), last)

    def deviance(self, model: Model, data: Any) -> Array:
        spans = _flat(data.spans())
        trials = jnp.maximum(spans.successes + spans.failures, jnp.finfo(data.dtype).tiny)
        best = sum(times_log(count, log(count / trials)) for count in spans[1:3])
        return 2 * (jnp.sum(best) - self.loglik(model, (spans, data.widest)))

    def surface(self, model: Any, data: Any, fixed: Params) -> _GroupedSurface:
        if issubclass(model, Weighted) and "w" in fixed:
            raise ValueError("with spans of periods, a fit can hold w1 or w2, but not their sum w")
        return _GroupedSurface.of_spans(model, data, fixed, self.guesses)

    def rows(self, model: Any, data: Any) -> int:
        return data.replicates * data.most_trials

    cell_rows = rows

    def prepared(self, model: Any, data: Any) -> Any:
        return data

    def check(self, model: Any, data: Any, fixed: Params, found: Estimate) -> None:
        if issubclass(model, CustomTrials):
            super().check(model, data, fixed, found)
