"""What results have in common: a `Source` is asked, and an `Answer` comes back."""

from hbjax._results.answer import MOST_ROWS, Answer, Contrast
from hbjax._results.batched import MOST_LISTED, Batched, Selection, quantile_table
from hbjax._results.figures import Figures, normal_quantile, percentiles, student_quantile
from hbjax._results.mixing import ends_in
from hbjax._results.prediction import Prediction
from hbjax._results.source import Fitted, Source
