"""Fits of more data than fit in memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax._likelihoods import AnyModel
from hbjax._parametric import space_of
from hbjax.data import Data
from hbjax.inference._fit import fit
from hbjax.inference._result import Fit
from hbjax.models import as_entries


def fit_chunks(
    model: type[AnyModel], chunks: Iterable[Data], *, progress: bool = False, **options: Any
) -> Iterator[Fit[AnyModel]]:
    """Fit each batch of an iterable in turn, holding one at a time.

    Chunks of one width share one compilation, also when the last is short. Each `Fit` keeps its
    data, so take what you need from it and let it go.

    Args:
        model: A model class.
        chunks: Batches of data sets, such as a generator that reads them from disk.
        progress: Whether to show a progress bar on standard error. It needs the extra `cli`.
        **options: The keywords of `hb.fit`, such as `fixed`.

    Returns:
        An iterator with one `Fit` for each chunk.

    Example:
        >>> import hbjax as hb
        >>> chunks = (hb.WaitingTimes.from_counts([[6, 2, 1]], 3) for _ in range(2))
        >>> fits = fit_chunks(hb.HarmonicTrials, chunks)
        >>> [round(float(part.params["w1"][0]), 6) for part in fits]
        [1.0, 1.0]
    """
    if isinstance(chunks, Data):
        raise TypeError("chunks must be an iterable of batches; for one batch, use fit")
    if progress:
        console = optional("rich.console", "cli").Console(stderr=True)
        total = len(chunks) if isinstance(chunks, Sized) else None
        chunks = optional("rich.progress", "cli").track(chunks, "Fitting", total, console=console)
    return _fits(model, chunks, options)


def _fits(model: type[AnyModel], chunks: Iterable[Data], options: dict) -> Iterator[Fit[AnyModel]]:
    usual = 0
    for chunk in chunks:
        size = len(chunk) if isinstance(chunk, Data) and chunk.batch_shape else 0
        usual = max(usual, size)
        # Values fixed for each data set tie the batch to its own size.
        fixed = (
            as_entries(options.get("fixed") or {}, space_of(model).names) if size < usual else {}
        )
        if 0 < size < usual and not any(map(np.ndim, fixed.values())):
            filled = chunk[np.minimum(np.arange(usual), size - 1)]
            yield fit(model, filled, **options)[:size]._replace(data=chunk)
        else:
            yield fit(model, chunk, **options)
