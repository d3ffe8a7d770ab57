"""Forecasts of new species.

    curves.py      how new species come with more draws or units, given two parameters
    windows.py     the fit of those parameters to the species that were seen only a few times
    rare.py        the average of several such fits, with its limits
    ahead.py       a size or a coverage beyond the sample
    observed.py    how a sample answers the questions; modelled.py, how a model does
    subsamples.py  the random parts of a sample that a backtest shows

docs/methods/forecasts.md has the formulas on one page, under "Species".
"""
