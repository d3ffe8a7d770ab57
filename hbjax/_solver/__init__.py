"""The search for the maximum of a `Surface`. It knows no model and no data."""

from hbjax._solver.crossing import crossing
from hbjax._solver.factors import Factors, Matrix, are_many, as_matrix
from hbjax._solver.method import USABLE_OPTIMIZERS, Method
from hbjax._solver.newton import bounded_direction, dense_direction, largest_entry, newton
from hbjax._solver.rounding import refined, resolution, unresolved, value_noise
from hbjax._solver.search import Landscape, Peaks, global_search
from hbjax._solver.status import Status, describe_counts, status_counts
from hbjax._solver.surface import (
    Expansion,
    Limit,
    Optimum,
    Point,
    Span,
    Surface,
    clip,
    earlier,
    later,
)
