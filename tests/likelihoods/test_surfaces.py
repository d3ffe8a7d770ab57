"""Every surface that the solver climbs is its likelihood's `loglik`, with the same derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from custom_models import Cured, Spiked
from reference import close

import hbjax as hb
from hbjax._likelihoods import likelihood_of, prepared
from hbjax._parametric import broadcast
from hbjax.data import form_of

TABLE = hb.WaitingTimes.from_counts([[30, 12, 0, 7, 3, 2], [5, 9, 14, 8, 0, 0]], [40, 3])
TIMES = hb.WaitingTimes.from_times(
    [[1, 3, 3, 90, 7000]], censored=[0, 0, 1, 0, 1], entry=[0, 1, 0, 4, 0]
)
SEQUENCES = hb.Sequences.from_outcomes([[0, 1, 1, 0, 0, 1, 0, 0]])
ABUNDANCES = hb.Abundances.from_counts([[40, 7, 3, 1, 1]], missed=[4])
CASES = {
    "table": (hb.HarmonicTrials(0.7, 2.5), TABLE),
    "times": (hb.HarmonicTrials(0.7, 2.5), TIMES),
    "power": (hb.PowerTrials(0.7, 2.5, 1.3), TIMES),
    "partition": (hb.SpeciesSampling(1.7, 0.5, 0.3), ABUNDANCES),
    "discoveries": (hb.SpeciesSampling(1.7, 0.5, 0.3), SEQUENCES),
    "custom": (Spiked(0.7, 2.5, 3.0), TABLE),
    "survival": (Cured(0.2, 0.01), TIMES),
    "weibull": (hb.WeibullTrials([0.3, 4e7], [2.5, 9e8], [1.6, 0.7]), TABLE),
    "weibull_in_stretches": (
        hb.WeibullTrials(0.7, 2.5, 1.3),
        hb.Sequences.from_success_times(
            [[[1, 2, 3, 40, 900], [2, 7, 8, 40, 300]]], [[900, 500]]
        ).pool(),
    ),
    "weibull_past_its_ceiling": (hb.WeibullTrials([2e-3, 1e-4], [1e-2, 1e-3], [160, 900]), TABLE),
}
QUICK = ("table", "custom")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_a_surface_is_its_likelihood(name):
    model, data = CASES[name]
    kind = type(model)
    likelihood = likelihood_of(type(model), data)
    data = prepared(likelihood, kind, data)

    @jax.jit
    def both(model):
        surface = jax.vmap(lambda one: likelihood.surface(kind, one, {}), out_axes=-1)(
            form_of(data)
        )
        surface, x = surface.locate(tuple(jax.tree.leaves(broadcast(model, data.batch_shape))))
        moved = lambda shift: kind(*surface.parameters_at(tuple(map(jnp.add, x, shift))))
        loss = lambda shift: -hb.loglik(moved(shift), data)
        zero = jnp.zeros(len(x))
        exact = loss(zero), jax.jacfwd(loss)(zero).T, jax.jacfwd(jax.jacfwd(loss))(zero).T
        return surface.expansion(x, surface.rows.max()), exact

    for actual, expected in zip(*both(model), strict=True):
        close(np.array(actual), expected, 1e-9, 1e-9)
