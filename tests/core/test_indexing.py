"""Models, laws, data and results index as arrays do, and by labels."""

import jax
import numpy as np
import pandas as pd
import pytest
from custom_models import Steps
from hypothesis import given
from hypothesis.extra import numpy as arrays
from law_cases import CASES
from reference import close

import hbjax as hb

W1 = np.array([[1.0], [2.0], [3.0]])
W2 = np.array([4.0, 5.0])
CURVES = [[100, 60, 45, 38], [100, 80, 70, 64], [100, 50, 30, 21]]
DATA = hb.WaitingTimes.from_survivors(CURVES).with_labels(["a", "b", "c"])


@given(
    arrays.basic_indices((3, 2), allow_newaxis=True)
    | arrays.integer_array_indices((3, 2), result_shape=arrays.array_shapes(max_dims=2, max_side=3))
)
def test_any_index_picks_what_numpy_picks(index):
    expected = (W1 / (W1 + W2))[index]
    model = hb.HarmonicTrials(W1, W2)
    assert model[index].batch_shape == np.shape(expected)
    close(np.asarray(model[index].w1) / np.asarray(model[index].w), expected)
    close(model.count(np.array([7, 9]))[index].n, np.broadcast_to([7, 9], (3, 2))[index])


def test_parameters_with_axes_of_their_own_stay_whole():
    rates = np.array([[0.3, 0.2, 0.1], [0.5, 0.4, 0.6]])
    close(Steps(rates).count(5)[1].mean(), 4 * 0.5 + 0.4)
    close(Steps(rates).after([0, 4])[[False, True]].probability(1), [0.4])
    window = hb.HarmonicTrials([1.0, 3.0], 1.0).window(pmf=[0.5, 0.5]).count
    close(window[1].mean(), 0.5 * 0.75)


def test_a_batch_is_a_sequence():
    model = hb.HarmonicTrials([1.0, 3.0], 1.0)
    close([member.probability(1) for member in model], [0.5, 0.75])
    close(jax.jit(lambda model, i: model[i].probability(1))(model, 1), 0.75)
    assert len(model.first_success()) == 2
    with pytest.raises(IndexError):
        model[2]
    with pytest.raises(TypeError, match="one HarmonicTrials, not a batch"):
        len(model[0])
    with pytest.raises(KeyError, match=r"has no labels.*fit\['a'\].model"):
        model["a"]


@pytest.mark.parametrize("kind", [list, np.array, pd.Index, pd.Series])
def test_lists_of_labels(kind):
    wanted = kind(["c", "a"])
    fit = hb.fit(hb.HarmonicTrials, DATA)
    w1 = np.asarray(fit.params["w1"])[[2, 0]]
    assert DATA[wanted].labels == fit[wanted].labels == ["c", "a"]
    close(hb.fit(hb.HarmonicTrials, DATA[wanted]).params["w1"], w1)
    close(fit.model[wanted].w1, w1)
    close(fit.model.after(2).first_success()[wanted]["a"].w1, w1[1])
    close(fit.predict(lambda model: model.w1)[wanted].estimate, w1)
    close(hb.forecast(fit, 5)[wanted].estimate, fit.model[wanted].first_success().sf(5))


def test_labels_that_are_no_text():
    days = list(pd.date_range("2025-01-01", periods=3))
    assert DATA.with_labels(days)[days[::-2]].labels == days[::-2]
    assert DATA.with_labels(days)[days[1]].batch_shape == ()
    assert DATA.with_labels([0.5, 1.5, 2.5])[[2.5]].labels == [2.5]
    years = DATA.with_labels([2001, 2002, 2003])
    assert years[["2003"]].labels == years[[2]].labels == [2003]
    with pytest.raises(IndexError, match=r"write a label as text, as in \['2001'\]"):
        years[[2001]]


def test_labels_inside_predict():
    fit = hb.fit(hb.HarmonicTrials, DATA)
    by_label = fit.predict(lambda model: model["b"].probability(1) - model["a"].probability(1))
    close(by_label, fit.predict(lambda model: model[1].probability(1) - model[0].probability(1)))


def test_labels_of_the_first_of_several_axes_and_of_a_base():
    data = hb.WaitingTimes.from_survivors(np.stack([CURVES] * 2, 1)).with_labels(["a", "b", "c"])
    assert data[["c", "b"]].labels == data[["c", "b"], 0].labels == ["c", "b"]
    assert (data["a", 1].batch_shape, data["a"].labels, data[[]].batch_shape) == ((), None, (0, 2))
    with pytest.raises(KeyError, match="no data set is labelled 'z'"):
        data[["a", "z"]]
    with pytest.raises(IndexError, match=r"list several as \[\['a', 'b'\]\]"):
        data["a", "b"]
    log = hb.datasets.made_up_log()
    base = hb.Cohorts.from_dates("start", "end", data=log, until="2025-06-30", by="plan")
    assert base[["pro", "basic"]].size[0] == np.sum(log["plan"] == "pro")


@pytest.mark.parametrize("name", CASES)
def test_every_law_gives_its_member(name):
    make, (first, *others), *_ = CASES[name]
    picked = make(np.array([0.9 * first, first]), *others)[1]
    alone = make(first, *others)
    assert (type(picked), picked.batch_shape) == (type(alone), ())
    for found, expected in zip(*map(jax.tree.leaves, (picked, alone)), strict=True):
        close(found, expected)
