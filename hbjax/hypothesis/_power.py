"""The power of `homogeneity_test` for two arms, and the size that gives a wanted power.

With n units in each arm, the statistic is nearly noncentral chi-squared. It has a degree of freedom
for each free parameter, and the noncentrality n times the `separation` of the two models.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaincc, gammaln, xlogy

from hbjax._core.checks import common_shape, dtype_of, is_traced
from hbjax._core.pytree import leaf_names
from hbjax._core.text import amount
from hbjax._core.types import Names, Numbers, Params
from hbjax._likelihoods import likelihood_of, prepared
from hbjax._numerics.roots import rising_root
from hbjax._parametric import Interval, argument_in, as_type, checked, is_valid, space_of
from hbjax._runtime import Cost, cores_after, elementwise, for_each
from hbjax.data import form_of
from hbjax.designs import Design, require_model_for, unit_mixture, units_of
from hbjax.hypothesis._separation import FreeCoordinates, Separation, separation
from hbjax.models import Model, SpeciesSampling, held_entries, misses_draws

# From so many units in each arm, simulated power was within 2 points of the formula.
_FEW = 100
# With a larger standard error of its logarithm or logit, a parameter is as good as on an edge.
_LOOSE = 3.0
# The terms of the Poisson mixture. Later ones are 0 for up to 100 parameters, at any usual level.
_TERMS = 256
_UNITS = {"periods": "subjects", "trials": "sequences", "draws": "samples", "steps": "walks"}


def _critical_value(degrees: int, level: Array) -> Array:
    excess = lambda x: (1 - level) - gammaincc(jnp.full_like(x, degrees / 2), x / 2)
    return rising_root(excess, 0 * level, 0 * level + 4 * degrees + 200)


def _power_at(degrees: int, noncentrality: Array, level: Array) -> Array:
    """1 - the sum over j of Poisson(j; noncentrality / 2) P(chi-squared(degrees + 2 j) <= c)."""
    j = jnp.arange(_TERMS, dtype=level.dtype)
    accepted = gammainc(degrees / 2 + j, jnp.full_like(j, _critical_value(degrees, level) / 2))
    rate = jnp.clip(noncentrality / 2, 1e-20, 1e20)
    return 1 - jnp.sum(jnp.exp(xlogy(j, rate) - rate - gammaln(j + 1)) * accepted)


def _units_for(degrees: int, growth: Array, wanted: Array, level: Array) -> Array:
    shortfall = lambda noncentrality: _power_at(degrees, noncentrality, level) - wanted
    needed = rising_root(shortfall, 0 * level, 0 * level + 2 * _TERMS)
    return jnp.ceil(needed / jnp.where(growth <= 0, 0, growth))


def _held(a: Model, b: Model, design: Design, fixed: Mapping[str, Numbers] | None) -> Params:
    """What the fits hold, which both models must agree with."""
    given = held_entries(type(a), fixed)
    misses = (isinstance(model, SpeciesSampling) and misses_draws(model) for model in (a, b))
    if hasattr(design, "draws") and not any(misses):  # as in a fit of `Abundances`
        given.setdefault("w2", 0.0)
    held = {}
    for name, value in given.items():
        held[name] = argument_in(dtype_of(a), f"fixed[{name!r}]", value, space_of(a).ranges[name])
        own = [getattr(model, name) for model in (a, b)]
        if not is_traced(own, value) and not all(np.allclose(x, value, 1e-5, 0) for x in own):
            raise ValueError(f"a and b must both have the {name} that is fixed")
    if "w" in held and "w" not in space_of(a).names and held.keys() & {"w1", "w2"}:
        raise ValueError("fixed has w and one of its weights; give w1 and w2 instead")
    return held


def _separation(
    a: Model, b: Model, design: Design, fixed: Mapping[str, Numbers] | None
) -> tuple[Separation, Names]:
    """With the names of the free parameters."""
    for model in (a, b):
        require_model_for(design, model)
    if type(a) is not type(b) or leaf_names(a) != space_of(a).names:
        raise TypeError(
            "a and b must be of the one class that both arms are fitted with, and not from "
            f"`after`; got {a!r} and {b!r}"
        )
    common_shape(a=a.batch_shape, b=b.batch_shape, design=design.batch_shape)
    held = _held(a, b, design, fixed)
    space = FreeCoordinates(type(a), tuple(sorted(held)))
    if not space.free:
        raise ValueError("every parameter is fixed, so the arms cannot differ")
    parts = unit_mixture(design, a)
    likelihood = likelihood_of(space.model, parts.data)
    parts = parts._replace(data=form_of(prepared(likelihood, space.model, parts.data)))
    models = as_type(a, dtype_of(a)), as_type(b, dtype_of(b))
    cores = (0,) * len(jax.tree.leaves(models)) + cores_after(parts.shares.ndim - 1, parts)
    cost = Cost(point=64 * parts.shares.shape[-1] * likelihood.rows(space.model, parts.data))
    arms = *models, parts, held
    found = for_each(separation, (likelihood, space), arms, cores=cores, cost=cost)
    return checked(b, checked(a, found)), space.free


def _say_if_approximate(found: Separation, free: Names, units: Array, noun: str) -> None:
    if is_traced(found, units):
        return
    count = np.where(np.isnan(found.growth), np.nan, units)
    loose = np.asarray(found.variances) > _LOOSE**2 * count[..., None]
    if np.any(count < _FEW):
        cause = f"below {_FEW} {noun} in each arm, and here are {amount(np.nanmin(count))}"
    elif loose.any():
        names = " and ".join(name for i, name in enumerate(free) if loose[..., i].any())
        cause = (
            f"since the design hardly determines {names}: it is some 4 points too high at a "
            "constant rate, and may be far off if the design never shows a parameter"
        )
    else:
        return
    remedy = "Check it by simulation, with design.sample, or hold such a parameter with fixed="
    warnings.warn(f"the power is approximate {cause}. {remedy}", stacklevel=3)


def _checked_level(level: float) -> float:
    if not 0.5 < level < 1:
        raise ValueError(
            f"level is {level}, but must be between 0.5 and 1: 0.95 is for a test at p < 0.05"
        )
    return level


def power(
    a: Model,
    b: Model,
    design: Design,
    level: float = 0.95,
    *,
    fixed: Mapping[str, Numbers] | None = None,
) -> Array:
    """The chance that `homogeneity_test` tells two arms apart, if each has this design.

    It is a large-sample formula, and nothing is simulated. It warns that it is approximate below
    100 subjects (or sequences, samples or walks) in an arm, and if the design hardly determines a
    parameter. Under `jit` it cannot warn. It has first derivatives in the models and the design.

    Args:
        a: The truth in one arm. The batches of `a`, `b` and `design` broadcast.
        b: The truth in the other arm, of the same class.
        design: What each arm observes.
        level: The test rejects at p < 1 - level.
        fixed: What the fits will hold, as in `fit`. Both models must have these values. For
            `draws`, a w2 of 0 is held without this, unless it is traced.

    Returns:
        The power, of the batch's shape.

    Example:
        >>> import hbjax as hb
        >>> a, b = hb.HarmonicTrials(0.7, 3.8), hb.HarmonicTrials(0.6, 3.8)
        >>> round(float(power(a, b, hb.Design(subjects=1000, periods=12))), 2)
        0.62
    """
    if not isinstance(design, Design):
        raise TypeError(f"design must be an hb.Design, not {type(design).__name__}")
    level = _checked_level(level)
    found, free = _separation(a, b, design, fixed)
    _say_if_approximate(found, free, units_of(design), leaf_names(design)[0])
    total = lambda xp, growth, units, valid: xp.where(valid, growth * units, np.nan)
    noncentrality = elementwise(total, found.growth, units_of(design), is_valid(design))
    confidence = np.asarray(level, found.growth.dtype)
    return for_each(_power_at, (len(free),), None, noncentrality, confidence, cost=Cost(256))


def sample_size(
    a: Model,
    b: Model,
    periods: Numbers | None = None,
    power: Numbers = 0.8,
    level: float = 0.95,
    *,
    fixed: Mapping[str, Numbers] | None = None,
    **design: Any,
) -> Array:
    """The fewest subjects in each arm with which `homogeneity_test` has this power.

    It inverts `hb.power`, and warns as that does. Models that do not differ need `inf`.

    Args:
        a: The truth in one arm. Its batch broadcasts against those of `b`, `periods` and `power`.
        b: The truth in the other arm, of the same class.
        periods: How long the subjects are followed; `inf` is until each has its success.
        power: The chance wanted, above 1 - level.
        level: The test rejects at p < 1 - level.
        fixed: What the fits will hold, as in `fit`. Both models must have these values.
        **design: The rest of a `Design`: `cohorts`; or in place of `periods` one of `trials`,
            `draws` and `steps`, and the result then counts sequences, samples or walks.

    Returns:
        Whole numbers as floats, of the batch's shape.

    Example:
        >>> import hbjax as hb
        >>> a, b = hb.HarmonicTrials(0.7, 3.8), hb.HarmonicTrials(0.6, 3.8)
        >>> int(sample_size(a, b, periods=12, power=0.8))
        1472
    """
    given = design if periods is None else {"periods": periods, **design}
    units = [unit for length, unit in _UNITS.items() if length in given]
    if len(units) != 1 or given.keys() - {*_UNITS, "cohorts", "longest"}:
        raise TypeError(
            f"sample_size needs one of {', '.join(_UNITS)}, and finds the number of units itself; "
            f"it also takes power, level, fixed and cohorts, but got {', '.join(given) or 'none'}"
        )
    one_unit = Design(**{units[0]: 1}, **given)
    level = _checked_level(level)
    found, free = _separation(a, b, one_unit, fixed)
    confidence = np.asarray(level, found.growth.dtype)
    attainable = Interval(1 - level, 1.0, f"between {1 - level:g} and 1, such as 0.8")
    wanted = argument_in(found.growth.dtype, "power", power, attainable)
    common_shape(models=found.growth.shape, power=wanted.shape)
    if_valid = lambda xp, growth, valid: xp.where(valid, growth, np.nan)
    growth = elementwise(if_valid, found.growth, is_valid(one_unit))
    needed = for_each(_units_for, (len(free),), None, growth, wanted, confidence, cost=Cost(1024))
    _say_if_approximate(found, free, needed, units[0])
    return needed
