"""Power and sample size, against SciPy and against simulation."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
from click.testing import CliRunner
from custom_models import Logistic, Reinforced, Steps
from reference import close
from scipy import optimize, stats
from scipy.special import expit, rel_entr

import hbjax as hb
from hbjax import Design, HarmonicTrials
from hbjax.cli import _commands

KEY = jax.random.key(0)
A = HarmonicTrials(0.7, 3.8)
B = HarmonicTrials(0.6, 3.8)
# w1 and w2 of each arm, and the periods.
PAIRS = np.array(
    [
        [0.7, 3.8, 0.6, 3.8, 12],
        [0.7, 3.8, 0.7, 5.0, 12],
        [0.7, 3.8, 0.45, 3.8, 24],
        [0.7, 3.8, 1.4, 7.6, 12],
        [0.7, 1.2, 0.5, 1.2, 7],
        [3.0, 4.3, 1.8, 4.3, 12],
        [1.0, 2.0, 1.0, 3.6, 6],
        [0.2, 10.0, 0.3, 10.0, 36],
        [5.0, 30.0, 4.0, 30.0, 12],
        [0.3, 0.5, 0.33, 0.5, 4],
    ]
).T


def scipy_power(noncentrality, degrees, level=0.95):
    return stats.ncx2.sf(stats.chi2.ppf(level, degrees), degrees, noncentrality)


def scipy_growth(w1a, w2a, w1b, w2b, periods):
    def cells(w1, w2):
        hazards = ref.hazards(w1, w2, int(periods))
        return -np.diff(np.cumprod(np.append(1, 1 - hazards)), append=0)

    both = np.stack([cells(w1a, w2a), cells(w1b, w2b)])
    loss = lambda x: 2 * rel_entr(both, cells(*np.exp(x))[None]).sum()
    options = {"xatol": 1e-9, "fatol": 1e-16}
    return optimize.minimize(loss, np.log([w1a, w2b]), method="Nelder-Mead", options=options).fun


def arms(pairs=PAIRS):
    return HarmonicTrials(*pairs[:2]), HarmonicTrials(*pairs[2:4])


def test_the_formula():
    growth = np.array([scipy_growth(*pair) for pair in PAIRS.T])
    design = Design(subjects=[[200], [3000]], periods=PAIRS[4])
    expected = scipy_power(np.array([[200], [3000]]) * growth, 2, 0.99)
    close(hb.power(*arms(), design, level=0.99), expected, 1e-8)
    subjects = np.asarray(hb.sample_size(*arms(), periods=PAIRS[4], power=0.9))
    assert (scipy_power(subjects * growth, 2) >= 0.9).all()
    assert (scipy_power((subjects - 1) * growth, 2) < 0.9).all()


def test_equal_models_need_infinitely_many():
    close(hb.power(A, A, Design(subjects=1000, periods=12)), 0.05)
    assert hb.sample_size(A, A, periods=12) == np.inf


def test_a_slight_difference_in_float32(float32):
    pair = np.float32([0.7, 3.8, 0.698, 3.8, 12])
    needed = optimize.brentq(lambda x: scipy_power(x, 2) - 0.8, 1, 50)
    close(hb.sample_size(*arms(pair), 12), needed / scipy_growth(*pair.astype(float)), 2e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_simulated_power_is_within_two_points():
    """Each share has a standard error of 0.3 points."""
    subjects = hb.sample_size(*arms(), periods=PAIRS[4], power=0.8)
    assert 100 <= subjects.min() < 150
    both = HarmonicTrials(PAIRS[[0, 2]].T, PAIRS[[1, 3]].T)
    data = Design(subjects=subjects, periods=PAIRS[4])[:, None].sample(both, KEY, (20_000,))
    pvalues = hb.hypothesis.homogeneity_test(hb.fit(HarmonicTrials, data)).pvalue
    close(np.mean(np.asarray(pvalues) < 0.05, axis=0), np.full(10, 0.8), 0, 0.02)


def test_it_says_when_it_is_approximate():
    with pytest.warns(UserWarning, match="approximate below 100 subjects in each arm"):
        assert hb.sample_size(A, HarmonicTrials(2.0, 3.8), periods=12) < 100
    with pytest.warns(UserWarning, match="approximate below 100 subjects.*here are 40"):
        hb.power(A, B, Design(subjects=40, periods=12))
    constant = HarmonicTrials(1e6, 9e6)
    with pytest.warns(UserWarning, match="approximate since the design hardly determines w1"):
        hb.sample_size(constant, constant.with_lift(0.2, 12), periods=12)


@pytest.mark.slow
def test_it_names_what_the_design_never_shows():
    with pytest.warns(UserWarning, match=r"hardly determines rates\[2\]: "):
        hb.power(Steps([0.1, 0.3, 0.2]), Steps([0.12, 0.3, 0.2]), Design(subjects=900, periods=8))


@pytest.mark.slow
def test_a_small_step_in_a_parameter_that_has_a_large_effect():
    def cells(level, slope):
        hazards = expit(level + slope * np.arange(1, 1001))
        return -np.diff(np.cumprod(np.append(1, 1 - hazards)), append=0)

    both = np.stack([cells(-10, 0), cells(-10, -0.09)])
    loss = lambda x: 2 * rel_entr(both, cells(*x)[None]).sum()
    growth = optimize.minimize(loss, [-10, 0], method="Nelder-Mead", tol=1e-10).fun
    found = hb.power(Logistic(-10, 0), Logistic(-10, -0.09), Design(subjects=158, periods=1000))
    close(found, scipy_power(158 * growth, 2), 1e-6)


@pytest.mark.slow
def test_a_vector_with_entries_held():
    """With one free rate the pooled estimate is the mean, weighted by those at risk."""
    a = Steps([0.3, 0.2, 0.1])
    b = Steps([0.25, 0.2, 0.1])
    rates = np.array([0.3, 0.25])
    at_risk = (1 - (1 - rates) ** 4) / rates
    pooled = rates @ at_risk / at_risk.sum()
    growth = 2 * at_risk @ (rel_entr(rates, pooled) + rel_entr(1 - rates, 1 - pooled))
    fixed = {"rates[1]": 0.2, "rates[2]": 0.1}
    found = hb.power(a, b, Design(subjects=400, periods=12), fixed=fixed)
    close(found, scipy_power(400 * growth, 1), 1e-8)


@pytest.mark.slow
def test_sequences_of_a_chain_and_samples_of_species():
    first = 2.0, 1.0, 0.5
    second = 2.2, 1.0, 0.53
    sizes = [
        hb.sample_size(kind(*first), kind(*second), trials=30)
        for kind in (Reinforced, hb.SpeciesSampling)
    ]
    assert sizes[0] == sizes[1]
    # In Ewens' model the abundances tell no more than the order of discovery does.
    ewens = hb.SpeciesSampling(2.0, 0, 0), hb.SpeciesSampling(2.2, 0, 0)
    by_draws = hb.power(*ewens, Design(samples=200, draws=30), fixed={"alpha": 0})
    records = HarmonicTrials(2.0, 0), HarmonicTrials(2.2, 0)
    close(by_draws, hb.power(*records, Design(sequences=200, trials=30), fixed={"w2": 0}), 1e-8)


@pytest.mark.slow
def test_derivatives_under_jit():
    def power(w1, subjects, periods):
        return hb.power(A, HarmonicTrials(w1, 3.8), Design(subjects=subjects, periods=periods))

    x = np.array([0.6, 1000, 11.5])
    steps = np.diag([1e-6, 1e-2, 1e-4])
    expected = [(power(*x + step) - power(*x - step)) / (2 * step.sum()) for step in steps]
    close(jax.jit(jax.grad(power, (0, 1, 2)))(*x), expected, 1e-5)


def test_a_lift():
    lifted = A.with_lift([0.1, -0.5], 12)
    close(
        lifted.first_success().sf(12), np.array([1.1, 0.5]) * np.prod(1 - ref.hazards(0.7, 3.8, 12))
    )
    with pytest.raises(ValueError, match="lift is 10, but must be one that keeps the share"):
        A.with_lift(10, 12)


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda: hb.sample_size(A, B), TypeError, "needs one of periods, trials"),
        (lambda: hb.sample_size(A, B, 12, subjects=5), TypeError, "finds the number of units"),
        (lambda: hb.sample_size(A, B, 12, power=80), ValueError, "power is 80, but must be"),
        (lambda: hb.sample_size(A, B, 12, level=95), ValueError, "level is 95"),
        (lambda: hb.sample_size(A, B, 12, level=0.05), ValueError, "0.95 is for a test at p <"),
        (lambda: hb.sample_size(A, B, 12, alpha=0.05), TypeError, "but got periods, alpha"),
        (lambda: hb.sample_size(A, B, 12, fixed={"w1": 0.7}), ValueError, "must both have the w1"),
        (lambda: hb.sample_size(A, Steps([0.1] * 3), 12), TypeError, "of the one class"),
        (lambda: hb.power(A, B, 500), TypeError, "design must be an hb.Design"),
    ],
)
def test_bad_requests_are_named(use, error, message):
    with pytest.raises(error, match=message):
        use()


@pytest.mark.slow
def test_the_command_prints_what_python_gives():
    curve = [1000, 869, 743, 653, 593, 551, 517, 491]
    text = "period,active\n" + "".join(f"{t},{n}\n" for t, n in enumerate(curve))
    run = lambda flags: CliRunner().invoke(
        _commands.hbjax, f"power survivors - --periods 6 {flags}", input=text
    )
    model = hb.fit(HarmonicTrials, hb.WaitingTimes.from_survivors(curve)).model
    lifted = model.with_lift([0.05, 0.6], 6)
    result = run("--lift 5% --lift 0.6 --power 90% --format csv")
    rows = pd.read_csv(io.StringIO(result.stdout))
    with pytest.warns(UserWarning, match="approximate"):
        close(rows["subjects"], hb.sample_size(model, lifted, 6, 0.9))
    assert "Warning: the power is approximate below 100 subjects" in result.stderr
    assert rows["subjects_lower"][0] < rows["subjects"][0] < rows["subjects_upper"][0]
    power = float(hb.power(model, lifted[0], Design(subjects=4000, periods=6)))
    assert f"{power:.1%}" in run("--lift 5% --subjects 4000").stdout
    assert "write --lift 10% or --lift 0.1" in run("--lift 10").stderr
    assert "give --power to get the subjects" in run("--lift 5% --subjects 9 --power 0.8").stderr
