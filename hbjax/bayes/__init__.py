"""Posteriors by quadrature, under a prior that is given or learnt from the batch."""

from hbjax.bayes._coordinates import Coordinates
from hbjax.bayes._posterior import posterior
from hbjax.bayes._prior import Prior
from hbjax.bayes._report import notes
from hbjax.bayes._result import Posterior
from hbjax.bayes._target import Target
