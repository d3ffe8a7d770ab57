"""Data, reduced to sufficient statistics."""

from hbjax.data._abundances import Abundances
from hbjax.data._base import Data, is_sparse, sparse_rows
from hbjax.data._blank import blank_sample, blank_sequence, blank_wait, blank_walk
from hbjax.data._buckets import Buckets
from hbjax.data._classes import Classes, class_edges, class_totals
from hbjax.data._cohorts import MOST_COHORTS, Cohorts
from hbjax.data._dates import PERIODS, PERIODS_IN_A_YEAR, days_in, periods_between, periods_later
from hbjax.data._exposure import Exposure, TrialData
from hbjax.data._frames import years_of
from hbjax.data._grouped_form import Spans
from hbjax.data._incidences import Incidences
from hbjax.data._log import Log
from hbjax.data._rarefaction import Tally, log_absent, rarefied, rarefied_influence, unseen_share
from hbjax.data._records import fill_values, ranks_of, records_and_ties, series_by_years
from hbjax.data._redraw import Simulator, plan_for
from hbjax.data._risk import RiskTable
from hbjax.data._sequences import Sequences
from hbjax.data._species_data import SpeciesData
from hbjax.data._subscriptions import (
    Subscriptions,
    are_invoices,
    billing_period,
    gaps_between_rows,
    grace_in_days,
    paid_subscriptions,
    subscriptions,
)
from hbjax.data._tally import distinct, factorize, places_of
from hbjax.data._time_columns import checked_times
from hbjax.data._transitions import ExpectedTransitions, Transitions
from hbjax.data._waiting_times import GroupedTable, LifeTable, TimeRows, WaitingTimes
from hbjax.data._walks import Walks
