"""The likelihood of times known only to a span of periods: S(from) - S(to) for each.

It has no structure to exploit, so every model goes through the search of the custom ones.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Curve, Pair, Params, Tree
from hbjax._likelihoods.cells import Cells
from hbjax._likelihoods.custom.searched import SearchedLikelihood
from hbjax._likelihoods.custom.surface import (
    CustomSurface,
    Guess,
    StartingPoints,
    Term,
    Weigh,
    listed,
)
from hbjax._numerics.elementary import log, times_log
from hbjax._parametric import model_at
from hbjax._solver import Optimum, Point, Status
from hbjax.data import GroupedForm, Spans, class_edges, class_totals
from hbjax.laws import rule_of
from hbjax.models import HarmonicTrials, Model, Weighted


class SpanCounts(NamedTuple):
    """All that the likelihood needs of one data set."""

    spans: Spans  # in one row
    widest: int  # a static bound on their lengths

    @classmethod
    def of(cls, spans: Spans, widest: int) -> Self:
        """An empty span becomes the first period, where any model has a probability."""
        start, successes, failures, length = map(jnp.ravel, spans)
        empty = (successes == 0) & (failures == 0)
        start = jnp.where(empty, 0, start)
        return cls(Spans(start, successes, failures, jnp.where(empty, 1, length)), widest)


def _log_failure(model: Model) -> Curve:
    """From an index to the log-probability of failing there."""
    return lambda index: rule_of(model).log_chances(index, quick=True)[1]


def _is_used(spans: Spans) -> Array:
    return (spans.successes != 0) | (spans.failures != 0)


class SpanSurface(CustomSurface):
    """Its rows are spans of periods."""

    _leaves = (*CustomSurface._leaves, "spans")
    _static = (*CustomSurface._static, "widest")
    spans: Spans
    widest: int

    @classmethod
    def of(
        cls, model: type[Model], counts: SpanCounts, fixed: Params, guesses: tuple[Guess, ...]
    ) -> Self:
        """The surface of one data set."""
        used_first = jnp.argsort(~_is_used(counts.spans), stable=True)
        spans = jax.tree.map(lambda column: column[used_first], counts.spans)
        used = _is_used(spans)
        surface = cls._with_rows(
            model, fixed, guesses, used, spans.successes.sum(), spans=spans, widest=counts.widest
        )
        # Replicates repeat their spans, so it is the distinct ends that tell parameters apart.
        ends = jnp.sort(jnp.where(used, spans.start + spans.length, 0))
        return surface._replace(distinct=jnp.sum(jnp.diff(ends, prepend=0) > 0, dtype=np.int32))

    def _summed(self, fn: Callable[[Term], Tree], weigh: Weigh, count: Array) -> Tree:
        def log_chances(span: Spans, model: Model) -> Pair:
            return span.log_chances(_log_failure(model), self.widest)

        def of_row(*columns: Array) -> Tree:
            span = Spans(*columns)
            span = span._replace(length=jnp.maximum(span.length, 1))  # a row of padding has none

            def term(x: Point) -> Array:
                model = model_at(self.model, self.parameters_at(x))
                log_success, log_failure = jax.vmap(log_chances)(span, model)
                total = weigh(span.successes, log_success) + weigh(span.failures, log_failure)
                return jnp.where(_is_used(span), total, 0.0)

            return fn(term)

        return self.sum_rows(of_row, self.spans, count)

    @property
    def _is_plain_harmonic(self) -> bool:
        return self.model is HarmonicTrials and not self.fixed

    def usual_starts(self) -> StartingPoints:
        """For the harmonic model: hazards that fall fast, moderately and hardly at all."""
        if not self._is_plain_harmonic:
            return super().usual_starts()
        start, successes, failures, length = self.spans
        last = jnp.max(start + length, axis=0)
        at_risk = successes / 2 + failures

        def of_the_right_level(w2: Array) -> Point:
            # A span's hazards add up to about w1 log(1 + length / (w2 + start)).
            events_per_w1 = jnp.sum(at_risk * jnp.log1p(length / (w2[None] + start)), axis=0)
            return self.locate((self.scale / events_per_w1, w2))[1]

        weights = 10 * last, jnp.full_like(last, 0.1), jnp.sqrt(last)
        return listed(*((~self.bad, of_the_right_level(w2)) for w2 in weights))

    def verdict(self, best: Optimum) -> Optimum:
        """Harmonic weights that both run to infinity are a constant rate, if the data show one."""
        best = super().verdict(best)
        if not self._is_plain_harmonic:
            return best
        w1, w2 = best.parameters
        w1_variance, _, w2_variance = best.covariance
        both_infinite = (w1_variance == 0) & (w2_variance == 0) & (w1 > 1) & (w2 > 1)
        shows_a_rate = (self.distinct > 1) & (self.spans.failures.sum(axis=0) > 0)
        constant = both_infinite & shows_a_rate & (best.status == Status.DEGENERATE)
        return best._replace(status=jnp.where(constant, Status.CONSTANT_RATE, best.status))


class GroupedLikelihood(SearchedLikelihood[Model, GroupedForm, SpanCounts]):
    """Each span is a binomial trial, whose failure is the product of its periods' failures."""

    def statistics(self, model: type[Model], data: GroupedForm) -> SpanCounts:
        return SpanCounts.of(data.spans(), data.widest)

    def loglik(self, model: Model, statistics: SpanCounts) -> Array:
        def term(span: Spans) -> Array:
            success, failure = span.log_chances(_log_failure(model), statistics.widest)
            return times_log(span.successes, success) + times_log(span.failures, failure)

        return jax.vmap(term)(statistics.spans).sum()

    def expected_statistics(self, model: Model, data: GroupedForm) -> SpanCounts:
        return SpanCounts.of(data.expected_spans(_log_failure(model)), data.widest)

    def cells(self, model: Model, data: GroupedForm) -> Cells:
        spans = self.statistics(type(model), data).spans
        edges = class_edges(data.most_trials, data.dtype)
        success, failure = map(jnp.ravel, data.span_chances(_log_failure(model)))
        ends = spans.start + spans.length
        trials = spans.successes + spans.failures
        expected = trials * success
        total = lambda count: class_totals(edges, ends - 1, jnp.where(trials == 0, 0, count))
        last = jnp.minimum(edges[1:], ends.max())
        return Cells(total(spans.successes), total(expected), total(expected * failure), last)

    def deviance(self, model: Model, data: GroupedForm) -> Array:
        """Twice the log-likelihood by which a free chance for each span beats the model."""
        counts = self.statistics(type(model), data)
        outcomes = counts.spans.successes, counts.spans.failures
        trials = jnp.maximum(jnp.add(*outcomes), jnp.finfo(data.dtype).tiny)
        saturated = sum(times_log(count, log(count / trials)) for count in outcomes)
        return 2 * (jnp.sum(saturated) - self.loglik(model, counts))

    def surface(self, model: type[Model], data: GroupedForm, fixed: Params) -> SpanSurface:
        if issubclass(model, Weighted) and "w" in fixed:
            raise ValueError("with spans of periods, a fit can hold w1 or w2, but not their sum w")
        return SpanSurface.of(model, self.statistics(model, data), fixed, self.guesses)

    def rows(self, model: type[Model], data: GroupedForm) -> int:
        return data.replicates * data.extent

    cell_rows = rows
