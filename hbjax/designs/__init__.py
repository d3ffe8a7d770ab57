"""Planned experiments: what will be observed, before there are any data."""

from hbjax.designs import _kinds
from hbjax.designs._design import (
    Design,
    Mixture,
    refuse_design,
    require_model_for,
    unit_mixture,
    units_of,
)
from hbjax.designs._redraw import redraw_of
