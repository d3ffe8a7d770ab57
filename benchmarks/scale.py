"""Time and memory at ten times the size of each benchmark, each in a process of its own."""

import subprocess
import sys

import numpy as np

import hbjax as hb
from benchmarks import fits, regression, samplers
from benchmarks.timing import duration, median_seconds, peak_gib, timed


def of_pair(pair):
    def work(times):
        rows = np.concatenate([pair.form.draw(pair.count, pair.source)] * times)
        return lambda: pair.fit(rows)

    return work


def of_sampler(model):
    return lambda times: lambda: model.sample(samplers.key, 1000, (10_000 * times,))


def of_regression(times):
    data = regression.subjects(10**6 * times)
    return lambda: regression.with_hbjax(*data)


WORK = {name: of_pair(pair) for name, pair in fits.PAIRS.items()} | {
    "HarmonicTrials.sample": of_sampler(hb.HarmonicTrials(2, 3)),
    "DisasterWalk.sample": of_sampler(hb.DisasterWalk(2, 3, 1)),
    "regression": of_regression,
}


def tenfold(name):
    seconds = median_seconds(WORK[name](1), 3)
    before = peak_gib()
    large = WORK[name](10)
    longer = timed(large)[1] if seconds > 0.5 else median_seconds(large, 3)
    print(
        f"  {name}: {longer / seconds:.1f} times as long, and {peak_gib() / before:.1f} times the "
        f"memory, which is {peak_gib():.2f} GiB"
    )


def heavy_tail():
    rng = np.random.default_rng(0)
    draws = 1 + np.floor(rng.exponential(size=10**6) / -np.log1p(-rng.beta(0.3, 2, 10**6)))
    times = np.minimum(draws, 1e15)
    censored = draws > 1e15
    fit = lambda: hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_times(times, censored=censored))
    distinct = len(np.unique(times))
    seconds = median_seconds(fit)
    print(f"  a million times up to 1e15, {distinct:,} distinct: {duration(seconds)}")


if sys.argv[1:]:
    tenfold(sys.argv[1])
else:
    for name in WORK:
        subprocess.run([sys.executable, "-m", "benchmarks.scale", name], check=True)
    heavy_tail()
