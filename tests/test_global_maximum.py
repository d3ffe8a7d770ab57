"""No fit loses to brute force. `HBJAX_SWEEP=8` tries eight times as many data sets."""

import os

import brute_force
import numpy as np
import pytest
from brute_force import discoveries, late_entry, misspecified_tables, samples

import hbjax as hb
from hbjax import HarmonicTrials, PowerTrials, SpeciesSampling, Status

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
    fit, third = hb.fit(model, data, fixed=fixed), (*model._names, None)[2]
    found, status = np.asarray(fit.loglik), np.asarray(fit.status)
    attained = np.asarray(fit.model._vector())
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
