"""Simulated communities, and the diversity that they truly have. It needs only NumPy and SciPy."""

import numpy as np
from scipy import optimize, special, stats


def communities():
    """The share of each species, by name."""
    ranks = lambda species: np.arange(1.0, species + 1)
    quantiles = lambda species: (ranks(species) - 0.5) / species
    lognormal = lambda species, sigma: np.exp(sigma * stats.norm.ppf(quantiles(species)))
    weights = {
        "3 even": np.ones(3),
        "20 even": np.ones(20),
        "300 even": np.ones(300),
        "geometric": 0.8 ** ranks(40),
        "broken stick of 100": -np.log(quantiles(100)),
        "lognormal 1, of 50": lognormal(50, 1),
        "lognormal 1, of 500": lognormal(500, 1),
        "lognormal 1.5, of 300": lognormal(300, 1.5),
        "lognormal 2, of 1,000": lognormal(1000, 2),
        "Zipf 1, of 200": 1 / ranks(200),
        "Zipf 1, of 3,000": 1 / ranks(3000),
        "Zipf 1.5, of 1,000": ranks(1000) ** -1.5,
    }
    return {name: each / each.sum() for name, each in weights.items()}


def hill_numbers(p, size):
    """The orders 0, 1 and 2 that `size` draws have on average, or that the population has."""
    if size == np.inf:
        return np.array([len(p), np.exp(special.entr(p).sum()), 1 / np.sum(p**2)])
    size = round(size)
    counts = np.arange(size + 1)[:, None]
    chances, species = np.unique(p, return_counts=True)
    near = counts[: int(size * p.max() + 10 * size**0.5) + 1]
    spectrum = stats.binom.pmf(near, size, chances[None]) @ species
    shares = near[:, 0] / size
    return np.array(
        [spectrum[1:].sum(), np.exp(spectrum @ special.entr(shares)), 1 / (spectrum @ shares**2)]
    )


def coverage_at(p, size):
    return 1 - np.sum(p * (1 - p) ** size)


def size_at(p, coverage):
    return optimize.brentq(lambda size: coverage_at(p, size) - coverage, 0, 1e9)
