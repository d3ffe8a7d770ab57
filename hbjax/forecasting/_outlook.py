"""`outlook`, and its result."""

from __future__ import annotations

import itertools
import operator
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from hbjax._core.checks import confidence_level, dtype_of, is_traced, static_size
from hbjax._core.labels import Labels, labels_of, row_names
from hbjax._core.pytree import Node
from hbjax._core.text import Parts, counted
from hbjax._core.types import Numbers, Shape, Values
from hbjax._parametric import non_negative
from hbjax._results import MOST_LISTED, Batched, Figures, Selection
from hbjax._runtime import hosted, on_host
from hbjax.data import Cohorts, Log, WaitingTimes, ledger_of
from hbjax.forecasting._basis import MESSAGES_ON, Basis
from hbjax.forecasting._calendar.answers import OutlookWaits
from hbjax.forecasting._calendar.covariates import Slopes
from hbjax.forecasting._calendar.effects import Effects
from hbjax.forecasting._calendar.findings import findings, table_of
from hbjax.forecasting._calendar.fitting import (
    Covariates,
    covariate_places,
    effects_of,
    effects_with,
)
from hbjax.forecasting._calendar.kinds import Kinds
from hbjax.forecasting._calendar.members import GroupFit, Membership
from hbjax.forecasting._calendar.rows import OutlookRows
from hbjax.forecasting._result import Forecast, forecast_of
from hbjax.forecasting._terms import checked_terms
from hbjax.forecasting._wording import Question
from hbjax.inference import MatrixSpec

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
        [0.12, 0.31]
    """

    _leaves = ("data", "_effects", "_slopes")
    _static = ("_design",)
    data: Cohorts | WaitingTimes
    _effects: Effects
    _slopes: Slopes | None
    _design: MatrixSpec | None
    # The formula's columns for each customer of the log, with which they stay on the host.
    _matrix: np.ndarray | None = None

    @property
    def batch_shape(self) -> Shape:
        """The shape of the batch of groups; () for one base."""
        return self._effects.oldest.shape

    @property
    def _labels(self) -> Labels | None:  # type: ignore[override]
        return labels_of(self.data)

    @property
    def cycle(self) -> Values:
        """The periods from one renewal to the next, as given or as found; 1 if there are none.

        Example:
            >>> import hbjax as hb
            >>> yearly = hb.WaitingTimes.from_survivors([900] * 12 + [600] * 9)
            >>> int(hb.outlook(yearly).cycle)
            12
        """
        return hosted(lambda _, cycle: cycle.astype(np.int32))(self._effects.renewals.cycle)

    def _fits(self, most: int | None = None) -> list[GroupFit]:
        """The fits of the first groups, in the order of the flattened batch."""
        whole = on_host(GroupFit(self._effects, self._slopes))
        places = itertools.islice(np.ndindex(self.batch_shape), most)
        return [jax.tree.map(operator.itemgetter(place), whole) for place in places]

    def _membership(self, needed_by: str) -> Membership:
        """The single customers, or an error that says what they were `needed_by`."""
        log = ledger_of(self.data).log if isinstance(self.data, Cohorts) else None
        if log is None or (self._slopes is not None and self._matrix is None):
            raise TypeError(f"{needed_by} {_NO_LOG}")
        return Membership(log, self._matrix, self._fits())

    def _kinds(self, price: str | None) -> Kinds | None:
        """The kinds of customer of each group; None if they differ only in their age."""
        if price is None and self._slopes is None:
            return None
        members = self._membership("a formula" if price is None else "a column of prices")
        joined = lambda *x: np.reshape(x, self.batch_shape + x[0].shape).astype(dtype_of(self.data))
        return jax.tree.map(joined, *members.kinds(price))

    def _asked(self, fit: GroupFit, level: float) -> OutlookWaits:
        """The answerer for one group."""
        group = self._replace(_effects=fit.effects, _slopes=fit.slopes)
        return OutlookWaits(group, confidence_level(level))

    def _for_customers(self, log: Log, figures: Figures, level: float, words: Question) -> Forecast:
        words = words._replace(by_outlook=True, rows=log.roles.get("id", "id"))
        ids = tuple(log.ids[log.is_active].tolist())
        return forecast_of(jax.device_put(figures), None, level, words, 1, ids)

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
        members = self._membership("score")
        ahead = static_size("horizon", horizon, 1)
        figures = members.each(
            lambda fit, ages, x: self._asked(fit, level).own_leaving(ages, x, ahead)
        )
        within = counted(ahead, OutlookWaits(self, level).period)
        words = Question(f"The chance to leave within {within}", percent=True, unit="points")
        return self._for_customers(members.log, figures, level, words)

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
                active customer. A pandas column goes by its index, which must hold their ids.
            discount: The rate for one period: 0.1 a year is 0.008 a month.
            level: The coverage aimed at, for the mean value.
            horizon: Count only each customer's next so many payments.
            schedule: Factors for each customer's next payments.

        Returns:
            A `Forecast` with a figure for each active customer, labelled by id. Its total is
            `base_value`.

        Example:
            >>> import hbjax as hb
            >>> log = hb.datasets.made_up_log()
            >>> base = hb.Cohorts.from_dates("start", "end", data=log, until="2025-06-30")
            >>> hb.outlook(base).worth(20, 0, horizon=1).estimate[:3].tolist()
            [20.0, 20.0, 20.0]
        """
        members = self._membership("worth")
        log = members.log
        source = OutlookWaits(self, level)
        if isinstance(price, str):
            price = members.prices(price, log.is_active)[log.is_active]
        elif hasattr(price, "loc"):
            price = members.by_id(price)
        prices = source.argument("price", price, non_negative)
        if prices.shape not in ((), (log.is_active.sum(),)):
            raise ValueError(
                f"price has shape {prices.shape}, but must be a number, the name of a column, or "
                f"one for each of the {log.is_active.sum():,} active customers"
            )
        terms = checked_terms(source, discount, horizon, schedule)
        if terms.discount.ndim:
            raise ValueError(f"discount has shape {terms.discount.shape}, but must be one rate")
        figures = members.each(
            lambda fit, ages, x: self._asked(fit, level).own_payments(ages, x, terms)
        )
        words = Question("The value of each active customer", verb="is worth")
        return self._for_customers(log, figures.times(np, on_host(prices)), level, words)

    def at(self, rows: Any) -> OutlookRows:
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
            >>> [f"{share:.1f}" for share in hb.forecast(plans, 6).estimate]
            ['0.6', '0.7']
        """
        if self._design is None or self._slopes is None:
            raise TypeError("this outlook has no formula, so all new customers are alike")
        if self.batch_shape:
            first = str(self.labels[0]) if self.labels else 0
            raise TypeError(
                f"each group has its own fit; pick one, as in found[{first!r}].at(rows)"
            )
        matrix = self._design.matrix(rows)[:, covariate_places(self._design)]
        covariates = (matrix - np.asarray(self._slopes.means)).astype(dtype_of(self.data))
        labels = tuple(rows.index.tolist()) if hasattr(rows, "iloc") else None
        return OutlookRows._make(
            data=self.data,
            _effects=self._effects,
            _slopes=self._slopes,
            _covariates=covariates,
            _labels=labels,
            _names=tuple(self._names),
        )

    def _picked(self, selection: Selection) -> Self:
        effects, slopes = selection.of((self._effects, self._slopes))
        if not isinstance(self.data, Cohorts):
            data = self.data[selection.where].with_labels(selection.labels)
            return self._replace(data=data, _effects=effects)
        picked = self._replace(_effects=effects, _slopes=slopes)
        log = ledger_of(self.data).log
        if self._matrix is not None and log is not None:
            groups = np.arange(np.prod(self.batch_shape, dtype=int)).reshape(self.batch_shape)
            kept = np.isin(log.group, groups[selection.where])
            picked = picked._replace(_matrix=self._matrix[kept])
        return picked._replace(data=self.data[selection.where].with_labels(selection.labels))

    @property
    def _names(self) -> list[str]:
        """The names of the formula's columns."""
        design = self._design
        return [] if design is None else [design.names[i] for i in covariate_places(design)]

    def _columns(self) -> dict[str, np.ndarray]:
        return table_of(on_host(self._effects), on_host(self._slopes), self._names)

    def _parts(self) -> Parts:
        parts: Parts = [f"What moves churn in {self.data!r}"]
        found = findings_of(self)
        names = row_names(self, MOST_LISTED) if self.batch_shape else [None]
        for name, sentences in zip(names, found, strict=True):
            parts += sentences if name is None else [f"{name}: {' '.join(sentences)}"]
        if (count := int(np.prod(self.batch_shape))) > MOST_LISTED:
            parts.append(f"These are the first {MOST_LISTED} of {count:,}; to_frame() has all.")
        bases = np.ravel(self._effects.basis)
        for basis in map(Basis, np.unique(bases[bases != Basis.EXTRAPOLATED])):
            share = f" ({np.sum(bases == basis):,} of {count:,})" if self.batch_shape else ""
            parts.append(f"{basis.name}{share}: {MESSAGES_ON['outlook'][basis]}")
        return parts


def findings_of(found: Outlook) -> list[list[str]]:
    """The sentences about each of the first groups."""
    return [findings(found.data, *fit, found._design) for fit in found._fits(MOST_LISTED)]


class OutlookContents(NamedTuple):
    """All that an `Outlook` holds, which is what a file must."""

    data: Cohorts | WaitingTimes
    effects: Effects
    slopes: Slopes | None = None
    design: MatrixSpec | None = None
    matrix: np.ndarray | None = None


def outlook_contents(found: Outlook) -> OutlookContents:
    return OutlookContents(found.data, found._effects, found._slopes, found._design, found._matrix)


def outlook_with(contents: OutlookContents) -> Outlook:
    data, effects, slopes, design, matrix = contents
    return Outlook._make(
        data=data, _effects=effects, _slopes=slopes, _design=design, _matrix=matrix
    )


def outlook(
    data: Cohorts | WaitingTimes, formula: str | None = None, *, cycle: int | None = None
) -> Outlook:
    """Fit one model of churn by age, renewals, season, calendar, cohort and covariates.

    The odds of leaving at age m start as the paper's w1 / (w2 + m - 1). Each effect multiplies
    them, and is shrunk toward none by as much as the data leave it uncertain. Nothing is drawn at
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
        given = type(data).__name__
        raise TypeError(f"outlook needs Cohorts or WaitingTimes, not {given}")
    length = np.asarray(0 if cycle is None else static_size("cycle", cycle, 1))
    if formula is None:
        return outlook_with(OutlookContents(data, effects_of(data, length)))
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'plan + age', not {type(formula).__name__}")
    log = ledger_of(data).log if isinstance(data, Cohorts) else None
    if not isinstance(data, Cohorts) or log is None or is_traced(data):
        raise TypeError(f"a formula {_NO_LOG}")
    covariates = Covariates.of(formula, log)
    effects, slopes = effects_with(covariates, data, log, length)
    return outlook_with(OutlookContents(data, effects, slopes, *covariates))
