"""How often the 95% limits of a total and of a difference cover, for each kind of source."""

import jax
import numpy as np
from scipy import special

import hbjax as hb

SEEN = 6
AHEAD = 18
rng = np.random.default_rng(0)


def weights_at(logit, log_w):
    return np.exp(log_w) * special.expit(logit), np.exp(log_w) * special.expit(-logit)


def cohorts(shape, size):
    weights = weights_at(rng.normal(-1.5, 0.3, shape), rng.normal(1.5, 0.3, shape))
    active = [np.full(shape, size)]
    for m in range(SEEN):
        active.append(rng.binomial(active[-1], 1 - weights[0] / (sum(weights) + m)))
    return hb.WaitingTimes.from_survivors(np.stack(active, axis=-1)), np.array(weights)


def answers(source):
    return jax.device_get((hb.forecast(source, AHEAD), hb.lifetime_value(source, 1, 0.02)))


def apart(make):
    """Data sets that are estimated apart can have all their rounds in one batch."""

    def rounds(count, sets, size):
        data, weights = cohorts((count, sets), size)
        found = answers(make(data))
        return (([answer[i] for answer in found], weights[:, i]) for i in range(count))

    return rounds


def posteriors(count, sets, size):
    for _ in range(count):
        data, weights = cohorts(sets, size)
        yield answers(hb.posterior(hb.HarmonicTrials, data, nodes=25)), weights


def regressions(count, rows, size):
    for _ in range(count):
        design = np.column_stack([np.ones(size), rng.normal(size=size)])
        weights = np.array(weights_at(design @ [-1.5, 0.5], 1.5))
        times = rng.geometric(rng.beta(*weights).clip(1e-9))
        result = hb.regress(times.clip(max=SEEN), design, censored=times > SEEN)
        yield answers(result.at(design[:rows])), weights[:, :rows]


def covered(found, weights):
    curve = np.cumprod(1 - weights[0] / (sum(weights) + np.arange(1500)[:, None]), axis=0)
    truths = curve[AHEAD - 1], 1 + 1.02 ** -np.arange(1.0, 1501) @ curve
    for answer, truth in zip(found, truths, strict=True):
        total = answer.total()
        difference = answer.difference(0, 1)
        yield bool(total.lower <= truth.sum() <= total.upper)
        yield bool(difference.lower <= truth[0] - truth[1] <= difference.upper)


fits = apart(lambda data: hb.fit(hb.HarmonicTrials, data))
CASES = [  # the rounds, the data sets or rows, and the subjects
    ("fits", fits, 2000, 2, 1000),
    ("fits", fits, 2000, 20, 60),
    ("fits", fits, 500, 200, 300),
    ("posteriors", posteriors, 400, 10, 200),
    ("posteriors", posteriors, 400, 40, 40),
    ("regressions", regressions, 1000, 2, 500),
    ("regressions", regressions, 1000, 100, 2000),
    ("data", apart(lambda data: data), 2000, 2, 1000),
    ("data", apart(lambda data: data), 2000, 20, 60),
]
print(f"  The total and a difference of the share after {AHEAD} periods; and of the lifetime value")
for name, rounds, count, sets, size in CASES:
    shares = 100 * np.mean([list(covered(*each)) for each in rounds(count, sets, size)], axis=0)
    print(f"  {name}, {sets} with {size} subjects, {count} times: {shares.round(1)}", flush=True)
