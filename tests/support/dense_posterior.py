"""Posteriors by brute force, in NumPy: plain sums over a box that is shrunk onto the mass."""

import numpy as np
from scipy import special, stats


class Dense:
    """`log_density` takes the coordinates as separate arrays.

    The nodes are Sobol's, on which a sorted sum gives quantiles with no steps of a lattice.
    """

    def __init__(self, log_density, size, box=None, bits=20):
        box = np.array(box or [[-25.0, 25.0]] * size)
        for count in [15] * 7 + [bits]:
            widths = np.ptp(box, axis=1)
            x = (box[:, 0] + widths * stats.qmc.Sobol(size, seed=0).random_base2(count)).T
            with np.errstate(all="ignore"):
                logs = np.nan_to_num(log_density(*x), nan=-np.inf)
            kept = x[:, logs > logs.max() - 18]
            margin = 3 * widths / 2 ** (count / size)
            box = np.column_stack([kept.min(axis=1) - margin, kept.max(axis=1) + margin])
        total = special.logsumexp(logs)
        self.log_evidence = total + np.log(widths.prod() / len(logs))
        weights = np.exp(logs - total)
        self.x = x[:, weights > 1e-16]
        self.weights = weights[weights > 1e-16]

    def mean(self, fn):
        return self.weights @ fn(*self.x)

    def quantiles(self, fn, probabilities=(0.025, 0.5, 0.975)):
        values = fn(*self.x)
        order = np.argsort(values)
        below = np.cumsum(self.weights[order]) - self.weights[order] / 2
        return np.interp(probabilities, below, values[order])


def weights_at(logit, log_w):
    return np.exp(log_w) * special.expit(logit), np.exp(log_w) * special.expit(-logit)


def log_survival(w1, w2, periods):
    return sum(-np.log1p(w1 / (w2 + m)) for m in range(periods))


def table_loglik(active, w1, w2, clock=lambda m: m):
    """Of survivors after 0, 1, ... periods."""
    active = [x for x in active if not np.isnan(x)]
    terms = (
        (active[m] - left) * np.log1p((w2 + clock(m)) / w1) + left * np.log1p(w1 / (w2 + clock(m)))
        for m, left in enumerate(active[1:])
    )
    return -sum(terms, 0 * w1)


def partition_loglik(counts, w1, alpha):
    new = sum(np.log(w1 + k * alpha) for k in range(1, len(counts)))
    old = sum(special.gammaln(n - alpha) - special.gammaln(1 - alpha) for n in counts)
    return new + old - sum(np.log(w1 + m) for m in range(1, sum(counts)))
