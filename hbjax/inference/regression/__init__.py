"""Waiting times whose parameters depend on covariates.

Each parameter of the model has a linear predictor: a design matrix times its coefficients. The
modules, in the order in which `regress` uses them:

    _regress     the public call, and the diagnosis of its result
    _link        from a row's predictors to its model
    _episodes    the times, as runs of trials
    _design      the design matrices, with _formula and _frames for formulas
    _objective   the log-likelihood and its derivatives
    _search      Newton's method, from the points that _starts chooses
    _cells       the observed and expected events, for the check
    _result      `Regression`, with _new_rows and _at_rows for predictions

`_safe_formula` is for saved files.
"""

from hbjax.inference.regression._design import MatrixSpec
from hbjax.inference.regression._formula import categories_of
from hbjax.inference.regression._frames import DOT
from hbjax.inference.regression._link import Link
from hbjax.inference.regression._regress import regress
from hbjax.inference.regression._result import Regression
from hbjax.inference.regression._safe_formula import StoredFormula
