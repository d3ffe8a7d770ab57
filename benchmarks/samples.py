"""Batches of data in NumPy: from the models, and, as `misspecified`, from none of them."""

import numpy as np
from scipy.special import betaln

PERIODS = 24
SUBJECTS = 500
TRIALS = 1000


def _between(rng, count, *ranges):
    """Log-uniform columns."""
    return [np.exp(rng.uniform(*np.log(ends), (count, 1))) for ends in ranges]


def harmonic(rng, count, m):
    """The chances of success at the indices m = 0, 1, ..., as do the next five."""
    w1, w2 = _between(rng, count, (0.4, 3), (0.5, 8))
    return w1 / (w1 + w2 + m)


def power(rng, count, m):
    w1, w2, exponent = _between(rng, count, (0.4, 3), (0.5, 8), (0.6, 1.3))
    return w1 / (w1 + w2 + m**exponent)


def weibull(rng, count, m):
    w1, w2, shape = _between(rng, count, (0.2, 2), (1, 15), (0.7, 2))
    return -np.expm1(np.diff(betaln(w1, w2 + np.append(m, m[-1] + 1.0) ** shape)))


def spiked(rng, count, m):
    w1, w2, spike = _between(rng, count, (0.4, 1.5), (2, 8), (2, 8))
    odds = w1 / (w2 + m) * np.where(m % 12 == 11, spike, 1)
    return odds / (1 + odds)


def two_and_three(rng, count, m):
    return np.tile(2 / (5 + m), (count, 1))


def misspecified(rng, count, m):
    """An early rush, a floor that drifts up or down, and a spike at every sixth trial."""
    rush, floor, drift, spike = _between(rng, count, (0.02, 0.4), (0.01, 0.1), (0.3, 3), (1, 2))
    floor = floor * (PERIODS / len(m)) ** 0.5 * drift ** (m / len(m))
    return rush * np.exp(-m / 2) + floor * np.where(m % 6 == 5, spike, 1)


def life_tables(count, hazard=harmonic):
    """The survivors of each period."""
    rng = np.random.default_rng(0)
    active = [np.full(count, SUBJECTS)]
    for chance in hazard(rng, count, np.arange(PERIODS)).T:
        active.append(rng.binomial(active[-1], 1 - chance))
    return np.stack(active, axis=1).astype(float)


def times(count, hazard, subjects=200, last=60):
    """One for each subject; those past `last` are censored there, and given as `last` + 1."""
    rng = np.random.default_rng(0)
    left = np.cumprod(1 - hazard(rng, count, np.arange(last)), axis=1)
    return np.array([1.0 + np.searchsorted(-row, -rng.random(subjects)) for row in left])


def sequences(count, hazard):
    rng = np.random.default_rng(0)
    return 1.0 * (rng.random((count, TRIALS)) < hazard(rng, count, np.arange(TRIALS)))


def chains(count, hazard):
    """Each success raises all later chances by 30% of the hazard."""
    rng = np.random.default_rng(0)
    outcomes = np.zeros((count, TRIALS))
    found = np.zeros(count)
    for m, chance in enumerate(hazard(rng, count, np.arange(TRIALS)).T):
        outcomes[:, m] = rng.random(count) < np.minimum(chance * (1 + 0.3 * found), 0.9)
        found += outcomes[:, m]
    return outcomes


def walks(count, hazard):
    rng = np.random.default_rng(0)
    states = [np.zeros(count, int)]
    chances = hazard(rng, count, np.arange(TRIALS))
    rows = np.arange(count)
    for _ in range(TRIALS):
        states.append(np.where(rng.random(count) < chances[rows, states[-1]], 0, states[-1] + 1))
    return np.stack(states, axis=1).astype(float)


def pitman_yor(rng, size=20_000):
    """The shares of one community's species, as does the next."""
    w1 = np.exp(rng.uniform(0, np.log(50)))
    alpha = rng.uniform(0.1, 0.6)
    breaks = rng.beta(1 - alpha, w1 + alpha * np.arange(1, size + 1))
    return breaks * np.append(1, np.cumprod(1 - breaks[:-1]))


def lognormal(rng):
    return rng.lognormal(0, rng.uniform(1, 2.5), rng.integers(50, 1000))


def spectra(count, community):
    """(data set, 2, width): abundances, and how many species have each."""
    rng = np.random.default_rng(0)
    rows = []
    for shares in (community(rng) for _ in range(min(count, 500))):
        for counts in rng.multinomial(TRIALS, shares / shares.sum(), -(-count // 500)):
            rows.append(np.unique(counts[counts > 0], return_counts=True))
    width = max(len(sizes) for sizes, _ in rows)
    padded = [np.pad(row, ((0, 0), (0, width - len(row[0])))) for row in rows]
    return rng.permutation(np.array(padded, float))[:count]
