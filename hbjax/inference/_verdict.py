"""The outcome of a check, in plain words."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from hbjax._core.text import amount, counted
from hbjax.inference._check import Misfit

SIGNIFICANCE = 0.01
_UNTRUSTED = "Such a fit can be far off, and its errors and limits do not show it."
_CHANCE = "That is no more than chance would give; check() has every p-value."
_OWN_MODEL = "a model of your own (CustomTrials)"
REMEDIES = {
    "WaitingTimes": (
        "To forecast, use hb.forecast(data), which does not need the early periods to fit. To "
        f"describe, look at hb.plot.hazard, and try WeibullTrials or {_OWN_MODEL}."
    ),
    "Abundances": (
        "To forecast, use hb.forecast(data), which does not need the common species to fit. If "
        "rare species were filtered out, go back to the unfiltered counts."
    ),
    "Sequences": f"Look at hb.plot.accumulation, and try PowerTrials or {_OWN_MODEL}.",
    "Walks": "Check that all the paths follow one rule, and fit unlike ones apart.",
}


def _range(noun: str, first: float, last: float) -> str:
    several = f"{noun}s {amount(first)} to {amount(last)}"
    return f"{noun} {amount(first)}" if first == last else several


def _times(first: float, last: float) -> str:
    if first != last:
        return f"{amount(first)} to {amount(last)} times"
    return {1.0: "once", 2.0: "twice"}.get(first, f"{amount(first)} times")


def departure(kind: str, found: Misfit) -> str:
    """Where one data set is farthest from the model."""
    first = float(found.first)
    last = float(found.last)
    count = float(found.observed)
    were = "was" if count == 1 else "were"
    seen = {
        "WaitingTimes": f"{counted(count, 'event')} fell in {_range('period', first, last)}",
        "Sequences": f"{amount(count)} of {_range('trial', first, last)} succeeded",
        "Walks": f"{counted(count, 'fall')} came from {_range('state', first - 1, last - 1)}",
        "Abundances": f"{amount(count)} species {were} seen {_times(first, last)}",
    }
    expected = round(float(found.expected), 0 if found.expected >= 10 else 1)
    return f"{seen[kind]}, and the model expects {amount(expected)}"


def p_is(pvalue: float) -> str:
    return "p < 1e-15" if pvalue < 1e-15 else f"p = {pvalue:.2g}"


def of_one(found: Misfit, where: str, remedy: str) -> str:
    pvalue = float(found.pvalue)
    if np.isnan(pvalue):
        return "The data are too few to check whether the model fits."
    if pvalue >= SIGNIFICANCE:
        return f"The check finds no misfit ({p_is(pvalue)})."
    opening = f"Warning: the model does not fit these data ({p_is(pvalue)})."
    return f"{opening} {where}. {_UNTRUSTED} {remedy}"


def _of_batch(kind: str, found: Misfit, name: Callable[[int], str], remedy: str) -> str:
    checked = np.sum(~np.isnan(found.pvalue))
    failed = np.sum(found.pvalue < SIGNIFICANCE)
    if not checked:
        return "No data set is large enough to check whether the model fits."
    unchecked = len(found.pvalue) - checked
    rest = f" Too small to check, or not fitted: {unchecked:,} more." if unchecked else ""
    if not failed:
        return f"The check finds no misfit in {counted(checked, 'data set')}.{rest}"

    by_chance = SIGNIFICANCE * checked
    worst = np.lexsort((-found.statistic, found.pvalue))[0]
    pvalue = float(found.pvalue[worst])
    # Their number or the worst of them must be beyond chance, for the batch to be blamed.
    blamed = failed > by_chance + 3 * np.sqrt(by_chance) or pvalue * checked < SIGNIFICANCE
    opening = "Warning: the" if blamed else "The"
    advice = f"{_UNTRUSTED} {remedy}" if blamed else _CHANCE
    among = f"{counted(checked, 'data set')} at p < {SIGNIFICANCE}"
    about = amount(float(f"{by_chance:.2g}"))
    where = departure(kind, Misfit(*(column[worst] for column in found)))
    return (
        f"{opening} model does not fit {failed:,} of {among}, where chance explains about "
        f"{about}.{rest} The worst is {name(worst)} ({p_is(pvalue)}): {where}. {advice}"
    )


def verdict(kind: str, found: Misfit, names: Callable[[], Sequence[str]]) -> str:
    """For one data set or a batch, whose names are asked for only if one is needed."""
    found = jax.tree.map(np.ravel, found)
    if len(found.pvalue) != 1:
        return _of_batch(kind, found, lambda i: f"data set '{names()[i]}'", REMEDIES[kind])
    found = Misfit(*(x[0] for x in found))
    return of_one(found, departure(kind, found), REMEDIES[kind])
