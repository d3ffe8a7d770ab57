"""The forms that give each trial's outcomes, which is what the likelihood of a hazard needs."""

from jax import Array

from hbjax._core.types import Arrays
from hbjax._numerics.grid import Grid
from hbjax.data._exposure import Exposure, LogHazards
from hbjax.data._forms.base import Form


class TrialForm(Form):
    """A form that says, for each trial index, how often it succeeded and failed."""

    extent: float  # the stored bound on the trials, which a table has in its width instead

    def grid(self, fine: bool) -> Grid:
        """The nodes on which the outcomes are weighed. A `fine` one suits a steeper hazard."""
        return Grid.covering(self.extent, self.dtype, fine)

    @property
    def most_trials(self) -> float:
        """A static bound on the trials observed; infinite if none is known."""
        return self.extent

    def exposure(self) -> Exposure:
        """The outcomes of one data set."""
        raise NotImplementedError

    def expected_trials(self, log_hazards: LogHazards, dense: Grid | None = None) -> Arrays:
        """Indices, the first of them 0, and weights for the trials expected in this design.

        Hazards that need not be smooth take a `dense` grid, past which nobody is followed.
        """
        raise NotImplementedError

    def is_bad_on(self, grid: Grid, exposure: Exposure) -> Array:
        """Whether the data are bad, or were traced and go past the grid."""
        return self.is_bad() | (exposure.last_index() >= grid.top if grid.panels else False)
