"""Many small cohorts: separate fits, one pooled fit and posteriors, judged by the true curves.

python examples/hierarchical.py
"""

import jax
import numpy as np

import hbjax as hb

jax.config.update("jax_enable_x64", True)

COHORTS = 200
SUBJECTS = 50
SEEN = 4
HORIZON = 24

rng = np.random.default_rng(0)
first = 1 / (1 + np.exp(-rng.normal(-1.2, 0.4, COHORTS)))
w = np.exp(rng.normal(1.3, 0.4, COHORTS))
truth = hb.HarmonicTrials(first * w, (1 - first) * w)
active = [np.full(COHORTS, SUBJECTS)]
for period in range(1, SEEN + 1):
    active.append(rng.binomial(active[-1], 1 - np.asarray(truth.probability(period))))
data = hb.WaitingTimes.from_survivors(np.transpose(active))


def share(model):
    return model.first_success().sf(HORIZON)


estimates = {
    "separate": share(hb.fit(hb.HarmonicTrials, data).model),
    "pooled": share(hb.fit(hb.HarmonicTrials, data.pool()).model),
    "posterior": hb.posterior(hb.HarmonicTrials, data).predict(share).estimate,
}

print(f"{COHORTS} cohorts of {SUBJECTS}, seen for {SEEN} periods; the share left after {HORIZON}")
for name, estimate in estimates.items():
    print(
        f"  {name:10} root mean square error {np.sqrt(np.mean((estimate - share(truth)) ** 2)):.3f}"
    )
