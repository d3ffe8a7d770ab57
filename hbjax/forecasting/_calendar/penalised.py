"""The penalised logistic fit of one data set's cells, which also learns the size of each term.

It alternates a Newton step for the coefficients with a step for the deviations, as in MacKay's
evidence framework. The number of rounds is fixed, so the result is the same in any batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.margins import root_sum_of_squares, safe_divide
from hbjax._numerics.matrices import positive_inverse
from hbjax._runtime import scan
from hbjax.forecasting._calendar.cells import Cells
from hbjax.forecasting._calendar.design import CellDesign
from hbjax.forecasting._calendar.terms import TERMS, Term, slices_of

_ROUNDS = 16
# The deviations are held in the first rounds, while the coefficients are still far off.
_WARM_UP = 3
# In the last rounds the model is held linear in log w2, so that the coefficients can settle.
_COOL_DOWN = 3
# A step moves no cell's log-odds by more than this.
_LONGEST_STEP = 2.0
_USUAL_W2 = 8.0
# Each cell's log-odds also scatter by themselves.
_NOISE = Term("cell", 0.05, 2)
# A learnt deviation has a log-normal prior with this spread. It starts at a multiple of the usual
# one, so that no term loses out by starting small, and it stays above a share of it.
_SPREAD = 1.0
_START = 2.0
_LEAST = 0.2


class Fitted(NamedTuple):
    columns: dict[str, Array]  # at the solution
    coefficients: Array
    covariance: Array
    deviations: dict[str, Array]  # of each term that is learnt, and of "noise"
    paper: Array  # by age, the logarithm of w2 / (w2 + a - 1), less its linear part in the columns


class _State(NamedTuple):
    coefficients: Array
    deviations: dict[str, Array]
    covariance: Array
    log_w2: Array  # about which the paper's log-odds are taken as linear


def _start(cells: Cells, columns: dict[str, Array], places: dict[str, slice]) -> Array:
    """The crude log-odds of plain ages, and how far those of renewals and of joining lie off."""
    events = cells.events.sum(axis=0)
    stayers = (cells.at_risk - cells.events).sum(axis=0)
    special = jnp.hstack([columns["joining"], columns["renewals"]])
    plain = 1 - special.max(axis=1)
    level = jnp.log((events @ plain + 0.1) / (stayers @ plain + 1))
    # Each kind gets one more subject at that level, so that an empty one does not differ from it.
    chance = jax.nn.sigmoid(level)
    others = jnp.log((events @ special + chance) / (stayers @ special + 1 - chance)) - level
    start = jnp.zeros(max(place.stop for place in places.values()), events.dtype)
    start = start.at[places["level"]].set(level).at[places["log w2"]].set(np.log(_USUAL_W2))
    return start.at[places["joining"]].set(others[:1]).at[places["renewals"]].set(others[1:])


def _with_paper(columns: dict[str, Array], log_w2: Array) -> tuple[dict[str, Array], Array]:
    """The columns with the derivative of the paper's log-odds in log w2, and what that leaves."""
    ratio = (jnp.arange(len(columns["level"]), dtype=log_w2.dtype) - 1).clip(0) * jnp.exp(-log_w2)
    derivative = ratio / (1 + ratio)
    return columns | {"log w2": derivative[:, None]}, -jnp.log1p(ratio) - derivative * log_w2


def _learnt(term: Term, now: Array, squares: Array, freedom: Array, usual: Array | float) -> Array:
    """The deviation s at which squares / s**2 - freedom = log(s / usual) / spread**2.

    `squares` is the sum of the squared coefficients, and `freedom` their effective number.
    """
    log_deviation = jnp.log(now)
    for _ in range(3):
        standardised = squares * jnp.exp(-2 * log_deviation)
        slope = standardised - freedom - (log_deviation - jnp.log(usual)) / _SPREAD**2
        curvature = standardised + jnp.maximum(standardised, freedom) + 1 / _SPREAD**2
        log_deviation += (slope / curvature).clip(-1, 1)
    return jnp.exp(log_deviation).clip(_LEAST * term.usual, term.most)


def penalised_fit(cells: Cells, columns: dict[str, Array], offset: Array) -> Fitted:
    """`offset` is added to the log-odds of the cells."""
    dtype = cells.events.dtype
    widths = {name: matrix.shape[1] for name, matrix in columns.items()}
    places = slices_of(widths)
    learnt = {name: TERMS[name] for name in columns if TERMS[name].most} | {"noise": _NOISE}
    mean_one = np.repeat([TERMS[name].mean_one for name in columns], list(widths.values()))
    start = _start(cells, columns, places)

    def one_round(state: _State, number: Array) -> tuple[_State, None]:
        coefficients, deviations, _, log_w2 = state
        current, paper = _with_paper(columns, log_w2)
        design = CellDesign.of(current, cells.events.shape)
        chance = jax.nn.sigmoid(offset + paper[None] + design.times(coefficients))
        residual = cells.events - cells.at_risk * chance
        variance = cells.at_risk * chance * (1 - chance)
        # Williams's weights: a cell's own scatter limits what its subjects can tell.
        trust = 1 / (1 + deviations["noise"] ** 2 * variance)

        # The penalty is b**2 / 2, or exp(b) - 1 - b, over the squared deviation.
        def departures(coefficients: Array) -> Array:
            return jnp.where(mean_one, jnp.expm1(coefficients * mean_one), coefficients - start)

        each = [jnp.full(n, deviations.get(k, TERMS[k].usual), dtype) for k, n in widths.items()]
        strength = jnp.concatenate(each) ** -2
        penalty = strength * jnp.exp(coefficients * mean_one)
        covariance = positive_inverse(design.gram(trust * variance) + jnp.diag(penalty))
        step = covariance @ (design.totals(trust * residual) - strength * departures(coefficients))
        moves = jnp.where(cells.at_risk > 0, design.times(step), 0)
        length = 1 / jnp.maximum(jnp.abs(moves).max() / _LONGEST_STEP, 1)
        coefficients += length * step

        # How far the data settle each coefficient, from 0 to 1, and each cell's scatter.
        settled = 1 - penalty * jnp.diag(covariance)
        squares = {k: jnp.sum(departures(coefficients)[at] ** 2) for k, at in places.items()}
        freedom = {name: settled[at].sum() for name, at in places.items()}
        scatter = deviations["noise"] ** 2 * trust * (residual - length * variance * moves)
        spare = 1 - safe_divide(settled.sum(), jnp.sum(cells.at_risk > 0, dtype=dtype))
        squares["noise"] = jnp.sum(scatter**2)
        freedom["noise"] = jnp.sum(1 - trust) * spare.clip(0)

        updated = {}
        for name, term in learnt.items():
            usual: Array | float = term.usual
            if name == "calendar walk":  # where single periods swing more, so does the level
                usual = root_sum_of_squares(usual, deviations["shocks"])
            found = _learnt(term, deviations[name], squares[name], freedom[name], usual)
            updated[name] = jnp.where(number >= _WARM_UP, found, deviations[name])
        # The age curve can stand in for w2, so whole steps in it would swing to and fro.
        moving = number < _ROUNDS - _COOL_DOWN
        log_w2 += jnp.where(moving, (coefficients[places["log w2"]][0] - log_w2) / 2, 0)
        return _State(coefficients, updated, covariance, log_w2), None

    first = {name: jnp.asarray(_START * term.usual, dtype) for name, term in learnt.items()}
    state = _State(
        start, first, jnp.zeros((len(start), len(start)), dtype), start[places["log w2"]][0]
    )
    state, _ = scan(one_round, state, np.arange(_ROUNDS))
    current, paper = _with_paper(columns, state.log_w2)
    return Fitted(current, state.coefficients, state.covariance, state.deviations, paper)
