"""Putting one question to every data set of a batch."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import confidence_level, is_traced
from hbjax._core.types import Values
from hbjax._runtime.each import for_each
from hbjax.data import Abundances, Data, WaitingTimes
from hbjax.forecasting._basis import Basis
from hbjax.forecasting._rare_species import RareSpecies
from hbjax.forecasting._result import Figures
from hbjax.forecasting._survival import Survival
from hbjax.inference import fit, normal_quantile
from hbjax.models import HarmonicTrials

# From one data set, z and the question's own arguments, to the figures.
Kernel: TypeAlias = Callable[..., Figures]
_HINTS = {
    "Fit": "It makes its own fit, so pass fit.data",
    "Sequences": "Fit them and use fit.predict, or count tokens with Abundances.from_labels",
}


def require_data(what: str, data: object, *kinds: type[Data]) -> None:
    if not isinstance(data, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        given = data._title if isinstance(data, Data) else type(data).__name__
        hint = _HINTS.get(given, "See the constructors of that type")
        raise TypeError(f"{what} needs {wanted}, not {given}. {hint}")
    if isinstance(data, Abundances):
        data._require_one_sample(what)


def before_batch(values: Values, data: Data) -> Values:
    """The values, shaped so that each meets every data set."""
    return values.reshape(values.shape + (1,) * len(data.batch_shape))


def _apply(kernel: Kernel, data: Data, *args: Array) -> Figures:
    return kernel(data, *args)


def ask(kernel: Kernel, data: Data, level: float, *args: Values) -> Figures:
    """`kernel` for each data set, against whose batch `args` broadcast."""
    rows: Callable = Survival.rows if isinstance(data, WaitingTimes) else RareSpecies.rows
    z = normal_quantile(confidence_level(level))
    return for_each(_apply, kernel, rows, data._tightened(), z, *args)


def with_plain_fit(
    figures: Figures, data: WaitingTimes, level: float, fn: Callable[[HarmonicTrials], Array]
) -> Figures:
    """The figures, with `fn` of the plain fit wherever they call for it."""
    if not data._has_entries:
        return figures
    wanted = figures.status == Basis.PLAIN_FIT
    if not is_traced(wanted) and not np.any(wanted):
        return figures
    plain = fit(HarmonicTrials, data).predict(fn, level)
    estimate, lower, upper = (jnp.where(wanted, a, b) for a, b in zip(plain, figures, strict=False))
    return Figures.of(estimate, lower, upper, figures.status)
