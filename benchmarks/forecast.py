"""Forecasts and checks of 10,000 life tables and spectra, against `fit` with `predict`."""

import jax
import numpy as np

import hbjax as hb
from benchmarks.samples import life_tables
from benchmarks.timing import in_turn


def compare(what, ours, plain, rounds=3):
    in_turn(ours, plain, rounds).report_share(what, "those take")


active = life_tables(10_000)
periods = np.arange(25, 49)
tables = lambda: hb.WaitingTimes.from_survivors(active)
fit_tables = lambda: hb.fit(hb.HarmonicTrials, tables())
compare(
    "forecast of 24 more periods, against fit with predict",
    lambda: hb.forecast(tables(), periods),
    lambda: fit_tables().predict(lambda model: model.first_success().sf(periods[:, None])),
)
compare(
    "forecast of one period, against fit with predict",
    lambda: hb.forecast(tables(), 48),
    lambda: fit_tables().predict(lambda model: model.first_success().sf(48)),
)
fits = fit_tables()
compare("check, against fit", fits.check, fit_tables)

samples = hb.SpeciesSampling(20.0, 0.0, 0.5).sample_abundances(jax.random.key(0), 1000, (10_000,))
more = lambda model: model.after(1000, samples.n_species).count(1000).mean()
compare(
    "forecast of species, against fit with predict",
    lambda: hb.forecast(samples, 1000),
    lambda: hb.fit(hb.SpeciesSampling, samples).predict(more),
    rounds=1,
)
