"""A forecast in words."""

from typing import NamedTuple

import numpy as np
from jax import Array

from hbjax._core.text import amount, number
from hbjax._results import Contrast, Figures
from hbjax.forecasting._basis import MESSAGES_ON, Basis


class Question(NamedTuple):
    """The words of a forecast."""

    title: str
    axis: str = ""  # what `horizon` counts
    percent: bool = False  # whether the figures are shares
    # A difference reads "B keeps 2.1 points more than A".
    verb: str = "has"
    unit: str = ""
    notes: tuple[str, ...] = ()
    dates: tuple[str, ...] = ()  # the last date of the data, and then that of each horizon
    by_outlook: bool = False  # whether an outlook answered, which has its own words for a basis
    rows: str = "group"  # what the data sets are
    topic: str = ""  # which words explain each basis


class Wording(NamedTuple):
    """What it takes to write about a forecast's figures."""

    question: Question
    figures: Figures
    horizon: Array | None
    contrast: Contrast | None  # if the figures are differences

    def shown(self, value: float) -> str:
        """One figure, as a cell of a table."""
        if not self.question.percent or np.isnan(value):
            return amount(value)
        return f"{amount(100 * value)}{'%' if self.contrast is None else ''}"

    def sentence(self, row: int, period: str | None = None) -> str:
        """One figure of a difference in words: "B keeps 2.1 points more than A (0.4 to 3.8)"."""
        assert self.contrast is not None
        first, second = self.contrast
        question = self.question
        scale = 100 if question.percent else 1
        figures = scale * np.array([np.ravel(x)[row] for x in self.figures[:3]])
        ahead = not figures[0] < 0
        estimate, lower, upper = map(_rounded, figures if ahead else -figures[[0, 2, 1]])
        when = self._when(row, period or "period")
        if np.isnan(figures[0]):
            return f"The data cannot tell how {first} differs from {second}{when}."
        size = f"{estimate} {question.unit}".rstrip()
        said = f"{first} {question.verb} {size} {'more' if ahead else 'less'} than {second}{when}"
        if np.isnan(figures[1:]).any():
            return f"{said}."
        unclear = ", which is no clear difference" if figures[1] <= 0 <= figures[2] else ""
        return f"{said} ({lower} to {upper}){unclear}."

    def _when(self, row: int, period: str) -> str:
        """The horizon of one figure, such as " after month 12"; empty if there is none."""
        if self.horizon is None:
            return ""
        if self.question.dates:
            return f" on {self.question.dates[row + 1]}"
        asked = asked_text(np.ravel(self.horizon)[row])
        axis = self.question.axis.replace("period", period)
        if axis in ("order", "coverage"):
            return f" at {axis} {asked}"
        return f" {axis} {asked}" if axis.startswith("after") else f" at {asked} {axis}"

    def explained(self) -> dict[str, str]:
        """The meaning of each basis among the figures, by its name."""
        question = self.question
        status = np.asarray(self.figures.status)
        worded = MESSAGES_ON.get("outlook" if question.by_outlook else question.topic, {})
        return {x.name: worded.get(x, x.message) for x in map(Basis, np.unique(status))}

    def notes(self) -> list[str]:
        """What the question has to say, and what each basis among the figures means."""
        status = np.asarray(self.figures.status)
        notes = list(self.question.notes)
        messages = self.explained()
        for code, count in zip(*np.unique(status, return_counts=True), strict=True):
            share = f" ({count:,} of {status.size:,})" if count < status.size else ""
            notes.append(f"{Basis(code).name}{share}: {messages[Basis(code).name]}")
        return notes


def asked_text(horizon: float) -> str:
    """A period, a size, an order or a coverage that was asked for."""
    return f"{horizon:,.0f}" if horizon % 1 == 0 else number(horizon)


def _rounded(value: float) -> str:
    """To one decimal, unless it is large or would vanish."""
    return f"{value:.1f}" if 0.05 <= abs(value) < 100 else amount(value + 0.0)
