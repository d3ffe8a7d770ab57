"""10,000 life tables fitted by `WeibullTrials`, against a SciPy loop."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln

import hbjax as hb
from benchmarks.common import in_turn, report, timed

rng, count, periods = np.random.default_rng(0), 10_000, np.arange(25.0)
w1, w2, shape = (
    np.exp(rng.uniform(*np.log(ends), (count, 1))) for ends in [(0.2, 2), (1, 15), (0.7, 2)]
)
hazards = -np.expm1(np.diff(betaln(w1, w2 + periods**shape)))
active = np.full((count, len(periods)), 500.0)
for t, hazard in enumerate(hazards.T):
    active[:, t + 1] = rng.binomial(active[:, t].astype(int), 1 - hazard)


def ours():
    fit = hb.fit(hb.WeibullTrials, hb.WaitingTimes.from_survivors(active))
    return fit.params, fit.stderr, fit.loglik, fit.status


def scipy_table(row):
    """As for the harmonic model: L-BFGS-B on `betaln` in log parameters, from one start."""
    events = -np.diff(row)
    seen = events > 0

    def loss(x):
        a, b, c = np.exp(x)
        logsf = betaln(a, b + periods**c) - betaln(a, b)
        logpmf = logsf[:-1] + np.log(-np.expm1(np.diff(logsf)))
        return -events[seen] @ logpmf[seen] - row[-1] * logsf[-1]

    with np.errstate(all="ignore"):
        return -minimize(loss, [0.0, 1.0, 0.0], method="L-BFGS-B").fun


(*_, loglik, status), first, _ = timed(ours, 0)
found, seconds, peer = in_turn(ours, scipy_table, active[:1000])
report("a Weibull fit", seconds / count, "SciPy", peer, first)
print(
    f"  worse than SciPy's: {(loglik[:1000] < found - 1e-6).sum()} of 1,000; "
    f"better by 0.01: {(loglik[:1000] > found + 0.01).sum()}; "
    f"unconverged: {(status > hb.Status.DEGENERATE).sum()} of {count:,}"
)
