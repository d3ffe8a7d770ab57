"""Limits for the parameters, and for any function of them."""

from hbjax.inference.uncertainty._bootstrap import Bootstrap
from hbjax.inference.uncertainty._profile import profile_limits
from hbjax.inference.uncertainty._region import Prediction, predict, predict_draws
from hbjax.inference.uncertainty._wald import normal_quantile, wald_limits
