"""The counts of a customer base, as the layers above read them."""

from typing import Any, NamedTuple

import numpy as np

from hbjax._core.checks import namespace
from hbjax._core.types import Values
from hbjax._runtime import on_host
from hbjax.data._dates import periods_later
from hbjax.data._log import Log


class Ledger(NamedTuple):
    """Two squares of counts, each with a row for each cohort and a column for each age.

    Row k is the cohort whose age is k on the last date, so the newest is first and the cells above
    the diagonal are 0. NaN marks what a triangle did not show.
    """

    survivors: Values  # on their own anniversaries, so that column 0 is everyone who joined
    on_dates: Values  # active on the calendar's dates, which come up to a period after those
    period: str
    until: np.datetime64 | None
    from_log: bool  # if not, the two squares are the same
    log: Log | None  # the single customers, which do not pass through `jit`

    @property
    def cohorts(self) -> int:
        """The number of cohorts, which is that of the ages and of the dates too."""
        return self.survivors.shape[-1]

    @property
    def grouped_by(self) -> str | None:
        """The user's name for what the groups differ in."""
        has_groups = self.survivors.ndim > 2
        return self.log.roles.get("by") if self.log and has_groups else None

    @property
    def history(self) -> Values:
        """How many were active on each date, from the last one backward."""
        square = on_host(self.on_dates)
        ages = np.arange(square.shape[-1])
        rows = ages[:, None] + ages  # for each date and age
        cells = square[..., rows.clip(max=ages[-1]), ages]
        real = np.broadcast_to(rows <= ages[-1], cells.shape)
        return namespace(square).where(real, cells, 0).sum(axis=-1)

    def dates(self, periods_ahead: Any) -> np.ndarray | None:
        """The dates so many periods after the last one, if that is known."""
        return None if self.until is None else periods_later(self.until, periods_ahead, self.period)

    def triangle(self) -> Values:
        """The survivors as `Cohorts.from_survivors` takes them."""
        square = on_host(self.survivors)
        past = np.broadcast_to(np.tri(square.shape[-1], dtype=bool), square.shape)
        return namespace(square).where(past, square, np.nan)[..., ::-1, :]
