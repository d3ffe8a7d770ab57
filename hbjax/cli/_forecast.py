"""`hbjax forecast`: the figures for each period or sample size, and what follows from them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hbjax._core.extras import optional
from hbjax._core.text import Parts, Table, amount
from hbjax._parametric import argument, non_negative
from hbjax._solver import Status
from hbjax.bayes import Posterior
from hbjax.cli import _shrink
from hbjax.cli._input import options_of, read_aloud
from hbjax.cli._output import WORDS, Figures, advise, groups_of, judge, say, with_groups, write
from hbjax.cli._picture import compile_meanwhile, draw
from hbjax.data import Abundances, Data, Sequences, WaitingTimes
from hbjax.forecasting import Basis, backtest, base_value, forecast, lifetime_value
from hbjax.inference import expected_after, fit, misfit
from hbjax.models import HarmonicTrials, Model, SpeciesSampling
from hbjax.tables import read_with

_OWN_FLAGS = ("price", "discount", "backtest", "shrink", "plot")
_LIMITS = ("estimate", "lower", "upper")
_MOST_PERIODS, _USUAL_ROWS, _MOST_ROWS = 1000, 20, 10**7
_NOTIONAL_SIZE = 1000
_NO_SIZE = (
    "The survivors are shares of an unknown number of subjects. They were forecast as of "
    f"{_NOTIONAL_SIZE:,}, and have no limits. Give the number with --size."
)


class _Section(NamedTuple):
    """Figures with one entry for each data set, and how a person is shown them."""

    figures: Figures
    parts: Callable[[], Parts]


def _model(data: Data) -> type[Model]:
    return SpeciesSampling if isinstance(data, Abundances) else HarmonicTrials


def _horizons(data: Data, horizon: int, step: int | None) -> np.ndarray:
    """Every period; or round steps, for draws and for very many periods."""
    if step is None:
        most = _MOST_PERIODS if isinstance(data, WaitingTimes) else _USUAL_ROWS
        rounds = (digit * 10**power for power in range(400) for digit in (1, 2, 5))
        step = 1 if horizon <= most else next(x for x in rounds if horizon <= _USUAL_ROWS * x)
    if horizon // step * int(np.prod(data.batch_shape)) > _MOST_ROWS:
        raise ValueError(f"that would be more than {_MOST_ROWS:,} rows; pass a larger --step")
    return np.array([*range(step, horizon, step), horizon], float)


def _by_plain_fit(data: Sequences, horizons: np.ndarray, level: float) -> Figures:
    """Sequences have no forecast of their own."""
    result, ahead = fit(HarmonicTrials, data), horizons.reshape(-1, *[1] * len(data.batch_shape))
    values = result.predict(lambda model: expected_after(model, data, ahead), level)
    say("This is the plain fit of the harmonic model, and its limits are for the expected number.")
    for caveat in result._caveats():
        advise(caveat)
    judge(data, misfit(result))
    known = np.asarray(result.status < Status.DEGENERATE)
    figures = {k: np.where(known, x, np.nan) for k, x in zip(_LIMITS, values, strict=True)}
    statuses = np.array([status.name for status in Status])[np.asarray(result.status)]
    return figures | {"status": np.broadcast_to(statuses, figures["lower"].shape)}


def _curves(data: Any, shrunken: Posterior | None, horizons: np.ndarray, level: float) -> Figures:
    """A row for each data set and horizon."""
    if shrunken is not None:
        figures = dict(zip(_LIMITS, _shrink.ahead(shrunken, horizons, level), strict=True))
        figures["status"] = np.full(figures["lower"].shape, "SHRUNKEN")
    elif isinstance(data, Sequences):
        figures = _by_plain_fit(data, horizons, level)
    else:
        found = forecast(data, horizons, level)
        figures = dict(zip(_LIMITS, map(np.asarray, found), strict=True))
        figures["status"] = np.array([basis.name for basis in Basis])[np.asarray(found.status)]
    groups = groups_of(data.labels)
    keys = {"group": np.repeat(groups, len(horizons))}
    keys["horizon"] = np.tile([int(x) for x in horizons], len(groups))
    return keys | {name: values.T.ravel() for name, values in figures.items()}


def _table(figures: Figures, layout: str, level: float) -> Table:
    axis, what = WORDS[layout]
    percent = lambda share: "-" if np.isnan(share) else f"{amount(100 * share)}%"
    shown = percent if axis == "after period" else amount
    titles = what, f"lower {100 * level:g}%", f"upper {100 * level:g}%"
    table = [[axis, *(f"{x:,}" for x in figures["horizon"])]]
    table += [[title, *map(shown, figures[k])] for title, k in zip(titles, _LIMITS, strict=True)]
    return with_groups(figures["group"], [*table, ["status", *figures["status"]]])


def _valued(
    data: Any, shrunken: Posterior | None, price: float, discount: float, level: float
) -> dict[str, Any]:
    if shrunken is None:
        questions = lifetime_value, base_value
        return {ask.__name__: ask(data, price, discount, level) for ask in questions}
    argument("price", price, non_negative)
    value = lambda model: price * model.first_success().discounted_mean(discount)
    return {"lifetime_value": shrunken.predict(value, level)}


def _values(found: dict[str, Any], labels: list[str] | None, terms: str, shares: bool) -> _Section:
    figures: Figures = {}
    table, titles = [], {"lifetime_value": "a new customer", "base_value": "all active customers"}
    for name, value in found.items():
        rows = np.array(list(value)).reshape(3, -1)
        if shares:  # without a size there are no limits, and no base
            rows[int(name == "lifetime_value") :] = np.nan
        figures |= dict(zip((name, f"{name}_lower", f"{name}_upper"), rows, strict=True))
        heads = titles[name], "lower", "upper"
        table += [[head, *map(amount, row)] for head, row in zip(heads, rows, strict=True)]
    return _Section(figures, lambda: [f"Value, at {terms}", with_groups(groups_of(labels), table)])


def _backtest(data: Any, level: float, shares: bool) -> _Section:
    found = backtest(data, level=level)
    if shares:
        scores = {k: getattr(found, k) for k in ("forecast", "fit")}
        unknown = dict.fromkeys(("coverage", "half_width"), found.fit.error * np.nan)
        found = found._replace(**{k: score._replace(**unknown) for k, score in scores.items()})
    return _Section({f"backtest_{k}": x for k, x in found._columns().items()}, found._parts)


def _check(layout: str, price: float | None, discount: float | None, tested: bool) -> None:
    if (price is None) != (discount is None):
        raise ValueError("a value needs both --price and --discount, such as 0.01 for 1% a period")
    if price is not None and WORDS[layout][0] != "after period":
        raise ValueError(f"--price does not apply to the layout `{layout}`")
    if tested and layout in ("sequence", "records"):
        raise ValueError(f"--backtest does not apply to the layout `{layout}`")


def _explain(data: Data, statuses: np.ndarray) -> None:
    for basis in Status if isinstance(data, Sequences) else Basis:
        if basis.name != "INTERIOR" and (statuses == basis.name).any():
            advise(f"{basis.name}: {basis.message}")
    if (statuses == Basis.UNKNOWN.name).any() and data.batch_shape:
        say("To forecast a young or small data set, borrow from like ones: --shrink or --pool.")


def run(file: str, horizon: int, step: int | None, level: float, form: str, **flags: Any) -> None:
    price, discount, tested, shrink, plot = map(flags.pop, _OWN_FLAGS)
    options = options_of(flags)
    options.notional_size = _NOTIONAL_SIZE
    _check(options.layout, price, discount, tested)
    if tested and shrink:
        raise ValueError("--backtest scores the forecast without --shrink; pass one of them")
    if plot:
        optional("matplotlib", "plot")
    data = read_aloud(read_with, file, options)
    horizons, shares, sections = _horizons(data, horizon, step), options.shares, []
    shrunken = _shrink.shrunken(_model(data), data, {}, options) if shrink else None
    fitted = functools.partial(fit, _model(data))
    if plot and not shrink:
        compile_meanwhile(fitted, data)
    curves = _curves(data, shrunken, horizons, level)
    if shares:
        say(_NO_SIZE)
        curves |= dict.fromkeys(_LIMITS[1:], curves["estimate"] * np.nan)
    if price is not None:
        terms = f"{price:,.10g} a period, discounted by {100 * discount:g}% a period"
        found = _valued(data, shrunken, price, discount, level)
        sections.append(_values(found, data.labels, terms, shares))
    sections += [_backtest(data, level, shares)] if tested else []
    more = {k: np.repeat(x, len(horizons)) for each in sections for k, x in each.figures.items()}
    rest = lambda: [part for section in sections for part in section.parts()]
    write(form, curves | more, lambda: [_table(curves, options.layout, level), *rest()])
    _explain(data, curves["status"])
    if plot and shrunken is not None:
        _shrink.draw_shrinkage(plot, shrunken)
    elif plot:
        draw(plot, data, fitted, options.layout, horizon, None if shares else level)
