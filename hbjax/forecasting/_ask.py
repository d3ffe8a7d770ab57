"""Putting one question to every data set of a batch."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from jax import Array

from hbjax._core.checks import confidence_level, is_traced, static_size
from hbjax._core.types import Output, Values
from hbjax._runtime import Cost, cores_after, for_each, for_each_dataset, hosted, on_host
from hbjax.data import Abundances, Data, WaitingTimes
from hbjax.forecasting._basis import Basis
from hbjax.forecasting._rare_species import RareSpecies
from hbjax.forecasting._result import Figures
from hbjax.forecasting._survival import Survival
from hbjax.inference import Prediction, fit, normal_quantile
from hbjax.models import HarmonicTrials

_MOST_FIGURES = 2**28  # they take 7 GiB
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


def known_of(data: Data, level: float) -> Any:
    """The `Survival` or the `RareSpecies` of each data set: the program that all questions share.

    The data must be one padded batch.
    """
    kind: Any = Survival if isinstance(data, WaitingTimes) else RareSpecies
    z = np.asarray(normal_quantile(level), data._dtype)
    return for_each_dataset(kind.of, (), kind.rows, data._tightened(), z)


def ask(
    kernel: Callable[..., Output], cost: Cost, data: Data, level: float, *args: Values
) -> Output:
    """`kernel(what is known, *args)` for each data set, against whose batch `args` broadcast."""
    level = confidence_level(level)
    size = math.prod(np.broadcast_shapes(data.batch_shape, *map(np.shape, args)))
    static_size("the number of figures", size, 0, _MOST_FIGURES, "ask for fewer at a time")

    def of_part(part: Data, own_args: tuple) -> Output:
        known = known_of(part, level)
        cores = cores_after(len(part.batch_shape), known)
        return for_each(kernel, (), known, *own_args, cores=cores, cost=cost)

    return data._by_parts(of_part, args)


def with_plain_fit(
    figures: Figures, data: WaitingTimes, level: float, fn: Callable[[HarmonicTrials], Array]
) -> Figures:
    """The figures, with `fn` of the plain fit wherever they call for it."""
    if not data._has_entries:
        return figures
    wanted = on_host(figures.status) == Basis.PLAIN_FIT
    if not is_traced(wanted) and not np.any(wanted):
        return figures

    def replaced(xp: ModuleType, figures: Figures, plain: Prediction, wanted: Array) -> Figures:
        pairs = zip(plain, figures, strict=False)
        estimate, lower, upper = (xp.where(wanted, new, old) for new, old in pairs)
        return Figures.of(estimate, lower, upper, figures.status)

    plain = fit(HarmonicTrials, data).predict(fn, level)
    return hosted(replaced)(figures, plain, wanted)
