"""Data, reduced to sufficient statistics."""

from hbjax.data._base import Data
from hbjax.data._waiting_times import WaitingTimes

__all__ = ["Data", "WaitingTimes"]
