"""Timing in turn with a peer, so that both meet the same noise."""

import resource
import subprocess
import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np

ROUNDS = 7


def timed(fn):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    return result, time.perf_counter() - start


def median_seconds(fn, repeats=5):
    """Those of a call after the first."""
    return float(np.median([timed(fn)[1] for _ in range(repeats + 1)][1:]))


def duration(seconds):
    for unit, size in [("s", 1), ("ms", 1e-3), ("us", 1e-6)]:
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def with_range(ratios):
    middle = np.median(ratios)
    digits = 0 if middle >= 20 else 1 if middle >= 1 else 2
    return f"{middle:,.{digits}f} ({min(ratios):,.{digits}f} to {max(ratios):,.{digits}f})"


class Timing(NamedTuple):
    """The seconds of each round, those of our first call, and what both sides gave."""

    own: np.ndarray
    peer: np.ndarray
    first: float
    result: Any
    peer_result: Any

    def _print(self, what, peer, verdict):
        own = duration(np.median(self.own))
        theirs = duration(np.median(self.peer))
        print(f"  {what}: {own}; {peer} {theirs}; {verdict}", flush=True)

    def report(self, what, peer):
        faster = with_range(self.peer / self.own)
        self._print(what, peer, f"{faster} times faster; first call {self.first:.1f} s")

    def report_share(self, what, peer):
        self._print(what, peer, f"{with_range(self.own / self.peer)} times as long")


def in_turn(ours, theirs, rounds=ROUNDS):
    """`ours()` and `theirs()` alternately, after a first call of each."""
    result, first = timed(ours)
    peer_result = timed(theirs)[0]
    own, peer = np.transpose([(timed(ours)[1], timed(theirs)[1]) for _ in range(rounds)])
    return Timing(own, peer, first, result, peer_result)


def in_turn_with_loop(ours, count, theirs, items):
    """The times for one data set: each round, `ours()` does `count` and the peer some `items`."""
    result, first = timed(ours)
    found = []
    own = []
    peer = []
    for share in np.array_split(np.arange(len(items)), ROUNDS):
        own.append(timed(ours)[1] / count)
        part, seconds = timed(lambda share=share: [theirs(items[i]) for i in share])
        found += part
        peer.append(seconds / len(share))
    return Timing(np.array(own), np.array(peer), first, result, np.array(found))


def peak_gib(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def python(*args):
    return subprocess.run([sys.executable, *args], check=True, capture_output=True).stdout


def pandas_seconds(path):
    """What `read_csv` takes in a fresh process, after the import."""
    program = (
        "import sys, time, pandas; t = time.perf_counter(); pandas.read_csv(sys.argv[1]); "
        "print(time.perf_counter() - t)"
    )
    return float(python("-c", program, path))
