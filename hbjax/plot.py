"""Pictures of data and fits. Each takes an `ax`, and returns it. This needs the extra `plot`."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from hbjax._checks import static_size
from hbjax._extras import optional
from hbjax._text import printable
from hbjax.data import Abundances, Sequences, WaitingTimes
from hbjax.inference import Fit, Status, loglik
from hbjax.inference._forecast import expected_after, progress
from hbjax.inference._report import row_names
from hbjax.models import HarmonicTrials
from hbjax.special import log_rising_ratio

__all__ = ["accumulation", "hazard", "likelihood", "paths", "records", "spectrum", "survival"]

MAX_CURVES = 10
_POINTS = 64
_GREY = "0.3"


def _axes(ax: Any) -> Any:
    return ax or optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _members(batch: Any, *kinds: type) -> Iterator[tuple[Any, str, str | None]]:
    """Each fit or data set of a batch, with its colour and its label."""
    data = batch.data if isinstance(batch, Fit) else batch
    if not isinstance(data, kinds):
        raise TypeError(
            f"this plot is for {' or '.join(kind.__name__ for kind in kinds)}, not "
            f"{type(data).__name__}"
        )
    size = int(np.prod(batch.batch_shape))
    if size > MAX_CURVES:
        raise ValueError(
            f"a plot shows up to {MAX_CURVES} data sets, not {size:,}; pick some, as in "
            f"fit[:{MAX_CURVES}]"
        )
    names = row_names(batch) if batch.batch_shape else [None]
    for i, (index, name) in enumerate(zip(np.ndindex(batch.batch_shape), names, strict=True)):
        member = batch[index]
        if (member.data if isinstance(batch, Fit) else member).size > 0:
            yield member, f"C{i}", name


def _finish(
    ax: Any,
    x: str,
    y: str,
    members: list[tuple[Any, str, str | None]],
    keys: dict[str, dict[str, Any]],
) -> Any:
    """Label the axes, and explain the colours and the styles."""
    line = optional("matplotlib.lines", "plot").Line2D
    entries = [
        (name, {"color": colour, "lw": 3}) for _, colour, name in members if name is not None
    ]
    entries += [(name, {"color": _GREY} | style) for name, style in keys.items()]
    legend = ax.legend(
        [line([], [], **style) for _, style in entries],
        ["."] * len(entries),
        frameon=False,
        fontsize="small",
    )
    for text, (name, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=printable(name), parse_math=False)  # a label is never mathematics
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


_DOTS = {"marker": "o", "ms": 4, "ls": "none"}
_BAND = {"lw": 7, "alpha": 0.2}


def _keys(level: float | None, observed: dict[str, Any] = _DOTS) -> dict[str, dict[str, Any]]:
    band = {f"{level:.0%} confidence band": _BAND} if level else {}
    return {"observed": observed, "fitted": {}, "forecast": {"ls": "--"}} | band


def _steps(low: float, high: float, spread: Any = np.linspace) -> np.ndarray:
    """A fixed number of whole points, so that every curve shares one compiled program."""
    return np.round(spread(low, high, _POINTS))


def _curve(
    ax: Any,
    fit: Fit,
    fn: Callable[[Any], Any],
    x: np.ndarray,
    end: float,
    level: float | None,
    colour: str,
) -> None:
    """A fitted curve, dashed past `end`, with its band."""
    estimate, lower, upper = map(
        np.asarray, fit.predict(fn, level) if level else [fn(fit.model)] * 3
    )
    joint = x[x <= end].max(initial=x[0])
    ax.plot(x[x <= joint], estimate[x <= joint], color=colour)
    ax.plot(x[x >= joint], estimate[x >= joint], color=colour, ls="--")
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, lw=0)


def _observed_hazard(data: WaitingTimes) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The trials at which something was seen, the successes and those at risk, and the last."""
    exposure = data._exposure()
    index, where = np.unique(exposure.index, return_inverse=True)
    successes = np.bincount(where, exposure.successes)
    at_risk = successes + np.bincount(where, exposure.failures)
    if exposure.ends is not None:
        order = np.argsort(exposure.ends)
        longer = np.append(np.cumsum(np.asarray(exposure.runs)[order][::-1])[::-1], 0)
        at_risk += longer[np.searchsorted(np.asarray(exposure.ends)[order], index, side="right")]
    seen = at_risk > 1e-9 * at_risk.max()
    return index[seen] + 1, successes[seen], at_risk[seen], float(exposure.last_index()) + 1


def _waiting_plot(
    fit: Fit, until: int | None, level: float | None, ax: Any, of_hazard: bool
) -> Any:
    members, ax = list(_members(fit, WaitingTimes)), _axes(ax)
    tables = [_observed_hazard(member.data) for member, _, _ in members]
    last = max([table[3] for table in tables], default=1)
    end = max(2 * last if until is None else static_size("until", until, 1), last)
    long = last > 200
    x = _steps(1, end, np.geomspace) if long else _steps(int(of_hazard), end)
    for (member, colour, _), (trial, successes, at_risk, seen) in zip(members, tables, strict=True):
        if of_hazard and long:
            # Single trials have too few events, so they are pooled between doublings.
            edges = (
                np.unique(np.append(np.floor(2 ** np.arange(0, np.log2(seen), 0.5)), seen + 1)) - 1
            )
            exposure = member.data._exposure()
            events, failures = (
                np.diff([float(count(e)) for e in edges])
                for count in (exposure.successes_before, exposure.failures_before)
            )
            trial, values = (
                np.sqrt((edges[:-1] + 1) * edges[1:])[events > 0],
                (events / np.maximum(events + failures, 1e-300))[events > 0],
            )
        else:
            values = successes / at_risk if of_hazard else np.cumprod(1 - successes / at_risk)
        shown = (
            np.unique(
                np.searchsorted(trial, np.geomspace(1, trial[-1], 300)).clip(0, len(trial) - 1)
            )
            if long
            else slice(None)
        )
        ax.plot(trial[shown], values[shown], color=colour, **_DOTS)
        fn = (lambda m: m.probability(x)) if of_hazard else (lambda m: m.first_success().sf(x))
        _curve(ax, member, fn, x, seen, level, colour)
    if long:
        ax.set_xscale("log")
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set(xlim=(0, end), ylim=(0, None if of_hazard else 1.02))
        ax.xaxis.get_major_locator().set_params(integer=True)
    return _finish(
        ax,
        "period",
        "chance of the event, if still waiting" if of_hazard else "share still waiting",
        members,
        _keys(level),
    )


def survival(
    fit: Fit, ax: Any = None, *, until: int | None = None, level: float | None = 0.95
) -> Any:
    """The Kaplan-Meier and the fitted survival of waiting times, with a band and a forecast.

    Args:
        fit: One fit, or a batch of up to ten.
        ax: The axes to draw on; by default new ones.
        until: The last period of the forecast; by default twice the last one observed.
        level: That of the pointwise confidence band, or None for no band.
    """
    return _waiting_plot(fit, until, level, ax, of_hazard=False)


def hazard(
    fit: Fit, ax: Any = None, *, until: int | None = None, level: float | None = 0.95
) -> Any:
    """The observed and the fitted hazard of waiting times, with `survival`'s arguments."""
    return _waiting_plot(fit, until, level, ax, of_hazard=True)


def _success_steps(data: Sequences) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for times, length in list(zip(np.asarray(data._times), np.asarray(data._length), strict=True))[
        :50
    ]:
        times = times[np.isfinite(times)]
        yield np.append(times, length), np.append(np.arange(1, len(times) + 1), len(times))


def _rarefaction(data: Abundances, draws: np.ndarray) -> np.ndarray:
    """The species expected in a random subsample of the longest replicate."""
    longest = np.argmax(data._draws)
    sizes, species, n = data._abundance[longest][None], data._species[longest], data._draws[longest]
    left = n - draws[:, None] - sizes + 1
    absent = np.exp(log_rising_ratio(np.maximum(left, 1), draws[:, None], sizes)) * (left >= 1)
    return (1 - absent) @ species


def accumulation(
    fit: Fit, ax: Any = None, *, more: int | None = None, level: float | None = 0.95
) -> Any:
    """The species or successes against the draws, extrapolated by `more` (or as many again).

    Abundances have no order, so their observed curve is the mean over all orders.
    """
    members, ax = list(_members(fit, Abundances, Sequences)), _axes(ax)
    observed = {"lw": 4, "alpha": 0.4}
    for member, colour, _ in members:
        n, k = map(float, progress(member.data))
        x, ahead = _steps(0, n), _steps(0, n if more is None else static_size("more", more, 1))
        if isinstance(member.data, Abundances):
            ax.plot(x, _rarefaction(member.data, x), color=colour, **observed)
        else:
            for steps in _success_steps(member.data):
                ax.step(*steps, where="post", color=colour, **observed)
        ax.plot(x, member.model.count(x).mean(), color=colour)
        total = lambda model, m=member, k=k, ahead=ahead: k + expected_after(model, m.data, ahead)
        _curve(ax, member, total, n + ahead, n, level, colour)
    ax.set(xlim=(0, None), ylim=(0, None))
    names = ("draws", "species") if isinstance(fit.data, Abundances) else ("trials", "successes")
    return _finish(ax, *names, members, _keys(level, observed))


def spectrum(fit: Fit, ax: Any = None) -> Any:
    """The number of species of each abundance, observed and expected; large ones are averaged."""
    members, ax = list(_members(fit, Abundances)), _axes(ax)
    for member, colour, _ in members:
        sizes, species = np.ravel(member.data._abundance), np.ravel(member.data._species)
        top = max(sizes.max(), 2)
        edges = np.unique(np.floor(1.3 ** np.arange(np.log(top + 1) / np.log(1.3) + 1)))
        density = np.histogram(sizes, edges - 0.5, weights=species)[0] / np.diff(edges)
        ax.plot(
            np.sqrt(edges[:-1] * (edges[1:] - 1))[density > 0],
            density[density > 0],
            color=colour,
            **_DOTS,
        )
        x = _steps(1, top, np.geomspace)
        expected = member.model.expected_spectrum(np.asarray(member.data._draws)[:, None], x[None])
        ax.plot(x, np.sum(expected, axis=0), color=colour)
    ax.set_xscale("log")
    ax.set_yscale("log", nonpositive="mask")
    return _finish(
        ax, "abundance", "species of that abundance", members, {"observed": _DOTS, "expected": {}}
    )


def records(data: Sequences | Fit, ax: Any = None, *, level: float = 0.95) -> Any:
    """The number of records so far, against the pointwise band of an iid series."""
    data = data.data if isinstance(data, Fit) else data  # type: ignore[assignment]
    members, ax = list(_members(data, Sequences)), _axes(ax)
    x = _steps(
        1, max([np.max(member._length) for member, _, _ in members], default=2), np.geomspace
    )
    law = HarmonicTrials(1.0, 0.0).count(x)
    lower, upper = law.ppf(np.array([[1 - level], [1 + level]]) / 2)
    ax.fill_between(x, lower, upper, step="post", color=_GREY, alpha=0.2, lw=0)
    ax.plot(x, law.mean(), color=_GREY, ls="--")
    for member, colour, _ in members:
        for steps in _success_steps(member):
            ax.step(*steps, where="post", color=colour, lw=2)
    ax.set(xscale="log", ylim=(0, None))
    ax.yaxis.get_major_locator().set_params(integer=True)
    keys: dict[str, dict[str, Any]] = {
        "observed": {"lw": 2, "color": "C0"},
        "mean if iid": {"ls": "--"},
        f"{level:.0%} of iid series": _BAND,
    }
    return _finish(ax, "length of the series", "records so far", members, keys)


def likelihood(fit: Fit, ax: Any = None) -> Any:
    """The log-likelihood of one data set over the simplex, with the maximum marked.

    A third parameter is held at its estimate.
    """
    if fit.batch_shape or fit.status > Status.DEGENERATE or fit.model.w1 <= 0:
        raise ValueError(
            "this plot needs one fit that has an estimate, with w1 > 0; pick one, as in fit[0]"
        )
    ax, theta = _axes(ax), np.asarray(fit.theta)
    # The grid is in (theta1, w1 / w), and is finer about the maximum.
    near = 0.3 * np.linspace(-1, 1, 61) ** 3
    centres = theta[0], float(fit.model.w1 / fit.model.w)
    first, share = np.meshgrid(
        *(np.sort(np.append(np.linspace(0, 1, 80), c + near)).clip(1e-6, 1 - 1e-6) for c in centres)
    )
    w = 1 / first - 1
    fall = np.asarray(
        fit.loglik - loglik(fit.model._replace(w1=w * share, w2=w * (1 - share)), fit.data)
    )
    levels = [0, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000]
    colours = optional("matplotlib.colors", "plot").BoundaryNorm(levels, 256, extend="max")
    shading = ax.contourf(
        first,
        (1 - first) * share,
        fall.clip(0, 1e6),
        levels,
        norm=colours,
        cmap="viridis_r",
        extend="max",
    )
    ax.figure.colorbar(shading, ax=ax, label="log-likelihood below the maximum", format="%g")
    ax.plot([0, 1, 0, 0], [0, 0, 1, 0], color=_GREY, lw=1)
    mark = {"marker": "*", "ms": 13, "color": "red", "mec": "white", "ls": "none"}
    ax.plot(*theta, clip_on=False, zorder=5, **mark)
    ax.text(0.53, 0.53, "$w_2 = 0$", rotation=-45, ha="center", va="center")
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return _finish(ax, r"$\theta_1 = 1/(w+1)$", r"$\theta_2 = w_1/(w+1)$", [], {"maximum": mark})


def paths(states: ArrayLike, ax: Any = None) -> Any:
    """Paths of the walk with disasters, as `DisasterWalk.sample` gives them, with their maxima."""
    rows = np.asarray(states, float)
    if rows.ndim == 0 or rows[..., :1].size > MAX_CURVES:
        raise ValueError(
            f"states has shape {rows.shape}, but must hold 1 to {MAX_CURVES} paths on its last axis"
        )
    ax = _axes(ax)
    for i, path in enumerate(rows.reshape(-1, rows.shape[-1])):
        ax.plot(path, color=f"C{i}", lw=1)
        ax.plot(np.fmax.accumulate(path), color=f"C{i}", lw=1, ls=":")
    ax.set(xlim=(0, rows.shape[-1] - 1), ylim=(0, None))
    return _finish(ax, "step", "state", [], {"path": {"lw": 1}, "maximum so far": {"ls": ":"}})
