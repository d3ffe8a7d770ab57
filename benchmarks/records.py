"""How often the limits of `records_ahead` cover, in simulated networks of 60 years."""

import numpy as np

import hbjax as hb

COUNT = 400
YEARS = 60
AHEAD = 15
rng = np.random.default_rng(0)


def networks(series, shared=0.0, copies=1, step=0.0, slope=0.0):
    """`shared` is the part of the variance that all have in common; each comes in `copies`."""
    own = np.repeat(rng.normal(size=(COUNT, series // copies, YEARS + AHEAD)), copies, axis=1)
    values = shared**0.5 * rng.normal(size=(COUNT, 1, YEARS + AHEAD)) + (1 - shared) ** 0.5 * own
    values += slope * np.arange(YEARS + AHEAD)
    return np.round(values / step) if step else values


CASES = {
    "one series": networks(1),
    "16 independent": networks(16),
    "16 that share half their variance": networks(16, shared=0.5),
    "32 that share a fifth": networks(32, shared=0.2),
    "32 in equal fours": networks(32, copies=4),
    "32 rounded to a standard deviation": networks(32, step=1.0),
    "one with a trend of 0.05 a year": networks(1, slope=0.05),
    "32 with a trend of 0.02 a year": networks(32, shared=0.2, slope=0.02),
}
for name, values in CASES.items():
    highest = np.maximum.accumulate(values, axis=-1)
    truth = np.sum(np.diff(highest[..., YEARS - 1 :]) > 0, axis=(1, 2))
    estimate, lower, upper = map(np.asarray, hb.records_ahead(values[..., :YEARS], AHEAD))
    covered = np.mean((lower <= truth) & (truth <= upper))
    means = f"{estimate.mean():.2f} forecast and {truth.mean():.2f} seen on average"
    print(f"  {name}: 95% limits cover {covered:.1%}; {means}", flush=True)
