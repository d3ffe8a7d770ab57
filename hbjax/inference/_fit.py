"""Maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from hbjax._core.checks import common_shape, dtype_of, is_traced, numbers, require, static_size
from hbjax._core.types import Numbers, Params
from hbjax._likelihoods import AnyModel, Starts, likelihood_of, prepared
from hbjax._parametric import argument_in, space_of
from hbjax._runtime import beside, on_host
from hbjax._solver import USABLE_OPTIMIZERS, Method
from hbjax.data import Data, outline_of
from hbjax.designs import refuse_design
from hbjax.inference._estimate import Problem, estimate
from hbjax.inference._result import Fit, fit_with
from hbjax.inference._solution import Solution
from hbjax.models import Model, held_entries


def _checked_value(model: type[Model], data: Data, name: str, given: Numbers) -> Array:
    title = f"fixed[{name!r}]"
    value = argument_in(
        dtype_of(data), title, on_host(numbers(title, given)), space_of(model).ranges[name]
    )
    return beside(given, value.copy())  # the caller may go on to change their array


def _constraints(problem: Problem, data: Data, fixed: Mapping[str, Numbers]) -> Params:
    """`fixed` as arrays of the data's type, with w resolved if w1 or w2 is fixed too."""
    values = {name: _checked_value(problem.model, data, name, x) for name, x in fixed.items()}
    common_shape(data=data.batch_shape, **{f"fixed[{k!r}]": v.shape for k, v in values.items()})
    weights = values.keys() & {"w1", "w2"}
    if problem.total(values) is None or not weights:
        return values
    if len(weights) == 2:
        raise ValueError("fixed has w1, w2 and their sum w; give at most two of them")
    pair = values.pop("w"), values[min(weights)]
    rest = np.subtract(*pair) if not is_traced(pair) else jnp.subtract(*jnp.broadcast_arrays(*pair))
    return _constraints(problem, data, {**values, "w2" if "w1" in weights else "w1": rest})


def _with_implied(problem: Problem, data: Data, fixed: dict[str, Any]) -> dict[str, Numbers]:
    """`fixed`, with the parameters that the data or a constant rate leave without meaning."""
    for name, value in problem.likelihood.implied(outline_of(data)).items():
        given = numbers(name, fixed.setdefault(name, value))
        domain = f"{value:g} for Abundances without `missed`"
        require(given == value, f"fixed[{name!r}]", given, domain)
    total = problem.total(fixed)
    if total is not None and not is_traced(total) and np.all(np.asarray(total) == np.inf):
        idle = {"power": 1.0, "alpha": 0.0}
        return {
            name: value for name, value in idle.items() if name in space_of(problem.model).names
        } | fixed
    return fixed


def posed(
    model: type[Model], data: Data, fixed: Mapping[str, Numbers] | None, mesh: Mesh | None
) -> tuple[Problem, Data, Params]:
    """The checked arguments that `fit` and `posterior` share."""
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise TypeError(f"model must be a model class, such as HarmonicTrials, not {model!r}")
    entries = held_entries(model, fixed)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    refuse_design(data)
    problem = Problem(model, likelihood_of(model, data), Method(None, None))
    data = prepared(problem.likelihood, model, data)
    held = _with_implied(problem, data, entries)
    return problem, data, _constraints(problem, data, held)


def fit(
    model: type[AnyModel],
    data: Data,
    *,
    fixed: Mapping[str, Numbers] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    mesh: Mesh | None = None,
    starts: Starts | None = None,
) -> Fit[AnyModel]:
    """Estimate a model by maximum likelihood, for each data set.

    It finds the global maximum over the closed parameter space, and works under `jit`, `vmap` and
    `grad`. A data set that is empty, degenerate or bad gets its `Status`, and does not disturb the
    others. For `CustomTrials` the maximum is the best of several climbs, and is not certified.

    Args:
        model: A model class, such as `HarmonicTrials`.
        data: One data set or a batch.
        fixed: Parameters to hold, by name; their values broadcast against the batch. `{"w2": 1}`
            is Yule-Simon, `{"w": 1}` Sibuya, `{"w2": 0}` Ewens, `{"w": inf}` a constant rate.
            Of a vector, hold all as "rates", or one entry as "rates[0]".
        optimizer: In place of `newton()`, an optax transformation that steps from plain parameters
            and their gradient, such as `optax.adam(0.05)` or `optax.lbfgs()`. Build it once and
            reuse it, since each new one compiles anew.
        max_steps: Steps allowed from each start: by default 300, or 20,000 with an `optimizer`.
        mesh: Spread the batch over this process's devices of the mesh. Data that are sharded
            already stay where they are, with or without it.
        starts: For `CustomTrials`, further points to climb from: models, or values by name, as in
            `[{"w1": 2.0}, {"w1": 50.0, "w2": 900.0}]`. Static under `jit`.

    Returns:
        A `Fit`, with the estimates, their errors and a status for each data set.

    Example:
        >>> import hbjax as hb
        >>> data = hb.WaitingTimes.from_survivors([1000, 869, 743, 653, 593, 551, 517, 491])
        >>> [round(float(value), 2) for value in fit(hb.HarmonicTrials, data).params.values()]
        [0.67, 3.81]
    """
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer is a {type(optimizer).__name__}. {USABLE_OPTIMIZERS}")
    steps = None if max_steps is None else static_size("max_steps", max_steps, 1)
    (_, likelihood, _), data, constraints = posed(model, data, fixed, mesh)
    if starts is not None:
        likelihood = likelihood.starting_from(model, starts)
    problem = Problem(model, likelihood, Method(optimizer, steps))
    found = estimate(problem, data, constraints, mesh)
    likelihood.check(model, outline_of(data), constraints, found)
    return fit_with(Solution(data, constraints, found, problem))
