"""How often `forecast` covers, and `check` rejects, on data simulated from the models."""

import itertools

import jax
import numpy as np

import hbjax as hb

SETS, rng = 4000, np.random.default_rng(0)


def show(what, shares):
    low, middle, high = 100 * np.quantile(shares, [0, 0.5, 1])
    print(f"  {what}: {low:.2f}% to {high:.2f}%, median {middle:.2f}%", flush=True)


def covered(result, truth):
    known = np.asarray(result.status) != hb.Basis.UNKNOWN
    return np.mean(np.asarray((result.lower <= truth) & (truth <= result.upper)), 1, where=known)


def rejected(model, data):
    return np.mean(hb.fit(model, data).check().pvalue < 0.01)


weights = [(0.67, 3.8), (0.7, 1.2), (3, 4.3), (2, 20), (0.3, 0.5), (1e5, 9e5)]
coverage, level = [], []
for (w1, w2), last, size in itertools.product(weights, (6, 12, 24), (40, 300, 10_000)):
    hazard, active = w1 / (w1 + w2 + np.arange(4 * last)), [np.full(SETS, size)]
    for chance in hazard[:last]:
        active.append(rng.binomial(active[-1], 1 - chance))
    data = hb.WaitingTimes.from_survivors(np.stack(active, axis=1))
    periods = np.array([last, last + 1, 2 * last, 4 * last])
    coverage += list(covered(hb.forecast(data, periods), np.cumprod(1 - hazard)[periods - 1, None]))
    level.append(rejected(hb.HarmonicTrials, data))
show("life tables, coverage of 95% limits", coverage)
show("life tables, rejected at 1%", level)

models = [(5.0, 0.0), (30.0, 0.0), (5.0, 0.25), (1.0, 0.5), (10.0, 0.5), (46.0, 0.67)]
coverage, levels = [], {40: [], 200: [], 2000: []}
for (w1, alpha), n in itertools.product(models, levels):
    data = hb.SpeciesSampling(w1, 0.0, alpha).sample_abundances(jax.random.key(n), n, (SETS,))
    more, seen = [n // 4, n, 4 * n], np.asarray(data.n_species)
    found, new = seen.copy(), []
    for m in range(1, 4 * n + 1):
        found += rng.random(SETS) < (w1 + alpha * found) / (w1 + n + m - 1)
        new += [found - seen] if m in more else []
    coverage += list(covered(hb.forecast(data, more), np.array(new)))
    levels[n].append(rejected(hb.SpeciesSampling, data))
show("species, coverage of 95% limits", coverage)
for n, level in levels.items():
    show(f"species in {n} draws, rejected at 1%", level)
