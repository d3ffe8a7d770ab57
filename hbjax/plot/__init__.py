"""Pictures of data and fits. Each takes an `ax`, and returns it. This needs the extra `plot`."""

from hbjax.plot._axes import MAX_CURVES
from hbjax.plot._models import likelihood, paths
from hbjax.plot._species import accumulation, records, spectrum
from hbjax.plot._waiting import hazard, survival

__all__ = ["accumulation", "hazard", "likelihood", "paths", "records", "spectrum", "survival"]
