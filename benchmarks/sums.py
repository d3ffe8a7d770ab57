"""How often the 95% limits of a total and of a difference cover, for each kind of source."""

import warnings

import jax
import numpy as np
from scipy import special

import hbjax as hb

SEEN, AHEAD, rng = 6, 18, np.random.default_rng(0)
warnings.simplefilter("ignore", UserWarning)  # few data sets are among the cases


def weights_at(logit, log_w):
    return np.exp(log_w) * special.expit(logit), np.exp(log_w) * special.expit(-logit)


def cohorts(sets, size):
    weights = weights_at(*rng.normal([[-1.5], [1.5]], 0.3, (2, sets)))
    active = [np.full(sets, size)]
    for m in range(SEEN):
        active.append(rng.binomial(active[-1], 1 - weights[0] / (sum(weights) + m)))
    return hb.WaitingTimes.from_survivors(np.stack(active, axis=1)), weights


def of_cohorts(make):
    def source(sets, size):
        data, weights = cohorts(sets, size)
        return make(data), weights

    return source


def regression(rows, size):
    design = np.column_stack([np.ones(size), rng.normal(size=size)])
    weights = weights_at(design @ [-1.5, 0.5], 1.5)
    times = rng.geometric(rng.beta(*weights).clip(1e-9))
    result = hb.regress(times.clip(max=SEEN), design, censored=times > SEEN)
    return result.at(design[:rows]), [x[:rows] for x in weights]


def truths(w1, w2):
    curve = np.cumprod(1 - w1 / (w1 + w2 + np.arange(1500)[:, None]), axis=0)
    return curve[AHEAD - 1], 1 + 1.02 ** -np.arange(1.0, 1501) @ curve


def covered(source, weights):
    answers = hb.forecast(source, AHEAD), hb.lifetime_value(source, 1, 0.02)
    for found, truth in zip(jax.device_get(answers), truths(*weights), strict=True):
        total, difference = found.total(), found.difference(0, 1)
        yield bool(total.lower <= truth.sum() <= total.upper)
        yield bool(difference.lower <= truth[0] - truth[1] <= difference.upper)


fit = of_cohorts(lambda data: hb.fit(hb.HarmonicTrials, data))
posterior = of_cohorts(lambda data: hb.posterior(hb.HarmonicTrials, data, nodes=25))
CASES = [
    *(("fits", fit, *case) for case in [(2, 1000, 1000), (20, 60, 1000), (200, 300, 500)]),
    *(("posteriors", posterior, *case) for case in [(10, 200, 500), (40, 40, 500)]),
    *(("regressions", regression, *case) for case in [(2, 500, 1000), (100, 2000, 1000)]),
    *(("data", of_cohorts(lambda data: data), *case) for case in [(2, 1000, 1000), (20, 60, 1000)]),
]
print(f"  The total and a difference of the share after {AHEAD} periods; and of the lifetime value")
for name, source, sets, size, rounds in CASES:
    shares = 100 * np.mean([list(covered(*source(sets, size))) for _ in range(rounds)], axis=0)
    print(f"  {name}, {sets} of {size}, {rounds} times: {shares.round(1)}", flush=True)
