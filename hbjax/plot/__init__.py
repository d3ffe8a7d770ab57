"""Pictures of data, fits and forecasts. They need the extra `plot`.

Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.
"""

from hbjax.plot._axes import MAX_CURVES, note
from hbjax.plot._calendar import cohorts, subscribers
from hbjax.plot._diversity import ORDER_NAMES, diversity
from hbjax.plot._models import likelihood, paths
from hbjax.plot._records import records, records_ahead
from hbjax.plot._shrinkage import shrinkage
from hbjax.plot._species import accumulation, spectrum
from hbjax.plot._waiting import hazard, survival

__all__ = [
    "accumulation",
    "cohorts",
    "diversity",
    "hazard",
    "likelihood",
    "paths",
    "records",
    "records_ahead",
    "shrinkage",
    "spectrum",
    "subscribers",
    "survival",
]
