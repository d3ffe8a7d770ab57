"""Forecasts of waiting times that have no calendar.

    kaplan_meier.py  the share still waiting as observed, up to the last well-observed period T
    late_periods.py  the weighted fit to the periods around T
    late_hazard.py   the hazard after T that this gives, with its limits
    survival.py      both together: the share after any period, with its limits
    sum_limits.py    the limits of a sum over that curve, such as a value or a count
    customers.py     those sums
    observed.py      how data answer the questions; modelled.py, how a model does
    steady.py        what those two share

docs/methods/forecasts.md has the formulas on one page, under "One retention curve".
"""
