"""Data, reduced to sufficient statistics."""

from hbjax.data._abundances import Abundances, abundances_of_draws
from hbjax.data._arrays import is_sparse, sparse_rows
from hbjax.data._base import (
    AnyData,
    Data,
    batch_of,
    data_with,
    form_of,
    in_buckets,
    marked_bad,
    outline_of,
    spread,
    tightened,
    transformed,
    unit_of,
)
from hbjax.data._blank import (
    ExpectedTransitions,
    blank_sample,
    blank_sequence,
    blank_wait,
    blank_walk,
)
from hbjax.data._classes import Classes, class_edges, class_totals
from hbjax.data._cohorts import (
    MOST_COHORTS,
    Cohorts,
    as_it_was,
    cohorts_of_log,
    cohorts_with,
    ledger_of,
)
from hbjax.data._dates import PERIODS, PERIODS_IN_A_YEAR, days_in, periods_between, periods_later
from hbjax.data._exposure import Exposure
from hbjax.data._forms.abundances import AbundanceForm
from hbjax.data._forms.base import AnyForm, Form
from hbjax.data._forms.buckets import Buckets
from hbjax.data._forms.grouped import GroupedForm, Spans
from hbjax.data._forms.incidences import IncidenceForm
from hbjax.data._forms.rows import RowForm
from hbjax.data._forms.sequences import SequenceForm
from hbjax.data._forms.species import SpeciesForm
from hbjax.data._forms.table import TableForm
from hbjax.data._forms.transitions import TransitionForm
from hbjax.data._forms.trials import TrialForm
from hbjax.data._forms.waits import WaitForm
from hbjax.data._forms.walks import WalkForm
from hbjax.data._frames import years_of
from hbjax.data._incidences import Incidences
from hbjax.data._ledger import Ledger
from hbjax.data._log import Log
from hbjax.data._rarefaction import Tally, log_absent, rarefied, rarefied_influence, unseen_share
from hbjax.data._records import fill_values, ranks_of, records_and_ties, series_by_years
from hbjax.data._risk import RiskTable
from hbjax.data._sequences import Sequences
from hbjax.data._species_data import (
    SpeciesData,
    caveats_of,
    lacks_singletons,
    require_one_sample,
    word_on_singletons,
)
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
from hbjax.data._transitions import Transitions
from hbjax.data._waiting_times import (
    GroupedTable,
    LifeTable,
    TimeRows,
    WaitingTimes,
    exact_form,
    waits_of_subjects,
)
from hbjax.data._walks import Walks
