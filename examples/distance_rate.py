"""How fast does the distance test's error fall? Section 5.4 of the paper conjectures n**(-1/2).

python examples/distance_rate.py [PICTURE [REPLICATES]]

The error r_n is the largest gap between the true and the limiting law of the statistic. So it is
also the largest gap between a nominal level and the share of p-values below it.
"""

import sys

import jax
import numpy as np
from matplotlib import pyplot

import hbjax as hb

hb.setup()

TRUTH = hb.HarmonicTrials(1.0, 2.0)
SUBJECTS = np.array([200, 400, 800, 1600, 3200])
EDGES = np.linspace(0, 1, 41)  # of the levels
TESTS = {"distance": {}, "one-sided, w1": {"alternative": "greater", "parameter": "w1"}}
picture = sys.argv[1] if len(sys.argv) > 1 else "distance_rate.png"
replicates = int(sys.argv[2]) if len(sys.argv) > 2 else 1_000_000


def shares(subjects, key):
    """For each test, the share of its p-values between each two levels."""
    data = hb.Design(subjects=subjects, periods=24).sample(TRUTH, key, (replicates,))
    fit = hb.fit(hb.HarmonicTrials, data)
    pvalues = (hb.hypothesis.distance_test(fit, TRUTH, **how).pvalue for how in TESTS.values())
    return [np.histogram(p, EDGES)[0] / replicates for p in pvalues]


def errors(shares):
    return np.abs(shares.cumsum(axis=-1) - EDGES[1:]).max(axis=-1)


def exponent(errors):
    return np.polyfit(np.log(SUBJECTS), np.log(errors), 1)[0]


keys = jax.random.split(jax.random.key(0), len(SUBJECTS))
found = np.stack([shares(n, key) for n, key in zip(SUBJECTS, keys, strict=True)], axis=1)
# The Monte Carlo error comes from drawing the counts of p-values again.
redrawn = np.random.default_rng(0).multinomial(replicates, found, (500, *found.shape[:2]))
again = errors(redrawn / replicates)

ax = pyplot.subplots(figsize=(6.5, 4), layout="constrained")[1]
for name, error, others in zip(TESTS, errors(found), again.swapaxes(0, 1), strict=True):
    rate = f"n^({exponent(error):.3f} +- {exponent(others.T).std():.3f})"
    print(f"{name}: r_n = {', '.join(f'{x:.4f}' for x in error)}, which falls as {rate}")
    ax.errorbar(SUBJECTS, error, 2 * others.std(axis=0), marker="o", label=f"{name}: {rate}")
for power, style in [(0.5, "--"), (1, ":")]:
    line = errors(found)[0, 0] * (SUBJECTS / SUBJECTS[0]) ** -power
    ax.plot(SUBJECTS, line, "k" + style, lw=1, label=f"n^(-{power})")
ax.set(xscale="log", yscale="log", xlabel="subjects, n", ylabel="largest error of a p-value")
ax.set_xticks(SUBJECTS, SUBJECTS)
ax.set_xticks([], minor=True)
ax.legend(frameon=False)
pyplot.savefig(picture, dpi=100)
