"""Data of one subject, sequence, sample or walk, which have a length and no outcome of note.

What a model expects of data depends on their design alone, so these stand for planned ones. A
`bound` is a static one on the lengths; it is needed only where they are traced.
"""

import numpy as np

from hbjax._core.checks import is_traced, largest, namespace, round_up, rounded_bound
from hbjax._core.types import Values
from hbjax.data._abundances import Abundances
from hbjax.data._base import Data, data_with, transformed
from hbjax.data._forms.transitions import TransitionForm
from hbjax.data._forms.walks import WalkForm
from hbjax.data._sequences import Sequences
from hbjax.data._waiting_times import WaitingTimes
from hbjax.data._walks import Walks

_LONGEST_TABLE = 4096


class ExpectedTransitions(Data[TransitionForm]):
    """What a chain expects of sequences. A test fits one model to those of another."""

    _form_types = (TransitionForm,)
    _unit = "trials"


def blank_wait(periods: Values) -> WaitingTimes:
    """One who is followed for so many periods, which may be infinite."""
    xp = namespace(periods)
    if not is_traced(periods) and np.all(periods <= _LONGEST_TABLE):
        period = np.arange(max(round_up(largest(periods) or 1), 16) + 1)
        curve = np.where(period <= periods[..., None], 1, np.nan).astype(periods.dtype)
        return WaitingTimes.from_survivors(curve)
    endless = periods[..., None] == np.inf
    return WaitingTimes.from_times(xp.where(endless, 1, periods[..., None]), censored=~endless)


def blank_sequence(trials: Values, bound: int | None) -> Sequences:
    none = np.full((*trials.shape, 1), np.inf, trials.dtype)
    return transformed(Sequences.from_success_times(none, trials), lambda form: form.within(bound))


def blank_sample(draws: Values, bound: int | None) -> Abundances:
    data = Abundances.from_counts(draws[..., None])
    if not is_traced(draws):
        return data
    return transformed(data, lambda form: form._replace(extent=rounded_bound(bound, 64)))


def blank_walk(steps: Values, bound: int | None) -> Walks:
    longest = bound if is_traced(steps) else int(largest(steps) or 1)
    if longest is None:
        raise TypeError(
            "the steps set a recursion's length, so they must be static under jit. A Design takes "
            "a static bound as `longest`"
        )
    zero = 0 * steps[..., None]
    leaves = steps, zero[..., 0], zero, steps[..., None], zero
    form = WalkForm.single(steps.dtype, steps <= longest, leaves, extent=64.0, longest=longest)
    return data_with(Walks, form)
