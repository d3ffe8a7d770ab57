"""A table of competing models."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._core.checks import is_abstract, is_traced
from hbjax._core.extras import optional
from hbjax._core.pytree import Node
from hbjax._core.text import Table, as_html, as_text, number, printable
from hbjax.inference import Fit, Regression, Result, gain


class Comparison(Node):
    """Information criteria of several fits. Each array has the fits on its first axis.

    Attributes:
        names: The names of the fits, in the order given.
        n_params: Their numbers of free parameters.
        loglik: Their log-likelihoods.
        aic: Akaike's criterion.
        bic: Schwarz's criterion.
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
        aic = self.aic
        if self._lead is not None:
            counts = jnp.asarray(self.n_params, aic.dtype).reshape(-1, *[1] * (aic.ndim - 1))
            aic = 2 * (counts - self._lead)
        return aic - jnp.nanmin(aic, axis=0, keepdims=True)

    @property
    def weight(self) -> Array:
        """Akaike weights, which sum to 1; a fit without an estimate gets 0."""
        excess = self.delta_aic
        return jax.nn.softmax(jnp.where(jnp.isnan(excess), -np.inf, -excess / 2), axis=0)

    def _columns(self) -> dict[str, np.ndarray]:
        names = "loglik", "aic", "delta_aic", "weight", "bic"
        return {name: np.asarray(getattr(self, name)) for name in names}

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each fit, and each data set of a batch."""
        pandas, batch = optional("pandas", "frames"), self.aic.shape[1:]
        index = pandas.Index(self.names, name="model")
        if batch:
            axes = [index, range(int(np.prod(batch)))]
            index = pandas.MultiIndex.from_product(axes, names=["model", "group"])
        columns = {name: values.ravel() for name, values in self._columns().items()}
        counts = np.repeat(self.n_params, int(np.prod(batch)))
        return pandas.DataFrame({"n_params": counts, **columns}, index)

    def _table(self) -> Table:
        columns = {k: v.reshape(len(self.names), -1) for k, v in self._columns().items()}
        if self.aic.ndim > 1:
            wins, weights = (columns["delta_aic"] == 0).sum(axis=1), columns["weight"]
            columns = {"lowest AIC in": wins, "mean weight": np.nanmean(weights, axis=1)}
        cells = [[number(x, 4 if "weight" in k else 8) for x in v.flat] for k, v in columns.items()]
        rows = zip(map(printable, self.names), map(str, self.n_params), *cells, strict=True)
        return [["", "n_params", *columns], *rows]

    def __repr__(self) -> str:
        return f"Comparison{self.names}" if is_abstract(self) else as_text([self._table()])

    def _repr_html_(self) -> str:
        return as_html([repr(self) if is_abstract(self) else self._table()])


def compare(fits: Mapping[str, Fit | Regression]) -> Comparison:
    """Rank fits or regressions of the same data, given by name.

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
        sizes = results[0]._size, fit._size
        alike = (fit.loglik.shape, fit._kind) == (results[0].loglik.shape, results[0]._kind)
        if not alike or not (is_traced(sizes) or np.allclose(*sizes, equal_nan=True)):
            raise ValueError(f"{name!r} is a fit of other data than the first, and cannot compare")
    stacked = lambda name: jnp.stack([getattr(fit, name) for fit in results])
    figures = {name: stacked(name) for name in ("loglik", "aic", "bic")}
    counts = tuple(fit.n_params for fit in results)
    lead = _behind_the_best(results, figures["loglik"])
    return Comparison._make(names=tuple(fits), n_params=counts, _lead=lead, **figures)


def _behind_the_best(results: Sequence[Result], logliks: Array) -> Array:
    """The gain of each fit over the likeliest of its data set."""
    best = jnp.argmax(jnp.nan_to_num(logliks, nan=-np.inf), axis=0)
    leads = list(0 * logliks)
    for i, j in itertools.combinations(range(len(results)), 2):
        gained = gain(results[i], results[j])
        leads[i] = jnp.where(best == j, gained, leads[i])
        leads[j] = jnp.where(best == i, -gained, leads[j])
    return jnp.stack(leads)
