"""The parameters of a class of models, as an estimator sees them."""

import dataclasses
from collections.abc import Iterable
from types import ModuleType
from typing import ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from hbjax._core.types import Names, Operand, Params
from hbjax._parametric.base import Parametric
from hbjax._parametric.domains import Interval

AnyEstimable = TypeVar("AnyEstimable", bound="Estimable")


@dataclasses.dataclass(frozen=True)
class ParameterSpace:
    """What can be estimated, and what can be held fixed. Every parameter here is a scalar."""

    names: Names  # of the parameters that are estimated, in the order of a vector of them
    ranges: dict[str, Interval]  # of all that can be held fixed, which may be more
    # The values of the further parameters at which the model is the harmonic one, if it ever is.
    harmonic_at: dict[str, float] | None = None

    def holding(self, fixed: Params, name: str, value: Array) -> Params:
        """`fixed` with one more parameter."""
        return {**fixed, name: value}

    def lowest(self, xp: ModuleType, name: str, params: Params) -> Operand:
        """Where the range of a parameter starts, given the others."""
        return self.ranges[name].low


class Estimable(Parametric):
    """Parameters that can be estimated. A subclass gives its `_space`."""

    _space: ClassVar[ParameterSpace]


def space_of(model: Estimable | type[Estimable]) -> ParameterSpace:
    """The parameter space of a model, or of its class."""
    return model._space


def vector_of(model: Estimable) -> Array:
    """The parameters on a new first axis, in the order of their space's names."""
    return jnp.stack([getattr(model, name) for name in space_of(model).names])


def with_vector(model: AnyEstimable, vector: Iterable[Array]) -> AnyEstimable:
    """The same model with other parameters, unchecked."""
    return model._replace(**dict(zip(space_of(model).names, vector, strict=True)))


def model_at(kind: type[AnyEstimable], vector: Iterable[Array]) -> AnyEstimable:
    """The model of this class that has these parameters, unchecked."""
    return with_vector(kind._make(), vector)
