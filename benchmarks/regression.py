"""A million censored rows with 20 covariates, against L-BFGS-B with an analytic gradient."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, digamma, expit

import hbjax as hb
from benchmarks.timing import in_turn, peak_gib


def subjects(size, misspecified=False):
    """Times, covariates and censoring. Misspecified times are lognormal, with a rising hazard."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(size, 21))
    x[:, 0] = 1
    risk = x @ np.append(-1.2, rng.normal(0, 0.15, 20))
    if misspecified:
        draws = np.ceil(rng.lognormal(-risk, 1.2))
    else:
        draws = rng.geometric(rng.beta(4 * expit(risk), 4 * expit(-risk)).clip(1e-12))
    followed = rng.integers(6, 37, size)
    return np.minimum(draws, followed), x, draws > followed


def with_scipy(times, x, censored):
    events = 1.0 - censored
    failures = times - 1.0 + censored

    def loss(theta):
        p = expit(x @ theta[:-1])
        w = np.exp(theta[-1])
        a = p * w
        b = (1 - p) * w
        shared = digamma(w) - digamma(w + times)
        by_a = events / a + shared
        by_b = digamma(b + failures) - digamma(b) + shared
        gradient = np.append((a * (1 - p) * (by_a - by_b)) @ x, a @ by_a + b @ by_b)
        return -np.mean(betaln(a + events, b + failures) - betaln(a, b)), -gradient / len(x)

    return minimize(loss, np.zeros(22), jac=True, method="L-BFGS-B")


def with_hbjax(times, x, censored):
    return hb.regress(times, x, censored=censored)


def measure(what, data):
    timing = in_turn(lambda: with_hbjax(*data), lambda: with_scipy(*data), rounds=5)
    best = timing.peer_result
    timing.report(what, f"SciPy ({best.nfev} evaluations, no errors)")
    lead = timing.result.loglik + len(data[0]) * best.fun
    print(f"    log-likelihood above SciPy's by {lead:.1e}; peak memory {peak_gib():.2f} GiB")


if __name__ == "__main__":
    measure("a regression with standard errors", subjects(10**6))
    measure("  misspecified", subjects(10**6, misspecified=True))
