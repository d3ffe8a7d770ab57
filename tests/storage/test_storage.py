"""Saved things come back whole, and bad files are named."""

import datetime as dt
import decimal
import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from custom_models import Spiked
from reference import close

import hbjax as hb

slow = pytest.mark.slow
FROZEN = Path(__file__).parent / "version_1"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "thing.hbjax"


def again(thing, path):
    hb.save(thing, path)
    loaded = hb.load(path)
    assert type(loaded) is type(thing)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(thing), strict=True):
        assert isinstance(ours, jax.Array) == isinstance(theirs, jax.Array)
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert np.asarray(ours).tobytes() == np.asarray(theirs).tobytes()
    return loaded


THINGS = {
    "harmonic": lambda: hb.HarmonicTrials(np.float32([0.1, 2]), 1 / 3),
    "later power": lambda: hb.PowerTrials(1.0, 2.0, 0.7).after(5),
    "species": lambda: hb.SpeciesSampling(-0.2, 0.0, 0.5),
    "walk": lambda: hb.DisasterWalk(1.0, 2.0, 0.7),
    "later weibull": lambda: hb.WeibullTrials(1.0, 2.0, 0.7).after(3),
    "table": lambda: hb.WaitingTimes.from_survivors([[9, 5, 4], [7, np.nan, np.nan]]).pool(),
    "times": lambda: hb.WaitingTimes.from_times([3, 1e30], entry=[1, 0], by=["a", "b"]),
    "ragged": lambda: hb.Abundances.from_counts([[1] * 5000, *[[2, 1]] * 500]).with_labels(
        range(501)
    ),
    "records": lambda: hb.Sequences.from_records([1, 1, 2], years=[1990, 1991, 1992]),
    "missed": lambda: hb.Abundances.from_counts([3, 1], missed=2),
    "paths": lambda: hb.Walks.from_paths([0, 1, 0]),
}


@pytest.mark.parametrize("name", THINGS)
def test_every_bit_comes_back(name, path):
    thing = THINGS[name]()
    assert jax.tree.structure(again(thing, path)) == jax.tree.structure(thing)


def test_every_label_comes_back(path):
    paris = pd.Timestamp("2025-03-01 12:00:00.000000001", tz="Europe/Paris")
    labels = [
        *("=1+1", "007", "\udc80\x00", 7, 2**70, 7.5, np.inf, True, None, ("a", (1, 2.0)), b"\xff"),
        *(dt.date(2025, 1, 2), dt.datetime(2025, 1, 2, 3), dt.timedelta(1, 2), decimal.Decimal(1)),
        *(paris, pd.Period("2025Q1"), pd.Interval(0.5, 2), pd.Timedelta(5), np.datetime64("2025")),
    ]
    data = hb.WaitingTimes.from_counts(np.ones((len(labels), 2))).with_labels(labels)
    assert list(map(repr, again(data, path).labels)) == list(map(repr, labels))
    with pytest.raises(TypeError, match="is a frozenset"):
        hb.save(data[:1].with_labels([frozenset()]), path)


@slow
def test_a_saved_fit_scores_customers_by_their_group(path):
    fit = hb.fit(hb.HarmonicTrials, hb.datasets.retention(7), fixed={"w2": np.array([1.0, 4.0])})
    loaded = again(fit, path)
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)
    assert loaded.summary() == fit.summary()
    customers = pd.DataFrame({"plan": ["high_end", "regular", "high_end"], "age": [0, 2, 5]})
    churn = loaded.model_for(customers["plan"]).probability(customers["age"] + 1)
    regular, high = fit.params["w1"]
    close(churn, [high / (high + 4), regular / (regular + 3), high / (high + 9)])
    with pytest.raises(ValueError, match=r"labels\[1\] is 'gold', but no data set"):
        loaded.model_for(["regular", "gold"])
    again(hb.fit(hb.HarmonicTrials, fit.data, optimizer=optax.lbfgs()), path)


@slow
def test_a_model_of_ones_own_must_be_the_same(path):
    fit = hb.fit(Spiked, hb.datasets.retention()[0], starts=[{"w1": 2.0}])
    assert jax.tree.structure(again(fit, path)) == jax.tree.structure(fit)
    again(fit.model.after(3), path)

    def define(name, power):
        body = {"probability": lambda self, m: self.rate / m**power}
        return type(name, (hb.CustomTrials,), body | {"__annotations__": {"rate": hb.Unit}})

    kinds = [define("Fading", 1), define("Fading", 2), define("Other", 2)]
    again(kinds[0](0.5), path)
    for name, message in [("Other", "other parameters or chances"), ("Absent", "define or import")]:
        rewrite(path, lambda document, name=name: document["content"].update({"class": name}))
        with pytest.raises(ValueError, match=message):
            hb.load(path)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["hbjax.json"])
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"hbjax.json": json.dumps(document)}).items():
            archive.writestr(name, content)


def test_damage_is_found_wherever_it_is(path):
    hb.save(hb.HarmonicTrials(0.7, 3.8), path)
    whole = path.read_bytes()
    for i in range(len(whole)):
        for broken in (whole[:i], whole[:i] + bytes([whole[i] ^ 0x11]) + whole[i + 1 :]):
            path.write_bytes(broken)
            try:
                model = hb.load(path)
            except ValueError as error:
                assert "is damaged" in str(error)
            else:  # the byte was a date or the like
                assert (model.w1, model.w2) == (0.7, 3.8)


def test_newer_files_pickles_and_other_things_are_refused(path):
    hb.save(hb.HarmonicTrials(0.7, 3.8), path)
    with zipfile.ZipFile(path, "a") as archive, archive.open("code.npy", "w") as member:
        np.save(member, np.array([print], object))
    rewrite(path, lambda document: document["content"]["arrays"]["w1"].update(file="code.npy"))
    with pytest.raises(ValueError, match=r"damaged.*allow_pickle"):
        hb.load(path)
    rewrite(path, lambda document: document.update(version=2))
    with pytest.raises(ValueError, match=r"version 2 .* upgrade"):
        hb.load(path)
    with pytest.raises(FileNotFoundError):
        hb.load(path.with_name("absent"))
    with pytest.raises(TypeError, match="not dict"):
        hb.save({}, path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    hb.save(hb.HarmonicTrials(1.0, 2.0), path)
    path.chmod(0o600)
    hb.save(hb.HarmonicTrials(3.0, 2.0), path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*thing\.hbjax"):
        hb.save(hb.HarmonicTrials(5.0, 2.0), path)
    assert (hb.load(path).w1, path.stat().st_mode & 0o777) == (3, 0o600)
    assert list(path.parent.iterdir()) == [path]


def test_float64_is_kept_and_warned_of_in_float32(path):
    hb.save(hb.HarmonicTrials(0.1, 2.0), path)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="holds float64"):
        assert hb.load(path).w1.item() == 0.1


@slow
def test_a_posterior_and_its_prior(path):
    frozen = hb.load(FROZEN.with_name("version_1.posterior.hbjax"))
    for result in (frozen, again(frozen, path)):
        anew = hb.posterior(hb.HarmonicTrials, result.data, prior=again(result.prior, path))
        assert jax.tree.structure(anew) == jax.tree.structure(result)
        close(jax.tree.leaves(anew.confint()), jax.tree.leaves(result.confint()))
        close(anew.log_evidence, result.log_evidence, 1e-6)
    with pytest.raises(TypeError, match="prior is a function"):
        hb.save(hb.posterior(hb.HarmonicTrials, frozen.data, prior=lambda m: -m.w), path)


@slow
@pytest.mark.parametrize("file", sorted(FROZEN.iterdir()), ids=lambda file: file.stem)
def test_files_of_version_1(file):
    """They are never written anew. Each is a fit, so it holds a model and data too."""
    fit = hb.load(file)
    close(hb.loglik(fit.model, fit.data), fit.loglik, 1e-9)
    assert fit.labels == ["a", 2]
    assert "fitted to 2 sets" in fit.summary()
