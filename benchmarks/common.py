"""Timing, and the life tables that several benchmarks share."""

import resource
import sys
import time

import jax
import numpy as np

import hbjax as hb

jax.config.update("jax_enable_x64", True)


def timed(fn, repeats=5):
    """The result, the seconds of a first call, and the median seconds of `repeats` more."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(fn())
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], float(np.median(seconds[1:] or seconds))


def in_turn(ours, theirs, items, rounds=10):
    """Time `ours()` in turn with `theirs(item)` on a share of `items`, so both meet the same noise.

    Gives the peer's results, the median seconds of `ours()`, and the peer's for each item.
    """
    results, own, peer = [], [], []
    for share in np.array_split(np.arange(len(items)), rounds):
        own.append(timed(ours, 1)[2])
        found, _, seconds = timed(lambda share=share: [theirs(items[i]) for i in share], 0)
        results += found
        peer.append(seconds / len(share))
    return np.array(results), float(np.median(own)), float(np.median(peer))


def peak_gib(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def duration(seconds):
    for unit, size in [("s", 1), ("ms", 1e-3), ("us", 1e-6)]:
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def report(what, ours, peer, theirs, first=None):
    compiled = "" if first is None else f"; first call {first:.1f} s"
    ratio = f"{theirs / ours:,.{0 if theirs > 20 * ours else 1}f}"
    print(
        f"  {what}: {duration(ours)}; {peer} {duration(theirs)}; {ratio} times faster{compiled}",
        flush=True,
    )


def life_tables(count, periods=24, subjects=500):
    rng = np.random.default_rng(0)
    w1, w2 = (np.exp(rng.uniform(*np.log(ends), count)) for ends in [(0.4, 3), (0.5, 8)])
    active = np.full((count, periods + 1), float(subjects))
    for t in range(periods):
        active[:, t + 1] = rng.binomial(active[:, t].astype(int), (w2 + t) / (w1 + w2 + t))
    return active


def fit_tables(active):
    """From a NumPy array to estimates with standard errors."""
    fit = hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_survivors(active))
    return fit.params, fit.stderr, fit.loglik, fit.status


def scipy_table(events, censored):
    """The usual fit: L-BFGS-B on `betaln` in log parameters, with numerical derivatives."""
    from scipy.optimize import minimize
    from scipy.special import betaln

    before, total = np.arange(len(events)), events.sum() + censored

    def loss(x):
        a, b = np.exp(x)
        return (
            total * betaln(a, b)
            - events @ betaln(a + 1, b + before)
            - censored * betaln(a, b + len(events))
        )

    return minimize(loss, np.zeros(2), method="L-BFGS-B")
