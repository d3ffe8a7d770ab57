"""Independent values: the models' definitions in NumPy, and closed forms in mpmath."""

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
    w1, w2 = np.asarray(w1, float)[..., None], np.asarray(w2, float)[..., None]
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
    matrix, rows = walk_matrix(w1, w2, power, level), [np.eye(level + 1)[start]]
    for _ in range(steps):
        rows.append(rows[-1] @ matrix)
    rows = np.array(rows)
    return rows.sum(axis=1), np.append(0, rows[:-1, -1] * (1 - matrix[-1, 0]))
