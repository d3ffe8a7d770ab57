"""A small network that maps features to (w1, w2), trained with optax on censored times."""

import jax
import jax.numpy as jnp
import optax

import hbjax as hb

keys = jax.random.split(jax.random.key(0), 4)
x = jax.random.uniform(keys[0], (8000, 2), minval=-2, maxval=2)
truth = hb.FirstSuccess(jnp.exp(jnp.sin(1.5 * x[:, 0])), jnp.exp(1 + 0.5 * x[:, 0] * x[:, 1]))
draws = truth.sample(keys[1])
times = jnp.minimum(draws, 24)
censored = draws > 24
train = slice(6000)
test = slice(6000, None)


def network(layers, x):
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias[None])
    w1, w2 = jnp.exp(x @ layers[-1][0] + layers[-1][1][None]).T
    return hb.FirstSuccess(w1, w2)


def loss(law, rows):
    return -jnp.where(censored[rows], law.logsf(times[rows]), law.logpmf(times[rows])).mean()


layers = [
    (jax.random.normal(keys[2], (2, 16)), jax.random.normal(keys[3], (16,))),
    (jnp.zeros((16, 2)), jnp.zeros(2)),
]
optimizer = optax.adam(0.03)


@jax.jit
def step(layers, state):
    gradient = jax.grad(lambda layers: loss(network(layers, x[train]), train))(layers)
    change, state = optimizer.update(gradient, state)
    return optax.apply_updates(layers, change), state


state = optimizer.init(layers)
for _ in range(400):
    layers, state = step(layers, state)

constant = hb.fit(
    hb.HarmonicTrials, hb.WaitingTimes.from_times(times[train], censored=censored[train])
)
laws = {
    "no features": constant.model.first_success(),
    "network": network(layers, x[test]),
    "truth": jax.tree.map(lambda leaf: leaf[test], truth),
}
print("Held-out loss, minus the mean log-likelihood")
for name, law in laws.items():
    print(f"  {name:12}{loss(law, test):.4f}")
