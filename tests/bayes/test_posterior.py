"""Posteriors against brute force, closed forms and NUTS."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from custom_models import Spiked
from dense_posterior import Dense, log_survival, partition_loglik, table_loglik, weights_at
from matplotlib.figure import Figure
from reference import close
from scipy import special, stats

import hbjax as hb
from hbjax import HarmonicTrials, WaitingTimes
from hbjax._parametric import space_of

slow = pytest.mark.slow
NAN = np.nan
PRIOR = hb.Prior([-0.5, 1.0], [[1.0, 0.3], [0.3, 1.44]])
NORMAL = stats.multivariate_normal(PRIOR.mean, PRIOR.cov)
CURVE = np.exp([log_survival(0.7, 3.8, t) for t in range(8)])
TABLES = {
    "five": [5, 4, 3, 3, *[NAN] * 4],
    "five hundred": np.round(500 * CURVE),
    "five million": np.round(5e6 * CURVE),
    "no event": [5000] * 8,
    "a constant rate": np.round(1e4 * 0.8 ** np.arange(8)),
    "a rising rate": [1000, 990, 950, 850, 700, 500, 300, 100],
    "all at the first trial": [200, *[120] * 7],
    "empty": [0] * 8,
}
DATA = WaitingTimes.from_survivors(np.array(list(TABLES.values()), float))


def assert_agrees(result, dense, parameters, *predictions):
    """The parameters and the predictions come as functions of the coordinates too."""
    close(result.log_evidence, dense.log_evidence, 0, 1e-3)
    limits = result.confint()
    for name, fn in parameters.items():
        close([limits[name][0], result.params[name], limits[name][1]], dense.quantiles(fn), 1e-3)
    for ours, theirs in predictions:
        expected = [dense.mean(theirs), *dense.quantiles(theirs, [0.025, 0.975])]
        close(result.predict(ours), expected, 1e-3)
    assert result.accurate


WEIGHTS = {"w1": lambda x, y, *_: weights_at(x, y)[0], "w2": lambda x, y, *_: weights_at(x, y)[1]}
SHARE = (lambda m: m.first_success().sf(6), lambda x, y: np.exp(log_survival(*weights_at(x, y), 6)))


@slow
@pytest.mark.parametrize("name", TABLES)
def test_small_large_and_edge_cases(name):
    density = lambda x, y: (
        table_loglik(TABLES[name], *weights_at(x, y)) + NORMAL.logpdf(np.c_[x, y])
    )
    result = hb.posterior(HarmonicTrials, DATA, prior=PRIOR)[list(TABLES).index(name)]
    assert_agrees(result, Dense(density, 2, bits=21), WEIGHTS, SHARE)


@slow
def test_a_thin_and_curved_ridge():
    """Millions seen only after period 4 fix S(4), and the prior decides the rest."""
    data = WaitingTimes.from_survivors([5e6, 2e6], periods=[0, 4])
    log_w = np.linspace(-8, 10, 100_001)
    low, high = -30.0, 30.0
    for _ in range(60):
        logit = (low + high) / 2 + 0 * log_w
        above = log_survival(*weights_at(logit, log_w), 4) > np.log(0.4)
        low = np.where(above, logit, low)
        high = np.where(above, high, logit)
    slope = np.subtract(*(log_survival(*weights_at(logit + h, log_w), 4) for h in (-1e-5, 1e-5)))
    weights = NORMAL.pdf(np.c_[logit, log_w]) / slope
    expected = np.exp(
        np.interp([0.025, 0.975], (weights.cumsum() - weights / 2) / weights.sum(), log_w)
    )
    result = hb.posterior(HarmonicTrials, data, prior=PRIOR)
    close(result.predict(lambda m: m.w)[1:], expected, 1e-3)
    shares = result.sample(jax.random.key(0), 4000).first_success().sf(4)
    close(np.std(shares), np.sqrt(0.4 * 0.6 / 5e6), 0.06)


@slow
def test_one_parameter_is_the_beta_law():
    events = np.array([0, 3, 4e6])
    data = WaitingTimes.from_counts(events[:, None], censored=[5, 5, 1e6])
    result = hb.posterior(HarmonicTrials, data, prior=lambda m: jnp.log(2 * m.w1), fixed={"w": 1})
    a = events + 2
    b = np.array([6, 6, 1e6 + 1])
    law = stats.beta(a, b)
    close(result.log_evidence, special.betaln(a, b) + np.log(2), 1e-6)
    close(result.predict(lambda m: m.w1, 0.8), [law.mean(), law.ppf(0.1), law.ppf(0.9)], 1e-4)
    draws = np.asarray(result.sample(jax.random.key(0), (100, 200)).w1).reshape(-1, 3)
    assert stats.kstest(law.cdf(draws).ravel(), "uniform").pvalue > 1e-4


@slow
def test_species_under_a_prior_in_the_parameters():
    counts = [30, 9, 4, 2, 2, 1, 1, 1, 1]
    log_prior = lambda w1, alpha, xp: -(w1 + alpha) / 5 - np.log(5) + xp.log(2 * (1 - alpha))
    parameters = {
        "w1": lambda x, y: np.exp(x) - special.expit(y),
        "alpha": lambda x, y: special.expit(y),
    }

    def density(x, y):
        w1, alpha = (fn(x, y) for fn in parameters.values())
        volume = x + np.log(alpha * (1 - alpha))
        return partition_loglik(counts, w1, alpha) + log_prior(w1, alpha, np) + volume

    data = hb.Abundances.from_counts(counts)
    result = hb.posterior(hb.SpeciesSampling, data, prior=lambda m: log_prior(m.w1, m.alpha, jnp))
    mass = (lambda m: m.w1 + m.alpha, lambda x, y: np.exp(x))
    assert_agrees(result, Dense(density, 2, bits=22), {"alpha": parameters["alpha"]}, mass)


@slow
def test_three_parameters_of_ones_own():
    active = [400, 330, 290, 262, 240, 224, 211, 200, 191, 183, 176, 170, 140, 136]
    prior = hb.Prior([-1.2, 1.3, 1.0], np.diag([0.25, 0.25, 0.5]))

    def density(x, y, z):
        w1, w2 = weights_at(x, y)
        spiked = lambda m: (w2 + m) / np.exp(z) - w2 if m == 11 else m
        normal = stats.multivariate_normal(prior.mean, prior.cov)
        return table_loglik(active, w1, w2, spiked) + normal.logpdf(np.c_[x, y, z])

    result = hb.posterior(Spiked, WaitingTimes.from_survivors(active), prior=prior)
    assert_agrees(
        result, Dense(density, 3, [[-4, 4]] * 3, 22), WEIGHTS | {"spike": lambda x, y, z: np.exp(z)}
    )


@slow
@pytest.mark.parametrize(
    ("model", "data", "fixed"),
    [
        (hb.PowerTrials, hb.Sequences.from_success_times([1, 2, 5, 17, 60], 90), {"w2": 0}),
        (hb.SpeciesSampling, hb.Sequences.from_success_times([1, 2, 5, 17, 60], 90), {"w2": 0}),
        (hb.DisasterWalk, hb.Walks.from_paths([0, 1, 2, 0, 1, 0, 0, 1, 2, 3, 0]), {"power": 1}),
        (
            hb.WeibullTrials,
            WaitingTimes.from_times([1, 1, 2, 9, 400], entry=[0, 0, 1, 5, 0]),
            {"w1": 1},
        ),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
def test_other_pairs_agree_with_nuts(model, data, fixed):
    names = [name for name in space_of(model).names if name not in fixed]
    priors = {
        k: numpyro.distributions.Beta(2, 3) if k == "alpha" else numpyro.distributions.Gamma(3, 2)
        for k in names
    }

    def log_prior(m):
        values = {
            k: getattr(m, k) + (m.alpha if k == "w1" and "alpha" in names else 0) for k in names
        }
        return sum(priors[k].log_prob(x) for k, x in values.items())

    def program():
        values = {k: numpyro.sample(k, prior) for k, prior in priors.items()}
        values["w1"] = values["w1"] - values["alpha"] if "alpha" in names else values.get("w1")
        numpyro.factor("data", hb.loglik(model(**values | fixed), data))

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(program), num_warmup=400, num_samples=4000, progress_bar=False
    )
    chain.run(jax.random.key(0))
    draws = np.asarray(chain.get_samples()[names[-1]])
    error = draws.std() / np.sqrt(numpyro.diagnostics.effective_sample_size(draws[None]))
    result = hb.posterior(model, data, prior=log_prior, fixed=fixed)
    close(result.predict(lambda m: getattr(m, names[-1])).estimate, draws.mean(), 0, 4 * error)


def cohorts(count, seed=0, spread=0.4, sizes=(20, 500)):
    rng = np.random.default_rng(seed)
    w1, w2 = weights_at(rng.normal(-1.2, spread, count), rng.normal(1.3, spread, count))
    active = [rng.integers(*sizes, count)]
    for m in range(7):
        active.append(rng.binomial(active[-1], (w2 + m) / (w1 + w2 + m)))
    seen = np.arange(8) <= rng.integers(2, 8, count)[:, None]
    return np.where(seen, np.transpose(active), NAN), np.exp(log_survival(w1, w2, 24))


def learnt(active, **options):
    return hb.posterior(HarmonicTrials, WaitingTimes.from_survivors(active), **options)


def share_left(model):
    return model.first_success().sf(24)


@slow
def test_the_learnt_prior_maximises_the_evidence_and_its_limits_cover():
    active, truth = cohorts(2000)
    result = learnt(active)
    mean = np.asarray(result.prior.mean)
    cov = np.asarray(result.prior.cov)
    close([*mean, *np.sqrt(np.diag(cov))], [-1.2, 1.3, 0.4, 0.4], 0, 0.06)
    others = [(mean + sign * step, cov) for sign in (-1, 1) for step in np.diag([0.01, 0.02])]
    for other in [*others, (mean, cov * 1.08), (mean, cov / 1.08)]:
        assert learnt(active, prior=hb.Prior(*other)).log_evidence.sum() < result.log_evidence.sum()
    estimate, lower, upper = result.predict(share_left)
    separate = share_left(hb.fit(HarmonicTrials, result.data).model)
    assert np.linalg.norm(estimate - truth) < 0.65 * np.linalg.norm(separate - truth)
    assert 0.93 < np.mean((lower < truth) & (truth < upper)) < 0.97
    close(
        learnt(active[:5], prior=result.prior).predict(share_left),
        [x[:5] for x in (estimate, lower, upper)],
        1e-9,
    )
    assert "of 2,000 medians" in result.summary()


@slow
@pytest.mark.optimised
def test_few_cohorts_still_cover():
    covered = []
    for seed in range(60):
        active, truth = cohorts(12, seed, sizes=(20, 100))
        _, lower, upper = learnt(active).predict(share_left)
        covered.append((lower < truth) & (truth < upper))
    assert np.mean(covered) > 0.93


@slow
def test_cohorts_that_are_alike_or_extreme():
    alike = learnt(cohorts(12, spread=0, sizes=(10**6, 5 * 10**6))[0])
    close(alike.params["w1"], weights_at(-1.2, 1.3)[0], 0.01)
    for table in list(TABLES.values())[3:7]:
        result = learnt(np.tile(np.array(table, float), (12, 1)))
        assert np.isfinite(result.predict(share_left)).all()


@slow
def test_one_odd_site_among_many_tiny_ones():
    data = hb.Abundances.from_counts(
        [[1] * 3000 + [50, 20], *[[5, 2, 1, 1], [3, 3, 1], [9, 1, 1, 1, 1]] * 150]
    )
    alpha = hb.posterior(hb.SpeciesSampling, data).params["alpha"]
    assert alpha[0] > 0.99 > 0.5 > alpha[1:].max()


@slow
def test_empty_and_bad_cohorts_do_not_move_the_prior_under_jit():
    active = cohorts(10)[0]
    more = np.vstack([active, np.zeros(8), [5, 9, *[NAN] * 6]])
    plain = learnt(active)
    result = jax.jit(learnt)(more)
    close(jax.tree.leaves(result.prior)[1], jax.tree.leaves(plain.prior)[1], 1e-6)
    close(result.log_evidence[:10], plain.log_evidence, 1e-6)
    close(result.predict(lambda m: jnp.log(m.w)).estimate[10], plain.prior.mean[1], 1e-4)
    bad = result[11]
    assert np.isnan(
        [bad.log_evidence, *bad.predict(share_left), bad.sample(jax.random.key(0)).w1]
    ).all()
    assert all(text in result.summary() for text in ("given the prior: 1", "NaN: 1"))


@slow
def test_on_a_mesh():
    active = cohorts(12)[0]
    mesh = jax.make_mesh((4,), ("sets",))
    sharded = jax.device_put(active, jax.NamedSharding(mesh, jax.P("sets")))
    expected = learnt(active)
    for result in (learnt(active, mesh=mesh), learnt(sharded)):
        assert len(result.log_evidence.sharding.device_set) == 4
        close(result.params["w1"], expected.params["w1"], 1e-6)
        close(result.predict(share_left), expected.predict(share_left), 1e-6)
        assert result.sample(jax.random.key(0), 3).batch_shape == (3, 12)
        close(result[5].log_evidence, expected.log_evidence[5], 1e-6)
        assert "12 sets" in result.summary()


@slow
def test_float32():
    expected = hb.posterior(HarmonicTrials, DATA, prior=PRIOR).predict(SHARE[0])
    with jax.enable_x64(False):
        tables = np.array([*TABLES.values(), [5e6, 4e6, *[NAN] * 6]])
        result = learnt(tables, prior=PRIOR)
        found = np.array(result.predict(SHARE[0]))[:, :-1]
        assert (found.dtype, result.accurate.tolist()) == (
            np.float32,
            [True] * len(TABLES) + [False],
        )
        prior = learnt(cohorts(12)[0]).prior
    close(found, expected, 1e-3)
    close(found[2, 2] - found[1, 2], expected.upper[2] - expected.lower[2], 0.01)
    close(prior.mean, learnt(cohorts(12)[0]).prior.mean, 1e-3)


@slow
def test_labels_shapes_and_reports():
    names = ["<b>", *list(TABLES)[1:]]
    result = hb.posterior(HarmonicTrials, DATA.with_labels(names), prior=PRIOR)
    assert (result[1:3].labels, list(result.to_frame().index)) == (names[1:3], names)
    assert repr(result["five million"]).startswith("Posterior(HarmonicTrials, w1=0.6999")
    assert (
        "&lt;b&gt;" in result._repr_html_(),
        "a rising rate" in result.summary().split("worst")[1],
    ) == (True, True)
    ages = np.arange(8)
    own = result.predict(lambda m: m.after(ages).first_success().sf(np.array([[1], [6]])))
    close(
        own.upper[1, 3], result[3].predict(lambda m: m.after(3).first_success().sf(6)).upper, 1e-9
    )
    assert result.predict(lambda m: m.first_success().mean()).estimate[1] == np.inf
    # With the data sets on another axis than the last, the limits come from draws.
    turned = result.predict(lambda m: jnp.stack([share_left(m)] * 2, axis=-1))
    close(np.array(turned)[..., 0], result.predict(share_left), 0, 0.02)
    assert jax.tree.structure(pickle.loads(pickle.dumps(result))) == jax.tree.structure(result)
    own, shrunken = hb.plot.shrinkage(result[:3], Figure().subplots(), fn=share_left).lines
    close(own.get_ydata()[2], shrunken.get_ydata()[2], 1e-4)


@slow
@pytest.mark.parametrize(
    "prior", [lambda m: 0.0, lambda m: jnp.where(m.w > 3, -3 * jnp.log(m.w), -np.inf)]
)
def test_an_improper_or_cut_prior_is_called_rough(prior):
    result = hb.posterior(HarmonicTrials, DATA[0], prior=prior)
    assert (bool(result.accurate), "may be off" in result.summary()) == (False, True)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA[0], {}, "here are 1. Pass prior="),
        (
            DATA,
            {"prior": PRIOR, "fixed": {"w2": 1}},
            r"2 coordinates, but this posterior is of log\(w1\)",
        ),
        (DATA, {"prior": lambda m: m.theta}, "one number for one model"),
        (DATA, {"prior": "flat"}, "prior is a str"),
        (DATA, {"fixed": {"w1": 1, "w2": 1}}, "0 are free"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.posterior(HarmonicTrials, data, **options)


def test_a_constant_prior_can_be_made_under_jit():
    close(jax.jit(lambda: hb.Prior([0, 1], np.eye(2)).mean)(), [0, 1])


def test_a_prior_must_be_normal():
    with pytest.raises(ValueError, match="positive definite"):
        hb.Prior([0, 0], [[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="square matrix"):
        hb.Prior([0, 0], [1, 1])
