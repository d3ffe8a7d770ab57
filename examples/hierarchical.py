"""Many small cohorts: a hierarchical model by NUTS against separate fits, on held-out periods.

It needs the extra `numpyro`.

    python examples/hierarchical.py [DRAWS]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import hbjax as hb
from hbjax.numpyro import as_numpyro

jax.config.update("jax_enable_x64", True)

COHORTS, SUBJECTS, SEEN, HORIZON = 40, 25, 4, 12
draws = int(sys.argv[1]) if len(sys.argv) > 1 else 400


def law_of(logit, log_w):
    return hb.FirstSuccess(
        jnp.exp(log_w) * jax.nn.sigmoid(logit), jnp.exp(log_w) * jax.nn.sigmoid(-logit)
    )


rng = np.random.default_rng(0)
truth = law_of(rng.normal(-1, 0.4, COHORTS), rng.normal(1.2, 0.3, COHORTS))
times = np.asarray(truth.sample(jax.random.key(0), (SUBJECTS,)))
periods = np.arange(1, HORIZON + 1)[:, None]
events, waiting = (
    (times[None] == periods[..., None]).sum(1),
    (times[None] > periods[..., None]).sum(1),
)


def model():
    centre = numpyro.sample("centre", dist.Normal(0, 2).expand([2, 1]).to_event(2))
    spread = numpyro.sample("spread", dist.HalfNormal(1).expand([2, 1]).to_event(2))
    offsets = numpyro.sample("offsets", dist.Normal().expand([2, COHORTS]).to_event(2))
    law = law_of(*(centre + spread * offsets))
    with (
        numpyro.handlers.scale(scale=events[:SEEN].clip(1)),
        numpyro.handlers.mask(mask=events[:SEEN] > 0),
    ):
        numpyro.sample("time", as_numpyro(law).expand([SEEN, COHORTS]), obs=periods[:SEEN])
    numpyro.factor("still waiting", waiting[SEEN - 1] @ law.logsf(SEEN))
    numpyro.deterministic("survival", law.sf(periods[SEEN:]))


mcmc = numpyro.infer.MCMC(
    numpyro.infer.NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False
)
mcmc.run(jax.random.key(1))
separate = hb.fit(
    hb.HarmonicTrials, hb.WaitingTimes.from_counts(events[:SEEN].T, waiting[SEEN - 1])
)
forecasts = {
    "hierarchical": mcmc.get_samples()["survival"].mean(axis=0),
    "separate": separate.model.first_success().sf(periods[SEEN:]),
}

print(
    f"{COHORTS} cohorts of {SUBJECTS}, fitted to periods 1-{SEEN}, and judged on "
    f"{SEEN + 1}-{HORIZON}"
)
errors = {
    name: float(jnp.sqrt(jnp.mean((f - waiting[SEEN:] / SUBJECTS) ** 2)))
    for name, f in forecasts.items()
}
for name, error in errors.items():
    print(f"  {name:13} root mean square error of the share still waiting: {error:.4f}")
print(f"The {min(errors, key=errors.get)} forecast is the better one here.")
