"""Life tables against `vmap` of `optax.lbfgs`, and a bootstrap against a SciPy loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import gammaln

import hbjax as hb
from benchmarks import fits, peers, samples
from benchmarks.timing import in_turn


def lbfgs(row):
    def loss(x):
        a, b = jnp.exp(x)
        t = jnp.arange(len(row))
        logsf = gammaln(b + t) - gammaln(a + b + t) + gammaln(a + b) - gammaln(b)
        return (
            jnp.diff(row) @ (logsf + jnp.log(a / (a + b + t)))[:-1] - row[-1] * logsf[-1]
        ) / row[0]

    optimizer = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        change, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + change, state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (jnp.abs(grad).max() > 1e-6))

    return jax.lax.while_loop(unfinished, step, (jnp.zeros(2), optimizer.init(jnp.zeros(2))))[0]


active = samples.life_tables(10_000)
many = jax.jit(jax.vmap(lbfgs))
ours = fits.PAIRS["harmonic, survivors"].fit
in_turn(lambda: ours(active), lambda: many(active), 3).report("10,000 fits", "vmap of optax.lbfgs")

curve = hb.datasets.retention_table()["high_end"]
fit = hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_survivors(curve))
pmf = np.asarray(fit.model.first_success().pmf(np.arange(1, len(curve))))


def scipy_bootstrap():
    tables = np.random.default_rng(0).multinomial(curve[0], [*pmf, 1 - pmf.sum()], 2000)
    curves = np.cumsum(tables[:, ::-1], axis=1)[:, ::-1]
    return np.quantile(list(map(peers.harmonic_table, curves)), [0.025, 0.975], axis=0)


bootstrap = lambda: fit.confint(method="bootstrap", key=jax.random.key(0))
in_turn(bootstrap, scipy_bootstrap, 3).report("a bootstrap of 2,000 replicates", "SciPy")
