"""How waiting times answer: by their own life table, and then by the late hazard."""

from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, static_size
from hbjax._core.types import Values
from hbjax._numerics.margins import safe_divide
from hbjax._results import Figures
from hbjax._runtime import LEAST_WIDTH, Cost, for_each_dataset, hosted, on_host
from hbjax.data import WaitForm, WaitingTimes, form_of, outline_of
from hbjax.forecasting._ask import Observed
from hbjax.forecasting._basis import Basis, graded
from hbjax.forecasting._waiting.customers import Customers, Terms, lifetimes
from hbjax.forecasting._waiting.modelled import SHARE, ModelledWaits
from hbjax.forecasting._waiting.steady import NO_CALENDAR, Steady
from hbjax.forecasting._waiting.sum_limits import share_with_limits
from hbjax.forecasting._waiting.survival import Survival
from hbjax.inference import fit
from hbjax.models import HarmonicTrials

_AT_A_PERIOD = Cost(point=16)
_ENDLESS_SUM = 2048  # rows of work
_MOST_TERMS = 2**25  # ages times payments, which are in memory together


class ObservedWaits(Observed[WaitingTimes], Steady):
    """The answerer for `WaitingTimes`."""

    question = SHARE
    notes_on_base = (NO_CALENDAR,)

    def known_of(self, part: WaitForm) -> Survival:
        return for_each_dataset(Survival.of, (), Survival.rows, part.tightened(), self.z)

    def at(self, period: Values) -> Figures:
        """The share still waiting after these periods."""
        figures, _ = self.ask(_at_period, _AT_A_PERIOD, period)
        return self._with_plain_fit(figures, lambda plain: plain.at(period))

    def of_today(self, ahead: Values) -> tuple[Figures, Array]:
        """The number of customers expected to stay so long, and the number now."""
        return self.ask(_staying, Cost(point=4 * self._rows), ahead)

    def payments(self, of_base: bool, terms: Terms) -> Figures:
        """The discounted payments of the active customers, or of one new one."""
        discount, factors, endless = terms
        ages = self._rows if of_base else 1
        summed = 0 if factors is None else len(factors) * ages
        static_size("ages times payments", summed, 0, _MOST_TERMS, "count in longer periods")
        cost = Cost(point=_ENDLESS_SUM * endless + self._rows + 4 * summed)
        # Without factors, the base and the new customer share one program.
        first_row_only = factors is not None and not of_base
        figures = self.ask(
            _payments,
            cost,
            np.asarray(of_base),
            discount,
            static=(endless, first_row_only),
            common=(factors,),
        )
        if of_base:
            return figures
        return self._with_plain_fit(figures, lambda plain: plain.payments(False, terms))

    @property
    def _rows(self) -> int:
        """The rows of a risk table. Short tables all count alike, and so share their tiles."""
        return max(outline_of(self.source).risk_rows, LEAST_WIDTH)

    def _with_plain_fit(self, figures: Figures, ask: Callable[[ModelledWaits], Figures]) -> Figures:
        """The figures, with the plain fit's answer where late entry left a period unobserved."""
        if not outline_of(self.source).has_entries:
            return figures
        wanted = on_host(figures.status) == Basis.PLAIN_FIT
        if not is_traced(wanted) and not np.any(wanted):
            return figures

        def replaced(xp: ModuleType, own: Figures, plain: Figures, wanted: Array) -> Figures:
            merged = Figures(*(xp.where(wanted, plain[i], own[i]) for i in range(3)))
            shared = xp.where(wanted[..., None], 0, own.shared)
            return graded(merged._replace(shared=shared), own.status)  # type: ignore[arg-type]

        plain = ask(ModelledWaits(fit(HarmonicTrials, self.source), self.level))
        return hosted(replaced)(figures, plain, wanted)


def survival_of(data: WaitingTimes) -> Survival:
    """What `forecast` knows of one data set."""
    return ObservedWaits(data, 0.95).known_of(form_of(data))


def late_cumulative_hazard(data: WaitingTimes, period: Values, level: float) -> Figures:
    """The hazard that `forecast` adds up from the last well-observed period to this one."""
    return ObservedWaits(data, level).ask(_at_period, _AT_A_PERIOD, period)[1]


def _at_period(survival: Survival, period: Array) -> tuple[Figures, Figures]:
    """The share still waiting, and the late hazard up to the period."""
    late = survival.late.cumulative(survival.periods_past(period))
    return survival.after(period, late), graded(Figures(*late[:3]), survival.late_basis)


def _basis_of_base(survival: Survival) -> Array:
    """A figure for the active customers needs the curve only from the youngest one's age on."""
    table = survival.table
    unbroken = jnp.all((table.active == 0) | (table.time >= survival.known_from))
    return survival.basis(True, unbroken, Basis.UNKNOWN)


def _staying(survival: Survival, ahead: Array) -> tuple[Figures, Array]:
    """How many of the active customers are expected to stay so long, and how many there are."""
    active = survival.table.active.sum()
    mix = Customers(survival.table.time, safe_divide(survival.table.active, active))

    def share_staying(hazard: Array, scenario: Array) -> Array:
        return mix.staying(survival.log_share(hazard, scenario), ahead)

    figures = share_with_limits(survival, share_staying, on_dates=True).times(jnp, active)
    return graded(figures, _basis_of_base(survival)), active


def _payments(
    endless: bool,
    first_row_only: bool,
    survival: Survival,
    of_base: Array,
    discount: Array,
    factors: Array | None,
) -> Figures:
    """The discounted payments of the active customers, or else of one customer of age 0."""
    ages = survival.table.time
    one_newcomer = jnp.zeros_like(ages).at[0].set(1)
    counts = jnp.where(of_base, survival.table.active, one_newcomer)
    mix = Customers(ages, safe_divide(counts, counts.sum()))
    decay = jnp.log1p(discount)

    # The payment now is certain. The others are taken as a share of those of one who never leaves.
    certain = jnp.asarray(endless, discount.dtype)
    possible = 1 / discount if endless else 0 * discount
    if factors is not None:
        certain += factors[0]
        possible += jnp.sum(factors[1:] * jnp.exp(-decay * _periods(factors)[1:]))
    if endless:
        is_late = ages >= survival.late.last
        wanted = (ages == survival.late.last) | (is_late & (counts > 0))
        late_values = survival.late.lifetimes(survival.periods_past(ages), wanted, decay)

    def share_paid(hazard: Array, scenario: Array) -> Array:
        paid = 0 * discount
        if endless:
            periods_left = lifetimes(ages, hazard, decay, is_late, late_values[scenario])
            paid += jnp.sum(mix.counts * periods_left)
        if factors is not None:
            payers = Customers(ages[:1], mix.counts[:1]) if first_row_only else mix
            paid += payers.paying(survival.log_share(hazard, scenario), factors, decay)
        return safe_divide(paid - certain, possible)

    later = share_with_limits(survival, share_paid, on_dates=of_base).times(jnp, possible)
    each = later._replace(
        estimate=certain + later.estimate, lower=certain + later.lower, upper=certain + later.upper
    )
    of_newcomer = _basis_of_newcomer(survival, endless, factors)
    basis = jnp.where(of_base, _basis_of_base(survival), of_newcomer)
    return graded(each.times(jnp, counts.sum()), basis)


def _periods(factors: Array) -> Array:
    return jnp.arange(len(factors), dtype=factors.dtype)


def _basis_of_newcomer(survival: Survival, endless: bool, factors: Array | None) -> Array:
    final = np.inf  # the last period whose share counts
    if not endless and factors is not None:
        final = jnp.max(jnp.where(factors > 0, _periods(factors), 0))  # type: ignore[assignment]
    basis = survival.basis(final > survival.late.last, survival.known_from == 0, Basis.PLAIN_FIT)
    is_interpolated = jnp.any(survival.interpolated & (survival.table.time <= final))
    return jnp.where((basis == Basis.OBSERVED) & is_interpolated, Basis.INTERPOLATED, basis)
