"""Each pair of model and data, from a NumPy array to standard errors, against a SciPy loop."""

import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import hbjax as hb
from benchmarks import peers, samples
from benchmarks.own_models import Reinforced, Spiked
from benchmarks.timing import in_turn_with_loop


class Form(NamedTuple):
    """A kind of data."""

    draw: Callable
    build: Callable
    misspecified: Callable = samples.misspecified


class Pair(NamedTuple):
    model: type
    form: Form
    source: Callable
    peer: Callable
    count: int = 10_000

    def fit(self, rows):
        fit = hb.fit(self.model, self.form.build(rows))
        return fit.params, fit.stderr, fit.loglik, fit.status


SPANS = np.array([0, 1, 2, 3, 6, 9, 12, 18, 24])
survivors = Form(samples.life_tables, hb.WaitingTimes.from_survivors)
counts = Form(
    lambda *args: -np.diff(samples.life_tables(*args), append=0),
    lambda rows: hb.WaitingTimes.from_counts(rows[:, :-1], rows[:, -1]),
)
spans = Form(
    lambda *args: samples.life_tables(*args)[:, SPANS],
    functools.partial(hb.WaitingTimes.from_survivors, periods=SPANS),
)
times = Form(samples.times, lambda t: hb.WaitingTimes.from_times(t.clip(max=60), censored=t > 60))
sequences = Form(samples.sequences, hb.Sequences.from_outcomes)
spectra = Form(
    samples.spectra, lambda x: hb.Abundances.from_spectrum(x[:, 0], x[:, 1]), samples.lognormal
)
chains = Form(samples.chains, hb.Sequences.from_outcomes)
walks = Form(samples.walks, hb.Walks.from_paths)

harmonic = functools.partial(Pair, hb.HarmonicTrials, source=samples.harmonic)
power = functools.partial(Pair, hb.PowerTrials, source=samples.power)
weibull = functools.partial(Pair, hb.WeibullTrials, source=samples.weibull)
of_counts = lambda row: peers.harmonic_table(np.cumsum(row[::-1])[::-1])
PAIRS = {
    "harmonic, survivors": harmonic(survivors, peer=peers.harmonic_table, count=100_000),
    "harmonic, counts": harmonic(counts, peer=of_counts, count=100_000),
    "harmonic, spans": harmonic(spans, peer=lambda row: peers.harmonic_spans(row, SPANS)),
    "harmonic, times": harmonic(times, peer=peers.of_times(peers.harmonic_table)),
    "harmonic, sequences": harmonic(sequences, peer=peers.harmonic_sequence),
    "power, survivors": power(survivors, peer=peers.power_table),
    "power, times": power(times, peer=peers.of_times(peers.power_table)),
    "power, sequences": power(sequences, peer=peers.power_sequence, count=2000),
    "weibull, survivors": weibull(survivors, peer=peers.weibull_table),
    "weibull, times": weibull(times, peer=peers.of_times(peers.weibull_table)),
    "weibull, sequences": weibull(sequences, peer=peers.weibull_sequence, count=2000),
    "custom, survivors": Pair(Spiked, survivors, samples.spiked, peers.spiked_table),
    "chain, sequences": Pair(
        Reinforced, chains, samples.two_and_three, peers.reinforced_sequence, 2000
    ),
    "species, spectra": Pair(hb.SpeciesSampling, spectra, samples.pitman_yor, peers.spectrum),
    "species, sequences": Pair(
        hb.SpeciesSampling, sequences, samples.two_and_three, peers.species_sequence
    ),
    "walk, paths": Pair(hb.DisasterWalk, walks, samples.power, peers.walk, 2000),
}


def shortfalls(pair, rows, loglik, estimates):
    """By how much hbjax is below the exact log-likelihood at each of the peer's estimates."""
    usable = np.isfinite(estimates).all(axis=1) & (estimates[:, 0] != 0)
    usable &= (estimates > 0).all(axis=1) | (pair.model is hb.SpeciesSampling)
    theirs = hb.loglik(pair.model(*estimates[usable].T), pair.form.build(rows[usable]))
    return np.asarray(theirs) - np.asarray(loglik)[: len(rows)][usable]


def measure(name, pair, source, compared=490):
    rows = pair.form.draw(pair.count, source)
    timing = in_turn_with_loop(lambda: pair.fit(rows), len(rows), pair.peer, rows[:compared])
    timing.report(name, "SciPy")
    *_, loglik, status = timing.result
    gaps = shortfalls(pair, rows[:compared], loglik, timing.peer_result)
    print(
        f"    of {len(gaps)}, worse than SciPy's: {np.sum(gaps > 1e-6)}, better by 0.01: "
        f"{np.sum(gaps < -0.01)}; unconverged: {np.sum(status > hb.Status.DEGENERATE)}"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or PAIRS:
        measure(name, PAIRS[name], PAIRS[name].source)
        measure("  misspecified", PAIRS[name], PAIRS[name].form.misspecified)
