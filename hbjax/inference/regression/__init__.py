"""Waiting times whose parameters depend on covariates."""

from hbjax.inference.regression._design import MatrixSpec
from hbjax.inference.regression._formula import categories_of
from hbjax.inference.regression._frames import DOT
from hbjax.inference.regression._link import Link
from hbjax.inference.regression._regress import regress
from hbjax.inference.regression._result import Regression
from hbjax.inference.regression._safe_formula import StoredFormula
