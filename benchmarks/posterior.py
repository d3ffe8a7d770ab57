"""Many small cohorts: against NUTS on the same hierarchical model, at scale, and for accuracy."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import hbjax as hb
from benchmarks.timing import in_turn, median_seconds, peak_gib, timed

PERIODS = 12
HORIZON = 24
EFFECTIVE = 400
WARM_UP = 300
DRAWS = 1000


def cohorts(count, mixed=False, seed=0):
    """Their data, and each one's true share after the horizon."""
    rng = np.random.default_rng(seed)
    logit = rng.normal(-1.2, 0.4, count)
    log_w = rng.normal(1.3, 0.4, count)
    if mixed:  # three in ten churn faster, and are less alike
        other = rng.random(count) < 0.3
        logit = logit + 1.4 * other
        log_w = log_w - 0.8 * other
    w = np.exp(log_w)
    hazards = (w / (1 + np.exp(-logit)))[:, None] / (w[:, None] + np.arange(HORIZON))
    active = [np.exp(rng.uniform(np.log(20), np.log(500), count)).round().astype(int)]
    for hazard in hazards.T[:PERIODS]:
        active.append(rng.binomial(active[-1], 1 - hazard))
    seen = np.arange(PERIODS + 1) <= rng.integers(2, PERIODS + 1, count)[:, None]
    return np.where(seen, np.transpose(active), np.nan), np.prod(1 - hazards, axis=1)


def ours(active):
    return hb.posterior(hb.HarmonicTrials, hb.WaitingTimes.from_survivors(active))


def nuts(active):
    """Seconds to warm up, and for each draw; and the effective share of the draws, at worst."""
    import numpyro
    import numpyro.distributions as dist

    events = np.nan_to_num(-np.diff(active))
    left = np.nan_to_num(active[:, 1:])

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 10).expand([2]))
        spread = numpyro.sample("spread", dist.Gamma(2, 0.5).expand([2]))
        root = numpyro.sample("root", dist.LKJCholesky(2, 2.5))
        offsets = numpyro.sample("offsets", dist.Normal().expand([2, len(active)]))
        logit, log_w = mean[:, None] + spread[:, None] * (root @ offsets)
        w = jnp.exp(log_w)[:, None]
        hazard = w * jax.nn.sigmoid(logit)[:, None] / (w + np.arange(PERIODS)[None])
        numpyro.factor("data", jnp.sum(events * jnp.log(hazard) + left * jnp.log1p(-hazard)))

    start, kernel = numpyro.infer.util.initialize_model(jax.random.key(0), model)[:2]
    begin, advance = numpyro.infer.hmc.hmc(kernel)
    run = lambda state, n: jax.lax.scan(lambda s, _: (s := advance(s), s.z), state, length=n)
    state = begin(start, WARM_UP, rng_key=jax.random.key(1))
    warm_up, draw = (
        jax.jit(run, static_argnums=1).lower(state, n).compile() for n in (WARM_UP, DRAWS)
    )
    (state, _), warming = timed(lambda: warm_up(state))
    (_, draws), drawing = timed(lambda: draw(state))
    sizes = [numpyro.diagnostics.effective_sample_size(np.asarray(x)[None]) for x in draws.values()]
    return warming, drawing / DRAWS, min(size.min() for size in sizes) / DRAWS


def scores(found, separate, fn, truth):
    """The mean squared errors of the posterior and of separate fits, and the limits' coverage."""
    estimate, lower, upper = map(np.asarray, found.predict(fn))
    errors = [np.nanmean((x - truth) ** 2) for x in (estimate, fn(separate.model))]
    return *errors, np.mean((lower <= truth) & (truth <= upper))


def of_cohorts(count, mixed=False, seed=0):
    active, truth = cohorts(count, mixed, seed)
    found = ours(active)
    share = lambda m: m.first_success().sf(HORIZON)
    return scores(found, hb.fit(hb.HarmonicTrials, found.data), share, truth)


def of_sites(seed, count=50, more=1000):
    """Samples of 30 to 300 draws, scored on the new species expected in `more`."""
    rng = np.random.default_rng(seed)
    alpha = 1 / (1 + np.exp(-rng.normal(-0.8, 0.4, count)))
    mass = np.exp(rng.normal(2, 0.5, count))
    model = hb.SpeciesSampling(mass - alpha, 0.0, alpha)
    sizes = rng.integers(30, 301, count)
    labels = np.asarray(model.sample_labels(jax.random.key(seed), 300)).astype(int)
    counts = [np.bincount(row[:n], minlength=301) for row, n in zip(labels, sizes, strict=True)]
    data = hb.Abundances.from_counts(np.array(counts))
    fn = lambda m: m.after(data.size, data.n_species).count(more).mean()
    found, separate = (verb(hb.SpeciesSampling, data) for verb in (hb.posterior, hb.fit))
    return scores(found, separate, fn, np.asarray(fn(model)))


def accuracy():
    studies = {
        "2,000 cohorts": [of_cohorts(2000)],
        "2,000 of two kinds": [of_cohorts(2000, mixed=True)],
        "10 cohorts, 200 times": [of_cohorts(10, seed=seed) for seed in range(200)],
        "50 sites, 20 times": [of_sites(seed) for seed in range(20)],
    }
    for name, results in studies.items():
        *squares, covered = np.mean(results, axis=0)
        own, separate = np.sqrt(squares)
        print(
            f"  {name}: error {own:.3g}, against {separate:.3g} for separate fits "
            f"({own / separate:.2f} of it); 95% limits cover {covered:.1%}"
        )


def speed():
    # First, since a child process starts with its parent's peak memory.
    alone = subprocess.check_output([sys.executable, "-m", "benchmarks.posterior", "large"])
    large, memory = map(float, alone.split())
    few = cohorts(2000)[0]
    found, first = timed(lambda: ours(few))
    before = median_seconds(lambda: ours(few), 9)
    warming, each, share = nuts(few)
    seconds = (before + median_seconds(lambda: ours(few), 9)) / 2
    peer = warming + each * EFFECTIVE / share
    predicting = median_seconds(lambda: found.predict(lambda m: m.first_success().sf(HORIZON)), 3)
    print(f"  2,000 cohorts: {seconds:.2f} s, first call {first:.0f} s; predict {predicting:.1f} s")
    print(f"  NUTS: {peer:.0f} s, {warming:.0f} s of it to warm up; {peer / seconds:.0f} times")
    each = large / seconds / 50
    print(f"  100,000: {large:.0f} s, {each:.2f} times as long for each; {memory:.2f} GiB")


def values():
    """A lifetime's discounted periods against one share, under each law of a wait."""
    active = cohorts(2000)[0]
    prior = hb.Prior([-1.2, 1.3], np.eye(2))
    cases = [
        (hb.HarmonicTrials, {}, 2000),
        (hb.PowerTrials, {"power": 0.9}, 40),
        (hb.WeibullTrials, {"shape": 1.2}, 40),
    ]
    for model, fixed, count in cases:
        data = hb.WaitingTimes.from_survivors(active[:count])
        predict = hb.posterior(model, data, prior=prior, fixed=fixed).predict
        value = functools.partial(predict, lambda m: m.first_success().discounted_mean(0.01))
        share = functools.partial(predict, lambda m: m.first_success().sf(HORIZON))
        what = f"predict of discounted_mean, {count:,} cohorts of {model.__name__}"
        in_turn(value, share, 3).report_share(what, "of sf")


if sys.argv[1:] == ["large"]:
    many = cohorts(100_000)[0]
    print(median_seconds(lambda: ours(many), 1), peak_gib())
else:
    speed()
    values()
    accuracy()
