"""Posteriors by quadrature, under a prior that is given or learnt from the batch."""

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
