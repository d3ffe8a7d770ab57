"""The log-likelihood and its information matrices."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import common_shape
from hbjax._likelihoods import Likelihood, likelihood_of
from hbjax._runtime.each import for_each
from hbjax.data import Data
from hbjax.models import Model

# From a likelihood, one model and one data set, to an array.
Kernel: TypeAlias = Callable[..., Array]


def _loglik(likelihood: Likelihood, model: Model, data: Data) -> Array:
    return likelihood.loglik(model, likelihood.statistics(type(model), data))


def _observed(likelihood: Likelihood, model: Model, data: Data) -> Array:
    return likelihood.curvature(model, likelihood.statistics(type(model), data))


def _expected(likelihood: Likelihood, model: Model, data: Data) -> Array:
    return likelihood.expected_information(model, data)


def _of_pair(settings: tuple[Kernel, Likelihood], data: Data, model: Model) -> Array:
    kernel, likelihood = settings
    return jnp.where(model._valid(), kernel(likelihood, model, data), np.nan)


def evaluate(kernel: Kernel, model: Model, data: Data) -> Array:
    if not isinstance(model, Model):
        raise TypeError(f"model must hold parameters, as HarmonicTrials(1, 2) does; got {model!r}")
    likelihood, kind = likelihood_of(type(model), data), type(model)
    common_shape(model=model.batch_shape, data=data.batch_shape)
    rows = lambda part: likelihood.rows(kind, part) * (16 if kernel is _expected else 1)
    result = for_each(_of_pair, (kernel, likelihood), rows, likelihood.prepared(kind, data), model)
    return model._checked(result)


def loglik(model: Model, data: Data) -> Array:
    """The log-likelihood of each data set; the batches of `model` and `data` broadcast.

    It is a sum of log step probabilities, with no combinatorial constant. For `Abundances` it
    is that of one labelled partition.

    Example:
        >>> import hbjax as hb
        >>> data = hb.WaitingTimes.from_times([1, 2])
        >>> round(float(jnp.exp(loglik(hb.HarmonicTrials(1.0, 1.0), data))), 6)  # 1/2 * 1/6
        0.083333
    """
    return evaluate(_loglik, model, data)


def observed_information(model: Model, data: Data) -> Array:
    """Minus the Hessian of `loglik`, of shape `batch + (p, p)`, in the model's parameter order."""
    return evaluate(_observed, model, data)


def fisher_information(model: Model, data: Data) -> Array:
    """The information expected under `model` for the design of `data`, as a total.

    The design is the sizes, lengths, entries and censoring. A table is followed for its T trials
    and uncensored times for ever; censoring along the way recurs at its observed (reverse
    Kaplan-Meier) rates. At w2 = 0 the information about w2 is infinite.
    """
    return evaluate(_expected, model, data)
