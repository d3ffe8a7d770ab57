"""The question `forecast`."""

from __future__ import annotations

from hbjax._core.types import Numbers
from hbjax._parametric import whole
from hbjax.forecasting._result import Forecast
from hbjax.forecasting._sources import AnySource, asked


def forecast(data: AnySource, horizon: Numbers, level: float = 0.95) -> Forecast:
    """The share still waiting, or the new species or successes to come.

    Given data, it fits only the late periods or the rare species, since early periods and common
    species mislead about the future, and its limits allow for a wrong model. Given a model's
    source, it answers by that model. It draws nothing at random, and works under `jit` and `vmap`.

    Args:
        data: Any source: `WaitingTimes`, `Cohorts`, `Abundances` or `Incidences`; an outlook, a
            fit, a posterior or `regression.at(rows)`; or a model alone, whose limits are NaN.
        horizon: Whole numbers, each of which meets every data set. For waiting times, the period
            after which the share is wanted; up to the last well-observed one, that of data is
            Kaplan and Meier's. For species or `Sequences`, the number of further draws, units or
            trials.
        level: The coverage aimed at. The limits are for the population's share. For data of
            species they are for the number that will be seen, and for a model for that expected.

    Returns:
        A `Forecast` of shape `horizon's shape + batch`. Its `basis` says what each figure rests on.

    Example:
        >>> import hbjax as hb
        >>> data = hb.WaitingTimes.from_survivors([1000, 869, 743, 653, 593, 551, 517, 491])
        >>> forecast(data, [7, 12]).estimate.round(2).tolist()
        [0.49, 0.4]
        >>> forecast(hb.fit(hb.HarmonicTrials, data), 12).estimate.round(2).tolist()
        0.38
    """
    source = asked("forecast", data, level)
    horizon = source.argument("horizon", horizon, whole)
    return source.answer(source.at(source.before_batch(horizon)), horizon, source.question)
