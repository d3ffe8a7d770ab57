"""10,000 Pitman-Yor spectra of 1,000 draws, against a SciPy loop."""

import jax
import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln

import hbjax as hb
from benchmarks.common import in_turn, report, timed

rng, count, n = np.random.default_rng(0), 10_000, 1000
model = hb.SpeciesSampling(
    np.exp(rng.uniform(0, np.log(50), count)), 0.0, rng.uniform(0.1, 0.7, count)
)
labels = np.asarray(model.sample_labels(jax.random.key(0), n), int)
spectra = [np.unique(np.bincount(row)[1:], return_counts=True) for row in labels]
width = max(len(sizes) for sizes, _ in spectra)
sizes, species = (
    np.array([np.pad(pair[j], (0, width - len(pair[j]))) for pair in spectra]) for j in (0, 1)
)


def ours():
    fit = hb.fit(hb.SpeciesSampling, hb.Abundances.from_spectrum(sizes, species))
    return fit.params, fit.stderr, fit.loglik


def scipy_spectrum(sizes, species):
    later = np.arange(species.sum() - 1)

    def loss(x):
        shifted, alpha = np.exp(x[0]), x[1]
        opened = (
            np.log(shifted + alpha * later).sum()
            - gammaln(shifted - alpha + n)
            + gammaln(shifted - alpha + 1)
        )
        return -opened - species @ (gammaln(sizes - alpha) - gammaln(1 - alpha))

    return -minimize(loss, [2.0, 0.4], method="L-BFGS-B", bounds=[(-10, 20), (0, 0.999)]).fun


(_, _, loglik), first, _ = timed(ours, 0)
found, seconds, peer = in_turn(ours, lambda pair: scipy_spectrum(*pair), spectra[:2000])
report("a Pitman-Yor fit", seconds / count, "SciPy", peer, first)
print(f"  worse than SciPy's: {(~(loglik[:2000] >= found - 1e-9)).sum()} of 2,000")
