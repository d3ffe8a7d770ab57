"""Probabilities and draws at (2.5, 1.5)."""

import jax
import numpy as np
from fast_poibin import PoiBin
from scipy import stats

import hbjax as hb
from benchmarks.common import report, timed

W1, W2, N = 2.5, 1.5, 10**6
model, key, rng = hb.HarmonicTrials(W1, W2), jax.random.key(0), np.random.default_rng(0)
p, k = W1 / (W1 + W2 + np.arange(N)), np.arange(128)

ours, first, seconds = timed(lambda: model.count(N).logpmf(k), 21)
theirs, _, peer = timed(lambda: PoiBin(p).pmf[:128], 3)
report("log-pmf of S_n, k < 128, n = 1e6", seconds, "fast-poibin", peer, first)

# The reference multiplies the trials' polynomials in pairs, in extended precision. No term is
# negative.
odds = np.longdouble(W1) / (W2 + np.arange(N, dtype=np.longdouble))
rows = np.stack([np.ones(2**20, np.longdouble), np.pad(odds, (0, 2**20 - N))], axis=1)
while len(rows) > 1:
    product = np.zeros((len(rows) // 2, 2 * rows.shape[1] - 1), np.longdouble)
    for j in range(rows.shape[1]):
        product[:, j : j + rows.shape[1]] += rows[::2, j, None] * rows[1::2]
    rows = product[:, :128]
exact = np.log(rows[0]) - np.log1p(odds).sum()
errors = [
    np.abs(np.expm1(np.asarray(ours) - exact)).max(),
    np.abs(theirs / np.exp(exact) - 1).max(),
]
print(f"  largest relative error of the pmf: {errors[0]:.0e}; fast-poibin {errors[1]:.0e}")

_, first, seconds = timed(lambda: model.count(N).sample(key, (20_000,)))
peer = timed(lambda: [np.count_nonzero(rng.random(N) < p) for _ in range(50)], 3)[2] / 50
report("a draw of S_n, n = 1e6", seconds / 20_000, "thresholded uniforms", peer, first)

law = model.first_success()
draws, first, seconds = timed(lambda: law.sample(key, (N,)), 11)
report(
    "a million first successes",
    seconds,
    "geometric(beta)",
    timed(lambda: rng.geometric(rng.beta(W1, W2, N)), 11)[2],
    first,
)

points = np.asarray(draws)
_, first, seconds = timed(lambda: law.logpmf(points), 11)
report(
    "logpmf of a million points",
    seconds,
    "betanbinom",
    timed(lambda: stats.betanbinom.logpmf(points - 1, 1, W1, W2))[2],
    first,
)
