"""The questions, and how each kind of source answers them."""

from hbjax.forecasting._backtest import Backtest, backtest
from hbjax.forecasting._basis import Basis
from hbjax.forecasting._forecast import forecast
from hbjax.forecasting._result import Forecast, Question
from hbjax.forecasting._retention import base_value, lifetime_value, subscribers
from hbjax.forecasting._sampling import compare_sites, draws_needed
from hbjax.forecasting._sources import AnySource, as_source
from hbjax.forecasting._waiting.observed import late_cumulative_hazard, survival_of
