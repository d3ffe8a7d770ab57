"""Data, reduced to sufficient statistics."""

from hbjax.data._abundances import Abundances
from hbjax.data._base import Data
from hbjax.data._classes import LAST_CLASSED, Classes, class_edges, class_totals
from hbjax.data._exposure import Exposure, TrialData
from hbjax.data._rarefaction import rarefied, rarefied_variance
from hbjax.data._redraw import Simulator, plan_for
from hbjax.data._risk import RiskTable
from hbjax.data._sequences import Sequences
from hbjax.data._time_columns import checked_times
from hbjax.data._waiting_times import LifeTable, WaitingTimes
from hbjax.data._walks import Walks

__all__ = ["Abundances", "Data", "Sequences", "WaitingTimes", "Walks"]
