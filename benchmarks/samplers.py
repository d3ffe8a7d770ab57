"""Each sampler, against the plain way in NumPy."""

import jax
import numpy as np

import hbjax as hb
from benchmarks.timing import in_turn

PATHS = 10_000
LENGTH = 1000
MANY = 10**6
key = jax.random.key(0)
rng = np.random.default_rng(0)
index = np.arange(LENGTH)
harmonic = hb.HarmonicTrials(2, 3)
species = hb.SpeciesSampling(2, 3, 0.5)


def thresholds(chances):
    return lambda: rng.random((PATHS, LENGTH)) < chances


def walks():
    states = np.zeros((LENGTH + 1, PATHS))
    for t in index:
        states[t + 1] = np.where(rng.random(PATHS) < 2 / (5 + states[t]), 0, states[t] + 1)
    return states.T


def discoveries():
    outcomes = np.empty((LENGTH, PATHS), bool)
    found = np.zeros(PATHS)
    for m in index:
        outcomes[m] = rng.random(PATHS) < (2 + 0.5 * found) / (5 + m)
        found += outcomes[m]
    return outcomes.T


def labels():
    """A draw copies an earlier one that joined a species, or takes a species at random."""
    drawn, joined = np.zeros((2, LENGTH, PATHS), int)
    paths = np.arange(PATHS)
    found, joins = np.zeros((2, PATHS), int)
    for m in index:
        point = rng.random(PATHS) * (2 + m)
        pick = rng.random(PATHS)
        new = point < 2 + 0.5 * found
        copies = point >= 2 + m - joins
        copied = joined[(pick * joins).astype(int), paths]
        drawn[m] = np.where(
            new, found + 1, np.where(copies, copied, 1 + (pick * found).astype(int))
        )
        joined[joins, paths] = drawn[m]
        found = found + new
        joins = joins + ~new
    return drawn.T


def success_times():
    times = np.zeros((11, 10 * PATHS))
    for l in range(10):
        chances = rng.beta(2, 3 + times[l])
        times[l + 1] = times[l] + np.ceil(rng.exponential(size=chances.size) / -np.log1p(-chances))
    return times[1:].T


def sticks():
    breaks = rng.beta(0.5, 2 + 0.5 * np.arange(1, 101), (PATHS, 100))
    return breaks / (1 - breaks) * np.cumprod(1 - breaks, axis=1)


def outcomes_of(model):
    return lambda: model.sample(key, LENGTH, (PATHS,))


weibull = hb.WeibullTrials(2, 3, 1.5)
pitman_yor = hb.SpeciesSampling(2, 0, 0.5)
chances = 2 / (5 + np.arange(MANY))
SAMPLERS = {
    "HarmonicTrials.sample": (outcomes_of(harmonic), thresholds(chances[:LENGTH])),
    "PowerTrials.sample": (
        outcomes_of(hb.PowerTrials(2, 3, 0.8)),
        thresholds(2 / (5 + index**0.8)),
    ),
    "WeibullTrials.sample": (
        outcomes_of(weibull),
        thresholds(np.asarray(weibull.probability(index + 1))),
    ),
    "SpeciesSampling.sample": (outcomes_of(species), discoveries),
    "DisasterWalk.sample": (outcomes_of(hb.DisasterWalk(2, 3, 1)), walks),
    "sample_labels": (lambda: pitman_yor.sample_labels(key, LENGTH, (PATHS,)), labels),
    "sample_weights, 100 each": (lambda: pitman_yor.sample_weights(key, 100, (PATHS,)), sticks),
    "sample_success_times, 10 each of 100,000": (
        lambda: harmonic.sample_success_times(key, 10, (10 * PATHS,)),
        success_times,
    ),
    "a million first successes": (
        lambda: harmonic.first_success().sample(key, (MANY,)),
        lambda: rng.geometric(rng.beta(2, 3, MANY)),
    ),
    "100 counts in a million trials": (
        lambda: harmonic.count(MANY).sample(key, (100,)),
        lambda: [np.count_nonzero(rng.random(MANY) < chances) for _ in range(100)],
    ),
}

if __name__ == "__main__":
    for name, pair in SAMPLERS.items():
        in_turn(*pair).report(name, "NumPy")
