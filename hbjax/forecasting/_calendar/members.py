"""The single customers of an outlook, on the host: their prices, their kinds, their own figures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hbjax._core.checks import numbers, require
from hbjax._core.frames import column_of
from hbjax._core.text import printable
from hbjax._parametric import non_negative
from hbjax._results import Figures
from hbjax._runtime import on_host
from hbjax.data import Log, distinct
from hbjax.forecasting._calendar.covariates import Slopes
from hbjax.forecasting._calendar.effects import Effects
from hbjax.forecasting._calendar.kinds import Kinds


class GroupFit(NamedTuple):
    """The fit of one group of an outlook."""

    effects: Effects
    slopes: Slopes | None


class Membership(NamedTuple):
    """A log's customers, with the fits of their groups."""

    log: Log
    matrix: np.ndarray | None  # the formula's columns
    fits: list[GroupFit]  # in the order of the log's group numbers

    def prices(self, column: str, needed: np.ndarray) -> np.ndarray:
        """Each customer's price. One that is not `needed` may be unsound, and is then NaN."""
        if self.log.frame is None:
            raise TypeError(f"price is {column!r}, which names a column: pass data= to from_dates")
        name = f"column {printable(column)!r}"
        prices = np.broadcast_to(numbers(name, column_of(self.log.frame, column)), needed.shape)
        sound = non_negative(name, prices).holds
        require(~needed | sound, name, prices, "a finite price >= 0")
        return np.where(sound, prices, np.nan)

    def by_id(self, prices: Any) -> np.ndarray:
        """The prices of the active customers, from a pandas column that is indexed by id."""
        ids = self.log.ids[self.log.is_active]
        if not prices.index.is_unique or (places := prices.index.get_indexer(ids)).min() < 0:
            raise ValueError(
                "price is a pandas column, so its index must hold each active customer's id once. "
                "To go by position, pass price.to_numpy()"
            )
        return np.asarray(prices)[places]

    def _joined_lately(self, among: np.ndarray) -> np.ndarray:
        """Who joined in the recent periods, counted back from their group's last sign-up."""
        log = self.log
        recent = np.array([fit.effects.recent for fit in self.fits])
        newest = np.full(len(recent), log.age.max(initial=0))
        np.minimum.at(newest, log.group[among], log.age[among])
        return among & (log.age < (newest + recent)[log.group])

    def kinds(self, price: str | None) -> list[Kinds]:
        """The kinds of each group, weighted by the column `price` if there is one."""
        log = self.log
        is_active = log.is_active
        prices = np.ones(len(log.age)) if price is None else self.prices(price, is_active)
        lately = self._joined_lately(among=~np.isnan(prices))

        def of_group(number: int, fit: GroupFit) -> Kinds:
            own = log.group == number
            who = log.age[own], is_active[own], lately[own], prices[own]
            matrix = None if self.matrix is None else self.matrix[own]
            return Kinds.of_customers(*who, len(fit.effects.counted), matrix, fit.slopes)

        return [of_group(number, fit) for number, fit in enumerate(self.fits)]

    def each(self, ask: Callable[[GroupFit, np.ndarray, np.ndarray | None], Figures]) -> Figures:
        """`ask(fit, ages, centred covariates)` for the active customers, in the log's order."""
        log = self.log
        active = np.flatnonzero(log.is_active)
        if not len(active):
            raise ValueError("nobody is active on the last date")
        places = []
        parts = []
        for number in np.unique(log.group[active]):
            fit = self.fits[number]
            own = active[log.group[active] == number]
            rows = log.age[own, None]
            if self.matrix is not None and fit.slopes is not None:
                rows = np.hstack([rows, self.matrix[own] - fit.slopes.means])
            # Customers who are alike get one answer.
            firsts, kind = distinct(rows)
            rows = rows[firsts].astype(fit.effects.oldest.dtype)
            found = on_host(ask(fit, rows[:, 0], None if fit.slopes is None else rows[:, 1:]))
            parts.append(jax.tree.map(lambda figures, kind=kind: figures[kind], found))
            places.append(own)
        order = np.argsort(np.concatenate(places))
        return jax.tree.map(lambda *figures: np.concatenate(figures)[order], *parts)
