"""Planned experiments: what will be observed, before there are any data."""

from hbjax.designs import _kinds
from hbjax.designs._design import Design, Parts, refuse_design
