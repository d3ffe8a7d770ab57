"""Forecasts of the records that a network of series will set.

    scores.py  from the ranks of the values to normal scores about a shared level
    trend.py   that level, past and coming
    counts.py  the records that are expected, and simulations of those that may be seen
    noise.py   the fixed random numbers of those simulations
    bounds.py  the series that can set no more

docs/methods/forecasts.md has the formulas on one page, under "Records".
"""
