"""The picture of records."""

import numpy as np

from hbjax._core.text import counted
from hbjax._results import Source
from hbjax.data import Sequences
from hbjax.models import HarmonicTrials
from hbjax.plot._axes import (
    BAND,
    GREY,
    Axes,
    Member,
    Style,
    axes_for,
    finish,
    members_of,
    note,
    whole_points,
)

_MOST_SERIES, _MOST_LABELS = 50, 24


def draw_steps(ax: Axes, member: Member, style: Style) -> None:
    """The successes so far, in each pooled series."""
    lengths, times, _ = (np.asarray(x)[:_MOST_SERIES] for x in member.data._hits())
    if (pooled := member.data._replicates) > _MOST_SERIES:
        note(ax, f"Only the first {_MOST_SERIES} of {pooled:,} pooled series are shown.")
    style = style if pooled == 1 else {"lw": 1, "alpha": 0.3}
    for length, row in zip(lengths, times, strict=True):
        count = np.isfinite(row).sum()
        x, y = np.append(row[:count], length), np.append(np.arange(1, count + 1), count)
        ax.step(x, y, where="post", color=member.colour, **style)


def _label_years(ax: Axes, member: Member) -> None:
    times = np.asarray(member.data._hits().times[0])
    years = np.asarray(member.data._record_years()[0])
    count = np.isfinite(years).sum()
    step = max(-(-count // _MOST_LABELS), 1)
    if step > 1:
        note(ax, f"One record in {step} is labelled.")
    place: Style = {"xytext": (-3, 1), "textcoords": "offset points", "ha": "right"}
    for i in range(count - 1, -1, -step):
        ax.annotate(f"{years[i]:.7g}", (times[i], i + 1), fontsize="x-small", **place)


def records(data: Sequences | Source, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """The number of records so far, against the pointwise band of an iid series.

    The records of a single series are labelled with the `years` given to `from_records`.
    """
    members, ax = list(members_of(data, Sequences)), axes_for(ax)
    longest = max([np.max(member.data._hits().length) for member in members], default=2)
    x = whole_points(1, longest, np.geomspace)
    law = HarmonicTrials(1.0, 0.0).count(x)
    lower, upper = law.ppf(np.array([[1 - level], [1 + level]]) / 2)
    ax.fill_between(x, lower, upper, step="post", color=GREY, alpha=0.2, lw=0)
    ax.plot(x, law.mean(), color=GREY, ls="--")
    for member in members:
        draw_steps(ax, member, {"lw": 2})
    if len(members) == 1 and members[0].data._replicates == 1:
        _label_years(ax, members[0])
    if ties := np.nansum([member.data.ties for member in members]):
        note(ax, f"Not counted as records: {counted(ties, 'tie')}.")
    ax.set(xscale="log", xlim=(longest**-0.1, None), ylim=(0, None))
    ax.locator_params("y", integer=True)
    keys: dict[str, Style] = {"observed": {"lw": 2, "color": "C0"}, "mean if iid": {"ls": "--"}}
    keys[f"{level:.0%} of iid series"] = BAND
    return finish(ax, "length of the series", "records so far", members, keys)
