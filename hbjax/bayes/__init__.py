"""Posteriors by quadrature, under a prior that is given or learnt from the batch.

Read in this order:

    _posterior     the public call, and the checks of its arguments
    _coordinates   the unbounded coordinates in which everything is integrated
    _prior         a normal prior on these coordinates
    _target        one data set's posterior density
    _quadrature    the grid that integrates such a density
    _learning      the search for the prior that suits a batch best
    _kernels       what is computed from one data set's grid, with _quantiles and _sampling
    _result        `Posterior`, which _report prints
"""

from hbjax.bayes._coordinates import Coordinates
from hbjax.bayes._posterior import posterior
from hbjax.bayes._prior import Prior, mean_cov_of, prior_table, prior_with
from hbjax.bayes._report import notes
from hbjax.bayes._result import (
    Posterior,
    PosteriorContents,
    posterior_contents,
    posterior_misfit,
    posterior_with,
)
from hbjax.bayes._target import Target
