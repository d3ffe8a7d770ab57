"""Likelihoods, fits, intervals and tests."""

from hbjax._results import Prediction
from hbjax._solver import Status, newton
from hbjax.inference._base import Maximised, data_kind_of, observations_of
from hbjax.inference._check import Misfit, Outcome, misfit, misfit_at
from hbjax.inference._chunks import fit_chunks
from hbjax.inference._estimate import Problem
from hbjax.inference._fit import fit, posed
from hbjax.inference._gain import gain, gain_in_block, gain_over_pool
from hbjax.inference._likelihood import evaluate, fisher_information, loglik, observed_information
from hbjax.inference._point_fit import solution_of
from hbjax.inference._progress import Progress
from hbjax.inference._result import Fit, fit_with
from hbjax.inference._solution import Solution
from hbjax.inference._verdict import SIGNIFICANCE, p_is, verdict
from hbjax.inference.regression import (
    DOT,
    Link,
    MatrixSpec,
    Regression,
    StoredFormula,
    categories_of,
    regress,
)
from hbjax.inference.regression._result import (
    RegressionContents,
    coefficient_table,
    regression_contents,
    regression_with,
)
from hbjax.inference.uncertainty._bootstrap import Bootstrap, refit
