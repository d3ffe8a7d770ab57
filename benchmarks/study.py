"""A Monte Carlo study of life tables, drawn, fitted and tested, against NumPy with a SciPy loop."""

import jax
import numpy as np
from scipy.special import betaln, chdtrc

import hbjax as hb
from benchmarks import peers
from benchmarks.timing import in_turn, in_turn_with_loop

TABLES = 100_000
SUBJECTS = 500
PERIODS = 12
W1 = 0.7
W2 = 3.8
TRUTH = hb.HarmonicTrials(W1, W2)
KEY = jax.random.key(0)


def drawn(subjects):
    return hb.Design(subjects=subjects, periods=PERIODS).sample(TRUTH, KEY, (TABLES,))


def ours():
    data = drawn(SUBJECTS)
    null = hb.fit(hb.HarmonicTrials, data, fixed={"w1": W1, "w2": W2})
    return hb.hypothesis.likelihood_ratio_test(hb.fit(hb.HarmonicTrials, data), null).pvalue


def cells(a, b):
    """The chances to leave in each period, and to stay through all."""
    return -np.diff(np.exp(betaln(a, b + np.arange(PERIODS + 1)) - betaln(a, b)), append=0)


RNG = np.random.default_rng(0)
TRUE_CELLS = cells(W1, W2)


def theirs(_):
    """It too draws the counts, and not the subjects."""
    counts = RNG.multinomial(SUBJECTS, TRUE_CELLS)
    estimates = peers.harmonic_table(np.cumsum(counts[::-1])[::-1])
    return chdtrc(2, 2 * counts @ np.log(cells(*estimates) / TRUE_CELLS))


timing = in_turn_with_loop(ours, TABLES, theirs, range(2100))
timing.report(f"each of {TABLES:,} tables", "NumPy and SciPy")
levels = (np.mean(np.asarray(pvalues) < 0.05) for pvalues in (timing.result, timing.peer_result))
print("    rejected at 5%: {:.1%}; by the peer, of 2,100: {:.1%}".format(*levels))
large = in_turn(lambda: drawn(10**9), lambda: drawn(SUBJECTS))
large.report_share("drawing them with a billion subjects", f"with {SUBJECTS}")
