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

# The target of the predictor that two weights have in the place of w1.
SHARE = "w1 / w"


def weights_of(logit: Array, log_w: Array) -> Pair:
    """(w1, w2), kept finite and positive however far a predictor has run."""
    far = math.log(near_infinity(logit))
    logit = jnp.clip(logit, -far, far)
    w = jnp.exp(jnp.clip(log_w, -far, far))
    return w * jax.nn.sigmoid(logit), w * jax.nn.sigmoid(-logit)


class Link(NamedTuple):
    """Each target is linear in its covariates: in its logit, its logarithm, or itself if real."""

    model: type[Trials]
    targets: Names

    @classmethod
    def of(cls, model: object, named: Collection[str] = ()) -> Self:
        """Two weights become w1 / w and w; or w1 / w and w2, if that is among the `named`."""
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
        weights = all(space_of(model).ranges.get(name) == positive for name in ("w1", "w2"))
        if not issubclass(model, Weighted) and not (weights and "w" not in space_of(model).names):
            return cls(model, space_of(model).names)
        pair = iter([SHARE, "w2" if "w2" in named else "w"])
        return cls(
            model, tuple(next(pair) if x in ("w1", "w2") else x for x in space_of(model).names)
        )

    @property
    def is_harmonic(self) -> bool:
        """Whether it has the fast path."""
        return self == HARMONIC

    def function(self, target: str) -> str:
        """The name of what makes it linear: "logit", "log", or nothing."""
        if target == SHARE:
            return "logit"
        interval = space_of(self.model).ranges.get(target, positive)
        return ("logit", "log", "")[np.isinf(interval.ends).sum()]

    def title(self, target: str) -> str:
        """As in "log w"."""
        if target == SHARE:
            return f"logit({target})"
        against = f" vs {self.targets[0]}" * self._follows_first(target)
        return f"{self.function(target)} {target}{against}".lstrip()

    def _follows_first(self, target: str) -> bool:
        """If the first parameter is a vector, its other entries are offsets from its first one.

        So the covariates act on all of them alike.
        """
        first = self.targets[0]
        return target != first and len(parameter_names([first, target])) == 1

    def prefix(self, target: str) -> str:
        """What the names of its coefficients start with, as in "log_w:"."""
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
        values = dict(zip(self.targets, predictors, strict=True))
        for target in filter(self._follows_first, self.targets):
            values[target] += predictors[0]
        weights = {}
        if SHARE in values:
            logit = values.pop(SHARE)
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
            if target not in values:
                return np.log(values["w1"] + values["w2"])
            if not self.function(target):
                return values[target]
            return np.asarray(Chart(space_of(self.model).ranges[target]).coordinate(values[target]))  # type: ignore[arg-type]

        with np.errstate(all="ignore"):
            found = np.array(list(map(predictor, self.targets)))
            return found - np.where(list(map(self._follows_first, self.targets)), found[0], 0)


HARMONIC = Link(HarmonicTrials, (SHARE, "w"))
