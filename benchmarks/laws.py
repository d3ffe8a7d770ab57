"""Probabilities at (2.5, 1.5)."""

import jax
import numpy as np
from fast_poibin import PoiBin
from scipy import stats

import hbjax as hb
from benchmarks.timing import in_turn

W1 = 2.5
W2 = 1.5
N = 10**6
model = hb.HarmonicTrials(W1, W2)
p = W1 / (W1 + W2 + np.arange(N))
k = np.arange(128)

timing = in_turn(lambda: model.count(N).logpmf(k), lambda: PoiBin(p).pmf[:128])
timing.report("log-pmf of S_n, k < 128, n = 1e6", "fast-poibin")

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
    np.abs(np.expm1(np.asarray(timing.result) - exact)).max(),
    np.abs(timing.peer_result / np.exp(exact) - 1).max(),
]
print(f"  largest relative error of the pmf: {errors[0]:.0e}; fast-poibin {errors[1]:.0e}")

law = model.first_success()
points = np.asarray(law.sample(jax.random.key(0), (N,)))
timing = in_turn(lambda: law.logpmf(points), lambda: stats.betanbinom.logpmf(points - 1, 1, W1, W2))
timing.report("logpmf of a million points", "betanbinom")
