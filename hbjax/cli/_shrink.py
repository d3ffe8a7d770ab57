"""The flag --shrink: `hb.posterior` in place of separate fits."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hbjax import plot
from hbjax._core.extras import optional
from hbjax._core.text import Parts
from hbjax.bayes import Posterior, notes, posterior
from hbjax.cli._output import Figures, groups_of, judge, progress_console, say, short, with_groups
from hbjax.data import Data, WaitingTimes
from hbjax.inference import expected_after
from hbjax.models import Model
from hbjax.tables import Options

_CHUNK = 256  # data sets whose forecasts are made at once


def shrunken(
    model: type[Model], data: Data, fixed: dict[str, float], options: Options
) -> Posterior:
    if options.shares:
        raise ValueError("--shrink weighs each cohort by its size, so shares need --size")
    if not data.batch_shape or np.sum(data.size > 0) < 2:
        raise ValueError(
            "--shrink learns from many data sets, and here is one; see --by, and not --pool"
        )
    with warnings.catch_warnings(record=True) as caught, progress_console().status("Shrinking"):
        warnings.simplefilter("always", UserWarning)
        result = posterior(model, data, fixed=fixed)
    for warning in caught:
        say(f"Warning: {str(warning.message).partition('. Pass')[0]}.")
    say("Each data set is drawn toward what all have in common. The limits trust the model.")
    for text in notes(result):
        say(text)
    judge(data, result._misfit())
    return result


def ahead(result: Posterior, horizons: np.ndarray, level: float) -> list[np.ndarray]:
    """The estimate and its limits, each of the shape (horizons, data sets)."""
    steps = horizons[:, None]
    if isinstance(result.data, WaitingTimes):
        return list(map(np.asarray, result.predict(lambda m: m.first_success().sf(steps), level)))
    expected: Callable = lambda x: x.predict(lambda m: expected_after(m, x.data, steps), level)
    parts = [expected(result[start : start + _CHUNK]) for start in range(0, len(result), _CHUNK)]
    return list(jax.tree.map(lambda *chunks: np.concatenate(chunks, axis=1), *parts))


def figures_of(result: Posterior, horizon: int | None) -> Figures:
    figures = {"group": groups_of(result.labels), **result._columns()}
    if horizon:
        values = ahead(result, np.array([horizon]), 0.95)
        names = "forecast", "forecast_lower", "forecast_upper"
        figures |= {name: x[0] for name, x in zip(names, values, strict=True)}
    return figures | {"check_pvalue": np.asarray(result.check().pvalue)}


def tables_of(result: Any, figures: Figures) -> Parts:
    names = [k for k in (*result.params, "forecast") if k in figures and k not in result.fixed]
    titles = {f"{name}{end}": end[1:] or name for name in names for end in ("", "_lower", "_upper")}
    table = [[title, *map(short, figures[name])] for name, title in titles.items()]
    return [with_groups(figures["group"], table), result.prior._table(result.prior.coordinates)]


def draw_shrinkage(path: str, result: Posterior) -> None:
    figure = optional("matplotlib.figure", "plot").Figure(figsize=(8, 4.5), layout="constrained")
    plot.shrinkage(result, figure.subplots())
    figure.savefig(path, dpi=130)
