"""The log-likelihood and its information matrices."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import common_shape
from hbjax._likelihoods import Likelihood, likelihood_of
from hbjax._runtime import as_arrays, can_run_now, for_each_dataset, is_split
from hbjax.data import Buckets, Data, distinct
from hbjax.models import Model

# From a likelihood, one model and one data set, to an array.
Kernel: TypeAlias = Callable[..., Array]


def _loglik(likelihood: Likelihood, model: Model, data: Data) -> Array:
    return likelihood.loglik(model, likelihood.statistics(type(model), data))


def _observed(likelihood: Likelihood, model: Model, data: Data) -> Array:
    return likelihood.curvature(model, likelihood.statistics(type(model), data))


def _expected(likelihood: Likelihood, model: Model, data: Data) -> Array:
    return likelihood.expected_information(model, data)


def _of_pair(kernel: Kernel, likelihood: Likelihood, data: Data, model: Model) -> Array:
    return jnp.where(model._valid(), kernel(likelihood, model, data), np.nan)


def evaluate(kernel: Kernel, model: Model, data: Data) -> Array:
    if not isinstance(model, Model):
        raise TypeError(f"model must hold parameters, as HarmonicTrials(1, 2) does; got {model!r}")
    likelihood, kind = likelihood_of(type(model), data), type(model)
    common_shape(model=model.batch_shape, data=data.batch_shape)
    rows = lambda part: likelihood.rows(kind, part) * (16 if kernel is _expected else 1)
    data = likelihood.prepared(kind, data)
    return model._checked(for_each_dataset(_of_pair, (kernel, likelihood), rows, data, model))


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
    if not _one_model_for_many(model, data):
        return evaluate(_expected, model, data)
    rank = len(data.batch_shape)
    first, which = distinct(data._design())
    places = np.unravel_index(first.reshape(*[1] * (rank - 1), -1), data.batch_shape)
    information = np.asarray(evaluate(_expected, model, data[places]))
    if np.isnan(information).any():  # the outcomes may be to blame, as times too long to follow
        return evaluate(_expected, model, data)
    *lead, size, _ = information.shape
    information = information.reshape(*lead[:-rank], len(first), size, size)
    return as_arrays((model, data), information[..., which.reshape(data.batch_shape), :, :])


def _one_model_for_many(model: object, data: object) -> bool:
    """Whether data sets of one design have one information, so that it need be made only once."""
    if not (isinstance(model, Model) and isinstance(data, Data) and can_run_now(model, data)):
        return False
    rank = len(data.batch_shape)
    in_one_piece = not isinstance(data, Buckets) and not is_split((model, data))
    one_model = set(model.batch_shape[-rank:]) <= {1}
    return in_one_piece and one_model and math.prod(data.batch_shape) > 1
