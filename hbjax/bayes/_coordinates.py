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
    """Two free weights become logit(w1 / w) and log w, which the data tell apart far better."""

    model: type[Model]
    held: Names

    @property
    def _paired(self) -> bool:
        weights = all(space_of(self.model).ranges.get(name) == positive for name in ("w1", "w2"))
        return (weights or issubclass(self.model, Weighted)) and not {"w1", "w2"} & set(self.held)

    @property
    def _has_total(self) -> bool:
        return "w" in self.held and "w" not in space_of(self.model).names

    @property
    def _singles(self) -> list[str]:
        taken = (*self.held, *(("w1", "w2") if self._paired else ()))
        return [name for name in space_of(self.model).names if name not in taken]

    def _is_shifted(self, name: str) -> bool:
        """Pitman and Yor's w1 starts at -alpha."""
        return name == "w1" and issubclass(self.model, SpeciesSampling)

    def _chart(self, name: str) -> Chart:
        return Chart(positive if self._is_shifted(name) else space_of(self.model).ranges[name])

    def _name_of(self, name: str) -> str:
        function = ("logit", "log", "asinh")[np.isinf(self._chart(name).interval.ends).sum()]
        return f"{function}({'w1 + alpha' if self._is_shifted(name) else name})"

    @property
    def names(self) -> Names:
        pair = ("logit(w1 / w)", "log(w)")[: self._paired * (2 - self._has_total)]
        return (*pair, *map(self._name_of, self._singles))

    def model_at(self, x: Array, fixed: Params) -> tuple[Model, Array]:
        """One model, and the log Jacobian of its free parameters in the coordinates."""
        far = near_infinity(x)
        values = dict(fixed)
        volume = jnp.zeros((), x.dtype)
        x = x.clip(-math.log(far), math.log(far))
        for name, at in zip(self._singles, x[len(x) - len(self._singles) :], strict=True):
            values[name] = self._chart(name).value(at)
            volume += jnp.log(self._chart(name).slope(values[name]))
        if self._paired:
            w = jnp.minimum(values["w"], far) if self._has_total else jnp.exp(x[1])
            values["w1"] = w * jax.nn.sigmoid(x[0])
            values["w2"] = w * jax.nn.sigmoid(-x[0])
            volume += jnp.log(values["w1"]) + jnp.log(values["w2"] / (w if self._has_total else 1))
        elif any(map(self._is_shifted, self._singles)):
            values["w1"] += space_of(self.model).lowest(jnp, "w1", values)
        return self.model._make(
            **{name: values[name] for name in space_of(self.model).names}
        ), volume
