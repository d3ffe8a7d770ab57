"""How often the limits of `records_ahead` cover, in simulated networks of 60 years."""

import numpy as np

import hbjax as hb

YEARS, AHEAD = 60, 15
rng = np.random.default_rng(0)


def networks(count, series, shared=0.0, copies=1, step=0.0, slope=0.0):
    """`shared` is the part of the variance that all have in common; each comes in `copies`."""
    own = np.repeat(rng.normal(size=(count, series // copies, YEARS + AHEAD)), copies, axis=1)
    values = shared**0.5 * rng.normal(size=(count, 1, YEARS + AHEAD)) + (1 - shared) ** 0.5 * own
    values += slope * np.arange(YEARS + AHEAD)
    return np.round(values / step) if step else values


CASES = {
    "one series": networks(500, 1),
    "16 independent": networks(500, 16),
    "128 independent": networks(500, 128),
    "16 that share half their variance": networks(500, 16, shared=0.5),
    "64 that share a fifth": networks(500, 64, shared=0.2),
    "64 in equal fours": networks(500, 64, copies=4),
    "64 rounded to a standard deviation": networks(500, 64, step=1.0),
    "one with a trend of 0.05 a year": networks(500, 1, slope=0.05),
    "64 with a trend of 0.02 a year": networks(500, 64, shared=0.2, slope=0.02),
}
for name, values in CASES.items():
    highest = np.maximum.accumulate(values, axis=-1)
    truth = np.sum(np.diff(highest[..., YEARS - 1 :]) > 0, axis=(1, 2))
    estimate, lower, upper = map(np.asarray, hb.records_ahead(values[..., :YEARS], AHEAD))
    covered = np.mean((lower <= truth) & (truth <= upper))
    means = f"{estimate.mean():.2f} forecast and {truth.mean():.2f} seen on average"
    print(f"  {name}: 95% limits cover {covered:.1%}; {means}", flush=True)
