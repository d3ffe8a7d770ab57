"""Paths of the walk with disasters."""

from __future__ import annotations

import numpy as np

from hbjax._core.checks import (
    float_type,
    is_whole,
    largest,
    namespace,
    require,
    rounded_bound,
)
from hbjax._core.types import Numbers
from hbjax.data._arrays import last_axis, ragged, row_labels
from hbjax.data._base import Data, data_with
from hbjax.data._constructor import constructor
from hbjax.data._forms.walks import WalkForm
from hbjax.data._tally import tally


class Walks(Data[WalkForm]):
    """Paths that at each step climb by 1 or fall to 0. Leading axes are separate data sets.

    Example:
        >>> import hbjax as hb
        >>> hb.Walks.from_paths([[0, 1, 2, 0], [0, 0, 1, 2]]).pool()
        Walks(6 steps)
    """

    _form_types = (WalkForm,)
    _unit = "steps"

    @classmethod
    @constructor
    def from_paths(cls, paths: Numbers) -> Walks:
        """Build the data from the states that each path visited.

        Args:
            paths: The states, on the last axis. Trailing NaN, or a shorter list, ends a path early.

        Returns:
            One data set, or a batch with one for each row.

        Example:
            >>> Walks.from_paths([0, 1, 2, 0, 0, 1])
            Walks(5 steps)
        """
        path = last_axis("paths", ragged("paths", paths, np.nan), "the steps")
        if path.shape[-1] < 2:
            raise ValueError("paths needs at least two states on its last axis")
        xp = namespace(path)
        before = path[..., :-1]
        after = path[..., 1:]
        seen = ~xp.isnan(path)
        falls = (after == 0) & seen[..., :-1]
        climbs = after == before + 1
        legal = falls | climbs | ~seen[..., 1:]
        follows = xp.concatenate([xp.ones_like(seen[..., :1]), legal], axis=-1)
        sound = require(~seen | is_whole(path, 0), "paths", path, "a whole number >= 0")
        sound = sound & require(follows, "paths", path, "0 or one more than the state before it")
        columns = [xp.nan_to_num(before), falls.astype(path.dtype), climbs.astype(path.dtype)]
        states, falls, climbs = tally(columns[0], columns[1:]) if xp is np else columns
        top = largest(states)
        leaves = (falls + climbs).sum(axis=-1), xp.nan_to_num(path[..., 0]), states, falls, climbs
        static = {"extent": rounded_bound(top, 64, 2), "longest": path.shape[-1] - 1}
        dtype = float_type(paths)
        labels = row_labels(paths)
        return data_with(cls, WalkForm.single(dtype, sound.all(axis=-1), leaves, **static), labels)
