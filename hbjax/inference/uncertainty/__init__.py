"""Limits for the parameters, and for any function of them."""

from hbjax.inference.uncertainty._bootstrap import Bootstrap
from hbjax.inference.uncertainty._profile import profile_limits
from hbjax.inference.uncertainty._region import drawn_models, predict_draws, region_limits
from hbjax.inference.uncertainty._wald import wald_limits
