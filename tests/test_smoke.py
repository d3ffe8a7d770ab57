"""One pass through each dependency, as a newcomer's process makes it: in float32.

`make test-floors` runs this on the lowest versions allowed, with the compiler's own settings.
"""

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from click.testing import CliRunner
from numpyro import distributions
from reference import close

import hbjax as hb
from hbjax.cli import _commands
from hbjax.numpyro import as_numpyro

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]

ACTIVE = [1000, 869, 743, 653, 593, 551, 517, 491]  # Fader and Hardie (2007), high end
ESTIMATES = [0.66808835, 3.8060950]


def fitted(**options):
    return hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_survivors(ACTIVE), **options)


def test_fit_forecast_and_plot(tmp_path):
    fit = fitted()
    close(fit.to_frame()[["w1", "w2"]].iloc[0], ESTIMATES, 1e-4)
    close(fit.predict(lambda model: model.first_success().sf(12)), [0.38, 0.34, 0.42], 0, 0.005)
    hb.plot.hazard(fit, level=None).figure.savefig(tmp_path / "hazard.png")
    assert (tmp_path / "hazard.png").read_bytes()[1:4] == b"PNG"


def test_another_optimizer():
    close(list(fitted(optimizer=optax.lbfgs()).params.values()), ESTIMATES, 1e-3)


def test_laws_inside_shard_map_and_numpyro():
    mesh = jax.make_mesh((1,), ("x",))
    each = jax.sharding.PartitionSpec("x")
    tail = jax.shard_map(
        lambda w1: hb.HarmonicTrials(w1, 0.0).count(3).sf(2),
        mesh=mesh,
        in_specs=each,
        out_specs=each,
    )
    close(
        jax.jit(tail)(jax.device_put(np.ones(1, np.float32), jax.NamedSharding(mesh, each))),
        1 / 6,
        1e-5,
    )
    laws = as_numpyro(hb.YuleSimon(np.array([1.0, 2.0])))
    mixture = distributions.MixtureSameFamily(distributions.Categorical(np.ones(2) / 2), laws)
    close(np.exp(mixture.log_prob(np.ones(()))), 7 / 12, 1e-5)


def test_a_formula():
    frame = pd.DataFrame(
        {"t": [1, 2, 3, 3] * 2, "c": [0, 0, 0, 1] * 2, "n": [6, 2, 1, 3, 12, 4, 2, 6]}
    )
    frame = frame.assign(plan=list("aaaabbbb")).convert_dtypes()
    result = hb.regress("t", "plan", censored="c", weights="n", data=frame)
    close(result.model({"plan": ["b"]}).probability(2), 1 / 3, 1e-4)
    with pytest.raises(ValueError, match="category 'c'"):
        result.model({"plan": ["c"]})


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_the_command(suffix, tmp_path):
    path = tmp_path / f"cohort.{suffix}"
    frame = pd.DataFrame([["élite", *ACTIVE]], columns=["cohort", *map(str, range(8))])
    options = {"csv": {"encoding": "cp1252"}, "xlsx": {"engine": "openpyxl"}}.get(suffix, {})
    getattr(frame, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False, **options)
    result = CliRunner().invoke(_commands.hbjax, ["fit", "survivors", str(path)])
    assert result.exit_code == 0, result.output
    assert "0.668" in result.output
