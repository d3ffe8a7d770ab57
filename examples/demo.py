"""Fit two published tables, check a forecast, and then fit 100,000 simulated cohorts."""

import time

import jax
import numpy as np

import hbjax as hb

hb.setup()

print("Customer retention, fitted to years 0 to 7\n")
fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7))
print(fit.summary())
forecast = hb.forecast(fit.data, 12)
print("\nShare still active after year 12")
for i, (segment, active) in enumerate(hb.datasets.retention_table().items()):
    estimate, lower, upper = (float(value[i]) for value in forecast)
    print(
        f"  {segment:9} forecast {estimate:.1%} ({lower:.1%} to {upper:.1%}),"
        f" observed {active[12] / active[0]:.1%}"
    )

print("\n\nCycles to conception\n")
print(hb.fit(hb.HarmonicTrials, hb.datasets.conception()).summary())

cohorts = 100_000
subjects = 500
periods = 24
print(f"\n\n{cohorts:,} simulated cohorts of {subjects} subjects over {periods} periods\n")
rng = np.random.default_rng(0)
truth = hb.HarmonicTrials(rng.uniform(0.4, 3, cohorts), rng.uniform(0.5, 8, cohorts))
active = [np.full(cohorts, subjects)]
for hazard in np.asarray(truth.probability(np.arange(1, periods + 1)[:, None])):
    active.append(rng.binomial(active[-1], 1 - hazard))
table = np.stack(active, axis=1)

seconds = []
for _ in range(2):
    start = time.perf_counter()
    fits = hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_survivors(table))
    jax.block_until_ready((fits.params, fits.stderr))
    seconds.append(time.perf_counter() - start)
print(fits.summary())
print(
    f"\n{cohorts / seconds[1]:,.0f} fits a second (the first call, which compiles, took "
    f"{seconds[0]:.1f} s)"
)
