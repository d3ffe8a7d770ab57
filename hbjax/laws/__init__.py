"""Probability laws. Models hand most of them out; see `Law` for what they all can do."""

from hbjax.laws._base import DiscreteLaw, Law
from hbjax.laws._first_success import FirstSuccess, Sibuya, YuleSimon

__all__ = ["DiscreteLaw", "FirstSuccess", "Law", "Sibuya", "YuleSimon"]
