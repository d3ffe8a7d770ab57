"""The flag --shrink: `hb.posterior` in place of separate fits."""

import warnings
from typing import Any

import numpy as np

from hbjax import plot
from hbjax._core.text import Parts
from hbjax._results import frame_columns
from hbjax.bayes import Posterior, notes, posterior, posterior_misfit, prior_table
from hbjax.cli._output import (
    Fields,
    fields_with_limits,
    groups_of,
    names_with_limits,
    progress_console,
    say,
    short,
    warn_of_misfit,
    with_groups,
)
from hbjax.cli._picture import new_figure, save
from hbjax.data import Data
from hbjax.forecasting import forecast
from hbjax.models import Model
from hbjax.tables import Options


def shrunken(
    model: type[Model], data: Data, fixed: dict[str, float], options: Options
) -> Posterior:
    """The posterior under a learnt prior. Its warnings are said in the command's words."""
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
    warn_of_misfit(data, posterior_misfit(result))
    return result


def quietly(model: type[Model], data: Data) -> Posterior:
    """The posterior of a backtest's part of the data. `shrunken` has given its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return posterior(model, data)


def figures_of(result: Posterior, horizon: int | None) -> Fields:
    figures = {"group": groups_of(result.labels), **frame_columns(result)}
    if horizon:
        figures |= fields_with_limits("forecast", forecast(result, horizon))
    return figures | {"check_pvalue": np.asarray(result.check().pvalue)}


def tables_of(result: Any, figures: Fields) -> Parts:
    """The table of each data set's medians and limits, and the table of the prior."""
    names = [k for k in (*result.params, "forecast") if k in figures and k not in result.fixed]
    table = []
    for name in names:
        for title, field in zip((name, "lower", "upper"), names_with_limits(name), strict=True):
            table.append([title, *map(short, figures[field])])
    return [
        with_groups(figures["group"], table),
        prior_table(result.prior, result.prior.coordinates),
    ]


def draw_shrinkage(path: str, result: Posterior) -> None:
    figure = new_figure(8, 4.5)
    plot.shrinkage(result, figure.subplots())
    save(figure, path)
