"""Devices, processes, chunks, ragged batches, and lowering for a GPU."""

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from reference import close

import hbjax as hb
from hbjax import HarmonicTrials, Sequences, WaitingTimes

EVENTS = np.random.default_rng(0).poisson([40, 15, 9, 5, 4], (16, 5)).astype(float)
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def alone():
    return hb.fit(HarmonicTrials, WaitingTimes.from_counts(EVENTS, 30))


def split(kind, *leading):
    return NamedSharding(jax.make_mesh((4,), ("sets",), (kind,)), PartitionSpec(*leading, "sets"))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_fits_and_draws_keep_their_sharding(kind, alone):
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_counts(jax.device_put(EVENTS, split(kind)), 30))
    close([fit.params["w1"], fit.stderr["w2"]], [alone.params["w1"], alone.stderr["w2"]], 1e-12)
    for values in (fit.params["w1"], fit.status, fit.aic, fit.model.first_success().sf(9)):
        assert values.sharding.is_equivalent_to(split(kind), 1)
    assert fit[3].summary() == alone[3].summary()
    for draw in (
        lambda m: m.first_success().sample(KEY, (3,)),
        lambda m: m.sample_success_times(KEY, 2, (3,)),
    ):
        values = draw(fit.model)
        assert values.sharding.is_equivalent_to(split(kind, None), values.ndim)
        close(values, draw(alone.model))


def test_explicit_sharding_under_jit(alone):
    @jax.jit
    def forecast(events):
        return (
            hb.fit(HarmonicTrials, WaitingTimes.from_counts(events, 30)).model.first_success().sf(9)
        )

    values = forecast(jax.device_put(EVENTS, split(AxisType.Explicit)))
    assert values.sharding.is_equivalent_to(split(AxisType.Explicit), 1)
    close(values, alone.model.first_success().sf(9))


def test_a_mesh_takes_a_batch_of_any_size(alone):
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    for size in (16, 13):
        fit = hb.fit(HarmonicTrials, alone.data[:size], mesh=mesh)
        close(fit.params["w2"], alone.params["w2"][:size], 1e-12)
        assert size == 13 or len(fit.loglik.devices()) == 4


@pytest.mark.slow
def test_two_processes_on_loopback():
    script = Path(__file__).parents[2] / "examples" / "two_machines.py"
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    for rank in (0, 1):
        assert f"process {rank}: median w1 {rank + 1}.0" in done.stdout


@pytest.mark.slow
def test_chunks_share_one_compilation(alone, compilations, capsys):
    chunks = (WaitingTimes.from_counts(EVENTS[start : start + 7], 30) for start in range(0, 16, 7))
    values = [
        np.asarray(fit.loglik) for fit in hb.fit_chunks(HarmonicTrials, chunks, progress=True)
    ]
    assert len(compilations) == 1
    close(np.concatenate(values), alone.loglik, 1e-13)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.slow
def test_one_long_group_does_not_pad_the_rest():
    rng = np.random.default_rng(0)
    groups = np.append(np.repeat(np.arange(3000), 8), np.full(50_000, 7))
    times = np.append(rng.geometric(rng.beta(2, 3, 24_000)), rng.integers(1, 10**9, 50_000))
    data = WaitingTimes.from_times(times, by=groups)
    assert isinstance(data, WaitingTimes)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(data)) < 10 * times.nbytes
    fit = hb.fit(HarmonicTrials, pickle.loads(pickle.dumps(data)))
    valid = np.asarray(fit.valid)
    member = jax.tree.map(lambda leaf: leaf[groups], fit.model)
    close(
        fit.loglik[valid], np.bincount(groups, member.first_success().logpmf(times))[valid], 1e-12
    )
    assert (data[7].size, data[[9, 7]].labels, data[[9, 7]].size.tolist()) == (
        50_008,
        [9, 7],
        [8, 50_008],
    )


def test_ragged_lists_are_bucketed_too():
    outcomes = [[1, 0, 1]] * 1000 + [np.arange(10_000) % 2] + [[0, 1]] * 1000
    data = Sequences.from_outcomes(outcomes)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(data)) < 10**6
    model = HarmonicTrials(np.arange(1.0, 2002), 1.0)
    expected = [
        hb.loglik(HarmonicTrials(i + 1.0, 1.0), Sequences.from_outcomes(outcomes[i]))
        for i in (999, 1000)
    ]
    close(hb.loglik(model, data)[999:1001], expected)
    assert data[998:1002].successes.tolist() == [2, 2, 5000, 1]


@pytest.mark.slow
def test_fits_and_samplers_lower_for_cuda():
    def everything(key, w1):
        harmonic = HarmonicTrials(w1, 1.0)
        species = hb.SpeciesSampling(w1, 1.0, 0.3)
        walk = hb.DisasterWalk(w1, 1.0, 0.5)
        fits = [
            hb.fit(
                HarmonicTrials,
                WaitingTimes.from_times(harmonic.first_success().sample(key, (8, 50))),
            ),
            hb.fit(hb.SpeciesSampling, species.sample_abundances(key, 50, (8,))),
            hb.fit(hb.SpeciesSampling, Sequences.from_outcomes(species.sample(key, 50, (8,)))),
            hb.fit(hb.DisasterWalk, hb.Walks.from_paths(walk.sample(key, 50, (8,)))),
        ]
        draws = (
            harmonic.count(1e6).sample(key),
            harmonic.sample_success_times(key, 3),
            species.limit().sample(key),
        )
        return [(fit.params, fit.stderr) for fit in fits], draws

    module = jax.export.export(jax.jit(everything), platforms=["cuda"])(KEY, 2.0).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module
