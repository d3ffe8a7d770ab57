"""`hbjax power`: the size of a trial, or its power, from a pilot file."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hbjax import hypothesis
from hbjax._core.text import Table, amount, counted
from hbjax._solver import Status
from hbjax.cli._input import options_of, read_with_notes
from hbjax.cli._output import (
    Fields,
    groups_of,
    names_with_limits,
    say,
    warn_of_misfit,
    with_groups,
    write,
)
from hbjax.designs import Design
from hbjax.inference import Fit, fit, misfit
from hbjax.models import HarmonicTrials
from hbjax.tables import read_with

_USUAL_POWER = 0.8


class Experiment(NamedTuple):
    """A trial of two arms. If `subjects` is given its power is sought, and else its subjects."""

    lifts: np.ndarray
    periods: int
    subjects: int | None
    power: float
    level: float

    @property
    def unknown(self) -> str:
        """The name of the field that is sought."""
        return "power" if self.subjects else "subjects"

    def lifted(self, model: HarmonicTrials) -> HarmonicTrials:
        """The model of the treated arm under each lift. The lifts are on a new first axis."""
        lifts = self.lifts.reshape(-1, *[1] * len(model.batch_shape))
        return model.with_lift(lifts, self.periods)

    def answer(self, model: HarmonicTrials) -> Array:
        """The power, or the subjects in each arm, if the control arm follows this model."""
        if self.subjects:
            design = Design(subjects=self.subjects, periods=self.periods)
            return hypothesis.power(model, self.lifted(model), design, self.level)
        return hypothesis.sample_size(
            model, self.lifted(model), self.periods, self.power, self.level
        )

    def in_words(self) -> str:
        test = f"by a likelihood-ratio test of their curves at p < {1 - self.level:.3g}"
        followed = f"in each of two arms, followed for {counted(self.periods, 'period')},"
        if self.subjects:
            return f"The chance that {self.subjects:,} subjects {followed} show the lift, {test}."
        chance = f"with a chance of {100 * self.power:g}%"
        return f"The subjects {followed} that show the lift {chance}, {test}."


def _require_usable(pilot: Fit) -> None:
    status = np.ravel(pilot.status)
    if np.any(unusable := status > Status.CONSTANT_RATE):
        first = int(np.argmax(unusable))
        which = f"the pilot's group {pilot.labels[first]!r}" if pilot.labels else "the pilot"
        remedy = "Use --pool or --where" if pilot.batch_shape else "It needs more data"
        raise ValueError(f"{which} gives no curve, but {Status(status[first]).name}. {remedy}")


def _figures(pilot: Fit, experiment: Experiment, with_limits: bool) -> Fields:
    """A row for each group and lift."""
    share_staying = lambda model: model.first_success().sf(experiment.periods)
    highest = float(np.max(share_staying(pilot.model)))
    if highest * (1 + experiment.lifts.max()) >= 1:
        raise ValueError(
            f"a lift of {100 * experiment.lifts.max():,g}% would take the share staying from "
            f"{highest:.1%} past 100%. For a tenth more, write --lift 10% or --lift 0.1"
        )
    columns = {
        "lift": experiment.lifts.reshape(-1, *[1] * len(pilot.batch_shape)),
        "share": share_staying(pilot.model),
        "share_lifted": share_staying(experiment.lifted(pilot.model)),
        experiment.unknown: experiment.answer(pilot.model),
    }
    limits = pilot.predict(experiment.answer)[1:] if with_limits else (np.nan, np.nan)
    _, *limit_names = names_with_limits(experiment.unknown)
    columns |= dict(zip(limit_names, limits, strict=True))
    shape = len(experiment.lifts), *pilot.batch_shape
    rows = {name: np.broadcast_to(values, shape).T.ravel() for name, values in columns.items()}
    return {"group": np.repeat(groups_of(pilot.labels), len(experiment.lifts)), **rows}


def _table(figures: Fields, experiment: Experiment) -> Table:
    percent = lambda value: f"{value:.1%}"
    show = percent if experiment.subjects else amount
    title = "power" if experiment.subjects else "subjects in each arm"
    estimate, lower, upper = (figures[name] for name in names_with_limits(experiment.unknown))
    span = lambda low, high: "-" if np.isnan(low + high) else f"{show(low)} to {show(high)}"
    columns = [
        ["lift", *(f"{100 * lift:+g}%" for lift in figures["lift"])],
        ["share staying", *map(percent, figures["share"])],
        ["with the lift", *map(percent, figures["share_lifted"])],
        [title, *map(show, estimate)],
        ["95% limits", *map(span, lower, upper)],
    ]
    return with_groups(figures["group"], columns)


def run(
    file: str,
    lift: tuple[float, ...],
    periods: int,
    power: float | None,
    subjects: int | None,
    level: float,
    form: str,
    **flags: Any,
) -> None:
    if power is not None and subjects is not None:
        raise ValueError("give --power to get the subjects, or --subjects to get the power")
    wanted_power = _USUAL_POWER if power is None else power
    experiment = Experiment(np.array(lift), periods, subjects, wanted_power, level)
    options = options_of(flags)
    data = read_with_notes(read_with, file, options)
    pilot = fit(HarmonicTrials, data)
    _require_usable(pilot)
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", UserWarning)
        figures = _figures(pilot, experiment, with_limits=not options.shares)
    write(form, figures, lambda: [experiment.in_words(), _table(figures, experiment)])
    say(
        "The control arm is taken to follow the pilot's harmonic fit, and the lift to change the "
        "odds of leaving by one factor in every period."
    )
    if options.shares:
        say("The pilot is shares, so there are no limits. Give its subjects with --size.")
    else:
        say("The limits are for the uncertainty of that fit.")
        warn_of_misfit(data, misfit(pilot))
    # Each warning is said once, up to the end of its first sentence.
    for text in dict.fromkeys(str(caution.message).partition(". ")[0] for caution in cautions):
        say(f"Warning: {text}.")
