"""The flag --shrink: `hb.posterior` in place of separate fits."""

import warnings
from typing import Any

import numpy as np

from hbjax import plot
from hbjax._core.extras import optional
from hbjax._core.text import Parts
from hbjax._results import frame_columns
from hbjax.bayes import Posterior, notes, posterior, posterior_misfit, prior_table
from hbjax.cli._output import Fields, groups_of, judge, progress_console, say, short, with_groups
from hbjax.data import Data
from hbjax.forecasting import forecast
from hbjax.models import Model
from hbjax.tables import Options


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
    judge(data, posterior_misfit(result))
    return result


def quietly(model: type[Model], data: Data) -> Posterior:
    """The posterior of a backtest's part of the data. `shrunken` has given its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return posterior(model, data)


def figures_of(result: Posterior, horizon: int | None) -> Fields:
    figures = {"group": groups_of(result.labels), **frame_columns(result)}
    if horizon:
        names = "forecast", "forecast_lower", "forecast_upper"
        figures |= dict(zip(names, map(np.asarray, forecast(result, horizon)), strict=True))
    return figures | {"check_pvalue": np.asarray(result.check().pvalue)}


def tables_of(result: Any, figures: Fields) -> Parts:
    names = [k for k in (*result.params, "forecast") if k in figures and k not in result.fixed]
    titles = {f"{name}{end}": end[1:] or name for name in names for end in ("", "_lower", "_upper")}
    table = [[title, *map(short, figures[name])] for name, title in titles.items()]
    return [
        with_groups(figures["group"], table),
        prior_table(result.prior, result.prior.coordinates),
    ]


def draw_shrinkage(path: str, result: Posterior) -> None:
    figure = optional("matplotlib.figure", "plot").Figure(figsize=(8, 4.5), layout="constrained")
    plot.shrinkage(result, figure.subplots())
    figure.savefig(path, dpi=130)
