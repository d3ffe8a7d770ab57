"""What results have in common: a `Source` is asked, and an `Answer` comes back."""

from hbjax._results.answer import MOST_ROWS, Answer, Contrast, by_data_set
from hbjax._results.batched import MOST_LISTED, Batched, Selection, frame_columns, quantile_table
from hbjax._results.figures import Figures, normal_quantile, percentiles, student_quantile
from hbjax._results.mixing import ends_in
from hbjax._results.prediction import Prediction, prediction_of
from hbjax._results.source import (
    Fitted,
    Source,
    basis_name,
    customers_of,
    has_limits,
    limits_of,
    sample_of,
    values_of_each,
)
