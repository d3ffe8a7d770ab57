"""Coordinates that take a model's free parameters to the whole of space."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Names, Params
from hbjax._likelihoods import Chart
from hbjax._numerics.elementary import near_infinity
from hbjax._parametric import positive, space_of
from hbjax.models import Model, SpeciesSampling, Weighted


class Coordinates(NamedTuple):
    """An unbounded coordinate for each free parameter, such as its logarithm or its logit.

    Two free weights become logit(w1 / w) and log w, which the data tell apart far better than w1
    and w2. This pair comes first, and the other parameters follow in the model's order.
    """

    model: type[Model]
    held: Names  # the parameters that are fixed

    @property
    def _has_free_weights(self) -> bool:
        """Whether the model has the weights w1 and w2, and neither is held."""
        ranges = space_of(self.model).ranges
        both_positive = all(ranges.get(name) == positive for name in ("w1", "w2"))
        has_weights = both_positive or issubclass(self.model, Weighted)
        return has_weights and not {"w1", "w2"} & set(self.held)

    @property
    def _holds_total(self) -> bool:
        """Whether w = w1 + w2 is held, which leaves the weights only their share w1 / w."""
        return "w" in self.held and "w" not in space_of(self.model).names

    @property
    def _singles(self) -> list[str]:
        """The free parameters that each have a coordinate of their own."""
        weights = ("w1", "w2") if self._has_free_weights else ()
        return [name for name in space_of(self.model).names if name not in (*self.held, *weights)]

    def _is_shifted(self, name: str) -> bool:
        """Whether this is Pitman and Yor's w1, whose range starts at -alpha and not at 0."""
        return name == "w1" and issubclass(self.model, SpeciesSampling)

    def _chart(self, name: str) -> Chart:
        return Chart(positive if self._is_shifted(name) else space_of(self.model).ranges[name])

    def _name_of(self, name: str) -> str:
        infinite_ends = np.isinf(self._chart(name).interval.ends).sum()
        function = ("logit", "log", "asinh")[infinite_ends]
        return f"{function}({'w1 + alpha' if self._is_shifted(name) else name})"

    @property
    def names(self) -> Names:
        """The name of each coordinate, such as "log(w)"."""
        singles = tuple(map(self._name_of, self._singles))
        if not self._has_free_weights:
            return singles
        if self._holds_total:
            return ("logit(w1 / w)", *singles)
        return ("logit(w1 / w)", "log(w)", *singles)

    def model_at(self, x: Array, fixed: Params) -> tuple[Model, Array]:
        """The model at the point `x`, and log |d(free parameters) / dx| there."""
        space = space_of(self.model)
        far = near_infinity(x)
        values = dict(fixed)
        log_jacobian = jnp.zeros((), x.dtype)
        x = x.clip(-math.log(far), math.log(far))
        first_single = len(x) - len(self._singles)
        for name, coordinate in zip(self._singles, x[first_single:], strict=True):
            values[name] = self._chart(name).value(coordinate)
            log_jacobian += jnp.log(self._chart(name).slope(values[name]))
        if self._has_free_weights:
            w = jnp.minimum(values["w"], far) if self._holds_total else jnp.exp(x[1])
            values["w1"] = w * jax.nn.sigmoid(x[0])
            values["w2"] = w * jax.nn.sigmoid(-x[0])
            # The Jacobian is w1 w2. If w is held, it is dw1 / dx[0] = w1 w2 / w.
            divisor = w if self._holds_total else 1
            log_jacobian += jnp.log(values["w1"]) + jnp.log(values["w2"] / divisor)
        elif any(map(self._is_shifted, self._singles)):
            values["w1"] += space.lowest(jnp, "w1", values)
        return self.model._make(**{name: values[name] for name in space.names}), log_jacobian
