"""A million life tables in one call, and one sample of a million heavy-tailed times."""

import numpy as np

import hbjax as hb
from benchmarks.common import duration, fit_tables, life_tables, peak_gib, timed

active = life_tables(1_000_000)
small = timed(lambda: fit_tables(active[:100_000]), 9)[2] / 100_000
large = timed(lambda: fit_tables(active), 3)[2] / len(active)
print(
    f"  a fit among a million: {duration(large)}, {large / small:.2f} times one among "
    f"100,000; peak memory {peak_gib():.2f} GiB"
)

rng = np.random.default_rng(0)
draws = 1 + np.floor(rng.exponential(size=10**6) / -np.log1p(-rng.beta(0.3, 2, 10**6)))
times, censored = np.minimum(draws, 1e15), draws > 1e15
_, first, seconds = timed(
    lambda: hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_times(times, censored=censored))
)
print(
    f"  a million times up to {times.max():.0e}, {len(np.unique(times)):,} distinct: "
    f"{duration(seconds)}; first call {first:.1f} s"
)
