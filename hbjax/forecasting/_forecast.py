"""Forecasts from the part of the data that borders on the unknown."""

from jax import Array

from hbjax._core.types import Numbers, Values
from hbjax._parametric import whole
from hbjax._runtime import Cost
from hbjax.data import Abundances, WaitingTimes
from hbjax.forecasting._ask import ask, before_batch, require_data, with_plain_fit
from hbjax.forecasting._rare_species import ON_A_CURVE, RareSpecies
from hbjax.forecasting._result import Figures, Forecast, Question
from hbjax.forecasting._survival import Survival

_WAITING = Question("The share still waiting", "after period", percent=True)
_SPECIES = Question("New species", "more draws")
_AT_A_PERIOD = Cost(point=16)


def _new_species(rare: RareSpecies, more: Array) -> Figures:
    estimate, lower, upper = rare.new_species()(more)
    return Figures.of(estimate, lower, upper, rare.basis)


def _at_period(survival: Survival, period: Array) -> tuple[Figures, Figures]:
    """The share still waiting, and the depths of the late hazard that it rests on."""
    depths = survival.late.depths((period - survival.late.last).clip(0), survival.z)
    return survival.after(period, depths), Figures.of(*depths, survival.late.basis)


def late_depth(data: WaitingTimes, period: Values, level: float) -> Figures:
    """The hazard that `forecast` accumulates from the last period observed to this one."""
    return ask(_at_period, _AT_A_PERIOD, data, level, period)[1]


def figures_at(data: WaitingTimes | Abundances, horizon: Values, level: float) -> Figures:
    """`forecast`, for horizons that broadcast against the batch."""
    if isinstance(data, Abundances):
        return ask(_new_species, ON_A_CURVE, data, level, horizon)
    figures, _ = ask(_at_period, _AT_A_PERIOD, data, level, horizon)
    return with_plain_fit(figures, data, level, lambda model: model.first_success().sf(horizon))


def forecast(data: WaitingTimes | Abundances, horizon: Numbers, level: float = 0.95) -> Forecast:
    """The share still waiting, or the new species to come, with limits that allow for misfit.

    It fits only the late periods, or the rare species, since early periods and common species
    mislead about the future. It draws nothing at random, and works under `jit` and `vmap`.
    The result's `status` says what each figure rests on.

    Args:
        data: One data set or a batch.
        horizon: Whole numbers, each of which meets every data set. For `WaitingTimes`, the period
            after which the share is wanted; up to the last one observed that is Kaplan and
            Meier's. For `Abundances`, the number of further draws.
        level: The coverage aimed at. The limits are for the population's share, or for the number
            of new species that will be seen.

    Example:
        >>> import hbjax as hb
        >>> data = hb.WaitingTimes.from_survivors([1000, 869, 743, 653, 593, 551, 517, 491])
        >>> forecast(data, [7, 12]).estimate.round(2).tolist()
        [0.49, 0.4]
    """
    require_data("forecast", data, WaitingTimes, Abundances)
    horizon = data._argument("horizon", horizon, whole)
    figures = figures_at(data, before_batch(horizon, data), level)
    question = _SPECIES if isinstance(data, Abundances) else _WAITING
    return Forecast._of(figures, data, horizon, level, question)
