"""A table of competing models."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
from jax import Array

from hbjax._core.checks import is_abstract, is_traced
from hbjax._core.extras import optional
from hbjax._core.text import Parts, Reported, number, printable
from hbjax._runtime import hosted
from hbjax.inference import Fit, Regression, data_kind_of, gain, observations_of


class Comparison(Reported):
    """Information criteria of several fits. Each array has the fits on its first axis.

    Attributes:
        names: The names of the fits, in the order given.
        n_params: Their numbers of free parameters.
        loglik: Their log-likelihoods.
        aic: Akaike's criterion.
        bic: Schwarz's criterion.

    Example:
        >>> import hbjax as hb
        >>> data = hb.datasets.gene_discovery()
        >>> ewens = hb.fit(hb.SpeciesSampling, data, fixed={"alpha": 0})
        >>> fits = {"Ewens": ewens, "Pitman-Yor": hb.fit(hb.SpeciesSampling, data)}
        >>> hb.hypothesis.compare(fits).n_params
        (1, 2)
    """

    _leaves = ("loglik", "aic", "bic", "_lead")
    _static = ("names", "n_params")
    names: tuple[str, ...]
    n_params: tuple[int, ...]
    loglik: Array
    aic: Array
    bic: Array
    # `loglik` less the highest, with more digits than the subtraction has. Old pickles lack it.
    _lead: Array | None = None

    @property
    def delta_aic(self) -> Array:
        """The excess over the lowest AIC."""

        def excess(xp: ModuleType, aic: Array, lead: Array | None) -> Array:
            if lead is not None:
                counts = xp.asarray(self.n_params, aic.dtype).reshape(-1, *[1] * (aic.ndim - 1))
                aic = 2 * (counts - lead)
            return aic - xp.where(xp.isnan(aic), np.inf, aic).min(axis=0, keepdims=True)

        return hosted(excess)(self.aic, self._lead)

    @property
    def weight(self) -> Array:
        """Akaike weights, which sum to 1; a fit without an estimate gets 0."""

        def shares(xp: ModuleType, excess: Array) -> Array:
            odds = xp.exp(-xp.where(xp.isnan(excess), np.inf, excess) / 2)
            return odds / odds.sum(axis=0, keepdims=True)

        return hosted(shares)(self.delta_aic)

    def _columns(self) -> dict[str, np.ndarray]:
        names = "loglik", "aic", "delta_aic", "weight", "bic"
        return {name: np.asarray(getattr(self, name)) for name in names}

    def to_frame(self) -> Any:
        """The table as a pandas data frame. It needs the extra `frames`.

        Returns:
            A row for each fit, and for each data set of a batch.

        Example:
            >>> import hbjax as hb
            >>> data = hb.datasets.gene_discovery()
            >>> ewens = hb.fit(hb.SpeciesSampling, data, fixed={"alpha": 0})
            >>> fits = {"Ewens": ewens, "Pitman-Yor": hb.fit(hb.SpeciesSampling, data)}
            >>> hb.hypothesis.compare(fits).to_frame()["aic"].idxmin()
            'Pitman-Yor'
        """
        pandas = optional("pandas", "frames")
        batch = self.aic.shape[1:]
        index = pandas.Index(self.names, name="model")
        if batch:
            axes = [index, range(int(np.prod(batch)))]
            index = pandas.MultiIndex.from_product(axes, names=["model", "group"])
        columns = {name: values.ravel() for name, values in self._columns().items()}
        counts = np.repeat(self.n_params, int(np.prod(batch)))
        return pandas.DataFrame({"n_params": counts, **columns}, index)

    def _parts(self) -> Parts:
        columns = {k: v.reshape(len(self.names), -1) for k, v in self._columns().items()}
        if self.aic.ndim > 1:
            wins = (columns["delta_aic"] == 0).sum(axis=1)
            weights = columns["weight"]
            columns = {"lowest AIC in": wins, "mean weight": np.nanmean(weights, axis=1)}
        cells = [[number(x, 4 if "weight" in k else 8) for x in v.flat] for k, v in columns.items()]
        rows = zip(map(printable, self.names), map(str, self.n_params), *cells, strict=True)
        return [[["", "n_params", *columns], *rows]]

    def __repr__(self) -> str:
        return f"Comparison{self.names}" if is_abstract(self) else self.summary()


def compare(fits: Mapping[str, Fit | Regression]) -> Comparison:
    """Rank fits or regressions of the same data by Akaike's and Schwarz's criteria.

    Args:
        fits: The results of `fit` or `regress`, by any names. They need not be nested.

    Returns:
        A `Comparison`, which prints as a table.

    Example:
        >>> import hbjax as hb
        >>> data = hb.datasets.gene_discovery()
        >>> ewens = hb.fit(hb.SpeciesSampling, data, fixed={"alpha": 0})
        >>> table = compare({"Ewens": ewens, "Pitman-Yor": hb.fit(hb.SpeciesSampling, data)})
        >>> table.weight.round(3).tolist()
        [0.0, 1.0]
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError('fits must map names to fits, as {"harmonic": fit} does')
    results = list(fits.values())
    for name, fit in fits.items():
        sizes = observations_of(results[0]), observations_of(fit)
        alike = (fit.loglik.shape, data_kind_of(fit)) == (
            results[0].loglik.shape,
            data_kind_of(results[0]),
        )
        if not alike or not (is_traced(sizes) or np.allclose(*sizes, equal_nan=True)):
            raise ValueError(f"{name!r} is a fit of other data than the first, and cannot compare")
    stacked = lambda name: _stacked([getattr(fit, name) for fit in results])
    figures = {name: stacked(name) for name in ("loglik", "aic", "bic")}
    counts = tuple(fit.n_params for fit in results)
    pairs = itertools.combinations(range(len(results)), 2)
    gains = {(i, j): gain(results[i], results[j]) for i, j in pairs}
    lead = _behind_the_best(figures["loglik"], gains)
    return Comparison._make(names=tuple(fits), n_params=counts, _lead=lead, **figures)


@hosted
def _stacked(xp: ModuleType, arrays: list[Array]) -> Array:
    return xp.stack(arrays)


@hosted
def _behind_the_best(xp: ModuleType, logliks: Array, gains: dict[tuple[int, int], Array]) -> Array:
    """The gain of each fit over the likeliest of its data set."""
    best = xp.argmax(xp.nan_to_num(logliks, nan=-np.inf), axis=0)
    leads = list(0 * logliks)
    for (i, j), gained in gains.items():
        leads[i] = xp.where(best == j, gained, leads[i])
        leads[j] = xp.where(best == i, -gained, leads[j])
    return xp.stack(leads)
