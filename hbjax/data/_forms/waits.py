"""What every form of waiting times has: who was at risk in each period."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Pair, Values
from hbjax._runtime import for_each_dataset
from hbjax.data._classes import Classes, class_edges
from hbjax.data._forms.base import Form
from hbjax.data._forms.trials import TrialForm
from hbjax.data._risk import RiskTable


class WaitForm(Form):
    """Times to a first success. Forecasts need nothing of them but what is here."""

    @property
    def most_trials(self) -> float:
        """A static bound on the periods observed; infinite if none is known."""
        raise NotImplementedError

    @property
    def has_entries(self) -> bool:
        """Whether some subjects may have entered late."""
        return False

    @property
    def risk_rows(self) -> int:
        """The length of one data set's `risk_table`, for the cost of a job."""
        raise NotImplementedError

    def risk_table(self) -> RiskTable:
        """The subjects at risk, the events and the censorings of one data set."""
        raise NotImplementedError

    def classes(self) -> Classes:
        """One data set's outcomes, in as many classes of periods as it can tell apart."""
        raise NotImplementedError

    def tilted_hazard(self, tilt: Array) -> Array | None:
        """The table's hazard with the events of each span taken earlier; None without spans."""
        return None

    def inside_a_span(self, period: Array) -> Array:
        """Whether some event is known only to fall in a span that this period cuts."""
        return jnp.zeros((), bool)

    def censored_at(self, period: Values) -> Self:
        """The data as they stood after this period, which has the batch's shape. On the host."""
        raise NotImplementedError

    def active(self) -> Pair:
        """Ages, and how many of each are still waiting, on one more axis than the batch's."""
        return for_each_dataset(_active, (), lambda form: form.risk_rows, self)


class ExactWaitForm(TrialForm, WaitForm):
    """Waiting times that give the period of each event, and not only a span of periods."""

    def classes(self) -> Classes:
        return Classes.of(self.exposure(), class_edges(self.most_trials, self.dtype))


def _active(form: WaitForm) -> Pair:
    table = form.risk_table()
    return table.time, table.active
