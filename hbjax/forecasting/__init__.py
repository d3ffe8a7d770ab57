"""Forecasts that allow for a wrong model, and the questions that follow from them."""

from hbjax.forecasting._ask import known_of
from hbjax.forecasting._backtest import Backtest, backtest
from hbjax.forecasting._basis import Basis
from hbjax.forecasting._forecast import forecast, late_depth
from hbjax.forecasting._result import Forecast
from hbjax.forecasting._retention import base_value, lifetime_value, subscribers
from hbjax.forecasting._sampling import compare_sites, draws_needed
