"""The usual fit of one data set: L-BFGS-B from one start, with numerical derivatives.

Each reduces the data once, and uses gamma functions wherever they spare a sum over trials. It
gives the estimates.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, gammaln


def _maximum(loglik, start, shares=0):
    """In the logarithms of the parameters, but for the last `shares`, which lie from 0 to 1."""
    logs = len(start) - shares
    values = lambda x: (*np.exp(x[:logs]), *x[logs:])
    bounds = [(None, None)] * logs + [(0, 0.999)] * shares if shares else None
    x = [*np.log(start[:logs]), *start[logs:]]
    with np.errstate(all="ignore"):
        return values(
            minimize(lambda x: -loglik(*values(x)), x, method="L-BFGS-B", bounds=bounds).x
        )


def harmonic_table(active):
    events = -np.diff(active)
    before = np.arange(len(active) - 1)

    def loglik(a, b):
        ended = events @ betaln(a + 1, b + before)
        return ended + active[-1] * betaln(a, b + len(events)) - active[0] * betaln(a, b)

    return _maximum(loglik, [1, 1])


def _of_survival(logsf, active, start):
    """`logsf` gives the log-survival at each entry of `active`."""
    events = -np.diff(active)
    seen = np.flatnonzero(events)

    def loglik(*parameters):
        logs = logsf(*parameters)
        ended = logs[seen] + np.log(-np.expm1(logs[seen + 1] - logs[seen]))
        return events[seen] @ ended + active[-1] * logs[-1]

    return _maximum(loglik, start)


def harmonic_spans(active, periods):
    return _of_survival(lambda a, b: betaln(a, b + periods) - betaln(a, b), active, [1, 1])


def weibull_table(active):
    t = np.arange(len(active), dtype=float)
    return _of_survival(lambda a, b, c: betaln(a, b + t**c) - betaln(a, b), active, [1, 3, 1])


def _of_odds(odds, successes, failures, start):
    """`odds(m, ...)` gives those of failure at the indices m."""
    m = np.flatnonzero(successes + failures)
    trials = (successes + failures)[m]
    failures = failures[m]
    m = m.astype(float)

    def loglik(*parameters):
        against = odds(m, *parameters)
        return failures @ np.log(against) - trials @ np.log1p(against)

    return _maximum(loglik, start)


def _power(successes, failures):
    return _of_odds(lambda m, a, b, c: (b + m**c) / a, successes, failures, [1, 1, 1])


def power_table(active):
    return _power(-np.diff(active), active[1:])


def spiked_table(active):
    odds = lambda m, a, b, c: (b + m) / a / np.where(m % 12 == 11, c, 1)
    return _of_odds(odds, -np.diff(active), active[1:], [1, 1, 1])


def of_times(of_table, last=60):
    def fit(times):
        events = np.bincount(times.astype(int), minlength=last + 1)[: last + 1]
        return of_table(len(times) - np.cumsum(events))

    return fit


def harmonic_sequence(x):
    m = np.flatnonzero(x)
    n = len(x)

    def loglik(a, b):
        unbroken = gammaln(b + n) - gammaln(b) - gammaln(a + b + n) + gammaln(a + b)
        return unbroken + np.log(a / (b + m)).sum()

    return _maximum(loglik, [1, 1])


def power_sequence(x):
    return _power(x, 1 - x)


def weibull_sequence(x):
    m = np.flatnonzero(x).astype(float)
    n = float(len(x))

    def loglik(a, b, c):
        falls = betaln(a, b + m**c) - betaln(a, b + (m + 1) ** c)
        return betaln(a, b + n**c) - betaln(a, b) + np.log(np.expm1(falls)).sum()

    return _maximum(loglik, [1, 3, 1])


def species_sequence(x):
    m = np.flatnonzero(x)
    n = len(x)
    found = np.arange(len(m) + 1)
    opened = np.append(0, m + 1)
    closed = np.append(m, n)

    def loglik(a, b, alpha):
        against = b - found * alpha
        waited = gammaln(against + closed) - gammaln(against + opened)
        opening = np.log(a + found[:-1] * alpha).sum()
        return waited.sum() + opening - gammaln(a + b + n) + gammaln(a + b)

    return _maximum(loglik, [1, 1, 0.3], shares=1)


def spectrum(row):
    sizes, species = row[:, row[0] > 0]
    later = np.arange(species.sum() - 1)
    n = sizes @ species

    def loglik(shifted, alpha):
        total = shifted - alpha
        opened = np.log(shifted + alpha * later).sum() - gammaln(total + n) + gammaln(total + 1)
        return opened + species @ (gammaln(sizes - alpha) - gammaln(1 - alpha))

    shifted, alpha = _maximum(loglik, [7, 0.4], shares=1)
    return shifted - alpha, 0.0, alpha


def walk(path):
    states = path[:-1].astype(int)
    falls = path[1:] == 0
    return _power(np.bincount(states, falls), np.bincount(states, ~falls))


def _of_chain(probability, x, start, shares=0):
    """`probability(m, k, ...)` is the user's function, which it calls on all trials at once."""
    m = np.arange(1.0, len(x) + 1)
    k = np.cumsum(x) - x
    success = x == 1

    def loglik(*parameters):
        p = probability(m, k, *parameters)
        return np.log(np.where(success, p, 1 - p)).sum()

    return _maximum(loglik, start, shares)


def reinforced_sequence(x):
    probability = lambda m, k, a, b, alpha: (a + alpha * k) / (a + b + m - 1)
    return _of_chain(probability, x, [1, 1, 0.3], shares=1)
