"""`hbjax simulate`: data in each layout, under the column names that `hbjax fit` infers."""

import csv
import string
import textwrap
from collections.abc import Iterator
from typing import Any, TypeAlias

import click
import jax
import numpy as np
from jax import Array

from hbjax._core.checks import static_size
from hbjax.cli._flags import OF_SPECIES, OF_WAITS
from hbjax.data import MOST_COHORTS
from hbjax.models import HarmonicTrials, PowerTrials, SpeciesSampling
from hbjax.tables import MISSED

Setting: TypeAlias = float | None
_MAX_VALUES = 10**8  # all are in memory at once
_LAST_MONTH = "2025-12"  # of a log; it is fixed, so that a seed always gives the same file
_DAYS = 28  # that every month has
_USUAL_PERIODS = 12  # of counts and survivors
_USUAL_MONTHS = 36  # of a log
_LONGEST_WAIT = 10**15  # later times are censored here, where floats still hold whole numbers
_WAITING = (*OF_WAITS, "cohorts")


def _model(layout: str, w1: float, w2: Setting, power: Setting, alpha: Setting) -> Any:
    """The model that the flags describe, if this layout can show its data."""
    if w2 is None:
        w2 = 2.0 if layout in _WAITING else 0.0
    if w2 != 0 and layout in ("records", "spectrum", "text"):
        raise ValueError(f"the layout `{layout}` cannot show a first failure, so --w2 must be 0")
    of_species = alpha is not None or layout in OF_SPECIES
    if (power is not None and of_species) or (alpha is not None and layout in _WAITING):
        raise ValueError(
            "--power is for waiting times, sequences and records, and --alpha for all but "
            "waiting times; pass at most one"
        )
    if of_species:
        return SpeciesSampling(w1, w2, alpha or 0.0)
    return HarmonicTrials(w1, w2) if power is None else PowerTrials(w1, w2, power)


def _by_period(
    layout: str, model: Any, seed: int, size: int, periods: int, groups: int
) -> Iterator[list[object]]:
    """The rows of `counts` or `survivors`: one for each period, with a column for each group."""
    rng = np.random.default_rng(seed)
    active = np.full(groups, size)
    yield ["period", *(f"group_{g + 1}" for g in range(groups))]
    if layout == "survivors":
        yield [0, *active]
    for period, hazard in enumerate(np.asarray(model.probability(np.arange(1, periods + 1))), 1):
        events = rng.binomial(active, hazard)
        active = active - events
        yield [period, *(active if layout == "survivors" else events)]
    if layout == "counts":
        yield [f">{periods}", *active]


def _dated_log(
    model: Any, key: Array, size: int, months: int, groups: int
) -> Iterator[list[object]]:
    """The rows of a log. Customers join evenly over the months, and leave on an anniversary."""
    first_month = np.datetime64(_LAST_MONTH) - np.timedelta64(months - 1, "M")
    cohort, within = np.divmod(np.arange(size) * months, size)
    day = (within * _DAYS // size).astype("timedelta64[D]")

    def dated(month: np.ndarray) -> list[str]:
        first = (first_month + month.astype("timedelta64[M]")).astype("datetime64[D]")
        return np.where(month < months, (first + day).astype(str), "").tolist()

    yield ["customer_id", "start", "end", *["group"] * (groups > 1)]
    for group, times in enumerate(np.asarray(model.first_success().sample(key, (groups, size)))):
        ends = dated(cohort + np.minimum(times, months).astype(int))
        for number, dates in enumerate(zip(dated(cohort), ends, strict=True), group * size + 1):
            yield [number, *dates, *[group + 1] * (groups > 1)]


def _by_group(
    layout: str, model: Any, key: Array, size: int, periods: int | None, groups: int
) -> tuple[list[str], Iterator[Any]]:
    """For the layouts whose groups follow each other: the header, and each group's columns."""
    trials = np.arange(1, size + 1)
    if layout == "times":
        times = np.asarray(model.first_success().sample(key, (groups, size)))
        limit = periods or _LONGEST_WAIT
        return ["time", "censored"], ([np.minimum(t, limit), t > limit] for t in times)
    if layout in ("sequence", "records"):
        outcomes = np.asarray(model.sample(key, size, (groups,)))
        if layout == "sequence":
            return ["trial", "success"], ([trials, x] for x in outcomes)
        # A record beats the last by 10; any other value falls short of it by 1 to 9.
        short = np.asarray(jax.random.randint(jax.random.fold_in(key, 1), outcomes.shape, 1, 10))
        values = 10 * outcomes.cumsum(axis=1) - short * (1 - outcomes)
        return ["trial", "value"], ([trials, row] for row in values)
    # Each draw is labelled with its species. The label 0 is for the draws that are `MISSED`.
    labels = np.asarray(model.sample_labels(key, size, (groups,)), int)
    sizes = np.stack([np.bincount(row, minlength=size + 1) for row in labels])
    if layout == "spectrum":
        return ["abundance", "n_species"], (np.unique(s[s > 0], return_counts=True) for s in sizes)
    shown = sizes > 0
    shown[:, 0] |= float(model.w2) > 0
    words = lambda seen: [_word(int(j)) if j else MISSED for j in np.flatnonzero(seen)]
    return ["species", "count"], ([words(x), row[x]] for x, row in zip(shown, sizes, strict=True))


def _word(number: int) -> str:
    """A name for each species, of letters alone, that is no flag or missing code."""
    return "sp" + "".join(string.ascii_lowercase[int(digit)] for digit in str(number))


def run(layout: str, size: int, periods: int | None, groups: int, **rest: Any) -> None:
    seed = rest.pop("seed")
    output = rest.pop("output")
    model = _model(layout, **rest)
    key = jax.random.key(seed)
    tabular = layout in ("counts", "survivors")
    if periods is not None and layout not in _WAITING:
        raise ValueError(f"--periods does not apply to the layout `{layout}`")
    if groups * ((periods or _USUAL_PERIODS) if tabular else size) > _MAX_VALUES or size >= 2**53:
        raise ValueError(f"that would be more than {_MAX_VALUES:,} values, which is the limit")
    if layout == "cohorts":
        static_size("--periods", periods or 1, 1, MOST_COHORTS, "each is a month")
    if layout == "text" and groups > 1:
        raise ValueError("a text is one data set, so --groups must be 1")
    with click.open_file(output, "w", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        if layout == "text":
            words = " ".join(map(_word, np.asarray(model.sample_labels(key, size), int)))
            stream.write(textwrap.fill(words, 100) + "\n")
        elif layout == "cohorts":
            writer.writerows(_dated_log(model, key, size, periods or _USUAL_MONTHS, groups))
        elif tabular:
            writer.writerows(
                _by_period(layout, model, seed, size, periods or _USUAL_PERIODS, groups)
            )
        else:
            header, blocks = _by_group(layout, model, key, size, periods, groups)
            writer.writerow(["group", *header] if groups > 1 else header)
            for group, block in enumerate(blocks, 1):
                columns = [c if isinstance(c, list) else c.astype(np.int64).tolist() for c in block]
                if groups > 1:
                    columns.insert(0, [group] * len(columns[0]))
                writer.writerows(zip(*columns, strict=True))
