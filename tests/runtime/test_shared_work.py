"""Work that is the same for many data sets is done once, and a batch changes no result."""

import jax
import numpy as np
import pytest
from reference import close

import hbjax as hb
from hbjax import HarmonicTrials, Sequences, WaitingTimes
from hbjax._parametric import space_of
from hbjax.inference import _likelihood

RNG = np.random.default_rng(0)
TIMES = RNG.geometric(RNG.beta(2, 3, (40, 12)))
# Each batch of 40, with the most designs that it has.
DESIGNS = {
    "uncensored": (WaitingTimes.from_times(TIMES), 1),
    "censored at the end": (WaitingTimes.from_times(TIMES.clip(max=6), censored=TIMES > 6), 2),
    "censored at random": (WaitingTimes.from_times(TIMES, censored=TIMES % 2 == 0), 40),
    "late": (WaitingTimes.from_times(TIMES + 2, entry=TIMES % 3), 40),
    "tables": (WaitingTimes.from_counts(RNG.multinomial(90, [0.5, 0.3, 0.2], 40), 10), 1),
    "sizes": (WaitingTimes.from_counts(RNG.multinomial(90, [0.5, 0.5], 40), np.arange(40) % 3), 3),
    "sequences": (Sequences.from_outcomes(TIMES == 1), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_has_its_information_made_once(name, monkeypatch):
    data, designs = DESIGNS[name]
    sizes = []
    model = HarmonicTrials([[2.0], [0.5]], 3.0)
    expected = np.stack([hb.fisher_information(model, one)[:, 0] for one in data], axis=1)
    evaluate = _likelihood.evaluate
    counting = lambda *args: sizes.append(len(args[-1])) or evaluate(*args)
    monkeypatch.setattr(_likelihood, "evaluate", counting)
    close(hb.fisher_information(model, data), expected, 1e-11)
    assert sizes[0] <= designs


def test_all_questions_share_the_program_of_the_data(compilations):
    data = WaitingTimes.from_survivors([1000, 869, 743, 653, 593])
    hb.forecast(data, 12), hb.forecast(data, [3, 4], level=0.8)
    hb.lifetime_value(data, 20, 0.01), hb.base_value(data, 5, 0.1), hb.subscribers(data, 9)
    assert compilations.count("jit(_call)") == 4  # and one for each of three questions


@pytest.mark.slow
@pytest.mark.parametrize("model", [HarmonicTrials, hb.PowerTrials, hb.WeibullTrials])
@pytest.mark.parametrize("form", ["tables", "times"])
def test_a_fit_does_not_depend_on_the_size_of_its_batch(model, form):
    """Small, bumpy samples, whose likelihoods often have several peaks."""
    rng = np.random.default_rng(1)
    hazards = rng.beta(0.6, 6, (600, 1, 20)) * rng.uniform(0.2, 2, (600, 1, 1))
    times = 1 + np.cumprod(rng.random((600, 60, 20)) > hazards, axis=-1).sum(axis=-1)
    data = WaitingTimes.from_survivors((times[..., None] > np.arange(21)).sum(axis=1))
    if form == "times":
        data = WaitingTimes.from_times(times.clip(max=20), censored=times > 20)
    many = jax.device_get(hb.fit(model, data)[:24])
    alone = jax.tree.map(lambda *x: np.stack(x), *(hb.fit(model, one) for one in data[:24]))
    np.testing.assert_array_equal(alone.status, many.status)
    close(alone.loglik, many.loglik, 1e-9)
    for name in space_of(model).names:
        close(alone.params[name][many.valid], many.params[name][many.valid], 1e-5)
