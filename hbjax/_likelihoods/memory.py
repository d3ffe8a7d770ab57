"""What a model with memory expects of sequences, by the recursion for the law of their counts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import static_size
from hbjax._numerics.elementary import contraction, times_log
from hbjax._parametric import vector_of, with_vector
from hbjax.data import SequenceForm
from hbjax.laws import expected_terms, rule_of
from hbjax.models import Trials


def recursion_size(most: float, limit: int) -> int:
    if most == np.inf:
        raise TypeError(
            "the sample size sets a recursion's length, so it must be static under jit. A Design "
            "takes a static bound as `longest`"
        )
    return static_size("the sample size, rounded up,", most, 0, limit, "this takes its square")


def _over_states(
    truth: Trials, data: SequenceForm, limit: int, of_states: Callable[..., Array]
) -> Array:
    """The sum over the trials of `of_states(index, k, the expected visits to each k)`."""
    lengths = data.hits().length
    size = recursion_size(data.most_trials, limit)

    def term(index: Array, k: Array, law: Array) -> Array:
        return of_states(index, k, law * jnp.sum(lengths > index, dtype=law.dtype))

    total = expected_terms(rule_of(truth), term, lengths.max(), size)[1].sum(axis=0)
    return total + jnp.where(data.is_bad() | (lengths.max() > size), np.nan, 0.0)


def sequence_information(model: Trials, data: SequenceForm, limit: int) -> Array:
    """Each visit to a state adds p q s s', where s is the gradient of its log(p / q)."""

    def log_odds(vector: Array, index: Array, k: Array) -> Array:
        weight, against = rule_of(with_vector(model, vector)).odds(index, k)
        return jnp.log(jnp.where(weight > 0, weight, 1.0) / jnp.where(against > 0, against, 1.0))

    def of_states(index: Array, k: Array, visits: Array) -> Array:
        success, failure = rule_of(model).chances(index, k)
        score = jax.jacfwd(log_odds)(vector_of(model), index, k)
        return contraction("k,ki,kj->ij", visits * success * failure, score, score)

    return _over_states(model, data, limit, of_states)


def sequence_loglik(truth: Trials, data: SequenceForm, limit: int, model: Trials) -> Array:
    """The log-likelihood of `model` that is expected under `truth`."""

    def of_states(index: Array, k: Array, visits: Array) -> Array:
        success, failure = (visits * chance for chance in rule_of(truth).chances(index, k))
        log_success, log_failure = rule_of(model).log_chances(index, k)
        return jnp.sum(times_log(success, log_success) + times_log(failure, log_failure))

    return _over_states(truth, data, limit, of_states)
