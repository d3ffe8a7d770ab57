"""The outlook: a million customers against gradient boosting, and batches of bases."""

import multiprocessing

import numpy as np
import pandas as pd
from scipy.special import expit

import hbjax as hb
from benchmarks.timing import duration, peak_gib, timed

MONTHS = 36
AHEAD = 3
COLUMNS = [f"x{i}" for i in range(10)]


def customers(count):
    """A log, with each one's age now and at leaving. The future is kept, to score the answers."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(count, 10)), columns=COLUMNS)
    risk = frame.to_numpy() @ rng.normal(0, 0.15, 10)
    time = np.full(count, 999)
    for age in range(MONTHS + AHEAD, 0, -1):
        time[rng.random(count) < expit(risk + np.log(0.45 / (age + 3)))] = age
    cohort = rng.integers(0, MONTHS, count)
    month = lambda number: (np.datetime64("2022-01") + number.astype("m8[M]")).astype("M8[s]")
    frame = frame.assign(start=month(cohort), end=month(cohort + time))
    return frame, MONTHS - 1 - cohort, time


def with_hbjax(frame, age, time):
    base = hb.Cohorts.from_dates("start", "end", data=frame, until="2024-12-31")
    return np.asarray(hb.outlook(base, " + ".join(COLUMNS)).score(AHEAD).estimate)


def with_boosting(frame, age, time):
    """A row for each customer and period, with its age and date. The defaults stop early."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    x = frame[COLUMNS].to_numpy(np.float32)
    seen = np.minimum(time, age)
    who = np.repeat(np.arange(len(x)), seen)
    period = np.arange(len(who)) - np.repeat(np.cumsum(seen) - seen, seen) + 1
    rows = lambda who, period: np.column_stack([x[who], period, period - age[who]])
    model = HistGradientBoostingClassifier(random_state=0).fit(
        rows(who, period), period == time[who]
    )
    active = np.flatnonzero(time > age)
    staying = [
        model.predict_proba(rows(active, age[active] + h))[:, 0] for h in range(1, AHEAD + 1)
    ]
    return 1 - np.prod(staying, axis=0)


def scored(method):
    """In a process of its own, so that the time includes compiling and the memory is its own."""
    frame, age, time = customers(10**6)
    chance, seconds = timed(lambda: method(frame, age, time))
    leaves = (time <= age + AHEAD)[time > age]
    return seconds, peak_gib(), 1 - np.mean((leaves - chance) ** 2) / leaves.var()


def bases(count):
    rng = np.random.default_rng(0)
    left = [np.full((count, MONTHS), 500)]
    for age in range(1, MONTHS):
        left.append(rng.binomial(left[-1], 1 - 0.45 / (age + 3.5)))
    past = np.indices((MONTHS, MONTHS)).sum(axis=0) < MONTHS
    return np.where(past, np.stack(left, axis=-1), np.nan)


def forecast(triangles):
    return timed(lambda: hb.subscribers(hb.Cohorts.from_survivors(triangles), 12).upper)[1]


if __name__ == "__main__":
    found = []
    for method in (with_hbjax, with_boosting):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            found.append(pool.apply(scored, (method,)))
    for name, (seconds, memory, skill) in zip(("hbjax", "gradient boosting"), found, strict=True):
        print(
            f"  a million, {name}: {duration(seconds)}, {memory:.2f} GiB, Brier skill {skill:.2%}"
        )
    print(f"  that is {found[1][0] / found[0][0]:.1f} times faster", flush=True)

    few = bases(1000)
    many = bases(10_000)
    first = forecast(few)
    again = forecast(few)
    tenfold = forecast(many)
    print(f"  1,000 bases of 36 cohorts: {duration(again)}; first call {duration(first)}")
    print(f"  10,000 take {tenfold / again:.1f} times as long; peak memory {peak_gib():.2f} GiB")
