"""Independent values: the models' definitions in NumPy, and closed forms in mpmath."""

import collections
from fractions import Fraction

import mpmath as mp
import numpy as np
from scipy import optimize, special, stats

mp.mp.dps = 80


def close(actual, expected, rtol=1e-10, atol=0.0):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected, float), rtol, atol)


def log_rising(x, n):
    return mp.loggamma(mp.mpf(x) + mp.mpf(n)) - mp.loggamma(mp.mpf(x))


def logsf(w1, w2, k):
    return log_rising(w2, k) - log_rising(mp.mpf(w1) + mp.mpf(w2), k)


def logpmf(w1, w2, k):
    w1, w2, k = map(mp.mpf, (w1, w2, k))
    return logsf(w1, w2, k - 1) + mp.log(w1 / (w1 + w2 + k - 1))


def hazards(w1, w2, n, power=1.0):
    return w1 / (w1 + w2 + np.arange(n, dtype=float) ** power)


def simulated_survivors(hazard, size, cohorts):
    rng = np.random.default_rng(size)
    active = [np.full(cohorts, size)]
    for chance in hazard:
        active.append(rng.binomial(active[-1], 1 - chance))
    return np.stack(active, axis=1)


def first_success_pmf(hazard):
    """P(K = k) for k = 0, 1, ..., len(hazard)."""
    return np.append(0, hazard * np.append(1, np.cumprod(1 - hazard)[:-1]))


def chi_square_pvalue(draws, pmf):
    """Pearson's test of whole-number draws against pmf[0], pmf[1], ... and whatever lies beyond."""
    draws = np.asarray(draws).ravel()
    observed = np.bincount(np.minimum(draws, len(pmf)).astype(int), minlength=len(pmf) + 1)
    expected = len(draws) * np.append(pmf, max(1 - np.sum(pmf), 0))
    assert observed[expected < 1e-9].sum() == 0
    common = expected >= 10
    observed = np.append(observed[common], observed[~common].sum())
    expected = np.append(expected[common], expected[~common].sum())
    kept = expected > 1e-9
    statistic = np.sum((observed - expected)[kept] ** 2 / expected[kept])
    return stats.chi2.sf(statistic, max(kept.sum() - 1, 1))


def table_loglik(w1, w2, successes, failures, power=1.0):
    """The sum of log step probabilities; w1 and w2 may be arrays."""
    w1 = np.asarray(w1, float)[..., None]
    w2 = np.asarray(w2, float)[..., None]
    against = w2 + np.arange(len(successes), dtype=float) ** power
    terms = special.xlogy(successes, w1 / (w1 + against))
    return np.sum(terms + special.xlogy(failures, against / (w1 + against)), axis=-1)


def table_of_times(times):
    successes = np.bincount(np.asarray(times, int) - 1)
    return successes, len(times) - np.cumsum(successes)


def polished_maximum(loglik, axes):
    """The best point of a grid, improved by Nelder-Mead. `loglik` takes one array an axis."""
    mesh = np.meshgrid(*axes, indexing="ij")
    values = np.nan_to_num(loglik(*mesh), nan=-np.inf, neginf=-np.inf)
    start = [grid.flat[values.argmax()] for grid in mesh]
    bounds = [(axis[0], axis[-1]) for axis in axes]
    options = {"xatol": 1e-6, "fatol": 1e-11}
    result = optimize.minimize(
        lambda x: -loglik(*x), start, method="Nelder-Mead", bounds=bounds, options=options
    )
    return max(-result.fun, values.max())


def table_maximum(successes, failures):
    """A search over log w and the first hazard w1 / w, out to both ends of w."""

    def loglik(log_w, logit):
        w = np.exp(log_w)
        return table_loglik(
            w * special.expit(logit), w * special.expit(-logit), successes, failures
        )

    logits = np.append(np.linspace(-8, 8, 33), 30)
    return polished_maximum(loglik, [np.linspace(-8, 16, 49), logits])


def count_rows(w1, w2, n, power=1.0, alpha=0.0, width=None, offset=0):
    """P(S_m = k) for m = 0, ..., n, straight from the step probabilities."""
    k = np.arange(width or n + 1)
    rows = np.zeros((n + 1, len(k)))
    rows[0, 0] = 1
    for m in range(n):
        success = (w1 + k * alpha) / (w1 + w2 + float(offset + m) ** power)
        rows[m + 1] = rows[m] * (1 - success)
        rows[m + 1, 1:] += (rows[m] * success)[:-1]
    return rows


def success_time_pmf(w1, w2, l, n, power=1.0, alpha=0.0):
    """P(K_l = m) for m = 0, ..., n."""
    success = (w1 + (l - 1) * alpha) / (w1 + w2 + np.arange(n, dtype=float) ** power)
    return np.append(0, count_rows(w1, w2, n - 1, power, alpha, width=l)[:, -1] * success)


def walk_matrix(w1, w2, power, level):
    fall = hazards(w1, w2, level + 1, power)
    matrix = np.diag(1 - fall[:-1], 1)
    matrix[:, 0] = fall
    return matrix


def staying(w1, w2, power, level, start, steps):
    """P(the walk stays at or below `level` for t steps) and P(it leaves at step t), t <= steps."""
    matrix = walk_matrix(w1, w2, power, level)
    rows = [np.eye(level + 1)[start]]
    for _ in range(steps):
        rows.append(rows[-1] @ matrix)
    rows = np.array(rows)
    return rows.sum(axis=1), np.append(0, rows[:-1, -1] * (1 - matrix[-1, 0]))


def log_count_row(w1, w2, n, power=1.0, alpha=0.0, width=None):
    """log P(S_n = k), by the recursion in extended precision, whose exponent reaches 1e-4932."""
    k = np.arange(width or n + 1, dtype=np.longdouble)
    if n > 5000:
        row = (k == 0).astype(np.longdouble)
        for m in range(n):
            risen = row * ((w1 + k * alpha if alpha else w1) / (np.longdouble(w1) + w2 + m**power))
            row -= risen
            row[1:] += risen[:-1]
        return np.array([mp.log(mp.mpf(str(abs(p)))) for p in row], float)
    row = np.where(k == 0, np.longdouble(0), -np.inf)
    with np.errstate(all="ignore"):
        for m in range(n):
            weight = w1 + k * alpha
            against = np.maximum(w2 + (m**power - k * alpha), 0)
            odds = np.where((weight > 0) & (k <= m), against / weight, 0)
            row = np.logaddexp(
                row - np.log1p(1 / odds), np.append(-np.inf, (row - np.log1p(odds))[:-1])
            )
    return row.astype(float)


def log_tails(row):
    """Both log tails of a whole log pmf, each taken from the smaller of the two."""
    lower = np.logaddexp.accumulate(row)
    upper = np.append(np.logaddexp.accumulate(row[::-1])[-2::-1], -np.inf)
    rest = np.log1p(-np.exp(np.minimum(lower, upper)))
    return np.where(lower < upper, lower, rest), np.where(lower < upper, rest, upper)


def stirling_row(n, alpha, r):
    row = [Fraction(1)]
    for m in range(n):
        pairs = enumerate(zip([*row, 0], [0, *row], strict=True))
        row = [before + (m - k * alpha + r) * same for k, (same, before) in pairs]
    return row


def restaurant(w1, w2, alpha, n):
    """The probability of each (missed draws, sizes in order of appearance), by enumeration."""
    states = {(0, ()): 1.0}
    for m in range(n):
        following = collections.Counter()
        for (missed, sizes), p in states.items():
            p /= w1 + w2 + m
            following[missed + 1, sizes] += p * (w2 + missed)
            following[missed, (*sizes, 1)] += p * (w1 + len(sizes) * alpha)
            for j, size in enumerate(sizes):
                following[missed, (*sizes[:j], size + 1, *sizes[j + 1 :])] += p * (size - alpha)
        states = following
    return states


def recursion_rows(chance, n):
    """P(S_m = k) at [m, k], where trial m succeeds with `chance(m, k)` after k successes."""
    rows = np.zeros((n + 1, n + 1))
    rows[0, 0] = 1
    for m in range(1, n + 1):
        p = chance(m, np.arange(m))
        rows[m, :m] += rows[m - 1, :m] * (1 - p)
        rows[m, 1 : m + 1] += rows[m - 1, :m] * p
    return rows
