"""From a row's linear predictors to its model, with one predictor for each parameter."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.types import Names, Pair
from hbjax._likelihoods import Chart
from hbjax._numerics.elementary import near_infinity
from hbjax._parametric import positive, space_of
from hbjax.models import (
    CustomTrials,
    HarmonicTrials,
    Trials,
    Weighted,
    parameter_names,
    require_complete,
    traits_of,
)

# In a model with two weights, the first predictor is for this share, and not for w1.
SHARE = "w1 / w"


def weights_of(logit: Array, log_w: Array) -> Pair:
    """(w1, w2) from logit(w1 / w) and log w. Both stay finite and positive for any predictors."""
    far = math.log(near_infinity(logit))
    logit = jnp.clip(logit, -far, far)
    w = jnp.exp(jnp.clip(log_w, -far, far))
    return w * jax.nn.sigmoid(logit), w * jax.nn.sigmoid(-logit)


class Link(NamedTuple):
    """What each linear predictor stands for.

    A target is a parameter of the model, or w1 / w, or w = w1 + w2. Its predictor is its logit if
    it lies between two bounds, its logarithm if it has one bound, and else the target itself.
    """

    model: type[Trials]
    targets: Names

    @classmethod
    def of(cls, model: object, named: Collection[str] = ()) -> Self:
        """The link of a model class. `named` are the parameters that the user gave covariates.

        Two weights become the targets w1 / w and w; or w1 / w and w2, if w2 is named.
        """
        if not (
            isinstance(model, type)
            and issubclass(model, Trials)
            and traits_of(model).describes_waits
        ):
            raise TypeError(
                "model must be a class of waiting times: HarmonicTrials, PowerTrials, "
                f"WeibullTrials or CustomTrials that are no chain, not {model!r}"
            )
        if issubclass(model, CustomTrials):
            require_complete(model)
        space = space_of(model)
        both_positive = all(space.ranges.get(name) == positive for name in ("w1", "w2"))
        has_weights = issubclass(model, Weighted) or (both_positive and "w" not in space.names)
        if not has_weights:
            return cls(model, space.names)
        pair = iter([SHARE, "w2" if "w2" in named else "w"])
        return cls(model, tuple(next(pair) if x in ("w1", "w2") else x for x in space.names))

    @property
    def is_harmonic(self) -> bool:
        """Whether this is the usual link of the harmonic model, which has a fast path."""
        return self == HARMONIC

    def function(self, target: str) -> str:
        """The function that takes a target to its predictor: "logit", "log", or "" for none."""
        if target == SHARE:
            return "logit"
        interval = space_of(self.model).ranges.get(target, positive)
        infinite_ends = np.isinf(interval.ends).sum()
        return ("logit", "log", "")[infinite_ends]

    def title(self, target: str) -> str:
        """The name of a target's predictor, such as "log w"."""
        if target == SHARE:
            return f"logit({target})"
        against = f" vs {self.targets[0]}" if self._follows_first(target) else ""
        return f"{self.function(target)} {target}{against}".lstrip()

    def _follows_first(self, target: str) -> bool:
        """Whether the target is a later entry of a vector that is the model's first parameter.

        Its predictor is then an offset from the first entry's, so covariates act on all alike.
        """
        first = self.targets[0]
        return target != first and len(parameter_names([first, target])) == 1

    def prefix(self, target: str) -> str:
        """What the names of a target's coefficients start with, such as "log_w:"."""
        if target == self.targets[0]:
            return ""
        return f"{self.title(target)}:".replace(" / ", "/").replace(" ", "_")

    def arguments(self, covariates: Any, dispersion: Any, on: Any) -> dict[str, Any]:
        """What was given for each target, or None, under the name of its argument."""
        if not isinstance(on, Mapping | None):
            raise TypeError('on must map parameters to covariates, as {"spike": "plan"} does')
        first, *others = self.targets
        given = dict(on or {})
        if dispersion is not None:
            if "w" not in others or SHARE not in self.targets or "w" in given:
                raise ValueError(f"dispersion is for w = w1 + w2; here use only on=, with {others}")
            given["w"] = dispersion
        if unknown := [name for name in given if name not in others]:
            raise ValueError(
                f"on has {unknown[0]!r}, but covariates act on {first} of {self.model.__name__}, "
                f"and on is for the others: {', '.join(others) or 'it has none'}"
            )
        name_of = lambda x: "dispersion" if x == "w" and SHARE in self.targets else f"on[{x!r}]"
        return {"covariates": covariates, **{name_of(x): given.get(x) for x in others}}

    def model_at(self, predictors: Sequence[Array]) -> Trials:
        """The model of one row, from a predictor for each target."""
        values = dict(zip(self.targets, predictors, strict=True))
        for target in filter(self._follows_first, self.targets):
            values[target] += predictors[0]
        weights = {}
        if SHARE in values:
            logit = values.pop(SHARE)
            # w = w2 (1 + w1 / w2), so log w = log w2 + softplus(logit).
            log_w = values.pop("w") if "w" in values else values.pop("w2") + jax.nn.softplus(logit)
            weights["w1"], weights["w2"] = weights_of(logit, log_w)
        for name, predictor in values.items():
            if self.function(name):
                chart = Chart(space_of(self.model).ranges[name])
                values[name] = chart.value(jnp.clip(predictor, *chart.box(predictor)))
        return self.model._make(**weights, **values)

    def predictors_of(self, model: Trials) -> np.ndarray:
        """The inverse of `model_at`, for one model on the host."""
        values = {name: np.asarray(getattr(model, name), float) for name in space_of(model).names}

        def predictor(target: str) -> np.ndarray:
            if target == SHARE:
                return np.log(values["w1"] / values["w2"])
            if target not in values:  # it is w
                return np.log(values["w1"] + values["w2"])
            if not self.function(target):
                return values[target]
            chart = Chart(space_of(self.model).ranges[target])
            return np.asarray(chart.coordinate(values[target]))  # type: ignore[arg-type]

        with np.errstate(all="ignore"):
            found = np.array(list(map(predictor, self.targets)))
            is_offset = list(map(self._follows_first, self.targets))
            return found - np.where(is_offset, found[0], 0)


HARMONIC = Link(HarmonicTrials, (SHARE, "w"))
