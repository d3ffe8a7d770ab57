"""All that `hbjax forecast cohorts` finds, as fields for programs and as parts for a person."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from hbjax._core.labels import first_few
from hbjax._core.text import Parts, Table, amount, counted, printable, report_of
from hbjax._core.types import Names
from hbjax._results import MOST_LISTED, frame_columns
from hbjax.cli._output import VALUE_TITLES, Fields, fields_with_limits, in_command_words
from hbjax.cli._request import Request
from hbjax.data import PERIODS_IN_A_YEAR, Cohorts, ledger_of
from hbjax.forecasting import (
    Basis,
    DatedBacktest,
    Forecast,
    Outlook,
    backtest,
    base_value,
    findings_of,
    horizon_of,
    lifetime_value,
    longest_horizon,
    outlook,
    revenue,
    subscribers,
    wording_of,
)

_IN_ALL = "all together"
_RECENT_PERIODS = 3  # whose sign-ups are shown if none were given


def _sign_up_counts(flag: str, text: str, horizon: int) -> float | list[float]:
    """The `text` after the "=" of one --new: a number for all periods, or one for each."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--new is {flag!r}, but must be such as 500, or basic=500") from None
    if re.fullmatch(r"\d\d?(,\d{3})+", text):
        raise ValueError(f"--new is {flag!r}. Write a thousand as 1000, and a list as 1.0,500")
    if len(numbers) not in (1, horizon):
        raise ValueError(
            f"--new has {len(numbers)} numbers, but needs one, or one for each of the "
            f"{horizon:,} periods"
        )
    return numbers[0] if len(numbers) == 1 else numbers


def sign_ups(given: Names, labels: list[str] | None, horizon: int) -> Any:
    """The argument `new` of `subscribers`, from all the flags --new."""
    by_group: dict[str | None, Any] = {}  # None stands for all groups
    for flag in given:
        label, _, text = flag.rpartition("=")
        counts = _sign_up_counts(flag, text, horizon)
        if label and label not in (labels or []):
            known = f"the groups are {first_few(labels)}" if labels else "there are none; see --by"
            raise ValueError(f"--new names the group {label!r}, but {known}")
        group = label or None
        mixes_both_ways = by_group and (group is None or None in by_group)
        if group in by_group or mixes_both_ways:
            raise ValueError("give --new once for all groups, or once for each group by name")
        by_group[group] = counts
    return by_group.get(None, by_group or 0)


def _with_limits(found: Iterable[Any], place: Any = ()) -> str:
    """One figure of a forecast, or of an estimate and two limits, as "120 (100 to 140)"."""
    estimate, lower, upper = (np.asarray(x)[place] for x in found)
    return f"{amount(estimate)} ({amount(lower)} to {amount(upper)})"


class BaseForecast(NamedTuple):
    """The answers to a request about a base. The terminal and the report both show these."""

    request: Request
    base: Cohorts
    outlook: Outlook
    new: Any  # the sign-ups
    by_date: dict[str, Forecast]  # subscribers, and perhaps revenue
    values: dict[str, Forecast]  # under the keys of `VALUE_TITLES`, if they were asked for
    backtest: DatedBacktest | None

    @classmethod
    def of(cls, request: Request, base: Cohorts, found: Outlook, new: Any) -> Self:
        horizon = request.horizon
        level = request.level
        pricing = request.pricing
        by_date = {"subscribers": subscribers(found, horizon, level, new=new)}
        if pricing.price is not None:
            by_date["revenue"] = revenue(found, horizon, pricing.price, level, new=new)
        values = {}
        if pricing.gives_values:
            values["lifetime_value"] = lifetime_value(found, level=level, **pricing.arguments)
            values["base_value"] = base_value(found, level=level, **pricing.arguments)
        return cls(request, base, found, new, by_date, values, _backtest(request, base))

    @property
    def _groups(self) -> list[str | None]:
        """The label of each group, and then None, which stands for the whole base."""
        return [*(self.base.labels or []), None]

    def _of_group(self, found: Any, group: str | None) -> Any:
        return found.total() if group is None else found[group]

    @property
    def _rows(self) -> np.ndarray:
        """The horizons that --step lists, as indices from 0. The last horizon is always one."""
        step = self.request.step or 1
        return np.array([*range(step, self.request.horizon, step), self.request.horizon]) - 1

    def _date(self, ahead: int) -> str | None:
        day = ledger_of(self.base).dates(ahead)
        return None if day is None else str(day)

    def _when(self, ahead: int) -> str:
        if day := self._date(ahead):
            return f"on {day}"
        return f"in {counted(ahead, self.base.period)}" if ahead else "now"

    def fields(self) -> Fields:
        """A row for each group and date. The whole base has no group."""
        each = list(map(self._fields_of, self._groups))
        return {name: np.concatenate([fields[name] for fields in each]) for name in each[0]}

    def _fields_of(self, group: str | None) -> Fields:
        rows = self._rows
        customers = self._of_group(self.by_date["subscribers"], group)
        fields: dict[str, Any] = {
            "group": np.array([group], object),
            "horizon": rows + 1,
            "date": np.array([self._date(row + 1) for row in rows], object),
            "active": customers.start,
        }

        def add(name: str, figures: Any) -> None:
            fields.update(fields_with_limits(name, figures))

        unknown = [np.nan] * 3
        for name, found in self.by_date.items():
            add(name, (np.asarray(x)[rows] for x in self._of_group(found, group)))
        fields["status"] = customers.basis[rows]
        for name, found in self.values.items():
            add(name, self._of_group(found, group) if self._adds_up(name, group) else unknown)
        for name, found in self._compared.items():
            against = self.request.against
            figures = unknown if group in (None, against) else found.difference(group, against)
            add(f"{name}_difference", figures)
        if self.request.backtest and self.backtest is not None:
            scores = frame_columns(self._of_group(self.backtest, group))
            fields |= {f"backtest_{name.replace(' ', '_')}": x for name, x in scores.items()}
        return {name: np.broadcast_to(np.asarray(x), rows.shape) for name, x in fields.items()}

    def _adds_up(self, name: str, group: str | None) -> bool:
        """Whether this figure exists: a new customer's value has no total over groups."""
        return not (name == "lifetime_value" and group is None and self.base.batch_shape)

    @property
    def _compared(self) -> dict[str, Forecast]:
        """The figures that --against compares. The others would mostly show the groups' sizes."""
        if self.request.against is None:
            return {}
        return {"lifetime_value": self.values["lifetime_value"]}

    def answer(self) -> list[str]:
        """The few sentences that a reader wants first."""
        horizon = self.request.horizon
        period = self.base.period
        count = self.by_date["subscribers"].total()
        now = f"{amount(count.start)} customers are active {self._when(0)}."
        if np.isnan(count.estimate[-1]):
            whom = "some groups, and so the total" if self.base.batch_shape else "them"
            return [f"{now} The data are too few to forecast {whom}."]
        said = [f"{now} Expect {_with_limits(count, -1)} {self._when(horizon)}."]
        said += wording_of(count).question.notes
        if not self.new:
            said += self._recent_sign_ups()
        if "revenue" in self.by_date:
            said += self._on_revenue()
        if "base_value" in self.values:
            worth = f"Today's customers are worth {_with_limits(self.values['base_value'].total())}"
            if not self.base.batch_shape:
                worth += f", and one who joins now {_with_limits(self.values['lifetime_value'])}"
            said.append(f"{worth}, at {self.request.pricing.in_words(period)}.")
        return [*said, f"The ranges are {100 * self.request.level:g}% limits."]

    def _recent_sign_ups(self) -> list[str]:
        """A sentence on past sign-ups, from which a reader can choose --new."""
        period = self.base.period
        by_group = np.asarray(ledger_of(self.base).survivors)[..., 0]
        joined = by_group.reshape(-1, by_group.shape[-1]).sum(axis=0)  # by periods ago
        lately = joined[:_RECENT_PERIODS][::-1]
        if not lately.sum() > 0:
            return []
        counts = "; ".join(map(amount, lately))
        said = f"Sign-ups in the last {counted(len(lately), period)}, the latest last: {counts}."
        # Sign-ups often have a season, so the coming periods of last year are a better guide.
        year = round(PERIODS_IN_A_YEAR[period])
        if _RECENT_PERIODS < year < len(joined):
            ahead = min(self.request.horizon, year)
            mean = amount(np.round(joined[year - ahead : year].mean()))
            said += f" A year before the coming {counted(ahead, period)}, they averaged {mean}."
        return [f"{said} See --new."]

    def _on_revenue(self) -> list[str]:
        """The sentences on the revenue at the horizon, and on all of it until then."""
        period = self.base.period
        paid = self.by_date["revenue"].total()
        # Adding limits takes the dates' errors to go wholly together, which errs on the wide side.
        in_all = _with_limits(np.sum(x) for x in paid)
        return [
            f"At {self.request.pricing.price_in_words(period)}, revenue goes from "
            f"{amount(paid.start)} a {period} to {_with_limits(paid, -1)}. The coming "
            f"{counted(self.request.horizon, period)} bring {in_all} in all.",
            f"Revenue counts those active at each {period}'s end, not those who pay and leave "
            "within it.",
        ]

    def table_by_date(self, group: str | None) -> Table:
        """A row for today and for each listed date, for one group or for the whole base."""
        when = "date" if self.base.until is not None else f"{self.base.period}s ahead"
        columns = [[when, *(self._date(ahead) or str(ahead) for ahead in [0, *self._rows + 1])]]
        for name, whole in self.by_date.items():
            found = self._of_group(whole, group)
            estimate, lower, upper = (list(map(amount, np.asarray(x)[self._rows])) for x in found)
            columns += [
                [name, amount(found.start), *estimate],
                ["lower", "", *lower],
                ["upper", "", *upper],
            ]
        return list(zip(*columns, strict=True))

    def tables_by_group(self) -> list[Table]:
        """A table of each group today and at the horizon; and one of the values, if any."""
        names = [printable(ledger_of(self.base).grouped_by or "group")]
        names += [_IN_ALL if group is None else printable(group) for group in self._groups]

        def column(title: str, name: str, found: Forecast, place: Any = ()) -> list[str]:
            cell = lambda group: _with_limits(self._of_group(found, group), place)
            return [title, *(cell(x) if self._adds_up(name, x) else "" for x in self._groups)]

        starts = (self._of_group(self.by_date["subscribers"], x).start for x in self._groups)
        last = self._when(self.request.horizon)
        dates = [["active now", *map(amount, starts)]]
        dates += [column(f"{name} {last}", name, x, -1) for name, x in self.by_date.items()]
        values = [
            column(f"value of {VALUE_TITLES[name]}", name, x) for name, x in self.values.items()
        ]
        return [list(zip(names, *columns, strict=True)) for columns in (dates, values) if columns]

    def name_of(self, group: str) -> str:
        """A group's label after the name of its column, such as "plan basic"."""
        return printable(f"{ledger_of(self.base).grouped_by or 'group'} {group}")

    def comparisons(self) -> list[str]:
        """A sentence on how each of the first groups differs from the group of --against."""
        against = self.request.against
        others = [label for label in self.base.labels or [] if label != against][:MOST_LISTED]
        return [
            f"For {VALUE_TITLES[name]}, {wording_of(found.difference(label, against)).sentence(-1)}"
            for name, found in self._compared.items()
            for label in others
        ]

    def findings(self) -> list[tuple[str | None, list[str]]]:
        """What moves churn, for each of the first groups."""
        names = [None if group is None else self.name_of(group) for group in self._groups]
        return list(zip(names, findings_of(self.outlook), strict=False))

    def caveats(self, usual: bool = True) -> list[str]:
        """A sentence on each basis that the figures rest on, naming its groups if not all have it.

        Without `usual`, the basis EXTRAPOLATED is left out, which leaves what is amiss.
        """
        customers = self.by_date["subscribers"]
        labels = self.base.labels or []
        sentences = []
        for basis, message in wording_of(customers).explained().items():
            if not usual and basis == Basis.EXTRAPOLATED.name:
                continue
            groups = [label for label in labels if customers[label].basis[-1] == basis]
            if 0 < len(groups) < len(labels):
                message = f"For {self.name_of(first_few(groups))}: {message}"
            sentences.append(message)
        return sentences

    def parts(self) -> Parts:
        parts: Parts = ["\n".join(self.answer()), self.table_by_date(None)]
        # The reasons go to standard error, which a reader of the saved output would not see.
        if amiss := sorted(set(np.ravel(self.by_date["subscribers"].basis)) - {"EXTRAPOLATED"}):
            parts.append(f"Take care: some figures have the basis {' or '.join(amiss)}.")
        if self.base.batch_shape:
            parts += self.tables_by_group()
        if comparisons := self.comparisons():
            parts.append("\n".join(comparisons))
        for name, sentences in self.findings():
            title = "What moves churn:" if name is None else f"What moves churn in {name}:"
            parts.append("\n  ".join([title, *sentences]))
        if self.request.backtest and self.backtest is not None:
            for part in report_of(self.backtest):
                parts.append(in_command_words(part) if isinstance(part, str) else part)
            parts += self.untested()
        return parts

    def untested(self) -> list[str]:
        """A sentence on the horizons that the backtest does not reach, if there are any."""
        if self.backtest is None or (reach := horizon_of(self.backtest)) >= self.request.horizon:
            return []
        return [f"The history is too short to test more than {counted(reach, self.base.period)}."]


def _backtest(request: Request, base: Cohorts) -> Any:
    """The backtest for --backtest or --report, or None.

    If the history is too short, --backtest raises, while a report does without.
    """
    if not (request.backtest or (request.report and longest_horizon(base))):
        return None
    horizon = min(request.horizon, longest_horizon(base)) or None
    methods = None
    if request.formula is not None or request.cycle is not None:
        methods = {"forecast": lambda shown: outlook(shown, request.formula, cycle=request.cycle)}
    return backtest(base, level=request.level, horizon=horizon, methods=methods)
