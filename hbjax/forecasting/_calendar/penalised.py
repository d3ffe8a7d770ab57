"""The penalised logistic fit of one data set's cells, which also learns the size of each term.

The coefficients b of a term with the standard deviation s ("deviation") are penalised by
b**2 / (2 s**2). The fit alternates a Newton step for the coefficients with a step for the
deviations, as in MacKay's evidence framework. The number of rounds is fixed, so the result is the
same in any batch.

The paper's log-odds, log w1 - log(w2 + a - 1), are not linear in log w2. So each round takes them
as linear about the current value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hbjax._numerics.margins import root_sum_of_squares, safe_divide
from hbjax._numerics.matrices import positive_inverse
from hbjax._runtime import scan
from hbjax.forecasting._calendar.cells import CohortCells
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
# A learnt deviation has a log-normal prior with this spread.
_SPREAD = 1.0
# It starts at this multiple of the usual one, so that no term loses out by starting small.
_START = 2.0
# It stays above this share of the usual one.
_LEAST = 0.2


class Fitted(NamedTuple):
    """The log-odds of the cells are `paper` + X `coefficients`, where the `columns` make X."""

    columns: dict[str, Array]  # at the solution
    coefficients: Array
    covariance: Array
    deviations: dict[str, Array]  # of each term that is learnt, and of "noise"
    paper: Array  # by age, the logarithm of w2 / (w2 + a - 1), less its linear part in the columns


class _FitState(NamedTuple):
    coefficients: Array
    deviations: dict[str, Array]
    covariance: Array
    log_w2: Array  # about which the paper's log-odds are taken as linear


def _start(cells: CohortCells, columns: dict[str, Array], places: dict[str, slice]) -> Array:
    """The first coefficients, which are also the centre of the penalty.

    They are the crude log-odds of plain ages, and how far those of renewals and joining lie off.
    """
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
    """Make the paper's log-odds, -log(1 + (a - 1) / w2), linear in log w2 about this value.

    Their derivative becomes the column "log w2", and the intercept by age is returned with it.
    """
    ages = jnp.arange(len(columns["level"]), dtype=log_w2.dtype)
    ratio = (ages - 1).clip(0) * jnp.exp(-log_w2)
    derivative = ratio / (1 + ratio)
    return columns | {"log w2": derivative[:, None]}, -jnp.log1p(ratio) - derivative * log_w2


def _learnt(term: Term, now: Array, squares: Array, freedom: Array, usual: Array | float) -> Array:
    """The deviation s at which squares / s**2 - freedom = log(s / usual) / spread**2.

    `squares` is the sum of the squared coefficients, and `freedom` their effective number. Three
    damped Newton steps in log s lead there from the deviation `now`.
    """
    log_deviation = jnp.log(now)
    for _ in range(3):
        standardised = squares * jnp.exp(-2 * log_deviation)
        slope = standardised - freedom - (log_deviation - jnp.log(usual)) / _SPREAD**2
        curvature = standardised + jnp.maximum(standardised, freedom) + 1 / _SPREAD**2
        log_deviation += (slope / curvature).clip(-1, 1)
    return jnp.exp(log_deviation).clip(_LEAST * term.usual, term.most)


class _Step(NamedTuple):
    """The coefficients after a Newton step, and what the update of the deviations needs."""

    coefficients: Array
    covariance: Array
    squares: dict[str, Array]  # for each term and the noise, the sum of its squared effects
    freedom: dict[str, Array]  # and the effective number of those


def _newton_step(
    cells: CohortCells, columns: dict[str, Array], offset: Array, start: Array, state: _FitState
) -> _Step:
    """One damped step for the coefficients, at the current deviations."""
    coefficients, deviations, _, log_w2 = state
    dtype = cells.events.dtype
    widths = _widths(columns)
    mean_one = np.repeat([TERMS[name].mean_one for name in columns], list(widths.values()))

    linear_columns, paper = _with_paper(columns, log_w2)
    design = CellDesign.of(linear_columns, cells.events.shape)
    chance = jax.nn.sigmoid(offset + paper[None] + design.times(coefficients))
    residual = cells.events - cells.at_risk * chance
    variance = cells.at_risk * chance * (1 - chance)
    # Williams's weights for overdispersion: a cell's own scatter limits what its subjects can tell.
    weight = 1 / (1 + deviations["noise"] ** 2 * variance)

    def departures(b: Array) -> Array:
        """The derivative of the penalty b**2 / 2; or of exp(b) - 1 - b, for a `mean_one` term."""
        return jnp.where(mean_one, jnp.expm1(b * mean_one), b - start)

    by_term = [jnp.full(n, deviations.get(k, TERMS[k].usual), dtype) for k, n in widths.items()]
    precision = jnp.concatenate(by_term) ** -2
    penalty_curvature = precision * jnp.exp(coefficients * mean_one)
    covariance = positive_inverse(design.gram(weight * variance) + jnp.diag(penalty_curvature))
    score = design.totals(weight * residual) - precision * departures(coefficients)
    step = covariance @ score
    moves = jnp.where(cells.at_risk > 0, design.times(step), 0)  # of the cells' log-odds
    step_size = 1 / jnp.maximum(jnp.abs(moves).max() / _LONGEST_STEP, 1)
    coefficients += step_size * step

    # MacKay's effective number counts each coefficient by how far the data settle it, from 0 to 1.
    settled = 1 - penalty_curvature * jnp.diag(covariance)
    places = slices_of(widths)
    squares = {name: jnp.sum(departures(coefficients)[at] ** 2) for name, at in places.items()}
    freedom = {name: settled[at].sum() for name, at in places.items()}

    # The cells' own noise is treated alike, though it has no coefficients.
    noise = deviations["noise"] ** 2 * weight * (residual - step_size * variance * moves)
    unexplained = 1 - safe_divide(settled.sum(), jnp.sum(cells.at_risk > 0, dtype=dtype))
    squares["noise"] = jnp.sum(noise**2)
    freedom["noise"] = jnp.sum(1 - weight) * unexplained.clip(0)
    return _Step(coefficients, covariance, squares, freedom)


def _widths(columns: dict[str, Array]) -> dict[str, int]:
    return {name: matrix.shape[1] for name, matrix in columns.items()}


def penalised_fit(cells: CohortCells, columns: dict[str, Array], offset: Array) -> Fitted:
    """Fit the terms that have these `columns`. `offset` is added to the log-odds of the cells."""
    dtype = cells.events.dtype
    places = slices_of(_widths(columns))
    learnt = {name: TERMS[name] for name in columns if TERMS[name].most} | {"noise": _NOISE}
    start = _start(cells, columns, places)

    def log_w2_of(coefficients: Array) -> Array:
        return coefficients[places["log w2"]][0]

    def one_round(state: _FitState, number: Array) -> tuple[_FitState, None]:
        step = _newton_step(cells, columns, offset, start, state)
        deviations = {}
        for name, term in learnt.items():
            now = state.deviations[name]
            usual: Array | float = term.usual
            if name == "calendar walk":  # where single periods swing more, so does the level
                usual = root_sum_of_squares(usual, state.deviations["shocks"])
            updated = _learnt(term, now, step.squares[name], step.freedom[name], usual)
            deviations[name] = jnp.where(number >= _WARM_UP, updated, now)
        # The age curve can stand in for w2, so whole steps in it would swing to and fro.
        half_step = (log_w2_of(step.coefficients) - state.log_w2) / 2
        log_w2 = state.log_w2 + jnp.where(number < _ROUNDS - _COOL_DOWN, half_step, 0)
        return _FitState(step.coefficients, deviations, step.covariance, log_w2), None

    first = _FitState(
        coefficients=start,
        deviations={name: jnp.asarray(_START * x.usual, dtype) for name, x in learnt.items()},
        covariance=jnp.zeros((len(start), len(start)), dtype),
        log_w2=log_w2_of(start),
    )
    last, _ = scan(one_round, first, np.arange(_ROUNDS))
    linear_columns, paper = _with_paper(columns, last.log_w2)
    return Fitted(linear_columns, last.coefficients, last.covariance, last.deviations, paper)
