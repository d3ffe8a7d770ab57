"""100,000 life tables, against a SciPy loop and `vmap` of `optax.lbfgs`; and a bootstrap."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import gammaln

import hbjax as hb
from benchmarks.common import fit_tables, in_turn, life_tables, report, scipy_table, timed

active = life_tables(100_000)
some = active[:2000]
(_, _, loglik, status), first, _ = timed(lambda: fit_tables(active), 0)
found, seconds, theirs = in_turn(
    lambda: fit_tables(active), lambda row: -scipy_table(-np.diff(row), row[-1]).fun, some
)
each = seconds / len(active)
report("a fit", each, "SciPy", theirs, first)
print(
    f"  worse than SciPy's: {(loglik[: len(some)] < found - 1e-9).sum()} of {len(some):,}; "
    f"unconverged: {(status > hb.Status.DEGENERATE).sum()} of {len(active):,}"
)


def lbfgs(row):
    def loss(x):
        a, b = jnp.exp(x)
        t = jnp.arange(len(row))
        logsf = gammaln(b + t) - gammaln(a + b + t) + gammaln(a + b) - gammaln(b)
        return (
            jnp.diff(row) @ (logsf + jnp.log(a / (a + b + t)))[:-1] - row[-1] * logsf[-1]
        ) / row[0]

    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        change, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + change, state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (jnp.abs(grad).max() > 1e-6))

    return jax.lax.while_loop(unfinished, step, (jnp.zeros(2), optimizer.init(jnp.zeros(2))))[0]


many = jax.jit(jax.vmap(lbfgs))
report("a fit", each, "vmap of optax.lbfgs", timed(lambda: many(some), 3)[2] / len(some))

curve = hb.datasets.retention_table()["high_end"]
fit = hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_survivors(curve))
_, first, seconds = timed(lambda: fit.confint(method="bootstrap", key=jax.random.key(0)))
pmf = np.asarray(fit.model.first_success().pmf(np.arange(1, len(curve))))


def scipy_bootstrap():
    tables = np.random.default_rng(0).multinomial(curve[0], [*pmf, 1 - pmf.sum()], 2000)
    return np.quantile(
        [np.exp(scipy_table(row[:-1], row[-1]).x) for row in tables], [0.025, 0.975], axis=0
    )


report(
    "a 2,000-replicate bootstrap of a life table",
    seconds,
    "SciPy",
    timed(scipy_bootstrap, 0)[2],
    first,
)
