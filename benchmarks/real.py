"""Hide a part of each real data set, forecast it, and score hbjax beside simple peers.

The data sets and these rules were fixed before any score was seen. Change neither to improve a
score, and tune no constant on the fresh data sets: their value is that nothing was.
"""

from typing import NamedTuple

import numpy as np

import hbjax as hb
from benchmarks import real_data

Z = 1.96
SHARES_OF_PERIODS = 0.3, 0.4, 0.5
LEAST_PERIODS = 4
RECENT_PERIODS = 3
SUBSAMPLES = 10
YEARS_AHEAD = 15
LEAST_YEARS = 40
MOST_DATES = 4


class Score(NamedTuple):
    """Means over all that was hidden. A method with no limits has NaN for the last two."""

    error: float
    coverage: float
    half_width: float


def mean_score(scores):
    return Score(*np.mean(scores, axis=0))


def score(forecast, truth, unit=1.0, noise=0.0):
    """`noise` is the margin of a truth that is itself an estimate, and widens the limits."""
    estimate, lower, upper = map(np.asarray, forecast)
    miss = truth - estimate
    reach = np.hypot(np.where(miss > 0, upper - estimate, estimate - lower), noise)
    covered = np.where(np.isnan(reach), np.nan, abs(miss) <= reach)
    return Score(np.mean(abs(miss)) / unit, np.mean(covered), np.mean(upper - lower) / 2 / unit)


def without_limits(estimate):
    return estimate, np.nan * estimate, np.nan * estimate


def by_method(trials):
    """The mean of some trials, each of which has a score for each method."""
    return {method: mean_score([trial[method] for trial in trials]) for method in trials[0]}


def score_life_table(table):
    events, at_risk = table
    shares = np.cumprod(1 - events / at_risk)
    trials = []
    for cut in sorted({max(LEAST_PERIODS, round(x * len(events))) for x in SHARES_OF_PERIODS}):
        censored = at_risk[:cut] - events[:cut] - np.append(at_risk[1:cut], 0)
        shown = hb.WaitingTimes.from_counts(events[:cut], censored=censored)
        periods = np.arange(cut + 1, len(events) + 1)
        recent = slice(cut - RECENT_PERIODS, cut)
        last_rate = events[recent].sum() / at_risk[recent].sum()
        forecasts = {
            "hbjax": hb.forecast(shown, periods),
            "plain fit": hb.forecast(hb.fit(hb.HarmonicTrials, shown), periods),
            "last rate": without_limits(shares[cut - 1] * (1 - last_rate) ** (periods - cut)),
        }
        # The truth is a Kaplan-Meier share, and this is Greenwood's variance of its hidden part.
        variance = np.cumsum((events / (at_risk * (at_risk - events)))[cut:])
        noise = Z * shares[cut:] * np.sqrt(variance)
        trials.append({name: score(x, shares[cut:], noise=noise) for name, x in forecasts.items()})
    return by_method(trials)


def score_base(base):
    scores = hb.backtest(base).scores
    names = {"hbjax": "forecast", "plain fit": "fit", "chain ladder": "chain ladder"}
    return {name: Score(*map(float, scores[key])) for name, key in names.items()}


def chao_extrapolation(frequencies, size, more):
    """The new species in `more` further draws or units, by Chao et al. (2014), as in iNEXT."""
    once = np.sum(frequencies == 1, axis=-1)
    twice = np.sum(frequencies == 2, axis=-1)
    ratio = np.where(twice > 0, once**2 / np.maximum(twice, 1), once * (once - 1))
    unseen = (size - 1) / size * ratio / 2
    chance = once / np.maximum(size * unseen + once, 1)
    return without_limits(unseen * (1 - (1 - chance) ** more))


def score_sample(counts, share):
    rng = np.random.default_rng(0)
    size = round(share * counts.sum())
    more = counts.sum() - size
    parts = rng.multivariate_hypergeometric(counts, size, SUBSAMPLES)
    shown = hb.Abundances.from_counts(parts)
    forecasts = {
        "hbjax": hb.forecast(shown, more),
        "plain fit": hb.forecast(hb.fit(hb.SpeciesSampling, shown), more),
        "Chao": chao_extrapolation(parts, size, more),
    }
    truth = np.sum(parts == 0, axis=1)
    return {name: score(x, truth, unit=len(counts)) for name, x in forecasts.items()}


def score_survey(present, share):
    rng = np.random.default_rng(0)
    units, species = present.shape
    size = round(share * units)
    parts = np.stack([rng.permutation(present)[:size] for _ in range(SUBSAMPLES)])
    frequencies = parts.sum(axis=1)
    forecasts = {
        "hbjax": hb.forecast(hb.Incidences.from_matrix(parts), units - size),
        "Chao": chao_extrapolation(frequencies, size, units - size),
    }
    truth = np.sum(frequencies == 0, axis=1)
    return {name: score(x, truth, unit=species) for name, x in forecasts.items()}


def classical_records(past):
    """Value m is a record with the chance 1 / m, and the series are independent."""
    chances = 1 / (np.sum(~np.isnan(past), axis=1)[:, None] + np.arange(1, YEARS_AHEAD + 1))
    margin = Z * np.sqrt(np.sum(chances * (1 - chances)))
    return chances.sum(), max(chances.sum() - margin, 0), chances.sum() + margin


def score_network(network):
    """Highs and lows, at the last few dates that lie YEARS_AHEAD apart, in log(1 + records)."""
    dates = range(network.shape[1] - YEARS_AHEAD, LEAST_YEARS - 1, -YEARS_AHEAD)[:MOST_DATES]
    trials = []
    for values in (network, -network):
        highest = np.fmax.accumulate(values, axis=1)
        for now in dates:
            truth = np.sum(np.diff(highest[:, now - 1 : now + YEARS_AHEAD]) > 0)
            forecasts = {
                "hbjax": tuple(hb.records_ahead(values[:, :now], YEARS_AHEAD)),
                "1 / m": classical_records(values[:, :now]),
            }
            logs = {name: np.log1p(np.array(x, float)) for name, x in forecasts.items()}
            trials.append({name: score(x, np.log1p(truth)) for name, x in logs.items()})
    return by_method(trials)


def print_row(name, scores, scale):
    cells = []
    for method, (error, coverage, half_width) in scores.items():
        cell = f"{method} {scale * error:.2f}"
        if not np.isnan(coverage):
            cell += f" (covers {coverage:.0%}, half-width {scale * half_width:.2f})"
        cells.append(cell)
    print(f"    {name}: {'; '.join(cells)}", flush=True)


def report(title, data_sets, score_one, *arguments, scale=100):
    print(f"  {title}")
    rows = []
    for name, data in data_sets.items():
        rows.append(score_one(data, *arguments))
        print_row(name, rows[-1], scale)
    print_row(f"MEAN OF {len(rows)}", by_method(rows), scale)


def main():
    hb.setup()
    unit = "error in points of the share still waiting"
    report(f"Fresh life tables: {unit}", real_data.fresh_life_tables(), score_life_table)
    report(f"Familiar life tables: {unit}", real_data.familiar_life_tables(), score_life_table)

    unit = "error in percent of those who left"
    report(f"Fresh logs with dates: {unit}", real_data.fresh_bases(), score_base)

    unit = "error in percent of all species"
    samples = real_data.fresh_samples()
    for share in (0.1, 0.5):
        report(f"Fresh samples, {share:.0%} shown: {unit}", samples, score_sample, share)
    surveys = real_data.fresh_surveys()
    for share in (0.25, 0.5):
        report(f"Fresh surveys, {share:.0%} shown: {unit}", surveys, score_survey, share)

    unit = "error in log(1 + records)"
    report(f"Fresh networks: {unit}", real_data.fresh_networks(), score_network, scale=1)
    report(f"Familiar networks: {unit}", real_data.familiar_networks(), score_network, scale=1)


if __name__ == "__main__":
    main()
