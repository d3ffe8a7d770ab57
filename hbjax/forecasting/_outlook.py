"""`outlook`, and its result."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from hbjax._core.checks import confidence_level, is_traced, numbers, require, static_size
from hbjax._core.frames import column_of
from hbjax._core.labels import Labels, row_names
from hbjax._core.pytree import Node
from hbjax._core.text import Parts, counted, printable
from hbjax._core.types import Numbers, Shape, Values
from hbjax._parametric import non_negative
from hbjax._results import MOST_LISTED, Batched, Figures, Selection
from hbjax._runtime import hosted, on_host
from hbjax.data import Cohorts, Log, WaitingTimes, distinct
from hbjax.forecasting._calendar.answers import OutlookWaits
from hbjax.forecasting._calendar.covariates import Slopes
from hbjax.forecasting._calendar.effects import Effects
from hbjax.forecasting._calendar.findings import findings, table_of
from hbjax.forecasting._calendar.fitting import Covariates, columns_of, effects_of, effects_with
from hbjax.forecasting._calendar.kinds import Kinds
from hbjax.forecasting._result import Forecast, Question
from hbjax.forecasting._terms import checked_terms
from hbjax.inference import Design

_NO_LOG = (
    "needs the single customers, and this base has none. Build it with Cohorts.from_dates or "
    "from a log, and do not pass it through jit"
)


class Outlook(Batched, Node):
    """What moves the churn of a base. Every question takes it, and `summary()` puts it in words.

    Attributes:
        data: The `Cohorts` or `WaitingTimes` that it was fitted to.

    Example:
        >>> import hbjax as hb
        >>> found = hb.outlook(hb.datasets.retention())
        >>> hb.forecast(found, 20).estimate.round(2).tolist()
        [0.13, 0.32]
    """

    _leaves = ("data", "_effects", "_slopes")
    _static = ("_design",)
    data: Cohorts | WaitingTimes
    _effects: Effects
    _slopes: Slopes | None
    _design: Design | None
    # The formula's columns for each customer of the log, with which they stay on the host.
    _matrix: np.ndarray | None = None

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of groups; () for one base."""
        return self._effects.oldest.shape

    @property
    def _labels(self) -> Labels | None:  # type: ignore[override]
        return self.data._labels

    @property
    def _dtype(self) -> np.dtype:
        return self.data._dtype

    @property
    def cycle(self) -> Values:
        """The periods from one renewal to the next, as given or as found; 1 if there are none."""
        return hosted(lambda _, cycle: cycle.astype(np.int32))(self._effects.renewals.cycle)

    def _log_for(self, what: str) -> Log:
        log = getattr(self.data, "_log", None)
        if log is None or (self._slopes is not None and self._matrix is None):
            raise TypeError(f"{what} {_NO_LOG}")
        return log

    def _groups(self) -> list["Outlook"]:
        """Each group's fit, in the order of the flattened batch. Their data are not picked."""
        fitted = on_host((self._effects, self._slopes))
        parts = (
            jax.tree.map(lambda x, at=at: x[at], fitted) for at in np.ndindex(self.batch_shape)
        )
        return [self._replace(_effects=effects, _slopes=slopes) for effects, slopes in parts]

    def _kinds(self, price: str | None) -> Kinds | None:
        """None if customers differ only in their age."""
        if price is None and self._slopes is None:
            return None
        log = self._log_for("a formula" if price is None else "a column of prices")
        prices = np.ones(len(log.age))
        if price is not None:
            prices = _prices(log, price, log.is_active | self._joined_lately(log))

        def of_group(number: int, group: Outlook) -> Kinds:
            own = log.group == number
            matrix = None if self._matrix is None else self._matrix[own]
            who = log.age[own], log.is_active[own], self._joined_lately(log)[own]
            size = len(group._effects.counted)
            return Kinds.of_customers(*who, prices[own], size, matrix, group._slopes)

        joined = lambda *x: np.reshape(x, self.batch_shape + x[0].shape).astype(self._dtype)
        return jax.tree.map(joined, *(of_group(*found) for found in enumerate(self._groups())))

    def _joined_lately(self, log: Log) -> np.ndarray:
        """Within the recent periods, counted back from each group's last sign-up."""
        recent = np.ravel(self._effects.recent)
        newest = np.full(len(recent), log.age.max(initial=0))
        np.minimum.at(newest, log.group, log.age)
        return log.age < (newest + recent)[log.group]

    def _by_customer(
        self, log: Log, level: float, ask: Callable[[OutlookWaits, Values, Values | None], Figures]
    ) -> Figures:
        """`ask(answerer, ages, covariates)` for the active customers, in the order of the log."""
        active = np.flatnonzero(log.is_active)
        if not len(active):
            raise ValueError("nobody is active on the last date")
        places, parts = [], []
        for number, group in enumerate(self._groups()):
            own = active[log.group[active] == number]
            rows = log.age[own, None]
            if self._matrix is not None and group._slopes is not None:
                rows = np.hstack([rows, self._matrix[own] - group._slopes.means])
            if len(own):  # customers who are alike get one answer
                firsts, kind = distinct(rows)
                rows = rows[firsts].astype(self._dtype)
                covariates = None if self._slopes is None else rows[:, 1:]
                found = ask(OutlookWaits(group, confidence_level(level)), rows[:, 0], covariates)
                parts.append(jax.tree.map(lambda x, kind=kind: x[kind], on_host(found)))
                places.append(own)
        order = np.argsort(np.concatenate(places))
        return jax.tree.map(lambda *x: np.concatenate(x)[order], *parts)

    def _for_customers(self, log: Log, figures: Figures, level: float, words: Question) -> Forecast:
        words = words._replace(by_outlook=True, rows=log.roles.get("id", "id"))
        ids = tuple(log.ids[log.is_active].tolist())
        return Forecast._of(jax.device_put(figures), None, level, words, 1, ids)

    def score(self, horizon: int, level: float = 0.95) -> Forecast:
        """Each active customer's chance to leave within the next `horizon` periods.

        Args:
            horizon: One whole number of periods, counted from the last date.
            level: The coverage aimed at, for the chance.

        Returns:
            A `Forecast` with a figure for each active customer, in the order of the frame. Its
            labels are the ids, by which `to_frame()` is keyed.

        Example:
            >>> import hbjax as hb
            >>> log = hb.datasets.made_up_log()
            >>> base = hb.Cohorts.from_dates("start", "end", data=log, until="2025-06-30")
            >>> hb.outlook(base).score(3).estimate.shape == (base.active,)
            True
        """
        log = self._log_for("score")
        ahead = static_size("horizon", horizon, 1)
        figures = self._by_customer(log, level, lambda one, *who: one.own_leaving(*who, ahead))
        within = counted(ahead, OutlookWaits(self, level).period)
        words = Question(f"The chance to leave within {within}", percent=True, unit="points")
        return self._for_customers(log, figures, level, words)

    def worth(
        self,
        price: Numbers | str,
        discount: float,
        level: float = 0.95,
        *,
        horizon: int | None = None,
        schedule: Numbers | None = None,
    ) -> Forecast:
        """The present value of each active customer, from the period that they are starting on.

        Args:
            price: The margin for one period: a number, the name of a column, or one for each
                active customer.
            discount: One rate for a period, as in `lifetime_value`.
            level: The coverage aimed at, for the mean value.
            horizon: Count only each customer's next so many payments.
            schedule: Factors for each customer's next payments.

        Returns:
            A `Forecast` as that of `score`. Its total is `base_value`.

        Example:
            >>> import hbjax as hb
            >>> log = hb.datasets.made_up_log()
            >>> base = hb.Cohorts.from_dates("start", "end", data=log, until="2025-06-30")
            >>> hb.outlook(base).worth(20, 0, horizon=1).estimate[:3].tolist()
            [20.0, 20.0, 20.0]
        """
        log = self._log_for("worth")
        source = OutlookWaits(self, level)
        if isinstance(price, str):
            price = _prices(log, price, log.is_active)[log.is_active]
        prices = source.argument("price", price, non_negative)
        if prices.shape not in ((), (log.is_active.sum(),)):
            raise ValueError(
                f"price has shape {prices.shape}, but must be a number, the name of a column, or "
                f"one for each of the {log.is_active.sum():,} active customers"
            )
        terms = checked_terms(source, discount, horizon, schedule)
        if terms.discount.ndim:
            raise ValueError(f"discount has shape {terms.discount.shape}, but must be one rate")
        figures = self._by_customer(log, level, lambda one, *who: one.own_payments(*who, terms))
        words = Question("The value of each active customer", verb="is worth")
        return self._for_customers(log, figures.times(np, np.asarray(prices)), level, words)

    def at(self, rows: Any) -> "OutlookRows":
        """Customers who join now and have these covariates, as a source for any question.

        Args:
            rows: A frame or a dict with the formula's columns.

        Returns:
            A source with a data set for each row, labelled by the frame's index.

        Example:
            >>> import hbjax as hb
            >>> log = hb.datasets.made_up_log()
            >>> base = hb.Cohorts.from_dates("start", "end", data=log, until="2025-06-30")
            >>> plans = hb.outlook(base, "plan").at({"plan": ["basic", "pro"]})
            >>> hb.forecast(plans, 6).estimate.round(1).tolist()
            [0.6, 0.7]
        """
        if self._design is None or self._slopes is None:
            raise TypeError("this outlook has no formula, so all new customers are alike")
        if self.batch_shape:
            first = (self.labels or [0])[0]
            raise TypeError(
                f"each group has its own fit; pick one, as in found[{first!r}].at(rows)"
            )
        matrix = self._design.matrix(rows)[:, columns_of(self._design)]
        covariates = (matrix - np.asarray(self._slopes.means)).astype(self._dtype)
        labels = tuple(rows.index.tolist()) if hasattr(rows, "iloc") else None
        return OutlookRows._make(_outlook=self, _covariates=covariates, _labels=labels)

    def _picked(self, selection: Selection) -> Self:
        effects, slopes = selection.of((self._effects, self._slopes))
        if not isinstance(self.data, Cohorts):
            data = self.data[selection.where].with_labels(selection.labels)
            return self._replace(data=data, _effects=effects)
        picked = self._replace(_effects=effects, _slopes=slopes)
        if self._matrix is not None and self.data._log is not None:
            groups = np.arange(np.prod(self.batch_shape, dtype=int)).reshape(self.batch_shape)
            kept = np.isin(self.data._log.group, groups[selection.where])
            picked = picked._replace(_matrix=self._matrix[kept])
        return picked._replace(data=self.data._picked(selection.where, selection.labels))

    @property
    def _names(self) -> list[str]:
        """Those of the formula's columns."""
        design = self._design
        return [] if design is None else [design.names[i] for i in columns_of(design)]

    def _columns(self) -> dict[str, np.ndarray]:
        return table_of(on_host(self._effects), on_host(self._slopes), self._names)

    def _findings(self) -> list[list[str]]:
        """The sentences about each of the first groups."""
        first = self[:MOST_LISTED] if self.batch_shape[:1] > (MOST_LISTED,) else self
        groups = first._groups()[:MOST_LISTED]
        return [findings(self.data, x._effects, x._slopes, self._design) for x in groups]

    def _parts(self) -> Parts:
        parts: Parts = [f"What moves churn in {self.data!r}"]
        found = self._findings()
        names = row_names(self, MOST_LISTED) if self.batch_shape else [None]
        for name, sentences in zip(names, found, strict=True):
            parts += sentences if name is None else [f"{name}: {' '.join(sentences)}"]
        if (count := int(np.prod(self.batch_shape))) > MOST_LISTED:
            parts.append(f"These are the first {MOST_LISTED} of {count:,}; to_frame() has all.")
        return parts


class OutlookRows(Batched, Node):
    """Customers who join now, each with their own covariates."""

    _leaves = ("_outlook", "_covariates")
    _static = ("_labels",)
    _outlook: Outlook
    _covariates: Values  # less their means

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of rows."""
        return self._covariates.shape[:-1]

    @property
    def data(self) -> Cohorts | WaitingTimes:
        """What the outlook was fitted to."""
        return self._outlook.data

    @property
    def _dtype(self) -> np.dtype:
        return self._outlook._dtype

    @property
    def _effects(self) -> Effects:
        return self._outlook._effects

    @property
    def _slopes(self) -> Slopes | None:
        return self._outlook._slopes

    def _kinds(self, price: str | None) -> None:
        return None

    def _picked(self, selection: Selection) -> Self:
        return self._replace(_covariates=selection.of(self._covariates), _labels=selection.labels)

    def _columns(self) -> dict[str, np.ndarray]:
        assert self._slopes is not None
        matrix = np.asarray(self._covariates) + np.asarray(self._slopes.means)[None]
        return {name: matrix[..., i].ravel() for i, name in enumerate(self._outlook._names)}

    def _parts(self) -> Parts:
        rows = counted(int(np.prod(self.batch_shape)), "new customer")
        return [f"{rows} of an outlook. Pass it to forecast or lifetime_value."]


def _prices(log: Log, column: str, needed: np.ndarray) -> np.ndarray:
    if log.frame is None:
        raise TypeError(f"price is {column!r}, which names a column: pass data=frame to from_dates")
    name = f"column {printable(column)!r}"
    prices = np.broadcast_to(numbers(name, column_of(log.frame, column)), needed.shape)
    require(~needed | non_negative(name, prices).holds, name, prices, "a price: finite and >= 0")
    return np.where(needed, prices, 0)


def outlook(
    data: Cohorts | WaitingTimes, formula: str | None = None, *, cycle: int | None = None
) -> Outlook:
    """Fit one model of churn by age, renewals, season, calendar, cohort and covariates.

    The odds of leaving at age m start as the paper's w1 / (w2 + m - 1). Each effect multiplies
    them, and is shrunk toward none by as much as the data leave it in doubt. Nothing is drawn at
    random. Without a formula it works under `jit` and `vmap`.

    Args:
        data: `Cohorts`; or `WaitingTimes`, which have ages and renewals but no calendar. Each
            group of a batch gets its own fit.
        formula: Columns of the frame that `Cohorts.from_dates` got, as in "plan + age". It runs
            as Python. They must have been known when the customer joined: one that changes before
            a customer leaves makes the past look easier to forecast than the future is.
        cycle: A contract's length in periods, or 1 for none. By default it is found from the data.

    Returns:
        An `Outlook`, which is a source for every question and can be saved.

    Example:
        >>> import hbjax as hb
        >>> log = hb.datasets.made_up_log()
        >>> base = hb.Cohorts.from_dates("start", "end", data=log, until="2025-06-30")
        >>> int(outlook(base, "plan").cycle)
        12
    """
    if not isinstance(data, Cohorts | WaitingTimes):
        given = getattr(data, "_title", type(data).__name__)
        raise TypeError(f"outlook needs Cohorts or WaitingTimes, not {given}")
    length = np.asarray(0 if cycle is None else static_size("cycle", cycle, 1))
    if formula is None:
        effects = effects_of(data, length)
        return Outlook._make(data=data, _effects=effects, _slopes=None, _design=None)
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'plan + age', not {type(formula).__name__}")
    if not isinstance(data, Cohorts) or data._log is None or is_traced(data):
        raise TypeError(f"a formula {_NO_LOG}")
    covariates = Covariates.of(formula, data._log)
    effects, slopes = effects_with(covariates, data, data._log, length)
    design, matrix = covariates
    return Outlook._make(
        data=data, _effects=effects, _slopes=slopes, _design=design, _matrix=matrix
    )
