"""What a long-lived process compiles and keeps, as the shapes of its requests vary."""

import collections
import os
from pathlib import Path

import jax
import numpy as np

import hbjax as hb
from hbjax._runtime import programs

REQUESTS = 2000
NEIGHBOURS = range(5, 19)
KEY = jax.random.key(0)
rng = np.random.default_rng(0)
events = collections.Counter()
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.update([name]))


def compiled():
    return events["/jax/core/compile/backend_compile_duration"]


def tables(periods, sets):
    hazards = 0.7 / (4.5 + np.arange(periods))
    lost = rng.multinomial(1000, -np.diff([1, *np.cumprod(1 - hazards), 0]), sets)
    return hb.WaitingTimes.from_counts(lost[:, :-1], lost[:, -1])


def model(sets):
    return hb.HarmonicTrials(rng.uniform(0.5, 2, sets), 3.8)


def ahead(horizon):
    return np.arange(1, horizon + 1)[:, None]


# Each takes a number of periods, of data sets and of horizons.
VERBS = {
    "fit": lambda t, n, _: hb.fit(hb.HarmonicTrials, tables(t, n)).stderr,
    "forecast": lambda t, n, h: hb.forecast(tables(t, n), ahead(h)[:, 0]),
    "lifetime_value": lambda t, n, _: hb.lifetime_value(tables(t, n), 20, 0.01),
    "subscribers": lambda t, n, h: hb.subscribers(tables(t, n), h),
    "fisher_information": lambda t, n, _: hb.fisher_information(model(n), tables(t, n)),
    "sf": lambda _, n, h: model(n).first_success().sf(ahead(h)),
    "sample": lambda t, n, _: model(n).sample(KEY, t),
}


def neighbours():
    for small in (True, False):  # an empty program tries the compiler's options, once in a process
        programs._options(small)
    for name, verb in VERBS.items():
        counts = []
        for axis in range(3):
            programs._kept.cache_clear()
            before = compiled()
            for size in NEIGHBOURS:
                verb(*np.where(np.arange(3) == axis, size, [7, 1, 12]).tolist())
            counts.append(compiled() - before)
        print(f"  {name}: programs for 14 widths, batch sizes and horizons: {counts}", flush=True)


def requests():
    """Up to 200 periods, 300 data sets and 60 horizons, evenly in the logarithm."""
    verbs = list(VERBS.values())
    for done in range(1, REQUESTS + 1):
        sizes = np.exp(rng.uniform(np.log([3, 1, 1]), np.log([200, 300, 60])))
        verbs[done % len(verbs)](*sizes.astype(int).tolist())
        if done % (REQUESTS // 8) == 0:
            maps = programs.memory_maps()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            memory = pages * os.sysconf("SC_PAGE_SIZE") / 2**20
            print(f"  {done:,} requests: {memory:,.0f} MiB, {maps:,} maps, {compiled()} compiled")


neighbours()
if programs.memory_maps():
    requests()
