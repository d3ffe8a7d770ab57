"""What a fit shows, in words. An effect is named only if it stands out from chance."""

import calendar
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hbjax._core.text import counted, printable
from hbjax._core.types import Values
from hbjax._results import normal_quantile
from hbjax.data import Cohorts, WaitingTimes, ledger_of
from hbjax.forecasting._basis import Basis
from hbjax.forecasting._calendar.cells import Clock
from hbjax.forecasting._calendar.covariates import Slopes, fade
from hbjax.forecasting._calendar.effects import Curves, Effects, late_curve
from hbjax.forecasting._calendar.fitting import covariate_places
from hbjax.forecasting._calendar.terms import slices_of
from hbjax.inference import MatrixSpec, categories_of

# Each kind of finding is a false alarm at most so often, however many places it has.
_FALSE_ALARMS = 0.005
# A smaller change in the log-odds is not worth a sentence; and likewise for a single age or date.
_LEAST_CHANGE = 0.05
_LEAST_SPIKE = 0.2
_WIDE_SWINGS = 0.3
_ROUGHLY_LEVEL = 1.5  # the highest churn over the lowest
_MOST_NAMED = 3
_ENOUGH_AT_RISK = 50
_NEARLY_ALL = 100  # times the churn of other ages
_Z = normal_quantile(0.95)


class Change(NamedTuple):
    """A difference of log-odds."""

    size: float
    stderr: float

    def stands_out(self, among: int = 1, least: float = _LEAST_CHANGE) -> bool:
        """Whether it is significant `among` so many places, by Bonferroni's rule, and not tiny."""
        z = normal_quantile(1 - _FALSE_ALARMS / among)
        return abs(self.size) > max(z * self.stderr, least)

    @property
    def factors(self) -> np.ndarray:
        """What it multiplies the odds by: the estimate, and its 95% limits."""
        return np.exp(self.size + _Z * self.stderr * np.array([0, -1, 1]))

    def as_times(self, what: str) -> str:
        """Such as "2.5 times as high (2.3 to 2.8)"."""
        estimate, lower, upper = map(_two_digits, self.factors)
        return f"{estimate} times {what} ({lower} to {upper})"

    def against(self, others: str) -> str:
        """Such as "18% faster than before (9% to 28%)"."""
        if self.factors[0] >= 2:
            return self.as_times(f"as fast as {others}")
        estimate, *limits = np.abs(self.factors - 1)
        speed = "faster" if self.size > 0 else "slower"
        return f"{estimate:.0%} {speed} than {others} ({min(limits):.0%} to {max(limits):.0%})"


def _two_digits(value: float) -> str:
    """Two significant digits; but three just above 1, where a factor's second says too little."""
    digits = 3 if 1 <= value < 1.5 else 2
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def _times_its_neighbours(ratio: Any) -> str:
    return f"{_two_digits(ratio)} times the churn of its neighbours"


def _chance(log_odds: Values) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -log_odds))


def _percent(share: Any) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%" if share >= 1e-4 else "under 0.01%"


class _Reader(NamedTuple):
    """One data set's effects, on the host. Each method gives the sentences of one kind."""

    data: Cohorts | WaitingTimes
    effects: Effects

    @property
    def period(self) -> str:
        return getattr(self.data, "period", "period")

    def change(self, **weights: dict[int, float]) -> Change:
        """A weighted sum of entries of the curves, each by its place."""
        curves = self.effects.curves
        parts = Curves(*map(np.zeros_like, curves))  # type: ignore[arg-type]
        for name, entries in weights.items():
            getattr(parts, name)[list(entries)] = list(entries.values())
        vector = np.concatenate(parts)
        variance = vector @ self.effects.covariance @ vector
        return Change(vector @ np.concatenate(curves), np.sqrt(max(variance, 0)))

    @property
    def last_well_seen(self) -> int:
        enough = np.flatnonzero(self.effects.at_risk >= _ENOUGH_AT_RISK)
        return int(enough[-1] if np.any(enough > 1) else self.effects.oldest)

    def age(self) -> str:
        """How churn changes with age, and what is assumed past the oldest age seen."""
        effects = self.effects
        period = self.period
        churn = _chance(np.asarray(effects.curves.age))
        whose = "For one who joins now, churn" if isinstance(self.data, Cohorts) else "Churn"
        if effects.renewals.cycle > 1:
            whose += " between renewals"
        ages = sorted({1, round(self.last_well_seen**0.5), self.last_well_seen})
        path = ", ".join(f"{_percent(churn[age])} in {period} {age}" for age in ages)
        if any(self.change(age={age: 1, 1: -1}).stands_out(2) for age in ages[1:]):
            steps = np.diff(churn[ages])
            way = "falls" if np.all(steps < 0) else "rises" if np.all(steps > 0) else "changes"
            said = f"{whose} {way} with age: {path}."
        elif churn[ages].max() > _ROUGHLY_LEVEL * churn[ages].min():
            said = f"{whose} is taken to be {path}, though it may not depend on age."
        else:
            mean = np.average(churn[1:], weights=effects.at_risk[1:])
            said = f"{whose} is about {_percent(mean)} a {period}."
        if effects.at_risk[0] > 0:
            said += f" Before that, {_percent(churn[0])} leave in the {period} in which they join;"
            said += f" {period} 1 is the first whole {period} after it."

        oldest = int(effects.oldest)
        later = max(2 * oldest, round(2 * Clock.of(self.data).periods_in_a_year))
        if effects.counted[oldest // 2 :].any():
            assumed = _chance(
                late_curve(effects.curves, effects.late.slope, oldest, np.array(later))
            )
            said += (
                f" Nobody has been seen past {period} {oldest}; the forecast takes "
                f"{_percent(assumed)} for {period} {later}."
            )
        return said

    def renewals(self) -> Iterator[str]:
        """The spikes at the renewals and next to them."""
        cycle, lag = map(int, self.effects.renewals)
        first = cycle + lag
        if cycle == 1:
            return
        every = f"every {counted(cycle, self.period)}"
        if first > self.effects.oldest:
            yield f"Nobody has reached a renewal, {every}, so the forecast cannot allow for one."
            return
        curves = self.effects.curves
        said = []
        for place, age in enumerate((first, first - 1, first + 1)):
            if self.change(renewals={place: 1}).stands_out(3) and curves.renewals[place] > 0:
                plain, spiked = _chance(curves.age[age] + np.array([0, curves.renewals[place]]))
                size = _times_its_neighbours(spiked / plain)
                if spiked > _NEARLY_ALL * plain:
                    size = f"a churn of {_percent(spiked)}, and its neighbours hardly any"
                said.append(f"{self.period} {age} has {size}")
        if said:
            yield f"Renewals come {every}: {'; '.join(said)}."
        else:
            yield f"The renewals {every} do not stand out from chance."

    def single_ages(self) -> Iterator[str]:
        """Other ages whose churn peaks above that of both neighbours."""
        curve = np.asarray(self.effects.curves.age)
        ages = range(2, int(self.effects.oldest))
        peaks = [age for age in ages if curve[age] - curve[[age - 1, age + 1]].max() > _LEAST_SPIKE]
        changes = {age: self.change(age={age: 1, age - 1: -0.5, age + 1: -0.5}) for age in peaks}
        clear = [age for age in peaks if changes[age].stands_out(len(ages))]
        for age in sorted(clear, key=lambda age: -changes[age].size)[:_MOST_NAMED]:
            ratio = _chance(curve[age]) / _chance(curve[[age - 1, age + 1]].mean())
            yield f"{self.period.title()} {age} has {_times_its_neighbours(ratio)}."

    def drift(self) -> Iterator[str]:
        """Whether recent dates, or recent cohorts, differ from earlier ones."""
        recent = int(self.effects.recent)
        is_year = recent == round(Clock.of(self.data).periods_in_a_year)
        lately = f"the last {'year' if is_year else counted(recent, self.period)}"
        by_date, by_cohort, in_all = (self.change(changes={place: 1}) for place in range(3))
        if by_date.stands_out():
            yield f"In {lately}, customers of the same age left {by_date.against('before')}."
            if by_cohort.stands_out():
                speed = by_cohort.against("earlier ones")
                yield f"On the same dates and at the same age, the newer cohorts leave {speed}."
        elif in_all.stands_out():
            said = f"Cohorts of {lately} leave {in_all.against('earlier ones')}."
            if not by_cohort.stands_out():
                said += " The data cannot tell whether they differ, or the times do."
            yield said

    def _season_name(self, season: int) -> str:
        clock = Clock.of(self.data)
        if getattr(self.data, "until", None) is not None:
            return calendar.month_name[season + 1] if clock.seasons == 12 else f"Q{season + 1}"
        now = int(self.effects.time_of_year * clock.seasons)
        unit = "month" if clock.seasons == 12 else "quarter"
        wait = (season - now - 1) % clock.seasons + 1
        return f"the {unit} that next comes in {counted(wait, unit)}"

    def seasons(self) -> Iterator[str]:
        """The worst season and the best."""
        curve = self.effects.curves.season
        count = len(curve)
        for season in (int(np.argmax(curve)), int(np.argmin(curve))):
            change = self.change(season={i: (i == season) - 1 / count for i in range(count)})
            if change.stands_out(count):
                name = self._season_name(season)
                yield f"Each year in {name}, customers leave {change.against('on average')}."

    def shocks(self) -> Iterator[str]:
        """The dates on which unusually many or few left."""
        if (swing := float(self.effects.deviations.get("shocks", 0))) > _WIDE_SWINGS:
            yield (
                f"Churn swings widely from one {self.period} to the next, typically by "
                f"{swing:.0%} of itself. That can hide seasons and other effects."
            )
        changes = list(map(Change, self.effects.shocks, self.effects.shock_errors))
        clear = [ago for ago, x in enumerate(changes) if x.stands_out(len(changes), _LEAST_SPIKE)]
        for ago in sorted(clear, key=lambda ago: -abs(np.expm1(changes[ago].size)))[:_MOST_NAMED]:
            day = ledger_of(self.data).dates(-ago) if isinstance(self.data, Cohorts) else None
            undated = f"{counted(ago, self.period)} before the last date"
            when = undated if day is None else f"on {day}"
            speed = changes[ago].against("usual")
            yield f"In the {self.period} that ended {when}, customers left {speed}."


def _plainly(name: str) -> str:
    """Such as "plan pro" for the column "C(plan)[T.pro]"."""
    return re.sub(r"\[T\.(.*?)\](?=:|$)", r" \1", re.sub(r"\bC\((\w+)\)", r"\1", name))


def _compared(name: str, step: float, mean: float, levels: dict[str, list]) -> tuple[str, float]:
    """Whom a column sets against whom, and by how much of it they differ."""
    match = re.fullmatch(r"([^:]*)\[T\.(.*)\]", name)
    if match and match[1] in levels and match[2] in map(str, levels[match[1]]):
        return f"With {_plainly(name)} in place of {levels[match[1]][0]}", 1
    if step == 1 and 0 < mean < 1:
        return f"Where {_plainly(name)} is 1 and not 0", 1
    unit = 10 ** np.floor(np.log10(step) + 1e-6)
    return f"With {unit:,.10g} more of {_plainly(name)}", unit


def _covariates(reader: _Reader, slopes: Slopes, design: MatrixSpec) -> Iterator[str]:
    names = [design.names[place] for place in covariate_places(design)]
    levels = categories_of(design.spec)
    count = len(names)
    unclear = []
    for column, name in enumerate(names):
        step = float(slopes.steps[column])
        whom, unit = _compared(name, step, float(slopes.means[column]), levels)

        def change(level: float, fading: float, column: int = column, unit: float = unit) -> Change:
            """level b + fading g, for one unit of the column."""
            weights = unit * np.array([level, fading])
            spread = weights @ slopes.root[[column, count + column]]
            return Change(weights @ slopes.coefficients[:, column], np.sqrt(spread @ spread))

        changes_with_age = change(0, 1).stands_out(count, least=0)
        if not (changes_with_age or change(1, 0).stands_out(count, least=0)):
            unclear.append(_plainly(name))
            continue
        said = f"{whom}, the odds of leaving are {change(1, 0).as_times('as high')}"
        if changes_with_age:
            for opening, age in (". That is", 1), (", and", reader.last_well_seen):
                factor = change(1, float(fade(np.array(age), float(slopes.usual_age)))).factors[0]
                said += f"{opening} {_two_digits(factor)} in {reader.period} {age}"
        yield printable(f"{said}.")
    if unclear:
        yield printable(f"These show no clear effect: {', '.join(unclear)}.")


def findings(
    data: Cohorts | WaitingTimes, effects: Effects, slopes: Slopes | None, design: MatrixSpec | None
) -> list[str]:
    """The sentences about one data set of `data`."""
    if effects.basis == Basis.UNKNOWN:
        return ["The data are too few to tell."]
    reader = _Reader(data, effects)
    found = [*reader.renewals(), *reader.single_ages()]
    found += [*reader.drift(), *reader.seasons(), *reader.shocks()]
    if slopes is not None and design is not None:
        found += _covariates(reader, slopes, design)
    return [reader.age(), *found, "Nothing else stands out from chance."]


def table_of(effects: Effects, slopes: Slopes | None, names: list[str]) -> dict[str, np.ndarray]:
    """The cycle, and factors of the odds with their 95% limits; each flattened over the batch."""
    errors = np.sqrt(np.diagonal(effects.covariance, axis1=-2, axis2=-1).clip(0))
    places = slices_of({name: x.shape[-1] for name, x in effects.curves._asdict().items()})
    drifts = effects.curves.changes
    errors = errors[..., places["changes"]]
    changes = {
        name: (drifts[..., i], errors[..., i]) for i, name in enumerate(("calendar", "cohorts"))
    }
    columns = {"cycle": np.ravel(effects.renewals.cycle).astype(int)}
    if slopes is not None:
        for place, name in enumerate(names):
            stderr = np.linalg.norm(slopes.root[..., place, :], axis=-1)
            changes[f"odds of {name}"] = slopes.coefficients[..., 0, place], stderr
    for name, (size, error) in changes.items():
        for ending, sign in (("", 0), ("_lower", -1), ("_upper", 1)):
            columns[name + ending] = np.exp(np.ravel(size + sign * _Z * error))
    return columns
