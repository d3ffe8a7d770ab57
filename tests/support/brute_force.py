"""Random awkward data sets, and their maxima by a search that shares nothing with hbjax's.

Each kind gives a batch of data, what to fix, and for each data set its log-likelihood as a NumPy
function of the weights and the third parameter.
"""

import numpy as np
from scipy import ndimage, optimize, special

import hbjax as hb

TRIALS = 200  # the latest time in a sample with late entry


def hazard_loglik(successes, failures):
    used = (successes > 0) | (failures > 0)
    s = successes[used]
    f = failures[used]
    log_m = special.xlogy(1, np.flatnonzero(used))

    def loglik(w1, w2, power=1.0):
        w1, w2, power = (np.asarray(v, float)[..., None] for v in (w1, w2, power))
        odds = np.clip(np.logaddexp(np.log(w2), power * log_m) - np.log(w1), -1e4, 1e4)
        return -(np.logaddexp(0, odds) @ s) - np.logaddexp(0, -odds) @ f

    return loglik


def late_entry(rng, size):
    """A few groups of very different weight, which enter and leave anywhere."""
    times = np.ceil(np.exp(rng.uniform(-0.7, np.log(TRIALS), (size, 4))))
    entry = np.floor(times * rng.uniform(size=times.shape) * (rng.uniform(size=times.shape) < 0.6))
    weights = np.ceil(np.exp(rng.uniform(-1, 4, times.shape))) * (
        rng.uniform(size=times.shape) < 0.8
    )
    weights[:, 0] += 1
    censored = rng.uniform(size=times.shape) < 0.4
    m = np.arange(TRIALS)[:, None]
    logliks = [
        hazard_loglik(((m == t - 1) & ~c) @ w, ((m >= e) & (m < t - 1 + c)) @ w)
        for t, c, w, e in zip(times, censored, weights, entry, strict=True)
    ]
    return hb.WaitingTimes.from_times(
        times, censored=censored, weights=weights, entry=entry
    ), logliks


def misspecified_tables(rng, size, periods=8):
    """Bathtubs, spikes, steps and noise, among 5 to 50,000 subjects."""
    m = np.arange(periods)
    draw = lambda low, high: rng.uniform(low, high, (size, 1))
    shapes = [
        draw(0.1, 0.4) * (m == 0) + draw(0.02, 0.15) + draw(0, 0.04) * m,
        draw(0.05, 0.4) / (1 + draw(0, 1) * m) * (1 + draw(0, 1.4) * (m % 3 == 2)),
        np.where(m < draw(0, periods), draw(0.05, 0.6), draw(0, 0.5) ** 3),
        rng.uniform(0, 0.9, (size, periods)) ** 2,
    ]
    hazard = np.choose(rng.integers(4, size=(size, 1)), shapes)
    active = np.zeros((size, periods + 1), int)
    active[:, :1] = np.exp(draw(np.log(5), np.log(50_000)))
    for t in m:
        active[:, t + 1] = rng.binomial(active[:, t], 1 - hazard[:, t])
    logliks = [hazard_loglik(-np.diff(row), row[1:]) for row in active]
    return hb.WaitingTimes.from_survivors(active), logliks


def species_loglik(paths):
    """Of replicate sequences of discoveries."""
    x = np.concatenate(paths)
    m = np.concatenate([np.arange(len(path)) for path in paths])
    k = np.concatenate([np.cumsum(path) - path for path in paths])

    def loglik(w1, w2, alpha):
        w1, w2, alpha = (np.asarray(v, float)[..., None] for v in (w1, w2, alpha))
        steps = np.where(x == 1, w1 + k * alpha, w2 + (m - k) + k * (1 - alpha)) / (w1 + w2 + m)
        return np.log(np.where((m == 0) & (w2 == 0), x, steps)).sum(axis=-1)

    return loglik


def discoveries(rng, size, length=30):
    """Two sequences whose rate jumps at a random trial; in half the sets the second is empty."""
    shape = size, 2, 1
    m = np.arange(length)
    early, late = rng.uniform(size=(2, *shape)) ** 2
    rate = np.where(m < rng.integers(length, size=shape), early, late)
    x = (rng.uniform(size=rate.shape) < rate).astype(float)
    x[:, :, 0] = np.maximum(x[:, :, 0], rng.uniform(size=(size, 1)) < 0.5)
    x[m >= rng.integers(3, length + 1, shape)] = np.nan
    x[: size // 2, 1] = np.nan
    logliks = [species_loglik([row[~np.isnan(row)] for row in rows]) for rows in x]
    return hb.Sequences.from_outcomes(x).pool(), logliks


def partition_loglik(counts, missed):
    """Of replicate samples, from the index of each factor of the sampling formula."""
    ranges = lambda ends, first=0: np.concatenate([np.arange(first, end) for end in ends])
    new = ranges((counts > 0).sum(axis=1))
    joins = ranges(counts.ravel(), 1)
    lost = ranges(missed)
    draws = ranges(counts.sum(axis=1) + missed)

    def loglik(w1, w2, alpha):
        w1, w2, alpha = (np.asarray(v, float)[..., None] for v in (w1, w2, alpha))
        logs = lambda factors: np.log(np.abs(factors)).sum(axis=-1)
        above = logs(w1 + new * alpha) + logs(joins - alpha) + logs(w2 + lost)
        return above - logs(w1 + w2 + draws)

    return loglik


def samples(rng, size, species=16):
    """Two samples of unlike evenness and size; in half the sets the second is empty."""
    shape = (size, 2, 1)
    counts = np.ceil(rng.pareto(np.exp(rng.uniform(-1, 2, shape)), (size, 2, species))).clip(0, 25)
    counts = (counts * (np.arange(species) <= rng.integers(species, size=shape))).astype(int)
    missed = rng.geometric(0.15, (size, 2)) * (rng.uniform(size=(size, 1)) < 0.5)
    counts[: size // 2, 1] = missed[: size // 2, 1] = 0
    logliks = list(map(partition_loglik, counts, missed))
    return hb.Abundances.from_counts(counts, missed=missed).pool(), logliks


def random_fixed(rng, names, size):
    ends = {
        "w1": (0.03, 30),
        "w2": (0.03, 300),
        "w": (0.1, 300),
        "power": (0.2, 5),
        "alpha": (0.05, 0.95),
    }
    return {name: np.exp(rng.uniform(*np.log(ends[name]), size)) for name in names}


LOG_WEIGHT = np.concatenate([[-30, -15], np.arange(-9, 14.1, 0.5), [17, 21, 30]])
AXES = {
    "w": LOG_WEIGHT,
    "logit": np.concatenate([[-30, -14], np.arange(-10, 6.1, 0.5), [9, 40]]),
    "power": np.concatenate([[-20, -4], np.arange(-3, 4.1, 0.25)]),
    "alpha": np.linspace(0, 1 - 1e-12, 12),
}


def charts(third, fixed):
    """Boxes that cover the model: for each, its axes and the map from them to the parameters."""

    def last(x):
        if third is None or third in fixed:
            return (fixed[third],) if third else ()
        return (np.exp(x[-1]) if third == "power" else x[-1],)

    def weights(x):
        # With a high power the weights that matter are that power of a time.
        stretch = np.maximum(last(x)[0], 1) if third == "power" else 1
        size = lambda t: np.exp(np.where(t > 0, t * stretch, t))
        if "w1" in fixed:
            return fixed["w1"], fixed.get("w2", size(x[0]))
        if "w2" in fixed:
            return size(x[0]), fixed["w2"]
        w, logit = (fixed["w"], x[0]) if "w" in fixed else (size(x[0]), x[1])
        return w * special.expit(logit), w * special.expit(-logit)

    held = fixed.keys() & {"w1", "w2", "w"}
    axes = [] if len(held) == 2 else ["logit"] if "w" in held else ["w"] if held else ["w", "logit"]
    rest = [third] if third and third not in fixed else []
    yield axes + rest, lambda x: (*weights(x), *last(x))
    if third == "alpha" and not held - {"w2"} and fixed.get("w2", 0) == 0:
        yield ["w", *rest], lambda x: (np.exp(x[0]) - last(x)[0], 0.0, *last(x))


def maximum(loglik, third, fixed, peaks=3):
    """The best of a grid's highest local maxima, each polished by Nelder-Mead."""
    best = -np.inf
    for names, parameters in charts(third, fixed):
        axes = [AXES[name] for name in names]
        value = lambda x, parameters=parameters: np.nan_to_num(
            loglik(*parameters(x)), nan=-1e300, posinf=-1e300, neginf=-1e300
        )
        mesh = np.meshgrid(*axes, indexing="ij")
        values = value(mesh)
        local = np.flatnonzero(values == ndimage.maximum_filter(values, 3))
        _, distinct = np.unique(values.flat[local].round(4), return_index=True)
        for i in local[distinct[-peaks:]]:
            found = optimize.minimize(
                lambda x, value=value: -value(x),
                [grid.flat[i] for grid in mesh],
                method="Nelder-Mead",
                bounds=[(axis[0], axis[-1]) for axis in axes],
                options={"xatol": 1e-4, "fatol": 1e-9},
            )
            best = max(best, -found.fun)
    return best
