"""Coverage of 95% intervals and level of 5% tests. Each design is one compiled program.

python examples/monte_carlo.py [REPLICATES [NUMBER OF DESIGNS]]
"""

import functools
import sys

import jax
import jax.numpy as jnp

import hbjax as hb

jax.config.update("jax_enable_x64", True)

HARMONIC = hb.HarmonicTrials(1.0, 2.0)
PITMAN_YOR = hb.SpeciesSampling(10.0, 0.0, 0.4)

DESIGNS = {
    "life table, 2,000 subjects": (HARMONIC, hb.Design(subjects=2000, periods=24)),
    "life table, 30 subjects": (HARMONIC, hb.Design(subjects=30, periods=24)),
    "100 sequences of 1,000": (HARMONIC, hb.Design(sequences=100, trials=1000)),
    "one sequence of 1,000": (HARMONIC, hb.Design(trials=1000)),
    "30 samples of 100 draws": (PITMAN_YOR, hb.Design(samples=30, draws=100)),
    "one sample of 1,000 draws": (PITMAN_YOR, hb.Design(draws=1000)),
}


def study(truth, design, count, key):
    """Draw, fit and cover. A missing interval counts as one that misses."""
    data = design.sample(truth, key, (count,))
    fit = hb.fit(type(truth), data)
    names = [name for name in fit.params if name not in fit.fixed]
    true = {name: getattr(truth, name) for name in names}
    shares = []
    for method in ("profile", "wald"):
        limits = fit.confint(method=method)
        shares += [(limits[n][0] <= true[n]) & (true[n] <= limits[n][1]) for n in names]
    ratio = hb.hypothesis.likelihood_ratio_test(fit, hb.fit(type(truth), data, fixed=true))
    shares += [ratio.pvalue <= 0.05, hb.hypothesis.distance_test(fit, truth).pvalue <= 0.05]
    return jnp.stack([share.mean() for share in (*shares, fit.status == hb.Status.INTERIOR)])


replicates, designs = [*map(int, sys.argv[1:]), *[4000, len(DESIGNS)][len(sys.argv) - 1 :]]
print(f"{replicates:,} replicates; the second parameter is w2, or alpha for samples of draws\n")
print(
    "| Design | Profile w1 | Profile second | Wald w1 | Wald second | Ratio test | Distance "
    "test | Interior |"
)
print("|---" * 8 + "|")
for name, (truth, design) in list(DESIGNS.items())[:designs]:
    shares = jax.jit(functools.partial(study, truth, design, replicates))(jax.random.key(0))
    print(
        f"| {name} | " + " | ".join(f"{share:.1%}" for share in shares.tolist()) + " |", flush=True
    )
