"""How a restricted fit lies within a fuller one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced
from hbjax._core.types import Operand, Values
from hbjax._numerics.elementary import log
from hbjax._parametric import space_of
from hbjax._runtime import elementwise, in_float64, on_host, plus
from hbjax._solver import Status
from hbjax.data import (
    Data,
    ExpectedTransitions,
    SequenceForm,
    Sequences,
    TransitionForm,
    Transitions,
    WaitingTimes,
    data_with,
    outline_of,
)
from hbjax.inference import Fit, evaluate, fit, loglik, solution_of
from hbjax.laws import rule_of
from hbjax.models import CustomTrials, Trials, contains, traits_of

# The trials over which a custom model must reproduce another, at most.
_MOST_TRIALS = 1024
# A chain's expected data have so many trials in all, enough to hold what it can tell apart.
_EXPECTED_TRIALS = 1e5
_BOOTSTRAP = "so the law is not chi-squared; use method='bootstrap'"
_NOT_NESTED = "the two models are not nested; `compare` ranks such fits"


def _held_in(full: Fit, restricted: Fit) -> dict[str, Operand]:
    """The values at which `restricted` holds parameters of the model of `full`."""
    wide = solution_of(full).model_type
    narrow = solution_of(restricted).model_type
    if not contains(wide, narrow):
        raise ValueError(_NOT_NESTED)
    further = {} if narrow is wide else space_of(wide).harmonic_at or {}
    held: dict[str, Operand] = {**restricted.fixed, **further}
    if solution_of(full).total is not None and held.keys() >= {"w1", "w2"}:
        held["w"] = plus(held["w1"], held["w2"])
    for name, value in full.fixed.items():
        if name not in held or not (is_traced(value, held) or np.allclose(value, held[name])):
            raise ValueError(f"the fits are not nested: they do not fix {name} alike")
    return {name: value for name, value in held.items() if name not in full.fixed}


def on_edge(full: Fit, restricted: Fit, asymptotic: bool) -> Values:
    """Whether the restriction puts a parameter on an edge of its domain."""
    wide = solution_of(full).model_type
    if issubclass(wide, CustomTrials) and not contains(wide, solution_of(restricted).model_type):
        status = _reproduced(full, restricted)
        if asymptotic and np.any((status == Status.DEGENERATE) & np.asarray(restricted.valid)):
            cause = f"{wide.__name__} is the restricted model only in a limit, or in many ways"
            raise ValueError(f"{cause}, {_BOOTSTRAP}")
        return status == Status.BOUNDARY
    edge: Any = np.False_
    ranges = space_of(solution_of(restricted).model_type).ranges
    for name, value in _held_in(full, restricted).items():
        for end in (space_of(solution_of(full).model_type).ranges | ranges)[name].edges:
            edge = elementwise(lambda _, edge, at_end: edge | at_end, edge, on_host(value) == end)
    return edge


def check_identified(full: Fit, restricted: Fit) -> None:
    constant = solution_of(restricted).total is not None and not is_traced(restricted.fixed)
    idle = [
        name
        for name in ("power", "alpha")
        if name in solution_of(full).names and name not in full.fixed
    ]
    if constant and np.any(solution_of(restricted).total == np.inf) and idle:
        raise ValueError(f"{idle[0]} has no meaning at a constant rate, {_BOOTSTRAP}")


def _reproduced(full: Fit, restricted: Fit) -> np.ndarray:
    """The status of the full model, fitted to the data that the restricted one expects."""
    if is_traced(full, restricted):
        raise TypeError("under jit, restrict a custom model with `fixed`, and not by another model")
    of_sequences = isinstance(full.data, Sequences)  # waiting times show no memory
    is_chain = traits_of(solution_of(full).model_type).has_memory and of_sequences
    if traits_of(solution_of(restricted).model_type).has_memory and of_sequences and not is_chain:
        raise ValueError(_NOT_NESTED)
    usable = np.asarray(restricted.status) <= Status.DEGENERATE
    widened = functools.partial(np.asarray, dtype=float)
    model, fixed, data = jax.tree.map(widened, (restricted.model, full.fixed, full.data))

    def status() -> np.ndarray:
        expected, best = (_expected_transitions if is_chain else _expected_table)(model, data)
        found = fit(solution_of(full).model_type, expected, fixed=fixed)
        if np.any(usable & ~(np.asarray(found.loglik) >= best - 1e-7 * expected.size)):
            raise ValueError(_NOT_NESTED)
        return np.asarray(found.status)

    return in_float64(status)


def _expected_table(model: Trials, data: Data) -> tuple[Data, np.ndarray]:
    """The life table of one subject, and its log-likelihood under the model."""
    trials = int(min(outline_of(data).most_trials, _MOST_TRIALS))
    periods = np.arange(trials + 1.0).reshape(-1, *[1] * len(model.batch_shape))
    curves = np.moveaxis(np.asarray(model.first_success().sf(periods)), 0, -1)
    table = WaitingTimes.from_survivors(np.minimum.accumulate(np.nan_to_num(curves), axis=-1))
    return table, np.asarray(loglik(model, table))


def _expected_in_states(_: object, model: Trials, data: SequenceForm) -> Array:
    """The columns of `Transitions`, with both outcomes of each state that the data visited."""
    trial, earlier, tally = data.transitions()
    visits = jnp.abs(tally) * (_EXPECTED_TRIALS / data.length.sum())
    success, failure = (
        jnp.where(visits > 0, x, 0) for x in rule_of(model).chances(trial - 1, earlier)
    )
    outcomes = jnp.append(visits * success, -visits * failure)
    log_chances = log(jnp.append(success, failure))
    return jnp.stack([jnp.tile(trial, 2), jnp.tile(earlier, 2), outcomes, log_chances])


def _expected_transitions(model: Trials, data: Sequences) -> tuple[Data, np.ndarray]:
    """With their log-likelihood under the model."""
    columns = np.asarray(evaluate(_expected_in_states, model, data))
    trial, earlier, tally, logs = np.nan_to_num(np.moveaxis(columns, -2, 0), neginf=0)
    expected = data_with(
        ExpectedTransitions, TransitionForm.of(Transitions._make([trial, earlier, tally]))
    )
    return expected, np.sum(np.abs(tally) * logs, axis=-1)
