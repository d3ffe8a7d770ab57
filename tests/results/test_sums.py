"""Totals and differences have right limits, and so have functions that mix data sets."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reference import close
from scipy import special, stats

import hbjax as hb
from hbjax import HarmonicTrials, WaitingTimes
from hbjax._results import Figures
from hbjax._results.figures import summed

slow = pytest.mark.slow
ARMS = [[1000, 844, 737, 658, 596, 547, 507], [1000, 840, 731, 650, 587, 538, 497]]
MARGINS = arrays(float, 4, elements=st.sampled_from([0, 1e-3, 0.5, 1, 7, 1e3]))


def arms():
    return WaitingTimes.from_survivors(ARMS).with_labels(["A", "B"])


def left(model):
    return model.first_success().sf(6)


@given(own=MARGINS, shared=arrays(float, (4, 2), elements=st.sampled_from([-3, -1, 0, 0.5, 2])))
def test_symmetric_margins_add_as_a_covariance_matrix_says(own, shared):
    covariance = np.diag(own**2) + shared @ shared.T
    margins = np.sqrt(np.diag(covariance))
    found = summed(np, Figures(np.ones(4), 1 - margins, 1 + margins, shared=shared))
    close(found[:3], 4 + np.sqrt(covariance.sum()) * np.array([0, -1, 1]), 1e-9, 1e-4)


@given(below=MARGINS, above=MARGINS)
def test_a_sum_is_no_surer_than_its_least_sure_term_and_no_less_than_all_together(below, above):
    _, lower, upper, *_ = summed(np, Figures(np.zeros(4), -below, above))
    assert 0.7 * above.max() <= upper <= above.sum()
    assert 0.7 * below.max() <= -lower <= below.sum()
    close(summed(np, Figures(np.zeros(1), -below[:1], above[:1]))[1:3], [-below[0], above[0]])


def test_infinite_limits_stay_infinite():
    found = summed(np, Figures(np.array([5.0, 5]), np.array([2.0, 1]), np.array([np.inf, 9])))
    close(found[:3], [10, 5, np.inf])


@pytest.mark.parametrize(("first", "second"), [([70, 56], [80, 48]), ([10, 0], [20, 0])])
def test_a_difference_of_observed_shares_is_near_newcombes(first, second):
    """He squares and adds the margins of Wilson's limits, which treats their skew a bit apart."""
    shares = []
    margins = []
    for size, count in (first, second):
        limits = stats.binomtest(count, size).proportion_ci(method="wilsoncc")
        shares.append(count / size)
        margins.append(np.abs(np.subtract(limits, count / size)))
    below, above = np.hypot(margins[0], margins[1][::-1])
    found = hb.forecast(WaitingTimes.from_survivors([first, second]), 1).difference(0, 1)
    close(list(found), shares[0] - shares[1] + np.array([0, -below, above]), 0, 0.03 * above)


def test_a_difference_is_put_in_words():
    data = WaitingTimes.from_survivors([[7000, 3500], [7000, 3647]]).with_labels(["A", "B"])
    found = hb.forecast(data, 1)
    said = lambda *pair: str(found.difference(*pair)).splitlines()[0]
    assert said("B", "A") == "B keeps 2.1 points more than A after period 1 (0.4 to 3.8)."
    assert said("A", "B") == "A keeps 2.1 points less than B after period 1 (0.4 to 3.8)."
    assert "no clear difference" in str(hb.forecast(arms(), 6).difference("B", "A"))


def test_numbers_are_labels_if_both_are():
    data = WaitingTimes.from_survivors([[9, 1], [9, 2], [9, 4]])
    found = hb.forecast(data.with_labels([1, 2, 3]), 1)
    for pair, ninths in {(2, 1): 1, ("3", "1"): 3, (-1, 0): 3}.items():
        close(found.difference(*pair).estimate, ninths / 9)
    close([found[1].estimate, found["1"].estimate], [2 / 9, 1 / 9])
    with pytest.raises(ValueError, match="2 is the label of one data set and the position of"):
        found.difference(2, 0)
    with pytest.raises(KeyError, match="labelled 'C'; the labels are 1, 2, 3"):
        found.difference("C", 0)
    with pytest.raises(ValueError, match="the same data set"):
        found.difference(0, -3)
    with pytest.raises(ValueError, match="here is one"):
        found.total().difference(0, 1)


def test_one_unknown_figure_makes_a_total_unknown():
    found = hb.forecast(WaitingTimes.from_survivors([ARMS[0], [0] * 7]), 6).total()
    assert (found.basis, np.isnan(list(found)).all()) == ("UNKNOWN", True)


@slow
def test_predict_of_a_function_that_mixes_fits():
    fit = hb.fit(HarmonicTrials, arms())
    margin = 1.96 * np.sqrt((0.507 * 0.493 + 0.497 * 0.503) / 1000)  # nearly all is in the shares
    expected = -0.01 + margin * np.array([0, -1, 1])
    close(fit.predict(left).difference("B", "A"), expected, 0, 2e-4)
    close(fit.predict(lambda m: left(m)[1] - left(m)[0]), expected, 0, 1e-3)
    # This one has the batch's shape, and each entry still depends on both.
    from_first = fit.predict(lambda m: left(m) - left(m)[0])
    close(from_first, np.column_stack([np.zeros(3), expected]), 0, 1e-3)
    with pytest.raises(ValueError, match="to be one for each data set"):
        from_first.total()
    close(fit.predict(lambda m: left(m)[::-1]), np.array(fit.predict(left))[:, ::-1])


@slow
def test_twin_arms_and_steps_are_seen_to_mix():
    twins = hb.fit(HarmonicTrials, WaitingTimes.from_survivors([ARMS[0]] * 2))
    _, lower, upper = twins.predict(lambda m: jnp.diff(m.first_success().ppf(0.5)))
    assert lower <= -1 < 1 <= upper


@slow
def test_under_jit_mixed_values_get_their_limits_or_none():
    def three_ways(fit):
        difference = fit.predict(lambda m: left(m)[1] - left(m)[0])
        return (
            fit.predict(left).difference(1, 0),
            difference,
            fit.predict(lambda m: left(m) - left(m)[0]),
        )

    fit = hb.fit(HarmonicTrials, arms())
    each, difference, from_first = jax.jit(three_ways)(fit)
    close(each, fit.predict(left).difference(1, 0), 1e-6)
    close(difference, each, 0, 1e-3)
    assert np.isnan(from_first.upper).tolist() == [False, True]


def test_a_prediction_is_still_a_named_tuple():
    found = hb.fit(HarmonicTrials, arms()).predict(left)
    estimate, lower, upper = found
    assert (len(found), found[0] is estimate, found._asdict()["upper"] is upper) == (3, True, True)
    close(found["B"], [estimate[1], lower[1], upper[1]])
    assert pickle.loads(pickle.dumps(found)).to_frame().index.tolist() == ["A", "B"]
    doubled = jax.tree.map(np.add, found, hb.Prediction(estimate, lower, upper))
    close(jax.tree.leaves(doubled), 2 * np.array(found))
    with pytest.raises(ValueError, match="combine it before that"):
        doubled.total()


def test_axes_that_may_not_be_of_data_sets_are_not_summed():
    mapped = jax.tree.map(lambda x: x[None], hb.lifetime_value(arms(), 10, 0.1))
    for found in (mapped, hb.lifetime_value(arms()[:1], [1, 10, 100], 0.1)):
        with pytest.raises(ValueError, match="not known to be one for each data set"):
            found.total()


@slow
def test_every_result_prints_as_a_table():
    fit = hb.fit(HarmonicTrials, arms())
    regression = hb.regress([1, 2, 3, 3], np.ones(4), censored=[0, 0, 0, 1], weights=[6, 2, 1, 3])
    headings = {
        "std. error": fit,
        "p-value": fit.check(),
        "lower": fit.predict(left),
        "50%": fit.bootstrap(jax.random.key(0), 20),
        "97.5%": regression,
        "w2": regression.at([1, 1]),
    }
    for heading, result in headings.items():
        assert heading in str(result)
        assert "Array(" not in str(result)


def population(rng, shape):
    first = special.expit(rng.normal(-1.5, 0.3, shape))
    w = np.exp(rng.normal(1.5, 0.3, shape))
    return first * w, (1 - first) * w


def survivors(rng, w1, w2, size, periods):
    active = [np.full(np.shape(w1), size)]
    for m in range(periods):
        active.append(rng.binomial(active[-1], 1 - w1 / (w1 + w2 + m)))
    return np.stack(active, axis=-1)


def share_after(w1, w2, period):
    return np.exp(special.betaln(w1, w2 + period) - special.betaln(w1, w2))


def covered(found, truths):
    """Whether the total's limits hold the truth; and those of the differences of some pairs."""
    inside = lambda x, truth: bool(x.lower <= truth <= x.upper)
    pairs = range(0, len(truths), 2)[:3]
    differences = [inside(found.difference(i, i + 1), truths[i] - truths[i + 1]) for i in pairs]
    return inside(found.total(), truths.sum()), np.mean(differences)


def assert_about_95(shares):
    assert np.all((np.mean(shares, axis=0) >= 0.93) & (np.mean(shares, axis=0) <= 0.98))


@slow
@pytest.mark.parametrize("sets", [2, 12])
def test_limits_of_fits_cover(sets):
    rng = np.random.default_rng(0)
    weights = population(rng, (800, sets))
    fit = hb.fit(HarmonicTrials, WaitingTimes.from_survivors(survivors(rng, *weights, 300, 6)))
    found = jax.device_get(hb.forecast(fit, 18))
    truths = share_after(*weights, 18)
    assert_about_95([covered(found[i], truth) for i, truth in enumerate(truths)])


@slow
@pytest.mark.optimised
def test_limits_of_posteriors_cover():
    """The cohorts are so small that most of a total's error is that of the learnt prior."""
    rng = np.random.default_rng(0)
    shares = []
    for _ in range(400):
        first = special.expit(rng.normal(-1.5, 0.4, 30))
        weights = 4 * first, 4 * (1 - first)
        data = WaitingTimes.from_survivors(survivors(rng, *weights, 20, 3))
        result = hb.posterior(HarmonicTrials, data, fixed={"w": 4})
        found = result.predict(left)
        shares.append(covered(found, share_after(*weights, 6)))
    assert_about_95(shares)
    assert 0 < result.predict(lambda m: left(m)[0] > left(m)[1]).estimate < 1
    by_draws = result.predict(lambda m: left(m).sum())
    close(by_draws, found.total(), 0, 0.05 * (by_draws.upper - by_draws.lower))


@slow
def test_limits_of_regressions_cover():
    rng = np.random.default_rng(0)
    shares = []
    rows = np.column_stack([np.ones(6), [0, 0.1, -1, 1, 2, 0.5]])
    weights_at = lambda x: [4 * special.expit(sign * x @ [-1.5, 0.5]) for sign in (1, -1)]
    for _ in range(400):
        design = np.column_stack([np.ones(500), rng.normal(size=500)])
        times = rng.geometric(rng.beta(*weights_at(design)).clip(1e-9))
        result = hb.regress(times.clip(max=12), design, censored=times > 12)
        found = result.predict(left, rows)
        shares.append(covered(found, share_after(*weights_at(rows), 6)))
    assert_about_95(shares)
    for by_draws, expected in [
        (result.predict(lambda m: left(m).sum(), rows), found.total()),
        (result.predict(lambda m: left(m)[0] - left(m)[1], rows), found.difference(0, 1)),
    ]:
        close(by_draws, expected, 0, 0.03 * (expected.upper - expected.lower))
    twins = result.predict(left, rows[[0, 0]])
    close(twins.difference(0, 1), [0, 0, 0], 0, 1e-8)
    close(twins.total(), 2 * np.array(twins)[:, 0])
