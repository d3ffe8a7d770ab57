"""The log-likelihood and its information matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import common_shape
from hbjax._likelihoods import Likelihood, likelihood_of, prepared
from hbjax._parametric import checked, is_valid
from hbjax._runtime import as_arrays, can_run_now, for_each_dataset, hosted, is_split
from hbjax.data import Buckets, Data, Form, batch_of, distinct, form_of
from hbjax.designs import Design, refuse_design, require_model_for, unit_mixture, units_of
from hbjax.models import Model, require_model

# From a likelihood, one model and one data set, to an array.
Kernel: TypeAlias = Callable[..., Array]


def _loglik(likelihood: Likelihood, model: Model, data: Form) -> Array:
    return likelihood.loglik(model, likelihood.statistics(type(model), data))


def _observed(likelihood: Likelihood, model: Model, data: Form) -> Array:
    return likelihood.curvature(model, likelihood.statistics(type(model), data))


def _expected(likelihood: Likelihood, model: Model, data: Form) -> Array:
    return likelihood.expected_information(model, data)


def _of_pair(kernel: Kernel, likelihood: Likelihood, data: Form, model: Model) -> Array:
    return jnp.where(is_valid(model), kernel(likelihood, model, data), np.nan)


def evaluate(kernel: Kernel, model: Model, data: Data) -> Array:
    require_model(model)
    refuse_design(data)
    likelihood = likelihood_of(type(model), data)
    kind = type(model)
    common_shape(model=model.batch_shape, data=data.batch_shape)
    rows = lambda part: likelihood.rows(kind, part) * (16 if kernel is _expected else 1)
    batch = batch_of(prepared(likelihood, kind, data))
    return checked(model, for_each_dataset(_of_pair, (kernel, likelihood), rows, batch, model))


def loglik(model: Model, data: Data) -> Array:
    """The log-likelihood of a model for each data set.

    It is a sum of log step probabilities, with no combinatorial constant. For `Abundances` it is
    that of one labelled partition.

    Args:
        model: A model with its parameters. Its batch broadcasts against that of `data`.
        data: One data set or a batch.

    Returns:
        An array of the batch's shape. It can be differentiated in the model and in the data.

    Example:
        >>> import hbjax as hb
        >>> data = hb.WaitingTimes.from_times([1, 2])
        >>> round(float(jnp.exp(loglik(hb.HarmonicTrials(1.0, 1.0), data))), 6)  # 1/2 * 1/6
        0.083333
    """
    return evaluate(_loglik, model, data)


def observed_information(model: Model, data: Data) -> Array:
    """Minus the Hessian of `loglik` in the parameters, by autodiff.

    Args:
        model: A model with its parameters. Its batch broadcasts against that of `data`.
        data: One data set or a batch.

    Returns:
        An array of shape `batch + (p, p)`, in the model's parameter order.

    Example:
        >>> import hbjax as hb
        >>> data = hb.WaitingTimes.from_times([1])  # its log-likelihood is log w1 - log(w1 + w2)
        >>> round(float(hb.observed_information(hb.HarmonicTrials(1.0, 1.0), data)[0, 0]), 6)
        0.75
    """
    return evaluate(_observed, model, data)


def fisher_information(model: Model, data: Data | Design) -> Array:
    """The information expected under `model` for a design, as a total.

    The design of data is their sizes, lengths, entries and censoring. A table is followed for its T
    trials and uncensored times for ever; censoring along the way recurs at its observed (reverse
    Kaplan-Meier) rates. At w2 = 0 the information about w2 is infinite.

    Args:
        model: The truth. Its batch broadcasts against that of `data`.
        data: A `Design`, in whose numbers the result can be differentiated; or data.

    Returns:
        An array of shape `batch + (p, p)`, in the model's parameter order.

    Example:
        >>> import hbjax as hb
        >>> design = hb.Design(subjects=100, periods=1)
        >>> round(float(fisher_information(hb.HarmonicTrials(1.0, 1.0), design)[0, 0]), 4)
        25.0
    """
    if isinstance(data, Design):
        return _of_design(model, data)
    if not _one_model_for_many(model, data):
        return evaluate(_expected, model, data)
    rank = len(data.batch_shape)
    first, which = distinct(form_of(data).design())
    places = np.unravel_index(first.reshape(*[1] * (rank - 1), -1), data.batch_shape)
    information = np.asarray(evaluate(_expected, model, data[places]))
    if np.isnan(information).any():  # the outcomes may be to blame, as times too long to follow
        return evaluate(_expected, model, data)
    *lead, size, _ = information.shape
    information = information.reshape(*lead[:-rank], len(first), size, size)
    return as_arrays((model, data), information[..., which.reshape(data.batch_shape), :, :])


def _of_design(model: Model, design: Design) -> Array:
    require_model_for(design, model)
    parts = unit_mixture(design, model)
    information = evaluate(_expected, model[..., None], parts.data)
    return hosted(_total_information)(information, parts.shares, units_of(design), is_valid(design))


def _total_information(
    xp: ModuleType, information: Array, shares: Array, units: Array, valid: Array
) -> Array:
    """Of so many units, from that of each part of one."""
    batch = np.broadcast_shapes(information.shape[:-3], valid.shape)
    information = xp.broadcast_to(information, batch + information.shape[-3:])
    units = xp.where(xp.broadcast_to(valid, batch), xp.broadcast_to(units, batch), np.nan)
    weights = xp.broadcast_to(shares, information.shape[:-2]) * units[..., None]
    unbounded = information == np.inf  # which a weight of 0 must not turn into NaN
    total = xp.sum(weights[..., None, None] * xp.where(unbounded, 0, information), axis=-3)
    return (total + xp.where(unbounded.any(axis=-3), np.inf, 0)).astype(information.dtype)


def _one_model_for_many(model: object, data: object) -> bool:
    """Whether data sets of one design have one information, so that it need be made only once."""
    if not (isinstance(model, Model) and isinstance(data, Data) and can_run_now(model, data)):
        return False
    rank = len(data.batch_shape)
    in_one_piece = not isinstance(batch_of(data), Buckets) and not is_split((model, data))
    one_model = set(model.batch_shape[-rank:]) <= {1}
    return in_one_piece and one_model and math.prod(data.batch_shape) > 1
