"""What `hbjax fit` reports beside the parameters: as fields, and in a sentence each."""

from typing import NamedTuple

import jax
import numpy as np

from hbjax._core.text import amount
from hbjax._solver import Status
from hbjax.cli._output import Fields
from hbjax.data import Abundances, Data, Sequences, form_of
from hbjax.hypothesis import homogeneity_test, records_permutation_test, records_test
from hbjax.inference import Fit, p_is
from hbjax.models import HarmonicTrials
from hbjax.tables import Options

# The test refits all groups as one, which is not worth its time for more than this many.
_MOST_GROUPS = 1000
_DIFFERENT = 0.05  # the p-value below which the groups are said to differ


class Findings(NamedTuple):
    figures: Fields
    sentences: list[str]


def _of_records(data: Sequences, options: Options) -> Findings:
    """The records against those expected with no trend, and a test of the difference."""
    lengths = form_of(data).length
    seen = np.ravel(data.successes)
    expected = np.ravel(HarmonicTrials(1.0, 0.0).count(lengths).mean().sum(axis=-1))
    pooled = lengths.shape[-1] > 1
    figures = {"records": seen, "records_expected": expected, "ties": np.ravel(data.ties)}
    figures["records_pvalue"] = seen * np.nan if pooled else np.ravel(records_test(data).pvalue)
    said = f"{amount(seen.sum())} records, against {amount(expected.sum())} expected with no trend"
    if options.series is None or len(options.series) == 1:
        pvalue = figures["records_pvalue"][0] if lengths.size == 1 else np.nan
        return Findings(figures, [f"{said}." if np.isnan(pvalue) else f"{said} ({p_is(pvalue)})."])
    # Series that share their years may be dependent, so their test shuffles whole years.
    how = {"key": jax.random.key(0), "lower": options.lower, "missing": []}
    pvalue = float(records_permutation_test(options.series, **how).pvalue)  # type: ignore[arg-type]
    figures["records_pvalue" if pooled else "all_records_pvalue"] = np.full(len(seen), pvalue)
    sentence = f"All series have {said} ({p_is(pvalue)}, by shuffling whole years)."
    return Findings(figures, [sentence])


def _of_groups(result: Fit) -> Findings:
    """The test of whether all data sets follow one model."""
    pvalue = float(homogeneity_test(result).pvalue)
    groups = f"{np.sum(result.status != Status.NO_DATA):,} data sets"
    said = f"The {groups} show no clear difference ({p_is(pvalue)}); --pool fits them as one."
    if pvalue < _DIFFERENT:
        said = f"The {groups} differ ({p_is(pvalue)})."
    figures = {"homogeneity_pvalue": np.full(len(result.data), pvalue)}
    return Findings(figures, [] if np.isnan(pvalue) else [said])


def findings(data: Data, result: Fit, options: Options) -> Findings:
    """What suits this kind of data. If they were fitted in chunks, `result` is of the last."""
    if isinstance(data, Sequences) and options.layout == "records":
        return _of_records(data, options)  # neighbouring series are not independent
    seen = {"n_species": np.ravel(data.n_species)} if isinstance(data, Abundances) else {}
    if data.batch_shape and 1 < len(data) <= _MOST_GROUPS and not options.shares:
        figures, sentences = _of_groups(result)
        return Findings(seen | figures, sentences)
    return Findings(seen, [])
