"""A million censored rows with 20 covariates, against L-BFGS-B with an analytic gradient."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, digamma, expit

import hbjax as hb
from benchmarks.common import peak_gib, report, timed

rng, size = np.random.default_rng(0), 10**6
x = rng.normal(size=(size, 21))
x[:, 0] = 1
p = expit(x @ np.append(-1.2, rng.normal(0, 0.15, 20)))
draws, followed = rng.geometric(rng.beta(4 * p, 4 * (1 - p)).clip(1e-12)), rng.integers(6, 37, size)
times, censored = np.minimum(draws, followed), draws > followed

result, first, seconds = timed(lambda: hb.regress(times, x, censored=censored), 3)
memory = peak_gib()
events, failures = 1.0 - censored, times - 1.0 + censored


def loss(theta):
    p, w = expit(x @ theta[:-1]), np.exp(theta[-1])
    a, b = p * w, (1 - p) * w
    shared = digamma(w) - digamma(w + times)
    by_a, by_b = events / a + shared, digamma(b + failures) - digamma(b) + shared
    gradient = np.append((a * (1 - p) * (by_a - by_b)) @ x, a @ by_a + b @ by_b)
    return -np.mean(betaln(a + events, b + failures) - betaln(a, b)), -gradient / size


best, _, peer = timed(lambda: minimize(loss, np.zeros(22), jac=True, method="L-BFGS-B"), 0)
report(
    "a regression with standard errors",
    seconds,
    f"SciPy ({best.nfev} evaluations, no errors)",
    peer,
    first,
)
print(
    f"  log-likelihood above SciPy's by {result.loglik + size * best.fun:.1e}; peak memory "
    f"{memory:.2f} GiB"
)
