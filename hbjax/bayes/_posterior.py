"""The call `posterior`, and the checks of its arguments."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from hbjax._core.checks import dtype_of, is_traced, static_size
from hbjax._core.types import Numbers, Params
from hbjax._likelihoods import AnyModel
from hbjax.bayes._coordinates import Coordinates
from hbjax.bayes._learning import learn_prior
from hbjax.bayes._prior import Prior
from hbjax.bayes._result import Posterior
from hbjax.bayes._target import Case, LogPrior, Target
from hbjax.data import Data, batch_of
from hbjax.inference import posed

_NODES = {1: 129, 2: 49, 3: 45}  # on each line, by the number of coordinates
_FEWEST_NODES = 17  # on each line, if the user chooses
_MOST_NODES = 2**24  # in one data set's grid, which is in memory all at once
_FEW_DATA_SETS = 10  # a prior that is learnt from fewer gets a warning
_HOW_TO_GIVE = (
    "Pass prior=: the `.prior` of a posterior of many like data sets, an hb.Prior(mean, cov), or a "
    "function from a model to its log-density, such as `lambda m: -(m.w1 + m.w2) / 10`"
)


def _check_the_batch(data: Data) -> None:
    """Raise or warn if the batch has too few data sets to learn a prior from."""
    count = np.prod(data.batch_shape, dtype=int) if is_traced(data) else np.sum(data.size > 0)
    if not is_traced(count) and count < 2:
        raise ValueError(
            f"a prior is learnt from many data sets, and here are {count}. {_HOW_TO_GIVE}"
        )
    if not is_traced(count) and count < _FEW_DATA_SETS:
        message = f"{count} data sets are too few to learn a prior well, so the limits are rough"
        warnings.warn(f"{message}. {_HOW_TO_GIVE}", stacklevel=3)


def _check_the_prior(prior: object, coordinates: Coordinates, data: Data, fixed: Params) -> None:
    """Raise unless a user's prior suits these coordinates."""
    names = coordinates.names
    if isinstance(prior, Prior):
        if (prior.coordinates or names) != names or prior.mean.shape != (len(names),):
            theirs = ", ".join(prior.coordinates or [f"{len(prior.mean)} coordinates"])
            raise ValueError(
                f"the prior is of {theirs}, but this posterior is of {', '.join(names)}"
            )
    elif callable(prior):
        zero = jnp.zeros((), dtype_of(data))
        x = np.zeros(len(names), dtype_of(data))
        log_prior = lambda x: prior(coordinates.model_at(x, dict.fromkeys(fixed, zero))[0])
        if shape := np.shape(jax.eval_shape(log_prior, x)):
            raise ValueError(
                f"prior must give one number for one model, but gives the shape {shape}"
            )
    else:
        raise TypeError(f"prior is a {type(prior).__name__}. {_HOW_TO_GIVE}")


def _coordinates(model: type[AnyModel], fixed: Params) -> Coordinates:
    coordinates = Coordinates(model, tuple(sorted(fixed)))
    if (size := len(coordinates.names)) not in _NODES:
        remedy = "hold some with fixed=, or sample with NumPyro" if size else "fix fewer"
        raise ValueError(
            f"posterior integrates over 1 to 3 parameters, and {size} are free; {remedy}"
        )
    return coordinates


def _nodes_on_a_line(nodes: int | None, size: int) -> int:
    if nodes is None:
        return _NODES[size]
    most = round(_MOST_NODES ** (1 / size))
    why = f"a grid of {size} parameters may have {_MOST_NODES:,} in all"
    return static_size("nodes", nodes, _FEWEST_NODES, most, why)


def posterior(
    model: type[AnyModel],
    data: Data,
    *,
    prior: Prior | LogPrior | None = None,
    fixed: Mapping[str, Numbers] | None = None,
    nodes: int | None = None,
    mesh: Mesh | None = None,
) -> Posterior[AnyModel]:
    """The posterior of each data set, by quadrature over up to three free parameters.

    Small data sets are drawn toward the prior, and large ones keep their own estimates. An empty
    one gets the prior; a bad one gets NaN, and has no part in learning it. Nothing is random, and
    it works under `jit`.

    Args:
        model: A model class, such as `HarmonicTrials`.
        data: One data set or a batch.
        prior: By default a normal one is learnt from the batch. Or a `Prior`, such as an earlier
            result's; or a smooth function from one model to the log-density of its free parameters.
        fixed: Parameters to hold at given values, by name, as in `fit`.
        nodes: The points on each line of the grid: by default 129, 49 or 45, for 1, 2 or 3 free
            parameters.
        mesh: Devices to share the batch among, as in `fit`.

    Returns:
        A `Posterior` with the batch's shape. It is a source for `forecast` and the other questions.

    Example:
        >>> import hbjax as hb
        >>> data = hb.WaitingTimes.from_counts([3], censored=5)
        >>> uniform = lambda m: 0.0  # Sibuya's w1 is the chance of the first trial
        >>> found = posterior(hb.HarmonicTrials, data, prior=uniform, fixed={"w": 1})
        >>> round(float(found.predict(lambda m: m.w1).estimate), 4)  # Laplace's (3 + 1) / (8 + 2)
        0.4
    """
    _, data, held = posed(model, data, fixed, mesh)
    coordinates = _coordinates(model, held)
    count = _nodes_on_a_line(nodes, len(coordinates.names))
    target = Target.of(coordinates, data, prior if callable(prior) else None, count)
    if prior is None:
        _check_the_batch(data)
        prior = learn_prior(target, Case(batch_of(data), held, None), mesh)
        if not is_traced(prior) and np.isnan(prior.mean).any():
            raise ValueError(f"the search for a prior did not settle. {_HOW_TO_GIVE}")
    else:
        _check_the_prior(prior, coordinates, data, held)
    return Posterior._of(target, data, held, prior if isinstance(prior, Prior) else None, mesh)
