"""How an outlook answers."""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol, Self

import jax
import numpy as np
from jax import Array

from hbjax._core.checks import dtype_of, is_traced, largest, static_size
from hbjax._core.labels import Labelled
from hbjax._core.types import Output, Values
from hbjax._results import Figures, student_quantile
from hbjax._runtime import Cost, Static, cores_after, for_each, hosted
from hbjax.data import Cohorts, WaitingTimes, ledger_of
from hbjax.forecasting._ask import Asked
from hbjax.forecasting._calendar import kernels
from hbjax.forecasting._calendar.ahead import ChurnModel, step_ends
from hbjax.forecasting._calendar.cells import Clock
from hbjax.forecasting._calendar.covariates import Slopes
from hbjax.forecasting._calendar.effects import Effects
from hbjax.forecasting._calendar.kernels import Inputs
from hbjax.forecasting._calendar.kinds import Kinds
from hbjax.forecasting._result import Forecast
from hbjax.forecasting._waiting.customers import MOST_DATES, Staying, Terms
from hbjax.forecasting._waiting.steady import NO_CALENDAR
from hbjax.forecasting._wording import Question

# Payments count until the discount has shrunk them by exp(-this).
_DISCOUNTED_AWAY = 20
# The number of dates is rounded up to a multiple of this, so that like questions share a program.
_DATES_STEP = 16
_CARRIED_FORWARD = (
    "The triangle does not follow its older cohorts to the last date, so the starting count is "
    "an estimate too."
)


class AnyOutlook(Labelled, Protocol):
    """An `Outlook`, or one at some rows."""

    @property
    def data(self) -> Cohorts | WaitingTimes: ...

    @property
    def _effects(self) -> Effects: ...

    @property
    def _slopes(self) -> Slopes | None: ...

    def _kinds(self, price: str | None) -> Kinds | None: ...


@dataclasses.dataclass(frozen=True)
class OutlookWaits(Asked[AnyOutlook]):
    """The answerer for `Cohorts`, an `Outlook` and its rows."""

    rows: Values | None = None  # the centred covariates of new customers, if it is for those
    price: str | None = None  # the column by which each customer counts

    @property
    def dtype(self) -> np.dtype:
        return dtype_of(self.source.data)

    @property
    def question(self) -> Question:
        title = "The share still active, of those who join now"
        return Question(title, f"after {self.period}", True, verb="keeps", unit="points")

    @property
    def period(self) -> str:
        return getattr(self.source.data, "period", "period")

    @property
    def notes_on_base(self) -> tuple[str, ...]:
        data = self.source.data
        if not isinstance(data, Cohorts):
            return (NO_CALENDAR,)
        has_uncounted = not is_traced(data) and np.isnan(data.active).any()
        return (_CARRIED_FORWARD,) if has_uncounted else ()

    def dates(self, periods: int) -> tuple[str, ...]:
        """The last date and the next so many, if they are known."""
        data = self.source.data
        days = ledger_of(data).dates(np.arange(periods + 1)) if isinstance(data, Cohorts) else None
        return () if days is None else tuple(map(str, days))

    def priced(self, column: str) -> Self:
        """The same answerer, counting each customer by their price in this column."""
        if self.rows is not None:
            raise TypeError(f"price is {column!r}; for new rows, give the prices themselves")
        return dataclasses.replace(self, price=column)

    def answer(self, figures: Figures, horizon: Any, question: Question) -> Forecast:
        return super().answer(figures, horizon, question._replace(by_outlook=True))

    def at(self, period: Values) -> Figures:
        """The share of those who join now that is left after these periods."""
        reach = largest(period)
        ends = step_ends(np.inf if reach is None else reach, self.dtype)
        inputs = self._inputs(self._kinds(of_base=False), ends, None)
        return self._ask(kernels.share_after, inputs, self.rows, period)

    def staying(self, ahead: Values, new: Values | None) -> Staying:
        """The amount active on each of the next dates, if so many join in each period."""
        kinds = self._kinds(of_base=True)
        why = "each has its own churn. Count in longer periods"
        count = static_size("periods", len(ahead), 1, MOST_DATES, why)
        width = math.ceil(count / _DATES_STEP) * _DATES_STEP
        ends = np.arange(width + 1, dtype=self.dtype)

        def by_data_set(xp: ModuleType, new: Array) -> Array:
            """The sign-ups, with the dates on the last axis and filled up to `width`."""
            spare = [(0, 0)] * (new.ndim - 1) + [(0, width - count)]
            return xp.pad(xp.moveaxis(new, 0, -1), spare)

        joining = None if new is None else hosted(by_data_set)(new)
        cohorts = self._size + (0 if new is None else width)
        inputs = self._inputs(kinds, ends, joining)
        return self._ask(kernels.staying, inputs, None, ahead, cohorts=cohorts)

    def payments(self, of_base: bool, terms: Terms) -> Figures:
        """The discounted payments of the active customers, or of one who joins now."""
        inputs = self._inputs(self._kinds(of_base), self._ends_for(terms), terms.factors)
        static = of_base, terms.endless
        cohorts = self._size if of_base else 1
        return self._ask(
            kernels.payments, inputs, self.rows, terms.discount, static=static, cohorts=cohorts
        )

    def own_leaving(self, ages: Values, covariates: Values | None, ahead: int) -> Figures:
        """The chance of each of some active customers to leave within so many periods."""
        inputs = self._inputs(None, step_ends(ahead, self.dtype), None)
        within = np.asarray(ahead, self.dtype)
        return self._ask(kernels.own_leaving, inputs, covariates, ages, within)

    def own_payments(self, ages: Values, covariates: Values | None, terms: Terms) -> Figures:
        """The discounted payments of each of some active customers."""
        inputs = self._inputs(None, self._ends_for(terms), terms.factors)
        points = ages, terms.discount
        return self._ask(kernels.own_payments, inputs, covariates, *points, static=(terms.endless,))

    @property
    def _size(self) -> int:
        return self.source._effects.counted.shape[-1]

    def _kinds(self, of_base: bool) -> Kinds | None:
        if self.rows is None:
            return self.source._kinds(self.price)
        if of_base:
            raise TypeError(
                "outlook.at(rows) is for customers who have yet to join. For the active ones, pass "
                "the outlook itself, or use its score and worth"
            )
        return None

    def _ends_for(self, terms: Terms) -> np.ndarray:
        """The ends of steps that cover all the payments that matter."""
        reach = 0.0 if terms.factors is None else len(terms.factors)
        if terms.endless:
            rate = 0 if is_traced(terms.discount) else np.min(terms.discount, initial=1)
            reach = max(reach, _DISCOUNTED_AWAY / math.log1p(rate) if rate > 0 else np.inf)
        return step_ends(reach, self.dtype)

    def _inputs(self, kinds: Kinds | None, ends: Values, by_period: Values | None) -> Inputs:
        t = np.asarray(student_quantile(self.level), self.dtype)
        model = ChurnModel(self.source._effects, self.source._slopes, self.z, t)
        return Inputs(model, kinds, ends, by_period)  # type: ignore[arg-type]

    def _ask(
        self,
        kernel: Callable[..., Output],
        inputs: Inputs,
        covariates: Values | None,
        *points: Values,
        static: Static = (),
        cohorts: int = 1,
    ) -> Output:
        """`kernel(clock, *static, inputs, covariates, *points)` for each data set."""
        effects, slopes, *_ = inputs.model
        kinds = inputs.given_kinds
        rank = effects.oldest.ndim
        vectors = jax.tree.leaves((inputs.ends, inputs.by_period, covariates))
        # For each array, the number of its last axes that a kernel gets whole. z and t have none.
        cores = *cores_after(rank, (effects, slopes)), 0, 0, *cores_after(rank, kinds)
        cores += (1,) * len(vectors)
        rows = cohorts * (1 if kinds is None else kinds.amounts.shape[-1])
        cost = Cost(point=rows * len(inputs.ends) + self._size, member=self._size**2)
        static = Clock.of(self.source.data), *static
        return for_each(kernel, static, inputs, covariates, *points, cores=cores, cost=cost)
