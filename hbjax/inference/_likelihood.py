"""The log-likelihood and its information matrices."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import common_shape, float_type
from hbjax._likelihoods import Likelihood, likelihood_of
from hbjax._runtime.blocks import broadcast_map
from hbjax._runtime.devices import keep_layout, layout_of
from hbjax.data import Data
from hbjax.models import Model

# Rows of statistics held in memory at a time, over all data sets.
_ROWS_AT_ONCE = 2**20
# From a likelihood, one model and one data set, to an array.
Kernel: TypeAlias = Callable[..., Array]


def _loglik(likelihood: Likelihood, model: Model, data: Data) -> Array:
    return likelihood.loglik(model, likelihood.statistics(type(model), data))


def _observed(likelihood: Likelihood, model: Model, data: Data) -> Array:
    return likelihood.curvature(model, likelihood.statistics(type(model), data))


def _expected(likelihood: Likelihood, model: Model, data: Data) -> Array:
    return likelihood.expected_information(model, data)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _over_batch(kernel: Kernel, likelihood: Likelihood, model: Model, data: Data) -> Array:
    dtype = float_type(*jax.tree.leaves(model), *jax.tree.leaves(data))
    leaves, tree = jax.tree.flatten(jax.tree.map(lambda x: jnp.asarray(x, dtype), (model, data)))
    rank = len(data.batch_shape)
    ranks = [0] * len(model._leaves) + [leaf.ndim - rank for leaf in jax.tree.leaves(data)]

    def of_pair(*values: Array) -> Array:
        member, dataset = jax.tree.unflatten(tree, values)
        return jnp.where(member._valid(), kernel(likelihood, member, dataset), np.nan)

    rows = likelihood.rows(type(model), data) * (16 if kernel is _expected else 1)
    return broadcast_map(of_pair, leaves, ranks, max(_ROWS_AT_ONCE // rows, 1))


def evaluate(kernel: Kernel, model: Model, data: Data) -> Array:
    if not isinstance(model, Model):
        raise TypeError(f"model must hold parameters, as HarmonicTrials(1, 2) does; got {model!r}")
    likelihood = likelihood_of(type(model), data)
    common_shape(model=model.batch_shape, data=data.batch_shape)

    def of_part(part: Data, models: Model) -> Array:
        rank = max(len(models.batch_shape), len(part.batch_shape))
        layout = layout_of(rank, *part._batched_leaves(), *models._batched_leaves())
        run = functools.partial(_over_batch, kernel, likelihood)
        return keep_layout(layout, 0, run, models, part)

    return model._checked(likelihood.prepared(type(model), data)._by_parts(of_part, model))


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
