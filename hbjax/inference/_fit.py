"""Maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from hbjax._checks import common_shape, is_traced, namespace, narrow, numbers, require, static_size
from hbjax._sharding import beside
from hbjax.data import Data
from hbjax.inference._estimate import Problem, estimate
from hbjax.inference._pairs import family_of
from hbjax.inference._result import Fit
from hbjax.inference._solver import Method
from hbjax.models import Model


def _in_domain(name: str, value: Any, signed: bool) -> tuple[Any, str]:
    finite = value < np.inf
    if name == "w":
        return value > 0, "> 0"
    if name == "w2":
        return finite & (value >= 0), "finite and >= 0"
    if name == "alpha":
        return (value >= 0) & (value <= 1), "from 0 to 1"
    least = -1 if signed and name == "w1" else 0
    return finite & (value > least), f"finite and > {least}"


def checked_constraints(
    model: type[Model], data: Data, fixed: Mapping[str, ArrayLike]
) -> dict[str, Any]:
    """`fixed` as arrays of the data's type, with w resolved if w1 or w2 is fixed too."""
    known = (*model._names, "w")
    values = {}
    for name, given in fixed.items():
        if name not in known:
            raise ValueError(
                f"fixed has the unknown name {name!r}; {model.__name__} has {', '.join(known)}"
            )
        value = numbers(f"fixed[{name!r}]", given)
        value = value if is_traced(value) else np.asarray(value)
        holds, domain = _in_domain(name, value, signed="alpha" in known)
        require(holds, f"fixed[{name!r}]", value, domain)
        xp = namespace(value)
        value = narrow(name, xp.where(holds, value, np.nan), data._dtype, xp)
        values[name] = beside(given, value)
    common_shape(data=data.batch_shape, **{f"fixed[{k!r}]": v.shape for k, v in values.items()})
    if values.keys() >= {"w", "w1", "w2"}:
        raise ValueError("fixed has w1, w2 and their sum w; give at most two of them")
    for known_weight, other in [("w1", "w2"), ("w2", "w1")]:
        if values.keys() >= {"w", known_weight}:
            xp = namespace(values["w"], values[known_weight])
            rest = xp.subtract(*xp.broadcast_arrays(values.pop("w"), values[known_weight]))
            return checked_constraints(model, data, {**values, other: rest})
    return values


def _with_implied(problem: Problem, data: Data, fixed: dict[str, Any]) -> dict[str, Any]:
    """`fixed`, with the parameters that the data or a constant rate leave without meaning."""
    for name, value in problem.family.implied(data).items():
        given = numbers(name, fixed.setdefault(name, value))
        require(
            given == value, f"fixed[{name!r}]", given, f"{value:g} for Abundances without `missed`"
        )
    if "w" in fixed and not is_traced(fixed["w"]) and np.all(np.asarray(fixed["w"]) == np.inf):
        idle = {"power": 1.0, "alpha": 0.0}
        return {name: idle[name] for name in problem.model._names[2:]} | fixed
    return fixed


def fit(
    model: type[Model],
    data: Data,
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    mesh: Mesh | None = None,
) -> Fit:
    """The global maximum of the likelihood over the closed parameter space, for each data set.

    It works under `jit`, `vmap` and `grad`. A data set that is empty, degenerate or bad gets its
    `Status`, and does not disturb the others.

    Args:
        model: A model class, such as `HarmonicTrials`.
        data: One data set or a batch.
        fixed: Parameters to hold, by name; their values broadcast against the batch. `{"w2": 1}`
            is Yule-Simon, `{"w": 1}` Sibuya, `{"w2": 0}` Ewens, `{"w": inf}` a constant rate.
        optimizer: Any optax transformation, in place of `newton()`. Build it once and reuse it,
            since each new one compiles anew.
        max_steps: Steps allowed from each start: by default 300, or 20,000 with an `optimizer`.
        mesh: Spread the batch over this process's devices of the mesh. Data that are sharded
            already stay where they are, with or without it.

    Example:
        >>> import hbjax as hb
        >>> data = hb.WaitingTimes.from_survivors([1000, 869, 743, 653, 593, 551, 517, 491])
        >>> [round(float(value), 2) for value in fit(hb.HarmonicTrials, data).params.values()]
        [0.67, 3.81]
    """
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise TypeError(f"model must be a model class, such as HarmonicTrials, not {model!r}")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax transformation, such as optax.lbfgs(), not {optimizer!r}"
        )
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f'fixed must map names to values, as {{"w2": 0}} does; got {fixed!r}')
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    steps = None if max_steps is None else static_size("max_steps", max_steps, 1)
    problem = Problem(model, family_of(model, data), Method(optimizer, steps))
    constraints = checked_constraints(model, data, _with_implied(problem, data, dict(fixed or {})))
    found = estimate(problem, data.with_labels(None), constraints, mesh)
    return Fit._make(data=data, fixed=constraints, _estimate=found, _problem=problem)
