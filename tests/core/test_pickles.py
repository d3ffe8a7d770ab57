"""Pickles open whatever has moved since. Version 0.1.0 made the file, with NumPy's arrays."""

import pickle
from pathlib import Path

from reference import close

import hbjax as hb


def test_pickles_of_the_first_release():
    stored = pickle.loads((Path(__file__).parent / "first_release.pickle").read_bytes())
    for name in ("table", "times", "partition", "discoveries"):
        fit, loglik = stored[name]
        assert isinstance(fit, hb.Fit)
        close(hb.loglik(fit.model, fit.data), loglik, 1e-9)
        assert hb.Status(int(fit.status)).name in fit.summary()
    for name in ("stationary", "maximum", "overcrossing"):
        law = stored[name]
        assert isinstance(law, hb.laws.DiscreteLaw)
        assert type(law).__name__.lower().startswith(name)
    assert stored["status"] is hb.Status.BOUNDARY
    assert stored["prediction"] == hb.Prediction(1, 0, 2)
