"""What the likelihoods have in common whose maximum is searched for from scattered starts."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_traced, numbers
from hbjax._core.pytree import leaf_names
from hbjax._core.types import Numbers, Params
from hbjax._likelihoods.base import AnyModel, Estimate, Likelihood, Starts, Statistics
from hbjax._likelihoods.custom.chart import Chart
from hbjax._likelihoods.custom.surface import Guess
from hbjax._likelihoods.custom.table import dense_grid
from hbjax._parametric import argument, assemble, space_of
from hbjax._solver import Status
from hbjax.data import AnyForm
from hbjax.laws import rule_of
from hbjax.models import CustomTrials, Model, as_entries


class SearchedLikelihood(Likelihood[AnyModel, AnyForm, Statistics]):
    """Its search is not certified, so it takes the user's `guesses` as further starts."""

    last_with_region = Status.DEGENERATE

    def __init__(self, guesses: tuple[Guess, ...] = ()) -> None:
        self.guesses = guesses

    def starting_from(self, model: type[AnyModel], starts: Starts) -> Self:
        def checked(name: str, value: Numbers) -> tuple[str, float]:
            if name not in space_of(model).names:
                known = ", ".join(space_of(model).names)
                raise ValueError(
                    f"starts has the unknown name {name!r}; {model.__name__} has {known}"
                )
            if is_traced(value) or np.ndim(numbers(name, value)):
                raise TypeError(f"the start of {name} must be one number, and static under jit")
            return name, float(
                argument(f"the start of {name}", value, space_of(model).ranges[name])
            )

        def guess(start: Any) -> Guess:
            if isinstance(start, Model):
                start = {name: getattr(start, name) for name in leaf_names(start)}
            return tuple(
                itertools.starmap(checked, as_entries(dict(start), space_of(model).names).items())
            )

        listed: Iterable[Any] = [starts] if isinstance(starts, Mapping | Model) else starts
        return type(self)(tuple(map(guess, listed)))

    def check(self, model: type[AnyModel], data: Any, fixed: Params, found: Estimate) -> None:
        if not issubclass(model, CustomTrials):
            return
        if is_traced(data, fixed, found) or not np.any(np.asarray(found.status) == Status.BAD_DATA):
            return
        zero = jnp.zeros((), data.dtype)
        centre = {
            name: Chart(interval).value(zero) for name, interval in space_of(model).ranges.items()
        }
        try:
            rule_of(assemble(model, **centre | fixed)).require_proper(dense_grid(data).size)
        except ValueError as error:
            raise ValueError(f"{error}, and no start of the search does better") from None

    def reported(
        self, xp: ModuleType, model: type[AnyModel], found: Estimate, free: Sequence[bool]
    ) -> list[Array]:
        def limit(i: int, value: Array) -> Array:
            ended = (found.status <= Status.DEGENERATE) & (found.covariance[..., i, i] == 0)
            chart = Chart(space_of(model).ranges[space_of(model).names[i]])
            return xp.where(ended, chart.nearest_end(xp, value), value)

        return [limit(i, x) if free[i] else x for i, x in enumerate(found.parameters)]

    def caveats(self, data: Any, fixed: Params, params: Params) -> list[str]:
        return [
            "Note: the maximum is not certified. It is the best that climbs from several starts "
            "found, and a higher one may exist."
        ]
