"""Hill numbers of a sample.

    coverage.py  from a sample's size to its coverage, and back
    orders.py    the estimate of each order, with the influence of each sighting on it
    limits.py    the limits that those influences give

docs/methods/forecasts.md has the formulas on one page, under "Diversity".
"""
