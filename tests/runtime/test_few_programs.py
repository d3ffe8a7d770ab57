"""Neighbouring widths, horizons and batch sizes share their programs, in every verb."""

import jax
import numpy as np
import pytest
from custom_models import Spiked

import hbjax as hb
from hbjax import HarmonicTrials, SpeciesSampling, WaitingTimes, hypothesis

KEY = jax.random.key(0)
SIZES = range(5, 19)
HARMONIC = HarmonicTrials(0.7, 3.8)
SPECIES = SpeciesSampling(2.0, 0.0, 0.4)
WALK = hb.DisasterWalk(2.0, 1.0, 1.0)
SPIKED = Spiked(0.7, 3.8, 2.0)


def curves(periods, sets=()):
    return np.round(np.multiply.outer(1000 + np.zeros(sets), (1 + np.arange(periods + 1)) ** -0.5))


def table(periods=7, sets=()):
    return WaitingTimes.from_survivors(curves(periods, sets))


def base(cohorts, sets=()):
    past = np.indices((cohorts, cohorts)).sum(axis=0) < cohorts
    return hb.Cohorts.from_survivors(np.where(past, curves(cohorts - 1, (*sets, cohorts)), np.nan))


def customers(months):
    log = hb.datasets.made_up_log()
    log = {name: column[: 500 * months] for name, column in log.items()}
    return hb.Cohorts.from_dates("start", "end", data=log, until=log["start"][-1])


def design(periods):
    return hb.Design(subjects=500 * periods, periods=periods)


def sites(count):
    return hb.Abundances.from_counts(np.tile([9, 4, 2, 2, 1, 1, 1, 1], (count, 1)))


def fit(data, **options):
    return hb.fit(HarmonicTrials, data, **options)


def posterior(data):
    return hb.posterior(HarmonicTrials, data, prior=hb.Prior([-1.0, 1.0], np.eye(2)))


def points(count):
    return 1.0 + np.arange(count)


def regression(rows):
    return hb.regress(np.resize([1, 2, 1, 9, 4], 4 * rows), np.ones((4 * rows, 1)))


def hypotheses(data):
    full = fit(data)
    held = fit(data, fixed={"w2": 1.0})
    return (
        hypothesis.likelihood_ratio_test(full, held),
        hypothesis.distance_test(full, HARMONIC),
        hypothesis.compare({"full": full, "held": held}).weight,
    )


OF_DATA = {
    "fit": lambda data: (fit(data).stderr, fit(data).aic, fit(data).model.w, fit(data).summary()),
    "confint": lambda data: fit(data).confint(),
    "predict": lambda data: fit(data).predict(lambda m: m.after(2).first_success().sf(12)),
    "bootstrap": lambda data: fit(data).bootstrap(KEY, 100).confint(),
    "tests": hypotheses,
    "loglik": lambda data: hb.loglik(HARMONIC, data),
    "fisher_information": lambda data: hb.fisher_information(HARMONIC, data),
    "forecast": lambda data: hb.forecast(data, 30),
    "values": lambda data: (hb.lifetime_value(data, 20, 0.01), hb.base_value(data, 20, 0.01)),
    "subscribers": lambda data: hb.subscribers(data, 3),
    "schedule": lambda data: hb.base_value(data, 20, 0, horizon=12, schedule=[0]).total(),
    "a fit's base_value": lambda data: hb.base_value(fit(data), 20, 0.01),
    "a fit's subscribers": lambda data: hb.subscribers(fit(data), 3),
    "backtest": hb.backtest,
    "posterior": lambda data: posterior(data).predict(lambda m: m.first_success().sf(12)),
}
CALLS = {
    **{f"{name}, widths": lambda n, fn=fn: fn(table(n)) for name, fn in OF_DATA.items()},
    **{f"{name}, batches": lambda n, fn=fn: fn(table(7, n)) for name, fn in OF_DATA.items()},
    "outlook, cohorts": lambda n: hb.subscribers(base(n), 6, new=5),
    "outlook, batches": lambda n: hb.lifetime_value(base(7, (n,)), 20, 0.01),
    "outlook, horizons": lambda n: (hb.revenue(base(7), n, 20), hb.forecast(base(7), points(n))),
    "outlook, customers": lambda n: hb.outlook(customers(n), "plan").score(n),
    "fit, pooled": lambda n: fit(table(n, n).pool()),
    "fit, spans": lambda n: fit(
        WaitingTimes.from_survivors(curves(n), periods=2 * np.arange(n + 1))
    ),
    "fit, times": lambda n: fit(WaitingTimes.from_times(points(n) ** 2)),
    "fit, sequences": lambda n: fit(hb.Sequences.from_outcomes(np.arange(n) % 3 == 0)),
    "fit, many tables": lambda n: fit(table(n, 600)),
    "fit, 300 tables": lambda n: fit(table(3 * n, 300)),
    "forecast, a hundred tables": lambda n: hb.forecast(table(3 * n, 100), 60),
    "subscribers, many horizons": lambda n: hb.subscribers(table(7, 100), n),
    "fit, large batches": lambda n: fit(table(7, 500 + n)),
    "fit, JAX's arrays": lambda n: fit(WaitingTimes.from_survivors(jax.device_put(curves(n)))),
    "fit, walks": lambda n: hb.loglik(WALK, hb.Walks.from_paths(np.arange(n) % 3)),
    "fit, species": lambda n: hb.fit(SpeciesSampling, sites(n)),
    "homogeneity": lambda n: hypothesis.homogeneity_test(fit(table(7, n))),
    "forecast, horizons": lambda n: hb.forecast(table(), points(n)),
    "forecast, species": lambda n: hb.forecast(sites(n), points(n)),
    "compare_sites": lambda n: hb.compare_sites(sites(n)),
    "diversity": lambda n: hb.diversity(sites(n), [0, 1, 2, 1 + 1 / n], coverage=0.9),
    "incidences": lambda n: hb.forecast(hb.Incidences.from_matrix(np.tri(n)), points(n)),
    "group_test": lambda n: hypothesis.group_test(points(n), points(n) % 2, key=KEY, replicates=99),
    "records_ahead": lambda n: hb.records_ahead(points(n), points(n)),
    "rarefy": lambda n: sites(2).rarefy(points(n)[:, None]),
    "subscribers, horizons": lambda n: hb.subscribers(table(), n),
    "predict, horizons": lambda n: fit(table()).predict(lambda m: m.first_success().sf(points(n))),
    "posterior, horizons": lambda n: posterior(table()).predict(lambda m: m.probability(points(n))),
    "posterior, learnt": lambda n: hb.posterior(HarmonicTrials, table(7, n + 12)).params,
    "regress": lambda n: regression(n).predict(lambda m: m.probability(2), np.ones((n, 1))),
    "records": lambda n: hypothesis.records_test(hb.Sequences.from_records(points(n))),
    "permutation": lambda n: hypothesis.records_permutation_test(points(n), key=KEY, replicates=99),
    "moments": lambda n: hb.moments.w1_from_count(points(n), 50, 1.0).exists,
    "design, information": lambda n: hb.fisher_information(HARMONIC, design(n)),
    "design, sample": lambda n: design(n).sample(HARMONIC, KEY, (n,)),
    "power": lambda n: hb.power(HARMONIC, HARMONIC.with_lift(0.1, points(n)), design(n)),
    "sample_size": lambda n: hb.sample_size(HARMONIC, HarmonicTrials(0.6, 3.8), 4 + points(n)),
    "indexing": lambda n: HarmonicTrials(points(n), 1.0).count(9)[1:],
    "special": lambda n: hb.special.log_rising(points(n), 3),
    "sf": lambda n: HARMONIC.first_success().sf(points(n)),
    "ppf": lambda n: HARMONIC.first_success().ppf(1 / (1 + points(n))),
    "mean": lambda n: HarmonicTrials(points(n), 1.0).count(9).mean(),
    "pmf": lambda n: HARMONIC.count(n).pmf(points(n)),
    "species pmf": lambda n: SPECIES.after(n, 2).count(n).pmf(points(n)),
    "custom sf": lambda n: SPIKED.after(n).first_success().sf(points(n)),
    "partition": lambda n: SPECIES.logpmf_in_order(points(n)),
    "count_table": lambda n: HARMONIC.count_table(n),
    "draws": lambda n: HARMONIC.first_success().sample(KEY, (n,)),
    "counts": lambda n: HARMONIC.count(n).sample(KEY, (n,)),
    "paths": lambda n: HARMONIC.sample(KEY, n, (n,)),
    "walks": lambda n: WALK.sample(KEY, n, (n,)),
    "success times": lambda n: HARMONIC.sample_success_times(KEY, n, (n,)),
    "abundances": lambda n: SPECIES.sample_abundances(KEY, n, (n,)),
    "weights": lambda n: SPECIES.sample_weights(KEY, n, (n,)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_neighbours_of_a_size_add_three_programs_at_most(name, compiled):
    first, *others = SIZES
    CALLS[name](first)
    compiled.clear()
    for size in others:
        CALLS[name](size)
    assert len(compiled) <= 3, compiled
