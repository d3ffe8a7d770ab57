"""What a small job compiles, and that its stages give what one program does."""

import jax
import numpy as np
import pytest
from reference import close

import hbjax as hb
from hbjax._runtime import programs

ACTIVE = np.array([1000, 869, 743, 653, 593, 551, 517, 491.0])


def fitted(active, model=hb.HarmonicTrials):
    return hb.fit(model, hb.WaitingTimes.from_survivors(active))


def study(active):
    fit = fitted(active)
    return fit.summary(), fit.confint(), fit.predict(lambda m: m.first_success().sf(12))


def test_a_first_study_compiles_few_programs_and_its_neighbours_none(compilations):
    programs._options(small=True)
    compilations.clear()
    study(ACTIVE)
    # The fit, the check, three ways to hold the weights, the law twice, and a conversion.
    assert len(compilations) <= 8
    compilations.clear()
    for periods in (3, 6, 12):
        study(np.round(1000 / np.sqrt(1 + np.arange(periods + 1))))
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize("model", [hb.HarmonicTrials, hb.WeibullTrials])
def test_stages_give_what_one_program_does(model):
    def limits(active):
        fit = fitted(active, model)
        return fit.confint(), fit.predict(lambda m: m.probability(9))

    active = np.array([ACTIVE, [30, 24, 21, 18, 17, 15, 14, 13], [np.nan] * 8])
    close(*(np.array(jax.tree.leaves(fn(active))) for fn in (limits, jax.jit(limits))), 1e-6)


def test_an_option_that_jax_refuses_is_left_out():
    known = ("xla_backend_optimization_level", 0)
    assert programs._accepted((known, ("xla_no_such_option", True))) == (known,)
