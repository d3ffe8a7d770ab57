"""Goodness of fit, by the parametric bootstrap."""

from __future__ import annotations

import jax
from jax import Array

from hbjax._likelihoods import Estimate, Likelihood
from hbjax._parametric import model_at
from hbjax.data import Form
from hbjax.hypothesis._base import simulated_pvalue
from hbjax.inference import Fit, Outcome, Problem, evaluate, refit
from hbjax.models import Model


def _deviance(likelihood: Likelihood, model: Model, data: Form) -> Array:
    return likelihood.deviance(model, data)


def _of_replicates(problem: Problem, data: Form, found: Estimate) -> Array:
    return jax.vmap(problem.likelihood.deviance)(model_at(problem.model, found.parameters), data)


def goodness_of_fit(fit: Fit, *, key: Array, replicates: int = 1000) -> Outcome:
    """Test the fitted model by the deviance of counts in classes, refitting each replicate.

    The classes are the periods of a table. For other waiting times, sequences and walks they are
    the first 16 trials and then wider ranges; for a spectrum, the abundances 1 to 8 and then
    doublings.

    Args:
        fit: The fit to test. `fit.check()` is a quicker test, with no simulation.
        key: A random key, such as `jax.random.key(0)`.
        replicates: The number of data sets that are drawn from the fitted model.

    Returns:
        An `Outcome`, whose statistic is the deviance.

    Example:
        >>> import jax, hbjax as hb
        >>> fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(years=7)["high_end"])
        >>> found = hb.hypothesis.goodness_of_fit(fit, key=jax.random.key(0), replicates=200)
        >>> bool(found.pvalue > 0.01)
        True
    """
    observed = evaluate(_deviance, fit.model, fit.data)
    simulated = refit(key, replicates, fit.model, fit, statistic=_of_replicates)[1]
    return Outcome(observed, simulated_pvalue(observed, simulated))
