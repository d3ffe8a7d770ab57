"""The questions, and how each kind of source answers them."""

from hbjax.forecasting._backtest import backtest
from hbjax.forecasting._basis import Basis
from hbjax.forecasting._calendar.covariates import Slopes
from hbjax.forecasting._calendar.effects import Curves, Effects
from hbjax.forecasting._calendar.renewals import Renewals
from hbjax.forecasting._calendar.rows import OutlookRows
from hbjax.forecasting._forecast import forecast
from hbjax.forecasting._hill_numbers import diversity
from hbjax.forecasting._outlook import (
    Outlook,
    OutlookContents,
    findings_of,
    outlook,
    outlook_contents,
    outlook_with,
)
from hbjax.forecasting._past_dates import (
    LADDER,
    DatedBacktest,
    horizon_of,
    longest_horizon,
    losses_by_date,
)
from hbjax.forecasting._records_ahead import MOST_YEARS, records_ahead
from hbjax.forecasting._result import Forecast, data_sets_of, forecast_of, wording_of
from hbjax.forecasting._sampling import compare_sites, draws_needed, word_on_small_samples
from hbjax.forecasting._scores import Backtest
from hbjax.forecasting._sources import AnySource, as_source
from hbjax.forecasting._subscribers import revenue, subscribers
from hbjax.forecasting._values import base_value, lifetime_value
from hbjax.forecasting._waiting.late_hazard import LateHazard
from hbjax.forecasting._waiting.observed import late_cumulative_hazard, survival_of
from hbjax.forecasting._wording import Question
