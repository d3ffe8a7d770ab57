"""The log-likelihood and its information matrices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._checks import common_shape, float_type
from hbjax._parametric import broadcast_map
from hbjax._sharding import keep_layout, layout_of
from hbjax.data import Data
from hbjax.data._buckets import Buckets
from hbjax.inference._family import Family
from hbjax.inference._pairs import family_of
from hbjax.models import Model

# Rows of statistics held in memory at a time, over all data sets.
_ROWS_AT_ONCE = 2**20


def _loglik(family: Family, model: Model, data: Data) -> Array:
    return family.loglik(model, family.statistics(model._names, data))


def _observed(family: Family, model: Model, data: Data) -> Array:
    return family.curvature(model, family.statistics(model._names, data))


def _expected(family: Family, model: Model, data: Data) -> Array:
    return family.expected_information(model, data)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _over_batch(kernel: Callable[..., Array], family: Family, model: Model, data: Data) -> Array:
    dtype = float_type(*jax.tree.leaves(model), data._marker)
    leaves, tree = jax.tree.flatten(jax.tree.map(lambda x: jnp.asarray(x, dtype), (model, data)))
    rank = len(data.batch_shape)
    ranks = [0] * len(model._leaves) + [leaf.ndim - rank for leaf in jax.tree.leaves(data)]

    def one(*values: Array) -> Array:
        member, own = jax.tree.unflatten(tree, values)
        return jnp.where(member._valid(), kernel(family, member, own), np.nan)

    rows = family.rows(model._names, data) * (16 if kernel is _expected else 1)
    return broadcast_map(one, leaves, ranks, max(_ROWS_AT_ONCE // rows, 1))


def evaluate(kernel: Callable[..., Array], model: Model, data: Data) -> Array:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must hold parameters, as HarmonicTrials(1.0, 2.0) does; got {model!r}"
        )
    family = family_of(type(model), data)
    common_shape(model=model.batch_shape, data=data.batch_shape)
    if isinstance(data, Buckets):
        return data.by_parts(lambda part, own: evaluate(kernel, own, part), model)
    rank = max(len(model.batch_shape), len(data.batch_shape))
    layout = layout_of(rank, (data._marker, len(data.batch_shape)), *model._batched_leaves())
    return keep_layout(
        layout, 0, functools.partial(_over_batch, kernel, family), model, data.with_labels(None)
    )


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
