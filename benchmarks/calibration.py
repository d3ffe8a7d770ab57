"""How often `forecast` covers, and `check` rejects, on data simulated from the models."""

import itertools

import jax
import numpy as np

import hbjax as hb
from benchmarks.communities import communities

SETS = 4000
rng = np.random.default_rng(0)


def show(what, shares):
    low, middle, high = 100 * np.quantile(shares, [0, 0.5, 1])
    print(f"  {what}: {low:.2f}% to {high:.2f}%, median {middle:.2f}%", flush=True)


def covered(result, truth):
    known = np.asarray(result.status) != hb.Basis.UNKNOWN
    return np.mean(np.asarray((result.lower <= truth) & (truth <= result.upper)), 1, where=known)


def rejected(model, data):
    return np.mean(hb.fit(model, data).check().pvalue < 0.01)


weights = [(0.67, 3.8), (0.7, 1.2), (3, 4.3), (2, 20), (0.3, 0.5), (1e5, 9e5)]
coverage = []
level = []
for (w1, w2), last, size in itertools.product(weights, (6, 12, 24), (40, 300, 10_000)):
    hazard = w1 / (w1 + w2 + np.arange(4 * last))
    active = [np.full(SETS, size)]
    for chance in hazard[:last]:
        active.append(rng.binomial(active[-1], 1 - chance))
    data = hb.WaitingTimes.from_survivors(np.stack(active, axis=1))
    periods = np.array([last, last + 1, 2 * last, 4 * last])
    coverage += list(covered(hb.forecast(data, periods), np.cumprod(1 - hazard)[periods - 1, None]))
    level.append(rejected(hb.HarmonicTrials, data))
show("life tables, coverage of 95% limits", coverage)
show("life tables, rejected at 1%", level)

# Twelve monthly cohorts, of which the oldest are thin.
coverage = []
widths = []
ages = np.arange(12, 0, -1)
thin = [[3, 5] + [1000] * 10, [1] * 6 + [1000] * 6, [10] * 6 + [100] * 6, [5] * 12]
for (w1, w2), sizes in itertools.product(weights, thin):
    hazard = w1 / (w1 + w2 + np.arange(2000))
    active = [np.tile(sizes, (SETS, 1))]
    # After the last date, churn moves as much as that of a base usually does.
    moved = np.exp(rng.normal(0, 0.25, (SETS, 1)))
    for age, chance in enumerate(hazard[:18], 1):
        active.append(rng.binomial(active[-1], 1 - (chance * moved ** (age > ages)).clip(max=1)))
    active = np.stack(active, axis=-1)
    seen = np.where(np.arange(13) <= ages[:, None], active[..., :13], np.nan)
    data = hb.WaitingTimes.from_survivors(seen).pool()
    worth = lambda churn: 1 + np.cumprod((1 - churn.clip(max=1)) / 1.02, axis=-1).sum(axis=-1)
    worths = np.transpose([worth(moved * hazard[age:]) for age in ages])
    later = np.stack([active[:, np.arange(12), ages + ahead] for ahead in range(7)])
    for result, truth in [
        (hb.lifetime_value(data, [[1]], 0.02), worth(hazard)),
        (hb.base_value(data, [[1]], 0.02), np.sum(later[0] * worths, axis=1)),
        (hb.subscribers(data, 6), later[1:].sum(axis=-1)),
    ]:
        coverage += list(covered(result, truth))
        needed = 1.96 * np.sqrt(np.nanmean((result.estimate - truth) ** 2, axis=1))
        widths += list(np.nanmean(result.upper - result.lower, axis=1) / 2 / needed)
show("values and subscribers with thin ages, coverage", coverage)
show("their mean margin, against 1.96 root mean square errors", widths)

models = [(5.0, 0.0), (30.0, 0.0), (5.0, 0.25), (1.0, 0.5), (10.0, 0.5), (46.0, 0.67)]
coverage = []
levels = {40: [], 200: [], 2000: []}
for (w1, alpha), n in itertools.product(models, levels):
    data = hb.SpeciesSampling(w1, 0.0, alpha).sample_abundances(jax.random.key(n), n, (SETS,))
    more = [n // 4, n, 4 * n]
    seen = np.asarray(data.n_species)
    found = seen.copy()
    new = []
    for m in range(1, 4 * n + 1):
        found += rng.random(SETS) < (w1 + alpha * found) / (w1 + n + m - 1)
        new += [found - seen] if m in more else []
    coverage += list(covered(hb.forecast(data, more), np.array(new)))
    levels[n].append(rejected(hb.SpeciesSampling, data))
show("species, coverage of 95% limits", coverage)
for n, level in levels.items():
    show(f"species in {n} draws, rejected at 1%", level)

# Communities that end, so that a power law forecasts too many.
coverage = []
for shares, n in itertools.product(communities().values(), (300, 3000)):
    counts = rng.multinomial(n, shares, 200)
    more = n * np.array([4, 29, 99])
    found = -np.expm1(np.multiply.outer(more, np.log1p(-shares)))[:, None]
    new = rng.binomial(1, found * (counts == 0)).sum(axis=-1)
    data = hb.Abundances.from_counts(counts, filtered=False)
    coverage += list(covered(hb.forecast(data, more), new))
show("species of finite communities, at 5 to 100 times the draws", coverage)
