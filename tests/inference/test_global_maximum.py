"""No fit loses to brute force. `HBJAX_SWEEP=8` tries eight times as many data sets."""

import os

import brute_force
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import discoveries, late_entry, misspecified_tables, samples
from reference import close

import hbjax as hb
from hbjax import HarmonicTrials, PowerTrials, SpeciesSampling, Status
from hbjax._parametric import space_of, vector_of
from hbjax.data import form_of

WEIGHTS = [(), ("w1",), ("w2",), ("w",)]
KINDS = [
    *(
        (HarmonicTrials, make, names)
        for make in (late_entry, misspecified_tables)
        for names in WEIGHTS
    ),
    *(
        (model, make, names)
        for model, third, makers in [
            (PowerTrials, "power", (late_entry, misspecified_tables)),
            (SpeciesSampling, "alpha", (discoveries, samples)),
        ]
        for make in makers
        for names in [*WEIGHTS, ("w1", "w2"), (third,), ("w1", third)]
    ),
]


def misses(model, make, names, seed, size):
    rng = np.random.default_rng(seed)
    data, logliks = make(rng, size)
    fixed = brute_force.random_fixed(rng, names, size)
    fit = hb.fit(model, data, fixed=fixed)
    third = (*space_of(model).names, None)[2]
    found = np.asarray(fit.loglik)
    status = np.asarray(fit.status)
    attained = np.asarray(vector_of(fit.model))
    with np.errstate(all="ignore"):
        for i, loglik in enumerate(logliks):
            searched = brute_force.maximum(loglik, third, {k: v[i] for k, v in fixed.items()})
            slack = 1e-6 + 1e-9 * abs(searched)
            honest = status[i] > Status.BOUNDARY or abs(loglik(*attained[:, i]) - found[i]) < slack
            if not (found[i] >= searched - slack and honest):
                yield i, Status(status[i]).name, found[i], searched, attained[:, i]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "make", "names"),
    KINDS,
    ids=[f"{m.__name__}-{make.__name__}-{'-'.join(names)}" for m, make, names in KINDS],
)
def test_no_miss_against_brute_force(model, make, names):
    for seed in range(int(os.environ.get("HBJAX_SWEEP", 1))):
        assert list(misses(model, make, names, seed, 16)) == []


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_screened_starts_lose_no_peak(double):
    """A batch leaves out the starts that look hopeless, and sixteen data sets climb from all."""
    with jax.enable_x64(double):
        data = misspecified_tables(np.random.default_rng(1), 512)[0]
        apart = [hb.fit(PowerTrials, data[i : i + 16]).loglik for i in range(0, 512, 16)]
        close(
            hb.fit(PowerTrials, data).loglik, np.concatenate(apart), 1e-10 if double else 1e-5, 1e-9
        )


@pytest.mark.slow
def test_climbs_that_join_a_known_peak_lose_none():
    """Likewise for a likelihood of many peaks, at which only a batch drops climbs."""

    class Waves(hb.CustomTrials):
        level: hb.Real
        pace: hb.Positive

        def probability(self, m):
            return jax.nn.sigmoid(self.level + jnp.sin(m * self.pace / (1 + self.pace)))

    data = misspecified_tables(np.random.default_rng(2), 256, 14)[0]
    apart = [hb.fit(Waves, data[i : i + 16]).loglik for i in range(0, 256, 16)]
    close(hb.fit(Waves, data).loglik, np.concatenate(apart), 1e-10, 1e-6)


@pytest.mark.slow
def test_three_starts_find_the_maximum_on_spans():
    ends = np.array([0, 1, 3, 4, 8])
    table = misspecified_tables(np.random.default_rng(3), 32)[0]
    active = np.column_stack([table.size, form_of(table).failures[:, 0]])[:, ends]
    fit = hb.fit(HarmonicTrials, hb.WaitingTimes.from_survivors(active, periods=ends))
    for row, found in zip(active, np.asarray(fit.loglik), strict=True):

        def loglik(w1, w2, row=row):
            w1, w2 = (np.asarray(w, float)[..., None] for w in (w1, w2))
            falls = np.add.reduceat(-np.log1p(w1 / (w2 + np.arange(8))), ends[:-1], axis=-1)
            return np.sum(row[1:] * falls - np.diff(row) * np.log(-np.expm1(falls)), axis=-1)

        with np.errstate(all="ignore"):
            assert found >= brute_force.maximum(loglik, None, {}) - 1e-6


@pytest.mark.slow
def test_discoveries_whose_peak_is_far_out_or_beside_another():
    x = 1.0 * (np.random.default_rng(0).random((200, 1000)) < 2 / (5 + np.arange(1000)))
    x[0] = np.where(np.arange(1000) < 24, ~np.isin(np.arange(1000), [1, 12, 23]), np.nan)
    fit = hb.fit(SpeciesSampling, hb.Sequences.from_outcomes(x))
    with np.errstate(all="ignore"):
        for i in (0, 1):
            loglik = brute_force.species_loglik([x[i][~np.isnan(x[i])]])
            assert fit.loglik[i] >= brute_force.maximum(loglik, "alpha", {}) - 1e-6
    for edge in ({"alpha": 0}, {"w2": 0}):
        held = hb.fit(SpeciesSampling, fit.data, fixed=edge)
        assert not (held.loglik > fit.loglik + 1e-8).any()


@pytest.mark.slow
def test_many_short_times_fit_as_their_tables_do():
    times = np.random.default_rng(0).geometric(0.1, (512, 30)) ** 2 // 4 + 1
    data = hb.WaitingTimes.from_times(times.clip(max=64), censored=times > 64)
    tables = hb.WaitingTimes.from_survivors((times[..., None] > np.arange(65)).sum(axis=1))
    close(*(hb.fit(HarmonicTrials, x).loglik for x in (data, tables)), 1e-12)


@pytest.mark.slow
def test_a_high_fixed_power_has_a_peak_at_each_early_trial():
    active = np.array(
        [
            [6848, 608, 387, 341, 324, 316, 308, 303, 302, 299, 297, 295, 294, 293, 292],
            [2317, 1448, 1218, 1173, 1163, 1159, 1155, 1154, 1154, 1154, *[1153] * 5],
        ]
    )
    powers = np.array([4, 9.5, 14, 26, 60])
    fit = hb.fit(
        PowerTrials, hb.WaitingTimes.from_survivors(active), fixed={"power": powers[:, None]}
    )
    levels = np.geomspace(0.01, 100, 300)[:, None, None]
    cuts = np.geomspace(0.1, 15, 600)[:, None]
    for power, found in zip(powers, np.asarray(fit.loglik), strict=True):
        odds = levels + (np.arange(14) / cuts) ** power
        logliks = np.log1p(odds) @ np.diff(active).T - np.log1p(1 / odds) @ active[:, 1:].T
        assert (found >= logliks.max(axis=(0, 1))).all()


def test_two_peaks_with_w1_fixed():
    data = hb.WaitingTimes.from_times([1, 195], censored=[0, 1], entry=[0, 80], weights=[1, 20])
    fit = hb.fit(HarmonicTrials, data, fixed={"w1": 0.3})
    assert (fit.status, fit.params["w2"]) == (Status.BOUNDARY, 0)
    close(fit.loglik, -20 * np.log1p(0.3 / np.arange(80, 195)).sum())
    close(fit.loglik, -5.3613, 1e-5)


@pytest.mark.slow
def test_a_bathtub_sends_the_power_to_0():
    active = np.array([18982, 15241, 13326, 11271, 9291, 7415, 5752, 4338, 3099])
    fit = hb.fit(PowerTrials, hb.WaitingTimes.from_survivors(active))
    counts = np.array([[18982 - 15241, 15241], [15241 - 3099, active[2:].sum()]])
    assert (fit.status, fit.params["power"]) == (Status.DEGENERATE, 0)
    close(fit.loglik, np.sum(counts * np.log(counts / counts.sum(axis=1, keepdims=True))))
    close(fit.loglik, -41055.29, 2e-7)


@pytest.mark.slow
def test_an_infinite_power_with_a_weight_fixed():
    """Two early successes and then none; and sure successes and then none."""
    x = np.array([[1, 1, 0, 0, 0, 0, 0, 0], [1, 1, 1, 1, 1, 1, 0, 0]])
    data = hb.Sequences.from_outcomes(x)
    fit = hb.fit(PowerTrials, data[0], fixed={"w1": 1e50})
    assert fit.status == Status.DEGENERATE
    close([fit.loglik, hb.loglik(fit.model, data[0])], 0, 0, 1e-12)
    fit = hb.fit(PowerTrials, data[1], fixed={"w2": 2.0})
    assert (fit.status, fit.loglik) == (Status.DEGENERATE, 0)


def test_samples_that_are_all_singletons_or_all_one_species():
    data = hb.Abundances.from_counts([[1, 1, 1], [1, 1], [9]]).pool()
    fit = hb.fit(SpeciesSampling, data)
    assert fit.status == Status.DEGENERATE
    close([fit.loglik, hb.loglik(fit.model, data)], np.log(4 / 27), 1e-6)
