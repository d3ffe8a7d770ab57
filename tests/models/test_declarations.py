"""What a user's class may say: vectors, methods that are honoured, and the usual slips."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from custom_models import Spiked, Steps
from reference import close

import hbjax as hb

SIZE = 2
RATE = {"__annotations__": {"rate": hb.Unit}}


def own(base=hb.CustomTrials, **body):
    return type("Own", (base,), (RATE if base is hb.CustomTrials else {}) | body)


def test_a_vector_has_its_entries_on_the_last_axis():
    model = Steps([[0.3, 0.2, 0.1], [0.5, 0.5, 0.5]])
    assert model.batch_shape == (2,)
    assert repr(model[0]) == "Steps(rates=[0.3, 0.2, 0.1])"
    close(model.first_success().sf(10), [0.7**4 * 0.8**4 * 0.9**2, 0.5**10])
    close(pickle.loads(pickle.dumps(model.after(3))).rates, model.rates)
    logsf = lambda model: model.first_success().logsf(10)
    close(jax.jit(jax.vmap(jax.grad(logsf)))(model).rates[0], [-4 / 0.7, -4 / 0.8, -2 / 0.9])
    close(jax.grad(lambda rates: logsf(Steps(rates)))(model.rates[1]), [-8, -8, -4])


def test_a_length_may_be_text():
    class Own(hb.CustomTrials):
        a: "hb.Unit[3]"
        b: "hb.Real[SIZE]"

        def probability(self, m):
            return self.a.mean() * jax.nn.sigmoid(self.b.sum())

    close(Own([0.1, 0.2, 0.6], [-1, 1]).probability(1), 0.15)


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda: Steps([0.1, 0.2]), ValueError, r"rates has shape \(2,\), but must have its 3"),
        (lambda: Steps(0.1), ValueError, "its 3 entries on the last axis"),
        (lambda: Steps([0.1, 1.5, 0.2]), ValueError, r"rates\[1\] is 1.5, but must be between"),
        (lambda: hb.Unit[0], TypeError, r"one whole length, as in hb.Unit\[3\]"),
        (lambda: hb.Unit[2, 2], TypeError, "is no vector"),
        (lambda: own(__annotations__={"a": "hb.Unit[n]"}), TypeError, "and not 'n'"),
        (lambda: own(Steps, __annotations__={"rates": hb.Unit[2]}), TypeError, "another length"),
        (lambda: hb.Unit(3), TypeError, "with square brackets"),
        (lambda: own(other=hb.Unit), TypeError, "Own.other needs a colon"),
        (lambda: own(Spiked, spike=2.0), TypeError, "Own.spike has a value; to hold it"),
        (lambda: own(Steps, rates=[0.1] * 3), TypeError, "Own.rates has a value"),
        (lambda: type("Own", (type("Mixin", (), RATE), Steps), {}), TypeError, "derive Mixin"),
    ],
)
def test_a_faulty_parameter_is_named(use, error, message):
    with pytest.raises(error, match=message):
        use()


@pytest.mark.parametrize(
    "base", [hb.SpeciesSampling, hb.HarmonicTrials, hb.PowerTrials, hb.DisasterWalk]
)
@pytest.mark.parametrize("name", ["probability", "log_survival"])
def test_a_built_in_model_takes_no_new_chances(base, name):
    method = {name: lambda self, m, k=0: 0.5}
    with pytest.raises(TypeError, match=f"Own.{name} would be ignored.*Subclass hb.CustomTrials"):
        own(base, **method)
    with pytest.raises(TypeError, match="would be ignored"):
        type("Own", (type("Mixin", (), method), base), {})


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"count": lambda self, n: 0}, "Own.count would be ignored by fit"),
        ({"first_success": lambda self: 0}, "Own.first_success would be ignored"),
        ({"sample": lambda self, key, n: 0}, "Own.sample would be ignored"),
        ({"probability": lambda m: 0.5}, r"probability\(m\) cannot be called; write"),
        ({"probability": lambda self, m, k, last: 0.5}, "cannot be called"),
        ({"probability": lambda self, m, *, k=0: 0.5}, "cannot be called"),
        ({"probability": lambda self, k, m: 0.5}, "must take the trial first"),
        ({"log_survival": lambda self, m, k: 0.0}, "cannot be called"),
        ({"probability": staticmethod(lambda m, k: 0.5)}, "must be a plain method"),
        ({"probability": property(lambda self: 0.5)}, "must be a plain method"),
    ],
)
def test_a_method_that_would_not_be_honoured_is_refused_at_once(body, message):
    with pytest.raises(TypeError, match=message):
        own(**body)


def test_helpers_wrappers_mixins_and_constants_are_honoured():
    class Yearly(hb.HarmonicTrials):
        def count(self, n=12):
            return super().count(n)

        def half_life(self):
            return self.first_success().ppf(0.5)

    class Flat:
        def probability(self, m, factor=0.5):
            return factor * self.w1

    close([Yearly(1, 0).count().pmf(1), Yearly(1, 1).half_life()], [1 / 12, 1])
    close(type("Own", (Flat, Spiked), {})(0.5, 1, 1).count(2).pmf(2), 1 / 16)
    with pytest.warns(UserWarning, match=r"always gets j=0. For the successes so far, write"):
        own(probability=lambda self, m, j=0: self.rate)


@pytest.mark.parametrize(
    ("probability", "remedy"),
    [
        (lambda self, m: self.rate if m > 3 else 0.5, "jnp.where"),
        (lambda self, m, k: min(self.rate * k, 1.0), "jnp.minimum"),
        (lambda self, m: self.rate * np.exp(-m), "jnp.exp, jnp.where"),
        (lambda self, m: math.exp(-self.rate), "jnp.exp"),
        (lambda self, m: np.array([0.1, 0.2])[m.astype(int)], r"jnp.asarray\(values\)"),
        (lambda self, m: [0.1, 0.2][m.astype(int)], r"jnp.asarray\(values\)"),
        (lambda self, m: jnp.array([0.1, 0.2])[m // 12], r"astype\(int\)"),
        (lambda self, m: {1: 0.5}[m], "jnp.isin"),
    ],
)
def test_a_slip_gets_one_line_that_says_what_to_write(probability, remedy):
    kind = own(probability=probability)
    for use in (lambda: kind(0.5), lambda: hb.fit(kind, hb.Sequences.from_outcomes([1, 0]))):
        with pytest.raises(TypeError, match=rf"^Own.probability \(line \d+, .*{remedy}") as caught:
            use()
        assert "\n" not in str(caught.value)
        assert len(caught.traceback) < 8
        assert caught.value.__context__ is None


def test_two_parents_give_their_parameters():
    kind = type("Own", (Spiked, Steps), {"probability": lambda self, m: self.rates[1] * self.w1})
    close(kind(0.5, 1, 1, [0.1, 0.2, 0.3]).probability(1), 0.1)


def test_a_missing_return_is_named():
    with pytest.raises(TypeError, match=r"Own.probability gave None; end it with `return`"):
        own(probability=lambda self, m: None)(0.5)
