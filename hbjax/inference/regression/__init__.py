"""Waiting times whose parameters depend on covariates."""

from hbjax.inference.regression._regress import regress
from hbjax.inference.regression._result import Regression

__all__ = ["Regression", "regress"]
